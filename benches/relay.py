"""A relay on loopback that delays a server's traffic, without limiting its bandwidth."""

import asyncio
import multiprocessing
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from data import Server

CHUNK = 1 << 20
# With a full queue the sender is held back, as by a TCP window.
CHUNKS_IN_FLIGHT = 64
# Bulk data is left to pile up for this long, so that the relay takes little of the processor.
PILE_UP = 0.001
BULK = 4096


@contextmanager
def delayed(server: Server, round_trip_ms: float) -> Iterator[Server]:
    """The same server, with this much added to each round trip."""
    if not round_trip_ms:
        yield server
        return
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay = multiprocessing.Process(target=serve, args=(listener, server, round_trip_ms / 2000), daemon=True)
        relay.start()
        try:
            yield replace(server, host="127.0.0.1", port=listener.getsockname()[1])
        finally:
            relay.kill()


def serve(listener: socket.socket, server: Server, delay: float) -> None:
    async def accept() -> None:
        listener.setblocking(False)
        async with asyncio.TaskGroup() as connections:
            while True:
                client, _ = await asyncio.get_running_loop().sock_accept(listener)
                connections.create_task(connect(client, server, delay))

    asyncio.run(accept())


async def connect(client: socket.socket, server: Server, delay: float) -> None:
    # TCP's own handshake is a round trip too.
    await asyncio.sleep(2 * delay)
    with client, socket.create_connection((server.host, server.port)) as upstream:
        for end in (client, upstream):
            end.setblocking(False)
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            async with asyncio.TaskGroup() as directions:
                for source, target in [(client, upstream), (upstream, client)]:
                    line: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(CHUNKS_IN_FLIGHT)
                    directions.create_task(receive(source, line, delay))
                    directions.create_task(send(line, target))
        except* OSError:
            pass


async def receive(source: socket.socket, line: asyncio.Queue[tuple[float, bytes]], delay: float) -> None:
    chunk = b"start"
    while chunk:
        chunk = await asyncio.get_running_loop().sock_recv(source, CHUNK)
        await line.put((time.monotonic() + delay, chunk))
        if BULK <= len(chunk) < CHUNK:
            await asyncio.sleep(PILE_UP)


async def send(line: asyncio.Queue[tuple[float, bytes]], target: socket.socket) -> None:
    while True:
        due, chunk = await line.get()
        await asyncio.sleep(due - time.monotonic())
        if not chunk:
            with suppress(OSError):
                target.shutdown(socket.SHUT_WR)
            return
        await asyncio.get_running_loop().sock_sendall(target, chunk)
