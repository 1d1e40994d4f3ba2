//! Several processes on one catalog file.

use ladle::{Engine, ErrorKind};

use crate::cli::{Run, Workdir, assert_has};
use crate::support::SessionExt;

fn with_sources() -> Workdir {
    let here = Workdir::new();
    here.sqlite("one.db", "CREATE TABLE t AS SELECT 1 AS n");
    here.sqlite("two.db", "CREATE TABLE t AS SELECT 2 AS n");
    here
}

fn elsewhere(here: &Workdir, sql: &str) -> String {
    here.csv(&["--catalog", "c.db", "-c", sql])
}

#[tokio::test]
async fn a_running_process_sees_what_another_adds_and_drops() {
    let here = with_sources();
    let mut session = Engine::open(here.path("c.db")).await.unwrap().session();
    elsewhere(
        &here,
        "ATTACH 'one.db' AS s; CREATE FUNCTION f(x) AS x * 10; CREATE VIEW v AS SELECT f(n) FROM s.t",
    );
    assert_eq!(session.value("SELECT * FROM v").await, "10");
    elsewhere(&here, "CREATE OR REPLACE FUNCTION f(x) AS x * 100; DETACH s; ATTACH 'two.db' AS s");
    assert_eq!(session.value("SELECT * FROM v").await, "200");
    elsewhere(&here, "DROP VIEW v; DROP FUNCTION f; DETACH s");
    for listing in ["SHOW SOURCES", "SHOW FUNCTIONS", "SHOW TABLES"] {
        assert!(session.rows(listing).await.is_empty(), "{listing}");
    }
}

#[tokio::test]
async fn another_runs_source_option_does_not_redirect_a_running_process() {
    let here = with_sources();
    let engine = Engine::open(here.path("c.db")).await.unwrap();
    engine.attach("s", here.path("one.db").to_str().unwrap()).await.unwrap();
    assert_eq!(here.csv(&["--catalog", "c.db", "--source", "s=two.db", "-c", "SELECT n FROM s.t"]), "n\n2\n");
    assert_eq!(engine.session().value("SELECT n FROM s.t").await, "1");
}

#[test]
fn no_update_is_lost_and_a_name_has_one_winner() {
    let here = with_sources();
    let start = |process: usize| {
        let own = (0..12).map(|n| format!("CREATE VIEW v{process}_{n} AS SELECT n FROM s.t; ANALYZE s.t;"));
        let sql = format!(
            "CREATE VIEW IF NOT EXISTS common AS SELECT 1; {} CREATE FUNCTION winner() AS {process}",
            own.collect::<String>()
        );
        here.spawn(&["--catalog", "c.db", "--source", "s=one.db", "-c", &sql])
    };
    let runs: Vec<_> = (0..6).map(start).collect::<Vec<_>>().into_iter().map(Run::of).collect();
    let winners: Vec<_> = (0..6).filter(|process| runs[*process].status == Some(0)).collect();
    for run in runs.iter().filter(|run| run.status != Some(0)) {
        assert_has(&run.stderr, &["function winner already exists"]);
    }
    assert_eq!(winners.len(), 1);
    assert_eq!(elsewhere(&here, "SELECT winner() AS n"), format!("n\n{}\n", winners[0]));
    assert_eq!(elsewhere(&here, "SHOW TABLES").matches(",view\n").count(), 6 * 12 + 1);
}

#[tokio::test]
async fn a_program_that_knows_no_checksum_can_change_a_definition() {
    let here = Workdir::new();
    elsewhere(&here, "CREATE VIEW v AS SELECT 1");
    let mut session = Engine::open(here.path("c.db")).await.unwrap().session();
    here.sqlite("c.db", "INSERT OR REPLACE INTO views VALUES ('v', 'v', '[]', 'SELECT 2')");
    assert_eq!(session.value("SELECT * FROM v").await, "2");
}

#[tokio::test]
async fn a_file_that_a_newer_ladle_takes_over_is_no_longer_written() {
    let here = Workdir::new();
    elsewhere(&here, "CREATE VIEW v AS SELECT 1");
    let mut session = Engine::open(here.path("c.db")).await.unwrap().session();
    here.sqlite("c.db", "PRAGMA user_version = 2");
    let before = std::fs::read(here.path("c.db")).unwrap();
    assert_eq!(session.try_outcome("DROP VIEW v").await.unwrap_err().kind(), ErrorKind::Catalog);
    assert_eq!(session.value("SELECT * FROM v").await, "1");
    assert!(std::fs::read(here.path("c.db")).unwrap() == before);
}
