//! Pushed work uses the source's indexes, fails where the engine would, and keeps text as text.

use ladle_adapters::arrow::datatypes::DataType;
use ladle_adapters::{
    AggregateFunction, ArithmeticOp, CompareOp, Expr, SortKey, SourceQuery, Support, Value,
};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use crate::support::{Db, Derive, SYSTEMS, System, Writer, aggregate, column, ints};

/// The source's own plans for the statements of a query.
async fn source_plan(db: &mut Db, query: &SourceQuery) -> String {
    let mut plan = String::new();
    for sql in db.adapter.explain(query).split("; ") {
        let Writer::Sqlite(database) = &db.writer else {
            plan += &format!("{:?}", db.run(&format!("EXPLAIN {sql}")).await);
            continue;
        };
        for name in ["ladle_integer", "ladle_decimal", "ladle_date", "ladle_like"] {
            let flags = rusqlite::functions::FunctionFlags::SQLITE_DETERMINISTIC;
            database.create_scalar_function(name, -1, flags, |_| Ok(0)).unwrap();
        }
        let mut steps = database.prepare(&format!("EXPLAIN QUERY PLAN {sql}")).unwrap();
        plan.extend(
            steps.query_map([], |row| row.get::<_, String>(3)).unwrap().map(|step| step.unwrap() + ";"),
        );
    }
    plan
}

#[tokio::test]
async fn indexes_serve_lookups_orders_and_extremes() {
    for (system, text, analyze, slow) in [
        (
            System::Postgres,
            "text COLLATE \"en-x-icu\"",
            "ANALYZE t",
            &["Seq Scan", "Sort Key: t0", "Sort Key: n", "Sort Key: id", "Sort Key: price"][..],
        ),
        (System::MySql, "varchar(20) CHARSET latin1", "ANALYZE TABLE t", &["\"ALL\"", "filesort"]),
        (System::Sqlite, "text COLLATE NOCASE", "ANALYZE t", &["SCAN t0;", "TEMP B-TREE"]),
    ] {
        let setup = format!(
            "CREATE TABLE t (id integer PRIMARY KEY, n int, price decimal(9,2), name {text}, day date);
             INSERT INTO t SELECT n, n, n / 4.0, n, '2020-01-01' FROM numbers; CREATE INDEX by_n ON t (n);
             CREATE INDEX by_price ON t (price); CREATE INDEX by_name ON t (name); CREATE INDEX by_day ON t (day); {analyze}"
        );
        let mut db = Db::with_numbers(system, 20_000, &setup).await;
        let scan = db.scan("t").await;
        let widened = Expr::Cast { operand: Box::new(column(1)), data_type: DataType::Decimal128(20, 0) };
        let ends = [AggregateFunction::Min, AggregateFunction::Max];
        let mut queries = vec![
            scan.filter(3, CompareOp::Eq, Value::Text("né".into())),
            scan.filter(2, CompareOp::Gt, Value::Decimal(49_995, 1)),
            scan.filter(4, CompareOp::Lt, Value::Date(10_000)),
            scan.keys(vec![widened], ints([[5], [6]])),
            scan.keys(vec![column(3)], vec![vec![Value::Text("a".into())], vec![Value::Text("日本".into())]]),
            scan.keys(vec![column(1), column(2)], ints([[4, 1], [8, 2]])),
            scan.totals(ends.map(|end| aggregate(end, column(0), scan.type_of(&column(0))))),
        ];
        for (position, descending, nulls_first) in
            [(0, true, true), (1, false, false), (1, false, true), (2, true, true), (2, true, false)]
        {
            let mut top = scan.clone();
            (top.order_by, top.limit) =
                (vec![SortKey::new(column(position), descending, nulls_first)], Some(10));
            queries.push(top);
        }
        for query in &queries {
            // SQLite calls it a scan when it takes the first row from an end of the table.
            let plan = source_plan(&mut db, query).await;
            let is_by_rowid = db.adapter.explain(query).contains("ORDER BY t0.\"id\"");
            let plan = if is_by_rowid { plan.replace("SCAN t0;", "") } else { plan };
            assert!(!slow.iter().any(|step| plan.contains(step)), "{}\n{plan}", db.adapter.explain(query));
        }
    }
}

#[tokio::test]
async fn overflow_and_division_by_zero_are_errors() {
    use ArithmeticOp::*;
    let setup = "CREATE TABLE t (most bigint, least_ bigint, zero bigint, minus bigint);
                 INSERT INTO t VALUES (9223372036854775807, -9223372036854775808, 0, -1), (1, NULL, NULL, NULL)";
    for system in SYSTEMS {
        let db = Db::new(system, setup).await;
        let scan = db.scan("t").await;
        let cases = [
            (Add, 0, 0),
            (Add, 1, 1),
            (Subtract, 2, 1),
            (Subtract, 1, 0),
            (Multiply, 1, 3),
            (Multiply, 1, 1),
            (Divide, 1, 3),
            (Divide, 0, 2),
            (Remainder, 0, 2),
        ];
        for (op, left, right) in cases {
            let (left, right) = (Box::new(column(left)), Box::new(column(right)));
            let mut query = scan.select([]);
            query.filters.push(Expr::IsNull(Box::new(Expr::Arithmetic {
                op,
                left,
                right,
                data_type: DataType::Int64,
            })));
            if db.adapter.accepts(&query) {
                let error = db.try_batches(&query).await.expect_err(&db.adapter.explain(&query)).to_string();
                assert!(error.contains("overflow") || error.contains("by zero"), "{error}");
            }
        }
        let sum = scan.totals([aggregate(AggregateFunction::Sum, column(0), DataType::Int64)]);
        assert!(db.try_batches(&sum).await.unwrap_err().to_string().contains("overflow"));
    }
}

#[tokio::test]
async fn long_texts_group_by_all_their_bytes() {
    let setup = "CREATE TABLE t (long_ longtext, medium varchar(3000));
        INSERT INTO t SELECT concat(repeat('x', 70000), s), concat(repeat('x', 2999), s) FROM (SELECT 'b' s UNION ALL SELECT 'a' UNION ALL SELECT 'b') e";
    let db = Db::new(System::MySql, setup).await;
    let scan = db.scan("t").await;
    for position in [0, 1] {
        let mut counts = scan.select([Expr::count_rows()]);
        counts.group_by = Some(vec![column(position)]);
        assert_eq!(db.sorted(&counts).await, ints([[1], [2]]));
        let mut first = scan.select([column(position)]);
        (first.order_by, first.limit) = (vec![SortKey::new(column(position), false, false)], Some(1));
        assert_eq!(db.adapter.accepts(&first), position == 1);
        assert!(position == 0 || db.printed(&first).await[0].ends_with('a'));
    }
}

#[tokio::test]
async fn part_of_a_condition_narrows() {
    for system in SYSTEMS {
        let db = Db::with_numbers(system, 5, "").await;
        let mut query = db.scan("numbers").await.filter(0, CompareOp::Gt, Value::Int(3));
        let local =
            Expr::IsNull(Box::new(Expr::Cast { operand: Box::new(column(0)), data_type: DataType::Utf8 }));
        assert_eq!(db.adapter.condition_support(&query, &local), Support::Local);
        query.filters = vec![Expr::And(vec![query.filters[0].clone(), local])];
        assert_eq!(db.adapter.condition_support(&query, &query.filters[0]), Support::Superset);
        assert_eq!(db.sorted(&query).await, ints([[4], [5]]));
        assert!(!db.adapter.accepts(&query.totals([Expr::count_rows()])));
    }
}

/// The differential test covers PostgreSQL with `standard_conforming_strings` off.
#[tokio::test]
async fn constants_come_back_unchanged() {
    let texts = proptest::collection::vec(
        prop_oneof!["['\"`\\\\;%_?\0\n\x1a*/-]", any::<char>().prop_map(String::from)],
        0..8,
    );
    let constants = prop_oneof![
        texts.prop_map(|parts| (Value::Text(parts.concat()), DataType::Utf8)),
        any::<Vec<u8>>().prop_map(|bytes| (Value::Bytes(bytes), DataType::Binary)),
        any::<f64>().prop_map(|float| (Value::Float(float + 0.0), DataType::Float64)),
        any::<i64>().prop_map(|int| (Value::Int(int.into()), DataType::Int64)),
        any::<i128>().prop_map(|digits| (Value::decimal(digits / 2, 20), DataType::Decimal128(38, 20))),
        (-719_162..2_932_897).prop_map(|days| (Value::Date(days), DataType::Date32)),
    ];
    for system in SYSTEMS {
        let mut db = Db::with_numbers(system, 1, "").await;
        let (scan, mut runner) = (db.scan("numbers").await, TestRunner::deterministic());
        for _ in 0..1500 {
            let (value, data_type) = constants.new_tree(&mut runner).unwrap().current();
            let query = scan.select([Expr::Literal { value: value.clone(), data_type }]);
            match &value {
                Value::Text(text) if system == System::Postgres && text.contains('\0') => {
                    assert!(!db.adapter.accepts(&query))
                }
                _ => assert_eq!(db.rows(&query).await, [[value.clone()]], "{system:?}"),
            }
            // The writer's session has NO_BACKSLASH_ESCAPES and ANSI_QUOTES.
            if let (System::MySql, Value::Text(text)) = (system, value) {
                assert_eq!(db.run(&db.adapter.explain(&query)).await, [[text]]);
            }
        }
    }
}
