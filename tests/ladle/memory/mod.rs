//! Under a small `memory_limit`, statements spill and give the answers that they give without one.

mod failures;
mod groups;
mod joins;
mod samples;
mod sorts;

use ladle::{Metrics, Session};
use serde_json::Value as Json;

use crate::support::{Fixture, SessionExt};

const LIMIT: u64 = 400_000;

type Rows = Vec<Vec<String>>;

/// Makes a table on PostgreSQL (`pg`) or SQLite (`lite`). `columns` are expressions over the row's number
/// `n`, and `r`, a number below 2^31 that looks random and is the same for the same seed.
async fn create(fixture: &Fixture, table: &str, rows: u32, seed: u32, columns: &[(&str, &str)]) {
    let (source, name) = table.split_once('.').unwrap();
    let (declared, values): (Vec<_>, Vec<_>) = columns.iter().copied().unzip();
    let (declared, values) = (declared.join(", "), values.join(", "));
    let sql = format!(
        "CREATE TABLE {name} ({declared});
         WITH RECURSIVE numbers(n, r) AS (
             SELECT 0, CAST({seed} AS bigint) UNION ALL
             SELECT n + 1, r * 48271 % 2147483647 FROM numbers WHERE n + 1 < {rows})
         INSERT INTO {name} SELECT {values} FROM numbers"
    );
    fixture.run(source, &sql).await;
}

/// `pg.a` and `lite.b`, with so many rows of a primary key `id` and one more column.
async fn keyed_tables(rows: (u32, u32), column: (&str, &str)) -> Fixture {
    let (fixture, columns) = (Fixture::new().await, [("id integer PRIMARY KEY", "n"), column]);
    create(&fixture, "pg.a", rows.0, 3, &columns).await;
    create(&fixture, "lite.b", rows.1, 4, &columns).await;
    fixture
}

/// Two sessions on the same sources.
struct Twins {
    limited: Session,
    unlimited: Session,
    limit: u64,
}

impl Twins {
    async fn of(session: Session, limit: u64) -> Self {
        let mut twins = Self { limited: session.clone(), unlimited: session, limit };
        twins.limited.rows(&format!("SET memory_limit = {limit}")).await;
        twins.unlimited.rows("SET memory_limit = 'unlimited'").await;
        twins
    }

    async fn set(&mut self, setting: &str) {
        self.limited.rows(&format!("SET {setting}")).await;
        self.unlimited.rows(&format!("SET {setting}")).await;
    }

    /// The rows under the limit, which were spilled and kept to it.
    async fn spilling(&mut self, sql: &str) -> Rows {
        let outcome = self.limited.outcome(sql).await;
        let Metrics { peak_memory, spilled_bytes, .. } = outcome.metrics;
        assert!(spilled_bytes > 0, "nothing was spilled: {sql}\n{}", self.limited.explain(sql).await);
        assert!((1..=self.limit).contains(&peak_memory), "the peak was {peak_memory}: {sql}");
        outcome.rows
    }

    async fn both(&mut self, sql: &str) -> (Rows, Rows) {
        let expected = self.unlimited.outcome(sql).await;
        assert_eq!(expected.metrics.spilled_bytes, 0, "{sql}");
        (self.spilling(sql).await, expected.rows)
    }

    /// Returns how many rows there are.
    async fn agree_in_order(&mut self, sql: &str) -> usize {
        let (found, expected) = self.both(sql).await;
        assert_same(&found, &expected, sql)
    }

    async fn agree(&mut self, sql: &str) -> usize {
        let (mut found, mut expected) = self.both(sql).await;
        found.sort();
        expected.sort();
        assert_same(&found, &expected, sql)
    }

    /// The operators that spill under the limit, from the root down.
    async fn spillers(&mut self, sql: &str) -> Vec<String> {
        fn visit(node: &Json, found: &mut Vec<String>) {
            if node["spilled_bytes"].as_u64().is_some_and(|bytes| bytes > 0) {
                found.push(node["operator"].as_str().unwrap().to_owned());
            }
            node["children"].as_array().unwrap().iter().for_each(|child| visit(child, found));
        }
        let (plan, mut found) =
            (self.limited.explain(&format!("(ANALYZE, FORMAT JSON) {sql}")).await, Vec::new());
        visit(&serde_json::from_str(&plan).unwrap(), &mut found);
        found
    }
}

fn assert_same(found: &Rows, expected: &Rows, sql: &str) -> usize {
    assert_eq!(found.iter().zip(expected).find(|(found, expected)| found != expected), None, "{sql}");
    assert_eq!(found.len(), expected.len(), "{sql}");
    found.len()
}

/// `lite.t`, whose 20,000 rows take several times [`LIMIT`].
async fn wide_table() -> (Fixture, Twins) {
    let fixture = Fixture::new().await;
    let columns = [
        ("id integer", "n"),
        ("few integer", "r % 7"),
        ("many integer", "CASE WHEN r % 50 > 0 THEN r % 15013 END"),
        ("x double", "CASE WHEN r % 31 > 0 THEN (r % 2001 - 1000) / 8.0 END"),
        ("name text", "CASE WHEN r % 43 > 0 THEN 'a long common prefix ' || (r % 9973) END"),
    ];
    create(&fixture, "lite.t", 20_000, 7, &columns).await;
    let mut twins = Twins::of(fixture.session().await, LIMIT).await;
    twins.set("pushdown = off").await;
    (fixture, twins)
}
