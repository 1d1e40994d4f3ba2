//! Loads the bank data into PostgreSQL, MySQL and SQLite.
//!
//! The file needs nothing else of the tests, so that a benchmark can include it.

#[path = "../../../src/bin/ladle/demo/bank.rs"]
mod data;

use std::io::Cursor;
use std::pin::pin;

use data::Bank;
use futures::SinkExt;
use mysql_async::prelude::Queryable;
use mysql_async::{Opts, OptsBuilder};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Well below the least `max_allowed_packet` that a server has by default.
const CHUNK_BYTES: usize = 1 << 20;

/// Creates `customers` and `insurances` at `crm`, `accounts` at `bank` and `claims` at `risk`, a
/// SQLite URL or path. The servers get their plain ANALYZE, as they would by themselves in time.
pub async fn load(scale: f64, crm: &str, bank: &str, risk: &str) -> Result {
    let data = Bank::at_scale(scale);
    let path = risk.strip_prefix("sqlite://").unwrap_or(risk).to_owned();
    let claims = async { tokio::task::spawn_blocking(move || load_sqlite(data, &path)).await? };
    tokio::try_join!(load_postgres(data, crm), load_mysql(data, bank), claims).map(drop)
}

async fn load_postgres(data: Bank, url: &str) -> Result {
    let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await?;
    tokio::spawn(connection);
    client
        .batch_execute(
            "BEGIN;
             CREATE TABLE customers (
                 cust_id int NOT NULL, name text NOT NULL, city text NOT NULL, income numeric(12,2) NOT NULL);
             CREATE TABLE insurances (
                 insurance_id int NOT NULL, cust_id int NOT NULL, premium numeric(12,2) NOT NULL)",
        )
        .await?;
    let customers =
        data.customers().map(|c| format!("{}\t{}\t{}\t{}\n", c.cust_id, c.name, c.city, money(c.income)));
    copy(&client, "customers", customers).await?;
    let insurances =
        data.insurances().map(|i| format!("{}\t{}\t{}\n", i.insurance_id, i.cust_id, money(i.premium)));
    copy(&client, "insurances", insurances).await?;
    client
        .batch_execute(
            "ALTER TABLE customers ADD PRIMARY KEY (cust_id);
             CREATE INDEX ON customers (income);
             ALTER TABLE insurances ADD PRIMARY KEY (insurance_id);
             CREATE INDEX ON insurances (cust_id);
             ALTER TABLE insurances ADD FOREIGN KEY (cust_id) REFERENCES customers;
             COMMIT",
        )
        .await?;
    Ok(client.batch_execute("VACUUM ANALYZE customers, insurances").await?)
}

async fn copy(client: &tokio_postgres::Client, table: &str, lines: impl Iterator<Item = String>) -> Result {
    let mut sink = pin!(client.copy_in(&format!("COPY {table} FROM STDIN (FREEZE)")).await?);
    for chunk in chunks(lines) {
        sink.send(Cursor::new(chunk)).await?;
    }
    sink.finish().await?;
    Ok(())
}

async fn load_mysql(data: Bank, url: &str) -> Result {
    let options = Opts::from_url(&url.replacen("mariadb://", "mysql://", 1))?;
    let mut connection = mysql_async::Conn::new(OptsBuilder::from_opts(options).prefer_socket(false)).await?;
    connection
        .query_drop(
            "CREATE TABLE accounts (account_id int PRIMARY KEY, account_no int NOT NULL,
                                    iban varchar(34) NOT NULL, balance decimal(12,2) NOT NULL)",
        )
        .await?;
    let rows = data
        .accounts()
        .map(|a| format!(",({},{},'{}',{})", a.account_id, a.account_no, a.iban, money(a.balance)));
    for chunk in chunks(rows) {
        connection.query_drop(format!("INSERT INTO accounts VALUES {}", &chunk[1..])).await?;
    }
    connection.query_drop("ALTER TABLE accounts ADD INDEX (account_no), ADD INDEX (balance)").await?;
    connection.query_drop("ANALYZE TABLE accounts").await?;
    Ok(connection.disconnect().await?)
}

fn load_sqlite(data: Bank, path: &str) -> Result {
    let connection = rusqlite::Connection::open(path)?;
    connection.execute_batch(
        "BEGIN;
         CREATE TABLE claims (claim_id INTEGER PRIMARY KEY, cust_id INTEGER NOT NULL, amount REAL NOT NULL)",
    )?;
    let mut insert = connection.prepare("INSERT INTO claims VALUES (?, ?, ?)")?;
    for claim in data.claims() {
        insert.execute((claim.claim_id, claim.cust_id, claim.amount as f64 / 100.0))?;
    }
    Ok(connection.execute_batch("CREATE INDEX claims_cust_id ON claims (cust_id); COMMIT")?)
}

fn chunks(mut pieces: impl Iterator<Item = String>) -> impl Iterator<Item = String> {
    std::iter::from_fn(move || {
        let mut chunk = pieces.next()?;
        while chunk.len() < CHUNK_BYTES
            && let Some(piece) = pieces.next()
        {
            chunk.push_str(&piece);
        }
        Some(chunk)
    })
}

fn money(cents: i64) -> String {
    let sign = if cents < 0 { "-" } else { "" };
    format!("{sign}{}.{:02}", cents.abs() / 100, cents.abs() % 100)
}
