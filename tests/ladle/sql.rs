//! Ordinary SQL over three sources, against PostgreSQL's answer on the same rows.

use ladle::Session;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::direct::Direct;
use crate::support::{Fixture, SessionExt};

const TABLES: &str = "
    CREATE TABLE a (x int, y int); CREATE TABLE b (x int, y int); CREATE TABLE c (x bigint NOT NULL, y int);
    INSERT INTO a VALUES (1, 1), (1, 1), (1, 2), (2, NULL), (3, 0), (NULL, 2), (NULL, NULL), (5, 5);
    INSERT INTO b VALUES (1, 1), (1, 3), (2, 2), (2, 2), (NULL, 1), (4, NULL), (3, 0), (NULL, NULL);
    INSERT INTO c VALUES (1, 2), (2, 1), (3, NULL), (6, 3), (3, 5)";

struct Oracle {
    postgres: Direct,
    sessions: [Session; 2],
    failures: Vec<String>,
    _fixture: Fixture,
}

impl Oracle {
    async fn new() -> Self {
        let fixture = Fixture::new().await;
        fixture.run_on_all(TABLES).await;
        // Compiling these plans takes PostgreSQL far longer than running them.
        let mut postgres = Direct::connect(fixture.url("pg")).await.unwrap();
        postgres.run("SET jit = off").await.unwrap();
        let mut sessions = [fixture.session().await, fixture.session().await];
        sessions[1].rows("SET pushdown = off").await;
        Self { postgres, sessions, failures: Vec::new(), _fixture: fixture }
    }

    /// `@a`, `@b` and `@c` are the tables.
    async fn check(&mut self, sql: &str) {
        let mut expected =
            self.postgres.run(&sql.replace('@', "")).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
        for cell in expected.iter_mut().flatten() {
            match cell.as_str() {
                "t" => *cell = "true".into(),
                "f" => *cell = "false".into(),
                text if text.contains('.') => {
                    *cell = text.trim_end_matches('0').trim_end_matches('.').to_owned()
                }
                _ => {}
            }
        }
        expected.sort();
        let sql = sql.replace("@a", "pg.a").replace("@b", "lite.b").replace("@c", "my.c");
        for (session, pushdown) in self.sessions.iter_mut().zip(["on", "off"]) {
            let mut rows = session
                .try_outcome(&sql)
                .await
                .map(|outcome| outcome.rows)
                .map_err(|error| error.to_string());
            rows.iter_mut().for_each(|rows| rows.sort());
            if rows.as_ref() != Ok(&expected) {
                self.failures
                    .push(format!("{sql}\n  pushdown {pushdown}: {rows:?}\n  expected: {expected:?}"));
            }
        }
    }

    fn finish(self) {
        assert!(
            self.failures.is_empty(),
            "{} wrong answers:\n{}",
            self.failures.len(),
            self.failures.join("\n")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_form_of_query_agrees_with_postgresql() {
    let mut oracle = Oracle::new().await;
    for statement in ladle_grammar::split_script(include_str!("queries.sql")) {
        oracle.check(statement.text).await;
    }
    oracle.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn random_subqueries_agree_with_postgresql() {
    let count = std::env::var("LADLE_TEST_QUERIES").map_or(60, |count| count.parse().unwrap());
    let mut oracle = Oracle::new().await;
    for seed in 0..count {
        let mut writer = Writer { random: ChaCha8Rng::seed_from_u64(seed), tables: 0 };
        oracle.check(&writer.statement()).await;
    }
    oracle.finish();
}

/// Writes queries that have one answer. `seen` holds the aliases in sight, each with columns x and y.
struct Writer {
    random: ChaCha8Rng,
    tables: usize,
}

impl Writer {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.random).unwrap()
    }

    fn column(&mut self, seen: &[String]) -> String {
        format!("{}.{}", seen.choose(&mut self.random).unwrap(), self.pick(&["x", "y"]))
    }

    fn statement(&mut self) -> String {
        let (from, seen) = self.from(&[], 2);
        let (column, value, test) = (self.column(&seen), self.value(&seen, 2), self.test(&seen, 1));
        format!("SELECT {column}, {value}, {test} FROM {from} WHERE {}", self.test(&seen, 2))
    }

    fn from(&mut self, outer: &[String], depth: usize) -> (String, Vec<String>) {
        let mut alias = || {
            self.tables += 1;
            format!("t{}", self.tables)
        };
        let own = [alias(), alias()];
        let first = format!("{} {}", self.pick(&["@a", "@b", "@c"]), own[0]);
        let (table, visible) = (self.pick(&["@a", "@b", "@c"]), [outer, &own].concat());
        let key = format!("{} = {}", self.column(&own[..1]), self.column(&own[1..]));
        let join = match self.random.random_range(0..8) {
            0 => format!(
                "{} {table} {} ON {key} AND {}",
                self.pick(&["JOIN", "LEFT JOIN", "RIGHT JOIN"]),
                own[1],
                self.test(&visible, 0)
            ),
            1 if outer.is_empty() => format!("FULL JOIN {table} {} ON {key}", own[1]),
            2 if depth > 0 => {
                let rows = self.rows(&[outer, &own[..1]].concat(), depth - 1);
                format!(
                    "{} LATERAL (SELECT x, x + 1 AS y FROM ({rows}) q (x)) {} ON true",
                    self.pick(&["JOIN", "LEFT JOIN"]),
                    own[1]
                )
            }
            _ => return (first, own[..1].to_vec()),
        };
        (format!("{first} {join}"), own.to_vec())
    }

    /// The FROM and WHERE of a subquery, its own aliases, and all those in sight.
    fn body(&mut self, outer: &[String], depth: usize) -> (String, Vec<String>, Vec<String>) {
        let (from, own) = self.from(outer, depth);
        let seen = [outer, &own].concat();
        let link = format!(
            "{} {} {}",
            self.column(&own),
            self.pick(&["=", "=", "=", "<", "<>"]),
            self.column(&seen)
        );
        let rest = if self.random.random_bool(0.5) { self.test(&seen, depth) } else { "true".to_owned() };
        (format!("FROM {from} WHERE {link} AND {rest}"), own, seen)
    }

    fn rows(&mut self, outer: &[String], depth: usize) -> String {
        let (body, own, seen) = self.body(outer, depth);
        let (column, other) = (self.column(&own), self.column(&seen));
        match self.random.random_range(0..10) {
            0 => format!("SELECT DISTINCT {column} {body}"),
            1 => format!("SELECT count(*) {body} GROUP BY {column}"),
            2 => format!("SELECT count({column}) {body} HAVING count(*) <> 1"),
            3 => format!("SELECT {column} {body} ORDER BY 1 DESC LIMIT 2 OFFSET {}", self.pick(&["0", "1"])),
            4 => format!("SELECT rank() OVER (ORDER BY {column}) {body}"),
            5 => {
                let op =
                    self.pick(&["UNION", "UNION ALL", "INTERSECT", "INTERSECT ALL", "EXCEPT", "EXCEPT ALL"]);
                format!("(SELECT {column} {body}) {op} ({})", self.rows(outer, 0))
            }
            6 => format!("SELECT coalesce({column}, 0) + {other} {body}"),
            _ => format!("SELECT {column} {body}"),
        }
    }

    fn value(&mut self, seen: &[String], depth: usize) -> String {
        match self.random.random_range(0..if depth > 0 { 8 } else { 5 }) {
            0 => self.random.random_range(0..4).to_string(),
            1 => format!("coalesce({}, 2) - 1", self.column(seen)),
            2..5 => self.column(seen),
            5 => format!("(SELECT v FROM ({}) q (v) ORDER BY v LIMIT 1)", self.rows(seen, depth - 1)),
            _ => {
                let (body, own, seen) = self.body(seen, depth - 1);
                let (function, column) = (self.pick(&["count", "count", "sum", "min"]), self.column(&own));
                format!("(SELECT {function}({column} + {}) + 1 {body})", self.value(&seen, 0))
            }
        }
    }

    fn test(&mut self, seen: &[String], depth: usize) -> String {
        let (not, op) = (self.pick(&["", "NOT"]), self.pick(&["=", "<>", "<", ">="]));
        match self.random.random_range(0..if depth > 0 { 11 } else { 5 }) {
            0 => format!("{} IS {not} NULL", self.column(seen)),
            1 => format!("{} {not} IN (1, 2, {})", self.column(seen), self.pick(&["3", "NULL", "2.5"])),
            2 => format!("{} {op} {}", self.column(seen), self.pick(&["1", "2", "1.5"])),
            3 | 4 => format!("{} {op} {}", self.value(seen, depth), self.value(seen, 0)),
            5 => format!("{not} EXISTS ({})", self.rows(seen, depth - 1)),
            6 | 7 => format!("{} {not} IN ({})", self.value(seen, 0), self.rows(seen, depth - 1)),
            8 => format!(
                "{} {op} {} ({})",
                self.value(seen, 0),
                self.pick(&["ANY", "ALL"]),
                self.rows(seen, depth - 1)
            ),
            _ => format!(
                "{not} ({} {} {})",
                self.test(seen, depth),
                self.pick(&["AND", "OR"]),
                self.test(seen, 0)
            ),
        }
    }
}
