"""Repeats two papers' comparisons of the kinds of histogram. See docs/estimation.md."""

import argparse
import math
import random
import sqlite3
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from functools import cache
from itertools import pairwise
from statistics import mean

from data import WORK_DIRECTORY
from engines import Ladle

KINDS = ["trivial", "equi-width", "equi-depth", "end-biased", "v-optimal", "r-acm", "t-acm", "compressed", "auto"]
RELATIONS = 6
TUPLES = 100


def database(tables: dict[str, list[list[int]]]) -> Ladle:
    """The source `s`, whose tables have these columns, named c0, c1..."""
    path = WORK_DIRECTORY / "histograms.db"
    path.unlink(missing_ok=True)
    with closing(sqlite3.connect(path)) as connection, connection:
        for name, columns in tables.items():
            connection.execute(f"CREATE TABLE {name} ({', '.join(f'c{i} integer' for i in range(len(columns)))})")
            marks = ", ".join("?" * len(columns))
            connection.executemany(f"INSERT INTO {name} VALUES ({marks})", zip(*columns, strict=True))
    return Ladle({"s": str(path)})


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in [header, ["---", *["--:"] * (len(header) - 1)], *rows]:
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def deviation(frequencies: Counter[int], buckets: list[dict]) -> float:
    """The root of the squared error over all values."""
    estimates: dict[int, float] = {}
    for bucket in sorted(buckets, key=lambda bucket: bucket["bucket"] == "value"):
        low, high = bucket["low"], bucket["high"]
        for value in range(low, high + 1):
            density = 1 + bucket["tilt"] * (2 * (value - low) / max(high - low, 1) - 1)
            estimates[value] = density * bucket["rows"] / bucket["distinct"]
    return math.sqrt(sum((rows - estimates[value]) ** 2 for value, rows in frequencies.items()))


def zipf_errors(rng: random.Random) -> None:
    """Poosala and Ioannidis, 4.5: 100 values with Zipf frequencies, here in ten random orders."""
    values, rows, orders = 100, 10_000, 10

    def column(skew: float) -> list[int]:
        weights = [rank**-skew for rank in range(1, values + 1)]
        frequencies = [1 + int((rows - values) * weight / sum(weights)) for weight in weights]
        frequencies[0] += rows - sum(frequencies)
        rng.shuffle(frequencies)
        return [value for value, frequency in enumerate(frequencies) for _ in range(frequency)]

    def errors(skew: float, bucket_counts: list[int]) -> list[list[str]]:
        columns = [column(skew) for _ in range(orders)]
        ladle = database({"t": columns})
        table: list[list[str]] = []
        for buckets in bucket_counts:
            table.append([])
            for kind in KINDS:
                shows = [f"SHOW HISTOGRAM s.t.c{index}" for index in range(orders)]
                shown = ladle.results([f"ANALYZE s.t WITH (histogram = '{kind}', buckets = {buckets})", *shows])
                table[-1].append(f"{mean(map(deviation, map(Counter, columns), shown)):,.0f}")
        return table

    skews, bucket_counts = [0, 0.5, 1, 2, 3, 5], [1, 2, 5, 10, 20, 30]
    print_table(["Skew, 5 buckets", *KINDS], [[f"{skew:g}", *errors(skew, [5])[0]] for skew in skews])
    by_buckets = zip(bucket_counts, errors(1, bucket_counts), strict=True)
    print_table(["Buckets, skew 1", *KINDS], [[str(buckets), *row] for buckets, row in by_buckets])


def multifractal_pair(rng: random.Random) -> list[list[int]]:
    """Two columns of 50 values, each with the 80-20 law at every scale and rotated at random."""

    def weights(count: int) -> list[float]:
        if count == 1:
            return [1.0]
        halves = [(0.8, count - count // 2), (0.2, count // 2)]
        return [share * weight for share, half in halves for weight in weights(half)]

    def column() -> list[int]:
        shift = rng.randrange(50)
        return [(value + shift) % 50 for value in rng.choices(range(50), weights(50), k=TUPLES)]

    return [column(), column()]


def trapezoidal_pair(rng: random.Random) -> list[list[int]]:
    """Two columns of 25 values, whose frequencies follow the same four lines with 20% noise."""
    corners = [rng.random() for _ in range(5)]
    places = [divmod(4 * (value + 0.5) / 25, 1) for value in range(25)]
    line = [corners[int(sector)] * (1 - part) + corners[int(sector) + 1] * part for sector, part in places]
    return [rng.choices(range(25), [p * rng.uniform(0.8, 1.2) for p in line], k=TUPLES) for _ in range(2)]


def true_sizes(columns: list[list[int]]) -> Callable[[int, int], float]:
    """The size of the join of relations `first` to `last`. Columns 2i and 2i + 1 join relation i to the next."""

    @cache
    def size(first: int, last: int) -> float:
        weights = [1] * TUPLES
        for edge in range(first, last):
            by_key: Counter[int] = Counter()
            for key, weight in zip(columns[2 * edge], weights, strict=True):
                by_key[key] += weight
            weights = [by_key[key] for key in columns[2 * edge + 1]]
        return sum(weights)

    return size


def estimated_sizes(plan: dict) -> Callable[[int, int], float]:
    """From the plan of the chain in its written order. Each join scales the size by its own factor."""

    def prefixes(step: dict) -> list[float]:
        below = [rows for child in step["children"] for rows in prefixes(child)]
        return [*below, step["estimated_rows"]] if len(step["children"]) == 2 else below

    factors = [after / before for before, after in pairwise(prefixes(plan))]
    assert len(factors) == RELATIONS - 1, plan
    return lambda first, last: TUPLES * math.prod(factors[first:last])


def cost_of_choice(believed: Callable[[int, int], float], true: Callable[[int, int], float]) -> float:
    """The rows that all joins really yield, in the order that is believed to yield fewest."""

    @cache
    def best(first: int, last: int) -> tuple[float, float]:
        if first == last:
            return 0, 0
        ways = [(best(first, cut), best(cut + 1, last)) for cut in range(first, last)]
        left, right = min(ways, key=lambda way: way[0][0] + way[1][0])
        return left[0] + right[0] + believed(first, last), left[1] + right[1] + true(first, last)

    return best(0, RELATIONS - 1)[1]


def join_orders(title: str, databases: list[list[list[int]]], buckets: Callable[[str], int]) -> None:
    """Oommen and Rueda, 8. One table holds a database's join columns, and stands for each of its relations."""
    ladle = database({f"t{index}": columns for index, columns in enumerate(databases)})
    joins = "".join(f" JOIN s.{{0}} r{i + 1} ON r{i}.c{2 * i} = r{i + 1}.c{2 * i + 1}" for i in range(RELATIONS - 1))
    # The cross join keeps EXPLAIN from rounding small estimates.
    query = "SELECT 1 FROM s.{0} scale CROSS JOIN s.{0} r0" + joins
    queries = [query.format(f"t{index}") for index in range(len(databases))]
    truths = [true_sizes(columns) for columns in databases]
    costs = {}
    for kind in KINDS:
        analyze = f"ANALYZE s WITH (histogram = '{kind}', buckets = {buckets(kind)})"
        plans = ladle.plans(queries, analyze, "SET pushdown = off")
        costs[kind] = list(map(cost_of_choice, map(estimated_sizes, plans), truths))
    least = [cost_of_choice(true, true) for true in truths]

    def row(kind: str) -> list[str]:
        def against(rival: list[float]) -> str:
            pairs = list(zip(costs[kind], rival, strict=True))
            return f"{sum(own < other for own, other in pairs)} : {sum(own > other for own, other in pairs)}"

        optimal = sum(own == best for own, best in zip(costs[kind], least, strict=True))
        return [kind, str(buckets(kind)), str(optimal), against(costs["equi-width"]), against(costs["equi-depth"])]

    header = [title, "Buckets", "Best order", "Better : worse than equi-width", "Than equi-depth"]
    print_table(header, [row(kind) for kind in KINDS])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--databases", type=int, default=400, help="for each comparison of join orders")
    count, rng = parser.parse_args().databases, random.Random(1)

    def databases(pair: Callable[[random.Random], list[list[int]]]) -> list[list[list[int]]]:
        return [[column for _ in range(RELATIONS - 1) for column in pair(rng)] for _ in range(count)]

    zipf_errors(rng)
    # The paper gives the R-ACM half the buckets of its rivals, since each takes twice the room.
    join_orders("Multifractal", databases(multifractal_pair), lambda kind: 22 if kind.startswith("equi") else 11)
    join_orders("Trapezoidal", databases(trapezoidal_pair), lambda _: 4)


if __name__ == "__main__":
    main()
