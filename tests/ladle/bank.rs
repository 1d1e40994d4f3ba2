//! The benchmark's queries on the bank data at scale 1: right rows, and few bytes.

use std::collections::HashSet;

use ladle::Session;

use crate::support::{Fixture, SessionExt};

pub const THREE_TABLES: &str = "SELECT c.cust_id, c.name, i.insurance_id, a.account_id, a.balance
    FROM pg.customers c JOIN pg.insurances i ON i.cust_id = c.cust_id JOIN my.accounts a ON a.account_no = c.cust_id
    WHERE a.balance > 6000";
pub const TWO_TABLES: &str = "SELECT c.cust_id, c.name, c.income, a.account_id, a.balance
    FROM pg.customers c JOIN my.accounts a ON a.account_no = c.cust_id";
pub const SKEWED: &str = "SELECT i.insurance_id, a.account_id, k.claim_id, k.amount
    FROM pg.insurances i JOIN my.accounts a ON a.account_no = i.cust_id JOIN lite.claims k ON k.cust_id = i.cust_id";

/// Runs a query twice, checks that it gives `count` distinct rows of `whole`, and returns the
/// second run's rows and bytes.
async fn check(
    session: &mut Session,
    sql: &str,
    whole: &HashSet<Vec<String>>,
    count: usize,
) -> (Vec<Vec<String>>, u64) {
    let mut last = None;
    for _ in 0..2 {
        let outcome = session.outcome(sql).await;
        assert_eq!(outcome.rows.len(), count, "{sql}");
        assert_eq!(outcome.rows.iter().collect::<HashSet<_>>().len(), count, "{sql}");
        assert!(outcome.rows.iter().all(|row| whole.contains(row)), "{sql}");
        last = Some((outcome.rows, outcome.metrics.bytes()));
    }
    last.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn limited_queries_give_rows_of_the_true_result_and_move_few_bytes() {
    let fixture = Fixture::with_bank(1.0).await;
    let (mut session, mut plain) = (fixture.session().await, fixture.session().await);
    plain.rows("SET pushdown = off").await;
    session.rows("SET percent_count = 'exact'").await;

    let whole = plain.outcome(THREE_TABLES).await;
    assert!(whole.metrics.bytes() > 10_000_000);
    let whole: HashSet<_> = whole.rows.into_iter().collect();
    let (_, bytes) = check(&mut session, &format!("{THREE_TABLES} LIMIT FIRST 100"), &whole, 100).await;
    assert!(bytes < 50_000, "first moved {bytes} bytes");
    let tenth = format!("{THREE_TABLES} LIMIT FIRST 10 PERCENT");
    check(&mut session, &tenth, &whole, whole.len().div_ceil(10)).await;
    for (mode, notice, tolerance) in [("auto", "random draws", 0.05), ("histogram", "histograms", 0.1)] {
        session.rows(&format!("SET percent_count = '{mode}'")).await;
        let outcome = session.outcome(&tenth).await;
        let ratio = outcome.rows.len() as f64 * 10.0 / whole.len() as f64;
        assert!((ratio - 1.0).abs() < tolerance, "{mode} gave {ratio} of the rows");
        assert!(outcome.notices.concat().contains(notice), "{:?}", outcome.notices);
    }

    let whole: HashSet<_> = plain.rows(TWO_TABLES).await.into_iter().collect();
    let top = format!("{TWO_TABLES} ORDER BY a.balance DESC LIMIT FIRST 10");
    let (rows, bytes) = check(&mut session, &top, &whole, 10).await;
    assert!(bytes < 10_000, "top moved {bytes} bytes");
    let mut balances: Vec<f64> = whole.iter().map(|row| row[4].parse().unwrap()).collect();
    balances.sort_by(|a, b| b.total_cmp(a));
    assert_eq!(rows.iter().map(|row| row[4].parse().unwrap()).collect::<Vec<f64>>(), balances[..10]);
    let rank = format!("{TWO_TABLES} ORDER BY c.income + a.balance DESC LIMIT FIRST 10");
    let (rows, bytes) = check(&mut session, &rank, &whole, 10).await;
    assert!(bytes < 150_000, "rank moved {bytes} bytes");
    assert_eq!(rows, plain.rows(&rank).await);
    let (_, bytes) = check(&mut session, &format!("{TWO_TABLES} LIMIT SAMPLE 1000"), &whole, 1000).await;
    assert!(bytes < 250_000, "sample-fk moved {bytes} bytes");
    let rich = whole.iter().filter(|row| row[2].parse::<f64>().unwrap() > 8000.0).count();
    let (_, bytes) = check(&mut session, &format!("{TWO_TABLES} WHERE c.income > 8000"), &whole, rich).await;
    assert!(bytes < 100_000, "selective moved {bytes} bytes");

    let whole: HashSet<_> = plain.rows(SKEWED).await.into_iter().collect();
    let (_, bytes) = check(&mut session, &format!("{SKEWED} LIMIT SAMPLE 1000"), &whole, 1000).await;
    assert!(bytes < 2_500_000, "sample-skew moved {bytes} bytes");
}
