//! The API for programs that are not async.

use ladle::blocking::Engine;

use crate::cli::Workdir;
use crate::support::Fixture;

fn use_every_step(here: &Workdir) {
    here.sqlite("s.db", "CREATE TABLE t (n int); INSERT INTO t VALUES (1), (2), (3)");
    let engine = Engine::open(here.path("catalog.db")).unwrap();
    engine.attach("s", here.path("s.db").to_str().unwrap()).unwrap();
    std::thread::scope(|scope| {
        for least in 1..=3 {
            let mut session = engine.session();
            scope.spawn(move || {
                let mut result = session.run_with("SELECT n FROM t WHERE n >= ?", &[least.into()]).unwrap();
                let rows: usize = result.by_ref().map(|batch| batch.unwrap().num_rows()).sum();
                assert_eq!((rows, result.metrics().rows()), (4 - least, 4 - least as u64));
            });
        }
    });
    assert_eq!(engine.source_tables("s").unwrap()[0].name.table, "t");
    assert!(engine.session().run("SELECT nope FROM t").is_err());

    // A result keeps its engine open.
    let rows = engine.session().run("SELECT n FROM t ORDER BY n DESC").unwrap().rows::<i64>();
    drop(engine);
    assert_eq!(rows.collect::<Result<Vec<_>, _>>().unwrap(), [3, 2, 1]);
}

#[test]
fn it_needs_no_runtime() {
    use_every_step(&Workdir::new());
}

#[tokio::test]
async fn it_works_within_a_runtime_too() {
    use_every_step(&Workdir::new());
}

#[tokio::test]
async fn dropping_a_result_stops_its_source() {
    let fixture = Fixture::new().await;
    fixture.run("pg", "CREATE VIEW endless AS SELECT generate_series(1, 100000000000) AS n").await;
    let engine = Engine::new().unwrap();
    engine.attach("pg", fixture.url("pg")).unwrap();
    let mut rows = engine.session().run("SELECT n FROM endless").unwrap().rows::<i64>();
    assert_eq!(rows.next().unwrap().unwrap(), 1);

    let busy = "SELECT 1 FROM pg_stat_activity
                WHERE datname = current_database() AND xact_start IS NOT NULL AND pid <> pg_backend_pid()
                AND backend_type = 'client backend'";
    assert!(!fixture.run("pg", busy).await.is_empty());
    // On a thread that has no runtime.
    std::thread::spawn(|| drop(rows)).join().unwrap();
    for _ in 0..3_000 {
        if fixture.run("pg", busy).await.is_empty() {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    panic!("the query is still running");
}
