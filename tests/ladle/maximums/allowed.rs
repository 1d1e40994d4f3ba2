//! Statements near a limit of Ladle's or past one of a source's, on the 2 MB stacks of a test's threads.

use ladle::{Engine, Session};

use super::{chain, list, nested};
use crate::support::{Fixture, SOURCES, SessionExt};

const TABLE: &str = "CREATE TABLE t (x int PRIMARY KEY, d date);
    INSERT INTO t VALUES (1, '2024-01-31'), (2, NULL), (3, NULL)";

/// The first value of the result. The statement is also explained.
async fn first_value(session: &mut Session, sql: &str) -> String {
    let mut run = async |sql: &str| {
        session
            .try_outcome(sql)
            .await
            .unwrap_or_else(|error| panic!("{:.300}\n{sql:.300}", error.to_string()))
            .rows
    };
    run(&format!("EXPLAIN (FORMAT JSON) {sql}")).await;
    run(sql).await.remove(0).remove(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn deep_statements_run() {
    let mut session = Engine::new().session();
    let of_x = |value: String| format!("SELECT {value} FROM (VALUES (1)) v (x)");
    let deep_branch = nested("(SELECT x FROM ", "(VALUES (1)) v (x)", " ORDER BY x LIMIT 1) q", 30);
    for (sql, expected) in [
        (of_x(nested("(", "x", ")", 990)), "1"),
        (of_x(nested("NOT ", "x = 1", "", 990)), "true"),
        (of_x(list("x", " + ", 300)), "300"),
        (of_x(nested("CASE WHEN x = 1 THEN ", "7", " END", 200)), "7"),
        (of_x(nested("coalesce(", "x", ", 0)", 60)), "1"),
        (of_x(nested("CASE WHEN abs(", "x", ") > 0 THEN x END", 40)), "1"),
        (of_x(format!("length({})", nested("lower(", &list("x", " || ", 200), ")", 100))), "200"),
        (of_x(nested("(", "x = 1", " BETWEEN true AND true)", 10)), "true"),
        (of_x(nested("(SELECT ", "1", ")", 100)), "1"),
        (of_x(format!("({0}, 1) < ({0}, 2)", list("x", ", ", 1000))), "true"),
        (format!("SELECT * FROM {}", nested("(SELECT * FROM ", "(VALUES (1)) v", ") q", 490)), "1"),
        (format!("SELECT 0 {}", list("EXCEPT SELECT #", " ", 70)), "0"),
        (chain("SELECT 1 AS x", "SELECT max(x) AS x FROM c@ GROUP BY x", 140), "1"),
        (format!("SELECT x FROM {deep_branch} UNION ALL SELECT x FROM {deep_branch}"), "1"),
        (chain("VALUES (1)", "SELECT 1 AS x FROM c@", 200), "1"),
        (chain("SELECT x FROM (VALUES (0)) v (x)", "SELECT x + x + x AS x FROM c@", 100), "0"),
    ] {
        assert_eq!(first_value(&mut session, &sql).await, expected, "{sql:.100}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_too_much_for_a_source_is_done_by_the_engine() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(TABLE).await;
    let mut session = fixture.session().await;
    let count = |condition: String| format!("SELECT count(*) FROM {{t}} WHERE {condition}");
    let dated = nested("CASE WHEN extract(year FROM ", "d", ") > 0 THEN d END", 18);
    let cases = [
        (count(format!("{} > 60", list("x", " + ", 60))), "2"),
        (count(format!("{} > 200", list("x", " + ", 200))), "2"),
        (count(nested("x = 1 OR (x > 0 AND (", "x = 2", "))", 30)), "2"),
        (count(list("x = # + 1", " OR ", 1100)), "2"),
        (count(list("x <> # + 2", " AND ", 1100)), "2"),
        (count(format!("x IN ({})", list("#", ",", 33_000))), "3"),
        (count(format!("(x, x) IN ({})", list("(#, #)", ",", 1100))), "3"),
        (count(format!("{} = 1", nested("CASE ", "x", " WHEN 1 THEN 1 WHEN 2 THEN 2 END", 40))), "1"),
        (count(nested("x IN (SELECT x FROM {t} WHERE ", "x > 1", ")", 40)), "2"),
        (count(format!("{dated} IS NOT NULL")), "1"),
        (format!("SELECT count(*) FROM {{t}} t0 {}", list("LEFT JOIN {t} t# ON t#.x = t@.x", " ", 70)), "3"),
        (format!("SELECT count(*) FROM ({}) u", list("SELECT x FROM {t}", " UNION ALL ", 501)), "1503"),
    ];
    for (source, too_many_columns) in SOURCES.into_iter().zip([1665, 1001, 2001]) {
        let wide = (format!("SELECT {} FROM {{t}}", list("max(x + #)", ", ", too_many_columns)), "4");
        for (sql, expected) in cases.iter().chain([&wide]) {
            let sql = sql.replace("{t}", &format!("{source}.t"));
            let outcome = session.try_outcome(&sql).await;
            let rows = outcome.unwrap_or_else(|error| panic!("{:.300}\n{sql:.300}", error.to_string())).rows;
            assert_eq!(rows[0][0], *expected, "{sql:.100}");
        }
    }
}
