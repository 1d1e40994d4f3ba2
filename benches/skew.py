"""Compares HISH with plain hashing on joins whose keys follow Zipf's law: the busiest partition's load, and time."""

import argparse
import random
import sqlite3
from contextlib import closing
from itertools import accumulate
from statistics import median

import psycopg

import data
from contest import number, print_row
from engines import Ladle, imbalance, steps

# Rows and keys. Skew on both sides multiplies, so those tables are smaller.
ONE_SIDE, BOTH_SIDES = (1_000_000, 250_000), (100_000, 25_000)
ONE_SIDE_SKEWS, BOTH_SIDES_SKEWS = [0, 0.5, 1, 1.5, 2], [0, 0.4, 0.6, 0.8]
# The rows for each key in the even table, which make it the smaller input or the larger.
COPIES = {"Probe": 1, "Build": 5}


def zipf(rows: int, keys: int, z: float, seed: int) -> list[int]:
    """Independent draws. A key has the same rank under every seed."""
    by_rank = random.Random(0).sample(range(keys), keys)
    weights = list(accumulate(rank**-z for rank in range(1, keys + 1)))
    return random.Random(seed).choices(by_rank, cum_weights=weights, k=rows)


def named(prefix: str, z: float) -> str:
    return f"{prefix}_{z:g}".replace(".", "_")


def load() -> data.Sources:
    """PostgreSQL has the first table of each join, and its own statistics of it. SQLite has the second."""
    sources = data.sources_for("skew", 1)
    if data.is_loaded(sources):
        return sources
    data.create_databases(sources)
    firsts = {named("one", z): zipf(*ONE_SIDE, z, seed=1) for z in ONE_SIDE_SKEWS}
    firsts |= {named("both", z): zipf(*BOTH_SIDES, z, seed=1) for z in BOTH_SIDES_SKEWS}
    seconds = {f"even_{copies}": list(range(ONE_SIDE[1])) * copies for copies in COPIES.values()}
    seconds |= {named("both", z): zipf(*BOTH_SIDES, z, seed=2) for z in BOTH_SIDES_SKEWS}
    with psycopg.connect(sources.crm.url, autocommit=True) as postgres:
        for table, keys in firsts.items():
            postgres.execute(f"CREATE TABLE {table} (id integer, k integer)".encode())
            with postgres.cursor().copy(f"COPY {table} FROM STDIN".encode()) as copy:
                copy.write("".join(f"{row}\t{key}\n" for row, key in enumerate(keys)))
        postgres.execute("VACUUM ANALYZE")
    with closing(sqlite3.connect(sources.risk)) as sqlite, sqlite:
        for table, keys in seconds.items():
            sqlite.execute(f"CREATE TABLE {table} (id INTEGER PRIMARY KEY, k INTEGER)")
            sqlite.executemany(f"INSERT INTO {table} VALUES (?, ?)", enumerate(keys))
    return sources


def compare(ladle: Ladle, heading: list[str], first: str, second: str, options: argparse.Namespace) -> None:
    sql = f"SELECT r.id, s.id FROM crm.{first} r JOIN risk.{second} s ON r.k = s.k"
    whole = ["SET join_strategy = 'hash'", "SET partitions = 1"]
    split = [*whole, f"SET partitions = {options.partitions}"]
    hashed = [*split, "SET split_table = off"]
    explain = f"EXPLAIN (ANALYZE, FORMAT JSON) {sql}"
    plain, hish = (steps(ladle.last_plan([*settings, explain]), "HashJoin")[0] for settings in [hashed, split])
    if plain["actual_rows"] != hish["actual_rows"]:
        raise RuntimeError(f"the split table changes the answer of {sql}")
    times = [median(ladle.time(sql, options.runs, *settings).warm) for settings in [whole, hashed, split]]
    figures = [f"{hish['actual_rows']:,}", str(hish["heavy_keys"]), f"{imbalance(plain):.2f}", f"{imbalance(hish):.2f}"]
    print_row([*heading, *figures, *map(number, times)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--partitions", type=int, default=16, help="(default: 16)")
    parser.add_argument("--runs", type=int, default=3, help="warm runs of each join (default: 3)")
    options, ladle = parser.parse_args(), Ladle(load().sources())
    loads = ["Busiest, hashed", "Busiest, HISH"]
    print_row(["Skewed side", "z", "Result rows", "Heavy keys", *loads, "One partition, ms", "Hashed, ms", "HISH, ms"])
    print("|---|" + "--:|" * 8)
    for side, copies in COPIES.items():
        for z in ONE_SIDE_SKEWS:
            compare(ladle, [side, f"{z:g}"], named("one", z), f"even_{copies}", options)
    for z in BOTH_SIDES_SKEWS:
        compare(ladle, ["Both", f"{z:g}"], named("both", z), named("both", z), options)


if __name__ == "__main__":
    main()
