//! `COPY ... TO`.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use ladle::arrow::ipc::reader::StreamReader;
use ladle::{Engine, ErrorKind};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::output::with_endless_view;
use super::signals::send;
use super::{Run, Workdir, assert_has};
use crate::library::{SLOW_VIEWS, wait_for_slow_queries};
use crate::support::{Fixture, SOURCES, fill};

const ROW: &str = "(SELECT 1.50 AS d, 'a;b' AS s, CAST(NULL AS int) AS n)";

fn copy(here: &Workdir, rest: &str) -> Run {
    here.run(&["-c", &format!("COPY {ROW} TO {rest}")])
}

#[test]
fn the_extension_or_the_options_choose_the_format() {
    let here = Workdir::new();
    for (file, options, expected) in [
        ("r.csv", "", "d,s,n\n1.50,a;b,\n"),
        ("plain", "", "d,s,n\n1.50,a;b,\n"),
        ("r.TSV", "", "d\ts\tn\n1.50\ta;b\t\n"),
        ("r.json", "", "[\n{\"d\":1.50,\"s\":\"a;b\",\"n\":null}\n]\n"),
        ("r.ndjson", "", "{\"d\":1.50,\"s\":\"a;b\",\"n\":null}\n"),
        ("r.md", "", "| d | s | n |\n| ---: | --- | ---: |\n| 1.50 | a;b |  |\n"),
        ("r.json", "(FORMAT CSV, HEADER)", "d,s,n\n1.50,a;b,\n"),
        ("r.csv", "WITH (HEADER false, DELIMITER ';', NULL 'NA')", "1.50;\"a;b\";NA\n"),
        ("r.csv", "(DELIMITER E'\\t', BOM)", "\u{feff}d\ts\tn\n1.50\ta;b\t\n"),
        ("r.dat", "DELIMITER AS '|' CSV HEADER", "d|s|n\n1.50|a;b|\n"),
        ("r.csv", "(format 'spreadsheet')", "\u{feff}d,s,n\r\n1.50,\"a;b\",\r\n"),
    ] {
        let run = copy(&here, &format!("'{file}' {options}"));
        assert_eq!(run.stderr, format!("notice: wrote 1 row to {file}\n"));
        assert_eq!((run.success().as_str(), here.read(file).as_str()), ("", expected), "{options}");
    }
    copy(&here, "'~/home.csv'").success();
    assert!(here.path("home.csv").exists());
}

#[test]
fn a_wrong_statement_names_its_fault_and_writes_nothing() {
    let here = Workdir::new();
    for (rest, message) in [
        ("'r.xlsx'", "no format has the extension .xlsx"),
        ("'r.csv' (FORMAT xml)", "no format named xml"),
        ("'r.csv' (HEADER, HEADER false)", "given twice"),
        ("'r.csv' (QUOTE '|')", "expected FORMAT, HEADER"),
        ("'r.csv' (DELIMITER '||')", "one character"),
        ("'r.csv' (DELIMITER '\"')", "double quote"),
        ("'r.csv' (NULL 'a,b')", "cannot hold the delimiter"),
        ("'r.json' (DELIMITER ';')", "not with json"),
        ("'r.parquet' (NULL 'x')", "its own NULL"),
        ("'r.md' (HEADER off)", "not of markdown"),
        ("r.csv", "a file's name in quotes"),
        ("STDOUT", "'/dev/stdout'"),
        ("''", "local file"),
        ("'s3://bucket/r.csv'", "local file"),
        ("'no/r.csv'", "cannot write no/r.csv"),
        ("'no/'", "cannot write no/"),
        ("'.'", "directory"),
    ] {
        assert_has(&copy(&here, rest).failure(1), &[message]);
    }
    for (sql, message) in [
        ("COPY t FROM 'r.csv'", "sources are read-only"),
        ("COPY (DELETE FROM t) TO 'r.csv'", "sources are read-only"),
        ("COPY SELECT 1 TO 'r.csv'", "a query in parentheses"),
        ("COPY\n  nothing TO 'r.csv'", "<command 1>:2:3"),
    ] {
        assert_has(&here.run(&["-c", sql]).failure(1), &[message]);
    }
    assert_eq!(here.files(), [""; 0]);
}

#[tokio::test]
async fn the_library_copies_tables_and_queries_of_each_system() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    fixture.run_on_all("CREATE TABLE t (id int, twice int)").await;
    fixture.run_on_all(&fill("t", "n, 2 * n", 20_000)).await;
    let mut session = fixture.session().await;
    let [parquet, arrow, csv] = ["t.parquet", "t.arrow", "t.csv"].map(|name| here.path(name));
    for source in SOURCES {
        let whole = session.run(&format!("COPY {source}.t TO '{}'", parquet.display())).await.unwrap();
        assert!(!whole.returns_rows());
        assert_eq!((whole.rows_copied(), whole.metrics().rows()), (Some(20_000), 20_000));
        let reader = ParquetRecordBatchReaderBuilder::try_new(File::open(&parquet).unwrap()).unwrap();
        assert_eq!(
            (reader.schema().fields().len(), reader.metadata().file_metadata().num_rows()),
            (2, 20_000)
        );

        session.run(&format!("COPY {source}.t (twice) TO '{}'", arrow.display())).await.unwrap();
        let reader = StreamReader::try_new(File::open(&arrow).unwrap(), None).unwrap();
        assert_eq!(reader.schema().field(0).name(), "twice");
        assert_eq!(reader.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 20_000);

        let top =
            format!("COPY (SELECT * FROM {source}.t ORDER BY id DESC LIMIT FIRST ?) TO '{}'", csv.display());
        for (rows, expected) in [(2, "id,twice\n20000,40000\n19999,39998\n"), (0, "id,twice\n")] {
            session.run_with(&top, &[rows.into()]).await.unwrap();
            assert_eq!(here.read("t.csv"), expected);
        }
    }
}

#[test]
fn a_failure_after_many_rows_keeps_the_old_file() {
    let here = with_endless_view();
    here.write("real.csv", "good");
    fs::set_permissions(here.path("real.csv"), PermissionsExt::from_mode(0o600)).unwrap();
    symlink("real.csv", here.path("link.csv")).unwrap();
    let late_error = "COPY (SELECT 1 / (50000 - n) FROM numbers) TO 'link.csv'";
    assert_has(&here.run(&["--source", "s=s.db", "-c", late_error]).failure(1), &["zero"]);

    // A limit on the size of files stands in for a full disk.
    for arguments in
        [&["-c", "COPY numbers TO 'link.csv'"][..], &["-c", "SELECT * FROM numbers", "--output", "link.csv"]]
    {
        let mut limited = Command::new("sh");
        limited.args(["-c", "trap '' XFSZ; ulimit -f 64; exec \"$0\" --source s=s.db \"$@\""]);
        limited.arg(env!("CARGO_BIN_EXE_ladle")).args(arguments).current_dir(here.path(""));
        let output = limited.output().unwrap();
        assert_has(&String::from_utf8_lossy(&output.stderr), &["cannot write", "link.csv", "too large"]);
        assert_eq!(output.status.code(), Some(1));
    }
    assert_eq!(here.read("real.csv"), "good");

    copy(&here, "'link.csv'").success();
    assert_eq!(here.read("real.csv"), "d,s,n\n1.50,a;b,\n");
    assert_eq!(here.path("real.csv").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(here.path("link.csv").is_symlink());
    assert_eq!(here.files(), ["link.csv", "real.csv", "s.db"]);
}

#[tokio::test]
async fn a_signal_or_a_drop_keeps_the_old_file() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    let (source, view) = SLOW_VIEWS[0];
    fixture.run(source, view).await;
    here.write("out.csv", "good");
    let sql = format!("COPY slow TO '{}'", here.path("out.csv").display());

    let child = here.spawn(&["--source", &format!("s={}", fixture.url(source)), "-c", &sql]);
    wait_for_slow_queries(&fixture, source, 1).await;
    send("INT", &child);
    Run::of(child).failure(130);
    wait_for_slow_queries(&fixture, source, 0).await;

    let mut session = fixture.session().await;
    tokio::select! {
        outcome = session.run(&sql) => panic!("it ended with {outcome:?}"),
        () = wait_for_slow_queries(&fixture, source, 1) => {}
    }
    wait_for_slow_queries(&fixture, source, 0).await;
    assert_eq!((here.files(), here.read("out.csv")), (vec!["out.csv".to_owned()], "good".to_owned()));
}

#[test]
fn pipes_and_descriptors_are_written_in_place() {
    let here = with_endless_view();
    let script = "SELECT 1 AS a; COPY (SELECT 2 AS b) TO '/dev/stdout'; SELECT 3 AS c";
    for name in ["/dev/stdout", "-"] {
        assert_eq!(here.csv(&["-c", &script.replace("/dev/stdout", name)]), "a\n1\nb\n2\nc\n3\n");
    }

    assert!(Command::new("mkfifo").arg(here.path("pipe")).status().unwrap().success());
    let child = here.spawn(&["-c", "COPY (SELECT 1 AS a) TO 'pipe'"]);
    assert_eq!(here.read("pipe"), "a\n1\n");
    Run::of(child).success();

    let child = here.spawn(&["--source", "s=s.db", "-c", "COPY numbers TO 'pipe'"]);
    File::open(here.path("pipe")).unwrap().read_exact(&mut [0; 100]).unwrap();
    assert_has(&Run::of(child).failure(1), &["cannot write pipe"]);
}

#[tokio::test]
async fn no_database_is_overwritten() {
    let here = Workdir::new();
    here.sqlite("s.db", "PRAGMA journal_mode = WAL; CREATE TABLE t (n int); INSERT INTO t VALUES (7)");
    here.sqlite("other.db", "CREATE TABLE t (n int)");
    here.write("empty.db", "");
    symlink("s.db", here.path("link.csv")).unwrap();
    let engine = Engine::open(here.path("catalog")).await.unwrap();
    for name in ["s", "empty"] {
        engine.attach(name, here.path(&format!("{name}.db")).to_str().unwrap()).await.unwrap();
    }
    let mut session = engine.session();
    for name in ["s.db", "s.db-wal", "link.csv", "empty.db", "other.db", "other.db-journal", "catalog"] {
        let sql = format!("COPY s.t TO '{}' (FORMAT csv)", here.path(name).display());
        let error = session.run(&sql).await.expect_err(name);
        assert_has(&error.to_string(), &[name, "SQLite database"]);
        assert_eq!(error.kind(), ErrorKind::Output);
    }
    engine.close().await;
    assert_eq!(here.csv(&["--catalog", "catalog", "-c", "SELECT n FROM s.t"]), "n\n7\n");
}
