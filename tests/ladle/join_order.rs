//! The join order follows cost, whatever order the query names its tables in.

use crate::support::{Fixture, SOURCES, SessionExt, fill};

#[tokio::test(flavor = "multi_thread")]
async fn a_long_chain_is_driven_from_its_selective_table() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (id integer PRIMARY KEY, next int NOT NULL, tag int NOT NULL)").await;
    fixture.run_on_all(&fill("t", "n, 1 + n * 7 % 20000, n % 5000", 20_000)).await;
    fixture.run_on_all("CREATE INDEX t_next ON t (next)").await;
    let (mut session, mut plain) = (fixture.session().await, fixture.session().await);
    plain.rows("SET pushdown = off").await;
    // Ten tables are ordered by dynamic programming, and thirteen greedily.
    for (tables, selective) in [(4, 3), (10, 6), (13, 9)] {
        let from: Vec<_> = (0..tables).map(|i| format!("{}.t t{i}", SOURCES[i / 2 % 3])).collect();
        let links: Vec<_> = (1..tables).map(|i| format!("t{}.next = t{i}.id", i - 1)).collect();
        let (from, links) = (from.join(", "), links.join(" AND "));
        let sql = format!(
            "SELECT t0.id, t{}.id FROM {from} WHERE {links} AND t{selective}.tag = 7 ORDER BY 1",
            tables - 1
        );
        let outcome = session.outcome(&sql).await;
        assert_eq!((outcome.rows.len(), &outcome.rows), (4, &plain.rows(&sql).await));
        assert!(
            outcome.metrics.rows() <= 4 * tables as u64,
            "{}",
            session.explain(&format!("ANALYZE {sql}")).await
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_joins_its_own_tables_only_where_that_moves_less() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (id integer PRIMARY KEY, k int NOT NULL)").await;
    fixture.run_on_all(&fill("t", "n, n % 10", 2000)).await;
    let mut session = fixture.session().await;
    let moved = async |session: &mut ladle::Session, key: &str| {
        let sql = format!(
            "SELECT a.id, b.id, c.k FROM pg.t a JOIN pg.t b ON b.{key} = a.{key} JOIN my.t c ON c.id = a.id"
        );
        session.metrics(&sql).await.rows()
    };
    assert_eq!(moved(&mut session, "id").await, 4000);
    // This join has 400,000 rows, so its inputs are fetched instead.
    assert_eq!(moved(&mut session, "k").await, 6000);
}
