"""Ladle's binary, driven through its command line."""

import json
import os
import re
import subprocess
from dataclasses import dataclass

import pyarrow

from data import LADLE

# Produces each result as Arrow, and logs how long that took.
TIMED = ["--timing", "--format=arrow", f"--output={os.devnull}"]


@dataclass(frozen=True)
class Timing:
    """In milliseconds: the first run in a process, then the later ones."""

    cold: float
    warm: list[float]

    @staticmethod
    def of_log(log: bytes) -> "Timing":
        cold, *warm = map(float, re.findall(rb"^Time: ([\d.]+) ms", log, re.MULTILINE))
        return Timing(cold, warm)


def steps(plan: dict, operator: str) -> list[dict]:
    """Those of a plan in JSON that have this operator, from the top down."""
    own = [plan] if plan["operator"] == operator else []
    return own + [step for child in plan["children"] for step in steps(child, operator)]


def imbalance(step: dict) -> float:
    """The busiest partition's load over the mean."""
    loads = step["partition_loads"]
    return max(loads) * len(loads) / sum(loads)


class Ladle:
    def __init__(self, sources: dict[str, str], *arguments: str) -> None:
        self.command = [LADLE, *arguments, *(f"--source={name}={url}" for name, url in sources.items())]

    def run(self, statements: list[str], *options: str) -> subprocess.CompletedProcess[bytes]:
        script = ";\n".join(statements).encode()
        result = subprocess.run([*self.command, *options], input=script, capture_output=True, check=False)
        if result.returncode:
            raise RuntimeError(result.stderr.decode())
        return result

    def time(self, sql: str, runs: int, *before: str) -> Timing:
        log = self.run([*before, *[sql] * (runs + 1)], *TIMED).stderr
        return Timing.of_log(b"\n".join(log.splitlines()[len(before) :]))

    def result(self, sql: str, *before: str) -> pyarrow.Table:
        return pyarrow.ipc.open_stream(self.run([*before, sql], "--format=arrow").stdout).read_all()

    def results(self, statements: list[str]) -> list[list[dict]]:
        """The rows of each statement that returns any."""
        text = self.run(statements, "--format=json").stdout.decode()
        return json.loads("[" + re.sub(r"\]\s*\[", "],[", text) + "]")

    def plans(self, queries: list[str], *before: str) -> list[dict]:
        lines = self.run([*before, *(f"EXPLAIN (FORMAT JSON) {sql}" for sql in queries)], "--format=jsonl").stdout
        return [json.loads(json.loads(line)["plan"]) for line in lines.splitlines()]

    def last_plan(self, statements: list[str]) -> dict:
        """For statements that end with an EXPLAIN in JSON."""
        return json.loads(json.loads(self.run(statements, "--format=jsonl").stdout.splitlines()[-1])["plan"])

    def warm_plans(self, queries: list[str], *before: str) -> list[dict]:
        """What EXPLAIN ANALYZE says of the second run of each query."""
        explains = [f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}" for sql in queries for _ in range(2)]
        lines = self.run([*before, *explains], "--format=jsonl").stdout.splitlines()
        return [json.loads(json.loads(line)["plan"]) for line in lines[1::2]]
