//! The sources' own statistics, and change markers.

use ladle_adapters::{CatalogHistogram, Value};

use crate::support::{Db, SYSTEMS, System, Writer};

/// A tenth of `skewed` is NULL, three tenths are 0, and the rest are distinct.
const SETUP: &str = "CREATE TABLE t (id integer PRIMARY KEY, skewed int, price decimal(8,2), name varchar(9), day date);
    INSERT INTO t SELECT n, CASE WHEN n % 10 > 3 THEN n WHEN n % 10 > 0 THEN 0 END, n / 4.0, n % 7,
        CASE WHEN n % 2 = 0 THEN DATE('2020-01-31') ELSE DATE('2021-06-15') END FROM numbers;
    CREATE INDEX by_skewed ON t (skewed); CREATE INDEX by_price ON t (price); CREATE INDEX by_name ON t (name)";

fn share_below(histogram: &CatalogHistogram, bound: &Value) -> f64 {
    let common = histogram.common.iter().filter(|(value, _)| value < bound).map(|(_, share)| share);
    common
        .chain(histogram.buckets.iter().filter(|bucket| &bucket.high < bound).map(|bucket| &bucket.fraction))
        .sum()
}

async fn check_histograms(db: &Db) {
    let statistics = db.adapter.statistics(&*db.table("t").await, &[1, 2, 3, 4]).await.unwrap();
    let near = |actual: f64, expected: f64| {
        assert!((actual - expected).abs() < 0.08, "{actual} for {expected}: {statistics:.3?}")
    };
    let (skewed, price) = (&statistics.columns[&1], &statistics.columns[&2]);
    near(statistics.rows.unwrap() / 20_000.0, 1.0);
    near(skewed.null_fraction.unwrap(), 0.1);
    near(share_below(skewed, &Value::Int(1)), 0.3);
    near(share_below(skewed, &Value::Int(20_001)), 0.9);
    near(share_below(price, &Value::Int(2500)), 0.5);
    near(statistics.columns[&3].distinct.unwrap() / 7.0, 1.0);
    near(share_below(&statistics.columns[&3], &Value::Text("7".into())), 1.0);
    if db.system != System::Sqlite {
        near(share_below(&statistics.columns[&4], &Value::Date(18_500)), 0.5);
    }
}

#[tokio::test]
async fn analysis_at_the_source_yields_histograms() {
    for system in SYSTEMS {
        let mut db = Db::with_numbers(system, 20_000, SETUP).await;
        for name in ["t", "numbers"] {
            let rows = db.adapter.statistics(&*db.table(name).await, &[]).await.unwrap().rows.unwrap();
            assert!((5000.0..60_000.0).contains(&rows), "{system:?} guesses {rows} rows before any analysis");
        }
        db.adapter.analyze_at_source(&*db.table("t").await).await.unwrap();
        check_histograms(&db).await;
        if system == System::MySql && db.run("SELECT version()").await[0][0].contains("MariaDB") {
            for kind in ["SINGLE_PREC_HB", "DOUBLE_PREC_HB", "JSON_HB"] {
                db.run(&format!("SET histogram_type = {kind}; ANALYZE TABLE t PERSISTENT FOR ALL")).await;
                check_histograms(&db).await;
            }
        }
    }
}

#[tokio::test]
async fn every_change_moves_the_marker() {
    for system in SYSTEMS {
        let mut db = Db::with_numbers(system, 10, "CREATE VIEW v AS SELECT * FROM numbers").await;
        let (table, adapter) = (db.table("numbers").await, db.adapter.clone());
        let marker = async || adapter.change_marker(&table).await.unwrap().unwrap();
        assert_eq!(adapter.change_marker(&*db.table("v").await).await.unwrap(), None);
        let empty = if system == System::Sqlite { "DELETE FROM numbers" } else { "TRUNCATE numbers" };
        for change in [
            "UPDATE numbers SET n = n + 1",
            "DELETE FROM numbers WHERE n = 5",
            empty,
            "INSERT INTO numbers VALUES (1)",
        ] {
            let before = marker().await;
            db.run(change).await;
            assert_ne!(marker().await, before, "{system:?} {change}");
        }
        // Only the commit falls between the markers.
        let mut writer = Writer::open(&db.url).await;
        writer.run("BEGIN; INSERT INTO numbers VALUES (2)").await;
        let before = marker().await;
        writer.run("COMMIT").await;
        assert_ne!(marker().await, before, "{system:?}");
    }
}

#[tokio::test]
async fn tables_that_change_without_a_trace_have_no_marker() {
    for (system, change) in [
        (System::MySql, "ALTER TABLE numbers ENGINE = MyISAM"),
        (System::Postgres, "ALTER TABLE numbers SET UNLOGGED"),
    ] {
        let mut db = Db::with_numbers(system, 1, "").await;
        let table = db.table("numbers").await;
        db.run(change).await;
        assert_eq!(db.adapter.change_marker(&table).await.unwrap(), None);
    }
}

#[tokio::test]
async fn a_sqlite_marker_outlives_its_connection_only_for_a_settled_file() {
    for (setup, is_shared) in [("", cfg!(unix)), ("PRAGMA journal_mode = WAL", false)] {
        let mut db = Db::with_numbers(System::Sqlite, 1, setup).await;
        let (table, url) = (db.table("numbers").await, db.url.clone());
        let first = db.adapter.change_marker(&table).await.unwrap();
        let afresh = async || ladle_adapters::open(&url).unwrap().change_marker(&table).await.unwrap();
        tokio::time::sleep(std::time::Duration::from_millis(4100)).await;
        assert_eq!(db.adapter.change_marker(&table).await.unwrap(), first);
        let settled = afresh().await;
        assert_eq!(afresh().await == settled, is_shared);
        db.run("UPDATE numbers SET n = 2").await;
        assert_ne!(afresh().await, settled);
    }
}
