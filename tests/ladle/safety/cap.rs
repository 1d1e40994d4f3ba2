//! Connections per source are capped, and waiting for one never ends in a deadlock.

use futures::StreamExt;
use ladle::{Engine, ErrorKind, adapter};
use tokio::task::JoinSet;

use super::{SERVERS, assert_fails, endless_fixture, engine_at, operators, with_options};
use crate::library::refusal;
use crate::support::relay::Relay;
use crate::support::{SOURCES, SessionExt, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn sixty_four_statements_take_two_sources_in_opposite_orders() {
    let (fixture, engine) = (endless_fixture().await, Engine::new());
    let mut relays = Vec::new();
    for source in SERVERS {
        let relay = Relay::to(fixture.url(source)).await;
        engine.attach(source, &with_options(relay.url(), "max_connections=3")).await.unwrap();
        relays.push((relay.connections(), relay));
    }
    let mut clients = JoinSet::new();
    for client in 0..64 {
        let (first, second, mut session) = (SERVERS[client % 2], SERVERS[1 - client % 2], engine.session());
        let sql = match client % 4 {
            0 | 1 => format!("SELECT count(*) FROM {second}.t WHERE n <= (SELECT max(n) FROM {first}.t)"),
            _ => format!("SELECT count(*) FROM {first}.t a JOIN {second}.t b ON a.n = b.n"),
        };
        clients.spawn(async move {
            // Plain scans are never cancelled, and a cancel would be a connection outside the cap.
            session.rows("SET pushdown = off").await;
            session.value(&sql).await
        });
    }
    assert_eq!(clients.join_all().await, ["1000"; 64]);
    for (after_attach, relay) in relays {
        assert!((1..=2).contains(&(relay.connections() - after_attach)), "{}", relay.url());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_connections_serve_any_statement() {
    let fixture = operators::fixture().await;
    let many = vec!["SELECT x.k FROM s.a x JOIN s.a y ON y.id = x.k WHERE x.id = 1"; 20].join(" UNION ALL ");
    // Statistics are read, and a marker too, while the subquery's snapshot is held.
    let late =
        "SELECT a.tag FROM other.b LEFT JOIN s.a ON a.k = b.k LIMIT SAMPLE (SELECT min(id) + 4 FROM s.a)";
    for source in SOURCES {
        let engine = engine_at(&with_options(fixture.url(source), "max_connections=2")).await;
        engine.attach("other", fixture.url("lite")).await.unwrap();
        let mut clients = JoinSet::new();
        for (sql, rows) in [(late, 5), (&many, 20), (late, 5), (late, 5)] {
            let (mut session, sql) = (engine.session(), sql.to_owned());
            clients.spawn(async move { assert_eq!(session.rows(&sql).await.len(), rows) });
        }
        clients.join_all().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn unread_results_end_a_wait_with_an_error_that_names_the_cap() {
    let fixture = endless_fixture().await;
    for source in SOURCES {
        let url = with_options(fixture.url(source), "max_connections=3&queue_timeout=0.3");
        let mut session = engine_at(&url).await.session();
        let mut results = Vec::new();
        for _ in 0..10 {
            results.push(session.run("SELECT * FROM s.endless").await.unwrap());
        }
        for result in &mut results[..2] {
            result.next().await.unwrap().unwrap();
        }
        let error = results[2].next().await.unwrap().unwrap_err();
        assert_fails(
            &error,
            ErrorKind::Unavailable,
            &["source s: ", "max_connections = 3", "unread results"],
        );
        assert_eq!(session.rows("DESCRIBE s.t").await.len(), 1);

        // Stopping a result takes no place under the cap, or it could never make room.
        results.remove(0);
        let count = async || session.try_outcome("SELECT count(*) FROM s.t").await.is_ok();
        eventually("there was room again", count).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_adapter_may_have_two_names() {
    let (fixture, engine) = (endless_fixture().await, Engine::new());
    let shared = adapter::open(&with_options(fixture.url("lite"), "max_connections=3")).unwrap();
    for name in ["x", "y", "z"] {
        engine.attach_adapter(name, shared.clone()).await.unwrap();
    }
    let mut clients = JoinSet::new();
    for _ in 0..16 {
        let mut session = engine.session();
        clients.spawn(async move { session.value("SELECT count(*) FROM x.t JOIN y.t USING (n)").await });
    }
    assert_eq!(clients.join_all().await, ["1000"; 16]);
    let three = "SELECT count(*) FROM x.t JOIN y.t USING (n) JOIN z.t USING (n)";
    assert!(refusal(&mut engine.session(), three).await.contains("max_connections = 3 is too few"));
}

#[test]
fn bad_limits_are_refused_by_name() {
    for base in ["postgres://127.0.0.1/db", "mysql://127.0.0.1/db", "sqlite://file.db"] {
        for (name, value) in [("max_connections", "1"), ("max_connections", "many"), ("queue_timeout", "-1")]
        {
            let error = adapter::open(&format!("{base}?{name}={value}")).err().unwrap();
            assert!(error.to_string().contains(&format!("{name} is not a number")), "{error}");
        }
    }
}
