//! Sorts, top-k and windows.

use super::{LIMIT, Twins, keyed_tables, wide_table};
use crate::support::SessionExt;

#[tokio::test(flavor = "multi_thread")]
async fn sorts_merge_their_runs() {
    let (fixture, mut twins) = wide_table().await;
    let sql = "SELECT id, name FROM lite.t ORDER BY name DESC NULLS LAST, x NULLS FIRST, id";
    let expected = fixture.run("lite", &sql.replace("lite.", "")).await;
    assert!(twins.spilling(sql).await == expected);
    assert_eq!(twins.spillers(sql).await, ["Sort"]);
    // Ties keep the order of the input.
    for order in ["few", "[few, many] DESC", "-x LIMIT 15000 OFFSET 100"] {
        twins.agree_in_order(&format!("SELECT id FROM lite.t ORDER BY {order}")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn many_runs_of_large_rows_take_several_passes() {
    let session = ladle::Engine::new().session();
    let mut twins = Twins::of(session, 10_000).await;
    let branch = |n| {
        format!(
            "SELECT n * 37 % 11 AS k, repeat('x', 1500) || {n} || '.' || n AS s FROM generate_series(1, 9) g(n)"
        )
    };
    let sql = format!("{} ORDER BY k", (0..30).map(branch).collect::<Vec<_>>().join(" UNION ALL "));
    assert_eq!(twins.agree_in_order(&sql).await, 270);
    assert!(twins.limited.metrics(&sql).await.spilled_bytes > 2 * 270 * 1500);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_top_k_spills_only_if_k_is_large() {
    let (_fixture, mut twins) = wide_table().await;
    twins.set("pushdown = on").await;
    let top = |k| {
        format!("SELECT id, name FROM lite.t ORDER BY ascii(reverse(name)) DESC, many, id LIMIT FIRST {k}")
    };
    assert_eq!(twins.agree_in_order(&top(7000)).await, 7000);
    assert_eq!(twins.spillers(&top(7000)).await, ["SortStop"]);
    let few = twins.limited.outcome(&top(10)).await;
    assert_eq!(few.metrics.spilled_bytes, 0);
    assert_eq!(few.rows, twins.unlimited.rows(&top(20_000)).await[..10]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rank_join_whose_rows_do_not_fit_sorts_them_all() {
    let fixture = keyed_tables((12_000, 12_000), ("score integer NOT NULL", "r % 100003")).await;
    let mut twins = Twins::of(fixture.session().await, LIMIT / 2).await;
    twins.set("rank_access = hrjn").await;
    let sql = "SELECT a.score + b.score FROM pg.a JOIN lite.b USING (id) ORDER BY a.score + b.score DESC LIMIT FIRST 9000";
    assert_eq!(twins.agree_in_order(sql).await, 9000);
    assert!(twins.spillers(sql).await.contains(&"RankJoin".to_owned()));
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_hold_one_partition_or_one_frame() {
    let (fixture, mut twins) = wide_table().await;
    for call in [
        "row_number() OVER (ORDER BY name NULLS LAST, id)",
        "sum(few) OVER (PARTITION BY few ORDER BY id ROWS BETWEEN 2 PRECEDING AND 2 FOLLOWING)",
        "ntile(3) OVER (PARTITION BY id % 200 ORDER BY id)",
        "count(*) FILTER (WHERE few = 1) OVER (PARTITION BY many)",
        "sum(many) OVER (PARTITION BY id > 100)",
        "count(name) OVER ()",
    ] {
        let sql = format!("SELECT id, {call} FROM lite.t");
        let (mut found, mut expected) =
            (twins.spilling(&sql).await, fixture.run("lite", &sql.replace("lite.", "")).await);
        found.sort();
        expected.sort();
        super::assert_same(&found, &expected, &sql);
    }
}
