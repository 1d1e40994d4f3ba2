"""Runs many clients with mixed queries against `ladle serve`, checks every answer, and watches for leaks."""

import argparse
import os
import random
import secrets
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from statistics import quantiles

import psycopg
from psycopg import errors

import data

JOIN = "FROM crm.customers c JOIN bank.accounts a ON a.account_no = c.cust_id"
PAIRS = f"SELECT c.cust_id, c.income, a.account_id, a.balance {JOIN}"
# Each keeps its source busy for hours.
ENDLESS = [
    "SELECT count(*) FROM crm.customers a, crm.customers b, crm.customers c WHERE a.income + b.income < c.income",
    "SELECT count(*) FROM bank.accounts a, bank.accounts b, bank.accounts c WHERE a.balance + b.balance < c.balance",
]
MISTAKES = [
    ("SELECT nothing FROM crm.customers", errors.UndefinedColumn),
    ("SELECT * FROM bank.nothing", errors.UndefinedTable),
    ("SELECT 1 / (claim_id - claim_id) FROM risk.claims", errors.DivisionByZero),
    ("DETACH crm", errors.InsufficientPrivilege),
]
CUSTOMERS_PER_RANGE = 100
REPORTS = 10
SETTLING_SECONDS = 30

Pair = tuple[int, Decimal, int, Decimal]


class Truth:
    """The answers, from tables that were read without Ladle."""

    def __init__(self, bank: data.Sources) -> None:
        with psycopg.connect(bank.crm.url) as crm:
            customers = crm.execute("SELECT cust_id, income, city FROM customers").fetchall()
        with data.connect_mysql(bank.bank) as accounts, accounts.cursor() as cursor:
            cursor.execute("SELECT account_no, account_id, balance FROM accounts")
            rows = cursor.fetchall()
        with closing(sqlite3.connect(bank.risk)) as risk:
            self.claims = Counter(cust_id for (cust_id,) in risk.execute("SELECT cust_id FROM claims"))
        incomes = {cust_id: income for cust_id, income, _ in customers}
        self.cities = {cust_id: city for cust_id, _, city in customers}
        self.highest_id = max(incomes)
        self.pairs = {(owner, incomes[owner], key, balance) for owner, key, balance in rows if owner in incomes}
        self.by_customer: dict[int, list[Pair]] = defaultdict(list)
        for pair in self.pairs:
            self.by_customer[pair[0]].append(pair)
        self.top_balances = sorted((pair[3] for pair in self.pairs), reverse=True)[:1000]
        self.top_sums = sorted((pair[1] + pair[3] for pair in self.pairs), reverse=True)[:100]

    def between(self, low: int, high: int) -> list[Pair]:
        return [pair for owner in range(low, high + 1) for pair in self.by_customer.get(owner, [])]

    def check_some(self, rows: list[Pair], count: int) -> None:
        assert len(set(rows)) == len(rows) == count, f"{len(rows)} rows, {len(set(rows))} distinct, not {count}"
        assert self.pairs.issuperset(rows), f"rows that are not in the join: {set(rows) - self.pairs}"


class Client:
    def __init__(self, address: str, truth: Truth, seed: int) -> None:
        self.address, self.truth, self.random = address, truth, random.Random(seed)
        self.connection = psycopg.connect(address, autocommit=True)

    def rows(self, sql: str, *parameters: object) -> list:
        return self.connection.execute(sql, parameters, binary=self.random.random() < 0.5).fetchall()

    def some_range(self) -> tuple[int, int]:
        low = self.random.randint(1, self.truth.highest_id)
        return low, low + CUSTOMERS_PER_RANGE

    def first(self) -> None:
        count, floor = self.random.randint(1, 100), self.random.choice(self.truth.top_balances[200:])
        rows = self.rows(f"{PAIRS} WHERE a.balance >= %s LIMIT FIRST %s", floor, count)
        self.truth.check_some(rows, count)
        assert all(row[3] >= floor for row in rows), "a row fails the condition"

    def top(self) -> None:
        count = self.random.randint(1, 50)
        rows = self.rows(f"{PAIRS} ORDER BY a.balance DESC LIMIT FIRST %s", count)
        self.truth.check_some(rows, count)
        assert [row[3] for row in rows] == self.truth.top_balances[:count], "not the highest balances"

    def rank(self) -> None:
        count = self.random.randint(1, 20)
        rows = self.rows(f"{PAIRS} ORDER BY c.income + a.balance DESC LIMIT FIRST %s", count)
        self.truth.check_some(rows, count)
        assert [row[1] + row[3] for row in rows] == self.truth.top_sums[:count], "not the highest sums"

    def sample(self) -> None:
        count = self.random.randint(1, 100)
        self.truth.check_some(self.rows(f"{PAIRS} LIMIT SAMPLE %s", count), count)

    def join(self) -> None:
        low, high = self.some_range()
        with self.connection.transaction():
            rows = self.rows(f"{PAIRS} WHERE c.cust_id BETWEEN %s AND %s", low, high)
        assert sorted(rows) == sorted(self.truth.between(low, high)), f"wrong rows for customers {low} to {high}"

    def aggregate(self) -> None:
        low, high = self.some_range()
        sql = f"""SELECT c.city, sum(a.balance) {JOIN} JOIN risk.claims k ON k.cust_id = c.cust_id
                  WHERE c.cust_id BETWEEN %s AND %s GROUP BY c.city"""
        sums: dict[str, Decimal] = defaultdict(Decimal)
        for owner, _, _, balance in self.truth.between(low, high):
            if self.truth.claims[owner]:
                sums[self.truth.cities[owner]] += balance * self.truth.claims[owner]
        assert sorted(self.rows(sql, low, high)) == sorted(sums.items()), f"wrong sums for customers {low} to {high}"

    def error(self) -> None:
        self.expect(*self.random.choice(MISTAKES))

    def expect(self, sql: str, error: type[psycopg.Error]) -> None:
        try:
            self.connection.execute(sql)
        except error:
            return
        raise AssertionError(f"{sql} did not fail")

    def cancel(self) -> None:
        over, delay = threading.Event(), self.random.uniform(0.01, 0.2)

        def ask_until_over() -> None:
            while not over.wait(delay):
                self.connection.cancel_safe()

        asker = threading.Thread(target=ask_until_over)
        asker.start()
        try:
            self.expect(self.random.choice(ENDLESS), errors.QueryCanceled)
        finally:
            over.set()
            asker.join()

    def abandon(self) -> None:
        with self.connection.transaction(), self.connection.cursor("unfinished") as cursor:
            self.truth.check_some(cursor.execute(f"{PAIRS} LIMIT FIRST 5000").fetchmany(10), 10)

    def vanish(self) -> None:
        self.connection.pgconn.send_query(self.random.choice([*ENDLESS, "SELECT * FROM crm.customers"]).encode())
        time.sleep(self.random.uniform(0, 0.2))
        self.connection.close()
        self.connection = psycopg.connect(self.address, autocommit=True)


MIX: dict[Callable[[Client], None], int] = {
    Client.first: 20,
    Client.top: 15,
    Client.rank: 3,
    Client.sample: 15,
    Client.join: 22,
    Client.aggregate: 15,
    Client.error: 5,
    Client.abandon: 3,
    Client.cancel: 1,
    Client.vanish: 1,
}


@dataclass(frozen=True)
class Activity:
    """At PostgreSQL and at MySQL."""

    connections: list[int]
    transactions: list[int]


class Monitor:
    """Counts the sessions at the sources, other than those that were there before Ladle."""

    def __init__(self, bank: data.Sources) -> None:
        self.crm, self.bank = psycopg.connect(bank.crm.url, autocommit=True), data.connect_mysql(bank.bank)
        self.earlier = [set(sessions) for sessions in self.sessions()]

    def sessions(self) -> list[dict[int, bool]]:
        """Whether each has a transaction or a statement under way."""
        crm = self.crm.execute(
            """SELECT pid, xact_start IS NOT NULL FROM pg_stat_activity
               WHERE datname = current_database() AND backend_type = 'client backend'"""
        )
        with self.bank.cursor() as bank:
            bank.execute(
                """SELECT id, command <> 'Sleep' OR id IN (SELECT trx_mysql_thread_id FROM information_schema.innodb_trx)
                   FROM information_schema.processlist WHERE db = database()"""
            )
            return [dict(crm.fetchall()), dict(bank.fetchall())]

    def activity(self) -> Activity:
        pairs = zip(self.sessions(), self.earlier, strict=True)
        ours = [[busy for key, busy in sessions.items() if key not in earlier] for sessions, earlier in pairs]
        return Activity([len(sessions) for sessions in ours], [sum(sessions) for sessions in ours])


class Load:
    def __init__(self, address: str, truth: Truth) -> None:
        self.address, self.truth, self.stop = address, truth, threading.Event()
        self.seconds: dict[str, list[float]] = {kind.__name__: [] for kind in MIX}
        self.failures: list[str] = []

    def run_client(self, seed: int) -> None:
        # Every kind runs at least once, however short the run is.
        kind = list(MIX)[seed % len(MIX)]
        try:
            client = Client(self.address, self.truth, seed)
            while True:
                start = time.monotonic()
                kind(client)
                self.seconds[kind.__name__].append(time.monotonic() - start)
                if self.stop.is_set():
                    return client.connection.close()
                (kind,) = client.random.choices(list(MIX), list(MIX.values()))
        except (AssertionError, psycopg.Error) as error:
            self.failures.append(f"{kind.__name__}: {type(error).__name__}: {error}")

    def queries(self) -> int:
        return sum(map(len, self.seconds.values()))


def report(moment: str, rate: str, server: subprocess.Popen[str], activity: Activity) -> None:
    kilobytes = int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(server.pid)]))
    counts = (" + ".join(map(str, counts)) for counts in (activity.connections, activity.transactions))
    print(f"| {moment} | {rate} | {kilobytes / 1000:,.0f} | {' | '.join(counts)} |", flush=True)


def drive(load: Load, clients: int, seconds: float, server: subprocess.Popen[str], monitor: Monitor) -> None:
    print("| Time, s | Queries/s | Server's RSS, MB | Source connections | Open transactions |\n|--:|--:|--:|--:|--:|")
    threads = [threading.Thread(target=load.run_client, args=[seed], daemon=True) for seed in range(clients)]
    start = time.monotonic()
    for thread in threads:
        thread.start()
    for _ in range(REPORTS):
        since, before = time.monotonic(), load.queries()
        time.sleep(seconds / REPORTS)
        rate = (load.queries() - before) / (time.monotonic() - since)
        report(f"{time.monotonic() - start:.0f}", f"{rate:,.0f}", server, monitor.activity())
    load.stop.set()
    deadline = time.monotonic() + 4 * SETTLING_SECONDS
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
    end = time.monotonic()
    if hung := sum(thread.is_alive() for thread in threads):
        load.failures.append(f"{hung} clients never got their answer")
    while any((activity := monitor.activity()).transactions) and time.monotonic() < end + SETTLING_SECONDS:
        # MySQL refreshes its list of transactions only after a pause in reading it.
        time.sleep(0.15)
    report(f"{time.monotonic() - end:.1f} after the last client", "", server, activity)
    if any(activity.transactions):
        load.failures.append("transactions were left open at the sources")

    print("\n| Kind | Count | Median, ms | 99th percentile, ms |\n|---|--:|--:|--:|")
    for name, times in load.seconds.items():
        cuts = quantiles(times, n=100, method="inclusive") if len(times) > 1 else (times or [0]) * 99
        print(f"| {name} | {len(times):,} | {cuts[49] * 1000:,.0f} | {cuts[98] * 1000:,.0f} |")
    print(
        f"\n{load.queries():,} queries, {load.queries() / (end - start):,.0f} a second, {len(load.failures)} failures"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=64)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--scale", type=float, default=1, help="1 is 250,000 customers (default: 1)")
    parser.add_argument("--loaded", nargs=3, metavar=("POSTGRES", "MYSQL", "SQLITE"), help="bank data to use as it is")
    options = parser.parse_args()

    if options.loaded:
        crm, accounts, risk = options.loaded
        bank = data.Sources(data.Server.from_url(crm, 5432), data.Server.from_url(accounts, 3306), Path(risk))
    else:
        bank = data.load(options.scale)
    truth, monitor, password = Truth(bank), Monitor(bank), secrets.token_hex()
    command = [data.LADLE, "serve", "--listen=127.0.0.1:0", f"--max-connections={2 * options.clients}"]
    command += [f"--source={name}={url}" for name, url in bank.sources().items()]
    environment = {**os.environ, "LADLE_PASSWORD": password}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr
        try:
            line = server.stderr.readline()
            assert line.startswith("listening on "), line
            threading.Thread(target=sys.stderr.writelines, args=[server.stderr], daemon=True).start()
            load = Load(f"postgres://ladle:{password}@{line.split()[-1]}/ladle", truth)
            drive(load, options.clients, options.seconds, server, monitor)
        finally:
            server.send_signal(signal.SIGTERM)
        if server.wait() != 0:
            load.failures.append(f"the server ended with status {server.returncode}")
    if load.failures:
        sys.exit("\n".join(load.failures))


if __name__ == "__main__":
    main()
