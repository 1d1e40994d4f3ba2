//! `ladle demo`: the bank data in three temporary SQLite files.

mod bank;

use std::path::Path;

use futures::future::try_join_all;
use ladle::Engine;
use rusqlite::{Connection, params};
use tempfile::TempDir;

use crate::blocking;
use crate::failure::{Failure, note};
use bank::Bank;

pub const SOURCES: [&str; 3] = ["crm", "bank", "risk"];
const LOADERS: [Loader; 3] = [load_crm, load_bank, load_risk];

type Loader = fn(&Connection, Bank) -> rusqlite::Result<()>;

pub const QUERIES: [&str; 5] = [
    "\
SELECT c.cust_id, c.name, i.insurance_id, a.account_id, a.balance
FROM crm.customers c
JOIN crm.insurances i ON i.cust_id = c.cust_id
JOIN bank.accounts a ON a.account_no = c.cust_id
WHERE a.balance > 6000 LIMIT FIRST 5",
    "\
SELECT c.cust_id, c.name, c.income, a.account_id, a.balance
FROM crm.customers c JOIN bank.accounts a ON a.account_no = c.cust_id
ORDER BY a.balance DESC LIMIT FIRST 5",
    "\
SELECT count(*) AS sampled, avg(c.income) AS income, avg(a.balance) AS balance
FROM crm.customers c JOIN bank.accounts a ON a.account_no = c.cust_id
LIMIT SAMPLE 1000",
    "\
SELECT i.insurance_id, a.account_id, k.claim_id, k.amount
FROM crm.insurances i
JOIN bank.accounts a ON a.account_no = i.cust_id
JOIN risk.claims k ON k.cust_id = i.cust_id
LIMIT SAMPLE 5",
    "\
EXPLAIN ANALYZE SELECT c.name, a.balance
FROM crm.customers c JOIN bank.accounts a ON a.account_no = c.cust_id
ORDER BY a.balance DESC LIMIT FIRST 5",
];

pub fn directory() -> Result<TempDir, Failure> {
    tempfile::Builder::new().prefix("ladle-demo-").tempdir().map_err(cannot_generate)
}

/// The sources are attached as adapters, so that no catalog file is left pointing at temporary files.
pub async fn attach(engine: &Engine, directory: &Path, scale: f64) -> Result<(), Failure> {
    note(format_args!("Generating the sources {} at scale {scale}...", SOURCES.join(", ")));
    let bank = Bank::at_scale(scale);
    let attach_one = async |(name, load): (&str, Loader)| {
        let path = directory.join(format!("{name}.db"));
        let url = format!("sqlite://{}", path.display());
        blocking(move || generate(&path, bank, load)).await?.map_err(cannot_generate)?;
        let adapter = ladle::adapter::open(&url).map_err(cannot_generate)?;
        Ok::<_, Failure>(engine.attach_adapter(name, adapter).await?)
    };
    try_join_all(SOURCES.into_iter().zip(LOADERS).map(attach_one)).await.map(drop)
}

fn cannot_generate(error: impl std::fmt::Display) -> Failure {
    Failure::io(format_args!("cannot generate the demo data in {}", std::env::temp_dir().display()), error)
}

fn generate(path: &Path, bank: Bank, load: Loader) -> rusqlite::Result<()> {
    let db = Connection::open(path)?;
    // The file is thrown away, so it need not survive a crash.
    db.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA foreign_keys = OFF;
         PRAGMA cache_size = -65536; BEGIN",
    )?;
    load(&db, bank)?;
    db.execute_batch("ANALYZE; COMMIT")
}

fn load_crm(db: &Connection, bank: Bank) -> rusqlite::Result<()> {
    db.execute_batch(
        "CREATE TABLE customers (
             cust_id INTEGER PRIMARY KEY NOT NULL, name TEXT NOT NULL, city TEXT NOT NULL,
             income DECIMAL(12,2) NOT NULL);
         CREATE TABLE insurances (
             insurance_id INTEGER PRIMARY KEY NOT NULL, cust_id INTEGER NOT NULL REFERENCES customers,
             premium DECIMAL(12,2) NOT NULL)",
    )?;
    let mut insert = db.prepare("INSERT INTO customers VALUES (?, ?, ?, ? / 100.0)")?;
    for row in bank.customers() {
        insert.execute(params![row.cust_id, row.name, row.city, row.income])?;
    }
    let mut insert = db.prepare("INSERT INTO insurances VALUES (?, ?, ? / 100.0)")?;
    for row in bank.insurances() {
        insert.execute([row.insurance_id, row.cust_id, row.premium])?;
    }
    db.execute_batch(
        "CREATE INDEX customers_income ON customers (income);
         CREATE INDEX insurances_cust_id ON insurances (cust_id)",
    )
}

fn load_bank(db: &Connection, bank: Bank) -> rusqlite::Result<()> {
    db.execute_batch(
        "CREATE TABLE accounts (
             account_id INTEGER PRIMARY KEY NOT NULL, account_no INTEGER NOT NULL, iban TEXT NOT NULL,
             balance DECIMAL(12,2) NOT NULL)",
    )?;
    let mut insert = db.prepare("INSERT INTO accounts VALUES (?, ?, ?, ? / 100.0)")?;
    for row in bank.accounts() {
        insert.execute(params![row.account_id, row.account_no, row.iban, row.balance])?;
    }
    db.execute_batch(
        "CREATE INDEX accounts_account_no ON accounts (account_no);
         CREATE INDEX accounts_balance ON accounts (balance)",
    )
}

fn load_risk(db: &Connection, bank: Bank) -> rusqlite::Result<()> {
    db.execute_batch(
        "CREATE TABLE claims (
             claim_id INTEGER PRIMARY KEY NOT NULL, cust_id INTEGER NOT NULL, amount DECIMAL(12,2) NOT NULL)",
    )?;
    let mut insert = db.prepare("INSERT INTO claims VALUES (?, ?, ? / 100.0)")?;
    for row in bank.claims() {
        insert.execute([row.claim_id, row.cust_id, row.amount])?;
    }
    db.execute_batch("CREATE INDEX claims_cust_id ON claims (cust_id)")
}
