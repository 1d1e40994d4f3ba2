//! Aggregation and DISTINCT.

use super::{assert_same, wide_table};

#[tokio::test(flavor = "multi_thread")]
async fn many_groups_spill_their_states() {
    let (_fixture, mut twins) = wide_table().await;
    let grouped =
        "SELECT many, count(*), count(x), sum(id), avg(x), min(x), max(name), sum(few) FILTER (WHERE x > 0),
                   bool_or(few = 1), sum(CAST(x AS decimal(12, 3))) FROM lite.t GROUP BY many";
    assert!(twins.agree(grouped).await > 10_000);
    assert_eq!(twins.spillers(grouped).await, ["Aggregate"]);
    for sql in [
        "SELECT DISTINCT name, few FROM lite.t",
        "SELECT name FROM lite.t UNION SELECT name || 'x' FROM lite.t",
        "SELECT few, many, grouping(few, many), count(*), count(DISTINCT x) FROM lite.t GROUP BY ROLLUP (few, many)",
        "SELECT id % 900, median(x), string_agg(name, ',' ORDER BY id DESC), array_agg(few ORDER BY x, id),
         first_value(name ORDER BY x, id), count(DISTINCT few) FROM lite.t WHERE id < 6000 GROUP BY 1",
    ] {
        twins.agree(sql).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn distinct_arguments_spill_though_groups_are_few() {
    let (fixture, mut twins) = wide_table().await;
    let calls = "count(DISTINCT name), count(*), sum(DISTINCT many), max(id), sum(few),
                 count(DISTINCT many) FILTER (WHERE few < 3), sum(DISTINCT many) FILTER (WHERE few = 2)";
    for sql in [
        format!("SELECT {calls} FROM lite.t"),
        "SELECT few, count(DISTINCT name), sum(DISTINCT nullif(few, 2)) FROM lite.t GROUP BY 1 ORDER BY 1"
            .into(),
        format!("SELECT few, {calls} FROM lite.t GROUP BY few ORDER BY few"),
    ] {
        assert_same(&twins.spilling(&sql).await, &fixture.run("lite", &sql.replace("lite.", "")).await, &sql);
    }
}
