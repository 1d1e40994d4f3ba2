//! The catalog file, across runs of the binary.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use ladle::Engine;

use crate::cli::{Run, Workdir, assert_has, with_password};
use crate::support::{Fixture, SessionExt};

const FORMAT_1: &[u8] = include_bytes!("../../fixtures/catalog-format-1.db");
const TABLE: &str = "CREATE TABLE t (n int); INSERT INTO t VALUES (1), (2), (3)";

fn csv(here: &Workdir, sources: &[&str], sql: &str) -> String {
    let sources = sources.iter().flat_map(|source| ["--source", source]);
    here.csv(&sources.chain(["--catalog", "c.db", "-c", sql]).collect::<Vec<_>>())
}

fn saved_statistics(here: &Workdir) -> i64 {
    let catalog = rusqlite::Connection::open(here.path("c.db")).unwrap();
    catalog.query_row("SELECT count(*) FROM statistics", [], |row| row.get(0)).unwrap()
}

#[test]
fn sources_and_views_last_between_runs_in_any_directory() {
    let here = Workdir::new();
    here.sqlite("s.db", TABLE);
    csv(&here, &["a=s.db"], "ATTACH 'sqlite://s.db' AS b; CREATE VIEW v (m) AS SELECT max(n) FROM b.t");
    assert_eq!(here.path("c.db").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let catalog = here.path("c.db").display().to_string();
    assert_eq!(
        Workdir::new().csv(&["--catalog", &catalog, "-c", "SELECT m, n FROM v, a.t WHERE n = 1"]),
        "m,n\n3,1\n"
    );
    csv(&here, &[], "DETACH a; DROP VIEW v");
    assert_eq!(csv(&here, &[], "SHOW TABLES"), "source,schema,name,kind\nb,,t,table\n");
}

#[tokio::test]
async fn a_password_is_never_saved_and_can_be_given_again() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(TABLE).await;
    for source in ["pg", "my"] {
        let (here, url) = (Workdir::new(), fixture.url(source));
        let attach = format!("crm={url}");
        csv(&here, &[&attach, &format!("lite={}", fixture.url("lite"))], "ANALYZE crm.t");
        let statistics = saved_statistics(&here);
        let saved = String::from_utf8_lossy(&fs::read(here.path("c.db")).unwrap()).into_owned();
        assert!(saved.contains(&with_password(url, None)) && !saved.contains(url));

        let count = "SELECT count(*) AS n FROM crm.t";
        assert_has(&here.run(&["--catalog", "c.db", "-c", count]).failure(1), &["source crm", "password"]);
        assert_eq!(csv(&here, &[&attach], count), "n\n3\n");
        assert_eq!(csv(&here, &[], &format!("ATTACH '{url}' AS crm; {count}")), "n\n3\n");
        assert!(statistics > 0 && saved_statistics(&here) >= statistics);
    }
}

#[test]
fn a_source_that_is_gone_blocks_only_statements_that_need_it() {
    let here = Workdir::new();
    here.sqlite("live.db", TABLE);
    here.sqlite("dead.db", "CREATE TABLE u (n int)");
    csv(&here, &["live=live.db", "dead=dead.db"], "SHOW SOURCES");
    fs::remove_file(here.path("dead.db")).unwrap();

    assert_eq!(csv(&here, &[], "SELECT count(*) AS n FROM live.t JOIN t u USING (n)"), "n\n3\n");
    for sql in ["SELECT * FROM dead.u", "SELECT * FROM u", "SHOW TABLES FROM dead"] {
        assert_has(&here.run(&["--catalog", "c.db", "-c", sql]).failure(1), &["source dead", "dead.db"]);
    }
    let listing = here.run(&["--catalog", "c.db", "-c", "SHOW TABLES"]);
    assert_has(&listing.stderr, &["incomplete", "source dead"]);
    assert_has(&listing.success(), &["live"]);
    csv(&here, &[], "DETACH dead");
}

#[test]
fn statistics_are_dropped_with_the_url_they_describe() {
    let here = Workdir::new();
    here.sqlite("one.db", TABLE);
    here.sqlite("two.db", TABLE);
    for (sources, sql, kept) in [
        (&["s=one.db"][..], "ANALYZE s.t", true),
        (&["s=one.db"], "SHOW SOURCES", true),
        (&["s=two.db"], "SHOW SOURCES", false),
        (&[], "ANALYZE s", true),
        (&[], "DETACH s", false),
    ] {
        csv(&here, sources, sql);
        assert_eq!(saved_statistics(&here) > 0, kept, "{sources:?} {sql}");
    }
}

#[tokio::test]
async fn saved_statistics_spare_the_next_run_a_sample_and_unreadable_ones_are_absent() {
    let here = Workdir::new();
    here.sqlite(
        "s.db",
        "CREATE TABLE t (n int);
         WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 50000) INSERT INTO t SELECT n FROM r",
    );
    csv(&here, &["s=s.db"], "ANALYZE s.t");
    let explain = async || {
        let mut session = Engine::open(here.path("c.db")).await.unwrap().session();
        session.outcome("EXPLAIN SELECT * FROM t WHERE n < 5000 LIMIT FIRST 1").await.metrics.bytes()
    };
    assert_eq!(explain().await, 0);
    here.sqlite("c.db", "UPDATE statistics SET json = '{\"from\": \"elsewhere\"'");
    assert!(explain().await > 0);
    assert_eq!(explain().await, 0);
}

#[tokio::test]
async fn statistics_of_a_replaced_source_are_not_saved_under_its_name() {
    let here = Workdir::new();
    here.sqlite("one.db", TABLE);
    here.sqlite("two.db", TABLE);
    csv(&here, &["s=one.db"], "SHOW SOURCES");
    let earlier = Engine::open(here.path("c.db")).await.unwrap();
    csv(&here, &["s=two.db"], "SHOW SOURCES");
    earlier.session().rows("ANALYZE s.t").await;
    assert_eq!(saved_statistics(&here), 0);
}

#[test]
fn several_processes_create_and_change_it_at_once() {
    let here = Workdir::new();
    here.sqlite("s.db", TABLE);
    let start = |n| {
        let sql = format!("CREATE VIEW v{n} AS SELECT * FROM s.t; ANALYZE s.t");
        here.spawn(&["--catalog", "c.db", "--source", "s=s.db", "-c", &sql])
    };
    for child in (0..8).map(start).collect::<Vec<_>>() {
        Run::of(child).success();
    }
    assert_eq!(csv(&here, &[], "SHOW TABLES").matches(",view\n").count(), 8);
}

#[test]
fn functions_last_between_runs_with_the_views_that_use_them() {
    let here = Workdir::new();
    here.sqlite("a.db", TABLE);
    here.sqlite("b.db", TABLE);
    let define = "CREATE FUNCTION Scaled(x INT) AS x * 10;
                  CREATE VIEW v AS SELECT n FROM a.t UNION ALL SELECT scaled(n) FROM b.t";
    csv(&here, &["a=a.db", "b=b.db"], define);
    assert_eq!(csv(&here, &[], "SHOW FUNCTIONS"), "name,language,definition\nScaled,sql,(x INT) AS x * 10\n");
    assert_eq!(csv(&here, &[], "SELECT sum(n) AS n FROM v"), "n\n66\n");
    csv(&here, &[], "CREATE OR REPLACE FUNCTION scaled(x) AS x * 100");
    assert_eq!(csv(&here, &[], "SELECT sum(n) AS n FROM v"), "n\n606\n");
    assert_has(
        &here.run(&["--catalog", "c.db", "-c", "DROP FUNCTION scaled"]).failure(1),
        &["used by view v"],
    );
    csv(&here, &[], "DROP VIEW v; DROP FUNCTION scaled");
    assert_eq!(csv(&here, &[], "SHOW FUNCTIONS"), "name,language,definition\n");
}

#[test]
fn format_1_is_read() {
    let here = Workdir::new();
    here.write("c.db", FORMAT_1);
    here.sqlite("shop.db", TABLE);
    assert_eq!(csv(&here, &[], "SHOW SOURCES"), "name,url\nshop,sqlite://${SHOP}/shop.db\n");
    assert_eq!(csv(&here, &[], "SELECT twice(21) AS n"), "n\n42\n");
    let query = ["--catalog", "c.db", "--format", "csv", "-c", "SELECT * FROM largest"];
    let with_variable = here.command(&query).env("SHOP", here.path("")).spawn().unwrap();
    assert_eq!(Run::of(with_variable).success(), "value\n3\n");
    assert_has(&here.run(&query).failure(1), &["source shop", "SHOP"]);
}

#[test]
fn a_damaged_foreign_or_newer_file_is_refused_and_left_untouched() {
    let here = Workdir::new();
    here.write("text.db", "not a database\n".repeat(100));
    here.write("byte.db", "\n");
    here.sqlite("foreign.db", TABLE);
    here.sqlite("logged.db", &format!("PRAGMA journal_mode = WAL; {TABLE}"));
    here.write("newer.db", FORMAT_1);
    here.sqlite("newer.db", "PRAGMA user_version = 2");
    here.write("cut.db", &FORMAT_1[..FORMAT_1.len() / 2]);
    here.write("scratched.db", [&FORMAT_1[..FORMAT_1.len() - 4096], &[0xff; 4096]].concat());
    let files = here.files();

    for (name, reason) in [
        ("text.db", "not a Ladle catalog"),
        ("byte.db", "not a Ladle catalog"),
        ("foreign.db", "not a Ladle catalog"),
        ("logged.db", "not a Ladle catalog"),
        ("newer.db", "format 2"),
        ("cut.db", "damaged"),
        ("scratched.db", "damaged"),
    ] {
        let before = fs::read(here.path(name)).unwrap();
        assert_has(
            &here.run(&["--catalog", name, "-c", "CREATE VIEW v AS SELECT 1"]).failure(1),
            &[name, reason],
        );
        assert!(fs::read(here.path(name)).unwrap() == before, "{name} was changed");
    }
    assert_eq!(here.files(), files);
}
