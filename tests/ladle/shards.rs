//! Views over fragments and over joins move about as little as the tables beneath them would.

use crate::support::{Fixture, SessionExt, fill};

const SALES: &str = "CREATE VIEW sales AS
    SELECT 'eu' AS region, id, buyer, amount, amount * 2 AS dollars, stars, name FROM pg.sales
    UNION ALL SELECT * FROM (
        SELECT 'us', id, buyer, amount, amount * 1, stars, name FROM my.sales
        UNION ALL SELECT 'asia', id, buyer, amount, amount * 3, stars, name FROM lite.sales) rest";

#[tokio::test(flavor = "multi_thread")]
async fn queries_on_views_give_the_plain_answer_from_few_rows() {
    let fixture = Fixture::new().await;
    let columns = "id integer PRIMARY KEY, buyer int NOT NULL, amount int NOT NULL, stars int NOT NULL, name varchar(9) NOT NULL";
    fixture.run_on_all(&format!("CREATE TABLE sales ({columns}); CREATE TABLE buyers (id integer PRIMARY KEY, city int, income int NOT NULL)")).await;
    fixture
        .run_on_all(&fill(
            "sales",
            "n, 1 + n % 500, n * 7919 % 20011, n % 5, 100000 + n * 31 % 20011",
            20_000,
        ))
        .await;
    fixture.run_on_all(&fill("buyers", "n, n % 7, n * 13 % 503", 510)).await;
    // The bounds are for sampled statistics, which an analysis at some chance moment would replace.
    fixture.run("pg", "ALTER TABLE sales SET (autovacuum_enabled = off)").await;
    fixture.run_on_all("CREATE INDEX sales_buyer ON sales (buyer)").await;
    let (mut session, mut plain) = (fixture.session().await, fixture.session().await);
    session.rows(SALES).await;
    plain.rows(SALES).await;
    plain.rows("SET pushdown = off").await;
    let joined = "sales s JOIN my.buyers b ON b.id = s.buyer";
    let mut failures = Vec::new();
    for (sql, most_rows) in [
        ("SELECT name FROM sales WHERE md5(name) LIKE 'a%' ORDER BY name LIMIT 5".to_owned(), 4000),
        ("SELECT id, stars FROM sales ORDER BY stars DESC, id LIMIT 10".to_owned(), 30),
        (format!("SELECT s.id FROM {joined} WHERE b.income = 7 AND s.region = 'eu' ORDER BY 1"), 50),
        (format!("SELECT s.amount + b.income FROM {joined} WHERE region <> 'eu' ORDER BY 1 DESC LIMIT 10"), 2500),
        (format!("SELECT s.amount + b.income, random() < 2 FROM {joined} ORDER BY 1 DESC LIMIT 10"), 2500),
        (format!("SELECT s.name FROM {joined} WHERE b.city = 3 ORDER BY 1 LIMIT 700"), 20_000),
        (format!("SELECT s.dollars FROM {joined} ORDER BY 1 DESC LIMIT 10"), 4000),
        ("SELECT region, count(*), sum(amount) FROM sales GROUP BY 1 ORDER BY 1".to_owned(), 3),
        ("SELECT region, count(*) FROM sales WHERE amount < 0 GROUP BY 1".to_owned(), 0),
        ("SELECT DISTINCT region, stars FROM sales ORDER BY 1, 2".to_owned(), 15),
        ("SELECT count(DISTINCT stars), count(*), max(id) FROM sales".to_owned(), 15),
        (format!("SELECT b.city, sum(s.amount), sum(b.income) FROM {joined} GROUP BY 1 ORDER BY 1"), 2100),
        (
            "SELECT b.city, count(*), count(s.id), sum(s.amount), sum(b.income)
             FROM my.buyers b LEFT JOIN pg.sales s ON s.buyer = b.id GROUP BY 1 ORDER BY 1"
                .to_owned(),
            1100,
        ),
        (
            "SELECT s.id, x.id FROM pg.sales s LEFT JOIN my.sales x ON x.id = s.amount
             JOIN lite.buyers b ON b.id = s.buyer WHERE b.income = 7 ORDER BY 1"
                .to_owned(),
            100,
        ),
        (
            "SELECT b.id, j.id FROM lite.buyers b
             LEFT JOIN (SELECT x.id, s.buyer FROM my.sales x JOIN pg.sales s ON x.id = s.amount) j ON j.buyer = b.id
             WHERE b.income = 7 ORDER BY 2"
                .to_owned(),
            100,
        ),
    ] {
        let outcome = session.outcome(&sql).await;
        assert_eq!(outcome.rows, plain.rows(&sql).await, "{sql}");
        if outcome.metrics.rows() > most_rows {
            failures.push(format!("{sql}\n{}", session.explain(&format!("ANALYZE {sql}")).await));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}
