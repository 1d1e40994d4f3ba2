//! One query for each operator, which the tests of faults and of writers both run.
//!
//! Each reads `s.a`, at the source under test, and gives its column `version` first. The other columns
//! that they give are those that writers leave alone.

use std::collections::HashMap;
use std::sync::Arc;

use ladle::adapter::{self, Adapter, Table};
use ladle::{Engine, Session};

use super::engine_at;
use crate::support::adapters::{evenly_spread, with_statistics};
use crate::support::{Fixture, SessionExt, fill};

pub const ROWS: u32 = 6000;

pub struct Case {
    pub name: &'static str,
    settings: &'static [&'static str],
    /// The query, which is followed by the limit.
    whole: &'static str,
    limit: &'static str,
    /// `None` where there is only one right answer.
    sample_size: Option<usize>,
    /// The rows that the catalogs claim for `a` and for `b`.
    claimed_rows: Option<[u32; 2]>,
    /// What EXPLAIN ANALYZE shows if the operator runs.
    shows: &'static str,
}

const PLAIN: Case =
    Case { name: "", settings: &[], whole: "", limit: "", sample_size: None, claimed_rows: None, shows: "" };
const JOIN: &str = "SELECT a.version, a.tag, b.id FROM s.a JOIN other.b ON b.k = a.k";
const SAMPLE: Case = Case {
    whole: "SELECT a.version, a.tag, b.id FROM s.a LEFT JOIN other.b ON b.id = a.k",
    limit: "LIMIT SAMPLE 20",
    sample_size: Some(20),
    ..PLAIN
};

pub const CASES: &[Case] = &[
    Case { name: "scan", whole: "SELECT version, tag, k, v FROM s.a", shows: "Scan", ..PLAIN },
    Case {
        name: "key shipping",
        whole: "SELECT a.version, a.tag, b.id FROM other.b JOIN s.a ON a.k = b.k",
        limit: "ORDER BY b.id LIMIT FIRST 400",
        claimed_rows: Some([1_000_000_000, 20]),
        shows: "key batches",
        ..PLAIN
    },
    Case {
        name: "restart",
        whole: JOIN,
        limit: "ORDER BY a.tag LIMIT FIRST 60",
        claimed_rows: Some([1_000_000, 1_000_000_000]),
        shows: "Restart",
        ..PLAIN
    },
    Case { name: "RAMJ", settings: &["join_strategy = ramj"], whole: JOIN, shows: "RAMJ", ..PLAIN },
    Case { name: "hash join", settings: &["pushdown = off"], whole: JOIN, shows: "HashJoin", ..PLAIN },
    Case {
        name: "sample by key",
        settings: &["sample_root = key"],
        shows: "drawn by random key values",
        ..SAMPLE
    },
    Case { name: "sample by row id", settings: &["sample_root = rowid"], shows: "GroupSampleJoin", ..SAMPLE },
    Case {
        name: "sample by filter",
        settings: &["sample_root = bernoulli"],
        shows: "Bernoulli filter",
        ..SAMPLE
    },
    Case {
        name: "sample of a stream",
        settings: &["sample_root = stream"],
        shows: "GroupSampleJoin",
        ..SAMPLE
    },
    Case {
        name: "sample with counted weights",
        whole: "SELECT a.version, a.tag, b.id FROM other.b LEFT JOIN s.a ON a.k = b.k",
        settings: &["sample_weights = ceiling"],
        shows: "counted ceiling",
        ..SAMPLE
    },
    Case {
        name: "percent",
        whole: "SELECT version, tag FROM s.a",
        limit: "ORDER BY tag LIMIT FIRST 1 PERCENT",
        shows: "Percent",
        ..PLAIN
    },
    Case {
        name: "RankJoin",
        settings: &["rank_access = hrjn"],
        whole: JOIN,
        limit: "ORDER BY a.v + b.id DESC LIMIT FIRST 5",
        shows: "RankJoin",
        ..PLAIN
    },
    Case {
        name: "union",
        whole: "SELECT version, tag FROM s.a WHERE tag < 500 UNION ALL SELECT NULL, id FROM other.b \
                UNION ALL SELECT version, tag FROM s.a WHERE tag > 5500",
        shows: "Union",
        ..PLAIN
    },
];

/// A tenth of the rows of `a` match one row of `b` each, and no two matches have the same score.
pub async fn fixture() -> Fixture {
    let fixture = Fixture::new().await;
    let columns =
        "id integer PRIMARY KEY, tag int NOT NULL, k int NOT NULL, v int NOT NULL, version int NOT NULL";
    let rows = fill("a", &format!("n, n, 1 + n * 7 % {ROWS}, 1000 * (n * 11 % {ROWS}), 0"), ROWS);
    let indexes = "CREATE INDEX a_k ON a (k); CREATE INDEX a_v ON a (v); CREATE INDEX a_tag ON a (tag)";
    fixture.run_on_all(&format!("CREATE TABLE a ({columns}); {rows}; {indexes}")).await;
    let rows = fill("b", "n, 10 * n", ROWS / 10);
    let table = "CREATE TABLE b (id integer PRIMARY KEY, k int NOT NULL); CREATE INDEX b_k ON b (k)";
    fixture.run("lite", &format!("{table}; {rows}")).await;
    fixture
}

/// A case with what its answers must be.
pub struct Expected {
    pub case: &'static Case,
    rows: Vec<Vec<String>>,
}

impl Case {
    pub fn sql(&self) -> String {
        format!("{} {}", self.whole, self.limit)
    }

    /// A session on a new engine, with `tested` as `s`.
    pub async fn session(&self, fixture: &Fixture, tested: Arc<dyn Adapter>) -> ladle::Result<Session> {
        let engine = Engine::new();
        for (name, mut adapter) in [("s", tested), ("other", adapter::open(fixture.url("lite")).unwrap())] {
            if let Some([a, b]) = self.claimed_rows {
                adapter = with_statistics(adapter, move |table: &Table| {
                    let rows = if table.name.table == "a" { a } else { b };
                    evenly_spread(table, rows.into(), rows)
                });
            }
            engine.attach_adapter(name, adapter).await?;
        }
        let mut session = engine.session();
        for setting in self.settings {
            session.rows(&format!("SET {setting}")).await;
        }
        Ok(session)
    }

    /// Also fills the session's caches.
    pub async fn assert_is_reached(&self, session: &mut Session) {
        let plan = session.explain(&format!("ANALYZE {}", self.sql())).await;
        assert!(plan.contains(self.shows), "{}:\n{plan}", self.name);
    }

    pub async fn expected(&'static self, fixture: &Fixture) -> Expected {
        let engine = engine_at(fixture.url("lite")).await;
        engine.attach("other", fixture.url("lite")).await.unwrap();
        let mut plain = engine.session();
        plain.rows("SET pushdown = off").await;
        let sql = if self.sample_size.is_some() { self.whole.to_owned() } else { self.sql() };
        Expected { case: self, rows: plain.rows(&sql).await }
    }
}

impl Expected {
    /// No row is lost, repeated or made up, and all are of one version of the table.
    pub fn assert_matches(&self, rows: &[Vec<String>], context: &str) {
        let name = self.case.name;
        assert_eq!(rows.len(), self.case.sample_size.unwrap_or(self.rows.len()), "{name}, {context}");
        let mut unused: HashMap<&[String], usize> = HashMap::new();
        self.rows.iter().for_each(|row| *unused.entry(&row[1..]).or_default() += 1);
        for row in rows {
            let copies = unused.get_mut(&row[1..]).filter(|copies| **copies > 0);
            *copies.unwrap_or_else(|| panic!("{name}, {context}: {row:?} is repeated or wrong")) -= 1;
        }
        let mut versions: Vec<_> =
            rows.iter().map(|row| &row[0]).filter(|version| *version != "NULL").collect();
        versions.dedup();
        assert!(versions.len() <= 1, "{name}, {context}: the rows are of versions {versions:?}");
    }
}
