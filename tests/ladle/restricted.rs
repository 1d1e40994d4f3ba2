//! Sessions that may only read.

use ladle::{Engine, ErrorKind};
use tempfile::TempDir;

use crate::library::refusal;
use crate::support::{Fixture, SessionExt};

#[tokio::test(flavor = "multi_thread")]
async fn it_reads_and_changes_nothing() {
    let fixture = Fixture::new().await;
    fixture.run_on_all("CREATE TABLE t (n int); INSERT INTO t VALUES (7)").await;
    let mut owner = fixture.session().await;
    owner.run("CREATE VIEW v AS SELECT n FROM my.t").await.unwrap();
    owner.run("CREATE FUNCTION f(x) AS x + 1").await.unwrap();
    let mut session = owner.restricted().clone();
    assert_eq!(session.value("SELECT f(n) FROM v JOIN pg.t USING (n) JOIN lite.t USING (n)").await, "8");
    let directory = TempDir::new().unwrap();
    for sql in [
        &format!("ATTACH '{}' AS again", fixture.url("lite")),
        &format!("COPY (SELECT 1) TO '{}'", directory.path().join("out.csv").display()),
        "DETACH pg",
        "CREATE VIEW w AS SELECT 1",
        "DROP VIEW v",
        "CREATE FUNCTION g(x) AS x",
        "DROP FUNCTION f",
        "ANALYZE pg.t",
        "ANALYZE pg.t AT SOURCE",
    ] {
        assert_eq!(session.run(sql).await.unwrap_err().kind(), ErrorKind::Forbidden, "{sql}");
        assert_eq!(session.describe(sql, &[]).await.unwrap_err().kind(), ErrorKind::Forbidden, "{sql}");
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    assert_eq!(session.rows("SHOW SOURCES").await, [["lite", "NULL"], ["my", "NULL"], ["pg", "NULL"]]);
    let plan = session.explain("SELECT * FROM pg.t, my.t, lite.t").await;
    assert!(!plan.contains("://") && !plan.contains("lite.db") && !plan.contains("127.0.0.1"), "{plan}");
}

#[tokio::test]
async fn its_settings_start_from_the_owners_and_memory_stays_below() {
    let mut owner = Engine::new().session();
    owner.run("SET memory_limit = '64MB'").await.unwrap();
    let mut session = owner.restricted();
    for higher in ["65MB", "unlimited"] {
        let error = session.run(&format!("SET memory_limit = '{higher}'")).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Forbidden);
    }
    for reset in ["RESET memory_limit", "RESET ALL", "SET memory_limit = DEFAULT"] {
        session.run("SET memory_limit = '8MB'").await.unwrap();
        assert_eq!(session.value("SHOW memory_limit").await, "8MB");
        session.run(reset).await.unwrap();
        assert_eq!(session.value("SHOW memory_limit").await, "64MB");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn errors_name_the_source_but_not_its_place_or_its_user() {
    let fixture = Fixture::new().await;
    let directory = TempDir::new().unwrap();
    let (catalog, file) = (directory.path().join("catalog"), directory.path().join("hidden.db"));
    rusqlite::Connection::open(&file).unwrap().execute_batch("CREATE TABLE t (n int)").unwrap();
    let engine = Engine::open(&catalog).await.unwrap();
    engine.attach("gone", file.to_str().unwrap()).await.unwrap();
    engine.attach("my", fixture.url("my")).await.unwrap();
    engine.attach("lite", fixture.url("lite")).await.unwrap();
    engine.close().await;
    std::fs::remove_file(&file).unwrap();

    // The catalog file has no password for `my`.
    let mut owner = Engine::open(&catalog).await.unwrap().session();
    let mut session = owner.clone().restricted();
    assert!(refusal(&mut owner, "SELECT * FROM gone.t").await.contains("hidden.db"));
    assert_eq!(refusal(&mut session, "SELECT * FROM gone.t").await, "source gone: it is unavailable");
    assert_eq!(refusal(&mut session, "SELECT * FROM my.t").await, "source my: it refused Ladle's login");
    let described = session.describe("SELECT * FROM t", &[]).await.unwrap_err().to_string();
    assert_eq!(described, "cannot look for table t: source gone: it is unavailable");
    let notices = session.outcome("SHOW TABLES").await.notices;
    assert_eq!(
        notices,
        ["gone", "my"].map(|name| format!("the list is incomplete: source {name}: it did not answer"))
    );
}
