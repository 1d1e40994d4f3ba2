"""Repeats the experiment of the RAMJ paper: the bytes that each join strategy moves on its three synthetic pairs."""

import random
import sqlite3
from collections.abc import Callable
from itertools import accumulate, count, islice

import psycopg

import data
from engines import Ladle

ROWS = 10_000
DOMAIN = 100_000
# The paper does not give these. They make about as many keys join as it reports: 420, 184 and 1,148.
NEGEXP_MEAN = 17_500
GAUSSIAN_DEVIATION = 15_000
PAYLOAD_BYTES = 100

# With the paper's ratios to block-merge, under linear interpolation and the optimistic estimate.
PAIRS = {
    ("NegExp", "Gaussian"): (0.51, 0.61),
    ("Zipf", "Gaussian"): (0.32, 0.44),
    ("Zipf", "NegExp"): (0.84, 0.96),
}
STRATEGIES = {
    "Block-merge": ["SET join_strategy = 'block_merge'"],
    "Key shipping": ["SET join_strategy = 'key_shipping'"],
    "RAMJ, optimistic": ["SET join_strategy = 'ramj'", "SET ramj_estimate = 'optimistic'"],
    "RAMJ, linear": ["SET join_strategy = 'ramj'", "SET ramj_estimate = 'linear'"],
    "Hash": ["SET join_strategy = 'hash'"],
    "Chosen for bytes": ["SET optimize_for = 'bytes'"],
}
EXPERIMENTS = {
    "Keys only, PostgreSQL with MySQL": ("r.k", "crm", "bank"),
    "Keys only, PostgreSQL with SQLite": ("r.k", "crm", "risk"),
    f"With {PAYLOAD_BYTES} bytes from each side, PostgreSQL with MySQL": ("r.k, r.payload, s.payload", "crm", "bank"),
}


def generate() -> dict[str, list[int]]:
    generator = random.Random(1)

    def within_domain(draw: Callable[[], float]) -> list[int]:
        values = (int(draw()) + 1 for _ in count())
        return list(islice((value for value in values if 1 <= value <= DOMAIN), ROWS))

    domain = range(1, DOMAIN + 1)
    return {
        "Zipf": generator.choices(domain, cum_weights=list(accumulate(1 / rank for rank in domain)), k=ROWS),
        "NegExp": within_domain(lambda: generator.expovariate(1 / NEGEXP_MEAN)),
        "Gaussian": within_domain(lambda: generator.gauss(DOMAIN / 2, GAUSSIAN_DEVIATION)),
    }


def load(tables: dict[str, list[int]]) -> data.Sources:
    """Each table goes into all three systems."""
    sources = data.sources_for("ramj", 1)
    data.create_databases(sources)
    statements = []
    for name, keys in tables.items():
        rows = ",".join(f"({key}, '{row:0{PAYLOAD_BYTES}}')" for row, key in enumerate(keys))
        table = name.lower()
        statements += [f"CREATE TABLE {table} (k integer NOT NULL, payload text NOT NULL)"]
        statements += [f"INSERT INTO {table} VALUES {rows}", f"CREATE INDEX {table}_k ON {table} (k)"]
    with (
        psycopg.connect(sources.crm.url, autocommit=True) as postgres,
        data.connect_mysql(sources.bank) as mysql,
        sqlite3.connect(sources.risk) as sqlite,
    ):
        for statement in statements:
            postgres.execute(statement.encode())
            mysql.cursor().execute(statement)
            sqlite.execute(statement)
        postgres.execute("ANALYZE")
    sqlite.close()
    return sources


def compare(ladle: Ladle, tables: dict[str, list[int]], columns: str, first: str, second: str) -> None:
    headings = ["Pair", "Joined keys", *STRATEGIES, "Linear to block-merge", "Paper", "Optimistic to it", "Paper"]
    print("| " + " | ".join(headings) + " |\n|---|" + "--:|" * (len(headings) - 1))
    for (r, s), (paper_linear, paper_optimistic) in PAIRS.items():
        sql = f"SELECT {columns} FROM {first}.{r} r JOIN {second}.{s} s ON r.k = s.k"
        plans = {name: ladle.warm_plans([sql], *settings)[0] for name, settings in STRATEGIES.items()}
        if len({plan["actual_rows"] for plan in plans.values()}) != 1:
            raise RuntimeError(f"the strategies disagree on {sql}")
        moved = {name: sum(source["bytes"] for source in plan["sources"]) for name, plan in plans.items()}
        linear, optimistic = (moved[f"RAMJ, {name}"] / moved["Block-merge"] for name in ["linear", "optimistic"])
        cells = [f"{r}-{s}", *(f"{number:,}" for number in [len(set(tables[r]) & set(tables[s])), *moved.values()])]
        cells += [f"{ratio:.2f}" for ratio in [linear, paper_linear, optimistic, paper_optimistic]]
        print("| " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    tables = generate()
    ladle = Ladle(load(tables).sources())
    for title, experiment in EXPERIMENTS.items():
        print(f"\n{title}\n")
        compare(ladle, tables, *experiment)


if __name__ == "__main__":
    main()
