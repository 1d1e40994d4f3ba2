//! Every type reads, and a value that its type cannot hold is never passed off as another.

use ladle_adapters::arrow::datatypes::DataType;
use ladle_adapters::{AggregateFunction, CompareOp, ReadAs, SortKey, SourceErrorKind, SourceQuery, Value};

use crate::support::{Db, Derive, System, aggregate, column, ints};

/// Each case is a declared type, a stored value, the Arrow type, and the value as Arrow prints it.
async fn check(system: System, prelude: &str, cases: &[(&str, &str, &str, &str)]) {
    let declared: Vec<String> =
        cases.iter().enumerate().map(|(i, case)| format!("c{i} {}", case.0)).collect();
    let (stored, nulls): (Vec<&str>, Vec<&str>) = cases.iter().map(|case| (case.1, "NULL")).unzip();
    let rows = format!("({}), ({})", stored.join(", "), nulls.join(", "));
    let db = Db::new(
        system,
        &format!("{prelude} CREATE TABLE t ({}); INSERT INTO t VALUES {rows}", declared.join(", ")),
    )
    .await;
    let scan = db.scan("t").await;
    let mut wrong = Vec::new();
    for (position, (declared, _, data_type, printed)) in cases.iter().enumerate() {
        let read =
            (scan.type_of(&column(position)).to_string(), db.printed(&scan.select([column(position)])).await);
        if !read.0.starts_with(data_type) || read.1 != [*printed, "NULL"] {
            wrong.push(format!("{declared}: {read:?}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[tokio::test]
async fn postgres_types() {
    let prelude = "CREATE TYPE size AS ENUM ('s', 'l'); CREATE DOMAIN price AS numeric(6,2); CREATE DOMAIN cost AS price;
                   CREATE TYPE pair AS (a int, b text); CREATE DOMAIN tags AS text[];";
    let digits = "9".repeat(74) + ".99";
    let cases = [
        ("smallint", "-32768", "Int16", "-32768"),
        ("bigint", "9223372036854775807", "Int64", "9223372036854775807"),
        ("oid", "4294967295", "UInt32", "4294967295"),
        ("real", "0.7", "Float32", "0.7"),
        ("float8", "'-Infinity'", "Float64", "-inf"),
        ("numeric(12,2)", "-10000.05", "Decimal128(12, 2)", "-10000.05"),
        ("numeric(38,1)", "1e36", "Decimal128(38, 1)", "1000000000000000000000000000000000000.0"),
        ("numeric(76,2)", &digits, "Decimal256(76, 2)", &digits),
        ("numeric", "0.625", "Decimal256(76, 30)", "0.625000000000000000000000000000"),
        ("cost", "1.5", "Decimal128(6, 2)", "1.50"),
        ("money", "1234.5", "Decimal128(19, 2)", "1234.50"),
        ("char(6)", "'red'", "Utf8", "red"),
        ("name", "'n'", "Utf8", "n"),
        ("bytea", "'\\x00ff'", "Binary", "00ff"),
        ("date", "'0001-01-01 BC'", "Date32", "0000-01-01"),
        ("time", "'23:59:59.5'", "Time64(µs)", "23:59:59.500"),
        ("timetz", "'10:00+02'", "Utf8", "10:00:00+02"),
        ("timestamptz", "'2022-03-01 12:00+03'", "Timestamp(µs, \"+00:00\")", "2022-03-01T09:00:00Z"),
        ("interval", "'1 month -2 days 3 hours'", "Interval(MonthDayNano)", "1 mons -2 days 3 hours"),
        ("uuid", "'A0000000-0000-0000-0000-000000000001'", "Utf8", "a0000000-0000-0000-0000-000000000001"),
        ("json", "'{\"a\":  1}'", "Utf8", "{\"a\":  1}"),
        ("size", "'l'", "Utf8", "l"),
        ("inet", "'10.0.0.1'", "Utf8", "10.0.0.1"),
        ("point", "'(1,2)'", "Utf8", "(1,2)"),
        ("pair", "'(,)'", "Utf8", "(,)"),
        ("bit(3)", "'101'", "Utf8", "101"),
        ("int4range", "'[1,3]'", "Utf8", "[1,4)"),
        ("int[]", "'{1,NULL}'", "List(Int32", "[1, NULL]"),
        ("numeric(4,1)[]", "'{1.5}'", "List(Decimal128(4, 1)", "[1.5]"),
        ("size[]", "'{l,s}'", "List(Utf8", "[l, s]"),
        ("tags", "'{}'", "List(Utf8", "[]"),
        ("text[][]", "'{{p,q},{r,s}}'", "Utf8", "{{p,q},{r,s}}"),
    ];
    check(System::Postgres, prelude, &cases).await;
}

#[tokio::test]
async fn mysql_types() {
    let digits = "9".repeat(35) + "." + &"9".repeat(30);
    let cases = [
        ("tinyint(1)", "42", "Int8", "42"),
        ("tinyint unsigned", "200", "UInt8", "200"),
        ("mediumint", "-8388608", "Int32", "-8388608"),
        ("int(6) zerofill", "7", "UInt32", "7"),
        ("bigint", "-9223372036854775808", "Int64", "-9223372036854775808"),
        ("bigint unsigned", "18446744073709551615", "UInt64", "18446744073709551615"),
        ("decimal(65,30)", &digits, "Decimal256(65, 30)", &digits),
        ("float", "16777215", "Float32", "16777215.0"),
        ("bit(1)", "1", "UInt8", "1"),
        ("bit(64)", "18446744073709551615", "UInt64", "18446744073709551615"),
        ("year", "2155", "Int16", "2155"),
        ("date", "'1990-06-00'", "Date32", "NULL"),
        ("datetime(3)", "'2020-05-05 10:00:00.25'", "Timestamp(µs)", "2020-05-05T10:00:00.250"),
        ("timestamp NULL", "'2022-03-01 09:00:00'", "Timestamp(µs, \"+00:00\")", "2022-03-01T09:00:00Z"),
        ("char(6)", "'red  '", "Utf8", "red"),
        ("text CHARSET cp1251", "'да'", "Utf8", "да"),
        ("enum('a','b')", "'b'", "Utf8", "b"),
        ("set('a','b')", "'b,a'", "Utf8", "a,b"),
        ("json", "'{\"a\": \"😀\"}'", "Utf8", "{\"a\": \"😀\"}"),
        ("binary(2)", "'a'", "Binary", "6100"),
        ("longblob", "X'00ff'", "Binary", "00ff"),
        ("point", "POINT(1, 2)", "Utf8", "POINT(1 2)"),
    ];
    check(System::MySql, "", &cases).await;
}

#[tokio::test]
async fn sqlite_types() {
    let cases = [
        ("unsigned big int", "3.0", "Int64", "3"),
        ("int", "''", "Int64", "NULL"),
        ("double precision", "3", "Float64", "3.0"),
        ("decimal(12, 2)", "19.99", "Decimal128(12, 2)", "19.99"),
        ("numeric", "0.1", "Decimal256(76, 30)", "0.100000000000000000000000000000"),
        ("nvarchar(3)", "12345", "Utf8", "12345"),
        ("boolean", "'TRUE'", "Boolean", "true"),
        ("date", "2457235.5", "Date32", "2015-08-01"),
        ("datetime", "1438430400", "Timestamp(µs)", "2015-08-01T12:00:00"),
        ("timestamp", "'2015-08-01T10:00:00.123456000-02:30'", "Timestamp(µs)", "2015-08-01T12:30:00.123456"),
        ("time", "'09:30'", "Time64(µs)", "09:30:00"),
        ("blob", "X'00ff'", "Binary", "00ff"),
        ("blob", "'text'", "Utf8", "text"),
        ("json", "'{}'", "Utf8", "{}"),
        ("", "5", "Int64", "5"),
        ("", "0.5", "Float64", "0.5"),
    ];
    check(System::Sqlite, "", &cases).await;
}

#[tokio::test]
async fn sqlite_views_and_mixed_storage() {
    let setup =
        "CREATE TABLE t (x, d decimal(5,2)); INSERT INTO t VALUES (1, 1), ('a', 1), (2.5, 1), (X'00ff', 0.5);
                 CREATE VIEW v AS SELECT d, count(*) AS n, total(d) AS s FROM t GROUP BY d;
                 CREATE VIRTUAL TABLE f USING fts5(body); INSERT INTO f VALUES ('words')";
    let db = Db::new(System::Sqlite, setup).await;
    assert_eq!(db.printed(&db.scan("t").await.select([column(0)])).await, ["1", "a", "2.5", "\\x00ff"]);
    assert_eq!(db.printed(&db.scan("v").await).await, ["0.50|1|0.5", "1.00|3|3.0"]);
    assert_eq!(db.table("v").await.columns[1].data_type, DataType::Int64);
    assert_eq!(db.printed(&db.scan("f").await).await, ["words"]);
}

#[tokio::test]
async fn extreme_times_keep_their_values() {
    let setup = "CREATE TABLE t AS SELECT 'infinity'::date d, '-infinity'::timestamptz e, '24:00'::time f";
    let db = Db::new(System::Postgres, setup).await;
    let expected = [Value::Date(i32::MAX), Value::Timestamp(i64::MIN), Value::Time(86_400_000_000)];
    assert_eq!(db.rows(&db.scan("t").await).await, [expected]);
    let db = Db::new(System::MySql, "CREATE TABLE t (t time); INSERT INTO t VALUES ('-838:59:59')").await;
    assert_eq!(db.rows(&db.scan("t").await).await, [[Value::Time(-3_020_399_000_000)]]);
}

fn read_as(scan: &SourceQuery, read_as: ReadAs) -> SourceQuery {
    let mut query = scan.select([column(1)]);
    query.outputs[0].read_as = read_as;
    query
}

#[tokio::test]
async fn unreadable_values_in_the_four_modes() {
    for (system, declared, good, bad) in [
        (System::Postgres, "numeric(6,1)", "8.0", "NaN"),
        (System::Postgres, "numeric", "-10000.0500", "0.0000000000000000000000000000001"),
        (System::Postgres, "text[]", "{a,\"b c\"}", "{{a},{NULL}}"),
        (System::Postgres, "int[]", "{1}", "[0:0]={1}"),
        (System::Sqlite, "int", "6", "n/a"),
        (System::Sqlite, "int", "6", "1.5"),
        (System::Sqlite, "decimal(5,2)", "0.1", "0.125"),
        (System::Sqlite, "decimal(5,2)", "0.1", "1000"),
        (System::Sqlite, "date", "2020-01-01", "2020-02-30"),
        (System::Sqlite, "date", "2020-01-01", "2020-01-01 10:00"),
    ] {
        let setup = format!(
            "CREATE TABLE t (id int, odd {declared}); INSERT INTO t VALUES (1, '{good}'), (2, '{bad}'), (3, NULL)"
        );
        let db = Db::new(system, &setup).await;
        let scan = db.scan("t").await;
        assert!(scan.tables[0].columns[1].loosely_typed);
        let error = db.try_batches(&scan).await.unwrap_err();
        assert_eq!(error.kind(), SourceErrorKind::UnreadableValue);
        assert!(
            ["\"odd\"", "t holds", bad, "TRY_CAST"].iter().all(|part| error.to_string().contains(part)),
            "{error}"
        );
        assert_eq!(db.printed(&read_as(&scan, ReadAs::Text)).await, [good, bad, "NULL"]);
        assert_eq!(db.printed(&read_as(&scan, ReadAs::TextIfUnreadable)).await, ["NULL", bad, "NULL"]);
        let or_null = db.printed(&read_as(&scan, ReadAs::TypedOrNull)).await;
        assert!(or_null[0] != "NULL" && or_null[1..] == ["NULL", "NULL"], "{or_null:?}");
        assert_eq!(db.rows(&scan.select([column(0)])).await, ints([[1], [2], [3]]));
    }
}

#[tokio::test]
async fn an_unreadable_text_names_its_column_even_as_a_result() {
    let db = Db::new(System::Sqlite, "CREATE TABLE t (s text); INSERT INTO t VALUES ('a'), (X'61')").await;
    let greatest = db.scan("t").await.totals([aggregate(AggregateFunction::Max, column(0), DataType::Utf8)]);
    let error = db.try_batches(&greatest).await.unwrap_err();
    assert!(
        error.kind() == SourceErrorKind::UnreadableValue && error.to_string().contains("\"s\""),
        "{error}"
    );
}

#[tokio::test]
async fn pushed_work_never_takes_an_unreadable_value_for_a_number() {
    for (system, bad) in [(System::Postgres, "NaN"), (System::Sqlite, "n/a")] {
        for index in ["", "; CREATE INDEX by_ratio ON t (ratio)"] {
            let setup = format!(
                "CREATE TABLE t (id int, ratio numeric(6,1)); INSERT INTO t VALUES (1, 8), (2, '{bad}'){index}"
            );
            let db = Db::new(system, &setup).await;
            let ids = db.scan("t").await.select([column(0)]);
            let (mut top, mut groups) = (ids.clone(), ids.totals([ladle_adapters::Expr::count_rows()]));
            (top.order_by, top.limit) = (vec![SortKey::new(column(1), true, true)], Some(1));
            (groups.group_by, groups.outputs) = (Some(vec![column(1)]), vec![column(1).into()]);
            let total = |function, precision| {
                ids.totals([aggregate(function, column(1), DataType::Decimal128(precision, 1))])
            };
            let filters = [CompareOp::Gt, CompareOp::NotEq].map(|op| ids.filter(1, op, Value::Int(5)));
            let totals = [
                total(AggregateFunction::Sum, 16),
                total(AggregateFunction::Min, 6),
                total(AggregateFunction::Max, 6),
            ];
            for query in [top, groups].iter().chain(&filters).chain(&totals) {
                let error = db.try_batches(query).await.expect_err(&db.adapter.explain(query));
                assert_eq!(error.kind(), SourceErrorKind::UnreadableValue, "{error}");
                assert!(error.to_string().contains(&format!("t holds '{bad}'")), "{error}");
            }
        }
    }
}
