//! Large tables, which are read in ranges on several connections.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use ladle_adapters::arrow::array::AsArray;
use ladle_adapters::arrow::datatypes::Int64Type;
use ladle_adapters::arrow::record_batch::RecordBatch;
use ladle_adapters::{BatchStream, CompareOp, Expr, SourceErrorKind, Traffic, Value};

use super::tap::Tap;
use super::{limited, postgres_table, whole};
use crate::support::{Db, Derive, System, Writer, column, eventually, ints, read};

const IMPORT: &[u8] = b"SET TRANSACTION SNAPSHOT";
const RANGE: &[u8] = b"t0.ctid >= ";
/// Fourteen ranges, which is more than one connection may claim before the consumer moves on.
const ROWS: u32 = 7000;
const OUR_SESSIONS: &str =
    "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'ladle'";

fn sparse_table() -> String {
    format!(
        "CREATE TABLE t WITH (fillfactor = 10, autovacuum_enabled = off) AS
         SELECT id, 0::numeric(9,0) AS version, repeat('.', 500) AS filler FROM generate_series(1, {ROWS}) id"
    )
}

/// Reads just past the first range, after which helpers are called.
async fn begin(stream: &mut BatchStream) -> usize {
    let mut rows = 0;
    while rows <= 512 {
        rows += stream.next().await.unwrap().unwrap().num_rows();
    }
    rows
}

async fn rest(stream: BatchStream) -> ladle_adapters::SourceResult<usize> {
    stream.try_fold(0, async |rows, batch| Ok(rows + batch.num_rows())).await
}

#[tokio::test]
async fn plain_copied_and_divided_reads_agree_on_all_types() {
    let mut db = Db::new(System::Postgres, &postgres_table(2600)).await;
    let tap = Tap::before(&mut db).await;
    let (scan, mut reader) = (db.scan("t").await, db.reader().await);
    let plain = whole(&mut reader, &limited(&scan, 10_000)).await.unwrap();
    assert_eq!((plain.num_rows(), tap.senders_of(b"COPY (")), (2600, 0));

    // An index may serve this filter, so the table is not divided.
    assert_eq!(whole(&mut reader, &scan.filter(0, CompareOp::NotEq, Value::Int(0))).await.unwrap(), plain);
    assert_eq!((tap.senders_of(b"COPY ("), tap.senders_of(RANGE)), (1, 0));

    assert_eq!(whole(&mut reader, &scan).await.unwrap(), plain);
    assert!(tap.senders_of(RANGE) > 0);
    for narrowed in [
        scan.filter(2, CompareOp::Gt, Value::Int(2000)),
        scan.select([]),
        scan.select([Expr::RowId { table: 0 }]),
    ] {
        let expected = whole(&mut reader, &limited(&narrowed, 10_000)).await.unwrap();
        assert!(expected.num_rows() > 200);
        assert_eq!(whole(&mut reader, &narrowed).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn postgres_ranges_keep_the_snapshot_while_a_writer_runs() {
    let mut db = Db::new(System::Postgres, &sparse_table()).await;
    let mut writer = Writer::open(&db.url).await;
    let tap = Tap::before(&mut db).await;
    let scan = db.scan("t").await.select([column(0), column(1)]);
    let writes = async {
        for round in 0.. {
            // Rows change in place, and move to the end of the table.
            let moved = format!("DELETE FROM t WHERE id % 400 = {} RETURNING *", round % 400);
            let changed = format!("UPDATE t SET version = version + 1 WHERE id % 50 = {}", round % 50);
            writer
                .run(&format!("{changed}; WITH moved AS ({moved}) INSERT INTO t SELECT * FROM moved"))
                .await;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let reads = async {
        for is_first_read in [true, false] {
            let helpers = tap.sequences_of(IMPORT, RANGE);
            eventually("a helper read a range", async || {
                let mut reader = db.reader().await;
                if !is_first_read {
                    read(&mut reader, &limited(&scan, 1)).await.unwrap();
                }
                let divided = whole(&mut reader, &scan).await.unwrap();
                assert_eq!(divided.num_rows(), ROWS as usize);
                assert_eq!(divided, whole(&mut reader, &limited(&scan, 10_000)).await.unwrap());
                tap.sequences_of(IMPORT, RANGE) > helpers
            })
            .await;
        }
    };
    tokio::select! {
        () = writes => unreachable!(),
        () = reads => {}
    }
}

#[tokio::test]
async fn helpers_stop_with_the_read_and_never_hold_it_up() {
    let mut db = Db::new(System::Postgres, &sparse_table()).await;
    let tap = Tap::before(&mut db).await;
    let scan = db.scan("t").await;
    let is_quiet = async |db: &mut Db| {
        db.run(&format!("SELECT pid {OUR_SESSIONS} AND state <> 'idle'")).await.is_empty()
    };

    let mut reader = db.reader().await;
    let mut stream = reader.read(&scan).await.unwrap();
    begin(&mut stream).await;
    eventually("a helper joined", async || tap.senders_of(IMPORT) > 0).await;
    drop(stream);
    assert_eq!(read(&mut reader, &scan.totals([Expr::count_rows()])).await.unwrap(), ints([[ROWS.into()]]));
    drop(reader);
    eventually("all were rolled back", async || is_quiet(&mut db).await).await;

    // A helper's lock would queue behind the ALTER, which waits for the first connection.
    let (stream, mut other) = (db.reader().await.read(&scan).await.unwrap(), Writer::open(&db.url).await);
    let read_all = async {
        let waiting = "SELECT FROM pg_locks WHERE relation = 't'::regclass AND NOT granted";
        eventually("the ALTER waited", async || !db.run(waiting).await.is_empty()).await;
        assert_eq!(rest(stream).await.unwrap(), ROWS as usize);
    };
    tokio::join!(other.run("ALTER TABLE t ADD COLUMN added int"), read_all);
}

#[tokio::test]
async fn a_failed_range_fails_the_read() {
    let mut db = Db::new(System::Postgres, &sparse_table()).await;
    let scan = db.scan("t").await;
    eventually("a killed helper failed a read", async || {
        let mut stream = db.reader().await.read(&scan).await.unwrap();
        let begun = begin(&mut stream).await;
        // A helper dies while it waits for its turn, so the range that it then claims is lost.
        let first = format!("(SELECT pid {OUR_SESSIONS} ORDER BY xact_start LIMIT 1)");
        let helpers = format!("{OUR_SESSIONS} AND xact_start IS NOT NULL AND pid <> {first}");
        tokio::time::sleep(Duration::from_millis(100)).await;
        db.run(&format!("SELECT pg_terminate_backend(pid) {helpers}")).await;
        match rest(stream).await {
            Ok(rows) => assert_eq!(begun + rows, ROWS as usize),
            Err(error) => return error.kind() == SourceErrorKind::Unavailable,
        }
        false
    })
    .await;

    db.run(&format!("UPDATE t SET version = 'NaN' WHERE id = {}", ROWS - 600)).await;
    let mut reader = db.reader().await;
    assert_eq!(whole(&mut reader, &scan).await.unwrap_err().kind(), SourceErrorKind::UnreadableValue);
    assert_eq!(whole(&mut reader, &scan.select([column(0)])).await.unwrap().num_rows(), ROWS as usize);
}

#[tokio::test]
async fn sqlite_ranges_keep_the_snapshot_in_both_journal_modes() {
    const COUNT: i64 = 400_000;
    let in_order = |batches: &[RecordBatch]| {
        let values = batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
        values.copied().eq(1..=COUNT)
    };
    for mode in ["DELETE", "WAL"] {
        let mut db =
            Db::with_numbers(System::Sqlite, COUNT as u32, &format!("PRAGMA journal_mode = {mode}")).await;
        let (scan, traffic) = (db.scan("numbers").await, Arc::new(Traffic::default()));
        let stream = db.adapter.reader(traffic.clone()).await.unwrap().read(&scan).await.unwrap();
        assert!(in_order(&stream.try_collect::<Vec<_>>().await.unwrap()));
        assert!(traffic.sent() > 10 * db.adapter.explain(&scan).len() as u64, "it was not divided");

        // The write comes after the snapshot has begun, and before any helper's has.
        let stream = db.reader().await.read(&scan).await.unwrap();
        let Writer::Sqlite(writer) = &db.writer else { unreachable!() };
        writer.busy_timeout(Duration::ZERO).unwrap();
        assert_eq!(writer.execute_batch("DELETE FROM numbers WHERE n % 1000 = 0").is_ok(), mode == "WAL");
        writer.busy_timeout(Duration::from_secs(60)).unwrap();
        assert!(in_order(&stream.try_collect::<Vec<_>>().await.unwrap()));

        db.adapter.close().await;
        db.run("UPDATE numbers SET n = 'n/a' WHERE n = 390001").await;
        assert_eq!(db.try_batches(&scan).await.unwrap_err().kind(), SourceErrorKind::UnreadableValue);
    }
}

#[tokio::test]
async fn sqlite_ranges_cover_the_extreme_rowids() {
    let setup = "CREATE TABLE t (id INTEGER PRIMARY KEY, filler text); INSERT INTO t SELECT n * n, printf('%200d', n) FROM numbers;
                 INSERT INTO t VALUES (9223372036854775807, 'last'), (-5, 'first')";
    let db = Db::with_numbers(System::Sqlite, 20_000, setup).await;
    let (scan, mut reader) = (db.scan("t").await, db.reader().await);
    let divided = whole(&mut reader, &scan).await.unwrap();
    assert_eq!(divided.num_rows(), 20_002);
    assert_eq!(divided, whole(&mut reader, &limited(&scan, 30_000)).await.unwrap());
}
