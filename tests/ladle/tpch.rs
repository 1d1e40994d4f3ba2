//! The 22 TPC-H queries, with the tables spread over three systems, against PostgreSQL holding them all.

use std::fmt::Display;

use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};

use crate::support::{Fixture, SOURCES, SessionExt};

const SCALE: f64 = 0.003;

/// Each query's parameters, chosen so that it has rows at this scale.
const PARAMETERS: [&str; 22] = [
    "90",
    "15|S|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "AFRICA|1994-01-01",
    "1994-01-01|0.06|24",
    "PERU|MOROCCO",
    "PERU|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "PERU|0.002",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#13|JUMBO PKG",
    "250",
    "Brand#12|Brand#23|Brand#33|1|10|20",
    "g|1994-01-01|PERU",
    "PERU",
    "13|31|23|29|30|18|17",
];

/// `#` is an integer, `$` an amount, `@` a date, and anything else text.
fn table<Row: Display>(name: &str, columns: &str, key: &str, rows: impl Iterator<Item = Row>) -> String {
    let (mut definitions, mut is_number) = (Vec::new(), Vec::new());
    for column in columns.split_whitespace() {
        let data_type = match &column[..1] {
            "#" => "int",
            "$" => "decimal(15, 2)",
            "@" => "date",
            _ => "varchar(200)",
        };
        definitions.push(format!("{} {data_type} NOT NULL", column.trim_start_matches(['#', '$', '@'])));
        is_number.push(column.starts_with(['#', '$']));
    }
    let literal =
        |(text, is_number): (&str, &bool)| if *is_number { text.to_owned() } else { format!("'{text}'") };
    let row =
        |row: Row| row.to_string().split('|').zip(&is_number).map(literal).collect::<Vec<_>>().join(", ");
    let rows: Vec<_> = rows.map(row).collect();
    let definitions = definitions.join(", ");
    format!("CREATE TABLE {name} ({definitions}{key}); INSERT INTO {name} VALUES ({})", rows.join("), ("))
}

fn tables() -> [String; 8] {
    [
        table(
            "lineitem",
            "#l_orderkey #l_partkey #l_suppkey #l_linenumber $l_quantity $l_extendedprice $l_discount $l_tax
             l_returnflag l_linestatus @l_shipdate @l_commitdate @l_receiptdate l_shipinstruct l_shipmode l_comment",
            ", PRIMARY KEY (l_orderkey, l_linenumber)",
            LineItemGenerator::new(SCALE, 1, 1).iter(),
        ),
        table(
            "orders",
            "#o_orderkey #o_custkey o_orderstatus $o_totalprice @o_orderdate o_orderpriority o_clerk
             #o_shippriority o_comment",
            ", PRIMARY KEY (o_orderkey)",
            OrderGenerator::new(SCALE, 1, 1).iter(),
        ),
        table(
            "customer",
            "#c_custkey c_name c_address #c_nationkey c_phone $c_acctbal c_mktsegment c_comment",
            ", PRIMARY KEY (c_custkey)",
            CustomerGenerator::new(SCALE, 1, 1).iter(),
        ),
        table(
            "part",
            "#p_partkey p_name p_mfgr p_brand p_type #p_size p_container $p_retailprice p_comment",
            ", PRIMARY KEY (p_partkey)",
            PartGenerator::new(SCALE, 1, 1).iter(),
        ),
        // At a small scale, a part can list one supplier twice.
        table(
            "partsupp",
            "#ps_partkey #ps_suppkey #ps_availqty $ps_supplycost ps_comment",
            "",
            PartSuppGenerator::new(SCALE, 1, 1).iter(),
        ),
        table(
            "supplier",
            "#s_suppkey s_name s_address #s_nationkey s_phone $s_acctbal s_comment",
            ", PRIMARY KEY (s_suppkey)",
            SupplierGenerator::new(SCALE, 1, 1).iter(),
        ),
        table("nation", "#n_nationkey n_name #n_regionkey n_comment", "", NationGenerator::default().iter()),
        table("region", "#r_regionkey r_name r_comment", "", RegionGenerator::default().iter()),
    ]
}

fn query(number: usize) -> String {
    let mut sql =
        tpchgen::q_and_a::queries::query(number as i32).unwrap().replace("day (3)", "day").replace(":s", "");
    let parameters: Vec<_> = PARAMETERS[number - 1].split('|').collect();
    for (index, value) in parameters.iter().enumerate().rev() {
        sql = sql.replace(&format!(":{}", index + 1), value);
    }
    if number == 19 {
        // Too few parts are of any one brand.
        sql = sql.replace("p_brand =", "p_brand <>");
    }
    // Query 15 is a view, its use and its removal.
    match sql.split(';').collect::<Vec<_>>()[..] {
        [view, select, _, ..] => {
            format!("{}) {select}", view.replace("create view", "with").replacen(") as", ") as (", 1))
        }
        _ => sql,
    }
}

/// The engines differ in how many decimals a quotient has.
fn agree(a: &[Vec<String>], b: &[Vec<String>]) -> bool {
    let same = |(a, b): (&String, &String)| match (a.parse::<f64>(), b.parse::<f64>()) {
        (Ok(a), Ok(b)) => (a - b).abs() < 2e-6,
        _ => a == b,
    };
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.len() == b.len() && a.iter().zip(b).all(same))
}

#[tokio::test(flavor = "multi_thread")]
async fn all_queries_agree_with_postgresql_in_two_spreads() {
    let (tables, oracle) = (tables(), Fixture::new().await);
    oracle.run("pg", &format!("{}; CREATE INDEX ON lineitem (l_partkey); ANALYZE", tables.join("; "))).await;
    let mut failures = Vec::new();
    for spread in [[0, 1, 2, 1, 2, 0, 1, 2], [2, 2, 0, 0, 1, 1, 1, 0]] {
        let fixture = Fixture::new().await;
        for (table, source) in tables.iter().zip(spread) {
            fixture.run(SOURCES[source], table).await;
        }
        let mut session = fixture.session().await;
        for number in 1..=22 {
            let sql = query(number);
            let mut expected = oracle.run("pg", &sql).await;
            let mut rows = session.try_outcome(&sql).await.map(|outcome| outcome.rows);
            // Most of the queries leave ties, and the sources' collations differ.
            expected.sort();
            rows.iter_mut().for_each(|rows| rows.sort());
            if expected.first().is_none_or(|row| row[0] == "NULL") {
                failures.push(format!("query {number} has no rows to compare"));
            } else if !rows.as_ref().is_ok_and(|rows| agree(rows, &expected)) {
                failures.push(format!("query {number} in {spread:?}: {rows:?}\n  expected {expected:?}"));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
