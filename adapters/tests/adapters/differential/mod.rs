//! Whatever an adapter accepts gives the rows that the engine would compute from plain scans.
//!
//! `LADLE_TEST_SEED` and `LADLE_TEST_QUERIES` make another or a longer run.

mod data;
mod model;
mod queries;

use ladle_adapters::{SourceQuery, Support, Value};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::support::{Db, Rows, System, scan, sorted, values};

#[tokio::test]
async fn postgres() {
    compare(System::Postgres, "ENCODING UTF8 TEMPLATE template0", "", true).await;
}

#[tokio::test]
async fn postgres_in_a_legacy_encoding_with_odd_defaults() {
    let defaults = "DO $$ BEGIN EXECUTE format('ALTER DATABASE %1$I SET standard_conforming_strings = off;
        ALTER DATABASE %1$I SET DateStyle = German; ALTER DATABASE %1$I SET TimeZone = ''Asia/Kolkata'';
        ALTER DATABASE %1$I SET enable_seqscan = off', current_database()); END $$;";
    compare(System::Postgres, "ENCODING WIN1252 LOCALE 'C' TEMPLATE template0", defaults, false).await;
}

#[tokio::test]
async fn mysql() {
    compare(System::MySql, "", "", true).await;
}

#[tokio::test]
async fn sqlite() {
    compare(System::Sqlite, "", "", true).await;
}

#[tokio::test]
async fn sqlite_in_utf16() {
    compare(System::Sqlite, "", "PRAGMA encoding = 'UTF-16le';", true).await;
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

async fn compare(system: System, options: &str, prelude: &str, is_unicode: bool) {
    let (seed, count) = (setting("LADLE_TEST_SEED", 1), setting("LADLE_TEST_QUERIES", 1500));
    let mut random = StdRng::seed_from_u64(seed);
    let db = Db::with_options(
        system,
        options,
        &(prelude.to_owned() + &data::setup(system, is_unicode, &mut random)),
    )
    .await;
    let mut tables = Vec::new();
    for name in data::TABLES {
        let table = db.table(name).await;
        tables.push((table.clone(), db.rows(&scan(table)).await));
    }
    let mut generator = queries::Generator { random, tables: &tables };
    let (mut accepted, mut failures) = (0, Vec::new());
    for _ in 0..count {
        let query = generator.query();
        let is_exact = |filter| db.adapter.condition_support(&query, filter) == Support::Exact;
        if !query.filters.iter().all(is_exact) || !db.adapter.accepts(&query) {
            continue;
        }
        accepted += 1;
        let inputs: Vec<&Rows> =
            query.tables.iter().map(|t| &tables.iter().find(|(table, _)| table == t).unwrap().1).collect();
        let problem = match db.try_batches(&query).await {
            Ok(batches) => difference(&query, values(&batches), model::run(&query, &inputs)),
            Err(error) => Some(error.to_string()),
        };
        failures.extend(problem.map(|problem| format!("{}\n  {problem:.400}", db.adapter.explain(&query))));
    }
    failures.sort_by_key(String::len);
    let shortest = failures[..failures.len().min(8)].join("\n\n");
    assert!(
        failures.is_empty(),
        "seed {seed}: {} of {accepted} queries differ, such as\n{shortest}",
        failures.len()
    );
    assert!(accepted * 2 > count, "only {accepted} of {count} queries were accepted");
}

/// Rows that tie may come in any order, and a limit may cut the last tie anywhere.
fn difference(query: &SourceQuery, actual: Rows, expected: Vec<(Vec<Value>, Vec<Value>)>) -> Option<String> {
    let count = (expected.len() as u64).min(query.limit.unwrap_or(u64::MAX));
    let mut rows = actual.iter();
    for tie in expected.chunk_by(|a, b| a.0 == b.0) {
        let mut allowed: Rows = tie.iter().map(|(_, row)| row.clone()).collect();
        for row in rows.by_ref().take(tie.len()) {
            let Some(position) = allowed.iter().position(|other| other == row) else {
                return Some(format!(
                    "{row:?} of {} rows is not among {:?} of {count}",
                    actual.len(),
                    sorted(allowed)
                ));
            };
            allowed.swap_remove(position);
        }
    }
    (actual.len() as u64 != count).then(|| format!("{} rows instead of {count}: {actual:?}", actual.len()))
}
