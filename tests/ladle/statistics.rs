//! The four ways to a histogram, on the real systems, as EXPLAIN's estimates show them.

use ladle::{Engine, Session};

use crate::support::{Fixture, SOURCES, SessionExt, adapters};

const ROWS: f64 = 100_000.0;

/// `t` has 100,000 rows. Nine in ten have `n` below 100, and the rest are spread up to 100,000.
async fn skewed(key: &str) -> Fixture {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all(&format!(
            "CREATE TABLE digits (d int);
             INSERT INTO digits VALUES (0), (1), (2), (3), (4), (5), (6), (7), (8), (9);
             CREATE TABLE t (id integer {key}, n int, padding varchar(40))"
        ))
        .await;
    fixture.run("pg", "ALTER TABLE t SET (autovacuum_enabled = off)").await;
    fixture
        .run_on_all(
            "INSERT INTO t SELECT id, CASE WHEN id % 10 = 0 THEN id ELSE id % 100 END, 'the same forty characters in every row..'
             FROM (SELECT a.d + 10 * b.d + 100 * c.d + 1000 * d.d + 10000 * e.d AS id
                   FROM digits a, digits b, digits c, digits d, digits e) ids ORDER BY id",
        )
        .await;
    fixture
}

async fn assert_estimate(session: &mut Session, query: &str, truth: f64, tolerance: f64) {
    let estimate = session.estimated_rows(query).await;
    assert!((estimate - truth).abs() <= tolerance * truth, "{query}: estimated {estimate}, true {truth}");
}

async fn assert_knows_the_skew(session: &mut Session, source: &str) {
    assert_estimate(session, &format!("SELECT id FROM {source}.t WHERE n < 100"), 90_010.0, 0.03).await;
    assert_estimate(session, &format!("SELECT id FROM {source}.t WHERE n >= 50000"), 5000.0, 0.25).await;
}

/// How many rows of column statistics the system's own catalog has for `t`.
async fn catalog_entries(fixture: &Fixture, source: &str) -> u32 {
    let entries = match source {
        "pg" => "pg_stats WHERE tablename = 't' AND schemaname = 'public'",
        "my" if fixture.is_mariadb().await => "mysql.column_stats WHERE db_name = database()",
        "my" => "information_schema.column_statistics WHERE schema_name = database()",
        _ => "sqlite_schema WHERE name = 'sqlite_stat1'",
    };
    fixture.run(source, &format!("SELECT count(*) FROM {entries}")).await[0][0].parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_histogram_is_used_without_reading_rows() {
    let fixture = skewed("PRIMARY KEY").await;
    let analyze = match fixture.is_mariadb().await {
        true => "ANALYZE TABLE t PERSISTENT FOR ALL",
        false => "ANALYZE TABLE t; ANALYZE TABLE t UPDATE HISTOGRAM ON id, n",
    };
    fixture.run("pg", "ANALYZE t").await;
    fixture.run("my", analyze).await;
    // From here on only the catalogs remember the skew.
    fixture.run("my", "UPDATE t SET n = 200").await;
    fixture.run("pg", "UPDATE t SET n = 200").await;
    fixture.run("pg", "VACUUM FULL t").await;

    let mut session = fixture.session().await;
    for source in ["pg", "my"] {
        assert_knows_the_skew(&mut session, source).await;
        session.rows(&format!("ANALYZE {source}.t")).await;
        assert_estimate(&mut session, &format!("SELECT id FROM {source}.t WHERE n = 200"), ROWS, 0.0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_analyze_at_source_writes_to_the_source() {
    let fixture = skewed("PRIMARY KEY").await;
    let mut session = fixture.session().await;
    for source in SOURCES {
        assert_knows_the_skew(&mut session, source).await;
        session.rows(&format!("ANALYZE {source}.t")).await;
        assert_eq!(catalog_entries(&fixture, source).await, 0, "{source}");

        session.rows(&format!("ANALYZE {source}.t AT SOURCE")).await;
        assert!(catalog_entries(&fixture, source).await > 0, "{source}");
        assert_knows_the_skew(&mut session, source).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_query_samples_a_little_and_a_second_reads_nothing() {
    let fixture = skewed("PRIMARY KEY").await;
    let mut session = fixture.session_through(adapters::without_statistics).await;
    for source in SOURCES {
        let explain = format!("EXPLAIN SELECT id FROM {source}.t WHERE n < 100");
        let cold = session.metrics(&explain).await.bytes();
        assert!((1..200_000).contains(&cold), "{source} moved {cold} bytes");
        assert_eq!(session.metrics(&explain).await.bytes(), 0, "{source}");
        assert_knows_the_skew(&mut session, source).await;
        assert_estimate(&mut session, &format!("SELECT id FROM {source}.t"), ROWS, 0.0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn gaps_in_a_key_do_not_count_as_rows() {
    let fixture = skewed("PRIMARY KEY").await;
    fixture.run_on_all("DELETE FROM t WHERE id % 3 <> 0").await;
    let mut session = fixture.session_through(adapters::without_statistics).await;
    for source in SOURCES {
        assert_estimate(&mut session, &format!("SELECT id FROM {source}.t"), 33_334.0, 0.05).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_is_the_same_whichever_columns_came_first() {
    let fixture = skewed("PRIMARY KEY").await;
    let (mut first, mut second) = (fixture.session().await, fixture.session().await);
    for source in SOURCES {
        first.explain(&format!("SELECT 1 FROM {source}.t WHERE n > 7 AND id < 9 AND padding = ''")).await;
        second.explain(&format!("SELECT 1 FROM {source}.t")).await;
        let query = format!("SELECT 1 FROM {source}.t WHERE n > 500");
        assert_eq!(first.estimated_rows(&query).await, second.estimated_rows(&query).await, "{source}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_without_a_key_is_sampled_by_row_id_or_else_by_analyze() {
    let fixture = skewed("").await;
    let mut session = fixture.session().await;
    for source in ["pg", "lite"] {
        assert_estimate(&mut session, &format!("SELECT id FROM {source}.t WHERE n < 100"), 90_010.0, 0.06)
            .await;
    }
    let moved = session.metrics("EXPLAIN SELECT id FROM my.t WHERE n < 100").await.bytes();
    assert!(moved < 200_000, "moved {moved} bytes");
    session.rows("ANALYZE my.t").await;
    assert_knows_the_skew(&mut session, "my").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_adapter_that_only_scans_gets_trivial_histograms_until_analyze() {
    let fixture = skewed("PRIMARY KEY").await;
    let mut session = fixture.session_through(adapters::scan_only).await;
    for source in SOURCES {
        assert_estimate(&mut session, &format!("SELECT d FROM {source}.digits WHERE d < 7"), 7.0, 0.0).await;
        let all = session.estimated_rows(&format!("SELECT id FROM {source}.t")).await;
        assert_estimate(&mut session, &format!("SELECT id FROM {source}.t WHERE n < 100"), all / 3.0, 0.01)
            .await;
        assert_estimate(&mut session, &format!("SELECT id FROM {source}.t WHERE id = 5"), 1.0, 0.01).await;
        session.rows(&format!("ANALYZE {source}.t")).await;
        assert_knows_the_skew(&mut session, source).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_view_that_never_ends_is_not_waited_for() {
    let fixture = skewed("PRIMARY KEY").await;
    fixture
        .run_on_all(
            "CREATE VIEW small AS SELECT d FROM digits WHERE d < 4;
             CREATE VIEW endless AS SELECT count(*) AS n FROM t a, t b, t c WHERE a.n + b.n + c.n < 0",
        )
        .await;
    let mut session = fixture.session().await;
    for source in SOURCES {
        assert!(session.estimated_rows(&format!("SELECT n FROM {source}.endless WHERE n > 0")).await >= 1.0);
        assert_eq!(session.value(&format!("SELECT count(*) FROM {source}.small WHERE d > 0")).await, "3");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unreadable_value_costs_no_other_column_its_histogram() {
    let fixture = Fixture::new().await;
    fixture
        .run("lite", "CREATE TABLE t (a int, b int); INSERT INTO t VALUES (1, 1), (1, 'n/a'), (1, 3), (2, 4)")
        .await;
    for mut session in [fixture.session().await, fixture.session_through(adapters::scan_only).await] {
        session.explain("SELECT a FROM lite.t WHERE a = 1 AND b > 0").await;
        assert_estimate(&mut session, "SELECT a FROM lite.t WHERE a = 1", 3.0, 0.0).await;
        session.rows("ANALYZE lite.t").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_file_keeps_statistics_between_runs() {
    let fixture = skewed("PRIMARY KEY").await;
    let directory = tempfile::tempdir().unwrap();
    let mut moved = Vec::new();
    for run in 0..2 {
        let engine = Engine::open(directory.path().join("catalog.db")).await.unwrap();
        if run == 0 {
            engine.attach("lite", fixture.url("lite")).await.unwrap();
        }
        moved.push(engine.session().metrics("EXPLAIN SELECT id FROM lite.t WHERE n < 100").await.bytes());
        assert_knows_the_skew(&mut engine.session(), "lite").await;
        engine.close().await;
    }
    assert!(moved[0] > 0 && moved[1] == 0, "{moved:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn wrong_statistics_change_estimates_and_never_answers() {
    let fixture = skewed("PRIMARY KEY").await;
    let chosen = |inner| adapters::with_statistics(inner, |table| adapters::evenly_spread(table, 1e9, 1000));
    assert_estimate(&mut fixture.session_through(chosen).await, "SELECT id FROM pg.t WHERE n = 5", 1e6, 0.0)
        .await;

    let query = "SELECT count(*) FROM pg.digits p JOIN my.t m ON m.id = p.d JOIN lite.digits l ON l.d = m.n
                 WHERE l.d > 2 LIMIT FIRST 100";
    for seed in 0..8 {
        let mut session =
            fixture.session_through(|inner| adapters::with_absurd_statistics(inner, seed)).await;
        assert_eq!(session.value(query).await, "7", "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_percentage_of_the_bank_join_is_estimated_closely() {
    let fixture = Fixture::with_bank(0.2).await;
    let count = "SELECT count(*) FROM pg.customers c JOIN pg.insurances i ON i.cust_id = c.cust_id
                 JOIN my.accounts a ON a.account_no = c.cust_id WHERE a.balance > 6000";
    let truth: f64 = fixture.session().await.value(count).await.parse().unwrap();
    for mut session in [fixture.session().await, fixture.session_through(adapters::without_statistics).await]
    {
        session.rows("SET percent_count = 'histogram'").await;
        let outcome = session.outcome(&format!("{count} LIMIT FIRST 10 PERCENT")).await;
        let delivered: f64 = outcome.rows[0][0].parse().unwrap();
        assert!((delivered / (truth / 10.0) - 1.0).abs() < 0.04, "{delivered} of {truth}");
        assert!(!outcome.notices.is_empty(), "the user was not told of the estimate");
    }
}
