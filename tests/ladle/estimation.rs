//! Choosing and showing histograms, statistics that refresh themselves, and estimates from row samples.

use ladle::{Engine, Session};

use crate::support::{Fixture, SOURCES, SessionExt, fill};

const KINDS: [&str; 8] =
    ["trivial", "equi-width", "equi-depth", "end-biased", "v-optimal", "r-acm", "t-acm", "compressed"];

async fn assert_estimate(session: &mut Session, query: &str, tolerance: f64) {
    let estimate = session.estimated_rows(query).await;
    let truth: f64 = session.value(&format!("SELECT count(*) FROM ({query}) q")).await.parse().unwrap();
    assert!((estimate - truth).abs() <= tolerance * truth, "{query}: estimated {estimate}, true {truth}");
}

/// The sum of `rows` or of `distinct` over a histogram's buckets.
fn total(buckets: &[Vec<String>], field: &str) -> f64 {
    let field = if field == "rows" { 3 } else { 4 };
    buckets.iter().map(|bucket| bucket[field].parse::<f64>().unwrap()).sum::<f64>().round()
}

async fn kind(session: &mut Session, column: &str) -> String {
    session.rows(&format!("SHOW HISTOGRAM {column}")).await[0][6].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_is_built_for_numbers_dates_and_text() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (n int, price decimal(8, 2), day date, word varchar(9))").await;
    let row = |n: i32| match n % 10 {
        0 => "(NULL, NULL, NULL, NULL)".to_owned(),
        _ => format!("({0}, {0}.25, '2024-02-{1:02}', 'w{0}')", n * n / 1500, 1 + n * n / 1500),
    };
    fixture
        .run_on_all(&format!("INSERT INTO t VALUES {}", (0..200).map(row).collect::<Vec<_>>().join(", ")))
        .await;
    let mut session = fixture.session().await;
    for (source, kind) in SOURCES.into_iter().flat_map(|source| KINDS.map(|kind| (source, kind))) {
        session.rows(&format!("ANALYZE {source}.t WITH (histogram = '{kind}', buckets = 5)")).await;
        for (column, least) in [("n", "0"), ("price", "0.25"), ("day", "2024-02-01"), ("word", "w0")] {
            let buckets = session.rows(&format!("SHOW HISTOGRAM {source}.t.{column}")).await;
            let context = format!("{source} {column}: {buckets:?}");
            assert_eq!((total(&buckets, "rows"), total(&buckets, "distinct")), (200.0, 27.0), "{context}");
            assert_eq!(
                [&buckets[0][1], &buckets[0][6], &buckets[0][7]],
                [least, kind, "sample"],
                "{context}"
            );
            assert_eq!(buckets[buckets.len() - 1][..3], ["null", "NULL", "NULL"], "{context}");
            assert!(buckets.len() <= 6 || kind == "v-optimal", "{context}");
        }
    }

    session.rows("ANALYZE pg.t WITH (histogram = 'Trivial')").await;
    assert_eq!(session.estimated_rows("SELECT 1 FROM pg.t WHERE n = 0").await, 7.0);
    session.rows("ANALYZE pg.t (N)").await;
    assert_estimate(&mut session, "SELECT 1 FROM pg.t WHERE n = 0", 0.0).await;
    assert_eq!(kind(&mut session, "pg.t.word").await, "trivial");
}

#[tokio::test(flavor = "multi_thread")]
async fn mistakes_are_named() {
    let fixture = Fixture::new().await;
    fixture.run("lite", "CREATE TABLE t (amount int, picture blob)").await;
    let mut session = fixture.session().await;
    session.rows("CREATE VIEW v AS SELECT amount FROM lite.t").await;
    for (statement, message) in [
        ("ANALYZE lite.t (amont)", "no column amont; did you mean amount?"),
        ("ANALYZE lite.t (amount, AMOUNT)", "named twice"),
        ("ANALYZE lite (amount)", "lite is a source"),
        ("ANALYZE lite.t WITH (histogram = 'wavelet')", "the kinds are auto, trivial, equi-width"),
        ("ANALYZE lite.t WITH (buckets = 0)", "from 1 to 1000"),
        ("ANALYZE lite.t WITH (buckets = 1001)", "from 1 to 1000"),
        ("ANALYZE lite.t WITH (buckets = 2.5)", "whole number"),
        ("ANALYZE lite.t WITH (buckets = 2, buckets = 3)", "given twice"),
        ("ANALYZE lite.t WITH (size = 2)", "histogram or buckets"),
        ("ANALYZE lite.t (picture) WITH (buckets = 2)", "has no histograms"),
        ("SHOW HISTOGRAM amount", "source.table.column"),
        ("SHOW HISTOGRAM lite.t.size", "no column size"),
        ("SHOW HISTOGRAM v.amount", "v is a view"),
    ] {
        let error = session.try_outcome(statement).await.expect_err(statement).to_string();
        assert!(error.contains(message), "{statement}: {error}");
    }
    assert!(session.rows("SHOW HISTOGRAM lite.t.amount").await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_table_format_draws_bars() {
    let fixture = Fixture::new().await;
    fixture.run("lite", "CREATE TABLE t (n int); INSERT INTO t VALUES (1), (1), (2)").await;
    let bars = |format: &str| {
        let mut ladle = std::process::Command::new(env!("CARGO_BIN_EXE_ladle"));
        ladle.args([
            &format!("--source=s={}", fixture.url("lite")),
            "--format",
            format,
            "-c",
            "SHOW HISTOGRAM s.t.n",
        ]);
        let output = String::from_utf8(ladle.output().unwrap().stdout).unwrap();
        output
            .lines()
            .filter(|line| line.contains("value"))
            .map(|line| line.matches('█').count())
            .collect::<Vec<_>>()
    };
    assert_eq!((bars("table"), bars("csv")), (vec![24, 12], vec![0, 0]));
}

#[tokio::test(flavor = "multi_thread")]
async fn growth_is_noticed_after_a_scan_and_in_the_next_run_and_the_choice_lasts() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (id integer PRIMARY KEY, n int)").await;
    fixture.run_on_all(&fill("t", "n, n", 300)).await;
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("catalog.db");
    let engine = Engine::open(&path).await.unwrap();
    let mut session = engine.session();
    for source in SOURCES {
        engine.attach(source, fixture.url(source)).await.unwrap();
        session.rows(&format!("ANALYZE {source}.t (n) WITH (histogram = 'equi-depth', buckets = 40)")).await;
    }
    fixture.run("pg", "ANALYZE t").await;

    fixture.run_on_all(&fill("t", "n + 300, n + 300", 2700)).await;
    for source in SOURCES {
        session.rows(&format!("SELECT n FROM {source}.t")).await;
        assert_estimate(&mut session, &format!("SELECT 1 FROM {source}.t WHERE id > 1000"), 0.01).await;
        assert_eq!(kind(&mut session, &format!("{source}.t.n")).await, "equi-depth");
    }
    engine.close().await;
    drop((session, engine));

    fixture.run_on_all(&fill("t", "n + 3000, n + 3000", 27_000)).await;
    let engine = Engine::open(&path).await.unwrap();
    let mut session = engine.session();
    for source in SOURCES {
        engine.attach(source, fixture.url(source)).await.unwrap();
        let query = format!("SELECT 1 FROM {source}.t WHERE n > 10000");
        assert_estimate(&mut session, &query, 0.05).await;
        assert_eq!(session.metrics(&format!("EXPLAIN {query}")).await.bytes(), 0);
        assert_eq!(session.rows(&format!("SHOW HISTOGRAM {source}.t.n")).await.len(), 40);
    }
    engine.close().await;
}

/// 40,000 customers whose country follows from their city, and orders of which customer 7 has a fifth.
async fn shop() -> Fixture {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all(
            "CREATE TABLE customers (id integer PRIMARY KEY, city int, country int, since int, name varchar(9));
             CREATE TABLE orders (id integer PRIMARY KEY, customer int, express int)",
        )
        .await;
    let name = "CASE WHEN n % 4 = 0 THEN 'a shop' ELSE 'someone' END";
    fixture.run_on_all(&fill("customers", &format!("n, n % 20, n % 10, n - n % 4000, {name}"), 40_000)).await;
    let customer = "CASE WHEN n % 5 = 0 THEN 7 ELSE 1 + n * 7 % 7993 END";
    fixture.run_on_all(&fill("orders", &format!("n, {customer}, n % 5"), 50_000)).await;
    fixture
}

#[tokio::test(flavor = "multi_thread")]
async fn correlated_and_complex_conditions_are_estimated_from_rows() {
    let fixture = shop().await;
    fixture.run("pg", "ANALYZE").await;
    let mut session = fixture.session().await;
    for (analyzed, source) in [false, true].into_iter().flat_map(|analyzed| SOURCES.map(|s| (analyzed, s))) {
        if analyzed {
            session.rows(&format!("ANALYZE {source}")).await;
            let customers = session.rows(&format!("SHOW HISTOGRAM {source}.orders.customer")).await;
            assert_eq!(total(&customers, "distinct"), 7993.0, "{source}");
        }
        let join =
            format!("SELECT 1 FROM {source}.customers c JOIN lite.orders o ON o.customer = c.id WHERE");
        for query in [
            format!("SELECT 1 FROM {source}.customers WHERE city = 13 AND country = 3"),
            format!("SELECT 1 FROM {source}.customers WHERE upper(name) LIKE '%SHOP' OR city + country = 2"),
            format!("SELECT DISTINCT city, country FROM {source}.customers"),
            format!("{join} c.since < 8000"),
            format!("{join} c.city = 7"),
            format!("{join} c.city = 8"),
            format!("{join} c.city = 7 AND o.express = 0"),
            format!(
                "SELECT c.id, c.city FROM {source}.customers c, lite.orders o WHERE o.customer = c.id GROUP BY 1, 2"
            ),
        ] {
            assert_estimate(&mut session, &query, 0.3).await;
            assert_eq!(session.metrics(&format!("EXPLAIN {query}")).await.bytes(), 0, "{query}");
        }
        // A condition that fails on a sampled row is estimated without the sample.
        session.explain(&format!("SELECT 1 FROM {source}.customers WHERE 10 / city = 1")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn earlier_queries_do_not_change_an_estimate() {
    let fixture = shop().await;
    fixture.run("pg", "ANALYZE").await;
    let (mut cold, mut warm) = (fixture.session().await, fixture.session().await);
    for source in SOURCES {
        let join =
            format!("SELECT 1 FROM {source}.customers c JOIN {source}.orders o ON o.customer = c.id WHERE");
        warm.rows(&format!("{join} c.name LIKE '%p' AND o.express = 1 LIMIT 1")).await;
        warm.rows(&format!("SELECT id FROM {source}.customers")).await;
        for condition in ["c.since > 0", "c.city < 9 AND c.country > 2"] {
            let query = format!("{join} {condition}");
            assert_eq!(cold.explain(&query).await, warm.explain(&query).await);
        }
    }
}
