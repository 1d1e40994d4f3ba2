//! Simple and extended queries, with tokio-postgres.

use futures::future::join_all;
use tokio_postgres::error::{ErrorPosition, SqlState};
use tokio_postgres::types::Type;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::{Server, state};
use crate::support::{Fixture, fill};

/// Each row's first value, and each command's count in brackets.
async fn simple(client: &Client, sql: &str) -> Vec<String> {
    let shown = |message| match message {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or("NULL").to_owned()),
        SimpleQueryMessage::CommandComplete(count) => Some(format!("[{count}]")),
        _ => None,
    };
    client.simple_query(sql).await.unwrap().into_iter().filter_map(shown).collect()
}

#[tokio::test]
async fn a_simple_query_has_any_number_of_statements() {
    let server = Server::start(&[]);
    let client = server.client().await;
    assert_eq!(
        simple(&client, "SELECT ';';; /* two */ VALUES (1), (NULL);").await,
        [";", "[1]", "1", "NULL", "[2]"]
    );
    assert_eq!(simple(&client, " ; -- nothing").await, ["[0]"]);
    assert_eq!(client.execute("", &[]).await.unwrap(), 0);

    let error = client.simple_query("SELECT 'é';\nSELECT nope; SET pushdown = off").await.unwrap_err();
    let error = error.as_db_error().unwrap();
    assert_eq!(
        (error.code(), error.position()),
        (&SqlState::UNDEFINED_COLUMN, Some(&ErrorPosition::Original(20)))
    );
    assert_eq!(simple(&client, "SHOW pushdown").await[0], "on");
    for (sql, code) in [
        ("SELEC 1", SqlState::SYNTAX_ERROR),
        ("SELECT * FROM nope", SqlState::UNDEFINED_TABLE),
        ("SELECT nope()", SqlState::UNDEFINED_FUNCTION),
        ("SELECT 1 / n FROM (VALUES (0)) t(n)", SqlState::DIVISION_BY_ZERO),
        ("SELECT n + n FROM (VALUES (9223372036854775807)) t(n)", SqlState::NUMERIC_VALUE_OUT_OF_RANGE),
        ("SELECT 'x'::int", SqlState::INVALID_TEXT_REPRESENTATION),
        ("DELETE FROM t", SqlState::READ_ONLY_SQL_TRANSACTION),
        ("SHOW nope", SqlState::UNDEFINED_OBJECT),
        ("SET client_encoding = LATIN1", SqlState::FEATURE_NOT_SUPPORTED),
        ("FETCH nope", SqlState::INVALID_CURSOR_NAME),
        ("DEALLOCATE nope", SqlState::INVALID_SQL_STATEMENT_NAME),
        ("SAVEPOINT a", SqlState::NO_ACTIVE_SQL_TRANSACTION),
    ] {
        assert_eq!(state(client.simple_query(sql).await), code, "{sql}");
        assert_eq!(state(client.query(sql, &[]).await), code, "{sql}");
    }
    assert_eq!(state(client.prepare("SELECT 1; SELECT 2").await), SqlState::SYNTAX_ERROR);
}

#[tokio::test(flavor = "multi_thread")]
async fn statements_are_prepared_pipelined_and_read_in_parts() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(&format!("CREATE TABLE t (n int, s text); {}", fill("t", "n, 'x'", 3000))).await;
    let server = Server::on(&fixture);
    let mut client = server.client().await;

    let sql = "SELECT a.n, 6 / a.n FROM (SELECT n - 1 AS n FROM pg.t) a JOIN my.t b ON a.n + 1 = b.n WHERE b.n = $1 LIMIT FIRST $2";
    let statement = client.prepare(sql).await.unwrap();
    assert_eq!(statement.params(), [Type::INT4, Type::INT8]);
    let quotient =
        async |n: i32| client.query_one(&statement, &[&n, &5i64]).await.map(|row| row.get::<_, i64>(1));
    let answers = join_all([2, 1, 3, 4].map(quotient)).await;
    let answers: Vec<_> =
        answers.into_iter().map(|answer| answer.map_err(|error| error.code().cloned())).collect();
    assert_eq!(answers, [Ok(6), Err(Some(SqlState::DIVISION_BY_ZERO)), Ok(3), Ok(2)]);

    let transaction = client.transaction().await.unwrap();
    let bind = async |source| {
        transaction.bind(&format!("SELECT n::bigint FROM {source}.t ORDER BY n"), &[]).await.unwrap()
    };
    let portals = [bind("pg").await, bind("lite").await];
    for (limit, expected) in [(2, 1..=2), (2500, 3..=2502), (0, 2503..=3000)] {
        for portal in &portals {
            let rows = transaction.query_portal(portal, limit).await.unwrap();
            assert!(rows.iter().map(|row| row.get::<_, i64>(0)).eq(expected.clone()));
        }
    }
    transaction.commit().await.unwrap();

    let statement = client.prepare("SELECT n FROM pg.t WHERE s = 'x' LIMIT 1").await.unwrap();
    fixture.run("pg", "ALTER TABLE t ALTER n TYPE float8").await;
    assert_eq!(state(client.query(&statement, &[]).await), SqlState::FEATURE_NOT_SUPPORTED);
    fixture.run("pg", "ALTER TABLE t ADD added int DEFAULT 9").await;
    assert_eq!(client.query_one("SELECT added FROM pg.t LIMIT 1", &[]).await.unwrap().get::<_, i32>(0), 9);
    fixture.run("pg", "ALTER TABLE t DROP n, DROP s").await;
    assert_eq!(simple(&client, "SELECT * FROM pg.t LIMIT 1").await, ["9", "[1]"]);
}

#[tokio::test]
async fn transactions_govern_settings_and_cursors() {
    let server = Server::start(&["--set", "percent_count=exact"]);
    let client = server.client().await;
    let shown = async |name: &str| simple(&client, &format!("SHOW {name}")).await.remove(0);
    simple(&client, "BEGIN; SET pushdown TO off; SET LOCAL application_name = 'brief'; SAVEPOINT a").await;
    simple(&client, "SET percent_count = auto").await;
    assert_eq!(shown("application_name").await, "brief");
    assert_eq!(state(client.simple_query("SELECT nope").await), SqlState::UNDEFINED_COLUMN);
    assert_eq!(state(client.query("SELECT 1", &[]).await), SqlState::IN_FAILED_SQL_TRANSACTION);
    simple(&client, "ROLLBACK TO a; COMMIT").await;
    assert_eq!(
        [shown("pushdown").await, shown("percent_count").await, shown("application_name").await],
        ["off", "exact", ""]
    );
    simple(&client, "START TRANSACTION READ ONLY; SET pushdown = on; ROLLBACK").await;
    assert_eq!(shown("pushdown").await, "off");
    simple(&client, "SET TIME ZONE 'Europe/Oslo'; DISCARD ALL").await;
    assert_eq!(
        [shown("pushdown").await, shown("percent_count").await, shown("TIME ZONE").await],
        ["on", "exact", "UTC"]
    );

    simple(&client, "BEGIN; DECLARE c CURSOR FOR SELECT * FROM generate_series(1, 6) ORDER BY 1").await;
    let fetched = simple(&client, "FETCH c; MOVE 2 IN c; FETCH FORWARD 1 FROM c; FETCH ALL c").await;
    assert_eq!(fetched, ["1", "[1]", "[2]", "4", "[1]", "5", "6", "[2]"]);
    assert_eq!(state(client.simple_query("COMMIT; FETCH c").await), SqlState::INVALID_CURSOR_NAME);
}
