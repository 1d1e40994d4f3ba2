"""Runs the bank queries on Ladle, DuckDB and ClickHouse, checks their answers, and prints a table."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow

import data
from chart import draw
from contest import Contest, Outcome, add_options, print_header, print_outcome
from peers import connect_duckdb

CUSTOMERS_AND_ACCOUNTS = """SELECT c.cust_id, c.name, c.income, a.account_id, a.balance
    FROM crm.customers c JOIN bank.accounts a ON a.account_no = c.cust_id"""
THREE_TABLES = """SELECT c.cust_id, c.name, i.insurance_id, a.account_id, a.balance
    FROM crm.customers c JOIN crm.insurances i ON i.cust_id = c.cust_id
    JOIN bank.accounts a ON a.account_no = c.cust_id WHERE a.balance > 6000"""
SKEWED = """SELECT i.insurance_id, a.account_id, k.claim_id, k.amount
    FROM crm.insurances i JOIN bank.accounts a ON a.account_no = i.cust_id
    JOIN risk.claims k ON k.cust_id = i.cust_id"""
BY_CITY = """SELECT c.city, count(*), sum(a.balance)
    FROM crm.customers c JOIN bank.accounts a ON a.account_no = c.cust_id GROUP BY c.city"""


@dataclass(frozen=True)
class Query:
    name: str
    whole: str
    clause: str
    target: int
    # For a top-k query, the value that a row is ranked by.
    score: Callable[[tuple], object] | None = None

    @property
    def sql(self) -> str:
        return f"{self.whole} {self.clause}".strip()


QUERIES = [
    Query("first", THREE_TABLES, "LIMIT FIRST 100", 150),
    Query("top", CUSTOMERS_AND_ACCOUNTS, "ORDER BY a.balance DESC LIMIT FIRST 10", 200, lambda row: row[4]),
    Query(
        "rank",
        CUSTOMERS_AND_ACCOUNTS,
        "ORDER BY c.income + a.balance DESC LIMIT FIRST 10",
        50,
        lambda row: row[2] + row[4],
    ),
    Query("sample-fk", CUSTOMERS_AND_ACCOUNTS, "LIMIT SAMPLE 1000", 50),
    Query("sample-skew", SKEWED, "LIMIT SAMPLE 1000", 5),
    Query("first-percent", THREE_TABLES, "LIMIT FIRST 10 PERCENT", 2),
    Query("selective", f"{CUSTOMERS_AND_ACCOUNTS} WHERE c.income > 8000", "", 12),
    Query("aggregate", BY_CITY, "", 1),
    Query("scan-pg", "SELECT * FROM crm.customers", "", 1),
    Query("scan-mysql", "SELECT * FROM bank.accounts", "", 1),
    Query("scan-sqlite", "SELECT * FROM risk.claims", "", 1),
]


class Oracle:
    """The bank's tables in DuckDB's memory."""

    def __init__(self, bank: data.Sources) -> None:
        self.connection = connect_duckdb(bank)
        for table in data.TABLES:
            self.connection.execute(f"CREATE TABLE {table.replace('.', '_')} AS FROM {table}")

    def check(self, query: Query, result: pyarrow.Table) -> None:
        """The rows are rows of the whole result, as many as the query asks for, with the best scores."""
        whole = query.whole
        for table in data.TABLES:
            whole = whole.replace(table, table.replace(".", "_"))
        clause = query.clause.replace("FIRST ", "").replace("SAMPLE ", "").replace(" PERCENT", "%")
        expected = self.connection.execute(f"{whole} {clause}").to_arrow_table()
        tolerance = 0.04 * expected.num_rows if "PERCENT" in query.clause else 0
        assert abs(result.num_rows - expected.num_rows) <= tolerance, f"{query.name}: {result.num_rows} rows"
        # ClickHouse reads SQLite's REAL in single precision.
        casts = ["::FLOAT" if field.type == pyarrow.float32() else "" for field in result.schema]
        columns = ", ".join(f"#{position}{cast}" for position, cast in enumerate(casts, 1))
        self.connection.register("result", result)
        strays = self.connection.execute(f"FROM result EXCEPT ALL SELECT {columns} FROM ({whole})").fetchone()
        assert strays is None, f"{query.name}: {strays} is not in the result"
        if score := query.score:
            scores = [[score(tuple(row.values())) for row in table.to_pylist()] for table in (result, expected)]
            assert scores[0] == scores[1], f"{query.name} ranked differently: {scores}"


def parse_options(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10, help="1 is 250,000 customers (default: 10)")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the warm times as SVG or PNG")
    add_options(parser, runs=3)
    return parser.parse_args(arguments)


def run(options: argparse.Namespace) -> None:
    bank = data.load(options.scale)
    oracle = Oracle(bank)
    outcomes: dict[str, Outcome] = {}
    with Contest.on(bank, options) as contest:
        # The targets are for loopback.
        has_targets = not options.round_trip
        print_header(contest, *["Target"] * has_targets)
        for query in filter(lambda query: contest.includes(query.name), QUERIES):
            outcome = contest.measure(query.sql, partial(oracle.check, query), is_short=query.target > 10)
            print_outcome(f"`{query.name}`", outcome, *[f"{query.target}x"] * has_targets)
            outcomes[query.name] = outcome
    if options.chart:
        draw(outcomes, options.chart)


if __name__ == "__main__":
    run(parse_options())
