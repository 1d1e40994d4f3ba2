"""DuckDB and ClickHouse, set up at their best. As a program, it times one query on one of them."""

import faulthandler
import pickle
import re
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow

from data import WORK_DIRECTORY, Sources

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection


def connect_duckdb(data: Sources, access: str = "READ_ONLY") -> "DuckDBPyConnection":
    import duckdb

    connection = duckdb.connect(config={"extension_directory": str(WORK_DIRECTORY / "duckdb")})
    for extension in ["postgres_scanner", "mysql_scanner", "sqlite_scanner"]:
        load_extension(connection, extension)
    bank = data.bank
    mysql = f"host={bank.host} port={bank.port} user={bank.user} password={bank.password} database={bank.database}"
    # Its MySQL defaults, compression and a buffered result, are four times slower on loopback.
    connection.execute(
        f"""ATTACH '{data.crm.url}' AS crm (TYPE postgres, {access});
            ATTACH '{mysql} compression=disabled' AS bank (TYPE mysql, {access});
            ATTACH '{data.risk}' AS risk (TYPE sqlite, {access});
            SET mysql_sql_buffer_result = false;
            SET enable_progress_bar = false"""
    )
    return connection


def load_extension(connection: "DuckDBPyConnection", name: str) -> None:
    import duckdb_extensions

    duckdb_extensions.import_extension(name, con=connection)
    connection.execute(f"LOAD {name}")


class DuckDB:
    name = "DuckDB"

    def __init__(self, data: Sources) -> None:
        self.connection = connect_duckdb(data)

    def query(self, sql: str) -> pyarrow.Table:
        return self.connection.execute(sql).to_arrow_table()

    @staticmethod
    def dialect(sql: str, data: Sources) -> str | None:
        if sample := re.fullmatch(r"(.*) LIMIT SAMPLE (\d+)", sql, re.DOTALL):
            return f"SELECT * FROM ({sample[1]}) USING SAMPLE reservoir({sample[2]} ROWS)"
        return sql.replace("LIMIT FIRST", "LIMIT").replace(" PERCENT", "%")


class ClickHouse:
    name = "ClickHouse"

    def __init__(self, data: Sources) -> None:
        import chdb.session

        self.session = chdb.session.Session()
        # The standard's outer joins, and table functions without aliases.
        self.session.query("SET join_use_nulls = 1, joined_subquery_requires_alias = 0")

    def query(self, sql: str) -> pyarrow.Table:
        return self.session.query(sql, "ArrowTable")

    @staticmethod
    def dialect(sql: str, data: Sources) -> str | None:
        if "PERCENT" in sql:
            return None
        for source, function, server in [("crm", "postgresql", data.crm), ("bank", "mysql", data.bank)]:
            address = f"'{server.host}:{server.port}', '{server.database}'"
            call = rf"{function}({address}, '\1', '{server.user}', '{server.password}')"
            sql = re.sub(rf"\b{source}\.(\w+)", call, sql)
        sql = re.sub(r"\brisk\.(\w+)", rf"sqlite('{data.risk}', '\1')", sql)
        return sql.replace("LIMIT FIRST", "LIMIT").replace("LIMIT SAMPLE", "ORDER BY rand() LIMIT")


PEERS: dict[str, type[DuckDB] | type[ClickHouse]] = {"DuckDB": DuckDB, "ClickHouse": ClickHouse}


@dataclass(frozen=True)
class Job:
    peer: str
    data: Sources
    sql: str
    runs: int
    timeout: float
    result_file: Path


def run(job: Job) -> None:
    """Logs times as Ladle's `--timing` does."""
    peer = PEERS[job.peer](job.data)
    for remaining in reversed(range(job.runs)):
        faulthandler.dump_traceback_later(job.timeout, exit=True)
        start = time.perf_counter()
        result = peer.query(job.sql)
        print(f"Time: {1000 * (time.perf_counter() - start):.3f} ms", file=sys.stderr)
        faulthandler.cancel_dump_traceback_later()
        if not remaining:
            with pyarrow.ipc.new_stream(job.result_file, result.schema) as writer:
                writer.write_table(result)
        del result


if __name__ == "__main__":
    run(pickle.load(sys.stdin.buffer))
