//! The Nth step of the talk with a source is cut or stalled, for every N, under each operator.

use std::time::Duration;

use futures::{StreamExt, stream};
use ladle::{ErrorKind, Session, adapter};

use super::operators::{self, CASES, Expected};
use super::{SERVERS, assert_fails, endless_fixture, engine_at, with_options};
use crate::cli::{Run, Workdir, assert_has};
use crate::support::relay::{Fault, Relay};
use crate::support::{Fixture, SessionExt};

const FAULTS: [Fault; 3] = [Fault::Cut, Fault::CutMidway, Fault::Stall];
/// Milliseconds. It doubles whenever a busy machine uses it up before the stall.
const FIRST_TIMEOUT: u32 = 200;

#[derive(Clone, Copy, PartialEq)]
enum Start {
    /// With descriptions and statistics cached.
    Warm,
    /// So that those are among the steps.
    Cold,
}

struct Sweep<'a> {
    fixture: &'a Fixture,
    expected: &'a Expected,
    relay: Relay,
    start: Start,
    timeout: u32,
}

impl Sweep<'_> {
    async fn new_session(&self) -> Session {
        self.expected.case.session(self.fixture, adapter::open(self.relay.url()).unwrap()).await.unwrap()
    }

    /// Returns the number of steps that were failed, and how many of those failed the query.
    async fn run(&mut self, fault: Fault, session: &mut Session) -> (usize, usize) {
        let (sql, mut step, mut failures) = (self.expected.case.sql(), 0, 0);
        loop {
            let context = format!("{fault:?} at step {step} of {}", self.relay.url());
            if self.start == Start::Cold {
                *session = self.new_session().await;
            }
            let mut tried = session.clone();
            if fault == Fault::Stall {
                tried.rows(&format!("SET statement_timeout = {}", self.timeout)).await;
            }
            self.relay.arm(fault, step);
            let outcome = tried.try_outcome(&sql).await;
            let (has_struck, failures_before) = (self.relay.disarm(), failures);
            match outcome {
                Ok(outcome) => self.expected.assert_matches(&outcome.rows, &context),
                Err(error) if !has_struck => {
                    assert_fails(&error, ErrorKind::Timeout, &[]);
                    self.timeout *= 2;
                    continue;
                }
                Err(error) if fault == Fault::Stall => {
                    assert_fails(&error, ErrorKind::Timeout, &["statement_timeout"]);
                    failures += 1;
                }
                Err(error) => {
                    assert_fails(&error, ErrorKind::Unavailable, &["source s: ", "connect"]);
                    failures += 1;
                }
            }
            if !has_struck {
                return (step, failures);
            }
            // The next query must do without the connection that failed this one. But nothing waits for the
            // answer to a ROLLBACK, so a connection that stalled there is idle, and may be taken.
            let mut next = std::pin::pin!(session.rows(&sql));
            let patience = Duration::from_secs(if failures > failures_before { 10 } else { 0 });
            let early = tokio::time::timeout(patience, &mut next).await;
            self.relay.heal();
            let rows = if let Ok(rows) = early { rows } else { next.await };
            self.expected.assert_matches(&rows, &format!("after {context}"));
            step += 1;
        }
    }
}

async fn sweep(fixture: &Fixture, source: &str, expected: &Expected, start: Start) {
    let relay = Relay::to(fixture.url(source)).await;
    let mut sweep = Sweep { fixture, expected, relay, start, timeout: FIRST_TIMEOUT };
    let mut session = sweep.new_session().await;
    expected.case.assert_is_reached(&mut session).await;
    for fault in FAULTS {
        let (steps, failures) = sweep.run(fault, &mut session).await;
        println!("{source}, {}, {fault:?}: {steps} steps, {failures} errors", expected.case.name);
        assert!(steps > 0 && (failures > 0 || fault != Fault::Stall));
    }
}

async fn sweep_all_operators(source: &str) {
    let fixture = &operators::fixture().await;
    let each = |case: &'static operators::Case| async move {
        sweep(fixture, source, &case.expected(fixture).await, Start::Warm).await;
    };
    stream::iter(CASES).for_each_concurrent(3, each).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_operator_on_postgres() {
    sweep_all_operators("pg").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn each_operator_on_mysql() {
    sweep_all_operators("my").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn descriptions_and_statistics() {
    let fixture = operators::fixture().await;
    let case = CASES.iter().find(|case| case.name == "sample by key").unwrap();
    let expected = case.expected(&fixture).await;
    futures::future::join_all(SERVERS.map(|source| sweep(&fixture, source, &expected, Start::Cold))).await;
}

/// The table is read in ranges, on several connections. Its steps are too many to fail each.
#[tokio::test(flavor = "multi_thread")]
async fn a_parallel_scan() {
    const ROWS: usize = 24_000;
    let fixture = Fixture::new().await;
    let table =
        format!("CREATE TABLE wide AS SELECT n, repeat('x', 1000) AS s FROM generate_series(1, {ROWS}) n");
    fixture.run("pg", &table).await;
    let relay = Relay::to(fixture.url("pg")).await;
    let mut session = engine_at(relay.url()).await.session();
    let mut count = async || {
        let batches = session.run("SELECT * FROM s.wide").await?.collect().await?;
        Ok::<_, ladle::Error>(batches.iter().map(|batch| batch.num_rows()).sum::<usize>())
    };
    for _ in 0..2 {
        assert_eq!(count().await.unwrap(), ROWS);
    }
    assert!(relay.connections() > 1);
    for step in (40..300).step_by(23) {
        relay.arm(Fault::CutMidway, step);
        match count().await {
            Ok(rows) => assert_eq!(rows, ROWS),
            Err(error) => assert_fails(&error, ErrorKind::Unavailable, &["source s: "]),
        }
        assert!(relay.disarm());
    }
    assert_eq!(count().await.unwrap(), ROWS);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_prints_the_whole_answer_or_fails() {
    let (fixture, here) = (operators::fixture().await, Workdir::new());
    for source in SERVERS {
        let (relay, mut failures) = (Relay::to(fixture.url(source)).await, 0);
        let attach = format!("s={}", relay.url());
        for step in 0.. {
            relay.arm(Fault::CutMidway, step);
            let child = here.spawn(&["--source", &attach, "--format", "csv", "-c", "SELECT * FROM s.a"]);
            let run = tokio::task::spawn_blocking(|| Run::of(child)).await.unwrap();
            if run.status == Some(0) {
                assert_eq!(run.stdout.lines().count(), 1 + operators::ROWS as usize);
            } else {
                assert_eq!(run.status, Some(1));
                assert_has(&run.stderr, &["error: ", "source s: "]);
                failures += 1;
            }
            if !relay.disarm() {
                break;
            }
        }
        assert!(failures >= 3, "{source}: {failures}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_source_is_given_up_and_named() {
    let fixture = endless_fixture().await;
    for source in SERVERS {
        let relay = Relay::to(fixture.url(source)).await;
        for (options, timeout, kind, cause) in [
            ("connect_timeout=1", 0, ErrorKind::Unavailable, "source s: it has stopped answering"),
            ("read_timeout=1", 0, ErrorKind::Unavailable, "source s: it sent nothing within read_timeout"),
            ("read_timeout=0", 1000, ErrorKind::Timeout, "while waiting for source s"),
        ] {
            let (url, count) = (with_options(relay.url(), options), "SELECT count(*) FROM s.t");
            // On a busy machine, limits this short may also end work that is not stalled.
            let mut session = ladle::Engine::new().session();
            let attach = format!("ATTACH '{url}' AS s");
            crate::support::eventually("it attached", async || session.run(&attach).await.is_ok()).await;
            let answers = async |session: &mut Session| {
                let counted =
                    async || session.try_outcome(count).await.is_ok_and(|all| all.rows == [["1000"]]);
                crate::support::eventually("it answered", counted).await;
            };
            answers(&mut session).await;
            session.rows(&format!("SET statement_timeout = {timeout}")).await;
            relay.freeze();
            let error = session.try_outcome(count).await.unwrap_err();
            // The last snapshot may have been frozen as it ended, so that this one needed a new connection.
            if !error.to_string().contains("source s: cannot connect") {
                assert_fails(&error, kind, &[cause]);
            }
            relay.heal();
            answers(&mut session).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_slow_query_nor_a_slow_consumer_is_taken_for_a_stall() {
    let fixture = endless_fixture().await;
    fixture.run("pg", "CREATE VIEW slow AS SELECT 0 AS n FROM pg_sleep(5)").await;
    fixture.run("my", "CREATE VIEW slow AS SELECT sleep(5) AS n").await;
    let slow_query = async |source| {
        let relay = Relay::to(fixture.url(source)).await;
        let mut session = engine_at(&with_options(relay.url(), "connect_timeout=3")).await.session();
        let before = relay.connections();
        assert_eq!(session.value("SELECT n FROM s.slow").await, "0");
        assert!(relay.connections() > before, "it checked that the server is alive");
    };
    let slow_consumer = async |source| {
        let mut session = engine_at(&with_options(fixture.url(source), "read_timeout=3")).await.session();
        let mut result = session.run("SELECT * FROM s.endless").await.unwrap();
        result.next().await.unwrap().unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
        for _ in 0..6 {
            result.next().await.unwrap().unwrap();
        }
    };
    tokio::join!(slow_query("pg"), slow_query("my"), slow_consumer("pg"), slow_consumer("my"));
}
