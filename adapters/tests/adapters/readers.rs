//! Snapshots, streaming, stopping and the pool.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use ladle_adapters::{CompareOp, Expr, SourceErrorKind, SourceQuery, Traffic, Value};

use crate::support::{Db, Derive, SERVERS, SYSTEMS, System, column, eventually, ints, read};

/// A view that would take days to read. Wide rows fill the sockets' buffers with few of them.
fn endless() -> String {
    let outputs = format!("a.n + b.n + c.n + d.n AS n, '{}' AS filler", "x".repeat(300));
    format!("CREATE VIEW endless AS SELECT {outputs} FROM thousand a, thousand b, thousand c, thousand d")
}

/// The ids of the other sessions on the database: all, or those that are running or in a transaction.
async fn sessions(db: &mut Db, only_busy: bool) -> Vec<String> {
    let (all, busy) = match db.system {
        System::Postgres => (
            "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'ladle' AND leader_pid IS NULL",
            "AND state <> 'idle'",
        ),
        _ => (
            "SELECT id FROM information_schema.processlist WHERE db = database() AND id <> connection_id()",
            "AND (command <> 'Sleep' OR id IN (SELECT trx_mysql_thread_id FROM information_schema.innodb_trx))",
        ),
    };
    // InnoDB refreshes its list of transactions only after a pause.
    tokio::time::sleep(std::time::Duration::from_millis(120)).await;
    db.run(&format!("{all} {}", if only_busy { busy } else { "" })).await.concat()
}

async fn count(db: &Db, name: &str) -> SourceQuery {
    db.scan(name).await.totals([Expr::count_rows()])
}

#[tokio::test]
async fn a_snapshot_survives_writes_cancels_and_errors() {
    for system in SYSTEMS {
        let wal = if system == System::Sqlite { "; PRAGMA journal_mode = WAL" } else { "" };
        let mut db =
            Db::with_numbers(system, 10, &format!("{}; CREATE TABLE gone (n int){wal}", endless())).await;
        let (numbers, endless, gone) =
            (count(&db, "numbers").await, db.scan("endless").await, db.scan("gone").await);
        let silent = count(&db, "endless").await.filter(0, CompareOp::Lt, Value::Int(0));
        db.run("DROP TABLE gone").await;
        let mut reader = db.reader().await;
        assert_eq!(read(&mut reader, &numbers).await.unwrap(), ints([[10]]));
        for _ in 0..3 {
            db.run("INSERT INTO numbers VALUES (0)").await;
            let mut stream = reader.read(&endless).await.unwrap();
            assert!(stream.next().await.unwrap().unwrap().num_rows() < 1000);
            drop(stream);
            assert_eq!(read(&mut reader, &numbers).await.unwrap(), ints([[10]]));
            assert!(
                tokio::time::timeout(std::time::Duration::from_millis(30), reader.read(&silent))
                    .await
                    .is_err()
            );
            assert_eq!(read(&mut reader, &gone).await.unwrap_err().kind(), SourceErrorKind::NotFound);
            assert_eq!(read(&mut reader, &numbers).await.unwrap(), ints([[10]]));
        }
        assert_eq!(db.rows(&numbers).await, ints([[13]]));
    }
}

#[tokio::test]
async fn a_late_cancel_never_strikes_the_next_read() {
    for system in SYSTEMS {
        let db = Db::with_numbers(system, 40_000, "").await;
        let (mut head, total, mut reader) =
            (db.scan("numbers").await, count(&db, "numbers").await, db.reader().await);
        for round in 1..=40 {
            head.limit = Some(round * 1000);
            drop(reader.read(&head).await.unwrap());
            assert_eq!(read(&mut reader, &total).await.unwrap(), ints([[40_000]]));
        }
    }
}

#[tokio::test]
async fn nothing_is_left_running() {
    for system in SERVERS {
        let mut db = Db::with_numbers(system, 1, &endless()).await;
        let (endless, traffic) = (db.scan("endless").await, Arc::new(Traffic::default()));
        let stream = db.adapter.reader(traffic.clone()).await.unwrap().read(&endless).await.unwrap();
        assert_eq!(sessions(&mut db, true).await.len(), 1);
        assert!(traffic.received() < 20_000_000, "an unread stream holds the source back");
        drop(stream);
        eventually("the source stopped", async || sessions(&mut db, true).await.is_empty()).await;

        let stream = db.reader().await.read(&endless).await.unwrap();
        db.adapter.close().await;
        assert!(stream.try_collect::<Vec<_>>().await.is_err(), "a stream cut short must not look whole");
        eventually("all connections closed", async || sessions(&mut db, false).await.is_empty()).await;
    }
}

#[tokio::test]
async fn dead_connections_are_replaced_only_before_the_first_row() {
    for system in SERVERS {
        let mut db = Db::with_numbers(system, 10, "").await;
        let numbers = count(&db, "numbers").await;
        let kill_all = async |db: &mut Db| {
            for id in sessions(db, false).await {
                db.run(&if system == System::Postgres {
                    format!("SELECT pg_terminate_backend({id})")
                } else {
                    format!("KILL {id}")
                })
                .await;
            }
            eventually("the sessions ended", async || sessions(db, false).await.is_empty()).await;
        };
        kill_all(&mut db).await;
        db.table("numbers").await;
        let mut reader = db.reader().await;
        kill_all(&mut db).await;
        assert_eq!(read(&mut reader, &numbers).await.unwrap(), ints([[10]]));
        kill_all(&mut db).await;
        for _ in 0..2 {
            assert_eq!(read(&mut reader, &numbers).await.unwrap_err().kind(), SourceErrorKind::Unavailable);
        }
        assert_eq!(db.rows(&numbers).await, ints([[10]]));
    }
}

#[tokio::test]
async fn idle_connections_are_capped() {
    for system in SERVERS {
        let mut db = Db::with_numbers(system, 1, "").await;
        drop(futures::future::join_all((0..12).map(|_| db.reader())).await);
        eventually("eight were left", async || sessions(&mut db, false).await.len() == 8).await;
    }
}

#[tokio::test]
async fn batches_are_bounded_and_bytes_are_counted() {
    for system in SYSTEMS {
        let setup = format!(
            "CREATE TABLE wide (s text); INSERT INTO wide SELECT '{}' FROM thousand WHERE n < 200",
            "x".repeat(60_000)
        );
        let db = Db::with_numbers(system, 30_000, &setup).await;
        let batches = db.try_batches(&db.scan("numbers").await.select([])).await.unwrap();
        assert_eq!(
            batches.iter().map(|batch| batch.num_rows()).collect::<Vec<_>>(),
            [256, 2048, 8192, 8192, 8192, 3120]
        );

        let (wide, traffic) = (db.scan("wide").await.select([column(0)]), Arc::new(Traffic::default()));
        // The reader is gone before the stream is read.
        let stream = db.adapter.reader(traffic.clone()).await.unwrap().read(&wide).await.unwrap();
        assert_eq!(
            stream.try_collect::<Vec<_>>().await.unwrap().iter().map(|b| b.num_rows()).collect::<Vec<_>>(),
            [70, 70, 60]
        );
        assert!(
            (12_000_000..12_100_000).contains(&traffic.received()) && (20..2000).contains(&traffic.sent())
        );
    }
}

#[tokio::test]
async fn a_replaced_sqlite_file_is_opened_again() {
    let (db, other) =
        (Db::with_numbers(System::Sqlite, 1, "").await, Db::with_numbers(System::Sqlite, 2, "").await);
    let numbers = count(&db, "numbers").await;
    let before = db.adapter.change_marker(&numbers.tables[0]).await.unwrap();
    assert_eq!(db.rows(&numbers).await, ints([[1]]));
    std::fs::rename(&other.url["sqlite://".len()..], &db.url["sqlite://".len()..]).unwrap();
    assert_eq!(db.rows(&numbers).await, ints([[2]]));
    assert_ne!(db.adapter.change_marker(&numbers.tables[0]).await.unwrap(), before);
}
