//! Statements past a limit, and huge numbers that are within them, in a process that has little memory.

use std::process::{Command, Stdio};

use ladle::{Engine, ErrorKind};

use super::{chain, list, nested};
use crate::cli::{Run, Workdir, assert_has};
use crate::support::SessionExt;

/// Runs a script on a 2 MB stack. The cap counts the whole of each stack, touched or not.
fn run_capped(here: &Workdir, script: &str) -> Run {
    here.write("script.sql", script);
    let mut command = Command::new("sh");
    command.args([
        "-c",
        "ulimit -s 2048 && ulimit -d 1000000 && exec \"$@\"",
        "sh",
        env!("CARGO_BIN_EXE_ladle"),
    ]);
    command.args(["--source", "a=a.db", "--source", "b=a.db", "--format", "csv", "-f", "script.sql"]);
    command.current_dir(here.path("")).env("TOKIO_WORKER_THREADS", "2");
    Run::of(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
}

fn with_table() -> Workdir {
    let here = Workdir::new();
    here.sqlite("a.db", "CREATE TABLE t (x integer PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3)");
    here
}

#[test]
fn each_limit_is_named_by_its_refusal() {
    let here = with_table();
    let ten = format!("(SELECT 1 AS x FROM {}) q#", list("(SELECT 1) t#", ", ", 10));
    let with_list = format!("SELECT x FROM a.t WHERE x IN ({})", list("#", ",", 5000));
    let views = list("CREATE VIEW v# AS SELECT * FROM v@ UNION ALL SELECT * FROM v@", ";", 30);
    for (sql, limit) in [
        (format!("SELECT {}", nested("(", "1", ")", 100_000)), "1000 levels"),
        (format!("SELECT {}", list("1", "+", 500_000)), "1000 levels"),
        (format!("SELECT {}", list("1", ",", 10_001)), "10000"),
        (format!("VALUES ({})", list("1", ",", 10_001)), "10000"),
        (format!("SELECT 1 FROM {}", list("a.t t#", ",", 257)), "256 tables"),
        (format!("SELECT 1 FROM {}", list(&ten, ",", 52)), "512 joined tables"),
        (list("SELECT 1", " UNION ALL ", 20_001), "20000 SELECTs"),
        (chain("SELECT x FROM a.t", "SELECT x FROM c@ LIMIT FIRST 99 PERCENT", 40), "20000 SELECTs"),
        (chain("SELECT 1 AS x", "SELECT x FROM c@", 501), "500 CTEs"),
        (chain("SELECT 1 AS x", "SELECT x FROM c@ UNION ALL SELECT x FROM c@", 60), "20000 SELECTs"),
        (chain("SELECT x FROM a.t", "SELECT l.x FROM c@ l, c@ r", 60), "512 joined tables"),
        (chain(&with_list, "SELECT x FROM c@ UNION ALL SELECT x FROM c@", 10), "500000 copied parts"),
        (chain("SELECT x FROM a.t", "SELECT x FROM c@ GROUP BY CUBE (x, x, x, x, x, x)", 9), "20000 SELECTs"),
        (format!("CREATE VIEW v0 AS {with_list}; {views}"), "500000 copied parts"),
        (
            format!("SELECT {} FROM a.t", nested("(", "x > 1", " BETWEEN false AND true)", 60)),
            "500000 copied parts",
        ),
        (format!("SELECT 1 FROM a.t GROUP BY ROLLUP ({})", list("x", ",", 50_000)), "256 grouping sets"),
        ("ANALYZE a.t WITH (buckets = 1000000000000)".to_owned(), "buckets must be from 1 to"),
    ] {
        assert_has(&run_capped(&here, &sql).failure(1), &[limit]);
    }
}

#[tokio::test]
async fn a_refusal_is_the_statements_fault_and_the_session_goes_on() {
    let mut session = Engine::new().session();
    for sql in [
        format!("SELECT {}", nested("(", "1", ")", 2000)),
        chain("SELECT 1 AS x", "SELECT l.x FROM c@ l, c@ r", 60),
    ] {
        assert_eq!(session.try_outcome(&sql).await.unwrap_err().kind(), ErrorKind::Invalid);
        assert_eq!(session.value("SELECT 1").await, "1");
    }
}

#[test]
fn a_huge_limit_on_a_small_table_allocates_nothing_large() {
    let mut cases = Vec::new();
    for rows in ["1000000000000", "4000000000", "9223372036854775807", "1e30"] {
        for from in ["a.t l", "a.t l JOIN a.t r USING (x)", "a.t l JOIN b.t r USING (x)"] {
            cases.extend(
                [
                    ("LIMIT SAMPLE #", 3),
                    ("LIMIT SAMPLE # REPEATABLE (1)", 3),
                    ("LIMIT FIRST #", 3),
                    ("ORDER BY x DESC LIMIT FIRST #", 3),
                    ("ORDER BY sin(x) LIMIT # OFFSET 1", 2),
                    ("ORDER BY x LIMIT # OFFSET #", 0),
                ]
                .map(|(clause, count)| {
                    (
                        format!(
                            "SELECT count(*) AS n FROM (SELECT x FROM {from} {}) q",
                            clause.replace('#', rows)
                        ),
                        count,
                    )
                }),
            );
        }
        let ranked =
            format!("SELECT l.x FROM a.t l JOIN b.t r USING (x) ORDER BY l.x + r.x LIMIT FIRST {rows}");
        cases.push((format!("SELECT count(*) AS n FROM ({ranked}) q"), 3));
    }
    let (queries, counts): (Vec<_>, Vec<_>) = cases.into_iter().unzip();
    let forcing = "SET sample_weights = ceiling; SET sample_root = key; SET rank_access = hrjn;";
    for settings in ["", forcing] {
        let output = run_capped(&with_table(), &format!("{settings}{}", queries.join(";"))).success();
        assert_eq!(output.lines().filter_map(|line| line.parse().ok()).collect::<Vec<u32>>(), counts);
    }
}
