//! Hash joins in partitions, and HISH.

use ladle::{ErrorKind, Session};
use serde_json::Value as Json;

use crate::cli::assert_has;
use crate::support::{Fixture, SessionExt, fill, steps, zipf};

const TARGET: f64 = 1.25;

async fn join_step(session: &mut Session, left: &str, right: &str) -> Json {
    let plan =
        session.analyzed(&format!("SELECT r.id, s.id FROM {left} r JOIN {right} s ON r.k = s.k")).await;
    steps(&plan, "HashJoin").first().copied().unwrap_or_else(|| panic!("{plan:#}")).clone()
}

/// The table that a join of two scans holds.
fn built(join: &Json) -> &str {
    let position = usize::from(join["detail"].as_str().unwrap().contains("holding the second"));
    join["children"][position]["detail"].as_str().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn no_partition_is_overloaded_by_skew_on_one_side() {
    let fixture = Fixture::new().await;
    zipf::create(&fixture, "lite.few", 10_000, 10_000, 0.0).await;
    zipf::create(&fixture, "lite.many", 50_000, 10_000, 0.0).await;
    let mut session = fixture.session().await.with(&["partitions = 16"]).await;
    let mut hashing = session.with(&["split_table = off"]).await;
    for (tenths, source) in [(0, "pg"), (5, "my"), (10, "pg"), (15, "my"), (20, "pg")] {
        let skewed = format!("{source}.z{tenths}");
        zipf::create(&fixture, &skewed, 30_000, 10_000, f64::from(tenths) / 10.0).await;
        for (even, smaller) in [("lite.few", "lite.few"), ("lite.many", &*skewed)] {
            let join = join_step(&mut session, &skewed, even).await;
            assert_eq!((built(&join), join["partitions"].as_u64()), (smaller, Some(16)));
            assert!(zipf::imbalance(&join) <= TARGET, "{join:#}");
            assert!(tenths > 0 || join["heavy_keys"] == 0, "{join:#}");
            if tenths >= 10 {
                let hashed = join_step(&mut hashing, &skewed, even).await;
                assert!(zipf::imbalance(&hashed) > 1.5, "{hashed:#}");
                assert_eq!(hashed["actual_rows"], join["actual_rows"]);
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_partition_is_overloaded_by_a_join_product() {
    let fixture = Fixture::new().await;
    let mut session = fixture.session().await.with(&["partitions = 16"]).await;
    for tenths in [0, 2, 4, 6, 8] {
        let [left, right] = ["my", "lite"].map(|source| format!("{source}.z{tenths}"));
        for table in [&left, &right] {
            zipf::create(&fixture, table, 12_000, 3_000, f64::from(tenths) / 10.0).await;
        }
        let join = join_step(&mut session, &left, &right).await;
        assert!(zipf::imbalance(&join) <= TARGET, "{join:#}");
    }
    let hashed = join_step(&mut session.with(&["split_table = off"]).await, "my.z8", "lite.z8").await;
    assert!(zipf::imbalance(&hashed) > 4.0, "{hashed:#}");
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_are_found_that_the_first_sample_misses() {
    let fixture = Fixture::new().await;
    let mut session = fixture.session().await.with(&["partitions = 16"]).await;
    // The heaviest key has a thousandth of the rows, and a sixth of their product.
    for table in ["my.mild", "lite.mild"] {
        zipf::create(&fixture, table, 130_000, 100_000, 0.55).await;
    }
    let join = join_step(&mut session, "my.mild", "lite.mild").await;
    assert!(zipf::imbalance(&join) <= TARGET, "{join:#}");

    // Equal keys that are too few to hash evenly.
    let texts = |rows| {
        format!(
            "CREATE TABLE texts (id integer, k varchar(9)); {}",
            fill("texts", "n, concat('k', n % 150)", rows)
        )
    };
    fixture.run("pg", &texts(150)).await;
    fixture.run("my", &texts(30_000)).await;
    let join = join_step(&mut session, "pg.texts", "my.texts").await;
    assert!(zipf::imbalance(&join) <= TARGET, "{join:#}");
}

#[tokio::test(flavor = "multi_thread")]
async fn heavy_keys_are_followed_through_fragments_and_earlier_joins() {
    let fixture = Fixture::new().await;
    // The heavy keys lie below any sample of the unique ones.
    let skewed = fill("skewed", "n, CASE WHEN n % 2 = 0 THEN 1 + n % 3 ELSE n END", 20_000);
    let tables = "CREATE TABLE skewed (id integer PRIMARY KEY, k integer); CREATE TABLE vacant (id integer, k integer);
                  CREATE TABLE keyed (k integer PRIMARY KEY)";
    fixture.run_on_all(&format!("{tables}; {skewed}; {}", fill("keyed", "n", 40_000))).await;
    let mut session = fixture.session().await.with(&["partitions = 16", "join_strategy = hash"]).await;
    let sql = "SELECT u.id FROM (SELECT * FROM my.skewed UNION ALL SELECT * FROM pg.vacant) u
               JOIN lite.keyed a ON a.k = u.k JOIN pg.keyed b ON b.k = u.k";
    let plan = session.analyzed(sql).await;
    assert_eq!(steps(&plan, "HashJoin").len(), 2);
    assert!(steps(&plan, "HashJoin").into_iter().all(|join| zipf::imbalance(join) <= TARGET), "{plan:#}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_more_skewed_input_is_probed_unless_the_smaller_fits_in_memory() {
    let fixture = Fixture::new().await;
    zipf::create(&fixture, "pg.skewed", 20_000, 5_000, 1.2).await;
    zipf::create(&fixture, "lite.even", 30_000, 5_000, 0.0).await;
    let mut roomy = fixture.session().await.with(&["partitions = 4"]).await;
    let held = join_step(&mut roomy, "pg.skewed", "lite.even").await;
    assert_eq!(built(&held), "pg.skewed");
    let spilled =
        join_step(&mut roomy.with(&["memory_limit = '500kB'"]).await, "pg.skewed", "lite.even").await;
    assert_eq!(built(&spilled), "lite.even");
    assert!(spilled["spilled_bytes"].as_u64() > Some(0), "{spilled:#}");
    assert_eq!(spilled["actual_rows"], held["actual_rows"]);
}

/// Each has a key that is heavy on both sides, one on each side alone, and NULLs.
pub async fn lopsided_tables(fixture: &Fixture) {
    for (source, own) in [("pg", 2), ("lite", 3)] {
        let key = format!(
            "CASE WHEN n % 20 = 0 THEN 1 WHEN n % 3 = 0 THEN {own} WHEN n % 7 = 0 THEN NULL ELSE (n * {own}) % 1000 + 2 END"
        );
        let fill = fill("t", &format!("n, {key}, 'key ' || ({key})"), 900);
        fixture
            .run(source, &format!("CREATE TABLE t (id integer PRIMARY KEY, k integer, name text); {fill}"))
            .await;
    }
}

/// With whether a split table may serve.
pub const JOINS: [(&str, bool); 13] = [
    ("SELECT r.id, s.id FROM pg.t r JOIN lite.t s ON r.k = s.k", true),
    ("SELECT r.id, s.id FROM pg.t r JOIN lite.t s ON r.name = s.name", true),
    ("SELECT r.id, s.id FROM pg.t r JOIN lite.t s ON r.k = s.k AND r.name = s.name AND r.id < s.id", true),
    ("SELECT r.id, s.id FROM pg.t r LEFT JOIN lite.t s ON r.k = s.k AND r.id > s.id + 100", true),
    ("SELECT r.id, s.id FROM pg.t r RIGHT JOIN lite.t s ON r.k = s.k", true),
    ("SELECT id FROM pg.t r WHERE EXISTS (SELECT 1 FROM lite.t s WHERE s.k = r.k AND s.id > r.id)", true),
    ("SELECT id FROM pg.t r WHERE NOT EXISTS (SELECT 1 FROM lite.t s WHERE s.k = r.k AND s.id > r.id)", true),
    (
        "SELECT id FROM pg.t r WHERE id < 5 OR EXISTS (SELECT 1 FROM lite.t s WHERE s.k = r.k AND s.id > r.id)",
        true,
    ),
    ("SELECT r.id, s.id FROM pg.t r JOIN lite.t s ON r.k IS NOT DISTINCT FROM s.k", true),
    ("SELECT r.id, s.id FROM pg.t r FULL JOIN lite.t s ON r.k = s.k", false),
    ("SELECT id FROM pg.t WHERE k NOT IN (SELECT k FROM lite.t)", false),
    ("SELECT id FROM pg.t WHERE k NOT IN (SELECT k FROM lite.t WHERE k > 2)", false),
    ("SELECT r.id, s.id FROM pg.t r LEFT JOIN lite.t s ON r.id + 890 < s.id", false),
];

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_join_keeps_its_answer() {
    let fixture = Fixture::new().await;
    lopsided_tables(&fixture).await;
    let mut whole = fixture.session().await.with(&["pushdown = off"]).await;
    let mut parted = fixture.session().await.with(&["partitions = 7"]).await;
    let mut cramped = parted.with(&["memory_limit = '20kB'"]).await;
    for (sql, is_split) in JOINS {
        let (expected, plan) = (whole.sorted_rows(sql).await, parted.explain(sql).await);
        assert_eq!(plan.contains("HISH"), is_split, "{plan}");
        assert!(parted.sorted_rows(sql).await == expected, "{plan}");
        assert!(cramped.sorted_rows(sql).await == expected, "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn limits_seeds_and_few_keys_keep_their_plans() {
    let fixture = Fixture::with_bank(0.1).await;
    let mut session = fixture.session().await.with(&["partitions = 16"]).await;
    let join = "SELECT c.name, a.balance FROM pg.customers c JOIN my.accounts a ON a.account_no = c.cust_id";
    assert_has(
        &session.explain(&format!("ANALYZE {join}")).await,
        &["16 partitions by hash", "partition loads "],
    );
    let seeded = "LIMIT SAMPLE 50 PERCENT REPEATABLE (1)";
    for rest in ["LIMIT FIRST 10", "WHERE c.income > 8000", seeded] {
        let plan = session.explain(&format!("{join} {rest}")).await;
        assert!(!plan.contains("partitions"), "{plan}");
    }
    assert!(!session.with(&["partitions = 1"]).await.explain(join).await.contains("partitions"));
}

#[tokio::test(flavor = "multi_thread")]
async fn unasked_only_joins_that_read_all_rows_anyway_get_partitions() {
    let fixture = Fixture::new().await;
    let create = "CREATE TABLE t (id integer PRIMARY KEY, k integer); INSERT INTO t SELECT n, n FROM generate_series(1, 1000000) n; ANALYZE t";
    fixture.run("pg", create).await;
    let engine = fixture.engine().await;
    engine.attach("again", fixture.url("pg")).await.unwrap();
    let mut session = engine.session();
    let whole = session.explain("SELECT r.k, s.k FROM pg.t r JOIN again.t s USING (id)").await;
    assert_eq!(
        whole.contains("partitions"),
        std::thread::available_parallelism().unwrap().get() > 1,
        "{whole}"
    );

    // By its estimate, a hash join costs about the same. But only ten groups pass.
    let few = "SELECT r.k, s.k FROM (SELECT k FROM pg.t WHERE id > 800000 GROUP BY k HAVING sum(id) > 999990) r JOIN again.t s ON s.id = r.k";
    assert_has(&session.explain(few).await, &["KeyShipJoin"]);
    assert!(session.metrics(few).await.rows() < 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_input_that_fails_is_not_taken_for_a_short_one() {
    let fixture = Fixture::new().await;
    lopsided_tables(&fixture).await;
    let mut session = fixture.session().await.with(&["partitions = 4", "pushdown = off"]).await;
    let sql =
        "SELECT r.id FROM pg.t r FULL JOIN (SELECT id, 1 / (900 - id) AS x FROM lite.t) s ON r.id = s.id
               WHERE s.x IS NULL LIMIT 1";
    assert_eq!(session.try_outcome(sql).await.unwrap_err().kind(), ErrorKind::Data);
}

#[tokio::test]
async fn partitions_takes_a_count_or_auto() {
    let mut session = ladle::Engine::new().session();
    assert_eq!(session.value("SHOW partitions").await, "auto");
    assert_eq!(session.with(&["partitions = 256"]).await.value("SHOW partitions").await, "256");
    for wrong in ["0", "-1", "257", "2.5", "'many'"] {
        let error = session.try_outcome(&format!("SET partitions = {wrong}")).await.unwrap_err();
        assert_has(&error.to_string(), &["from 1 to 256"]);
    }
}
