//! The setting, what cannot spill, and a disk that cannot be spilled to.

use futures::TryStreamExt;
use ladle::{Engine, ErrorKind};

use crate::cli::{Run, Workdir, assert_has};
use crate::support::SessionExt;

const BIG_SORT: &str =
    "SET memory_limit = '1MB'; SELECT n FROM generate_series(1, 100000) g(n) ORDER BY n % 1000, n";

#[tokio::test]
async fn the_limit_is_a_size() {
    let mut session = Engine::new().session();
    let default = session.value("SHOW memory_limit").await;
    for (value, shown) in [
        ("'64MB'", "64MB"),
        ("'1.5 GiB'", "1536MiB"),
        ("'64 mib'", "64MiB"),
        ("123457", "123457B"),
        ("'2000 bytes'", "2kB"),
        ("'none'", "unlimited"),
    ] {
        session.rows(&format!("SET memory_limit = {value}")).await;
        assert_eq!(session.value("SHOW memory_limit").await, shown);
    }
    for value in ["''", "0", "'-5MB'", "'64 cows'", "'MB'", "'nan'", "'1.2.3GB'"] {
        let error = session.try_outcome(&format!("SET memory_limit = {value}")).await.unwrap_err();
        assert_has(&error.to_string(), &["memory_limit", "'64MB'"]);
    }
    session.rows("RESET memory_limit").await;
    assert_eq!(session.value("SHOW memory_limit").await, default);
}

#[tokio::test]
async fn what_cannot_spill_fails_and_names_the_limit() {
    let mut session = Engine::new().session();
    session.rows("SET memory_limit = '200kB'").await;
    let numbers = "generate_series(1, 60000) g(n)";
    for (sql, cause) in [
        (format!("SELECT array_agg(n) FROM {numbers}"), "an aggregate"),
        (format!("SELECT n > 5, median(n) FROM {numbers} GROUP BY 1"), "one group"),
        (format!("SELECT ntile(4) OVER (ORDER BY n) FROM {numbers}"), "partition of a window"),
        (format!("SELECT sum(n) OVER (ORDER BY n > 5) FROM {numbers}"), "frame of a window"),
        (
            format!(
                "WITH RECURSIVE r(n) AS (SELECT n FROM {numbers} UNION SELECT n + 1 FROM r WHERE n < 9) SELECT * FROM r"
            ),
            "recursive query",
        ),
    ] {
        let error = session.try_outcome(&sql).await.expect_err(&sql);
        assert_eq!(error.kind(), ErrorKind::ResourceLimit, "{error}");
        assert_has(&error.to_string(), &[cause, "memory_limit (200kB)"]);
    }
    assert_eq!(session.value(&format!("SELECT count(*) FROM {numbers}")).await, "60000");
}

#[tokio::test]
async fn a_result_is_not_held() {
    let mut result =
        Engine::new().session().run("SELECT n, n * 2 FROM generate_series(1, 300000) g(n)").await.unwrap();
    while result.try_next().await.unwrap().is_some() {}
    assert_eq!((result.metrics().peak_memory, result.metrics().spilled_bytes), (0, 0));
}

#[test]
fn spill_files_go_to_tmpdir_and_leave_nothing() {
    let workdir = Workdir::new();
    assert_eq!(workdir.csv(&["-c", BIG_SORT]).lines().count(), 100_001);
    assert_eq!(workdir.files(), [""; 0]);

    let missing = workdir.path("missing");
    let run = |sql| Run::of(workdir.command(&["-c", sql]).env("TMPDIR", &missing).spawn().unwrap());
    assert_has(&run(BIG_SORT).failure(1), &["cannot spill", missing.to_str().unwrap(), "TMPDIR"]);
    run("SELECT n % 3, count(*) FROM generate_series(1, 1000) g(n) GROUP BY 1 ORDER BY 1").success();
}

#[cfg(unix)]
#[test]
fn a_disk_that_takes_no_more_is_a_clear_error() {
    use std::process::{Command, Stdio};

    let mut shell = Command::new("sh");
    shell.args([
        "-c",
        "trap '' XFSZ; ulimit -f 64; exec \"$0\" -c \"$1\"",
        env!("CARGO_BIN_EXE_ladle"),
        BIG_SORT,
    ]);
    let run = Run::of(shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    assert_has(&run.failure(1), &["cannot spill", "free space", "memory_limit"]);
}
