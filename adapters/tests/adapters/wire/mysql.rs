//! Our own MySQL client against a real server.

use futures::StreamExt;
use ladle_adapters::arrow::array::AsArray;
use ladle_adapters::{Expr, SourceErrorKind};

use super::tap::Tap;
use super::{MYSQL_TABLE, limited, whole};
use crate::support::{Db, Derive, System, ints, read};

#[tokio::test]
async fn text_and_binary_rows_agree_on_all_types() {
    let mut db = Db::new(System::MySql, MYSQL_TABLE).await;
    let is_mariadb = db.run("SELECT @@version").await[0][0].contains("MariaDB");
    let tap = Tap::before(&mut db).await;
    let (scan, mut reader) = (db.scan("t").await, db.reader().await);
    let text = whole(&mut reader, &limited(&scan, 10)).await.unwrap();
    assert_eq!((text.num_rows(), tap.senders_of(b"\x16SELECT")), (4, 0));
    for _ in 0..2 {
        assert_eq!(whole(&mut reader, &scan).await.unwrap(), text);
    }
    // The first statement was closed when the second was prepared.
    assert_eq!(
        [&b"\x16SELECT"[..], b"\x05\0\0\0\x19"].map(|command| tap.senders_of(command) == 1),
        [is_mariadb; 2]
    );
    assert_eq!(tap.senders_of(b"\x0cprogram_name\x05ladle"), 1);
}

#[tokio::test]
async fn a_row_may_span_several_packets() {
    const FULL_PACKET: usize = 0xff_ffff;
    // With their lengths, the values fall one short of a full packet, fill it exactly, and start like its end.
    let lengths = [FULL_PACKET - 5, 3, FULL_PACKET - 4, 3, FULL_PACKET + 1, 3];
    let rows: Vec<String> = lengths.iter().map(|length| format!("({length})")).collect();
    let setup = format!(
        "CREATE TABLE lengths (n int); INSERT INTO lengths VALUES {};
         CREATE VIEW v AS SELECT repeat(_binary'x', n) AS x FROM lengths",
        rows.join(", ")
    );
    let db = Db::new(System::MySql, &setup).await;
    let batch = whole(&mut db.reader().await, &db.scan("v").await).await.unwrap();
    let values = batch.column(0).as_binary::<i32>();
    assert_eq!(values.iter().map(|value| value.unwrap().len()).collect::<Vec<_>>(), lengths);
    assert!(values.value_data() == vec![b'x'; lengths.iter().sum()]);
}

#[tokio::test]
async fn an_error_in_mid_result_leaves_the_snapshot_usable() {
    let view = "CREATE VIEW v AS SELECT 9223372036854755807 + n AS n FROM numbers";
    let mut db = Db::with_numbers(System::MySql, 30_000, view).await;
    let (view, count) = (db.scan("v").await, db.scan("numbers").await.totals([Expr::count_rows()]));
    let mut reader = db.reader().await;
    let mut results: Vec<_> = reader.read(&view).await.unwrap().collect().await;
    let error = results.pop().unwrap().unwrap_err();
    assert!(error.kind() == SourceErrorKind::Query && error.to_string().starts_with("overflow"), "{error}");
    assert!(!results.is_empty() && results.iter().all(Result::is_ok));
    db.run("INSERT INTO numbers VALUES (0)").await;
    assert_eq!(read(&mut reader, &count).await.unwrap(), ints([[30_000]]));
}
