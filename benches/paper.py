"""Repeats the evaluation of Sattler et al.: sizes under `percent_count = 'histogram'`, and sampled incomes."""

import math
from itertools import pairwise
from statistics import NormalDist

import data
from bank import THREE_TABLES
from engines import Ladle

INSURED = "SELECT c.income FROM crm.customers c JOIN crm.insurances i ON i.cust_id = c.cust_id"
# The 95% point of chi-square with 9 degrees of freedom.
CRITICAL_VALUE = 16.92
SEEDS = 200


def sizes(ladle: Ladle) -> None:
    total = ladle.result(f"SELECT count(*) FROM ({THREE_TABLES}) q").column(0)[0].as_py()
    print(f"The whole result has {total:,} rows.\n")
    print("| Percent | Requested rows | Delivered rows | Error |\n|--:|--:|--:|--:|")
    for percent in [1, 5, 10, 25, 50, 75]:
        sql = f"{THREE_TABLES} LIMIT FIRST {percent} PERCENT"
        requested = math.ceil(total * percent / 100)
        delivered = ladle.result(sql, "SET percent_count = 'histogram'").num_rows
        print(f"| {percent} | {requested:,} | {delivered:,} | {delivered / requested - 1:+.1%} |")


def chi_square(incomes: list[float], bounds: list[float]) -> float:
    """Against the normal distribution that the incomes were generated from."""
    edges = [-math.inf, *bounds, math.inf]
    statistic = 0.0
    for low, high in pairwise(edges):
        expected = len(incomes) * (NormalDist(5000, 1000).cdf(high) - NormalDist(5000, 1000).cdf(low))
        statistic += (sum(low < income <= high for income in incomes) - expected) ** 2 / expected
    return statistic


def incomes(ladle: Ladle) -> None:
    intervals = {
        "The paper's, 1,000 wide": [1000.0 * step for step in range(1, 10)],
        "Equally likely": [NormalDist(5000, 1000).inv_cdf(step / 10) for step in range(1, 10)],
    }
    print(
        f"\n| Sample | Ten intervals | Statistic, seed 1 | Seeds of {SEEDS} above {CRITICAL_VALUE} |\n|--:|---|--:|--:|"
    )
    for size in [100, 1000]:
        queries = [f"{INSURED} LIMIT SAMPLE {size} REPEATABLE ({seed})" for seed in range(1, SEEDS + 1)]
        tables = ladle.run(queries, "--format=csv").stdout.decode().split("income")[1:]
        samples = [[float(income) for income in table.split()] for table in tables]
        for name, bounds in intervals.items():
            statistics = [chi_square(sample, bounds) for sample in samples]
            rejected = sum(statistic > CRITICAL_VALUE for statistic in statistics)
            print(f"| {size:,} | {name} | {statistics[0]:.2f} | {rejected} |")


if __name__ == "__main__":
    engine = Ladle(data.load(1).sources())
    sizes(engine)
    incomes(engine)
