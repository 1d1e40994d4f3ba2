//! `SET statement_timeout`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use ladle::{Engine, ErrorKind};

use super::{assert_fails, endless_fixture, engine_at};
use crate::cli::{Workdir, assert_has};
use crate::library::refusal;
use crate::support::{SOURCES, SessionExt, eventually};

#[tokio::test]
async fn it_is_written_as_in_postgres() {
    let mut session = Engine::new().session();
    assert_eq!(session.value("SHOW statement_timeout").await, "0");
    for (value, shown) in [
        ("5000", "5s"),
        ("'2500'", "2s 500ms"),
        ("'5s'", "5s"),
        ("'1.5 s'", "1s 500ms"),
        ("'2min'", "2m"),
        ("'1h'", "1h"),
        ("0", "0"),
        ("'1d'", "1day"),
        ("DEFAULT", "0"),
    ] {
        session.rows(&format!("SET statement_timeout = {value}")).await;
        assert_eq!(session.value("SHOW statement_timeout").await, shown);
    }
    for value in ["-1", "soon", "'NaN'", "1e300"] {
        assert_has(
            &refusal(&mut session, &format!("SET statement_timeout = {value}")).await,
            &["milliseconds"],
        );
    }
    session.rows("SET statement_timeout = 1e22").await;
    assert_eq!(session.value("SELECT 1").await, "1");
}

/// Each would take hours, and none waits for a source.
const COMPUTATIONS: [&str; 8] = [
    "SELECT count(*) FROM generate_series(1, 1000000000000000)",
    "SELECT count(*) FROM generate_series(1, 1000000000000000) g (n) WHERE n < 0",
    "SELECT sum(a.n + c.n) FROM generate_series(1, 20000) a (n), generate_series(1, 20000) b (n), \
     generate_series(1, 20000) c (n)",
    "SELECT count(*) FROM generate_series(1, 200000) a (n), generate_series(1, 200000) b (n) \
     WHERE md5((a.n + b.n)::text) = ''",
    "SELECT count(*) FROM generate_series(1, 200000) a (n) JOIN generate_series(1, 200000) b (n) \
     ON a.n / 1000000 = b.n / 1000000 AND md5((a.n + b.n)::text) = ''",
    "SELECT n FROM generate_series(1, 1000000000000000) g (n) ORDER BY -n",
    "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r",
    "SELECT 1 LIMIT FIRST (SELECT count(*) FROM generate_series(1, 1000000000000000))",
];

/// On one thread, where a computation that did not yield would keep the timer from running. The runtime's
/// end waits for work on other threads.
#[test]
fn it_stops_a_computation_and_so_does_a_drop() {
    for sql in COMPUTATIONS {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let started = Instant::now();
        runtime.block_on(async {
            let mut session = Engine::new().session();
            assert!(
                tokio::time::timeout(Duration::from_millis(500), session.try_outcome(sql)).await.is_err()
            );
            session.rows("SET statement_timeout = 500").await;
            let error = session.try_outcome(sql).await.unwrap_err();
            assert_fails(&error, ErrorKind::Timeout, &["statement_timeout of 500ms"]);
        });
        drop(runtime);
        println!("{:?} late: {sql}", (started.elapsed() - Duration::from_secs(1)) / 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_covers_every_kind_of_statement() {
    let fixture = endless_fixture().await;
    for source in SOURCES {
        let mut session = engine_at(fixture.url(source)).await.session();
        session.rows("SET statement_timeout = '300ms'").await;
        for sql in [
            "SELECT * FROM s.endless WHERE n < 0",
            "SELECT * FROM s.endless WHERE n < 0 UNION ALL SELECT 1, 'one'",
            "EXPLAIN ANALYZE SELECT max(n) FROM s.endless",
            "ANALYZE s.endless",
        ] {
            assert_fails(&session.try_outcome(sql).await.unwrap_err(), ErrorKind::Timeout, &[]);
        }
        session.rows("RESET statement_timeout").await;
        assert_eq!(session.value("SELECT count(*) FROM s.t").await, "1000");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_frees_a_result_that_nobody_pulls() {
    let (fixture, engine) = (endless_fixture().await, Engine::new());
    let adapter = ladle::adapter::open(fixture.url("lite")).unwrap();
    engine.attach_adapter("s", adapter.clone()).await.unwrap();
    let mut session = engine.session();
    session.rows("DESCRIBE s.endless").await;
    session.rows("SET statement_timeout = '2s'").await;
    let mut result = session.run("SELECT * FROM s.endless").await.unwrap();
    drop((session, engine));
    eventually("the statement let go of its source", async || Arc::strong_count(&adapter) == 1).await;
    assert_fails(&result.next().await.unwrap().unwrap_err(), ErrorKind::Timeout, &[]);
    assert!(result.next().await.is_none());
}

#[test]
fn it_fails_the_command() {
    let script = format!("SET statement_timeout = 100; {}", COMPUTATIONS[0]);
    assert_has(&Workdir::new().run(&["-c", &script]).failure(1), &["statement_timeout of 100ms"]);
}
