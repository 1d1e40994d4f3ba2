//! A table that was altered or dropped gives fresh metadata or a clear error.

use futures::TryStreamExt;
use ladle::ErrorKind;

use super::{assert_fails, engine_at};
use crate::cli::{Run, Workdir};
use crate::library::refusal;
use crate::support::direct::Direct;
use crate::support::{Fixture, SOURCES, SessionExt, eventually};

const TABLE: &str = "CREATE TABLE t (a int NOT NULL, b int); INSERT INTO t VALUES (1, 2)";

#[tokio::test(flavor = "multi_thread")]
async fn the_first_query_after_a_change_has_the_new_columns() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(TABLE).await;
    let mut session = fixture.session().await;
    for source in SOURCES {
        let recreate = |columns: &str, row: &str| {
            format!("DROP TABLE t; CREATE TABLE t ({columns}); INSERT INTO t VALUES ({row})")
        };
        let swap = "ALTER TABLE t RENAME COLUMN a TO x; ALTER TABLE t RENAME COLUMN b TO a; \
                    ALTER TABLE t RENAME COLUMN x TO b";
        let keyed = || recreate("a int PRIMARY KEY", "1");
        let unkeyed = || recreate("a int", "1), (1), (NULL");
        assert_eq!(session.rows(&format!("SELECT * FROM {source}.t")).await, [["1", "2"]]);
        for (change, sql, expected) in [
            ("ALTER TABLE t ADD COLUMN c int DEFAULT 3".to_owned(), "SELECT * FROM {t}", "1 2 3"),
            ("ALTER TABLE t ADD COLUMN d int DEFAULT 4".to_owned(), "SELECT d FROM {t}", "4"),
            ("ALTER TABLE t DROP COLUMN c".to_owned(), "SELECT * FROM {t} LIMIT SAMPLE 1", "1 2 4"),
            (swap.to_owned(), "SELECT a, b FROM {t}", "2 1"),
            (recreate("a varchar(9)", "'seven'"), "SELECT (SELECT max(a) FROM {t})", "seven"),
            (recreate("a decimal(4,2)", "1.25"), "SELECT a * 2 FROM {t}", "2.5"),
            (keyed(), "SELECT count(*) FROM {t}", "1"),
            (unkeyed(), "SELECT count(*) FROM {t} WHERE a IS NULL", "1"),
            (keyed(), "SELECT count(*) FROM {t}", "1"),
            (unkeyed(), "SELECT count(*) FROM (SELECT 1 AS n) o LEFT JOIN {t} t ON t.a = o.n", "2"),
        ] {
            fixture.run(source, &change).await;
            let rows = session.rows(&sql.replace("{t}", &format!("{source}.t"))).await;
            assert_eq!(rows.concat().join(" "), expected, "{source}: {change}");
        }
        fixture.run(source, &recreate("b int", "1")).await;
        session.explain(&format!("ANALYZE SELECT * FROM {source}.t")).await;
        fixture.run(source, "ALTER TABLE t RENAME COLUMN b TO c").await;
        let gone = session.try_outcome(&format!("SELECT b FROM {source}.t")).await.unwrap_err();
        assert_fails(&gone, ErrorKind::Invalid, &["column"]);
        fixture.run(source, "DROP TABLE t").await;
        let all = format!("SELECT * FROM {source}.t");
        assert!(refusal(&mut session, &all).await.contains(&format!("source {source} has no table t")));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_writes_the_new_columns() {
    let here = Workdir::new();
    here.sqlite("s.db", TABLE);
    let mut session =
        engine_at(&format!("{}?max_connections=2", here.path("s.db").display())).await.session();
    let copy = |name| format!("COPY (SELECT * FROM s.t) TO '{}' (FORMAT csv)", here.path(name).display());
    session.rows(&copy("out.csv")).await;
    here.sqlite("s.db", "ALTER TABLE t DROP COLUMN a");
    session.rows(&copy("out.csv")).await;
    assert_eq!(here.read("out.csv"), "b\n2\n");
    refusal(&mut session, &copy("s.db")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn all_sources_of_a_join_may_change_at_once() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(TABLE).await;
    let mut session = fixture.session().await;
    let sql = "SELECT * FROM pg.t p JOIN my.t m USING (a) JOIN lite.t l USING (a)";
    assert_eq!(session.rows(sql).await[0].len(), 4);
    fixture.run_on_all("ALTER TABLE t ADD COLUMN c int").await;
    assert_eq!(session.rows(sql).await[0].len(), 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn columns_that_were_announced_and_rows_that_were_delivered_stand() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(TABLE).await;
    let mut session = fixture.session().await;
    for (column, sql, still_fits) in
        [("c", "SELECT a FROM lite.t", true), ("d", "SELECT * FROM lite.t", false)]
    {
        let result = session.run(sql).await.unwrap();
        let schema = result.schema();
        fixture.run("lite", &format!("ALTER TABLE t ADD COLUMN {column} int")).await;
        match result.collect().await {
            Ok(batches) => assert!(still_fits && batches[0].schema() == schema),
            Err(error) => assert!(!still_fits && error.to_string().contains("altered"), "{error}"),
        }
    }

    // The branches of one source are read in turn, so the second is checked after the first row.
    fixture.run("pg", "CREATE TABLE u (a int)").await;
    let mut result = session.run("SELECT a FROM pg.t UNION ALL SELECT a FROM pg.u").await.unwrap();
    fixture.run("pg", "ALTER TABLE u ADD COLUMN b int").await;
    assert_eq!(result.try_next().await.unwrap().unwrap().num_rows(), 1);
    assert_fails(&result.try_next().await.unwrap_err(), ErrorKind::Source, &["source pg", "u was altered"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_rewritten_while_we_wait_for_it_is_not_read_as_empty() {
    let fixture = Fixture::new().await;
    let tables = "CREATE VIEW v AS SELECT a FROM t; CREATE TABLE p (a int) PARTITION BY LIST (a);
                  CREATE TABLE p1 PARTITION OF p DEFAULT; INSERT INTO p VALUES (1)";
    fixture.run("pg", &format!("{TABLE}; {tables}")).await;
    let mut session = engine_at(fixture.url("pg")).await.session();
    let mut writer = Direct::connect(fixture.url("pg")).await.unwrap();
    for (table, change) in [
        ("t", "ALTER TABLE t ALTER b TYPE bigint"),
        ("t", "TRUNCATE t; INSERT INTO t VALUES (1, 2)"),
        ("v", "TRUNCATE t; INSERT INTO t VALUES (1, 2)"),
        ("p", "TRUNCATE p; INSERT INTO p VALUES (1)"),
    ] {
        let sql = format!("SELECT count(*) FROM s.{table}");
        assert_eq!(session.value(&sql).await, "1");
        writer.run(&format!("BEGIN; {change}")).await.unwrap();
        let commit = async {
            let waits = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
            eventually("it waited", async || !fixture.run("pg", waits).await.is_empty()).await;
            writer.run("COMMIT").await.unwrap();
        };
        assert_eq!(tokio::join!(session.value(&sql), commit).0, "1", "{table}: {change}");
    }
}

#[test]
fn the_command_prints_the_new_columns() {
    use std::io::{BufRead, BufReader, Write};
    let here = Workdir::new();
    here.sqlite("s.db", TABLE);
    let mut child = here.spawn(&["--source", "s=s.db", "--format", "csv"]);
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    for (change, expected) in [("", ["a,b", "1,2"]), ("ALTER TABLE t DROP COLUMN a", ["b", "2"])] {
        here.sqlite("s.db", change);
        child.stdin.as_mut().unwrap().write_all(b"SELECT * FROM s.t;\n").unwrap();
        assert_eq!(lines.by_ref().filter(|line| !line.is_empty()).take(2).collect::<Vec<_>>(), expected);
    }
    Run::of(child).success();
}
