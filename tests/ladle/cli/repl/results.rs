//! How results look and stop on a terminal.

use super::terminal::{CTRL_C, Terminal};
use crate::cli::output::with_endless_view;
use crate::cli::{Workdir, assert_has};
use crate::library::{SLOW_VIEWS, wait_for_slow_queries};
use crate::support::Fixture;

fn many_columns() -> String {
    let columns: Vec<String> = (1..=30).map(|n| format!("{n}00000 AS c{n}")).collect();
    format!("CREATE VIEW wide AS SELECT {};", columns.join(", "))
}

#[test]
fn a_table_fits_the_terminal() {
    let here = Workdir::new();
    let terminal = Terminal::open(&here, &[]);
    let screen =
        terminal.enter("SELECT * FROM (VALUES ('日本語'), (NULL), ('NULL'), (chr(27) || '[2J')) t (v);");
    assert_has(&screen, &["│ 日本語    │\n│ NULL      │\n│ \"NULL\"    │\n│ \\u{1b}[2J │"]);

    let long = "SELECT 1 AS n, repeat('語', 400) AS a, repeat('ab ', 9) AS b FROM range(10)";
    let screen = terminal.enter(&format!("{}\r;", long.replace(" FROM", "\rFROM")));
    assert_has(&screen, &["語↩│", "語…│", "10 rows", "notice: values that end in … are cut"]);
    assert!(!terminal.has_wrapped_lines(), "{screen}");

    terminal.enter(&many_columns());
    let screen = terminal.enter("SELECT * FROM wide;");
    assert_has(&screen, &["│ 100000 │", "│ … │", "│ 3000000 │", "notice: 7 of 30 columns fit"]);
    assert!(!terminal.has_wrapped_lines(), "{screen}");
    terminal.enter("\\x auto");
    assert_has(&terminal.enter("SELECT * FROM wide;"), &["[ RECORD 1 ]", "c15 │ 1500000"]);
    assert_has(&terminal.enter("SELECT c1 FROM wide;"), &["│ 100000 │"]);
    let screen = terminal.enter("SELECT repeat('語', 400) AS a;");
    assert_eq!(screen.matches('語').count(), 401, "{screen}");
}

#[test]
fn a_script_on_a_terminal_loses_nothing() {
    let here = Workdir::new();
    let sql = format!("{} SELECT * FROM range(1500); SELECT * FROM wide", many_columns());
    let mut terminal = Terminal::start(&here, &["-c", &sql], &[]);
    assert_eq!(terminal.exit_status(), 0);
    assert_has(&terminal.wait_for("c30 │ 3000000"), &["│  1499 │", "c15 │ 1500000"]);
}

#[test]
fn an_endless_result_is_paged_or_cut() {
    let here = with_endless_view();
    let terminal = Terminal::open_with(&here, &["--source", "s=s.db"], &[("PAGER", "head -n 5 > page")]);
    assert_has(&terminal.enter("SELECT n FROM numbers LIMIT 2;"), &["│ 2 │", "2 rows · ", " · s "]);
    assert_has(&terminal.enter("SELECT n FROM numbers;"), &["stopped after "]);
    assert_eq!(here.read("page").replace(' ', "").lines().skip(3).collect::<Vec<_>>(), ["│1│", "│2│"]);

    terminal.enter("\\pager off");
    assert_has(&terminal.enter("SELECT n FROM numbers;"), &[" 1000 │\n└", "cut after 1000 rows"]);
    terminal.enter("\\maxrows 3 \\format csv");
    assert_has(&terminal.enter("SELECT n FROM numbers;"), &["n\n1\n2\n3\nstopped after 3 rows"]);
    assert_has(&terminal.enter("SELECT n FROM numbers LIMIT 3;"), &["n\n1\n2\n3\n3 rows"]);
    terminal.enter("\\o all.csv");
    assert_has(&terminal.enter("SELECT n FROM numbers LIMIT 5;"), &["5 rows"]);
    assert_eq!(here.read("all.csv"), "n\n1\n2\n3\n4\n5\n");
    assert_has(&terminal.enter("\\o \\format parquet; SELECT 1;"), &["the format is binary"]);

    let terminal = Terminal::open_with(&here, &["--source", "s=s.db"], &[("PAGER", "no-such-pager")]);
    assert_has(&terminal.enter("SELECT n FROM numbers;"), &["cannot run the pager no-such-pager"]);
}

#[test]
fn first_rows_appear_while_the_rest_takes_forever() {
    let here = with_endless_view();
    let terminal = Terminal::open(&here, &["--source", "s=s.db"]);
    terminal.press("\x0cSELECT n FROM numbers WHERE sqrt(n) < 2;\r");
    terminal
        .wait_until("rows and progress", |screen| screen.contains("│ 3 │\n") && screen.contains(" rows "));
    let screen = terminal.finish_with(CTRL_C);
    assert!(screen.ends_with("│ 3 │\ncancelled\nladle>"), "{screen}");
}

#[test]
fn progress_shows_before_there_is_a_result() {
    let here = with_endless_view();
    let terminal = Terminal::open(&here, &["--source", "endless=s.db"]);
    terminal.enter("SET pushdown = off;");
    terminal.press("\x0cSELECT (SELECT count(*) FROM numbers WHERE n > 0);\r");
    let status = |screen: &str| screen.split_once(" s · endless ").map(|(_, amounts)| amounts.to_owned());
    let first =
        terminal.wait_until("progress", |screen| status(screen).is_some_and(|now| now.ends_with('B')));
    terminal
        .wait_until("more progress", |screen| status(screen).is_some() && status(screen) != status(&first));
    assert!(terminal.finish_with(CTRL_C).ends_with(";\ncancelled\nladle>"));
}

#[tokio::test(flavor = "multi_thread")]
async fn ctrl_c_stops_the_query_at_its_source_and_keeps_the_session() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    for (source, view) in SLOW_VIEWS {
        fixture.run(source, view).await;
        let terminal = Terminal::open(&here, &["--source", &format!("s={}", fixture.url(source))]);
        terminal.press("SET percent_count = exact; SELECT * FROM slow; SELECT 'not' || 'run';\r");
        wait_for_slow_queries(&fixture, source, 1).await;
        let screen = terminal.finish_with(CTRL_C);
        assert!(screen.contains("cancelled") && !screen.contains("notrun"), "{screen}");
        wait_for_slow_queries(&fixture, source, 0).await;
        assert_has(&terminal.enter("SHOW percent_count;"), &["│ exact "]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_footer_names_each_source_and_an_estimate() {
    let (fixture, here) = (Fixture::with_bank(0.002).await, Workdir::new());
    let [pg, my] = ["pg", "my"].map(|name| format!("--source={name}={}", fixture.url(name)));
    let terminal = Terminal::open(&here, &[&pg, &my]);
    terminal.enter("SET percent_count = histogram;");
    let sql =
        "SELECT count(*) FROM customers JOIN my.accounts ON account_no = cust_id LIMIT FIRST 10 PERCENT;";
    let screen = terminal.enter(sql);
    assert_has(&screen, &["1 row · ", "s · my ", "B · pg ", "B\nnotice: ", "estimat"]);
    assert_has(&terminal.enter("ANALYZE pg.customers;"), &["done · ", " · pg "]);
    terminal.enter("\\pager off");
    terminal.enter("ANALYZE pg.customers (income) WITH (buckets = 4);");
    let screen = terminal.enter("SHOW HISTOGRAM pg.customers.income;");
    assert_has(&screen, &[" rows │", &"█".repeat(24)]);
    assert_has(&terminal.enter("COPY (SELECT * FROM pg.customers) TO 'c.csv';"), &["done · ", " · pg "]);
}
