//! The 22 TPC-H queries with the tables spread over three systems, against PostgreSQL with all of them.
//! They run in one process, and again on three workers.

use std::fmt::Display;

use tpchgen::distribution::Distributions;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};
use tpchgen::q_and_a::queries;
use tpchgen::text::TextPool;

use crate::cluster::Cluster;
use crate::support::{Fixture, SessionExt};

/// The smallest at which the generator's keys are unique.
const SCALE: f64 = 0.01;

/// Each table's name, columns and further indexes.
const TABLES: [(&str, &str, &[&str]); 8] = [
    ("region", "r_regionkey int PRIMARY KEY, r_name char(25), r_comment varchar(152)", &[]),
    ("nation", "n_nationkey int PRIMARY KEY, n_name char(25), n_regionkey int, n_comment varchar(152)", &[]),
    (
        "supplier",
        "s_suppkey int PRIMARY KEY, s_name char(25), s_address varchar(40), s_nationkey int,
         s_phone char(15), s_acctbal decimal(15, 2), s_comment varchar(101)",
        &[],
    ),
    (
        "customer",
        "c_custkey int PRIMARY KEY, c_name varchar(25), c_address varchar(40), c_nationkey int,
         c_phone char(15), c_acctbal decimal(15, 2), c_mktsegment char(10), c_comment varchar(117)",
        &[],
    ),
    (
        "part",
        "p_partkey int PRIMARY KEY, p_name varchar(55), p_mfgr char(25), p_brand char(10), p_type varchar(25),
         p_size int, p_container char(10), p_retailprice decimal(15, 2), p_comment varchar(23)",
        &[],
    ),
    (
        "partsupp",
        "ps_partkey int NOT NULL, ps_suppkey int NOT NULL, ps_availqty int, ps_supplycost decimal(15, 2),
         ps_comment varchar(199), PRIMARY KEY (ps_partkey, ps_suppkey)",
        &["ps_suppkey"],
    ),
    (
        "orders",
        "o_orderkey int PRIMARY KEY, o_custkey int, o_orderstatus char(1), o_totalprice decimal(15, 2),
         o_orderdate date, o_orderpriority char(15), o_clerk char(15), o_shippriority int,
         o_comment varchar(79)",
        &["o_custkey"],
    ),
    (
        "lineitem",
        "l_orderkey int NOT NULL, l_partkey int, l_suppkey int, l_linenumber int NOT NULL,
         l_quantity decimal(15, 2), l_extendedprice decimal(15, 2), l_discount decimal(15, 2),
         l_tax decimal(15, 2), l_returnflag char(1), l_linestatus char(1), l_shipdate date, l_commitdate date,
         l_receiptdate date, l_shipinstruct char(25), l_shipmode char(10), l_comment varchar(44),
         PRIMARY KEY (l_orderkey, l_linenumber)",
        &["l_partkey, l_suppkey"],
    ),
];

/// The source of each table. Most key joins cross sources in one spread or the other.
const SPREADS: [[&str; 8]; 2] = [
    ["pg", "lite", "pg", "pg", "my", "my", "my", "lite"],
    ["my", "my", "my", "lite", "pg", "pg", "lite", "my"],
];

/// Each query's parameters, and its limit in the specification.
const PARAMETERS: [(&str, &str); 22] = [
    ("90", ""),
    ("15|BRASS|EUROPE", "LIMIT 100"),
    ("BUILDING|1995-03-15", "LIMIT 10"),
    ("1993-07-01", ""),
    ("ASIA|1994-01-01", ""),
    ("1994-01-01|0.06|24", ""),
    ("FRANCE|GERMANY", ""),
    ("CANADA|AMERICA|ECONOMY ANODIZED STEEL", ""),
    ("green", ""),
    ("1993-10-01", "LIMIT 20"),
    ("GERMANY|0.005", ""),
    ("MAIL|SHIP|1994-01-01", ""),
    ("special|requests", ""),
    ("1995-09-01", ""),
    ("1996-01-01", ""),
    ("Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9", ""),
    ("Brand#23|LG BOX", ""),
    ("270", "LIMIT 100"),
    ("Brand#12|Brand#23|Brand#34|1|10|20", ""),
    ("f|1994-01-01|CANADA", ""),
    ("SAUDI ARABIA", "LIMIT 100"),
    ("13|31|23|29|30|18|17", ""),
];

#[tokio::test(flavor = "multi_thread")]
async fn all_queries_agree_with_postgres() {
    let data = generate();
    let oracle = Fixture::new().await;
    for (table, rows) in data.iter().enumerate() {
        let (_, columns, _) = TABLES[table];
        load(&oracle, "pg", table, &bytewise(columns), rows).await;
    }
    let mut answers = Vec::new();
    for number in 1..=22 {
        let rows = oracle.run("pg", &statements(number).join(";")).await;
        assert!(rows.first().is_some_and(|row| row[0] != "NULL"), "Q{number} finds nothing");
        answers.push(rows);
    }
    let mut failures = Vec::new();
    for spread in SPREADS {
        let fixture = Fixture::new().await;
        for (table, source) in spread.into_iter().enumerate() {
            load(&fixture, source, table, TABLES[table].1, &data[table]).await;
        }
        let cluster = Cluster::on(&fixture);
        let on_workers = cluster.session(&fixture).await.with(&["use_workers = always"]).await;
        for (mut session, place) in [(fixture.session().await, "alone"), (on_workers, "on workers")] {
            let faults = run_all(&mut session, &answers, place == "on workers").await;
            failures.extend(faults.iter().map(|fault| format!("{spread:?} {place}: {fault}")));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

/// Tells what went wrong.
async fn run_all(
    session: &mut ladle::Session,
    answers: &[Vec<Vec<String>>],
    has_workers: bool,
) -> Vec<String> {
    let (mut failures, mut on_workers) = (Vec::new(), 0);
    for (number, expected) in (1..).zip(answers) {
        let (mut rows, mut plan) = (Vec::new(), String::new());
        for sql in statements(number) {
            if sql.starts_with("select") {
                plan = session.explain(&sql).await;
                let outcome = session.outcome(&sql).await;
                println!("Q{number} moved {} rows\n{plan}", outcome.metrics.rows());
                rows = outcome.rows;
            } else {
                session.rows(&sql).await;
            }
        }
        let cells = rows.iter().flatten().zip(expected.iter().flatten());
        let wrong = cells.into_iter().find(|(own, expected)| !is_same(own, expected));
        if rows.len() != expected.len() || wrong.is_some() {
            failures.push(format!("Q{number}: {} rows, {wrong:?}", rows.len()));
        }
        if plan.contains("LoopJoin inner  (") {
            failures.push(format!("Q{number} has a cross product"));
        }
        on_workers += usize::from(plan.contains("Gather"));
    }
    // The others are answered by one source, or have a subquery that has begun its snapshot.
    if has_workers && on_workers < 14 {
        failures.push(format!("only {on_workers} queries used the workers"));
    }
    failures
}

/// Ladle cuts a quotient off after as few as six decimals.
fn is_same(own: &str, expected: &str) -> bool {
    match (own.parse::<f64>(), expected.parse::<f64>()) {
        (Ok(own), Ok(expected)) => (own - expected).abs() <= 1e-6,
        _ => own == expected,
    }
}

fn statements(number: i32) -> Vec<String> {
    let (parameters, limit) = PARAMETERS[number as usize - 1];
    let mut sql = queries::query(number).unwrap().replace("day (3)", "day").replace(":s", "");
    // From the last, so that `:10` is not taken for `:1`.
    for (position, value) in parameters.split('|').enumerate().collect::<Vec<_>>().into_iter().rev() {
        sql = sql.replace(&format!(":{}", position + 1), value);
    }
    sql.split_terminator(';').map(|statement| format!("{} {limit}", statement.trim())).collect()
}

/// The same columns, with text that is not padded and sorts by bytes.
fn bytewise(columns: &str) -> String {
    let column = |column: &str| match column.split_whitespace().next().filter(|_| column.contains("char(")) {
        Some(name) => format!("{name} text COLLATE \"C\""),
        None => column.to_owned(),
    };
    columns.split(',').map(column).collect::<Vec<_>>().join(",")
}

async fn load(fixture: &Fixture, source: &str, table: usize, columns: &str, rows: &[String]) {
    let (name, _, indexes) = TABLES[table];
    fixture.run(source, &format!("CREATE TABLE {name} ({columns})")).await;
    for chunk in rows.chunks(2000) {
        fixture.run(source, &format!("INSERT INTO {name} VALUES {}", chunk.join(","))).await;
    }
    for (number, columns) in indexes.iter().enumerate() {
        fixture.run(source, &format!("CREATE INDEX {name}_{number} ON {name} ({columns})")).await;
    }
    fixture.run(source, &format!("ANALYZE {}{name}", if source == "my" { "TABLE " } else { "" })).await;
}

/// The rows of each table, as they stand in VALUES.
fn generate() -> [Vec<String>; 8] {
    fn values(rows: impl Iterator<Item = impl Display>) -> Vec<String> {
        rows.map(|row| format!("('{}')", row.to_string().trim_end_matches('|').replace('|', "','"))).collect()
    }
    let lists = Distributions::static_default();
    // The standard pool of 300 MB takes longer to make than the whole test.
    let text = &TextPool::new(1 << 20, lists);
    [
        values(RegionGenerator::new_with_distributions_and_text_pool(lists, text).iter()),
        values(NationGenerator::new_with_distributions_and_text_pool(lists, text).iter()),
        values(SupplierGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, lists, text).iter()),
        values(CustomerGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, lists, text).iter()),
        values(PartGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, lists, text).iter()),
        values(PartSuppGenerator::new_with_text_pool(SCALE, 1, 1, text).iter()),
        values(OrderGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, lists, text).iter()),
        values(LineItemGenerator::new_with_distributions_and_text_pool(SCALE, 1, 1, lists, text).iter()),
    ]
}
