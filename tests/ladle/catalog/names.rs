//! Resolving names, and when the sources are asked again.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ladle::Engine;
use ladle::adapter::{
    self, Adapter, Reader, SourceResult, Table, TableEntry, TableName, Traffic, async_trait,
};

use crate::cli::assert_has;
use crate::library::refusal;
use crate::support::{Fixture, SOURCES, SessionExt};

#[tokio::test]
async fn the_nearest_name_wins_and_a_tie_lists_the_candidates() {
    let fixture = Fixture::new().await;
    let tables = r#"CREATE SCHEMA a; CREATE SCHEMA b;
        CREATE TABLE box AS SELECT 1 n; CREATE TABLE "Box" AS SELECT 2 n; CREATE TABLE a.box AS SELECT 3 n;
        CREATE TABLE a.twice AS SELECT 4 n; CREATE TABLE b.twice AS SELECT 5 n; CREATE TABLE b.once AS SELECT 6 n;
        CREATE TABLE shared AS SELECT 7 n"#;
    fixture.run("pg", tables).await;
    fixture.run("my", "CREATE TABLE shared AS SELECT 8 n; CREATE TABLE Mixed AS SELECT 9 n").await;
    let mut session = fixture.session().await;
    for (name, n) in [
        ("box", "1"),
        ("pg.Box", "2"),
        (r#"PG.PUBLIC."Box""#, "2"),
        ("pg.A.BOX", "3"),
        ("pg.b.twice", "5"),
        ("my.shared", "8"),
        ("mIXED", "9"),
    ] {
        assert_eq!(session.value(&format!("SELECT n FROM {name}")).await, n, "{name}");
    }
    for (name, parts) in [
        ("pg.BOX", &["ambiguous", "pg.public.Box or pg.public.box"][..]),
        ("pg.once", &["source pg has no table once; did you mean pg.b.once?"]),
        ("shared", &["ambiguous", "my.", "pg.public.shared"]),
        ("pg.a.once", &["source pg has no table a.once; did you mean pg.b.once?"]),
        ("nothing", &["no table nothing in sources lite, my, pg"]),
        ("lit.box", &["no source named lit; did you mean lite?"]),
    ] {
        assert_has(&refusal(&mut session, &format!("SELECT n FROM {name}")).await, parts);
    }
    let database = &fixture.run("pg", "SELECT current_database()").await[0][0];
    fixture.run("pg", &format!("ALTER DATABASE {database} SET search_path = b, a")).await;
    assert_eq!(fixture.session().await.value("SELECT n FROM twice").await, "5");

    session.rows("CREATE VIEW shared AS SELECT n + 10 AS n FROM pg.shared").await;
    assert_eq!(session.value("SELECT n FROM shared").await, "17");
}

#[tokio::test]
async fn new_altered_and_dropped_tables_are_noticed() {
    let fixture = Fixture::new().await;
    let mut session = fixture.session().await;
    session.rows("SHOW TABLES").await;
    for source in SOURCES {
        let all = format!("SELECT * FROM {source}.t");
        fixture.run(source, "CREATE TABLE t (a int, b int); INSERT INTO t VALUES (1, 2)").await;
        assert_eq!(session.rows(&all).await, [["1", "2"]]);

        fixture.run(source, "ALTER TABLE t DROP COLUMN a").await;
        assert_eq!(session.rows(&all).await, [["2"]]);

        let refreshers = [format!("DESCRIBE {source}.t"), "SHOW TABLES".into(), format!("ANALYZE {source}")];
        for (added, refresh) in refreshers.iter().enumerate() {
            fixture.run(source, &format!("ALTER TABLE t ADD COLUMN c{added} int")).await;
            session.rows(refresh).await;
            assert_eq!(session.rows(&all).await[0].len(), added + 2, "{refresh}");
        }

        fixture.run(source, "DROP TABLE t").await;
        assert_has(&refusal(&mut session, &all).await, &[&format!("source {source} has no table t")]);
    }
}

/// A real adapter that counts the questions about its tables.
struct Counting {
    inner: Arc<dyn Adapter>,
    listings: AtomicUsize,
    descriptions: AtomicUsize,
}

#[async_trait]
impl Adapter for Counting {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        self.listings.fetch_add(1, Ordering::Relaxed);
        self.inner.list_tables().await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        self.descriptions.fetch_add(1, Ordering::Relaxed);
        self.inner.describe(name).await
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        self.inner.reader(traffic).await
    }
}

#[tokio::test]
async fn metadata_is_read_once_and_only_when_needed() {
    let fixture = Fixture::new().await;
    fixture.run("lite", "CREATE TABLE t (n int); CREATE TABLE unused (n int)").await;
    let inner = adapter::open(fixture.url("lite")).unwrap();
    let counting = Arc::new(Counting { inner, listings: 0.into(), descriptions: 0.into() });
    let asked = || [&counting.listings, &counting.descriptions].map(|count| count.load(Ordering::Relaxed));
    let engine = Engine::new();
    engine.attach_adapter("s", counting.clone()).await.unwrap();
    assert_eq!(asked(), [0, 0]);

    for name in ["s.t", "t", "S.T"] {
        engine.session().rows(&format!("SELECT * FROM {name}")).await;
        assert_eq!(asked(), [1, 1]);
    }
    refusal(&mut engine.session(), "SELECT * FROM s.absent").await;
    assert_eq!(asked(), [2, 1]);
}
