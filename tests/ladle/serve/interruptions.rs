//! Work that ends early, or waits for its client.

use std::pin::pin;
use std::process::Command;

use futures::{StreamExt, TryStreamExt};
use tokio_postgres::NoTls;
use tokio_postgres::error::SqlState;

use super::{Server, state};
use crate::library::{SLOW_VIEWS, wait_for_slow_queries};
use crate::support::Fixture;

async fn with_slow_views() -> (Fixture, Server) {
    let fixture = Fixture::new().await;
    for (source, view) in SLOW_VIEWS {
        fixture.run(source, view).await;
    }
    let server = Server::on(&fixture);
    (fixture, server)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancel_request_or_a_vanished_client_stops_the_source() {
    let (fixture, server) = with_slow_views().await;
    for (source, _) in SLOW_VIEWS {
        let sql = format!("SELECT * FROM {source}.slow");
        let (client, connection) = tokio_postgres::connect(&server.url(), NoTls).await.unwrap();
        let connection = tokio::spawn(connection);
        let cancel = async {
            wait_for_slow_queries(&fixture, source, 1).await;
            client.cancel_token().cancel_query(NoTls).await.unwrap();
        };
        assert_eq!(state(tokio::join!(client.query(&sql, &[]), cancel).0), SqlState::QUERY_CANCELED);
        wait_for_slow_queries(&fixture, source, 0).await;

        let vanish = async {
            wait_for_slow_queries(&fixture, source, 1).await;
            connection.abort();
        };
        assert!(tokio::join!(client.simple_query(&sql), vanish).0.unwrap_err().is_closed());
        wait_for_slow_queries(&fixture, source, 0).await;
    }
}

#[tokio::test]
async fn an_endless_result_streams_and_can_be_cancelled() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let rows = client.query_raw("SELECT n FROM generate_series(1, $1) g(n)", [1i64 << 60]).await.unwrap();
    let mut rows = pin!(rows.map_ok(|row| row.get::<_, i64>(0)));
    assert_eq!(rows.by_ref().take(3).try_collect::<Vec<_>>().await.unwrap(), [1, 2, 3]);
    client.cancel_token().cancel_query(NoTls).await.unwrap();
    // What still comes is what the sockets held.
    assert_eq!(
        state(rows.take(5_000_000).try_for_each(|_| async { Ok(()) }).await),
        SqlState::QUERY_CANCELED
    );
    assert_eq!(client.query_one("SELECT 7", &[]).await.unwrap().get::<_, i64>(0), 7);
    let slow = "SET statement_timeout = 50; SELECT sum(n) FROM generate_series(1, 1000000000000) g(n)";
    assert_eq!(state(client.simple_query(slow).await), SqlState::QUERY_CANCELED);
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_of_the_catalog_are_bounded_like_any_other() {
    let server = Server::start(&[]);
    let client = server.client().await;
    let deep = format!("SELECT 1{} FROM pg_class", "+1".repeat(100_000));
    assert!(client.simple_query(&deep).await.is_err());
    let slow = "SET statement_timeout = 50;
                SELECT max(a.oid + b.oid + c.oid + d.oid) FROM pg_type a, pg_type b, pg_type c, pg_type d";
    assert_eq!(state(client.simple_query(slow).await), SqlState::QUERY_CANCELED);
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_tells_clients_and_stops_their_work() {
    let (fixture, mut server) = with_slow_views().await;
    let client = server.client().await;
    let terminate = async {
        wait_for_slow_queries(&fixture, "pg", 1).await;
        assert!(
            Command::new("sh")
                .arg("-c")
                .arg(format!("kill {}", server.0.process.id()))
                .status()
                .unwrap()
                .success()
        );
    };
    assert_eq!(
        state(tokio::join!(client.simple_query("SELECT * FROM pg.slow"), terminate).0),
        SqlState::ADMIN_SHUTDOWN
    );
    assert_eq!(server.0.process.wait().unwrap().code(), Some(0));
    wait_for_slow_queries(&fixture, "pg", 0).await;
}
