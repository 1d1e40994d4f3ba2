//! The public API, and the statements that are not queries.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use ladle::arrow::array::AsArray;
use ladle::{Engine, ErrorKind, Position, Session, Value};

use crate::cli::{assert_has, with_password};
use crate::support::{Fixture, SOURCES, SessionExt};

/// For each server, a view named `slow` that outlasts any test.
pub const SLOW_VIEWS: [(&str, &str); 2] = [
    ("pg", "CREATE VIEW slow AS SELECT 1 AS n FROM pg_sleep(600)"),
    ("my", "CREATE VIEW slow AS SELECT sleep(600) AS n"),
];

pub async fn wait_for_slow_queries(fixture: &Fixture, source: &str, count: usize) {
    let sql = match source {
        "pg" => {
            "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'"
        }
        _ => "SELECT 1 FROM information_schema.processlist WHERE db = database() AND state = 'User sleep'",
    };
    for _ in 0..3_000 {
        if fixture.run(source, sql).await.len() == count {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("{source} never came to run {count} slow queries");
}

pub async fn refusal(session: &mut Session, sql: &str) -> String {
    session.try_outcome(sql).await.expect_err(sql).to_string()
}

#[tokio::test]
async fn a_result_tells_rows_from_no_rows() {
    let mut session = Engine::new().session();
    let set = session.run("SET pushdown = off").await.unwrap();
    assert!(!set.returns_rows() && set.schema().fields().is_empty());
    assert!(set.collect().await.unwrap().is_empty());

    let empty = session.run("SELECT 1 AS n WHERE false").await.unwrap();
    assert!(empty.returns_rows());
    assert_eq!(empty.schema().field(0).name(), "n");
    assert!(empty.collect().await.unwrap().iter().all(|batch| batch.num_rows() == 0));
}

#[tokio::test]
async fn tasks_share_an_engine_and_parameters_stay_values() {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all("CREATE TABLE t (id int, s varchar(20)); INSERT INTO t VALUES (1, 'it''s'), (2, 'no')")
        .await;
    let engine = fixture.engine().await;
    let tasks = SOURCES.map(|source| {
        let mut session = engine.clone().session();
        tokio::spawn(async move {
            let sql = format!("SELECT s FROM {source}.t WHERE s = $1 AND id < $2");
            let mut result =
                session.run_with(&sql, &[Value::Text("it's".into()), Value::Int(5)]).await.unwrap();
            let batches: Vec<_> = result.by_ref().try_collect().await.unwrap();
            assert_eq!(batches[0].column(0).as_string::<i32>().iter().collect::<Vec<_>>(), [Some("it's")]);
            assert_eq!(batches[0].schema(), result.schema());
            result.metrics().sources
        })
    });
    for (source, task) in SOURCES.into_iter().zip(tasks) {
        let used = task.await.unwrap();
        assert_eq!((used.len(), used[0].name.as_str(), used[0].rows), (1, source, 1));
    }
    engine.close().await;
}

#[tokio::test]
async fn dropping_a_result_stops_its_source() {
    let fixture = Fixture::new().await;
    let mut session = fixture.session().await;
    for (source, view) in SLOW_VIEWS {
        fixture.run(source, view).await;
        let sql = format!("SELECT * FROM {source}.slow");
        tokio::select! {
            outcome = session.try_outcome(&sql) => panic!("it ended with {outcome:?}"),
            () = wait_for_slow_queries(&fixture, source, 1) => {}
        }
        wait_for_slow_queries(&fixture, source, 0).await;
    }
}

#[tokio::test]
async fn errors_have_a_kind_and_a_position() {
    let fixture = Fixture::new().await;
    let engine = Engine::new();
    let wrong = engine.attach("crm", &with_password(fixture.url("pg"), Some("wrong"))).await.unwrap_err();
    assert_eq!(wrong.kind(), ErrorKind::Authentication);
    assert!(!engine.attach("pg://ann:hunter2@db", "crm").await.unwrap_err().to_string().contains("hunter2"));

    let mut session = engine.session();
    assert!(session.rows("SHOW SOURCES").await.is_empty());
    let syntax = session.run("SELECT 1\nLIMIT FIRST 1 oops").await.unwrap_err();
    assert_eq!(
        (syntax.kind(), syntax.position()),
        (ErrorKind::Invalid, Some(Position { line: 2, column: 15 }))
    );
    assert!(session.run_with("SHOW ALL", &[Value::Null]).await.is_err());
}

#[tokio::test]
async fn settings_belong_to_a_session() {
    let engine = Engine::new();
    let (mut session, mut other) = (engine.session(), engine.session());
    let defaults = session.rows("SHOW ALL").await;
    for (name, value, shown) in [
        ("pushdown", "FALSE", "off"),
        ("percent_count", "'Exact'", "exact"),
        ("sample_weights", "reservoir", "reservoir"),
        ("sample_root", "rowid", "rowid"),
        ("trust_counts_for", "'10 minutes'", "10m"),
        ("trust_counts_for", "'90s'", "1m 30s"),
    ] {
        session.rows(&format!("SET {name} = {value}")).await;
        assert_eq!(session.value(&format!("SHOW {name}")).await, shown);
    }
    assert_eq!(other.rows("SHOW ALL").await, defaults);

    assert_has(
        &refusal(&mut session, "SET sample_root = ctid").await,
        &["auto, key, rowid, bernoulli, stream"],
    );
    assert_has(&refusal(&mut session, "SET trust_counts_for = 10").await, &["'30s'"]);
    assert_has(&refusal(&mut session, "SHOW push_down").await, &["push_down", "percent_count, pushdown"]);
    session.rows("RESET trust_counts_for").await;
    assert_eq!(session.value("SHOW trust_counts_for").await, "0s");
    assert_eq!(session.value("SHOW sample_root").await, "rowid");
    session.rows("RESET ALL").await;
    assert_eq!(session.rows("SHOW ALL").await, defaults);
}

#[tokio::test]
async fn sources_come_and_go() {
    let fixture = Fixture::new().await;
    fixture.run("pg", "CREATE TABLE t (n int); CREATE VIEW v AS SELECT 1").await;
    let mut session = Engine::new().session();
    let attach = format!("ATTACH '{}' AS crm", fixture.url("pg"));
    session.rows(&attach).await;
    assert_eq!(session.rows("SHOW SOURCES").await, [["crm", &with_password(fixture.url("pg"), None)]]);
    assert_eq!(
        session.rows("SHOW TABLES").await,
        [["crm", "public", "t", "table"], ["crm", "public", "v", "view"]]
    );
    assert_has(&refusal(&mut session, &attach).await, &["crm is already attached"]);
    session.rows("DETACH CRM").await;
    assert_has(&refusal(&mut session, "SELECT * FROM crm.t").await, &["no source named crm"]);
}

#[tokio::test]
async fn describe_gives_types_and_keys() {
    let fixture = Fixture::new().await;
    let table =
        "CREATE TABLE t (id int PRIMARY KEY, a numeric(12,2), b date NOT NULL, c text, UNIQUE (a, b));
                 CREATE INDEX ON t (c)";
    fixture.run("pg", table).await;
    let mut session = fixture.session().await;
    assert_eq!(
        session.rows("DESCRIBE pg.t").await,
        [
            ["id", "INTEGER", "no", "integer", "unique"],
            ["a", "DECIMAL(12,2)", "yes", "numeric(12,2)", "unique (a, b)"],
            ["b", "DATE", "no", "date", "unique (a, b)"],
            ["c", "TEXT", "yes", "text", "indexed"],
        ]
    );
    assert_eq!(
        session.rows("DESCRIBE SELECT a AS x FROM t").await,
        [["x", "DECIMAL(12,2)", "yes", "NULL", "NULL"]]
    );
}

#[tokio::test]
async fn views_are_checked_when_they_are_made() {
    let fixture = Fixture::new().await;
    fixture.run("lite", "CREATE TABLE t (n int); INSERT INTO t VALUES (1), (2)").await;
    let engine = fixture.engine().await;
    let mut session = engine.session();
    session.rows("CREATE VIEW Best (m) AS SELECT n FROM t ORDER BY n DESC LIMIT FIRST 1").await;
    session.rows("CREATE VIEW above AS SELECT m + 1 AS m FROM best").await;
    assert_eq!(engine.session().value("SELECT m FROM above").await, "3");
    assert_eq!(session.rows("DESCRIBE best").await[0][..2], ["m", "BIGINT"]);

    assert_has(&refusal(&mut session, "CREATE VIEW best AS SELECT 1").await, &["already exists"]);
    assert_has(&refusal(&mut session, "CREATE VIEW w AS SELECT nope FROM t").await, &["nope"]);
    refusal(&mut session, "CREATE VIEW w (a, b) AS SELECT 1").await;
    refusal(&mut session, "CREATE OR REPLACE VIEW best AS SELECT m FROM above").await;
    session.rows("CREATE VIEW IF NOT EXISTS best AS SELECT 8 AS m").await;
    assert_eq!(session.value("SELECT m FROM above").await, "3");
    session.rows("CREATE OR REPLACE VIEW best AS SELECT 8 AS m").await;
    assert_eq!(session.value("SELECT m FROM above").await, "9");

    session.rows("DROP VIEW BEST").await;
    session.rows("DROP VIEW IF EXISTS best").await;
    assert_has(&refusal(&mut session, "DROP VIEW best").await, &["no view named best"]);
    assert_has(&refusal(&mut session, "SELECT * FROM above").await, &["best"]);
}
