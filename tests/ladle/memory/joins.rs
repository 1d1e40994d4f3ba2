//! Joins of every kind, by hash and by streaming.

use super::{LIMIT, Twins, assert_same, create};
use crate::support::adapters::{evenly_spread, scan_only, with_statistics};
use crate::support::{Fixture, SessionExt};

/// `{on}` stands for the condition.
const KINDS: [&str; 6] = [
    "SELECT l.id, r.id, r.name FROM lite.l JOIN pg.r ON {on}",
    "SELECT l.id, r.id, l.name FROM lite.l LEFT JOIN pg.r ON {on}",
    "SELECT l.id, r.id FROM lite.l FULL JOIN pg.r ON {on}",
    "SELECT l.id FROM lite.l WHERE EXISTS (SELECT 1 FROM pg.r WHERE {on})",
    "SELECT l.id FROM lite.l WHERE NOT EXISTS (SELECT 1 FROM pg.r WHERE {on})",
    "SELECT l.id, EXISTS (SELECT 1 FROM pg.r WHERE {on}) FROM lite.l",
];

/// `lite.l` and `pg.r`, with `key` as their column `k`.
async fn tables(rows: (u32, u32), key: &str) -> Fixture {
    let fixture = Fixture::new().await;
    let columns = [
        ("id integer", "n"),
        ("k integer", key),
        ("v integer", "r % 101"),
        ("name text", "'name ' || (r % 3)"),
    ];
    create(&fixture, "lite.l", rows.0, 11, &columns).await;
    create(&fixture, "pg.r", rows.1, 12_345, &columns).await;
    fixture
}

async fn every_kind_agrees(twins: &mut Twins, on: &str) {
    for kind in KINDS {
        assert!(twins.agree(&kind.replace("{on}", on)).await > 0, "{kind}: {on}");
    }
}

const SOME_NULL: &str = "CASE WHEN r % 10 > 0 THEN r % 4001 END";

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_join_spills() {
    let fixture = tables((3000, 4000), SOME_NULL).await;
    let mut twins = Twins::of(fixture.session().await, 100_000).await;
    twins.set("pushdown = off").await;
    for on in ["l.k = r.k", "l.k + 1 = r.k AND l.name = r.name AND l.v < r.v"] {
        every_kind_agrees(&mut twins, on).await;
    }
    assert_eq!(twins.spillers(&KINDS[0].replace("{on}", "l.k = r.k")).await, ["HashJoin"]);
    for sql in [
        "SELECT l.id, r.id FROM lite.l JOIN pg.r ON l.k IS NOT DISTINCT FROM r.k AND l.v IS NOT DISTINCT FROM r.v",
        "SELECT k, name FROM lite.l INTERSECT SELECT k, name FROM pg.r",
        "SELECT k, name FROM lite.l EXCEPT SELECT k, name FROM pg.r",
        "SELECT count(*) FROM lite.l JOIN pg.r ON l.k * 0.5e0 = r.k * -0.5e0 + 1000",
    ] {
        assert!(twins.agree(sql).await > 0, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn not_in_keeps_its_rules_for_null() {
    let fixture = tables((3000, 4000), SOME_NULL).await;
    let mut twins = Twins::of(fixture.session().await, 100_000).await;
    twins.set("pushdown = off").await;
    let not_in =
        |filter| format!("SELECT id, k FROM lite.l WHERE k NOT IN (SELECT k FROM pg.r WHERE {filter})");
    assert_eq!(twins.agree(&not_in("k IS NOT NULL OR id > 3900")).await, 0);
    assert_eq!(twins.agree(&not_in("id < 0")).await, 3000);
    assert!((1..2000).contains(&twins.agree(&not_in("k IS NOT NULL")).await));
    // Most partitions of the list are empty, but the list is not.
    assert!((2500..2900).contains(&twins.agree(&not_in("id < 3 AND k IS NOT NULL")).await));
    twins.agree("SELECT id, k IN (SELECT k FROM pg.r) FROM lite.l").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn partitions_that_are_too_large_are_parted_again() {
    let fixture = tables((12_000, 12_000), "r % 30011").await;
    let mut twins = Twins::of(fixture.session().await, 10_000).await;
    twins.set("pushdown = off").await;
    let sql = KINDS[2].replace("{on}", "l.k = r.k");
    twins.agree(&sql).await;
    let again = twins.limited.metrics(&sql).await.spilled_bytes;
    twins.limited.rows(&format!("SET memory_limit = {LIMIT}")).await;
    assert!(again > 2 * twins.limited.metrics(&sql).await.spilled_bytes);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_huge_key_and_no_key_are_joined_in_blocks() {
    let fixture = tables((500, 600), "CASE WHEN r % 5 > 0 THEN 1 ELSE r % 301 END").await;
    let mut twins = Twins::of(fixture.session().await, 10_000).await;
    twins.set("pushdown = off").await;
    for on in ["l.k = r.k AND l.id * 2 > r.id AND l.id * 2 < r.id + 3", "l.id * 2 BETWEEN r.id AND r.id + 2"]
    {
        every_kind_agrees(&mut twins, on).await;
    }
    for kind in &KINDS[3..] {
        twins.agree(&kind.replace("{on}", "l.k = r.k")).await;
    }
    twins.agree("SELECT count(*) FROM lite.l, pg.r").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_streaming_join_spills_its_right_input_and_keeps_its_order() {
    let fixture = tables((12_000, 6000), SOME_NULL).await;
    fixture.run("lite", "CREATE UNIQUE INDEX by_id ON l (id)").await;
    let mut twins = Twins::of(fixture.session().await, LIMIT / 2).await;
    let not_in = "SELECT l.id FROM lite.l WHERE k NOT IN (SELECT k + 0 FROM pg.r WHERE k IS NOT NULL)";
    for kind in [KINDS[1], KINDS[3], KINDS[4], KINDS[5], not_in] {
        // No source can look this key up, so the join reads all of its right input.
        let join = kind.replace("{on}", "l.k = r.k + length(md5(r.name)) - 32");
        let join = join.replace("k + 0", "k + length(md5(name)) - 32");
        for limit in [10, 2000] {
            let sql = format!("{join} ORDER BY l.id DESC LIMIT FIRST {limit}");
            let (found, expected) = twins.both(&sql).await;
            let ids = |rows: Vec<Vec<String>>| rows.into_iter().map(|row| row[..1].to_vec()).collect();
            assert_eq!(assert_same(&ids(found), &ids(expected), &sql), limit);
        }
        if kind == KINDS[1] {
            let rows =
                twins.limited.metrics(&format!("{join} ORDER BY l.id DESC LIMIT FIRST 10")).await.rows();
            assert!(rows < 6100, "{rows} rows were fetched, of which the right input has 6,000");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn shipped_keys_and_restarts_keep_to_the_limit() {
    let fixture = tables((12_000, 6000), "r % 4001").await;
    fixture.run("lite", "CREATE INDEX by_v ON l (v)").await;
    fixture.run("pg", "CREATE INDEX by_k ON r (k); DELETE FROM r WHERE k > 400").await;
    // Every row of `l` seems to have one match in a huge `r`.
    let report = |table: &ladle::adapter::Table| match table.name.table.as_str() {
        "l" => evenly_spread(table, 1e7, 10_000_000),
        _ => evenly_spread(table, 1e10, 1_000_000_000),
    };
    let mut twins =
        Twins::of(fixture.session_through(|adapter| with_statistics(adapter, report)).await, LIMIT).await;
    let join = "SELECT l.v, l.k, r.id FROM lite.l JOIN pg.r ON l.k = r.k";
    let sql = format!("{join} ORDER BY l.v LIMIT FIRST 5000");
    assert!((1000..5000).contains(&twins.agree(&sql).await));
    assert!(twins.spillers(&sql).await.contains(&"Restart".to_owned()));
    let rows = twins.spilling(&sql).await;
    assert!(rows.is_sorted_by_key(|row| row[0].parse::<u32>().unwrap()));
}

#[tokio::test(flavor = "multi_thread")]
async fn operators_in_one_plan_share_the_limit() {
    let fixture = tables((12_000, 9000), "r % 9001").await;
    let mut twins = Twins::of(fixture.session_through(scan_only).await, LIMIT).await;
    twins.set("pushdown = off").await;
    let sql = "SELECT l.id, count(*) AS pairs, max(r.name), count(DISTINCT m.v)
               FROM lite.l JOIN pg.r ON l.k = r.k LEFT JOIN lite.l m ON m.id = r.id
               GROUP BY l.id ORDER BY pairs DESC, l.id";
    assert!(twins.agree_in_order(sql).await > 5000);
    assert_eq!(twins.spillers(sql).await, ["Sort", "Aggregate", "HashJoin", "HashJoin"]);
    assert!(twins.limited.explain(&format!("ANALYZE {sql}")).await.contains("spilled bytes"));
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_that_are_read_twice_are_spooled() {
    let fixture = tables((20_000, 1), "n").await;
    let mut twins = Twins::of(fixture.session().await, LIMIT).await;
    let sql = "WITH drawn AS (SELECT id, name, random() AS x FROM lite.l)
               SELECT count(*), count(DISTINCT a.name) FROM drawn a JOIN drawn b ON a.id = b.id AND a.x = b.x";
    assert_eq!(twins.spilling(sql).await, [["20000", "3"]]);
    assert!(twins.spillers(sql).await.contains(&"Once".to_owned()));
}
