//! Workers and coordinators that go away in the middle of a statement.

use std::time::Instant;

use futures::StreamExt;
use ladle::{ErrorKind, Session};

use super::{Cluster, source_options, with_secret};
use crate::cli::{Listener, assert_has, send};
use crate::safety::leftovers::{assert_nothing_is_left, reading};
use crate::safety::{SERVERS, endless_fixture};
use crate::support::{Fixture, SessionExt, steps};

/// All workers read `pg.t`. Then one streams PostgreSQL's endless view, and one MariaDB's.
const ENDLESS: &str = "SELECT count(*), max(filler) FROM pg.t JOIN (SELECT * FROM pg.endless UNION ALL SELECT * FROM my.endless) u USING (n)";
const SHORT: &str = "SELECT count(*) FROM pg.t JOIN my.t USING (n)";

async fn forced(cluster: &Cluster, fixture: &Fixture) -> Session {
    cluster.session(fixture).await.with(&["use_workers = always", "pushdown = off"]).await
}

async fn under_way(fixture: &Fixture) {
    for source in SERVERS {
        reading(fixture, source).await;
    }
}

async fn assert_sources_are_free(fixture: &Fixture, event: &str) {
    let since = Instant::now();
    for source in SERVERS {
        assert_nothing_is_left(fixture, source, event, since).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_worker_is_named_and_the_others_go_on() {
    let fixture = endless_fixture().await;
    let mut cluster = Cluster::on(&fixture);
    let mut session = forced(&cluster, &fixture).await;
    let mut lost = Vec::new();
    for signal in ["KILL", "TERM", "KILL"] {
        let (mut running, mut worker) = (session.clone(), cluster.workers.remove(0));
        let failing = tokio::spawn(async move { running.try_outcome(ENDLESS).await });
        under_way(&fixture).await;
        let since = Instant::now();
        send(signal, &worker.process);
        let error = failing.await.unwrap().unwrap_err();
        println!("{error}, after {:.1?}", since.elapsed());
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
        assert!(
            error.to_string().starts_with(&format!("worker {} is unavailable", worker.address)),
            "{error}"
        );
        assert_sources_are_free(&fixture, signal).await;
        assert_eq!(worker.process.wait().unwrap().success(), signal == "TERM");

        let next = session.outcome(SHORT).await;
        assert_eq!(next.rows, [["1000"]]);
        assert_has(&next.notices.concat(), &[&format!("worker {} is unavailable", worker.address)]);
        let plan = session.analyzed(SHORT).await;
        let used =
            steps(&plan, "Gather").first().map_or(serde_json::json!([]), |gather| gather["workers"].clone());
        assert_eq!(used, serde_json::json!(cluster.addresses()));
        lost.push(worker);
    }
    let mut again = with_secret(&cluster.here, &["worker", "--listen", &lost[0].address]);
    let back = Listener::start(again.args(source_options(&fixture)));
    assert_has(
        &session.explain(&format!("ANALYZE {SHORT}")).await,
        &[&format!("worker {}: 2000 rows", back.address)],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn lost_workers_leave_no_query_that_sends_no_rows() {
    let fixture = endless_fixture().await;
    let mut cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always"]).await;
    let silent = "SELECT count(*) FROM (SELECT n FROM pg.endless WHERE n < 0) p FULL JOIN (SELECT n FROM my.endless WHERE n < 0) m USING (n)";
    assert_has(&session.explain(silent).await, &["pg.endless, on worker", "my.endless, on worker"]);
    let kill_all = async {
        under_way(&fixture).await;
        cluster.workers.iter_mut().for_each(|worker| worker.process.kill().unwrap());
    };
    let (outcome, ()) = tokio::join!(session.try_outcome(silent), kill_all);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_sources_are_free(&fixture, "all workers were killed").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_worker_is_given_up() {
    let fixture = endless_fixture().await;
    let cluster = Cluster::on(&fixture);
    let (mut session, frozen) = (forced(&cluster, &fixture).await, &cluster.workers[1]);
    let freeze = async {
        under_way(&fixture).await;
        send("STOP", &frozen.process);
    };
    let (outcome, ()) = tokio::join!(session.try_outcome(ENDLESS), freeze);
    assert_has(&outcome.unwrap_err().to_string(), &[&format!("worker {} is unavailable", frozen.address)]);
    assert_eq!(session.value(SHORT).await, "1000");
    send("CONT", &frozen.process);
    assert_sources_are_free(&fixture, "a worker woke").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_stop_however_the_coordinator_ends_a_statement() {
    let fixture = endless_fixture().await;
    let cluster = Cluster::on(&fixture);
    let mut session = forced(&cluster, &fixture).await;
    let streaming = ENDLESS.replace("count(*), max(filler)", "n");

    let mut result = session.run(&streaming).await.unwrap();
    result.next().await.unwrap().unwrap();
    drop(result);
    assert_sources_are_free(&fixture, "a drop").await;

    assert_eq!(session.rows(&format!("{streaming} LIMIT 5")).await.len(), 5);
    assert_sources_are_free(&fixture, "a limit").await;

    let timed_out = session.with(&["statement_timeout = '1s'"]).await.try_outcome(ENDLESS).await;
    assert_eq!(timed_out.unwrap_err().kind(), ErrorKind::Timeout);
    assert_sources_are_free(&fixture, "a timeout").await;

    let script = format!("SET use_workers = always; SET pushdown = off; {ENDLESS}");
    let mut coordinator = cluster.coordinator(&fixture, &["-c", &script]).spawn().unwrap();
    under_way(&fixture).await;
    coordinator.kill().unwrap();
    coordinator.wait().unwrap();
    assert_sources_are_free(&fixture, "a killed coordinator").await;
}
