//! What the strategies move, and what the optimizer chooses when bytes are dear.

use ladle::Session;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::{counter, create, set, sorted_rows};
use crate::support::adapters::without_statistics;
use crate::support::{Fixture, SessionExt, fill};

/// The paper's tables at two fifths of their size, and as dense.
const ROWS: usize = 4000;
const DOMAIN: f64 = 40_000.0;
const BASELINES: [&str; 2] = ["join_strategy = block_merge", "join_strategy = key_shipping"];

/// The bytes of a query whose rows are checked, once its statistics are cached.
async fn bytes(session: &mut Session, settings: &str, sql: &str) -> u64 {
    set(session, "pushdown = off").await;
    let expected = sorted_rows(session, sql).await;
    set(session, settings).await;
    session.explain(sql).await;
    let mut outcome = session.outcome(sql).await;
    outcome.rows.sort();
    assert!(!expected.is_empty() && outcome.rows == expected, "{settings}: {sql}");
    outcome.metrics.bytes()
}

async fn assert_beats_baselines(session: &mut Session, settings: &str, sql: &str, factor: f64) {
    let own = bytes(session, settings, sql).await;
    let plan = session.explain(&format!("ANALYZE {sql}")).await;
    assert!(plan.contains("RAMJ") && counter(&plan, "levels") > 0, "{plan}");
    for baseline in BASELINES {
        let other = bytes(session, baseline, sql).await;
        assert!(own as f64 * factor < other as f64, "{own} bytes, but {other} with {baseline}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ramj_moves_fewer_bytes_than_both_baselines_on_the_papers_pairs() {
    let (fixture, mut rng) = (Fixture::new().await, ChaCha8Rng::seed_from_u64(1));
    type Draw = fn(f64, f64) -> f64;
    let tables: [(&str, &str, Draw); 4] = [
        ("pg", "zipf", |u, _| DOMAIN.powf(u)),
        ("pg", "negexp", |u, _| -0.175 * DOMAIN * u.ln()),
        ("my", "negexp", |u, _| -0.175 * DOMAIN * u.ln()),
        ("my", "gaussian", |u, v| {
            DOMAIN * (0.5 + 0.15 * (-2.0 * u.ln()).sqrt() * (v * std::f64::consts::TAU).cos())
        }),
    ];
    for (source, table, draw) in tables {
        let keys = std::iter::repeat_with(|| draw(rng.random(), rng.random()))
            .filter(|key| (1.0..DOMAIN).contains(key));
        let rows: Vec<_> = keys.take(ROWS).map(|key| (key as i64).to_string()).collect();
        create(&fixture, source, table, "k int NOT NULL", &rows).await;
    }
    let mut session = fixture.session().await;
    for (r, s) in [("negexp", "gaussian"), ("zipf", "gaussian"), ("zipf", "negexp")] {
        let sql = format!("SELECT r.k FROM pg.{r} r JOIN my.{s} s ON r.k = s.k");
        let linear = bytes(&mut session, "join_strategy = ramj", &sql).await;
        for baseline in BASELINES {
            let other = bytes(&mut session, baseline, &sql).await;
            assert!(linear < other, "{r} with {s}: {linear} bytes, but {other} with {baseline}");
        }
    }
    let sql = "SELECT r.k FROM pg.zipf r JOIN my.gaussian s ON r.k = s.k";
    assert_beats_baselines(&mut session, "optimize_for = bytes", sql, 1.5).await;
    assert_beats_baselines(&mut session, "join_strategy = ramj; ramj_estimate = optimistic", sql, 1.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn ramj_is_chosen_for_tables_of_which_nothing_is_known() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (k int NOT NULL)").await;
    fixture.run("pg", &fill("t", "n", 6000)).await;
    fixture.run("my", &fill("t", "n + 5900", 6000)).await;
    let mut session = fixture.session_through(without_statistics).await;
    let sql = "SELECT k FROM pg.t r JOIN my.t s USING (k)";
    assert_beats_baselines(&mut session, "optimize_for = bytes", sql, 5.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_that_fill_their_range_are_merged_rather_than_shipped() {
    let fixture = Fixture::new().await;
    for (source, key, rows) in [("pg", "n", 3000), ("my", "1 + n % 3000", 6000)] {
        fixture.run(source, &format!("CREATE TABLE t (k int NOT NULL); {}", fill("t", key, rows))).await;
    }
    let (mut session, sql) = (fixture.session().await, "SELECT k FROM pg.t r JOIN my.t s USING (k)");
    let hashed = bytes(&mut session, "join_strategy = hash", sql).await;
    let own = bytes(&mut session, "join_strategy = ramj", sql).await;
    assert!(own * 20 < hashed * 21, "{own} against {hashed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn text_composite_and_far_flung_keys_are_pruned() {
    let fixture = Fixture::new().await;
    // Each source has every other thousand, and they share a few keys.
    for (source, parity) in [("pg", 0), ("my", 1)] {
        let numbers = (0..8000).filter(|n| n / 1000 % 2 == parity || (3000..3020).contains(n));
        let far = |n: i64| if n % 1000 == 0 { (n - 4000) << 50 } else { n };
        let row = |n: i64| format!("'customer-00{n:04}', {}, {}, {}", n % 4, n / 4, far(n));
        let columns = "name varchar(20) NOT NULL, a int NOT NULL, b int NOT NULL, far bigint NOT NULL";
        create(&fixture, source, "t", columns, &numbers.map(row).collect::<Vec<_>>()).await;
    }
    let mut session = fixture.session().await;
    for key in ["name", "a, b", "far", "a, name"] {
        let sql = format!("SELECT {key} FROM pg.t r JOIN my.t s USING ({key})");
        assert_beats_baselines(&mut session, "join_strategy = ramj", &sql, 1.5).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_iceberg_leaves_light_keys_at_the_source() {
    let fixture = Fixture::new().await;
    fixture.run("pg", "CREATE TABLE places (id int PRIMARY KEY, name text)").await;
    fixture.run("pg", &fill("places", "n, 'place ' || n", 4000)).await;
    fixture.run("lite", "CREATE TABLE votes (place int)").await;
    fixture.run("lite", &fill("votes", "CASE WHEN n % 10 = 0 THEN n % 30 + 1 ELSE n END", 4000)).await;
    let mut session = fixture.session().await;
    let sql =
        "SELECT p.id, p.name FROM pg.places p JOIN lite.votes v ON v.place = p.id GROUP BY p.id, p.name";
    let all = bytes(&mut session, "join_strategy = ramj", sql).await;
    for settings in ["join_strategy = ramj", "optimize_for = bytes"] {
        let heavy = bytes(&mut session, settings, &format!("{sql} HAVING count(*) >= 100")).await;
        assert!(heavy * 5 < all, "{settings}: {heavy} of {all}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn late_projection_fetches_the_columns_of_matches_only() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (k int NOT NULL, note text)").await;
    fixture.run("pg", &fill("t", "4 * n, repeat('p', 200)", 2000)).await;
    fixture.run("my", &fill("t", "4 * n + sign(n % 100), repeat('m', 200)", 2000)).await;
    let mut session = fixture.session().await;
    let sql = "SELECT r.note, s.note FROM pg.t r JOIN my.t s ON r.k = s.k";
    let hashed = bytes(&mut session, "join_strategy = hash", sql).await;
    for settings in ["join_strategy = ramj", "join_strategy = block_merge", "optimize_for = bytes"] {
        let late = bytes(&mut session, settings, sql).await;
        assert!(late * 8 < hashed, "{settings}: {late} of {hashed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_dearer_source_moves_fewer_bytes() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (k int NOT NULL)").await;
    fixture.run("pg", &fill("t", "20 * n", 4000)).await;
    fixture.run("lite", &fill("t", "20 * n + n % 10", 4000)).await;
    let mut session = fixture.session().await;
    let mut from_postgres = Vec::new();
    for costs in ["pg.cost_per_byte = 50", "cost_per_byte = 'lite=50'"] {
        set(&mut session, &format!("join_strategy = ramj; {costs}")).await;
        let sql = "SELECT k FROM pg.t r JOIN lite.t s USING (k)";
        session.explain(sql).await;
        let sources = session.metrics(sql).await.sources;
        from_postgres.push(sources.iter().find(|source| source.name == "pg").unwrap().bytes);
    }
    assert!(from_postgres[0] * 3 < from_postgres[1] * 2, "{from_postgres:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn bytes_also_steer_key_shipping_and_partial_aggregates() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (k int NOT NULL, n int NOT NULL, note text)").await;
    fixture.run("pg", &fill("t", "n, n, repeat('p', 100)", 4000)).await;
    fixture.run("pg", "CREATE INDEX ON t (k)").await;
    fixture.run("lite", &fill("t", "(n + 2) / 3 * 3, n, ''", 3900)).await;
    let mut session = fixture.session().await;
    for sql in [
        "SELECT s.n, r.note FROM lite.t s LEFT JOIN pg.t r ON r.k = s.k",
        "SELECT sum(s.n), count(r.n) FROM lite.t s JOIN pg.t r ON r.k = s.k",
    ] {
        let fast = bytes(&mut session, "", sql).await;
        for settings in ["optimize_for = bytes", "cost_per_byte = 1000"] {
            let thrifty = bytes(&mut session, settings, sql).await;
            assert!(
                thrifty * 4 < fast * 3,
                "{settings}: {thrifty} of {fast}\n{}",
                session.explain(sql).await
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dense_keys_are_listed_where_their_gaps_would_cost_more() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (k int PRIMARY KEY, note text)").await;
    fixture.run("pg", &fill("t", "n, repeat('p', 100)", 8400)).await;
    fixture.run("lite", &fill("t", "2 * n, ''", 4200)).await;
    let (mut session, sql) =
        (fixture.session().await, "SELECT r.note FROM lite.t s LEFT JOIN pg.t r USING (k)");
    let (fast, thrifty) =
        (bytes(&mut session, "", sql).await, bytes(&mut session, "optimize_for = bytes", sql).await);
    assert!(thrifty * 4 < fast * 3, "{thrifty} of {fast}");
}
