"""Runs the bank queries on Ladle, DuckDB and ClickHouse, checks their answers, and prints a table."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import pyarrow

import data
from engines import ClickHouse, DuckDB, Ladle, time_peer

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


def check(query: Query, ours: pyarrow.Table, theirs: pyarrow.Table, duckdb: DuckDB) -> None:
    """Our rows are rows of DuckDB's whole result, as many as it returns, with the same scores."""
    tolerance = 0.04 * theirs.num_rows if "PERCENT" in query.clause else 0
    assert abs(ours.num_rows - theirs.num_rows) <= tolerance, f"{ours.num_rows} rows, not {theirs.num_rows}"
    duckdb.connection.register("ours", ours)
    strays = duckdb.query(f"SELECT * FROM ours EXCEPT ALL SELECT * FROM ({query.whole})")
    assert strays.num_rows == 0, f"{query.name} returned rows that are not in the result: {strays}"
    if score := query.score:
        scores = [[score(tuple(row.values())) for row in table.to_pylist()] for table in (ours, theirs)]
        assert scores[0] == scores[1], f"{query.name} ranked differently: {scores}"


def measure(query: Query, ladle: Ladle, peers: list[DuckDB | ClickHouse], runs: int) -> list[str]:
    ours = ladle.time(query.sql, 3 * runs)
    warm = median(ours.warm)
    moved = sum(source["bytes"] for source in ladle.warm_plans([query.sql])[0]["sources"])
    cells = [f"`{query.name}`", f"{ours.cold:,.0f}", f"{warm:,.1f}", f"{moved / 1000:,.0f}"]
    peer_times = []
    for peer in peers:
        sql = peer.dialect(query.sql)
        if sql is None:
            cells.append("no such clause")
            continue
        timing, result = time_peer(lambda: peer.query(sql), runs)  # noqa: B023
        if isinstance(peer, DuckDB):
            check(query, ladle.result(query.sql), result, peer)
        peer_times.append(median(timing.warm))
        cells.append(f"{peer_times[-1]:,.0f}")
    if peer_times:
        cells += [f"{min(peer_times) / ours.cold:.1f}x", f"{min(peer_times) / warm:.1f}x", f"{query.target}x"]
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10, help="1 is 250,000 customers (default: 10)")
    parser.add_argument("--runs", type=int, default=3, help="warm runs of each peer; Ladle gets three times as many")
    parser.add_argument("--only", nargs="+", choices=[query.name for query in QUERIES], metavar="QUERY")
    parser.add_argument("--no-peers", action="store_true", help="time Ladle alone, and check nothing")
    options = parser.parse_args()

    bank = data.load(options.scale)
    peers: list[DuckDB | ClickHouse] = [] if options.no_peers else [DuckDB(bank), ClickHouse(bank)]
    header = ["Query", "Ladle cold, ms", "Ladle warm, ms", "Ladle moves, kB"]
    header += [f"{peer.name}, ms" for peer in peers] + (["Cold ratio", "Warm ratio", "Target"] if peers else [])
    print("| " + " | ".join(header) + " |\n|---|" + "--:|" * (len(header) - 1))
    for query in QUERIES:
        if not options.only or query.name in options.only:
            print("| " + " | ".join(measure(query, Ladle(bank.sources()), peers, options.runs)) + " |", flush=True)


if __name__ == "__main__":
    main()
