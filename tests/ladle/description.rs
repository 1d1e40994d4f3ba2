//! Describing a statement, and running it with typed parameters.

use std::sync::Arc;

use ladle::Engine;
use ladle::arrow::array::{ArrayRef, Int32Array, ListArray};
use ladle::arrow::datatypes::{DataType, Int32Type, IntervalUnit, TimeUnit};

use crate::support::{Fixture, SessionExt};

#[tokio::test(flavor = "multi_thread")]
async fn parameters_get_their_types_from_their_use() {
    use DataType::{Boolean, Date32, Decimal128, Float64, Int16, Int32, Int64, Utf8};
    let fixture = Fixture::new().await;
    fixture.run("pg", "CREATE TABLE t (n int, s text, d date, m numeric(8,2), ts timestamp)").await;
    let session = fixture.session().await;
    let (timestamp, interval) =
        (DataType::Timestamp(TimeUnit::Microsecond, None), DataType::Interval(IntervalUnit::MonthDayNano));
    for (sql, types) in [
        ("SELECT $1, $2::smallint", vec![Utf8, Int16]),
        ("SELECT 1 FROM t WHERE n = $1 AND $2 < d AND $3", vec![Int32, Date32, Boolean]),
        ("SELECT 1 FROM t WHERE $1 IS NULL OR n = $1", vec![Int32]),
        (
            "SELECT 1 FROM t WHERE m BETWEEN ? AND ? OR s LIKE ?",
            vec![Decimal128(8, 2), Decimal128(8, 2), Utf8],
        ),
        ("SELECT 1 FROM t WHERE (n, d) > ($1, $2) AND n IN (1, $3)", vec![Int32, Date32, Int32]),
        (
            "SELECT 1 FROM t WHERE n = ANY($1) AND $2 IN (SELECT d FROM t)",
            vec![DataType::new_list(Int32, true), Date32],
        ),
        ("SELECT n + $1, ts + $2, $3 - INTERVAL '1 day' FROM t", vec![Int32, interval, timestamp]),
        ("SELECT coalesce(d, $1), CASE WHEN $2 THEN $3 ELSE n END FROM t", vec![Date32, Boolean, Int32]),
        ("SELECT left($1, $2), sqrt($3), substring(s, $4) FROM t", vec![Utf8, Int32, Float64, Int32]),
        ("SELECT * FROM generate_series(1, $1) LIMIT $2 OFFSET $3", vec![Int64, Int64, Int64]),
        ("EXPLAIN SELECT * FROM t LIMIT SAMPLE $1 PERCENT REPEATABLE ($2)", vec![Float64, Int64]),
    ] {
        let description = session.describe(sql, &[]).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
        assert_eq!(description.parameters, types, "{sql}");
    }
    let description =
        session.describe("SELECT $1 AS given, d FROM t WHERE n = $1", &[Some(Int64)]).await.unwrap();
    let columns: Vec<_> =
        description.schema.unwrap().fields().iter().map(|field| field.data_type().clone()).collect();
    assert_eq!((description.parameters, columns), (vec![Int64], vec![Int64, Date32]));
}

#[tokio::test]
async fn describing_changes_nothing_and_evaluates_nothing() {
    let mut session = Engine::new().session();
    assert_eq!(session.describe("SET pushdown = off", &[]).await.unwrap().schema, None);
    assert_eq!(session.describe("CREATE VIEW v AS SELECT 1", &[]).await.unwrap().schema, None);
    assert_eq!(session.value("SHOW pushdown").await, "on");
    assert!(session.rows("SHOW TABLES").await.is_empty());
    session
        .describe("SELECT (SELECT sum(n) FROM generate_series(1, 1000000000000) g(n))", &[])
        .await
        .unwrap();
    for sql in ["SHOW ALL", "EXPLAIN SELECT 1", "DESCRIBE SELECT 1", "SHOW TABLES"] {
        let described = session.describe(sql, &[]).await.unwrap().schema;
        assert_eq!(described, Some(session.run(sql).await.unwrap().schema()), "{sql}");
    }
}

#[tokio::test]
async fn an_array_of_one_element_is_a_parameter() {
    let mut session = Engine::new().session();
    let list: ArrayRef =
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(2), Some(5)])]));
    let sql = "SELECT n FROM generate_series(1, 9) g(n) WHERE n = ANY($1)";
    let batches = session.run_with_arrays(sql, &[list]).await.unwrap().collect().await.unwrap();
    assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 2);
    let error =
        session.run_with_arrays("SELECT $1", &[Arc::new(Int32Array::from(vec![1, 2]))]).await.unwrap_err();
    assert!(error.to_string().contains("one element"), "{error}");
}
