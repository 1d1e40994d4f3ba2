//! Functions written in Rust, and the limits on those in SQL. tests/slt/functions.slt has the rest.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use ladle::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array};
use ladle::arrow::datatypes::DataType::{Float64, Int64};
use ladle::arrow::datatypes::Int64Type;
use ladle::{Behavior, Engine, ErrorKind, ScalarFunction, Session};

use crate::cli::assert_has;
use crate::support::SessionExt;

#[path = "../../examples/reconcile.rs"]
#[expect(dead_code, reason = "its main")]
mod example;

/// A function of one integer.
pub fn unary(compute: fn(i64) -> i64, behavior: Behavior) -> ScalarFunction {
    let function = ScalarFunction::new([Int64], Int64, move |arguments, _| {
        Ok(Arc::new(arguments[0].as_primitive::<Int64Type>().unary::<_, Int64Type>(compute)))
    });
    function.with_behavior(behavior)
}

async fn failure(session: &mut Session, sql: &str) -> String {
    session.try_outcome(sql).await.expect_err(sql).to_string()
}

#[tokio::test]
async fn the_example_lists_ten_conflicts_until_none_is_left() {
    assert_eq!(example::reconcile().await.unwrap(), [10, 10, 0]);
}

#[tokio::test]
async fn a_registered_function_is_called_like_any_other() {
    let engine = Engine::new();
    let mut session = engine.session();
    engine.register_function("Triple", unary(|n| 3 * n, Behavior::Increasing)).unwrap();
    session.rows("CREATE FUNCTION ninefold(x) AS triple(TRIPLE(x))").await;
    session
        .rows("CREATE VIEW v AS SELECT ninefold(CAST(n AS SMALLINT)) AS n FROM generate_series(1, 3) n")
        .await;
    assert_eq!(session.rows("SELECT n FROM v ORDER BY triple(n) DESC").await.concat(), ["27", "18", "9"]);
    assert_eq!(session.rows("SELECT triple(NULL), triple('2')").await, [["NULL", "6"]]);
    assert_eq!(
        session.rows("SHOW FUNCTIONS").await[1],
        ["Triple", "rust", "(BIGINT) RETURNS BIGINT, increasing"]
    );

    engine.register_function("triple", unary(|n| -n, Behavior::Decreasing)).unwrap();
    assert_eq!(session.rows("SELECT n FROM v ORDER BY triple(n)").await.concat(), ["3", "2", "1"]);
    for (sql, message) in [
        ("SELECT triple(1, 2)", "triple takes 1 argument, and was given 2"),
        ("SELECT triple(1.5)", "add a CAST"),
        ("SELECT tripel(1)", "did you mean triple?"),
        ("DROP FUNCTION triple", "registered by the program"),
        ("CREATE OR REPLACE FUNCTION triple(x) AS x", "registered by the program"),
    ] {
        assert_has(&failure(&mut session, sql).await, &[message]);
    }
    for (name, message) in
        [("ABS", "built-in"), ("ninefold", "defined in SQL"), ("exists", "cannot be"), ("", "cannot be")]
    {
        let refusal = engine.register_function(name, unary(|n| n, Behavior::Volatile)).unwrap_err();
        assert_has(&refusal.to_string(), &[message]);
    }
}

#[tokio::test]
async fn a_function_that_breaks_its_declaration_fails_the_statement() {
    type Body = fn(usize) -> Result<ArrayRef, &'static str>;
    let bodies: [(Body, &str); 5] = [
        (|_| Err("no such rate"), "failed: no such rate"),
        (|_| panic!("out of rates"), "panicked: out of rates"),
        (|rows| Ok(Arc::new(Int64Array::from(vec![1; rows]))), "returned Int64, but declares Float64"),
        (|rows| Ok(Arc::new(Float64Array::from(vec![1.0; rows + 1]))), "returned 4 values for 3 rows"),
        (|rows| Ok(Arc::new(Float64Array::new_null(rows))), "NULL exactly where an argument is"),
    ];
    let engine = Engine::new();
    for (body, message) in bodies {
        let function = ScalarFunction::new([Int64], Float64, move |_, rows| Ok(body(rows)?));
        engine.register_function("rate", function.with_behavior(Behavior::Increasing)).unwrap();
        let error =
            engine.session().try_outcome("SELECT rate(n) FROM generate_series(1, 3) n").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Data);
        assert_has(&error.to_string(), &["function rate", message]);
    }
}

#[tokio::test]
async fn a_volatile_argument_is_computed_once_for_each_row() {
    let (engine, tickets) = (Engine::new(), Arc::new(AtomicI64::new(0)));
    let counter = tickets.clone();
    let ticket = ScalarFunction::new([], Int64, move |_, rows| {
        Ok(Arc::new(Int64Array::from_iter_values((0..rows).map(|_| counter.fetch_add(1, Ordering::Relaxed)))))
    });
    engine.register_function("ticket", ticket).unwrap();
    let mut session = engine.session();
    session.rows("CREATE FUNCTION gap(x) AS x - x").await;
    session.rows("CREATE FUNCTION gaps(x BIGINT) AS gap(x + 1) + x - x").await;
    for sql in [
        "SELECT count(*) FROM generate_series(1, 100) WHERE gaps(ticket()) = 0",
        "SELECT sum(1 + gaps(ticket())) FROM generate_series(1, 100)",
        "SELECT count(*) FROM generate_series(1, 100) GROUP BY gap(ticket())",
        "SELECT count(*) FROM (SELECT ticket() AS t FROM generate_series(1, 100)) WHERE gaps(t) = 0",
    ] {
        assert_eq!(session.value(sql).await, "100", "{sql}");
        assert_eq!(tickets.swap(0, Ordering::Relaxed), 100, "{sql}");
    }
}

#[tokio::test]
async fn runaway_expansion_is_refused() {
    let mut session = Engine::new().session();
    for chain in ["wide", "deep"] {
        session.rows(&format!("CREATE FUNCTION {chain}0(x) AS x OR x")).await;
    }
    for level in 1..40 {
        let below = level - 1;
        session.rows(&format!("CREATE FUNCTION wide{level}(x) AS wide{below}(wide{below}(x))")).await;
        session.rows(&format!("CREATE FUNCTION deep{level}(x) AS deep{below}(x)")).await;
    }
    session.rows(&format!("CREATE FUNCTION tall(x) AS x{}", " IS NULL".repeat(100))).await;
    assert_eq!(session.rows("SELECT wide2(true), deep30(false)").await, [["true", "false"]]);
    for (sql, message) in [
        ("SELECT wide20(true)", "in function wide20: the statement is too large"),
        ("SELECT tall(tall(tall(true)))", "too large"),
        ("SELECT deep39(true)", "more than 32 levels"),
    ] {
        assert_has(&failure(&mut session, sql).await, &[message]);
    }
}

#[tokio::test]
async fn an_error_in_a_body_points_at_the_call() {
    let mut session = Engine::new().session();
    session.rows("CREATE FUNCTION half(x) AS\n\n x / 2").await;
    let error = session.try_outcome("SELECT 1,\n  half(DATE '2024-01-01')").await.unwrap_err();
    assert_has(&error.to_string(), &["in function half: cannot apply /"]);
    assert_eq!(error.position().map(|at| (at.line, at.column)), Some((2, 3)));
}
