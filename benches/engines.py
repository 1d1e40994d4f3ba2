"""Ladle and its peers, each timed on producing a query's result as Arrow."""

import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow

from data import LADLE, Bank


@dataclass(frozen=True)
class Timing:
    """In milliseconds: the first run in a process, then the later ones."""

    cold: float
    warm: list[float]


class Ladle:
    def __init__(self, sources: dict[str, str]) -> None:
        self.command = [LADLE, *(f"--source={name}={url}" for name, url in sources.items())]

    def run(self, statements: list[str], *options: str) -> subprocess.CompletedProcess[bytes]:
        script = ";\n".join(statements).encode()
        result = subprocess.run([*self.command, *options], input=script, capture_output=True, check=False)
        if result.returncode:
            raise RuntimeError(result.stderr.decode())
        return result

    def time(self, sql: str, runs: int) -> Timing:
        log = self.run([sql] * (runs + 1), "--timing", "--format=arrow", f"--output={os.devnull}").stderr
        cold, *warm = map(float, re.findall(rb"^Time: ([\d.]+) ms", log, re.MULTILINE))
        return Timing(cold, warm)

    def result(self, sql: str, *before: str) -> pyarrow.Table:
        return pyarrow.ipc.open_stream(self.run([*before, sql], "--format=arrow").stdout).read_all()

    def results(self, statements: list[str]) -> list[list[dict]]:
        """The rows of each statement that returns any."""
        text = self.run(statements, "--format=json").stdout.decode()
        return json.loads("[" + re.sub(r"\]\s*\[", "],[", text) + "]")

    def plans(self, queries: list[str], *before: str) -> list[dict]:
        lines = self.run([*before, *(f"EXPLAIN (FORMAT JSON) {sql}" for sql in queries)], "--format=jsonl").stdout
        return [json.loads(json.loads(line)["plan"]) for line in lines.splitlines()]

    def warm_plans(self, queries: list[str], *before: str) -> list[dict]:
        """What EXPLAIN ANALYZE says of the second run of each query."""
        explains = [f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}" for sql in queries for _ in range(2)]
        lines = self.run([*before, *explains], "--format=jsonl").stdout.splitlines()
        return [json.loads(json.loads(line)["plan"]) for line in lines[1::2]]


def time_peer(run: Callable[[], pyarrow.Table], runs: int) -> tuple[Timing, pyarrow.Table]:
    times = []
    for _ in range(runs + 1):
        start = time.perf_counter()
        result = run()
        times.append(1000 * (time.perf_counter() - start))
    return Timing(times[0], times[1:]), result


class DuckDB:
    name = "DuckDB"

    def __init__(self, data: Bank) -> None:
        import duckdb
        import duckdb_extensions

        self.connection = duckdb.connect(config={"extension_directory": tempfile.mkdtemp()})
        for extension in ["postgres_scanner", "mysql_scanner", "sqlite_scanner"]:
            duckdb_extensions.import_extension(extension, con=self.connection)
            self.connection.execute(f"LOAD {extension}")
        bank = data.bank
        mysql = f"host={bank.host} port={bank.port} user={bank.user} password={bank.password} database={bank.database}"
        # Its MySQL defaults, compression and a buffered result, are four times slower on loopback.
        self.connection.execute(
            f"""ATTACH '{data.crm.url}' AS crm (TYPE postgres, READ_ONLY);
                ATTACH '{mysql} compression=disabled' AS bank (TYPE mysql, READ_ONLY);
                ATTACH '{data.risk}' AS risk (TYPE sqlite, READ_ONLY);
                SET mysql_sql_buffer_result = false"""
        )

    def query(self, sql: str) -> pyarrow.Table:
        return self.connection.execute(sql).to_arrow_table()

    def dialect(self, sql: str) -> str | None:
        if sample := re.fullmatch(r"(.*) LIMIT SAMPLE (\d+)", sql, re.DOTALL):
            return f"SELECT * FROM ({sample[1]}) USING SAMPLE reservoir({sample[2]} ROWS)"
        return sql.replace("LIMIT FIRST", "LIMIT").replace(" PERCENT", "%")


class ClickHouse:
    name = "ClickHouse"

    def __init__(self, data: Bank) -> None:
        import chdb.session

        self.session = chdb.session.Session()
        self.data = data

    def query(self, sql: str) -> pyarrow.Table:
        return self.session.query(sql, "ArrowTable")

    def dialect(self, sql: str) -> str | None:
        if "PERCENT" in sql:
            return None
        for source, function, server in [("crm", "postgresql", self.data.crm), ("bank", "mysql", self.data.bank)]:
            address = f"'{server.host}:{server.port}', '{server.database}'"
            call = rf"{function}({address}, '\1', '{server.user}', '{server.password}')"
            sql = re.sub(rf"\b{source}\.(\w+)", call, sql)
        sql = re.sub(r"\brisk\.(\w+)", rf"sqlite('{self.data.risk}', '\1')", sql)
        return sql.replace("LIMIT FIRST", "LIMIT").replace("LIMIT SAMPLE", "ORDER BY rand() LIMIT")
