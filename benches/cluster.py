"""Runs whole joins of the bank's tables on workers on this machine, and prints each worker's share of the work."""

import argparse
import os
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from statistics import median

import psutil

import data
from bank import BY_CITY
from contest import number, print_row
from engines import Ladle, steps

QUERIES = {
    "aggregate": BY_CITY,
    "skewed": """SELECT c.city, count(*), max(k.amount - c.income)
        FROM crm.customers c JOIN risk.claims k ON k.cust_id = c.cust_id GROUP BY c.city""",
    "three-way": """SELECT count(*), max(k.amount - i.premium - a.balance) FROM crm.insurances i
        JOIN bank.accounts a ON a.account_no = i.cust_id JOIN risk.claims k ON k.cust_id = i.cust_id""",
}


@contextmanager
def worker(sources: dict[str, str]) -> Iterator[tuple[str, psutil.Process]]:
    command = Ladle(sources, "worker", "--listen=0").command
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            greeting = process.stderr.readline() if process.stderr else ""
            if not greeting.startswith("listening on"):
                raise RuntimeError(greeting)
            yield greeting.split()[-1], psutil.Process(process.pid)
        finally:
            process.terminate()


def processor_seconds(workers: list[psutil.Process]) -> list[float]:
    """So far: of each worker, of the coordinators that have ended, and of the whole machine."""
    ended, machine = os.times(), psutil.cpu_times()
    busy = machine.user + machine.system + getattr(machine, "softirq", 0)
    return [*(sum(each.cpu_times()[:2]) for each in workers), ended.children_user + ended.children_system, busy]


def measure(name: str, alone: Ladle, cluster: Ladle, workers: list[psutil.Process], runs: int) -> None:
    sql = QUERIES[name]
    if sorted(map(str, alone.results([sql])[0])) != sorted(map(str, cluster.results([sql])[0])):
        raise RuntimeError(f"the workers give another answer to {sql}")
    shares = steps(cluster.last_plan([f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}"]), "Gather")[0]["worker_loads"]
    before = processor_seconds(workers)
    together = median(cluster.time(sql, runs).warm)
    *each, coordinator, machine = (
        (now - then) / (runs + 1) for now, then in zip(processor_seconds(workers), before, strict=True)
    )
    total = sum(share["load"] for share in shares)
    print_row(
        [
            f"`{name}`",
            " / ".join(f"{100 * share['load'] / total:.1f}" for share in shares),
            " / ".join(f"{share['source_rows'] / 1e6:.2f}" for share in shares),
            " / ".join(f"{seconds:.2f}" for seconds in each),
            f"{coordinator:.2f}",
            f"{machine - coordinator - sum(each):.2f}",
            f"{number(median(alone.time(sql, runs).warm))} / {number(together)}",
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10, help="1 is 250,000 customers (default: 10)")
    parser.add_argument("--workers", type=int, default=3, help="(default: 3)")
    parser.add_argument("--runs", type=int, default=3, help="warm runs of each query (default: 3)")
    options = parser.parse_args()
    sources = data.load(options.scale).sources()
    os.environ["LADLE_CLUSTER_SECRET"] = secrets.token_hex()
    with ExitStack() as stack:
        workers = dict(stack.enter_context(worker(sources)) for _ in range(options.workers))
        seconds = [f"{whose}, CPU s" for whose in ["Workers", "Coordinator", "Servers"]]
        print_row(["Query", "Load, %", "Rows read, millions", *seconds, "Alone / on workers, ms"])
        print("|---|" + "--:|" * 6)
        for name in QUERIES:
            measure(
                name,
                Ladle(sources),
                Ladle(sources, f"--workers={','.join(workers)}"),
                list(workers.values()),
                options.runs,
            )


if __name__ == "__main__":
    main()
