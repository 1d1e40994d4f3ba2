//! Sources work at the same time, and the answers stay the same.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ladle::adapter::{Adapter, Reader, SourceResult, Table, TableEntry, TableName, Traffic};
use tokio::sync::Barrier;

use crate::support::{Fixture, SessionExt, fill};

/// Starts to read only once another source does.
struct Meeting {
    inner: Arc<dyn Adapter>,
    barrier: Arc<Barrier>,
}

#[async_trait]
impl Adapter for Meeting {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        self.inner.list_tables().await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        self.inner.describe(name).await
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        self.barrier.wait().await;
        self.inner.reader(traffic).await
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hash_join_reads_its_two_sources_at_once() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(&format!("CREATE TABLE t (k int); {}", fill("t", "n", 30_000))).await;
    let barrier = Arc::new(Barrier::new(2));
    let mut session =
        fixture.session_through(|inner| Arc::new(Meeting { inner, barrier: barrier.clone() })).await;
    session.rows("SET pushdown = off").await;
    // Under the small limit, the rows that are read ahead must wait for the join.
    for limit in ["1GB", "1MB"] {
        session.rows(&format!("SET memory_limit = '{limit}'")).await;
        let count = session.value("SELECT count(*) FROM pg.t a JOIN my.t b ON a.k = b.k");
        assert_eq!(tokio::time::timeout(Duration::from_secs(120), count).await.unwrap(), "30000");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forecast_of_keys_changes_no_answer_whether_it_holds_or_not() {
    let fixture = Fixture::new().await;
    // Each key column starts out rising and dense.
    let keys = [
        ("steady", "n"),
        ("thinning", "CASE WHEN n < 30000 THEN n ELSE 2 * n END"),
        ("falling_back", "CASE WHEN n < 30000 THEN n ELSE 40000 - n END"),
        ("with_nulls", "CASE WHEN n % 7 > 0 THEN n END"),
    ];
    let columns = keys.map(|(name, _)| format!("{name} int")).join(", ");
    let values = format!("n, {}", keys.map(|(_, value)| value).join(", "));
    let left = format!("CREATE TABLE l (id integer PRIMARY KEY, {columns}); {}", fill("l", &values, 100_000));
    fixture.run("lite", &left).await;
    let right = format!("CREATE TABLE r (k int PRIMARY KEY, v int); {}", fill("r", "n, n % 5", 100_000));
    fixture.run("pg", &format!("{right}; INSERT INTO r SELECT -k, v FROM r; ANALYZE r")).await;
    let (mut session, mut plain) = (fixture.session().await, fixture.session().await);
    plain.rows("SET pushdown = off").await;
    for ((key, _), join) in keys.into_iter().zip(["JOIN", "LEFT JOIN", "JOIN", "LEFT JOIN"]) {
        let rows = format!(
            "SELECT l.id, r.v FROM lite.l {join} pg.r ON r.k = l.{key} AND r.v > 0 ORDER BY l.id LIMIT 40000"
        );
        let plan = session.explain(&format!("ANALYZE {rows}")).await;
        assert!(plan.contains("ahead of the rows"), "{plan}");
        assert!(session.rows(&rows).await == plain.rows(&rows).await, "{plan}");
    }
}
