//! Who gets in, and how much they can take.

use std::process::Command;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::error::SqlState;

use super::{PASSWORD, Server, connect, psql, serve, state};
use crate::cli::{Run, Workdir, assert_has};

#[test]
fn it_does_not_start_without_a_password_or_with_unsound_tls() {
    let here = Workdir::new();
    let refusal = |command: &mut Command| Run::of(command.spawn().unwrap()).failure(1);
    let on_any_port = |more: &[&str]| serve(&here, &[&["--listen", "0"], more].concat());
    assert_has(&refusal(on_any_port(&[]).env_remove("LADLE_PASSWORD")), &["LADLE_PASSWORD"]);
    assert_has(&refusal(on_any_port(&[]).env("LADLE_PASSWORD", "")), &["LADLE_PASSWORD"]);
    // Without a password it could not listen there even if this check were gone.
    for address in ["0.0.0.0:0", "[::]:0"] {
        assert_has(
            &refusal(serve(&here, &["--listen", address]).env_remove("LADLE_PASSWORD")),
            &["needs TLS"],
        );
    }
    here.certificate("one", "");
    here.certificate("other", "");
    for (chain, key) in
        [("one.crt", "none"), ("one.key", "one.key"), ("one.crt", "one.crt"), ("one.crt", "other.key")]
    {
        assert_has(
            &refusal(&mut on_any_port(&["--tls-cert", chain, "--tls-key", key])),
            &["cannot set up TLS"],
        );
    }
    assert_has(&refusal(&mut on_any_port(&["--set", "pushdown=maybe"])), &["pushdown cannot be"]);
}

#[tokio::test]
async fn only_ladle_with_its_password_logs_in() {
    let server = Server::start(&[]);
    for url in [server.url().replace(PASSWORD, "wrong"), server.url().replace("//ladle", "//postgres")] {
        assert_eq!(state(connect(&url).await), SqlState::INVALID_PASSWORD);
    }
    let client = server.client().await;
    for sql in ["ATTACH 'any.db' AS a", "CREATE VIEW v AS SELECT 1", "SET memory_limit = 'unlimited'"] {
        assert_eq!(state(client.simple_query(sql).await), SqlState::INSUFFICIENT_PRIVILEGE, "{sql}");
    }
    let raised = format!("{}?options=-c%20memory_limit%3Dunlimited", server.url());
    assert_eq!(state(connect(&raised).await), SqlState::INSUFFICIENT_PRIVILEGE);
}

#[tokio::test]
async fn with_tls_plain_text_is_refused() {
    let here = Workdir::new();
    here.certificate("server", "");
    let server = Server::start_in(&here, &["--tls-cert", "server.crt", "--tls-key", "server.key"]);
    for binding in ["require", "disable"] {
        let (url, root) = (server.url(), here.path("server.crt"));
        let url =
            format!("{url}?sslmode=verify-full&sslrootcert={}&channel_binding={binding}", root.display());
        assert_eq!(psql(&url, &["SELECT 1"]).success(), "1\n");
    }
    assert_eq!(state(connect(&server.url()).await), SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
}

#[tokio::test]
async fn connections_statements_portals_and_messages_are_capped() {
    let caps =
        ["--max-connections=2", "--max-prepared-statements=3", "--max-portals=2", "--max-message-bytes=2000"];
    let server = Server::start(&caps);
    let (first, second) = (server.client().await, server.client().await);
    assert_eq!(state(connect(&server.url()).await), SqlState::TOO_MANY_CONNECTIONS);

    let mut statements = Vec::new();
    for _ in 0..3 {
        statements.push(first.prepare("SELECT 1").await.unwrap());
    }
    assert_eq!(state(first.prepare("SELECT 1").await), SqlState::PROGRAM_LIMIT_EXCEEDED);
    statements.pop();
    first.prepare("SELECT 1").await.unwrap();
    let declare =
        async |name| first.batch_execute(&format!("DECLARE {name} CURSOR WITH HOLD FOR SELECT 1")).await;
    assert!(declare("a").await.is_ok() && declare("b").await.is_ok());
    assert_eq!(state(declare("c").await), SqlState::PROGRAM_LIMIT_EXCEEDED);

    // This ends the connection, and so makes room for another.
    assert_eq!(
        state(second.simple_query(&format!("SELECT '{}'", "x".repeat(2000))).await),
        SqlState::PROGRAM_LIMIT_EXCEEDED
    );
    server.client().await.simple_query(&format!("SELECT '{}'", "x".repeat(1900))).await.unwrap();
}

#[tokio::test]
async fn a_login_is_capped_in_time_and_size() {
    let answer = async |server: &Server, bytes: &[u8]| {
        let (mut socket, mut answer) = (TcpStream::connect(&server.0.address).await.unwrap(), Vec::new());
        socket.write_all(bytes).await.unwrap();
        socket.read_to_end(&mut answer).await.unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    };
    assert_eq!(answer(&Server::start(&["--login-timeout=100ms"]), b"").await, "");
    let server = Server::start(&["--login-timeout=1h"]);
    let start_up = b"\0\0\0\x14\0\x03\0\0user\0ladle\0\0";
    assert_has(&answer(&server, b"\0\x10\0\0").await, &["54000", "limit of 10000"]);
    assert_has(
        &answer(&server, &[start_up, &b"p\0\x10\0\0"[..]].concat()).await,
        &["SCRAM-SHA-256", "54000"],
    );
    assert_has(&answer(&server, &[start_up, &b"Q\0\0\0\x0dSELECT 1\0"[..]].concat()).await, &["08P01"]);
    assert_has(&answer(&server, &[start_up, &b"p\0\0\0\x05\0"[..]].concat()).await, &["08P01"]);
}
