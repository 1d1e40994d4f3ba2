"""Times the planning of joins of many tables, as a warm EXPLAIN."""

from statistics import median

import data
from engines import Ladle

# Each with its primary key, and a column that holds customer ids.
TABLES = [
    ("crm.customers", "cust_id", "cust_id"),
    ("bank.accounts", "account_id", "account_no"),
    ("risk.claims", "claim_id", "cust_id"),
    ("crm.insurances", "insurance_id", "cust_id"),
]


def join(count: int, shape: str) -> str:
    """In a star every table can be joined to every other, which gives the most orders."""
    tables = [TABLES[number % len(TABLES)] for number in range(count)]
    sql = f"SELECT * FROM {tables[0][0]} t0"
    for number, (name, key, customer) in enumerate(tables[1:], 1):
        on = f"{customer} = t0.cust_id" if shape == "star" else f"{key} = t{number - 1}.{tables[number - 1][2]}"
        sql += f" JOIN {name} t{number} ON t{number}.{on}"
    return sql + " WHERE t0.income > 6000"


if __name__ == "__main__":
    ladle = Ladle(data.load(1).sources())
    clauses = ["", "LIMIT FIRST 10", "LIMIT SAMPLE 10"]
    print("| Tables | Shape | No limit, ms | `FIRST`, ms | `SAMPLE`, ms |\n|--:|---|--:|--:|--:|")
    for tables in [3, 7, 10, 16]:
        for shape in ["chain", "star"]:
            times = [median(ladle.time(f"EXPLAIN {join(tables, shape)} {clause}", 9).warm) for clause in clauses]
            print(f"| {tables} | {shape} | " + " | ".join(f"{time:.1f}" for time in times) + " |", flush=True)
