//! Wildly wrong histograms force restarts. No row is lost or repeated, though rows have no key.

use std::collections::HashMap;

use ladle::Session;

use crate::support::adapters::{evenly_spread, with_statistics};
use crate::support::{Fixture, SOURCES, SessionExt};

/// `many` has 3,000 rows but only 150 different ones. Three of its 50 keys are in `few`, one twice.
async fn fixture() -> Fixture {
    let fixture = Fixture::new().await;
    let many: Vec<_> = (0..3000).map(|n| format!("({}, {})", n * 7 % 50, n % 3)).collect();
    fixture
        .run_on_all(&format!(
            "CREATE TABLE many (k int, v int); INSERT INTO many VALUES {}; CREATE INDEX by_v ON many (v);
             CREATE TABLE few (k int, w int); INSERT INTO few VALUES (3, 1), (20, 2), (49, 3), (49, 3), (NULL, 4);
             CREATE INDEX by_k ON few (k)",
            many.join(", ")
        ))
        .await;
    fixture
}

/// Its histograms say that every row of `many` has one match in a huge `few`.
async fn misled_session(fixture: &Fixture) -> Session {
    let report = |table: &ladle::adapter::Table| match table.name.table.as_str() {
        "many" => evenly_spread(table, 1e6, 1_000_000),
        _ => evenly_spread(table, 1e9, 1_000_000_000),
    };
    fixture.session_through(|adapter| with_statistics(adapter, report)).await
}

fn copies(rows: &[Vec<String>]) -> HashMap<&Vec<String>, usize> {
    let mut copies = HashMap::new();
    rows.iter().for_each(|row| *copies.entry(row).or_default() += 1);
    copies
}

async fn restarts(session: &mut Session, sql: &str) -> u64 {
    fn sum(node: &serde_json::Value) -> u64 {
        node["restarts"].as_u64().unwrap_or(0)
            + node["children"].as_array().unwrap().iter().map(sum).sum::<u64>()
    }
    sum(&serde_json::from_str(&session.explain(&format!("(ANALYZE, FORMAT JSON) {sql}")).await).unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn restarts_neither_lose_nor_repeat_a_row() {
    let fixture = fixture().await;
    let (mut misled, mut plain) = (misled_session(&fixture).await, fixture.session().await);
    plain.rows("SET pushdown = off").await;
    for (driver, other) in SOURCES.iter().zip(SOURCES.iter().cycle().skip(1)) {
        let join = format!("SELECT m.v, m.k, f.w FROM {driver}.many m JOIN {other}.few f ON f.k = m.k");
        let whole = plain.rows(&format!("{join} ORDER BY m.v DESC")).await;
        assert_eq!(whole.len(), 240);
        for (order, limit) in [
            ("", 20),
            ("", 239),
            ("", 240),
            ("", 500),
            ("ORDER BY m.v DESC", 100),
            ("ORDER BY m.v DESC", 500),
        ] {
            let sql = format!("{join} {order} LIMIT FIRST {limit}");
            assert!(restarts(&mut misled, &sql).await > 0, "{}", misled.explain(&sql).await);
            let rows = misled.rows(&sql).await;
            assert_eq!(rows.len(), limit.min(whole.len()), "{sql}");
            let allowed = copies(&whole);
            assert!(copies(&rows).iter().all(|(row, count)| allowed.get(row) >= Some(count)), "{sql}");
            if !order.is_empty() {
                assert!(rows.iter().zip(&whole).all(|(row, expected)| row[0] == expected[0]), "{sql}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_counts_rows_that_have_no_columns() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    // The filter stays in the engine, and needs no column of the table.
    let sql = "SELECT count(*) FROM (SELECT 1 FROM lite.many WHERE random() < 0.02 LIMIT FIRST 100) q";
    assert!(restarts(&mut session, sql).await > 0);
    // About 60 of the 3,000 pass. Were rows tried again after a restart, nearly all 100 would be found.
    let mut total = 0;
    for _ in 0..10 {
        total += session.value(sql).await.parse::<u32>().unwrap();
    }
    assert!((470..730).contains(&total), "{total}");
}
