"""Measures one query on Ladle and its peers, each in a new process, and prints the figures as a table."""

import argparse
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import psutil
import pyarrow

import peers
from data import Sources
from engines import TIMED, Ladle, Timing
from relay import delayed

# A process starts with its parent's peak memory, so a small program stands between it and this one.
REPORT_PEAK = (
    "import os, sys; status, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)[1:];"
    "print(usage.ru_maxrss); sys.exit(bool(status))"
)
PEAK_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Figures:
    cold_ms: float
    warm_ms: float
    # In one warm run, on the network.
    moved_bytes: float
    peak_bytes: int


# By engine: its figures, or why it has none.
Outcome = dict[str, Figures | str]
# Raises AssertionError if a result is wrong.
Check = Callable[[pyarrow.Table], None]


class NoAnswerError(Exception):
    """An engine failed or took too long."""


def add_options(parser: argparse.ArgumentParser, runs: int) -> None:
    parser.add_argument("--runs", type=int, default=runs, help=f"warm runs of each engine (default: {runs})")
    parser.add_argument("--round-trip", type=float, default=0, metavar="MS", help="add this much latency")
    parser.add_argument("--timeout", type=float, default=30, metavar="S", help="for one run (default: 30)")
    parser.add_argument("--no-peers", action="store_true", help="time Ladle alone")
    parser.add_argument("--only", nargs="+", metavar="QUERY")


@dataclass(frozen=True)
class Contest:
    data: Sources
    options: argparse.Namespace

    @staticmethod
    @contextmanager
    def on(data: Sources, options: argparse.Namespace) -> Iterator["Contest"]:
        with delayed(data.crm, options.round_trip) as crm, delayed(data.bank, options.round_trip) as bank:
            yield Contest(replace(data, crm=crm, bank=bank), options)

    @property
    def engines(self) -> list[str]:
        return ["Ladle", *([] if self.options.no_peers else peers.PEERS)]

    def includes(self, query: str) -> bool:
        return not self.options.only or query in self.options.only

    def measure(self, sql: str, check: Check, is_short: bool = False) -> Outcome:
        """A wrong answer of Ladle's ends the benchmark. A peer's is only noted."""
        outcome: Outcome = {}
        for engine in self.engines:
            try:
                # A few milliseconds need more runs for a steady median.
                runs = self.options.runs * (5 if is_short and engine == "Ladle" else 1)
                figures, result = self.ladle(sql, runs) if engine == "Ladle" else self.peer(engine, sql, runs)
                check(result)
                outcome[engine] = figures
            except NoAnswerError as reason:
                outcome[engine] = str(reason)
            except AssertionError as fault:
                if engine == "Ladle":
                    raise
                print(f"{engine}: {fault}", file=sys.stderr)
                outcome[engine] = "differs"
        return outcome

    def ladle(self, sql: str, runs: int) -> tuple[Figures, pyarrow.Table]:
        ladle = Ladle(self.data.sources())
        timing, peak = self.in_new_process([*ladle.command, *TIMED], f"{sql};".encode() * (runs + 1), runs + 1)
        # Its first run also fetches statistics, so the bytes are its own count of a later one.
        with tempfile.NamedTemporaryFile(suffix=".arrow") as file:
            statements = [f"COPY ({sql}) TO '{file.name}' (FORMAT arrow)", f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}"]
            sources = ladle.last_plan(statements)["sources"]
            result = read_result(Path(file.name))
        moved = sum(source["bytes"] for source in sources if source["name"] != "risk")
        return Figures(timing.cold, median(timing.warm), moved, peak), result

    def peer(self, name: str, sql: str, runs: int) -> tuple[Figures, pyarrow.Table]:
        own_sql = peers.PEERS[name].dialect(sql, self.data)
        if own_sql is None:
            raise NoAnswerError("no such clause")
        with tempfile.NamedTemporaryFile() as file:
            job = peers.Job(name, self.data, own_sql, runs + 1, self.options.timeout, Path(file.name))
            before = psutil.net_io_counters().bytes_recv
            timing, peak = self.in_new_process([sys.executable, "-B", peers.__file__], pickle.dumps(job), job.runs)
            crossings = job.runs * (2 if self.options.round_trip else 1)
            moved = (psutil.net_io_counters().bytes_recv - before) / crossings
            return Figures(timing.cold, median(timing.warm), moved, peak), read_result(job.result_file)

    def in_new_process(self, command: list[str], stdin: bytes, runs: int) -> tuple[Timing, int]:
        too_slow = NoAnswerError(f"over {self.options.timeout:g} s")
        pipe, command = subprocess.PIPE, [sys.executable, "-S", "-c", REPORT_PEAK, *command]
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True) as process:
            try:
                peak, log = process.communicate(stdin, self.options.timeout * runs)
            except subprocess.TimeoutExpired:
                raise too_slow from None
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
        if b"Timeout (" in log:
            raise too_slow
        if process.returncode:
            print(log.decode(errors="replace").strip().rpartition("\n")[2][:300], file=sys.stderr)
            raise NoAnswerError("fails")
        return Timing.of_log(log), int(peak) * PEAK_UNIT


def read_result(path: Path) -> pyarrow.Table:
    return pyarrow.ipc.open_stream(path.read_bytes()).read_all()


def ratio(outcome: Outcome, time: Callable[[Figures], float]) -> float | None:
    """The faster peer's time over Ladle's."""
    ours, *theirs = outcome.values()
    times = [time(figures) for figures in theirs if isinstance(figures, Figures)]
    return min(times) / time(ours) if times and isinstance(ours, Figures) else None


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == 0 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def print_row(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(contest: Contest, *more: str) -> None:
    """Cells that hold several figures have them in the order of the engines."""
    names = ["Query", *(f"{engine}, ms, cold / warm" for engine in contest.engines), "Moved, MB", "Peak memory, MB"]
    names += [] if contest.options.no_peers else ["Cold ratio", "Warm ratio", *more]
    print_row(names)
    print("|---|" + "--:|" * (len(names) - 1))


def print_outcome(name: str, outcome: Outcome, *more: str) -> None:
    def of_each(size: Callable[[Figures], float]) -> str:
        return " / ".join("-" if isinstance(each, str) else number(size(each) / 1e6) for each in outcome.values())

    times = [
        each if isinstance(each, str) else f"{number(each.cold_ms)} / {number(each.warm_ms)}"
        for each in outcome.values()
    ]
    cells = [name, *times, of_each(lambda each: each.moved_bytes), of_each(lambda each: each.peak_bytes)]
    if len(outcome) > 1:
        ratios = [ratio(outcome, lambda each: each.cold_ms), ratio(outcome, lambda each: each.warm_ms)]
        cells += ["-" if each is None else f"{number(each)}x" for each in ratios] + list(more)
    print_row(cells)
