//! While writers insert, update and delete, a statement sees one snapshot of each source.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use futures::FutureExt;
use ladle::adapter;
use tokio::sync::Mutex;

use super::operators::{self, CASES, ROWS};
use crate::support::SessionExt;
use crate::support::adapters::before_each_read;
use crate::support::direct::Direct;

struct Writer {
    connection: Mutex<Direct>,
    version: AtomicU32,
}

impl Writer {
    /// Moves a twentieth of the rows to other keys and places, and gives all rows the next version.
    async fn write(&self) {
        let mut connection = self.connection.lock().await;
        let old = self.version.fetch_add(1, Ordering::SeqCst);
        let (new, moved) = (old + 1, format!("tag % 20 = {}", old % 20));
        let sql = format!(
            "BEGIN; INSERT INTO a SELECT {} - id, tag, k, v, {new} FROM a WHERE {moved};
             DELETE FROM a WHERE {moved} AND version = {old}; UPDATE a SET version = {new}; COMMIT",
            2 * ROWS + 1
        );
        connection.run(&sql).await.unwrap();
    }
}

async fn each_operator_sees_one_version(source: &str) {
    let fixture = operators::fixture().await;
    let connection = Mutex::new(Direct::connect(fixture.url(source)).await.unwrap());
    let writer = Arc::new(Writer { connection, version: AtomicU32::new(0) });
    let mut most_writes = 0;
    for case in CASES {
        let (expected, is_writing) =
            (case.expected(&fixture).await, Arc::new(std::sync::OnceLock::<()>::new()));
        let write = {
            let (writer, is_writing) = (writer.clone(), is_writing.clone());
            move || {
                let writer = is_writing.get().map(|()| writer.clone());
                // A task, so that a read which is dropped does not leave half a transaction.
                let writing = writer.map(|writer| tokio::spawn(async move { writer.write().await }));
                async move {
                    if let Some(writing) = writing {
                        writing.await.unwrap();
                    }
                }
                .boxed()
            }
        };
        let tested = before_each_read(adapter::open(fixture.url(source)).unwrap(), write);
        let mut session = case.session(&fixture, tested).await.unwrap();
        case.assert_is_reached(&mut session).await;

        is_writing.set(()).unwrap();
        let before = writer.version.load(Ordering::SeqCst);
        // One more writer runs while the rows stream.
        let racing = tokio::spawn({
            let writer = writer.clone();
            async move { writer.write().await }
        });
        expected.assert_matches(&session.rows(&case.sql()).await, source);
        racing.await.unwrap();
        let writes = writer.version.load(Ordering::SeqCst) - before;
        assert!(writes > 2 || !["restart", "key shipping"].contains(&case.name), "{}: one read", case.name);
        most_writes = most_writes.max(writes);
    }
    assert!(most_writes > 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn on_postgres() {
    each_operator_sees_one_version("pg").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_mysql() {
    each_operator_sees_one_version("my").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_sqlite() {
    each_operator_sees_one_version("lite").await;
}
