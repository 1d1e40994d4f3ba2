//! Who reads and joins what, and in which snapshot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ladle::arrow::datatypes::DataType;
use ladle::cluster::Credentials;
use ladle::{Engine, ScalarFunction};
use serde_json::Value as Json;

use super::{Cluster, SECRET, source_options};
use crate::cli::{Workdir, assert_has};
use crate::support::direct::Direct;
use crate::support::{Fixture, SessionExt, fill, steps, zipf};

/// One figure of each worker.
fn of_workers(plan: &Json, figure: &str) -> Vec<u64> {
    let workers = steps(plan, "Gather")[0]["worker_loads"].as_array().unwrap();
    workers.iter().map(|worker| worker[figure].as_u64().unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn heavy_keys_leave_no_worker_with_all_the_work() {
    let fixture = Fixture::new().await;
    zipf::create(&fixture, "pg.skewed", 60_000, 20_000, 2.0).await;
    zipf::create(&fixture, "my.even", 20_000, 20_000, 0.0).await;
    let cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["partitions = 15"]).await;
    let sql = "SELECT r.id, s.id FROM pg.skewed r JOIN my.even s ON r.k = s.k";
    let plan = session.analyzed(sql).await;
    let join = steps(&plan, "HashJoin")[0];
    assert!(
        join["partitions"] == 15 && join["actual_rows"] == 60_000 && zipf::imbalance(join) <= 1.25,
        "{plan:#}"
    );
    let loads = of_workers(&plan, "load");
    assert!(loads.iter().all(|load| 100 * load < 37 * loads.iter().sum::<u64>()), "{loads:?}");
    // Each reads a third of the one table, and one reads all of the other.
    let mut read = of_workers(&plan, "source_rows");
    read.sort();
    assert!(read[0] > 16_000 && read[1] < 24_000 && read.iter().sum::<u64>() == 80_000, "{read:?}");
    assert_eq!(session.metrics(sql).await.rows(), 80_000);

    let hashed = session.with(&["split_table = off"]).await.analyzed(sql).await;
    assert!(zipf::imbalance(steps(&hashed, "HashJoin")[0]) > 5.0, "{hashed:#}");
}

#[tokio::test(flavor = "multi_thread")]
async fn fragments_go_to_the_workers_that_have_them() {
    let (fixture, here) = (Fixture::new().await, Workdir::new());
    let (engine, mut options) = (Engine::new(), vec![Vec::new(); 3]);
    for shard in 0..7 {
        let name = format!("shard{shard}");
        here.sqlite(&name, &format!("CREATE TABLE t (k integer); {}", fill("t", "n", 100)));
        engine.attach(&name, here.path(&name).to_str().unwrap()).await.unwrap();
        options
            .iter_mut()
            .skip(shard / 2)
            .take(1)
            .for_each(|own| own.push(format!("--source={name}={name}")));
    }
    options[0].extend(source_options(&fixture));
    let cluster = Cluster::start(here, &options);
    engine.use_workers(&cluster.addresses(), &Credentials::new(SECRET).unwrap()).await.unwrap();
    let mut session = engine.session().with(&["use_workers = always"]).await;
    let over = |shards| {
        let fragments: Vec<_> = (0..shards).map(|shard| format!("SELECT k FROM shard{shard}.t")).collect();
        format!(
            "SELECT k % 2, median(k), count(*) FROM ({}) u GROUP BY 1 ORDER BY 1",
            fragments.join(" UNION ALL ")
        )
    };
    assert_eq!(of_workers(&session.analyzed(&over(6)).await, "source_rows"), [200; 3]);

    let with_unknown = session.outcome(&over(7)).await;
    assert_eq!(with_unknown.rows, [["0", "51", "350"], ["1", "50", "350"]]);
    assert_has(&with_unknown.notices.concat(), &["no worker has source shard6"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_cannot_share_its_snapshot_has_one_reader() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(&format!("CREATE TABLE t (id integer PRIMARY KEY); {}", fill("t", "n", 3000))).await;
    let cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always", "pushdown = off"]).await;
    for source in ["my", "lite"] {
        let sql = format!("SELECT count(*) FROM {source}.t r JOIN {source}.t s USING (id)");
        let mut read = of_workers(&session.analyzed(&sql).await, "source_rows");
        read.sort();
        assert_eq!(read, [0, 0, 6000]);
        let with_subquery = format!("{sql} WHERE id <= (SELECT max(id) FROM {source}.t)");
        assert!(!session.explain(&with_subquery).await.contains("Gather"));

        let mut splitting = session.with(&["split_scans = always"]).await;
        let read = of_workers(&splitting.analyzed(&sql).await, "source_rows");
        assert!(read.iter().all(|rows| *rows > 1500) && read.iter().sum::<u64>() == 6000, "{read:?}");
        assert_eq!(splitting.value(&with_subquery).await, "3000");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_and_coordinator_see_one_snapshot_beside_a_writer() {
    let fixture = Fixture::new().await;
    fixture
        .run_on_all(&format!(
            "CREATE TABLE t (id integer PRIMARY KEY, v integer); {}",
            fill("t", "n, 0", 3000)
        ))
        .await;
    let cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always", "pushdown = off"]).await;
    let (mut writer, done) =
        (Direct::connect(fixture.url("pg")).await.unwrap(), Arc::new(AtomicBool::new(false)));
    let writing = tokio::spawn({
        let done = done.clone();
        async move {
            while !done.load(Ordering::Relaxed) {
                writer.run("UPDATE t SET v = v + 1 WHERE id IN (1, 1500, 3000)").await.unwrap();
            }
        }
    });
    let sql =
        "SELECT min(v), max(v), (SELECT v FROM pg.t WHERE id = 1) FROM pg.t WHERE id IN (1, 1500, 3000)";
    assert_has(&session.explain(sql).await, &["in ranges of id on 3 workers"]);
    let mut seen = std::collections::HashSet::new();
    while seen.len() < 10 {
        let row = session.rows(sql).await.remove(0);
        assert!(row[0] == row[1] && row[1] == row[2], "{row:?}");
        seen.insert(row);
    }
    done.store(true, Ordering::Relaxed);
    writing.await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_programs_own_function_stays_on_the_coordinator() {
    let fixture = Fixture::new().await;
    fixture.run_on_all(&format!("CREATE TABLE t (id integer PRIMARY KEY); {}", fill("t", "n", 100))).await;
    let (cluster, engine) = (Cluster::on(&fixture), fixture.engine().await);
    engine.use_workers(&cluster.addresses(), &Credentials::new(SECRET).unwrap()).await.unwrap();
    let same =
        ScalarFunction::new([DataType::Int64], DataType::Int64, |arguments, _| Ok(arguments[0].clone()));
    engine.register_function("same", same).unwrap();
    let mut session = engine.session().with(&["use_workers = always"]).await;
    let sql = "SELECT sum(same(r.id + s.id)) FROM pg.t r JOIN my.t s USING (id)";
    let plan = session.explain(sql).await;
    assert!(plan.rfind("same(") < plan.find("Gather"), "{plan}");
    assert_eq!(session.value(sql).await, "10100");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_with_a_value_that_cannot_be_read_is_not_cut_into_ranges() {
    let fixture = Fixture::new().await;
    let create =
        format!("CREATE TABLE t (id numeric(20, 4) PRIMARY KEY, v integer); {}", fill("t", "n, n", 3000));
    fixture.run("pg", &create).await;
    let cluster = Cluster::on(&fixture);
    let mut session = cluster.session(&fixture).await.with(&["use_workers = always", "pushdown = off"]).await;
    let sql = "SELECT sum(v) FROM pg.t";
    assert!(of_workers(&session.analyzed(sql).await, "source_rows").iter().all(|rows| *rows > 0));

    fixture.run("pg", "INSERT INTO t VALUES ('NaN', 1)").await;
    assert_eq!(session.value(sql).await, "4501501");
    assert!(of_workers(&session.analyzed(sql).await, "source_rows").contains(&3001));
}
