//! What goes over the wire: round trips, the ways to read a table, and answers that are broken.

mod fuzz;
mod mysql;
mod mysql_login;
mod ranges;
mod tap;

use std::sync::Arc;

use futures::TryStreamExt;
use ladle_adapters::arrow::compute::concat_batches;
use ladle_adapters::arrow::record_batch::RecordBatch;
use ladle_adapters::{CompareOp, Reader, SourceQuery, SourceResult, Traffic, Value};
use tap::Tap;

use crate::support::{Db, Derive, SERVERS, System, ints, read};

/// A table `t` of every kind of value, in which every eleventh row is all NULL. Each row has a block to
/// itself, so that few rows make a large table.
fn postgres_table(rows: u32) -> String {
    format!(
        "CREATE TYPE size AS ENUM ('s', 'l');
         CREATE TABLE t WITH (fillfactor = 10, autovacuum_enabled = off) AS SELECT id, n % 2 = 0 AS yes, (n - 300)::int2 AS small,
            n * -9e14::int8 AS big, (n / 7.0)::real AS single, n / -3e200::float8 AS double, (n * 1.37 - 99)::numeric(12,2) AS price,
            (n * 1e33 + 0.1)::numeric(38,1) AS vast, n / 8.0 AS free, 'né ' || n AS name, 'x'::char(3) AS padded, int4send(n) AS bytes,
            date '1999-12-01' + n AS day, time '23:00' + n * interval '1.5 s' AS clock, timestamp '1969-12-31' + n * interval '1 h' AS stamp,
            to_timestamp(n) AS instant, n * interval '1 month -2 days 3 s' AS span, md5(n::text)::uuid AS uuid, ARRAY[n, NULL] AS ints,
            ARRAY['a', n::text] AS texts, ARRAY[n / 4.0]::numeric(9,2)[] AS prices, 'l'::size AS size, repeat('.', 400) AS filler
         FROM (SELECT id, nullif(id % 11, 0) * 0 + id AS n FROM generate_series(1, {rows}) id) AS numbers;
         ALTER TABLE t ADD PRIMARY KEY (id)"
    )
}

/// The same for MySQL, with each type's extremes.
const MYSQL_TABLE: &str = "
    CREATE TABLE t (a tinyint, b tinyint unsigned, c smallint, d mediumint, e int(6) zerofill, f bigint, g bigint unsigned,
        h decimal(12,2), i decimal(65,30), j float, k double, l double(8,2), m bit(64), n year, o date, p datetime(6), q timestamp(3) NULL,
        r time(6), s char(6), t text CHARSET cp1251, u enum('a','b'), v set('a','b'), w json, x blob, y point, z datetime);
    INSERT INTO t VALUES (-128, 255, -32768, -8388608, 4294967295, -9223372036854775808, 18446744073709551615, -0.05,
        -99999999999999999999999999999999999.5, 16777215, -1.7976931348623157e308, 0.1, 18446744073709551615, 2155, '0001-01-01',
        '9999-12-31 23:59:59.999999', '2022-03-01 09:00:00.25', '-838:59:59', 'red  ', 'да', 'b', 'b,a', '{}', repeat(X'00ff', 150),
        POINT(1, 2), '1969-12-31 00:00:01'),
      (127, 0, 32767, 8388607, 7, 9223372036854775807, 0, 9999999999.99, 0, 0.7, 5e-324, -999999.99, 0, 0, '1990-06-00',
        '0000-00-00', '0000-00-00', '00:00:00', '', '', 'a', '', '1', '', POINT(0, 0), '2020-02-30 10:00:00'),
      (0, 1, -1, -1, 0, -1, 9223372036854775808, 0, 0.5, -0e0, 0.1, 0, 1, 1901, '0000-01-01', '2020-05-05', '1970-01-01 00:00:01',
        '-00:00:00.000001', '😀', 'x', 'a', 'a', '[]', X'fe', POINT(0, 1), '2020-02-29');
    INSERT INTO t () VALUES ()";

async fn whole(reader: &mut Box<dyn Reader>, query: &SourceQuery) -> SourceResult<RecordBatch> {
    let batches: Vec<_> = reader.read(query).await?.try_collect().await?;
    Ok(concat_batches(&query.schema(), &batches)?)
}

/// The same rows by one plain statement, which is how anything with a small enough limit is read.
fn limited(query: &SourceQuery, limit: u64) -> SourceQuery {
    let mut query = query.clone();
    query.limit = Some(limit);
    query
}

#[tokio::test]
async fn each_step_of_a_query_is_one_round_trip() {
    for system in SERVERS {
        let mut db = Db::with_numbers(system, 10, "").await;
        let tap = Tap::before(&mut db).await;
        let entries = db.adapter.list_tables().await.unwrap();
        // PostgreSQL's login takes from one to three, by its method.
        assert!(tap.round_trips() <= if system == System::MySql { 2 } else { 4 }, "{system:?}");

        let connected = tap.round_trips();
        let name = &entries
            .iter()
            .find(|entry| entry.name.table == "numbers" && entry.search_rank == Some(0))
            .unwrap()
            .name;
        let table = db.adapter.describe(name).await.unwrap();
        assert_eq!(
            db.adapter.statistics(&table, &[0]).await.unwrap().rows.map(|rows| rows > 0.0),
            Some(true)
        );
        assert_eq!(tap.round_trips(), connected + 2, "{system:?}");

        let scan = crate::support::scan(table.into()).filter(0, CompareOp::Gt, Value::Int(9));
        let (traffic, before) = (Arc::new(Traffic::default()), tap.bytes());
        let mut reader = db.adapter.reader(traffic.clone()).await.unwrap();
        for (count, query) in [scan.clone(), limited(&scan, 5)].iter().enumerate() {
            assert_eq!(read(&mut reader, query).await.unwrap(), ints([[10]]));
            assert_eq!(tap.round_trips(), connected + 3 + count, "{system:?}");
        }
        let after = tap.bytes();
        assert_eq!(
            (traffic.sent(), traffic.received()),
            (after.0 - before.0, after.1 - before.1),
            "{system:?}"
        );
    }
}

#[tokio::test]
async fn batches_of_many_empty_columns_are_bounded() {
    let columns: Vec<String> = (0..500).map(|position| format!("c{position} numeric")).collect();
    let setup = format!(
        "CREATE TABLE t ({}); INSERT INTO t SELECT FROM generate_series(1, 1500)",
        columns.join(", ")
    );
    let db = Db::new(System::Postgres, &setup).await;
    let batches = db.try_batches(&db.scan("t").await).await.unwrap();
    assert_eq!(batches.iter().map(RecordBatch::num_rows).sum::<usize>(), 1500);
    assert!(batches.iter().all(|batch| batch.get_array_memory_size() < 9 << 20));
}
