//! Samples that do not fit, and limits far beyond the rows that exist.

use std::collections::HashSet;

use super::{LIMIT, Twins, keyed_tables, wide_table};
use crate::support::SessionExt;

#[tokio::test(flavor = "multi_thread")]
async fn a_reservoir_that_spills_picks_the_same_rows_and_shuffles_them() {
    let (_fixture, mut twins) = wide_table().await;
    for size in [2500, 9000, 1_000_000_000_000_u64] {
        let sql = format!("SELECT id, name FROM lite.t LIMIT SAMPLE {size} REPEATABLE (5)");
        assert_eq!(twins.agree(&sql).await as u64, size.min(20_000));
    }
    let rows = twins.spilling("SELECT id, name FROM lite.t LIMIT SAMPLE 10000").await;
    let ids: Vec<u32> = rows.iter().map(|row| row[0].parse().unwrap()).collect();
    assert_eq!(ids.iter().collect::<HashSet<_>>().len(), 10_000);
    // Each of these is 500 and 5,000 on average, and is allowed eight standard deviations.
    let early_rows = ids[..1000].iter().filter(|&&id| id < 10_000).count();
    let rises = ids.windows(2).filter(|pair| pair[0] < pair[1]).count();
    assert!(early_rows.abs_diff(500) < 125 && rises.abs_diff(5000) < 230, "{early_rows}, {rises}");
    assert_eq!(twins.spilling("SELECT id, name FROM lite.t LIMIT SAMPLE 60 PERCENT").await.len(), 12_000);
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_counts_that_do_not_fit_give_way_to_a_reservoir() {
    let fixture = keyed_tables((9000, 9000), ("k integer NOT NULL", "r % 8009")).await;
    let mut twins = Twins::of(fixture.session().await, LIMIT).await;
    twins.set("sample_weights = exact").await;
    let sql = "SELECT a.id, b.id, a.k = b.k FROM pg.a JOIN lite.b USING (k) LIMIT SAMPLE 50";
    assert!(twins.limited.explain(&format!("ANALYZE {sql}")).await.contains("do not fit in memory_limit"));
    assert!(!twins.unlimited.explain(&format!("ANALYZE {sql}")).await.contains("do not fit"));
    let rows = twins.spilling(sql).await;
    assert_eq!(rows.iter().filter(|row| row[2] == "true").collect::<HashSet<_>>().len(), 50);
}

#[tokio::test(flavor = "multi_thread")]
async fn huge_limits_on_small_tables_take_little_memory() {
    let fixture = keyed_tables((100, 10), ("k integer", "n % 10")).await;
    let mut session = fixture.session().await;
    for weights in ["auto", "ceiling", "exact", "reservoir"] {
        session.rows(&format!("SET sample_weights = {weights}")).await;
        for from in ["pg.a", "pg.a JOIN lite.b USING (k)", "pg.a JOIN lite.b USING (k) ORDER BY a.id + b.id"]
        {
            for limit in ["SAMPLE 1000000000000", "FIRST 1000000000000", "FIRST 4000000000"] {
                let outcome = session.outcome(&format!("SELECT a.id FROM {from} LIMIT {limit}")).await;
                assert_eq!((outcome.rows.len(), outcome.metrics.spilled_bytes), (100, 0));
                assert!(outcome.metrics.peak_memory < LIMIT, "{from} {limit}: {:?}", outcome.metrics);
            }
        }
    }
}
