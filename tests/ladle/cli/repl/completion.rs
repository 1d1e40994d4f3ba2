//! Tab.

use std::net::TcpListener;

use super::terminal::{CTRL_C, Terminal};
use crate::cli::{Run, Workdir, assert_has};
use crate::support::Fixture;

/// Types `marked`, presses Tab at its `^`, and waits for the entry to become `expected`.
#[track_caller]
fn assert_completes(terminal: &Terminal, marked: &str, expected: &str) {
    let (before, after) = marked.split_once('^').unwrap();
    terminal.press(&format!("\x0c{before}{after}{}\t", "\x02".repeat(after.chars().count())));
    terminal.wait_until(expected, |screen| screen == format!("ladle> {expected}"));
    terminal.finish_with(CTRL_C);
}

#[tokio::test(flavor = "multi_thread")]
async fn names_complete_by_their_place_in_the_statement() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    fixture.run_on_all("CREATE TABLE shared (id int)").await;
    let tables = r#"CREATE TABLE customers (cust_id int, income int, "Full Name" text, "order" int);
                    CREATE SCHEMA archive; CREATE TABLE archive.letters (stamp int)"#;
    fixture.run("pg", tables).await;
    fixture.run("my", "CREATE TABLE accounts (iban text, balance int)").await;
    fixture.run("lite", r#"CREATE TABLE "odd claims" (amount int, größe int)"#).await;
    here.write("report.sql", "");
    let [pg, my, lite] = [("crm", "pg"), ("bank", "my"), ("risk", "lite")]
        .map(|(name, source)| format!("--source={name}={}", fixture.url(source)));
    let terminal = Terminal::open(&here, &[&pg, &my, &lite]);
    terminal.enter(
        "CREATE VIEW wealthy AS SELECT income AS wealth FROM customers; CREATE FUNCTION twice(x) AS 2 * x;",
    );

    for (marked, word) in [
        ("sel^", "select"),
        ("SELECT 1; EXPL^", "EXPLAIN"),
        ("SELECT * F^", "FROM"),
        ("SELECT * FROM t WH^", "WHERE"),
        ("SELECT * FROM t ord^", "order by"),
        ("SELECT * FROM t LIMIT S^", "SAMPLE"),
        ("SELECT CAST(1 AS BIG^)", "BIGINT"),
        ("SELECT date_tr^", "date_trunc("),
        ("SELECT twi^", "twice("),
        ("SET pushd^", "pushdown"),
        ("SET percent_count = h^", "histogram"),
        ("DETACH ri^", "risk"),
        ("DROP VIEW w^", "wealthy"),
        ("SELECT * FROM ba^", "bank."),
        ("SELECT * FROM bank.ac^", "accounts"),
        ("SELECT * FROM t JOIN u ON a = b, CUST^", "customers"),
        ("SELECT * FROM crm.ar^", "archive."),
        ("SELECT * FROM crm.archive.l^", "letters"),
        ("SELECT * FROM risk.od^", "\"odd claims\""),
        ("SELECT inc^ FROM customers", "income"),
        ("SELECT sum(a.b^) FROM crm.customers c JOIN bank.accounts AS a", "balance"),
        ("SELECT c.i^ FROM accounts a, crm.customers c", "income"),
        ("SELECT fu^ FROM crm.customers", "\"Full Name\""),
        ("SELECT * FROM customers WHERE o^", "\"order\""),
        ("SELECT g^ FROM risk.\"odd claims\"", "größe"),
        ("SELECT 1 AS total FROM customers ORDER BY tot^", "total"),
        ("SELECT 1 FROM customers buyer WHERE bu^", "buyer."),
        ("SELECT w.^ FROM wealthy w", "wealth"),
        ("SELECT q.^ FROM (SELECT iban AS code FROM bank.accounts) q", "code"),
        ("WITH top3 AS (SELECT 1 AS rank3) SELECT r^ FROM top3", "rank3"),
        ("SELECT (SELECT 1 FROM accounts WHERE c.cu^) FROM customers c", "cust_id"),
        ("SELECT i^ FROM accounts UNION SELECT 1 FROM customers", "iban"),
        ("SELECT extract(year FROM inc^) FROM customers", "income"),
        ("SHOW HISTOGRAM crm.customers.inc^", "income"),
        ("\\tim^", "timing"),
        ("\\d crm.cu^", "customers"),
        ("\\format mark^", "markdown"),
        ("\\i rep^", "report.sql"),
    ] {
        let (before, after) = marked.split_once('^').unwrap();
        let kept = before.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_');
        assert_completes(&terminal, marked, &format!("{kept}{word}{after}"));
    }
    assert_completes(&terminal, "SELECT \"Full N^ FROM customers", "SELECT \"Full Name\" FROM customers");

    // A name that several sources have is offered with each, and Tab moves through the menu.
    terminal.press("\x0cSELECT * FROM sha\t");
    assert_has(&terminal.wait_for("risk.shared"), &["FROM sha\n", "bank.shared", "crm.shared"]);
    let drawn = terminal.raw().len();
    terminal.press("\t");
    terminal.wait_until("the next choice", |_| terminal.raw()[drawn..].contains("risk."));
    assert_has(&terminal.finish_with("\r;\r"), &["FROM crm.shared ;", "0 rows"]);

    fixture.run("my", "CREATE TABLE newcomers (id int)").await;
    assert_has(&terminal.enter("\\dt bank.new*"), &["newcomers"]);
    terminal.press("\x0cSELECT * FROM bank.newc\t");
    terminal.wait_for("FROM bank.newcomers");
}

#[test]
fn a_source_that_never_answers_holds_up_neither_typing_nor_other_sources() {
    let here = Workdir::new();
    here.sqlite("s.db", "CREATE TABLE parcels (weight int)");
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://ann@{}/crm?connect_timeout=0", mute.local_addr().unwrap());
    // A source that answered when it was saved.
    let mut save =
        here.command(&["--catalog", "c.db", "--source", "live=s.db", "-c", "ATTACH '${MUTE}' AS mute"]);
    Run::of(save.env("MUTE", here.path("s.db")).spawn().unwrap()).success();

    let mut terminal = Terminal::open_with(&here, &["--catalog", "c.db"], &[("MUTE", &url)]);
    terminal.press("\x0cSELECT * FROM mute.\tstill typing");
    terminal.wait_for("mute.still typing");
    terminal.finish_with(CTRL_C);
    assert_completes(&terminal, "SELECT * FROM parc^", "SELECT * FROM parcels");
    assert_completes(&terminal, "SELECT wei^ FROM parcels", "SELECT weight FROM parcels");
    terminal.press("\x04");
    assert_eq!(terminal.exit_status(), 0);
}
