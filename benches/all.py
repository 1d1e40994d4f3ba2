"""Runs the bank queries on loopback and over a slow link, then TPC-H, on Ladle, DuckDB and ClickHouse.

It takes the options of `bank`. TPC-H runs at a tenth of the scale.
"""

import argparse

import bank
import tpch

SLOW_ROUND_TRIP_MS = 20


def main() -> None:
    options = bank.parse_options()

    def changed(**changes: object) -> argparse.Namespace:
        return argparse.Namespace(**{**vars(options), **changes})

    print(f"## Bank queries, scale {options.scale:g}\n")
    bank.run(changed(round_trip=0))
    round_trip = options.round_trip or SLOW_ROUND_TRIP_MS
    print(f"\n## With {round_trip:g} ms added to each round trip\n")
    bank.run(changed(round_trip=round_trip, runs=1, chart=None))
    print(f"\n## TPC-H, scale {options.scale / 10:g}\n")
    tpch.run(changed(scale=options.scale / 10, round_trip=0, runs=1))


if __name__ == "__main__":
    main()
