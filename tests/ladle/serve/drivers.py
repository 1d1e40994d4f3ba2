"""psycopg, asyncpg and SQLAlchemy against a server with the bank data. drivers.rs runs this."""

import os
import unittest
import uuid
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal

import asyncpg
import psycopg
import sqlalchemy
from psycopg import errors
from psycopg.pq import TransactionStatus

URL = os.environ["LADLE_URL"]


class Psycopg(unittest.TestCase):
    def setUp(self) -> None:
        self.connection = psycopg.connect(URL)
        self.addCleanup(self.connection.close)

    def value(self, sql: str, *parameters: object) -> object:
        return self.connection.execute(sql, parameters).fetchall()[0][0]

    def test_values_come_back_as_they_were_sent(self) -> None:
        values: list[object] = [None, True, 1, 2**40, 10**30, 0.1, Decimal("-1.50"), Decimal("1E+3"), "it's", b"\0\xff"]
        values += [date(2024, 2, 29), time(1, 2, 3, 4), datetime(2024, 1, 2, 3, 4, 5, 6)]
        values += [datetime(2024, 1, 2, tzinfo=timezone(timedelta(hours=2))), timedelta(days=-1, seconds=5.5)]
        values += [[1, None, 3], [date(2024, 1, 1)]]
        for value in values:
            for placeholder, binary in [("%t", False), ("%b", True)]:
                with self.subTest(value=value, binary=binary):
                    rows = self.connection.execute(f"SELECT {placeholder}", [value], binary=binary).fetchall()
                    self.assertEqual(rows, [(value,)])
        key = uuid.uuid4()
        self.assertEqual(self.connection.execute("SELECT %t, %b", [key, key]).fetchall(), [(str(key), str(key))])

    def test_conditions_with_parameters_mean_what_they_do_in_postgresql(self) -> None:
        with psycopg.connect(os.environ["POSTGRES_URL"]) as postgres:
            ((city,),) = postgres.execute("SELECT min(city) FROM customers")
            for condition, value in [
                ("cust_id = %s", 7),
                ("cust_id = %s", "7"),
                ("cust_id = %s", None),
                ("income > %s", Decimal("4000.005")),
                ("city = %s", city),
                ("cust_id = ANY(%s)", [3, 5, 70000]),
                ("cust_id = ANY(%s)", []),
                ("cust_id <> ALL(%s)", [3, None]),
                ("NOT cust_id = ANY(%s)", [3, None]),
                ("city = ANY(%s)", [city, "a, b"]),
                ("DATE '2024-01-01' + %s > TIMESTAMP '2024-01-02'", timedelta(days=2)),
            ]:
                sql = f"SELECT cust_id, income FROM customers WHERE {condition} ORDER BY 1"
                for prepare in [False, True]:
                    with self.subTest(condition=condition, value=value):
                        rows = self.connection.execute(sql, [value], prepare=prepare).fetchall()
                        self.assertEqual(rows, postgres.execute(sql, [value]).fetchall())
        plan = self.connection.execute("EXPLAIN SELECT name FROM customers WHERE cust_id = ANY(%s)", [[3, 5]])
        self.assertIn("{3,5}", " ".join(line for (line,) in plan if "SELECT" in line))

    def test_the_transaction_status_follows_the_statements(self) -> None:
        info = self.connection.info
        self.value("SELECT 1")
        self.assertEqual(info.transaction_status, TransactionStatus.INTRANS)
        with self.assertRaises(errors.UndefinedColumn), self.connection.transaction():
            self.value("SELECT nope")
        self.assertEqual(info.transaction_status, TransactionStatus.INTRANS)
        self.assertRaises(errors.UndefinedColumn, self.value, "SELECT nope")
        self.assertEqual(info.transaction_status, TransactionStatus.INERROR)
        self.assertRaises(errors.InFailedSqlTransaction, self.value, "SELECT 1")
        self.connection.rollback()
        self.assertEqual(info.transaction_status, TransactionStatus.IDLE)
        self.connection.execute("SET application_name = 'report'")
        self.assertEqual(info.parameter_status("application_name"), "report")

    def test_a_pipeline_skips_to_its_sync_after_an_error(self) -> None:
        self.connection.autocommit = True
        with self.assertRaises(errors.UndefinedColumn), self.connection.pipeline():
            first = self.connection.execute("SELECT %s", [1])
            self.connection.execute("SELECT nope")
            self.connection.execute("SET pushdown = off")
        self.assertEqual((first.fetchall(), self.value("SHOW pushdown")), ([(1,)], "on"))

    def test_a_server_side_cursor_reads_in_parts(self) -> None:
        with self.connection.cursor("numbers", binary=True) as cursor:
            cursor.execute("SELECT n FROM generate_series(1, %s) g(n)", [10**15])
            self.assertEqual(cursor.fetchmany(2), [(1,), (2,)])
            cursor.scroll(10)
            self.assertEqual(cursor.fetchone(), (13,))

    def test_an_estimate_is_a_notice(self) -> None:
        notices: list[str | None] = []
        self.connection.add_notice_handler(lambda notice: notices.append(notice.message_primary))
        self.connection.execute("SET percent_count = 'histogram'")
        self.connection.execute("SELECT * FROM customers LIMIT FIRST 1 PERCENT")
        self.assertIn("estimated from histograms", str(notices))


class Asyncpg(unittest.IsolatedAsyncioTestCase):
    async def test_a_pool_learns_array_types_from_the_catalog(self) -> None:
        async with asyncpg.create_pool(URL, min_size=1, max_size=1) as pool:
            sql = "SELECT array_agg(cust_id ORDER BY cust_id) FROM pg.customers WHERE cust_id = ANY($1)"
            self.assertEqual(await pool.fetchval(sql, [5, 3, -1]), [3, 5])


class SqlAlchemy(unittest.TestCase):
    def test_tables_are_listed_reflected_and_queried(self) -> None:
        engine = sqlalchemy.create_engine(URL.replace("postgres:", "postgresql+psycopg:"))
        self.addCleanup(engine.dispose)
        inspector = sqlalchemy.inspect(engine)
        self.assertEqual(inspector.get_schema_names(), ["information_schema", "lite", "my", "pg", "public"])
        self.assertEqual(sorted(inspector.get_table_names("pg")), ["customers", "insurances"])
        accounts = sqlalchemy.Table("accounts", sqlalchemy.MetaData(), schema="my", autoload_with=engine)
        self.assertEqual([str(column.type) for column in accounts.c], ["INTEGER", "INTEGER", "TEXT", "NUMERIC(12, 2)"])
        self.assertEqual(accounts.primary_key.columns.keys(), ["account_id"])
        self.assertIn(["balance"], [index.columns.keys() for index in accounts.indexes])
        with engine.connect() as connection:
            query = sqlalchemy.select(accounts.c.account_id).where(accounts.c.account_id > 4).order_by("account_id")
            self.assertEqual(connection.scalars(query.limit(2)).all(), [5, 6])


if __name__ == "__main__":
    unittest.main()
