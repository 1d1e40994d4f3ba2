//! `ladle demo` and its data.

use super::{Workdir, assert_has};

#[test]
fn with_no_input_it_runs_its_own_queries_and_cleans_up() {
    let here = Workdir::new();
    let run = here.run(&["demo", "--scale", "0.01", "--format", "csv"]);
    assert_has(&run.stderr, &["LIMIT FIRST 5", "LIMIT SAMPLE 5"]);
    assert_has(&run.success(), &["cust_id,name,insurance_id", "sampled,income,balance\n1000,", "plan\n"]);
    assert_eq!(here.files(), [""; 0]);
}

#[test]
fn given_statements_run_in_place_of_its_own() {
    let here = Workdir::new();
    let sql = "SELECT count(*) AS n FROM crm.customers";
    assert_eq!(here.csv(&["demo", "--scale", "0.001", "-c", sql]), "n\n250\n");
    assert_eq!(here.pipe(&["demo", "--scale", "0.001", "--format", "csv"], sql).success(), "n\n250\n");
}

#[test]
fn it_leaves_the_sources_of_a_catalog_alone() {
    let here = Workdir::new();
    here.sqlite("mine.db", "CREATE TABLE mine (n int)");
    let before = here.csv(&["--catalog", "c.db", "--source", "crm=mine.db", "-c", "SHOW TABLES"]);
    assert_has(
        &here.csv(&["demo", "--scale", "0.001", "--catalog", "c.db", "-c", "SHOW TABLES"]),
        &["claims"],
    );
    assert_eq!(here.csv(&["--catalog", "c.db", "-c", "SHOW TABLES"]), before);
}

#[test]
fn the_data_has_its_stated_shape_and_is_the_same_each_time() {
    let figures = [
        ("count(DISTINCT city) FROM customers", 200.0..201.0),
        ("avg(income) FROM customers", 4_970.0..5_030.0),
        ("stddev(income) FROM customers", 970.0..1_030.0),
        ("count(*) FROM insurances", 24_500.0..25_500.0),
        ("max(n) FROM (SELECT count(*) n FROM insurances GROUP BY cust_id) t", 2.0..3.0),
        ("count(*) FROM accounts", 31_500.0..33_500.0),
        ("count(DISTINCT account_no) FROM accounts", 14_000.0..14_500.0),
        ("max(n) FROM (SELECT count(*) n FROM accounts GROUP BY account_no) t", 12.0..13.0),
        ("avg(balance) FROM accounts", 9_900.0..10_100.0),
        ("count(*) FROM claims JOIN customers USING (cust_id)", 25_000.0..25_001.0),
        // Zipf's law gives the first of 25,000 a share of 1 / 33.5.
        ("max(n) FROM (SELECT count(*) n FROM claims GROUP BY cust_id) t", 660.0..830.0),
    ];
    let script: String = figures.iter().map(|(query, _)| format!("SELECT {query};")).collect();
    let run = || Workdir::new().csv(&["demo", "--scale", "0.1", "-c", &script]);
    let values = |csv: String| -> Vec<f64> {
        csv.lines().skip(1).step_by(2).map(|value| value.parse::<f64>().unwrap().round()).collect()
    };
    let first = values(run());
    assert_eq!((first.len(), &first), (figures.len(), &values(run())));
    for ((query, range), value) in figures.iter().zip(first) {
        assert!(range.contains(&value), "{query} is {value}");
    }
}
