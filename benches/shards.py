"""Repeats the comparison of Doulkeridis et al.: the rows fetched for a top-k join of two sharded tables."""

import random
import sqlite3
import tempfile
from bisect import bisect_right
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import mean

from engines import Ladle

ROWS_PER_FRAGMENT = 1000
KEYS = 50
TOP_SCORE = 10_000_000
WEIGHTS = [(1, 1), (2, 7), (9, 4)]

Fragment = list[tuple[int, int]]
# Lower scores are better. Under Zipf's law with z = 1, the best are the rarest.
DISTRIBUTIONS: dict[str, Callable[[random.Random], int]] = {
    "uniform": lambda generator: generator.randrange(TOP_SCORE),
    "Zipf": lambda generator: TOP_SCORE - int(TOP_SCORE ** generator.random()),
}


def create(directory: Path, fragments: int, score: Callable[[random.Random], int]) -> dict[str, list[Fragment]]:
    """Each file holds one fragment of `r` and one of `s`."""
    generator = random.Random(1)
    tables: dict[str, list[Fragment]] = {"r": [], "s": []}
    for number in range(fragments):
        with sqlite3.connect(directory / f"{number}.db") as connection:
            for name, parts in tables.items():
                parts.append([(generator.randrange(KEYS), score(generator)) for _ in range(ROWS_PER_FRAGMENT)])
                connection.execute(f"CREATE TABLE {name} (product INTEGER NOT NULL, score INTEGER NOT NULL)")
                connection.executemany(f"INSERT INTO {name} VALUES (?, ?)", parts[-1])
        connection.close()
    return tables


def rows_by_sampling(tables: dict[str, list[Fragment]], weights: tuple[int, int], k: int) -> int:
    """The k-th score within one fragment bounds both tables, in all fragments."""
    r, s = tables["r"][0], tables["s"][0]
    local = sorted(weights[0] * x + weights[1] * y for key, x in r for other, y in s if key == other)
    scores = [sorted(score for fragment in parts for _, score in fragment) for parts in tables.values()]
    return sum(bisect_right(own, local[k - 1] / weight) for own, weight in zip(scores, weights, strict=True))


def nodes(plan: dict) -> Iterator[dict]:
    yield plan
    for child in plan["children"]:
        yield from nodes(child)


def compare(distribution: str, fragments: int, limits: list[int]) -> None:
    with tempfile.TemporaryDirectory() as directory:
        tables = create(Path(directory), fragments, DISTRIBUTIONS[distribution])
        ladle = Ladle({f"f{number}": f"{directory}/{number}.db" for number in range(fragments)})
        views = [
            f"CREATE VIEW {name} AS " + " UNION ALL ".join(f"SELECT * FROM f{n}.{name}" for n in range(fragments))
            for name in tables
        ]
        join = "SELECT * FROM r JOIN s USING (product)"
        queries = [f"{join} ORDER BY {a} * r.score + {b} * s.score LIMIT FIRST {k}" for k in limits for a, b in WEIGHTS]
        plans = iter(ladle.warm_plans(queries, *views))
    for k in limits:
        own = [list(nodes(next(plans))) for _ in WEIGHTS]
        fetched = mean(sum(node["actual_rows"] for node in plan if node["operator"] == "Scan") for plan in own)
        ranks = [node for plan in own for node in plan if node["operator"] == "RankJoin"]
        read, rounds = (mean(node[name] for node in ranks) for name in ["fragments_read", "rounds"])
        sampled = mean(rows_by_sampling(tables, weights, k) for weights in WEIGHTS)
        everything = 2 * fragments * ROWS_PER_FRAGMENT
        cells = [distribution, f"{2 * fragments}", f"{k:,}", f"{fetched:,.0f}", f"{read:.0f}", f"{rounds:.1f}"]
        cells += [f"{sampled:,.0f}", f"{sampled / fetched:,.0f}x", f"{everything / fetched:,.0f}x"]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    print(
        "| Scores | Fragments | k | Rows fetched | Fragments read | Rounds | Rows by sampling | Ratio | Ratio to all |"
    )
    print("|---|" + "--:|" * 8)
    for name in DISTRIBUTIONS:
        compare(name, 16, [100])
        compare(name, 64, [100])
        compare(name, 256, [1, 10, 100, 1000])
