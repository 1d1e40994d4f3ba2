"""The q-error of join sizes, against PostgreSQL's EXPLAIN with all tables local. See docs/estimation.md."""

import argparse
import random
import sqlite3
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from statistics import median, quantiles

import duckdb
import psycopg
import pyarrow

import shop
from data import WORK_DIRECTORY, Server, connect_mysql
from engines import Ladle

DATABASE = "ladle_shop"
SIZES = [2, 3, 4, 5]
SOURCE_OF = {
    "customers": "pg",
    "offers": "pg",
    "orders": "my",
    "stores": "my",
    "products": "lite",
    "reviews": "lite",
    "tickets": "lite",
}


def definition(table: str) -> str:
    others = "".join(f", {column} integer NOT NULL" for column in shop.COLUMNS[table][1:])
    return f"CREATE TABLE {table} (id integer PRIMARY KEY{others})"


def load(tables: dict[str, list[shop.Row]]) -> dict[str, str]:
    """PostgreSQL gets every table and analyzes it. The others get their own, and analyze nothing."""
    postgres = Server.from_environment("LADLE_TEST_POSTGRES", 5432, DATABASE)
    with psycopg.connect(Server.from_environment("LADLE_TEST_POSTGRES", 5432).url, autocommit=True) as admin:
        admin.execute(f"DROP DATABASE IF EXISTS {DATABASE}")
        admin.execute(f"CREATE DATABASE {DATABASE}")
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        for table, rows in tables.items():
            connection.execute(definition(table) + " WITH (autovacuum_enabled = off)")
            with connection.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        connection.execute("ANALYZE")

    path = WORK_DIRECTORY / f"{DATABASE}.db"
    path.unlink(missing_ok=True)
    server = Server.from_environment("LADLE_TEST_MYSQL", 3306)
    with connect_mysql(server) as mysql, closing(sqlite3.connect(path)) as lite:
        cursor = mysql.cursor()
        for statement in ["DROP DATABASE IF EXISTS", "CREATE DATABASE", "USE"]:
            cursor.execute(f"{statement} {DATABASE}")
        for source, target, mark in [("my", cursor, "%s"), ("lite", lite, "?")]:
            for table in (table for table in tables if SOURCE_OF[table] == source):
                target.execute(definition(table))
                marks = ", ".join([mark] * len(shop.COLUMNS[table]))
                target.executemany(f"INSERT INTO {table} VALUES ({marks})", tables[table])
        mysql.commit()
        lite.commit()
    return {"pg": postgres.url, "my": replace(server, database=DATABASE).url, "lite": str(path)}


def workload(rng: random.Random, tables: dict[str, list[shop.Row]], each: int) -> list[tuple[shop.Join, int]]:
    """So many joins of each size that are not empty, with their true sizes."""
    counter = duckdb.connect()
    for table, rows in tables.items():
        counter.register(table, pyarrow.table(list(map(list, zip(*rows, strict=True))), names=shop.COLUMNS[table]))
    joins: list[tuple[shop.Join, int]] = []
    while len(joins) < each * len(SIZES):
        join = shop.random_join(rng, tables, SIZES[len(joins) // each])
        joins.extend((join, rows) for rows, _ in counter.execute(join.count_sql()).fetchall())
    return joins


def estimates(sources: dict[str, str], joins: list[shop.Join]) -> dict[str, list[float]]:
    with psycopg.connect(sources["pg"]) as connection:
        plans = [connection.execute(f"EXPLAIN (FORMAT JSON) {join.sql()}").fetchall()[0][0] for join in joins]
    found = {"PostgreSQL": [plan[0]["Plan"]["Plan Rows"] for plan in plans]}
    for layout, source_of in [("three sources", SOURCE_OF), ("all in PostgreSQL", dict.fromkeys(SOURCE_OF, "pg"))]:
        names = {table: f"{source}.{table}" for table, source in source_of.items()}
        queries = [join.sql(names.__getitem__) for join in joins]
        for state, before in [("first use", []), ("after ANALYZE", [f"ANALYZE {name}" for name in names.values()])]:
            plans = Ladle(sources).plans(queries, *before)
            found[f"Ladle, {layout}, {state}"] = [plan["estimated_rows"] for plan in plans]
    return found


def summary(errors: list[float]) -> str:
    return f"{median(errors):,.2f} / {quantiles(errors, n=20, method='inclusive')[-1]:,.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13], help="one database for each")
    parser.add_argument("--joins", type=int, default=40, help="joins of each size on each database")
    options = parser.parse_args()
    errors: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for seed in options.seeds:
        rng = random.Random(seed)
        tables = shop.generate(rng)
        joins = workload(rng, tables, options.joins)
        for name, found in estimates(load(tables), [join for join, _ in joins]).items():
            for (join, rows), estimate in zip(joins, found, strict=True):
                errors[name][len(join.conditions)].append(max(rows / max(estimate, 1), estimate / rows))

    print("| Median / 95th percentile | All | " + " | ".join(f"{size} tables" for size in SIZES) + " |")
    print("|---|" + "--:|" * (1 + len(SIZES)))
    for name, by_size in errors.items():
        groups = [[error for own in by_size.values() for error in own], *by_size.values()]
        print(f"| {name} | " + " | ".join(map(summary, groups)) + " |")


if __name__ == "__main__":
    main()
