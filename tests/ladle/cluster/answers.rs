//! Workers give the answers that one process gives. So they do for TPC-H and for random queries, in those tests.

use std::collections::HashSet;

use ladle::ErrorKind;

use super::Cluster;
use crate::bank::{SKEWED, THREE_TABLES, TWO_TABLES};
use crate::cli::assert_has;
use crate::partitions::{JOINS, lopsided_tables};
use crate::support::{Fixture, SessionExt, fill};

const BY_CITY: &str = "SELECT c.city, count(*), sum(a.balance)
    FROM pg.customers c JOIN my.accounts a ON a.account_no = c.cust_id GROUP BY c.city";

#[tokio::test(flavor = "multi_thread")]
async fn the_bank_queries() {
    let fixture = Fixture::with_bank(0.2).await;
    let cluster = Cluster::on(&fixture);
    let (mut alone, mut session) = (fixture.session().await, cluster.session(&fixture).await);
    let top = |score| format!("{TWO_TABLES} ORDER BY {score} DESC, a.account_id LIMIT FIRST 10");
    let queries = [
        (THREE_TABLES.to_owned(), true),
        (SKEWED.to_owned(), true),
        (BY_CITY.to_owned(), true),
        (top("abs(c.income - a.balance)"), true),
        (top("a.balance"), false),
        (top("c.income + a.balance"), false),
        (format!("{TWO_TABLES} WHERE c.income > 8000"), false),
        (format!("{TWO_TABLES} LIMIT SAMPLE 1000 REPEATABLE (7)"), false),
        ("SELECT * FROM lite.claims".to_owned(), false),
    ];
    for (sql, is_for_workers) in queries {
        let plan = session.explain(&sql).await;
        assert_eq!(plan.contains("Gather"), is_for_workers, "{plan}");
        assert!(session.sorted_rows(&sql).await == alone.sorted_rows(&sql).await, "{plan}");
    }
    let whole: HashSet<_> = alone.rows(THREE_TABLES).await.into_iter().collect();
    session.rows("SET percent_count = 'exact'").await;
    for (limit, count) in
        [("FIRST 100", 100), ("SAMPLE 1000", 1000), ("FIRST 10 PERCENT", whole.len().div_ceil(10))]
    {
        let sql = format!("{THREE_TABLES} LIMIT {limit}");
        let rows: HashSet<_> = session.rows(&sql).await.into_iter().collect();
        assert!(rows.len() == count && rows.is_subset(&whole), "{sql}");
        // Only an exact count has to read everything.
        let plan = session.explain(&sql).await;
        assert!(!plan.split("count: ").next().unwrap().contains("Gather"), "{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_join_and_aggregation() {
    let fixture = Fixture::new().await;
    lopsided_tables(&fixture).await;
    let cluster = Cluster::on(&fixture);
    let mut alone = fixture.session().await.with(&["pushdown = off"]).await;
    let session = cluster.session(&fixture).await.with(&["use_workers = always"]).await;
    let from = "FROM pg.t r JOIN lite.t s ON r.id = s.id";
    let others = [
        format!("SELECT count(*), sum(r.k * 2), avg(s.k), avg(s.k::float8 / 4), min(r.name), max(s.name) {from}"),
        format!("SELECT count(*), sum(r.k), count(r.k) FILTER (WHERE s.k > 9) {from} WHERE r.k + s.k < 0"),
        format!("SELECT count(DISTINCT s.k), sum(DISTINCT s.k), count(*) {from}"),
        format!("SELECT r.k % 3, count(DISTINCT s.name), max(r.id) {from} GROUP BY 1"),
        format!("SELECT r.name, median(s.id), count(DISTINCT s.k), count(DISTINCT s.id % 5) {from} GROUP BY 1"),
        format!("SELECT r.k, string_agg(s.name, ',' ORDER BY s.id) {from} GROUP BY 1 HAVING count(*) > 1"),
        format!("SELECT DISTINCT sqrt(r.k), try_cast(s.name AS date), coalesce(r.k, s.k, 0) {from}"),
        format!("SELECT r.id, rank() OVER (ORDER BY r.k + s.k) {from}"),
        format!("SELECT r.id {from} ORDER BY r.k % 7 + s.k % 5 DESC NULLS LAST, r.id LIMIT 7 OFFSET 3"),
        "SELECT r.id, (SELECT s.k FROM lite.t s WHERE s.id = r.k) FROM pg.t r".to_owned(),
        "SELECT k FROM pg.t INTERSECT SELECT k FROM lite.t".to_owned(),
        "SELECT k FROM pg.t UNION SELECT k FROM lite.t".to_owned(),
        "SELECT r.id FROM pg.t r JOIN lite.t s ON r.k = s.k WHERE s.id < 0 UNION ALL SELECT r.id FROM pg.t r JOIN lite.t s USING (id)".to_owned(),
    ];
    for settings in [&[][..], &["partitions = 10", "memory_limit = '1MB'"]] {
        let mut session = session.with(settings).await;
        for sql in JOINS.iter().map(|(sql, _)| *sql).chain(others.iter().map(String::as_str)) {
            let plan = session.explain(sql).await;
            assert_has(&plan, &["Gather"]);
            assert!(session.sorted_rows(sql).await == alone.sorted_rows(sql).await, "{sql}\n{plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn wide_rows_pass_through_shuffles_that_have_no_memory_to_wait_in() {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all(&format!(
            "CREATE TABLE t (id integer PRIMARY KEY, k integer); {}",
            fill("t", "n, n % 7", 6000)
        ))
        .await;
    let cluster = Cluster::on(&fixture);
    let sql = "SELECT count(*), sum(length(r.wide || s.wide))
        FROM (SELECT id, max(repeat(CAST(k AS text), 4000)) AS wide FROM pg.t GROUP BY id) r
        JOIN (SELECT id, max(repeat(CAST(k AS text), 1000)) AS wide FROM lite.t GROUP BY id) s ON r.id = 6001 - s.id";
    for limit in ["memory_limit = '4MB'", "memory_limit = 'unlimited'"] {
        let settings = ["use_workers = always", "pushdown = off", "partitions = 6", limit];
        let mut session = cluster.session(&fixture).await.with(&settings).await;
        assert_has(&session.explain(sql).await, &["Gather", "Shuffle"]);
        assert_eq!(session.rows(sql).await, [["6000", "30000000"]]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_whole_sum_overflows_and_errors_are_those_of_one_process() {
    let fixture = Fixture::new().await;
    let values = "n, CASE WHEN n <= 500 THEN 9000000000000000000 ELSE -9000000000000000000 END";
    fixture
        .run_on_all(&format!(
            "CREATE TABLE t (id integer PRIMARY KEY, v bigint); {}",
            fill("t", values, 1000)
        ))
        .await;
    let cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always", "pushdown = off"]).await;
    assert_has(&session.explain("SELECT sum(v) FROM pg.t").await, &["Gather", "ranges of id"]);
    assert_eq!(session.value("SELECT sum(v) FROM pg.t").await, "0");
    assert_eq!(
        session.try_outcome("SELECT sum(v) FROM pg.t WHERE v > 0").await.unwrap_err().kind(),
        ErrorKind::Data
    );

    let sql = "SELECT count(*) FROM pg.t r JOIN my.t s USING (id) WHERE r.id / (s.id - 700) > 1";
    let there = session.try_outcome(sql).await.unwrap_err();
    let here = session.with(&["use_workers = never"]).await.try_outcome(sql).await.unwrap_err();
    assert_eq!((there.kind(), there.to_string()), (here.kind(), here.to_string()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_was_altered_is_described_again() {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all(&format!(
            "CREATE TABLE t (id integer PRIMARY KEY, v integer); {}",
            fill("t", "n, n", 100)
        ))
        .await;
    let cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always", "pushdown = off"]).await;
    let sql = "SELECT max(r.v), max(s.v) FROM pg.t r JOIN my.t s USING (id)";
    assert_eq!(session.rows(sql).await, [["100", "100"]]);
    fixture.run("my", "ALTER TABLE t MODIFY v text").await;
    assert_eq!(session.rows(sql).await, [["100", "99"]]);
    fixture.run("pg", "ALTER TABLE t ALTER v TYPE text").await;
    assert_eq!(session.rows(sql).await, [["99", "99"]]);
}
