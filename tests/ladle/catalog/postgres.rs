//! A catalog in PostgreSQL, which several coordinators share.

use ladle::{Engine, ErrorKind, Session};

use crate::cli::{Run, Workdir, assert_has, with_password};
use crate::support::{Fixture, SessionExt, fill};

async fn coordinator(fixture: &Fixture) -> Session {
    Engine::open(fixture.url("pg")).await.unwrap().session()
}

fn path_of(here: &Workdir, name: &str) -> String {
    here.path(name).to_str().unwrap().to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn coordinators_share_sources_views_and_functions() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    here.sqlite("one", "CREATE TABLE t AS SELECT 1 AS n");
    here.sqlite("two", "CREATE TABLE t AS SELECT 2 AS n");
    let (mut first, mut second) = (coordinator(&fixture).await, coordinator(&fixture).await);
    first.rows(&format!("ATTACH '{}' AS s", path_of(&here, "one"))).await;
    first.rows("CREATE FUNCTION f(x) AS x * 10").await;
    first.rows(r#"CREATE VIEW "it's \ $$ Ü" (m, text) AS SELECT f(n), '\'';--' FROM s.t"#).await;
    let view = r#"SELECT m, text FROM "IT'S \ $$ ü""#;
    assert_eq!(second.rows(view).await, [["10", r"\';--"]]);
    assert_has(
        &second.try_outcome("CREATE FUNCTION F(x) AS 1").await.unwrap_err().to_string(),
        &["already exists"],
    );
    for sql in [
        "CREATE OR REPLACE FUNCTION f(x) AS x * 100",
        "DETACH s",
        &format!("ATTACH '{}' AS s", path_of(&here, "two")),
    ] {
        second.rows(sql).await;
    }
    assert_eq!(first.rows(view).await[0][0], "200");
    assert_eq!(coordinator(&fixture).await.rows(view).await[0][0], "200");
    for sql in [r#"DROP VIEW "it's \ $$ Ü""#, "DROP FUNCTION f", "DETACH s"] {
        second.rows(sql).await;
    }
    for listing in ["SHOW SOURCES", "SHOW FUNCTIONS", "SHOW TABLES"] {
        assert!(first.rows(listing).await.is_empty(), "{listing}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn any_coordinator_can_refresh_one_fragments_histogram_for_all() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    let (mut first, mut second) = (coordinator(&fixture).await, coordinator(&fixture).await);
    for shard in ["east", "west"] {
        here.sqlite(shard, &format!("CREATE TABLE t (v integer); {}", fill("t", "n", 1000)));
        first.rows(&format!("ATTACH '{}' AS {shard}", path_of(&here, shard))).await;
        first.rows(&format!("ANALYZE {shard}")).await;
    }
    first.rows("CREATE VIEW whole AS SELECT v FROM east.t UNION ALL SELECT v FROM west.t").await;
    // The sizes stay, so only ANALYZE can learn of this.
    for shard in ["east", "west"] {
        here.sqlite(shard, "UPDATE t SET v = v + 5000");
    }
    let high = "SELECT * FROM whole WHERE v > 2000";
    assert!(second.estimated_rows(high).await < 50.0, "it has built histograms of its own");
    assert!(first.estimated_rows(high).await < 50.0);
    second.rows("ANALYZE east.t").await;
    for session in [&mut first, &mut coordinator(&fixture).await] {
        assert!((950.0..1050.0).contains(&session.estimated_rows(high).await));
    }
    first.rows("ANALYZE west.t").await;
    assert!(second.estimated_rows(high).await > 1950.0);
    first.rows("DETACH west").await;
    assert_eq!(
        fixture.run("pg", "SELECT count(DISTINCT source_id) FROM ladle_catalog.statistics").await,
        [["1"]]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn processes_that_start_together_lose_nothing_and_save_no_password() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    let options = [format!("--catalog={}", fixture.url("pg")), format!("--source=my={}", fixture.url("my"))];
    let start = |process: usize| {
        let own: String = (0..8).map(|n| format!("CREATE VIEW v{process}_{n} AS SELECT 1;")).collect();
        here.spawn(&[&options[0], &options[1], "-c", &format!("{own} CREATE FUNCTION winner() AS {process}")])
    };
    let runs: Vec<_> = (0..5).map(start).collect::<Vec<_>>().into_iter().map(Run::of).collect();
    let losers: Vec<_> = runs.iter().filter(|run| run.status != Some(0)).collect();
    assert_eq!(losers.len(), 4);
    losers.iter().for_each(|run| assert_has(&run.stderr, &["function winner already exists"]));
    assert_eq!(fixture.run("pg", "SELECT count(*) FROM ladle_catalog.views").await, [["40"]]);
    assert_eq!(
        fixture.run("pg", "SELECT url FROM ladle_catalog.sources").await,
        [[with_password(fixture.url("my"), None)]]
    );
    assert!(here.files().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_no_usable_catalog_is_refused_without_its_password() {
    let fixture = Fixture::new().await;
    let refusal = async |url: &str| Engine::open(url).await.unwrap_err().to_string();
    let wrong = ["pg", "my"].map(|source| with_password(fixture.url(source), Some("hunter2")));
    let mistyped =
        ["postgresql+psycopg://ann:hunter2@db/x", "postgres:/ann:hunter2@db/x", "host=db password=hunter2"];
    for url in wrong.iter().map(String::as_str).chain(mistyped) {
        let message = refusal(url).await;
        assert!(message.contains("catalog") && !message.contains("hunter2"), "{message}");
    }
    fixture.run("pg", "CREATE SCHEMA ladle_catalog; CREATE TABLE ladle_catalog.views (n integer)").await;
    assert_has(&refusal(fixture.url("pg")).await, &["is not a Ladle catalog"]);
    fixture.run("pg", "DROP TABLE ladle_catalog.views").await;

    let mut running = coordinator(&fixture).await;
    running.rows("CREATE VIEW v AS SELECT 1").await;
    fixture.run("pg", "UPDATE ladle_catalog.state SET format = 2").await;
    assert_has(&refusal(fixture.url("pg")).await, &["format 2"]);
    assert_eq!(running.try_outcome("DROP VIEW v").await.unwrap_err().kind(), ErrorKind::Catalog);
    assert_eq!(running.value("SELECT * FROM v").await, "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_go_on_while_the_catalog_is_locked_and_spoil_no_statistics() {
    let fixture = Fixture::new().await;
    fixture.run("lite", &format!("CREATE TABLE t (v integer); {}", fill("t", "n", 1000))).await;
    let (mut first, second) = (coordinator(&fixture).await, Engine::open(fixture.url("pg")).await.unwrap());
    second.attach("s", fixture.url("lite")).await.unwrap();
    first.rows("ANALYZE s.t WITH (histogram = 'equi-width', buckets = 2)").await;
    let saved =
        async || fixture.run("pg", "SELECT subject, json FROM ladle_catalog.statistics ORDER BY 1").await;
    let before = saved().await;
    fixture.run("pg", "BEGIN; LOCK TABLE ladle_catalog.state").await;
    assert!(second.session().estimated_rows("SELECT * FROM s.t WHERE v > 900").await < 150.0);
    fixture.run("pg", "COMMIT").await;
    second.session().rows("CREATE VIEW v AS SELECT 1").await;
    second.close().await;
    assert!(saved().await == before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_that_went_back_in_time_takes_no_change_from_those_who_knew_it() {
    let fixture = Fixture::new().await;
    let mut session = coordinator(&fixture).await;
    session.rows("CREATE VIEW v AS SELECT 1").await;
    fixture
        .run("pg", "DELETE FROM ladle_catalog.views; UPDATE ladle_catalog.state SET definitions = 1")
        .await;
    let error = session.try_outcome("CREATE OR REPLACE VIEW v AS SELECT 2").await.unwrap_err();
    assert_has(&error.to_string(), &["restored"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_of_format_1_opens_whole() {
    let fixture = Fixture::new().await;
    fixture.run("pg", include_str!("../../fixtures/catalog-format-1.sql")).await;
    let mut session = coordinator(&fixture).await;
    assert_eq!(session.rows("SHOW SOURCES").await, [["Crm", "postgres://ann@127.0.0.1:1/crm"]]);
    assert_eq!(session.value("SELECT answer FROM doubled").await, "42");
    session.rows("DETACH crm").await;
    assert!(fixture.run("pg", "SELECT 1 FROM ladle_catalog.statistics").await.is_empty());
}
