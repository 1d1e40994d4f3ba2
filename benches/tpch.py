"""Runs TPC-H's 22 queries over three systems on Ladle, DuckDB and ClickHouse, and checks their answers."""

import argparse
import math
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from functools import partial
from statistics import geometric_mean
from typing import TYPE_CHECKING

import psycopg
import pyarrow

import data
from contest import Contest, add_options, print_header, print_outcome, ratio
from peers import connect_duckdb, load_extension

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# Each table's source, primary key and other indexes. SQLite has no date type, so it gets no dates.
TABLES = {
    "region": ("crm", "r_regionkey", []),
    "nation": ("crm", "n_nationkey", []),
    "lineitem": ("crm", "l_orderkey, l_linenumber", ["l_partkey, l_suppkey"]),
    "orders": ("bank", "o_orderkey", ["o_custkey"]),
    "partsupp": ("bank", "ps_partkey, ps_suppkey", ["ps_suppkey"]),
    "customer": ("risk", "c_custkey", []),
    "part": ("risk", "p_partkey", []),
    "supplier": ("risk", "s_suppkey", []),
}
Rows = list[tuple]


def generate(scale: float) -> "DuckDBPyConnection":
    """DuckDB with all the tables in a file of its own, which also gives the right answers."""
    import duckdb

    path = data.WORK_DIRECTORY / f"tpch_{scale:g}.duckdb"
    connection = duckdb.connect(path, config={"extension_directory": str(data.WORK_DIRECTORY / "duckdb")})
    load_extension(connection, "tpch")
    if not connection.execute("SHOW TABLES").fetchall():
        connection.execute(f"CALL dbgen(sf = {scale})")
    return connection


def load(scale: float) -> data.Sources:
    sources = data.sources_for("tpch", scale)
    if data.is_loaded(sources):
        return sources
    data.create_databases(sources)
    partial_file = sources.risk.with_suffix(".partial")
    partial_file.unlink(missing_ok=True)
    with (
        psycopg.connect(sources.crm.url, autocommit=True) as postgres,
        data.connect_mysql(sources.bank) as mysql,
        closing(sqlite3.connect(partial_file, isolation_level=None)) as sqlite,
    ):
        execute = {"crm": postgres.execute, "bank": mysql.cursor().execute, "risk": sqlite.execute}
        with generate(scale) as generated:
            for table, (source, key, _) in TABLES.items():
                # PostgreSQL builds an index sooner than it fills one.
                primary_key = "" if source == "crm" else f", PRIMARY KEY ({key})"
                execute[source](f"CREATE TABLE {table} ({columns_of(generated, table)}{primary_key})")
        with connect_duckdb(replace(sources, risk=partial_file), "READ_WRITE") as copier:
            copier.execute(f"ATTACH '{data.WORK_DIRECTORY}/tpch_{scale:g}.duckdb' AS generated (READ_ONLY)")
            for table, (source, _, _) in TABLES.items():
                copier.execute(f"INSERT INTO {source}.{table} FROM generated.{table}")
        for table, (source, key, indexes) in TABLES.items():
            statements = [f"ALTER TABLE {table} ADD PRIMARY KEY ({key})"] if source == "crm" else []
            statements += [f"CREATE INDEX {table}_{n} ON {table} ({columns})" for n, columns in enumerate(indexes)]
            analyze = {"crm": "VACUUM ANALYZE", "bank": "ANALYZE TABLE", "risk": "ANALYZE"}[source]
            for statement in [*statements, f"{analyze} {table}"]:
                execute[source](statement)
    partial_file.rename(sources.risk)
    return sources


def columns_of(generated: "DuckDBPyConnection", table: str) -> str:
    columns = []
    for name, kind, *_ in generated.execute(f"DESCRIBE {table}").fetchall():
        if kind == "VARCHAR":
            (longest,) = generated.execute(f"SELECT max(length({name})) FROM {table}").fetchall()[0]
            kind = f"VARCHAR({longest})"
        columns.append(f"{name} {kind.replace('BIGINT', 'INTEGER')} NOT NULL")
    return ", ".join(columns)


def with_sources(sql: str) -> str:
    """Each table stands alone on a line of a FROM clause, or beside JOIN. Elsewhere `nation` is a column."""

    def in_clause(clause: re.Match[str]) -> str:
        return re.sub(rf"\b({'|'.join(TABLES)})\b", lambda name: f"{TABLES[name[0]][0]}.{name[0]}", clause[0])

    return re.sub(r"(?<!year )\bFROM\s(?:(?!\b(?:WHERE|SELECT|GROUP)\b).)*", in_clause, sql, flags=re.DOTALL).strip(
        "; \n"
    )


def check(expected: Rows, result: pyarrow.Table) -> None:
    """Engines round quotients differently, and DuckDB reads SQLite's decimals as floats."""

    def same(own: object, right: object) -> bool:
        if isinstance(own, int | float | Decimal) and isinstance(right, int | float | Decimal):
            return math.isclose(own, right, rel_tol=1e-6, abs_tol=0.01)
        return str(own) == str(right)

    rows = list(zip(*(column.to_pylist() for column in result.columns), strict=True))
    assert len(rows) == len(expected), f"{len(rows)} rows, not {len(expected)}"
    # ClickHouse reads SQLite's decimals as text.
    rows = [
        tuple(Decimal(own) if isinstance(right, Decimal) else own for own, right in zip(row, expected[0], strict=True))
        for row in rows
    ]
    # Rows that tie in the query's order may come either way round.
    for own, right in zip(sorted(rows, key=str_parts), sorted(expected, key=str_parts), strict=True):
        assert all(map(same, own, right)), f"{own} is not {right}"


def str_parts(row: tuple) -> list[str]:
    return [str(value) for value in row if not isinstance(value, float | Decimal)]


def run(options: argparse.Namespace) -> None:
    sources = load(options.scale)
    ratios: list[float] = []
    with generate(options.scale) as oracle, Contest.on(sources, options) as contest:
        print_header(contest)
        for number, sql in oracle.execute("FROM tpch_queries()").fetchall():
            if contest.includes(f"Q{number}"):
                outcome = contest.measure(with_sources(sql), partial(check, oracle.execute(sql).fetchall()))
                print_outcome(f"Q{number}", outcome)
                ratios += filter(None, [ratio(outcome, lambda figures: figures.warm_ms)])
    if ratios:
        print(f"\nThe geometric mean of {len(ratios)} warm ratios is {geometric_mean(ratios):.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="1 is 6 million line items (default: 1)")
    add_options(parser, runs=1)
    run(parser.parse_args())


if __name__ == "__main__":
    main()
