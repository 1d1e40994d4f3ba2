//! However a statement ends, its sources are left with no running statement and no open transaction.
//!
//! With `--nocapture` these print the delay from the event until a writer gets the table's exclusive lock.

use std::time::{Duration, Instant};

use futures::StreamExt;
use ladle::ErrorKind;
use tokio::sync::Mutex;

use super::{SERVERS, assert_fails, endless_fixture, engine_at};
use crate::cli::{Run, Workdir, send};
use crate::support::direct::Direct;
use crate::support::{Fixture, SessionExt, eventually};

/// One keeps its connection full of rows, and the other computes and sends none.
const QUERIES: [(&str, &str); 2] =
    [("streaming", "SELECT * FROM s.endless"), ("silent", "SELECT max(n) FROM s.endless")];

/// How many of our sessions run a statement or are in a transaction.
async fn busy_sessions(fixture: &Fixture, source: &str) -> usize {
    if source == "pg" {
        let sql = "SELECT 1 FROM pg_stat_activity
                   WHERE datname = current_database() AND application_name = 'ladle' AND state <> 'idle'";
        return fixture.run(source, sql).await.len();
    }
    // InnoDB refreshes its list of transactions only after a pause in which nobody has asked for it.
    static TURN: Mutex<()> = Mutex::const_new(());
    let _turn = TURN.lock().await;
    tokio::time::sleep(Duration::from_millis(110)).await;
    let sql = "SELECT 1 FROM information_schema.processlist WHERE db = database() AND id <> connection_id()
               AND (command <> 'Sleep' OR id IN (SELECT trx_mysql_thread_id FROM information_schema.innodb_trx))";
    fixture.run(source, sql).await.len()
}

/// Waits until the source is reading the view. Describing it names it too, but under no alias.
pub async fn reading(fixture: &Fixture, source: &str) {
    let (text, sessions) = match source {
        "pg" => (
            "query",
            "pg_stat_activity WHERE datname = current_database() AND state = 'active' AND pid <> pg_backend_pid()",
        ),
        _ => ("info", "information_schema.processlist WHERE db = database() AND id <> connection_id()"),
    };
    let sql = format!("SELECT 1 FROM {sessions} AND lower({text}) LIKE '%t0%endless%'");
    eventually("the statement ran", async || !fixture.run(source, &sql).await.is_empty()).await;
}

pub async fn assert_nothing_is_left(fixture: &Fixture, source: &str, event: &str, since: Instant) {
    let lock = match source {
        "pg" => "BEGIN; SET LOCAL lock_timeout = '60s'; LOCK TABLE t; COMMIT",
        _ => "SET lock_wait_timeout = 60; LOCK TABLES t WRITE; UNLOCK TABLES",
    };
    fixture.run(source, lock).await;
    println!("{source}, {event}: {:.1?}", since.elapsed());
    eventually(event, async || busy_sessions(fixture, source).await == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_limit_a_drop_and_a_timeout() {
    let fixture = endless_fixture().await;
    for source in SERVERS {
        let mut session = engine_at(fixture.url(source)).await.session();
        // Without pushdown, the source is given no limit that would end it.
        let sql = "SELECT n FROM s.endless LIMIT FIRST 3000";
        let mut plain = session.clone();
        plain.rows("SET pushdown = off").await;
        let mut result = plain.run(sql).await.unwrap();
        while result.next().await.transpose().unwrap().is_some() {}
        assert_nothing_is_left(&fixture, source, "a reached limit", Instant::now()).await;

        for (kind, sql) in QUERIES {
            let mut result = session.run(sql).await.unwrap();
            tokio::select! {
                () = async { result.next().await.unwrap().map(drop).unwrap(); std::future::pending().await } => {}
                () = reading(&fixture, source) => {}
            }
            assert!(busy_sessions(&fixture, source).await > 0);
            drop(result);
            assert_nothing_is_left(&fixture, source, &format!("a dropped result, {kind}"), Instant::now())
                .await;
        }

        session.rows("SET statement_timeout = '1s'").await;
        for (kind, sql) in QUERIES {
            let deadline = Instant::now() + Duration::from_secs(1);
            let mut result = session.run(sql).await.unwrap();
            // After its first rows, nobody pulls the streaming one.
            let first = result.next().await.unwrap();
            assert_nothing_is_left(&fixture, source, &format!("a timeout, {kind}"), deadline).await;
            let error = if let Err(error) = first { error } else { result.collect().await.unwrap_err() };
            assert_fails(&error, ErrorKind::Timeout, &[]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_signal() {
    let (fixture, here) = (endless_fixture().await, Workdir::new());
    for source in SERVERS {
        let attach = format!("s={}", fixture.url(source));
        for (signal, status) in [("INT", 130), ("TERM", 143)] {
            for (kind, sql) in QUERIES {
                let child = here.spawn(&["--source", &attach, "--format", "csv", "-c", sql]);
                reading(&fixture, source).await;
                let sent = Instant::now();
                send(signal, &child);
                assert_nothing_is_left(&fixture, source, &format!("SIG{signal}, {kind}"), sent).await;
                assert_eq!(Run::of(child).status, Some(status));
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_wait_for_somebody_elses_lock() {
    let fixture = endless_fixture().await;
    for (source, lock) in [("pg", "BEGIN; LOCK TABLE t"), ("my", "LOCK TABLES t WRITE")] {
        let mut session = engine_at(fixture.url(source)).await.session();
        session.rows("SET sample_root = rowid").await;
        let statements = ["SELECT * FROM s.t", "SELECT * FROM s.t LIMIT SAMPLE 1", "ANALYZE s.t AT SOURCE"];
        for sql in statements {
            session.rows(sql).await;
        }
        let mut holder = Direct::connect(fixture.url(source)).await.unwrap();
        holder.run(lock).await.unwrap();
        let waiting = match source {
            "pg" => {
                "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
            }
            _ => {
                "SELECT 1 FROM information_schema.processlist WHERE db = database() AND state LIKE 'Waiting for%'"
            }
        };
        let is_waiting = async || !fixture.run(source, waiting).await.is_empty();
        for sql in statements {
            tokio::select! {
                outcome = session.try_outcome(sql) => panic!("{sql} ended with {outcome:?}"),
                () = eventually(sql, is_waiting) => {}
            }
            eventually("it stopped waiting", async || !is_waiting().await).await;
        }
    }
}
