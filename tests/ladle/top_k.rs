//! RankJoin gives the sort keys of the plain plan, in few rounds, from few rows and fragments.

use ladle::Session;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value as Json;

use crate::support::adapters::with_absurd_statistics;
use crate::support::{Fixture, SOURCES, SessionExt, fill};

/// The RankJoin node of what EXPLAIN ANALYZE says.
async fn rank_join(session: &mut Session, sql: &str) -> Option<Json> {
    fn find(node: &Json) -> Option<Json> {
        if node["operator"] == "RankJoin" {
            Some(node.clone())
        } else {
            node["children"].as_array()?.iter().find_map(find)
        }
    }
    find(&serde_json::from_str(&session.explain(&format!("(ANALYZE, FORMAT JSON) {sql}")).await).unwrap())
}

async fn plain_session(fixture: &Fixture) -> Session {
    let mut plain = fixture.session().await;
    plain.rows("SET pushdown = off").await;
    plain
}

/// `t` in each source: `i` has NULLs, negatives and ties, `p` is never negative, `d` is a decimal with
/// a long tail, and `f` is a float. PostgreSQL's `g` also has NaN and an infinity.
async fn varied_fixture() -> Fixture {
    let (fixture, mut random) = (Fixture::new().await, ChaCha8Rng::seed_from_u64(1));
    for source in SOURCES {
        let row = |id: u32| {
            let i = if random.random_bool(0.03) {
                "NULL".to_owned()
            } else {
                random.random_range(-9..9).to_string()
            };
            let d = 1.0 / random.random_range(0.0005..1.0_f64);
            let (k, p, f) =
                (random.random_range(0..12), random.random_range(0..500), random.random_range(-1000..1000));
            format!("({id}, {k}, {i}, {p}, {d:.2}, {})", f64::from(f) / 8.0)
        };
        let rows = (0..150).map(row).collect::<Vec<_>>().join(", ");
        let columns = "id integer PRIMARY KEY, k int, i int, p bigint NOT NULL, d decimal(9,2) NOT NULL, f double precision";
        fixture
            .run(
                source,
                &format!(
                    "CREATE TABLE t ({columns}); INSERT INTO t VALUES {rows}; CREATE INDEX t_p ON t (p)"
                ),
            )
            .await;
    }
    let odd = "CASE id WHEN 3 THEN 'NaN' WHEN 4 THEN '-Infinity' ELSE f END";
    fixture
        .run("pg", &format!("ALTER TABLE t ADD g float8, ADD n numeric; UPDATE t SET g = {odd}, n = d / 8"))
        .await;
    fixture
}

#[tokio::test(flavor = "multi_thread")]
async fn monotone_scores_give_the_sort_keys_of_the_plain_plan() {
    let fixture = varied_fixture().await;
    let mut plain = plain_session(&fixture).await;
    let mut sessions = vec![fixture.session().await];
    for seed in 0..2 {
        sessions.push(fixture.session_through(|adapter| with_absurd_statistics(adapter, seed)).await);
    }
    let scores = [
        "a.p + b.p",
        "a.i + b.i",
        "2 * a.d - 0.5 * b.p",
        "-a.f - b.d / 3",
        "a.p * b.d",
        "a.i * b.p",
        "a.p / (b.p + 1)",
        "least(a.i, b.i)",
        "greatest(a.p, b.d, b.i)",
        "a.g + b.f",
        "a.n + b.d + b.p",
        "round(sqrt(a.p) + floor(b.f), 1)",
    ];
    let joins = [
        "pg.t a JOIN my.t b ON b.k = a.k",
        "pg.t a JOIN lite.t b ON b.id = a.id",
        "pg.t a JOIN pg.t b ON b.k = a.k AND b.i = a.i",
        "pg.t a JOIN lite.t b ON b.k = a.k JOIN my.t c ON c.id = b.id WHERE c.p < 99 AND a.id < b.id",
        "pg.t a JOIN (SELECT * FROM my.t UNION ALL SELECT * FROM lite.t WHERE p > 100) b ON b.k = a.k AND a.d > 2",
    ];
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for (score, join) in
        scores.iter().flat_map(|score| joins.iter().map(move |join| (score, join))).cycle().take(120)
    {
        let direction = ["", "DESC", "NULLS FIRST", "DESC NULLS LAST"].choose(&mut random).unwrap();
        let further = ["", "", ", b.id DESC, a.id"].choose(&mut random).unwrap();
        let limit =
            ["LIMIT FIRST 1", "LIMIT FIRST 7", "LIMIT 20 OFFSET 35", "LIMIT 400", "LIMIT FIRST 2 PERCENT"]
                .choose(&mut random)
                .unwrap();
        let sql = format!(
            "SELECT {score}{} FROM {join} ORDER BY {score} {direction}{further} {limit}",
            further.replace(" DESC", "")
        );
        let session = &mut sessions[random.random_range(0..3)];
        session
            .rows(&format!("SET rank_access = '{}'", ["symmetric", "hrjn"].choose(&mut random).unwrap()))
            .await;
        session.rows("SET percent_count = 'exact'").await;
        let plan = session.explain(&format!("ANALYZE {sql}")).await;
        assert!(plan.contains("RankJoin"), "{sql}\n{plan}");
        assert_eq!(session.rows(&sql).await, plain.rows(&sql).await, "{sql}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn other_scores_use_sort_stop() {
    let fixture = varied_fixture().await;
    let mut session = fixture.session().await;
    session.rows("SET rank_access = 'hrjn'").await;
    for score in ["abs(a.p - b.p)", "a.p + b.p - a.p / 2", "a.p % 7 + b.p", "a.p + b.p + random()"] {
        let plan = session
            .explain(&format!("SELECT 1 FROM pg.t a JOIN my.t b ON b.k = a.k ORDER BY {score} LIMIT 3"))
            .await;
        assert!(plan.contains("SortStop") && !plan.contains("RankJoin"), "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_tails_ties_and_stale_histograms_cost_few_rows_and_rounds() {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all(
            "CREATE TABLE t (id integer PRIMARY KEY, k int NOT NULL, tail int NOT NULL, stars int NOT NULL)",
        )
        .await;
    for (source, step) in [("pg", 7919), ("lite", 3571)] {
        fixture
            .run(source, &fill("t", &format!("n, n % 20, 1000000 / (1 + n * {step} % 50000), n % 3"), 50_000))
            .await;
    }
    let (mut session, mut plain) = (fixture.session().await, plain_session(&fixture).await);
    let top = |score: &str, key: &str| {
        format!(
            "SELECT {score} FROM pg.t a JOIN lite.t b ON b.{key} = a.{key} ORDER BY 1 DESC LIMIT FIRST 10"
        )
    };
    let mut check = async |sql: &str, expected: Option<&str>, most_rows: u64| {
        session.rows(sql).await;
        let outcome = session.outcome(sql).await;
        let expected = match expected {
            Some(score) => vec![vec![score.to_owned()]; 10],
            None => plain.rows(sql).await,
        };
        assert_eq!(outcome.rows, expected, "{sql}");
        let node = rank_join(&mut session, sql).await.unwrap();
        assert!(
            outcome.metrics.rows() < most_rows && node["rounds"].as_u64() <= Some(3),
            "{:?} {node:#}",
            outcome.metrics
        );
    };
    // The best row of either table reaches the tenth score with any partner, so neither has a floor.
    check(&top("a.tail + b.tail", "id"), None, 4000).await;
    check(&top("greatest(a.tail, b.tail)", "id"), None, 4000).await;
    // Fourteen million pairs tie for first place.
    check(&top("a.stars + b.stars", "k"), Some("4"), 2000).await;
    // The histograms have never seen a value like these.
    fixture.run("pg", "UPDATE t SET stars = 100 + id WHERE id % 5000 = 0").await;
    fixture.run("lite", "UPDATE t SET stars = -stars WHERE id % 2 = 0").await;
    check(&top("a.stars + b.stars", "id"), None, 40_000).await;
}

/// 400,000 `offers` in eight SQLite files, whose prices rise from one file to the next if `ranged`.
async fn sharded(fixture: &Fixture, directory: &std::path::Path, ranged: bool) -> Session {
    let mut session = fixture.session().await;
    for shard in 0..8 {
        let path = directory.join(format!("{shard}.db"));
        let price = format!(
            "(n * 7919 + {shard} * 104729) % 1000003 + {}",
            if ranged { shard * 1_000_000 } else { 0 }
        );
        let create = "CREATE TABLE offers (id int NOT NULL, product int NOT NULL, price int NOT NULL)";
        let rows = fill("offers", &format!("n + {shard} * 50000, (n / 7 + {shard}) % 50, {price}"), 50_000);
        rusqlite::Connection::open(&path).unwrap().execute_batch(&format!("{create}; {rows}")).unwrap();
        session.rows(&format!("ATTACH '{}' AS shard{shard}", path.display())).await;
    }
    let fragments: Vec<_> = (0..8).map(|shard| format!("SELECT * FROM shard{shard}.offers")).collect();
    session.rows(&format!("CREATE VIEW offers AS {}", fragments.join(" UNION ALL "))).await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn the_top_of_a_sharded_join_moves_few_bytes() {
    let (fixture, directory) = (Fixture::new().await, tempfile::tempdir().unwrap());
    let bids = "SELECT n AS id, n % 50 AS product, (n::bigint * 15485863 % 1000003)::int AS bonus FROM generate_series(1, 200000) n";
    fixture.run("pg", &format!("CREATE TABLE bids AS {bids}")).await;
    let mut session = sharded(&fixture, directory.path(), false).await;
    let join = "SELECT o.price + b.bonus, o.id, b.id FROM offers o JOIN pg.bids b ON b.product = o.product";
    let sql = format!("{join} ORDER BY 1, 2, 3 LIMIT FIRST 100");
    session.rows(&sql).await;
    let outcome = session.outcome(&sql).await;
    assert!(outcome.metrics.bytes() < 60_000, "{}", session.explain(&format!("ANALYZE {sql}")).await);
    let node = rank_join(&mut session, &sql).await.unwrap();
    assert!(
        node["detail"].as_str().unwrap().contains("by join key")
            && node["notes"].to_string().contains("bounds"),
        "{node:#}"
    );

    // The whole join has 1.6 billion rows, but a score this low needs both of its terms as low.
    let last: u32 = outcome.rows[99][0].parse().unwrap();
    session.rows("SET pushdown = off").await;
    let expected = session
        .rows(&format!("{join} WHERE o.price <= {last} AND b.bonus <= {last} ORDER BY 1, 2, 3 LIMIT 100"))
        .await;
    assert_eq!(outcome.rows, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_fragments_that_can_contribute_are_read_and_none_is_skipped_on_a_histograms_word() {
    let (fixture, directory) = (Fixture::new().await, tempfile::tempdir().unwrap());
    let mut session = sharded(&fixture, directory.path(), true).await;
    let sql = "SELECT price FROM offers ORDER BY price DESC LIMIT FIRST 5";
    let node = rank_join(&mut session, sql).await.unwrap();
    assert_eq!((&node["fragments_read"], &node["fragments"]), (&1.into(), &8.into()), "{node:#}");

    let cheapest = rusqlite::Connection::open(directory.path().join("0.db")).unwrap();
    cheapest.execute("UPDATE offers SET price = 99000000 WHERE id = 5", []).unwrap();
    assert_eq!(session.rows(sql).await[0], ["99000000"]);

    for (other, most_rows) in [
        ("SELECT product, count(*), max(price) FROM offers WHERE id % 2 = 0 GROUP BY product", 400),
        ("SELECT * FROM offers LIMIT FIRST 10", 10),
        ("SELECT * FROM offers LIMIT SAMPLE 50", 150),
        ("SELECT o.* FROM (VALUES (7), (350001)) v (id) JOIN offers o USING (id)", 2),
    ] {
        assert!(
            session.metrics(other).await.rows() <= most_rows,
            "{}",
            session.explain(&format!("ANALYZE {other}")).await
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fragment_that_is_down_fails_the_query_by_name() {
    let (fixture, directory) = (Fixture::new().await, tempfile::tempdir().unwrap());
    let mut session = sharded(&fixture, directory.path(), true).await;
    // The third fragment has no row that the first query needs, but only it can say so.
    let queries = [
        "SELECT price FROM offers ORDER BY price DESC LIMIT FIRST 5",
        "SELECT count(*) FROM offers",
        "SELECT * FROM offers LIMIT SAMPLE 3",
    ];
    for sql in queries {
        session.rows(sql).await;
    }
    std::fs::write(directory.path().join("2.db"), "no longer a database").unwrap();
    for sql in queries {
        let error = session.try_outcome(sql).await.unwrap_err().to_string();
        assert!(error.contains("shard2"), "{error}");
    }
}
