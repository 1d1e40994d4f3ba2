"""Loads the bank data, which `ladle demo` generates, into PostgreSQL, MySQL and SQLite."""

import os
import sqlite3
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

import psycopg
import pymysql

LADLE = os.environ["LADLE"]
WORK_DIRECTORY = Path(os.environ["LADLE_BENCH_DIR"])
TABLES = ["crm.customers", "crm.insurances", "bank.accounts", "risk.claims"]


@dataclass(frozen=True)
class Server:
    scheme: str
    host: str
    port: int
    user: str
    password: str
    database: str

    @staticmethod
    def from_environment(variable: str, default_port: int, database: str | None = None) -> "Server":
        return Server.from_url(os.environ[variable], default_port, database)

    @staticmethod
    def from_url(text: str, default_port: int, database: str | None = None) -> "Server":
        url = urlsplit(text)
        user, password = unquote(url.username or ""), unquote(url.password or "")
        port = url.port or default_port
        return Server(url.scheme, url.hostname or "", port, user, password, database or url.path[1:])

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.user}:{self.password}@{self.host}:{self.port}/{self.database}"


@dataclass(frozen=True)
class Sources:
    """One database in each of the three systems."""

    crm: Server
    bank: Server
    risk: Path

    def sources(self) -> dict[str, str]:
        return {"crm": self.crm.url, "bank": self.bank.url, "risk": str(self.risk)}


def sources_for(data_set: str, scale: float) -> Sources:
    name = f"ladle_{data_set}_{scale:g}".replace(".", "_")
    crm = Server.from_environment("LADLE_TEST_POSTGRES", 5432, name)
    return Sources(crm, Server.from_environment("LADLE_TEST_MYSQL", 3306, name), WORK_DIRECTORY / f"{name}.db")


def create_databases(data: Sources) -> None:
    """Empty ones. The SQLite file is made last by the loader, and marks the data as complete."""
    data.risk.unlink(missing_ok=True)
    with psycopg.connect(os.environ["LADLE_TEST_POSTGRES"], autocommit=True) as admin:
        admin.execute(f"DROP DATABASE IF EXISTS {data.crm.database}")
        admin.execute(f"CREATE DATABASE {data.crm.database}")
    with connect_mysql(Server.from_environment("LADLE_TEST_MYSQL", 3306)) as connection:
        connection.cursor().execute(f"DROP DATABASE IF EXISTS {data.bank.database}")
        connection.cursor().execute(f"CREATE DATABASE {data.bank.database}")


def load(scale: float) -> Sources:
    """Servers given in the environment keep the data, and it is loaded into them only once."""
    data = sources_for("bank", scale)
    if not is_loaded(data):
        with tempfile.TemporaryDirectory() as directory:
            customers, insurances, accounts, claims = (export(scale, table, Path(directory)) for table in TABLES)
            create_databases(data)
            load_postgres(data.crm, customers, insurances)
            load_mysql(data.bank, accounts)
            load_sqlite(data.risk, claims)
    return data


def is_loaded(data: Sources) -> bool:
    try:
        psycopg.connect(data.crm.url).close()
        connect_mysql(data.bank).close()
    except (psycopg.OperationalError, pymysql.OperationalError):
        return False
    return data.risk.exists()


def export(scale: float, table: str, directory: Path) -> Path:
    path = directory / f"{table}.csv"
    options = ["--scale", str(scale), "--format", "csv", "--output", str(path)]
    subprocess.run([LADLE, "demo", *options, "-c", f"SELECT * FROM {table}"], check=True)
    return path


def load_postgres(server: Server, customers: Path, insurances: Path) -> None:
    with psycopg.connect(server.url, autocommit=True) as connection:
        connection.execute(
            """CREATE TABLE customers (
                   cust_id int NOT NULL, name text NOT NULL, city text NOT NULL, income numeric(12,2) NOT NULL);
               CREATE TABLE insurances (
                   insurance_id int NOT NULL, cust_id int NOT NULL, premium numeric(12,2) NOT NULL)"""
        )
        for table, path in [("customers", customers), ("insurances", insurances)]:
            with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv, HEADER)") as copy:
                copy.write(path.read_bytes())
        connection.execute(
            """ALTER TABLE customers ADD PRIMARY KEY (cust_id);
               CREATE INDEX ON customers (income);
               ALTER TABLE insurances ADD PRIMARY KEY (insurance_id);
               CREATE INDEX ON insurances (cust_id);
               ALTER TABLE insurances ADD FOREIGN KEY (cust_id) REFERENCES customers"""
        )
        connection.execute("VACUUM ANALYZE")


def connect_mysql(server: Server) -> pymysql.Connection:
    return pymysql.connect(
        host=server.host,
        port=server.port,
        user=server.user,
        password=server.password,
        database=server.database,
        autocommit=True,
    )


def load_mysql(server: Server, accounts: Path) -> None:
    with connect_mysql(server) as connection, accounts.open() as lines:
        cursor = connection.cursor()
        cursor.execute(
            """CREATE TABLE accounts (account_id int PRIMARY KEY, account_no int NOT NULL,
                                      iban varchar(34) NOT NULL, balance decimal(12,2) NOT NULL)"""
        )
        next(lines)
        while chunk := lines.readlines(1 << 20):
            rows = ("('" + line.rstrip().replace(",", "','") + "')" for line in chunk)
            cursor.execute("INSERT INTO accounts VALUES " + ",".join(rows))
        cursor.execute("ALTER TABLE accounts ADD INDEX (account_no), ADD INDEX (balance)")
        cursor.execute("ANALYZE TABLE accounts")


def load_sqlite(path: Path, claims: Path) -> None:
    partial = path.with_suffix(".partial")
    partial.unlink(missing_ok=True)
    with sqlite3.connect(partial) as connection, claims.open() as lines:
        connection.execute(
            "CREATE TABLE claims (claim_id INTEGER PRIMARY KEY, cust_id INTEGER NOT NULL, amount REAL NOT NULL)"
        )
        next(lines)
        connection.executemany("INSERT INTO claims VALUES (?, ?, ?)", (line.rstrip().split(",") for line in lines))
        connection.execute("CREATE INDEX claims_cust_id ON claims (cust_id)")
    connection.close()
    partial.rename(path)
