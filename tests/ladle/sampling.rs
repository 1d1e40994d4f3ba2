//! What samples cost, when counts are used again, and what a seed promises.

use ladle::Session;

use crate::support::{Fixture, SOURCES, SessionExt, fill};

/// 20,000 `orders` and 20,000 `lines` in each source, with two of each under every key.
async fn fixture() -> Fixture {
    let fixture = Fixture::new().await;
    for table in ["orders", "lines_"] {
        fixture.run_on_all(&format!("CREATE TABLE {table} (id int PRIMARY KEY, k int NOT NULL)")).await;
        fixture.run_on_all(&fill(table, "n, n % 10000", 20_000)).await;
        fixture.run_on_all(&format!("CREATE INDEX {table}_k ON {table} (k)")).await;
    }
    fixture
}

fn other_than(source: &str) -> &'static str {
    if source == "lite" { "pg" } else { "lite" }
}

async fn heavy_share(session: &mut Session, join: &str) -> (f64, Vec<String>) {
    let outcome = session
        .outcome(&format!("SELECT count(*) FILTER (WHERE l.k = 7) FROM {join} LIMIT SAMPLE 400"))
        .await;
    (outcome.rows[0][0].parse::<f64>().unwrap() / 400.0, outcome.notices)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_just_became_heavy_gets_its_share_in_the_next_sample() {
    let fixture = fixture().await;
    for source in SOURCES {
        let mut session = fixture.session().await;
        // Only `orders` has row ids or the right to be the root, so `lines_` is weighed by counts.
        let join = format!("{}.orders o LEFT JOIN {source}.lines_ l ON l.k = o.k", other_than(source));
        let plan = session.explain(&format!("SELECT o.id, l.id FROM {join} LIMIT SAMPLE 400")).await;
        assert!(plan.contains("counted ceiling"), "{plan}");
        assert!(heavy_share(&mut session, &join).await.0 < 0.02);
        fixture.run(source, &fill("lines_", "100000 + n, 7", 20_000)).await;
        let (share, notices) = heavy_share(&mut session, &join).await;
        assert!((0.37..0.63).contains(&share), "{source}: {share}");
        assert_eq!(notices, [""; 0]);

        // Half of the sample comes from one group of 20,000, which stays where it is.
        let metrics = session.metrics(&format!("SELECT o.id, l.id FROM {join} LIMIT SAMPLE 400")).await;
        assert!(metrics.rows() < 4000, "{source}: {metrics:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn counts_are_kept_while_nothing_changes_and_trusted_only_on_request() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    // Other tests write to the servers all the time, so only a SQLite file can be shown unchanged.
    let sql = "SELECT o.id, l.id FROM pg.orders o LEFT JOIN lite.lines_ l ON l.k = o.k LIMIT SAMPLE 20";
    let counted = async |session: &mut Session| {
        let outcome = session.outcome(sql).await;
        (outcome.metrics.rows() > 1000, outcome.notices.concat())
    };
    assert_eq!(counted(&mut session).await, (true, String::new()));
    assert_eq!(counted(&mut session).await, (false, String::new()));
    fixture.run("lite", "DELETE FROM lines_ WHERE id = 1").await;
    assert_eq!(counted(&mut session).await, (true, String::new()));

    session.rows("SET trust_counts_for = '1 hour'").await;
    assert_eq!(counted(&mut session).await, (false, String::new()));
    fixture.run("lite", "DELETE FROM lines_ WHERE id = 2").await;
    let (counted_again, notice) = counted(&mut session).await;
    assert!(
        !counted_again && notice.contains("lite.lines_") && notice.contains("trust_counts_for"),
        "{notice}"
    );

    // A trusted count that the draws show to be too low is not used.
    fixture.run("lite", &fill("lines_", "100000 + n, n % 10000", 20_000)).await;
    let plan = session.explain(&format!("ANALYZE {sql}")).await;
    assert!(plan.contains("counted again"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_seed_gives_the_same_rows_cold_or_warm() {
    let fixture = fixture().await;
    // A seed holds for the same statistics, so the servers must not analyze in the background.
    fixture.run("pg", "ANALYZE").await;
    fixture.run("my", "ANALYZE TABLE orders, lines_").await;
    for from in [
        "pg.orders o JOIN my.lines_ l ON l.k = o.k",
        "lite.orders o JOIN pg.lines_ l ON l.k = o.id",
        "(SELECT k AS id FROM my.orders GROUP BY k) o FULL JOIN lite.lines_ l ON l.k = o.id",
    ] {
        for size in ["30", "0.1 PERCENT"] {
            let sql =
                |seed: u32| format!("SELECT o.id, l.id FROM {from} LIMIT SAMPLE {size} REPEATABLE ({seed})");
            let mut session = fixture.session().await;
            let cold = session.rows(&sql(1)).await;
            assert_eq!(session.rows(&sql(1)).await, cold, "{from}");
            assert_eq!(fixture.session().await.rows(&sql(1)).await, cold, "{from}");
            assert_ne!(session.rows(&sql(2)).await, cold, "{from}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn tables_without_dense_positions_are_not_read_whole() {
    let fixture = fixture().await;
    fixture.run_on_all("CREATE TABLE sparse (id bigint PRIMARY KEY); CREATE TABLE keyless (n int)").await;
    fixture.run_on_all("CREATE VIEW evens AS SELECT id FROM orders WHERE k % 2 = 0").await;
    fixture.run_on_all(&fill("sparse", "n * 1000000000000", 20_000)).await;
    fixture.run_on_all(&fill("keyless", "n", 20_000)).await;
    let mut session = fixture.session().await;
    for (source, table) in
        SOURCES.iter().flat_map(|source| ["sparse", "keyless", "evens"].map(|table| (source, table)))
    {
        session.rows(&format!("ANALYZE {source}.{table}")).await;
        let sql = format!("SELECT * FROM {source}.{table} LIMIT SAMPLE 20");
        let outcome = session.outcome(&sql).await;
        assert_eq!(outcome.rows.len(), 20);
        assert!(outcome.metrics.rows() < 500, "{}", session.explain(&format!("ANALYZE {sql}")).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn wide_columns_are_fetched_only_for_the_rows_that_are_kept() {
    let fixture = fixture().await;
    fixture.run("pg", "CREATE TABLE documents (id int PRIMARY KEY, body text)").await;
    fixture
        .run("pg", &(fill("documents", "n, repeat(md5(n::text), 30)", 20_000) + "; ANALYZE documents"))
        .await;
    let mut session = fixture.session().await;
    let sql = "SELECT d.id, d.body FROM pg.documents d JOIN my.orders o ON o.id = d.id
               WHERE (d.id + o.k) % 50 = 0 LIMIT SAMPLE 40";
    session.rows(sql).await;
    let outcome = session.outcome(sql).await;
    assert!(outcome.rows.len() == 40 && outcome.rows.iter().all(|row| row[1].len() == 960));
    assert!(outcome.metrics.bytes() < 300_000, "{}", session.explain(&format!("ANALYZE {sql}")).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn when_no_draw_survives_the_answer_is_still_complete() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    // Four rows of 40,000 pass, which no histogram can know.
    let sql = "SELECT o.id, l.id FROM pg.orders o JOIN my.lines_ l ON l.k = o.k
               WHERE o.k * l.k = 49 ORDER BY o.id, l.id LIMIT SAMPLE 10";
    assert_eq!(session.rows(sql).await, [["7", "7"], ["7", "10007"], ["10007", "7"], ["10007", "10007"]]);
    let plan = session.explain(&format!("ANALYZE {sql}")).await;
    assert!(plan.contains("fell back to the reservoir"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_percentage_of_a_huge_join_is_counted_or_estimated_without_computing_it() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (id int PRIMARY KEY, k int NOT NULL)").await;
    fixture.run_on_all(&fill("t", "n, n % 10", 40_000)).await;
    fixture.run_on_all("CREATE INDEX t_k ON t (k)").await;
    let mut session = fixture.session().await;
    session.rows("SET percent_count = 'exact'").await;
    // 10 keys with 4,000 rows on each side: 640 billion rows.
    let from = "pg.t a JOIN my.t b ON b.k = a.k JOIN lite.t c ON c.k = a.k";
    for clause in ["FIRST", "SAMPLE"] {
        let outcome = session
            .outcome(&format!("SELECT a.id, b.id, c.id FROM {from} LIMIT {clause} 0.00000001 PERCENT"))
            .await;
        assert_eq!((outcome.rows.len(), outcome.notices.len()), (64, 0), "{clause}");
        assert!(outcome.metrics.rows() < 20_000, "{clause}: {:?}", outcome.metrics);
    }
    session.rows("SET percent_count = 'auto'").await;
    let sql = "SELECT count(*) FROM pg.t a JOIN my.t b ON b.k = a.k JOIN lite.t c ON c.id = a.id
               WHERE a.id < b.id LIMIT SAMPLE 0.001 PERCENT";
    let outcome = session.outcome(sql).await;
    assert!((760..=840).contains(&outcome.rows[0][0].parse().unwrap()), "{outcome:?}");
    assert!(outcome.notices.concat().contains("within 2%"), "{outcome:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn outer_joins_subqueries_and_random_columns_do_not_read_whole_tables() {
    let fixture = fixture().await;
    let mut session = fixture.session().await;
    for query in [
        "SELECT o.id, l.id FROM pg.orders o LEFT JOIN my.lines_ l ON l.k = o.k AND l.id > o.id",
        "SELECT o.id, l.w FROM pg.orders o LEFT JOIN (SELECT k, id * 2 AS w FROM lite.lines_) l ON l.k = o.id",
        "SELECT o.id, j.id FROM lite.orders o
         LEFT JOIN (SELECT l.id, l.k FROM my.lines_ l JOIN pg.orders x ON x.id = l.id) j ON j.k = o.id",
        "SELECT id FROM pg.orders WHERE id NOT IN (SELECT CASE WHEN id > 0 THEN k END FROM my.lines_)",
        "SELECT o.id, random() FROM pg.orders o JOIN my.lines_ l ON l.id = o.id",
    ] {
        let sql = format!("{query} LIMIT SAMPLE 10");
        let outcome = session.outcome(&sql).await;
        assert_eq!(outcome.rows.len(), 10);
        assert!(outcome.metrics.rows() < 5000, "{}", session.explain(&format!("ANALYZE {sql}")).await);
        assert_eq!(session.estimated_rows(&sql).await, 10.0);
    }
}
