//! Views over several sources cost what their tables do, and mapped columns keep their histograms.

use ladle::{Behavior, Session};

use crate::functions::unary;
use crate::support::{Fixture, SessionExt, fill};

/// 20,000 rows in each of `pg.people`, `my.orders` and `lite.orders`, whose prices are in cents.
async fn shops() -> Fixture {
    let fixture = Fixture::new().await;
    for (source, table, columns, row, indexed) in [
        (
            "pg",
            "people",
            "income int NOT NULL, born date NOT NULL",
            "n * 7919 % 10007, DATE '1950-01-01' + n",
            &["income"][..],
        ),
        (
            "my",
            "orders",
            "buyer int NOT NULL, price decimal(9,2) NOT NULL",
            "n * 13 % 20000 + 1, n * 10007 % 99991 / 10",
            &["buyer", "price"],
        ),
        (
            "lite",
            "orders",
            "buyer int NOT NULL, cents int NOT NULL",
            "n * 17 % 20000 + 1, n * n / 360",
            &["buyer", "cents"],
        ),
    ] {
        fixture.run(source, &format!("CREATE TABLE {table} (id integer PRIMARY KEY, {columns})")).await;
        fixture.run(source, &fill(table, &format!("n, {row}"), 20_000)).await;
        for column in indexed {
            fixture.run(source, &format!("CREATE INDEX by_{column} ON {table} ({column})")).await;
        }
    }
    fixture.run("pg", "ANALYZE").await;
    fixture
}

async fn session_with_views(fixture: &Fixture) -> Session {
    let engine = fixture.engine().await;
    engine.register_function("points", unary(|n| n / 2 + 7, Behavior::Increasing)).unwrap();
    engine.register_function("rest", unary(|n| 2_000_000 - n, Behavior::Decreasing)).unwrap();
    let mut session = engine.session();
    for definition in [
        "FUNCTION to_eur(cents) AS round(cents * 0.009, 2)",
        "VIEW sales AS SELECT id, buyer, price FROM my.orders UNION ALL SELECT -id, buyer, to_eur(cents) FROM lite.orders",
        "VIEW more_sales AS SELECT id, buyer, price FROM my.orders WHERE id % 2 = 0 UNION ALL SELECT -id, buyer, to_eur(cents) FROM lite.orders
         UNION ALL SELECT id, buyer, price FROM my.orders WHERE id % 2 = 1",
        "VIEW bought AS SELECT o.id, o.buyer, p.income, o.price * 1.1 AS gross FROM pg.people p JOIN my.orders o ON o.buyer = p.id",
        "VIEW costs AS SELECT id, buyer, to_eur(cents) AS price, 1 AS one FROM lite.orders",
    ] {
        session.rows(&format!("CREATE {definition}")).await;
    }
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn limits_samples_and_keys_pass_through_views() {
    let fixture = shops().await;
    let (mut session, mut plain) = (session_with_views(&fixture).await, session_with_views(&fixture).await);
    plain.rows("SET pushdown = off").await;
    let with_buyers = "SELECT p.id, s.id, s.price FROM pg.people p JOIN sales s ON s.buyer = p.id";
    let mut excessive = Vec::new();
    let mut check = |sql: &str, moved: ladle::Metrics, most_rows: u64| {
        if moved.rows() > most_rows || moved.bytes() > 10_000 + 40 * most_rows {
            excessive.push(format!("{} rows and {} bytes for {sql}", moved.rows(), moved.bytes()));
        }
    };

    for all in [
        "SELECT * FROM sales",
        "SELECT * FROM bought",
        with_buyers,
        "SELECT p.id, c.price, c.one FROM pg.people p LEFT JOIN costs c ON c.id = p.income",
        "SELECT o.id, b.gross, b.income FROM lite.orders o LEFT JOIN bought b ON b.id = o.buyer",
    ] {
        let whole: std::collections::HashSet<_> = plain.rows(all).await.into_iter().collect();
        // A sample reads a join on the right of a left join whole.
        let limits = if all.contains("LEFT JOIN bought") { &["FIRST"][..] } else { &["FIRST", "SAMPLE"] };
        for limit in limits {
            let sql = format!("{all} LIMIT {limit} 10");
            session.rows(&sql).await;
            let outcome = session.outcome(&sql).await;
            assert!(outcome.rows.len() == 10 && outcome.rows.iter().all(|row| whole.contains(row)), "{sql}");
            check(&sql, outcome.metrics, 200);
        }
    }

    for (sql, most_rows) in [
        ("SELECT price FROM sales ORDER BY price DESC LIMIT 10", 100),
        ("SELECT * FROM bought WHERE gross BETWEEN 5000 AND 5005 ORDER BY id", 100),
        ("SELECT gross FROM bought ORDER BY gross DESC LIMIT 10", 200),
        ("SELECT gross + income FROM bought ORDER BY 1 DESC LIMIT 10", 3000),
        (
            "SELECT s.price FROM pg.people p JOIN sales s ON s.buyer = p.id ORDER BY 1 DESC LIMIT 10 OFFSET 3",
            300,
        ),
        ("SELECT s.price, s.id FROM pg.people p JOIN sales s ON s.buyer = p.id ORDER BY 1, 2 LIMIT 10", 3000),
        (
            "SELECT s.price + p.income FROM pg.people p JOIN sales s ON s.buyer = p.id ORDER BY 1 DESC LIMIT 10",
            6000,
        ),
        (
            "SELECT s.price + p.income FROM more_sales s JOIN pg.people p ON s.buyer = p.id ORDER BY 1 DESC LIMIT 10",
            6000,
        ),
        (
            "SELECT s.id, s.price FROM pg.people p JOIN sales s ON s.buyer = p.id WHERE p.income = 77 ORDER BY 1",
            20,
        ),
        (
            "SELECT b.id, b.income FROM lite.orders o LEFT JOIN bought b ON b.id = o.buyer WHERE o.id < 5 ORDER BY 1",
            20,
        ),
        ("SELECT points(cents) FROM lite.orders ORDER BY 1 DESC LIMIT 10", 10),
        ("SELECT rest(cents) FROM lite.orders ORDER BY 1 DESC LIMIT 10", 10),
        (
            "SELECT to_eur(o.cents) + p.income FROM lite.orders o JOIN pg.people p ON p.id = o.buyer ORDER BY 1 DESC LIMIT 10",
            3000,
        ),
        (
            "SELECT rest(o.cents) - 100 * points(p.income) FROM lite.orders o JOIN pg.people p ON p.id = o.buyer ORDER BY 1 LIMIT 10",
            4000,
        ),
    ] {
        assert_eq!(session.rows(sql).await, plain.rows(sql).await, "{sql}");
        check(sql, session.metrics(sql).await, most_rows);
    }
    assert!(excessive.is_empty(), "{excessive:#?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn histograms_pass_through_monotone_mappings() {
    let fixture = shops().await;
    let mut session = session_with_views(&fixture).await;
    let mut wrong = Vec::new();
    for sql in [
        "SELECT id FROM my.orders WHERE price * 1.1 > 10000",
        "SELECT id FROM my.orders WHERE 100 - price / 3 BETWEEN -100 AND 50",
        "SELECT id FROM lite.orders WHERE to_eur(cents) < 100",
        "SELECT id FROM lite.orders WHERE ln(cents + 1) > 13.8",
        "SELECT id FROM lite.orders WHERE rest(cents) > 1990000",
        "SELECT id FROM pg.people WHERE extract(year FROM born) >= 2000",
        "SELECT id FROM costs WHERE price > 9000",
        "SELECT id FROM sales WHERE price > 9000",
        "SELECT p.id FROM pg.people p JOIN my.orders o ON o.id + 18000 = p.id",
        "SELECT p.id FROM pg.people p JOIN lite.orders o ON points(o.id) + 18000 = p.id",
        "SELECT p.id FROM pg.people p JOIN sales s ON s.id = p.id - 38000",
        "SELECT income / 1000, count(*) FROM pg.people GROUP BY 1",
        "SELECT extract(year FROM born), count(*) FROM pg.people GROUP BY 1",
        "SELECT floor(price / 100), count(*) FROM sales GROUP BY 1",
        // Its value is the same at many bucket boundaries, and it is not monotone.
        "SELECT id % 2 + id % 5000, count(*) FROM pg.people WHERE id < 5000 GROUP BY 1",
    ] {
        let actual: f64 = session.value(&format!("SELECT count(*) FROM ({sql})")).await.parse().unwrap();
        let estimated = session.estimated_rows(sql).await;
        let tolerance = if sql.contains("GROUP BY") { 2.5 } else { 1.5 };
        if (estimated / actual).max(actual / estimated) > tolerance {
            wrong.push(format!("{estimated} for {actual} rows of {sql}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
