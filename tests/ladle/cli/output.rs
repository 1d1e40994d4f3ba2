//! Where results go.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use ladle::arrow::ipc::reader::StreamReader;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::{Run, Workdir, assert_has};

const ROW: &str = "SELECT 1.50 AS d, '' AS e, CAST(NULL AS int) AS n";

/// With `s.numbers`, a view of the numbers from 1 on that never ends.
pub fn with_endless_view() -> Workdir {
    let here = Workdir::new();
    here.sqlite(
        "s.db",
        "CREATE VIEW numbers AS
         WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r) SELECT CAST(n AS INTEGER) AS n FROM r",
    );
    here
}

#[test]
fn each_text_format() {
    let here = Workdir::new();
    for (format, expected) in [
        ("csv", "d,e,n\n1.50,\"\",\n"),
        ("tsv", "d\te\tn\n1.50\t\"\"\t\n"),
        ("json", "[\n{\"d\":1.50,\"e\":\"\",\"n\":null}\n]\n"),
        ("jsonl", "{\"d\":1.50,\"e\":\"\",\"n\":null}\n"),
        ("markdown", "| d | e | n |\n| ---: | --- | ---: |\n| 1.50 | \"\" |  |\n"),
        (
            "table",
            "┌──────┬────┬───┐\n│    d │ e  │ n │\n├──────┼────┼───┤\n│ 1.50 │ \"\" │   │\n└──────┴────┴───┘\n",
        ),
    ] {
        assert_eq!(here.run(&["--format", format, "-c", ROW]).success(), expected);
    }
    assert_eq!(here.csv(&["--null", "\\N", "-c", ROW]), "d,e,n\n1.50,,\\N\n");
    assert_eq!(here.csv(&["-c", &format!("{ROW} WHERE false")]), "d,e,n\n");
}

#[test]
fn arrow_is_a_stream_for_each_result() {
    let run = Workdir::new().run(&["--format", "arrow", "-c", ROW, "-c", "SELECT 1 AS x WHERE false"]);
    let mut bytes = run.bytes.as_slice();
    for expected in [(3, 1), (1, 0)] {
        let reader = StreamReader::try_new(&mut bytes, None).unwrap();
        let columns = reader.schema().fields().len();
        assert_eq!((columns, reader.map(|batch| batch.unwrap().num_rows()).sum()), expected);
    }
    assert!(bytes.is_empty());
}

#[test]
fn parquet_holds_one_result() {
    let here = Workdir::new();
    let to_file = ["--format", "parquet", "--output", "r.parquet", "-c", "SET pushdown = on", "-c", ROW];
    assert_has(&here.run(&[&to_file[..], &["-c", ROW]].concat()).failure(1), &["one result"]);
    assert_eq!(here.files(), [""; 0]);
    here.run(&to_file).success();
    let reader =
        ParquetRecordBatchReaderBuilder::try_new(File::open(here.path("r.parquet")).unwrap()).unwrap();
    assert_eq!((reader.schema().fields().len(), reader.metadata().file_metadata().num_rows()), (3, 1));
}

#[test]
fn a_plan_is_printed_whole_and_bare() {
    let here = with_endless_view();
    let query = format!("SELECT n FROM s.numbers WHERE n NOT IN (0{})", ", 1234567".repeat(60));
    let print =
        |format, sql: &str| here.run(&["--source", "s=s.db", "--format", format, "-c", sql]).success();
    let explain = format!("/* why */ explain {query}");
    let line = |json| {
        serde_json::from_str::<serde_json::Value>(json).unwrap()["plan"].as_str().unwrap().to_owned() + "\n"
    };
    assert_eq!(print("table", &explain), print("jsonl", &explain).lines().map(line).collect::<String>());
    let json = print("table", &format!("EXPLAIN (FORMAT JSON) {query}"));
    assert!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["estimated_rows"].is_number());
}

#[test]
fn a_file_is_replaced_only_when_all_succeeds() {
    let here = Workdir::new();
    here.write("real.csv", "good");
    fs::set_permissions(here.path("real.csv"), PermissionsExt::from_mode(0o640)).unwrap();
    symlink("real.csv", here.path("link.csv")).unwrap();

    here.run(&["--output", "link.csv", "-c", "SELECT 1", "-c", "SELECT 1 / 0"]).failure(1);
    assert_eq!(here.read("real.csv"), "good");
    assert_eq!(here.csv(&["--output", "link.csv", "-c", "SELECT 1 AS a; SELECT 2 AS b"]), "");
    assert_eq!(here.read("real.csv"), "a\n1\nb\n2\n");
    assert_eq!(here.path("real.csv").metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert!(here.path("link.csv").is_symlink());
    assert_eq!(here.files(), ["link.csv", "real.csv"]);
    assert_has(
        &here.run(&["--output", "no/such.csv", "-c", "SELECT 1"]).failure(1),
        &["cannot write no/such.csv"],
    );
}

#[test]
fn pipes_and_descriptors_are_written_in_place() {
    let here = Workdir::new();
    assert_eq!(here.csv(&["--output", "/dev/stdout", "-c", "SELECT 1 AS a"]), "a\n1\n");

    assert!(Command::new("mkfifo").arg(here.path("pipe")).status().unwrap().success());
    let child = here.spawn(&["--format", "csv", "--output", "pipe", "-c", "SELECT 1 AS a"]);
    assert_eq!(here.read("pipe"), "a\n1\n");
    Run::of(child).success();
}

#[test]
fn rows_stream_and_a_closed_pipe_ends_the_run_quietly() {
    let here = with_endless_view();
    for format in ["table", "csv", "tsv", "json", "jsonl", "markdown", "arrow"] {
        let mut child =
            here.spawn(&["--source", "s=s.db", "--format", format, "-c", "SELECT * FROM numbers"]);
        child.stdout.take().unwrap().read_exact(&mut [0; 5_000]).unwrap();
        let run = Run::of(child);
        assert_eq!((run.status, run.stderr.as_str()), (Some(0), ""), "{format}");
    }
}

#[test]
fn a_result_never_replaces_a_database() {
    let here = Workdir::new();
    here.sqlite("s.db", "CREATE TABLE t (n int); INSERT INTO t VALUES (7)");
    let run = here.run(&["--source", "s=s.db", "--output", "s.db", "-c", "SELECT n FROM t"]);
    assert!(run.status == Some(1) && run.stderr.contains("SQLite database"), "{run:?}");
    assert_eq!(here.csv(&["--source", "s=s.db", "-c", "SELECT n FROM t"]), "n\n7\n");
}

#[test]
fn a_table_lines_up_wide_characters_and_escapes_controls() {
    let sql = "SELECT * FROM (VALUES ('日本語', 1), ('a\n\u{1b}', 20), ('', 300), (NULL, 4)) t (name, n)";
    let expected = r#"┌───────────┬─────┐
│ name      │   n │
├───────────┼─────┤
│ 日本語    │   1 │
│ a\n\u{1b} │  20 │
│ ""        │ 300 │
│           │   4 │
└───────────┴─────┘
"#;
    assert_eq!(Workdir::new().run(&["-c", sql]).success(), expected);
}

#[test]
fn a_spreadsheet_gets_no_formula() {
    let sql =
        "SELECT '=1+1' AS \"@a\", ' -2' AS b, -2.5 AS c, 'x;=y' AS d, 'é' AS e, -CAST('inf' AS double) AS f";
    assert_eq!(
        Workdir::new().run(&["--format", "spreadsheet", "-c", sql, "-c", "SELECT '+' AS g"]).success(),
        "\u{feff}\"'@a\",b,c,d,e,f\r\n\"'=1+1\",\"' -2\",-2.5,\"x;=y\",é,\"'-Infinity\"\r\ng\r\n\"'+\"\r\n"
    );
}

#[test]
fn a_run_without_a_result_leaves_the_file_alone() {
    let here = Workdir::new();
    here.write("out.csv", "good");
    for script in ["", "SET pushdown = on"] {
        let run = here.pipe(&["--output", "out.csv"], script);
        assert_has(&run.stderr, &["out.csv was not written"]);
        assert_eq!((run.status, here.read("out.csv")), (Some(0), "good".to_owned()));
    }
}

#[test]
fn a_result_never_replaces_a_catalog_that_the_same_run_creates() {
    let here = Workdir::new();
    let script = "CREATE VIEW v AS SELECT 7 AS n; SELECT 1";
    assert_has(
        &here.run(&["--catalog", "c.db", "--output", "c.db", "-c", script]).failure(1),
        &["SQLite database"],
    );
    assert_eq!(here.csv(&["--catalog", "c.db", "-c", "SELECT n FROM v"]), "n\n7\n");
}

#[test]
fn completions_name_the_options_and_formats() {
    let here = Workdir::new();
    for shell in ["bash", "zsh", "fish"] {
        assert_has(&here.run(&["completions", shell]).success(), &["catalog", "parquet", "demo"]);
    }
    here.write("ladle.bash", here.run(&["completions", "bash"]).success());
    let script = "source ladle.bash; COMP_WORDS=(ladle --format par); COMP_CWORD=2
                  _ladle ladle par --format; echo ${COMPREPLY[*]}";
    let completed = Command::new("bash").args(["-c", script]).current_dir(here.path("")).output().unwrap();
    assert_eq!(completed.stdout, b"parquet\n");
    assert_has(&here.run(&["completions", "dos"]).failure(2), &["bash"]);
}
