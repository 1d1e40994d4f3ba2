//! SQLite files that are locked, in WAL mode, or in a directory that we cannot write to.

use std::time::Duration;

use futures::StreamExt;

use super::{endless_sql, engine_at};
use crate::cli::Workdir;
use crate::support::direct::Direct;
use crate::support::{SessionExt, eventually};

const COUNT: &str = "SELECT count(*) FROM s.t";

async fn file(here: &Workdir, journal_mode: &str) -> (String, Direct) {
    let url = format!("sqlite://{}", here.path("what?.db").display());
    let mut writer = Direct::connect(&url).await.unwrap();
    writer.run(&format!("PRAGMA journal_mode = {journal_mode}; {}", endless_sql())).await.unwrap();
    (url, writer)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_waits_for_a_writers_lock_and_gives_up_its_own() {
    let here = Workdir::new();
    let (url, mut writer) = file(&here, "DELETE").await;
    let mut session = engine_at(&url).await.session();
    // The first wait is for the table's description, and the second for its rows.
    for rows in [1001, 1002] {
        writer.run(&format!("BEGIN EXCLUSIVE; INSERT INTO t VALUES ({rows})")).await.unwrap();
        let commit = async {
            tokio::time::sleep(Duration::from_millis(700)).await;
            writer.run("COMMIT").await.unwrap();
        };
        assert_eq!(tokio::join!(session.value(COUNT), commit).0, rows.to_string());
    }

    writer.run("PRAGMA busy_timeout = 0").await.unwrap();
    let mut result = session.run("SELECT * FROM s.endless").await.unwrap();
    result.next().await.unwrap().unwrap();
    assert!(writer.run("BEGIN EXCLUSIVE").await.is_err());
    drop(result);
    eventually("the lock was free", async || writer.run("BEGIN EXCLUSIVE").await.is_ok()).await;
    session.rows("SET statement_timeout = 200").await;
    assert_eq!(session.try_outcome(COUNT).await.unwrap_err().kind(), ladle::ErrorKind::Timeout);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_a_log_neither_waits_for_the_other() {
    let here = Workdir::new();
    let (url, mut writer) = file(&here, "WAL").await;
    let mut session = engine_at(&url).await.session();
    let mut result = session.run("SELECT * FROM s.endless").await.unwrap();
    result.next().await.unwrap().unwrap();
    writer.run("PRAGMA busy_timeout = 0; BEGIN EXCLUSIVE; DELETE FROM t WHERE n > 10").await.unwrap();
    assert_eq!(session.value(COUNT).await, "1000");
    writer.run("COMMIT").await.unwrap();
    assert_eq!(session.value(COUNT).await, "10");
}

#[cfg(unix)]
mod read_only {
    use std::io::{BufRead, BufReader, Write};
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    use std::os::unix::process::CommandExt;
    use std::process::{Child, Command, Stdio};

    use super::*;
    use crate::cli::{Run, assert_has};

    fn set_mode(here: &Workdir, mode: u32) {
        std::fs::set_permissions(here.path(""), std::fs::Permissions::from_mode(mode)).unwrap();
    }

    /// Runs statements on the file, and leaves its directory read-only and without a log.
    fn write(here: &Workdir, sql: &str) {
        set_mode(here, 0o755);
        here.sqlite("s %.db", &format!("PRAGMA journal_mode = WAL; {sql}"));
        set_mode(here, 0o555);
    }

    /// Root may write anywhere, so it runs the command as `nobody`, by a name that `nobody` can reach.
    fn spawn(here: &Workdir) -> Child {
        let program = std::fs::File::open(env!("CARGO_BIN_EXE_ladle")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_ladle"));
        if here.path("").metadata().unwrap().uid() == 0 {
            command = Command::new(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&program)));
            command.uid(65534).gid(65534);
        }
        command.args(["--source", "s=s %.db", "--format", "csv"]).current_dir(here.path(""));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    #[test]
    fn a_file_without_its_log_is_read_but_never_while_it_changes() {
        let here = Workdir::new();
        write(&here, &endless_sql());
        let mut child = spawn(&here);
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut first_row = |sql: &str| {
            writeln!(child.stdin.as_mut().unwrap(), "{sql};").unwrap();
            lines.by_ref().filter(|line| !line.is_empty()).nth(1).unwrap()
        };
        assert_eq!(first_row(COUNT), "1000");
        assert_eq!(
            first_row("SELECT count(*) FROM s.t a LEFT JOIN s.t b ON b.n % 7 = a.n LIMIT SAMPLE 5"),
            "5"
        );
        write(&here, "DELETE FROM t WHERE n > 900");
        assert_eq!(first_row(COUNT), "900");

        first_row("SELECT * FROM s.endless");
        write(&here, "DELETE FROM t WHERE n > 800");
        lines.for_each(drop);
        assert_has(&Run::of(child).failure(1), &["source s: ", "written to during the query"]);
        assert_eq!(here.files(), ["s %.db"]);
        set_mode(&here, 0o755);
    }
}
