//! Where statements come from.

use std::io::{BufRead, BufReader, Write};

use super::{Run, Workdir, assert_has};
use crate::support::Fixture;

#[tokio::test]
async fn a_sample_of_a_join_across_the_three_systems() {
    let fixture = Fixture::with_bank(0.002).await;
    let [pg, my, lite] = ["pg", "my", "lite"].map(|name| format!("--source={name}={}", fixture.url(name)));
    let sql = "SELECT c.cust_id, a.account_no, k.cust_id FROM customers c
               JOIN my.accounts a ON a.account_no = c.cust_id JOIN claims k ON k.cust_id = c.cust_id
               LIMIT SAMPLE 7";
    let csv = Workdir::new().csv(&[&pg, &my, &lite, "-c", sql]);
    assert_eq!(csv.lines().next(), Some("cust_id,account_no,cust_id"));
    assert_eq!(csv.lines().count(), 8);
    for line in csv.lines().skip(1) {
        assert_eq!(line, [line.split(',').next().unwrap(); 3].join(","));
    }
}

#[test]
fn commands_and_files_run_in_the_order_given() {
    let here = Workdir::new();
    here.write("b.sql", "SELECT 'b' AS b");
    let first = "-- two in one\nSET pushdown = off; SELECT ';' AS a;";
    let run = here.pipe(
        &["--format", "csv", "-c", first, "-f", "b.sql", "-c", "SHOW pushdown", "-f", "-"],
        "SELECT 4 AS d",
    );
    assert_eq!((run.stdout.as_str(), run.stderr.as_str()), ("a\n;\nb\nb\npushdown\noff\nd\n4\n", ""));
}

#[test]
fn a_script_stops_at_its_first_error_and_points_at_it() {
    let here = Workdir::new();
    let script = "SELECT 1 AS a;\n\nSELECT 2 AS b; SELECT '日本',\n\t'語' LIMIT FIRST;\nSELECT 3 AS c;\n";
    here.write("s.sql", script.replace("FIRST;", "FIRST 1 oops;"));
    let run = here.run(&["--format", "csv", "-f", "s.sql", "-c", "SELECT 4"]);
    assert_eq!((run.status, run.stdout.as_str()), (Some(1), "a\n1\nb\n2\n"));
    let place = " --> s.sql:4:20\n4 |  '語' LIMIT FIRST 1 oops\n  |                     ^\n";
    assert!(run.stderr.starts_with("error: ") && run.stderr.ends_with(place), "{}", run.stderr);

    let message = here.pipe(&[], "SET pushdown = on;\n  SET pushdown = maybe;").failure(1);
    assert_eq!(message, "error: pushdown cannot be 'maybe': it takes one of on, off\n --> <stdin>:2:3\n");
    assert_has(&here.run(&["-f", "absent.sql"]).failure(1), &["cannot read absent.sql"]);
}

#[test]
fn piped_statements_run_as_they_arrive() {
    let here = Workdir::new();
    let mut child = here.spawn(&["--format", "jsonl"]);
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut send = |text: &str| child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    send("SELECT 1 AS n; SELECT 'a;\n");
    assert_eq!(answers.next().unwrap().unwrap(), r#"{"n":1}"#);
    send("b' AS s;\n-- a comment; cut");
    assert_eq!(answers.next().unwrap().unwrap(), r#"{"s":"a;\nb"}"#);
    send(" in two\n DETACH nothing");
    assert_has(&Run::of(child).failure(1), &["no source named nothing", "<stdin>:4:2"]);
}

#[test]
fn scripts_from_windows_run_like_clean_ones() {
    let here = Workdir::new();
    let text = "\u{feff}-- café\r\nSELECT 'é\r\n;' AS s;\r\n/* end */ SELECT 2 AS n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        here.write("s.sql", bytes);
        assert_eq!(here.csv(&["-f", "s.sql"]), "s\n\"é\n;\"\nn\n2\n");
        assert_eq!(here.pipe(&["--format", "csv"], bytes).success(), "s\n\"é\n;\"\nn\n2\n");
    }
    here.write("s.sql", b"SELECT 1;\nSELECT 'caf\xe9';");
    assert_has(&here.run(&["-f", "s.sql"]).failure(1), &["s.sql", "line 2 is not valid UTF-8"]);
}

#[test]
fn stray_characters_are_named() {
    let here = Workdir::new();
    for (script, cause) in [
        ("SELECT ‘a’", "typographic quote"),
        ("SELECT 2 – 1", "typographic dash"),
        ("SELECT\u{200b} 1", "invisible character U+200B"),
        ("SELECT 1；", "full-width"),
        ("\u{1b}[32mSELECT 1", "control character U+001B"),
        ("# totals\nSELECT 1", "a comment starts with --"),
        ("\n-- totals\rSELECT 1;\n", "carriage return"),
        ("SELECT 1\n-- never\rWHERE false;\n", "carriage return"),
    ] {
        here.write("s.sql", script);
        assert_has(&here.run(&["-f", "s.sql"]).failure(1), &[cause, " --> s.sql:"]);
    }
    assert_eq!(here.csv(&["-c", "-- ‘a’\r\nSELECT '‘–；' AS s -- end\r"]), "s\n‘–；\n");
}

#[test]
fn timing_goes_to_standard_error_for_each_statement() {
    let run = Workdir::new().run(&["--timing", "--format", "csv", "-c", "SET pushdown = on; SELECT 1 AS n"]);
    assert_eq!(run.stdout, "n\n1\n");
    assert_eq!(run.stderr.lines().count(), 2);
    for line in run.stderr.lines() {
        let milliseconds = line.strip_prefix("Time: ").and_then(|rest| rest.strip_suffix(" ms")).unwrap();
        assert_eq!(format!("{:.1}", milliseconds.parse::<f64>().unwrap()), milliseconds);
    }
}
