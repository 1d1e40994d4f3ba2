//! What is known while one random query is written.

use rand::RngExt;

use super::schema::Schema;
use super::types::Kind;
use super::{Random, pick};

pub struct Writer<'a> {
    pub rng: Random,
    pub schema: &'a Schema,
    /// When set, all tables come from this source.
    pub source: Option<&'static str>,
    pub ctes: Vec<Relation>,
    /// Whether PostgreSQL gives the query the same meaning.
    pub is_portable: bool,
    /// Whether it has arithmetic that can fail on some rows.
    pub may_fail: bool,
    names: usize,
}

#[derive(Debug, Clone)]
pub struct Expr {
    pub sql: String,
    pub kind: Kind,
    /// For a column of a table: the positions of both.
    pub origin: Option<(usize, usize)>,
}

impl Expr {
    pub fn new(sql: String, kind: Kind) -> Self {
        Self { sql, kind, origin: None }
    }
}

/// Something that can stand in FROM, with the bare names of its columns.
#[derive(Debug, Clone)]
pub struct Relation {
    pub sql: String,
    pub columns: Vec<Expr>,
    /// A rough size, which keeps joins from growing too large.
    pub rows: usize,
}

impl<'a> Writer<'a> {
    pub fn new(mut rng: Random, schema: &'a Schema) -> Self {
        let source = rng.random_bool(0.35).then(|| pick(&mut rng, &crate::support::SOURCES));
        Self { rng, schema, source, ctes: Vec::new(), is_portable: true, may_fail: false, names: 0 }
    }

    pub fn chance(&mut self, chance: f64) -> bool {
        self.rng.random_bool(chance)
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.rng.random_range(0..end)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        pick(&mut self.rng, choices)
    }

    pub fn name(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }
}

pub fn list(exprs: &[Expr]) -> String {
    exprs.iter().map(|expr| expr.sql.as_str()).collect::<Vec<_>>().join(", ")
}

/// Text that Ladle and the oracle spell differently. [`spell`] chooses.
pub fn either(ladle: &str, oracle: &str) -> String {
    format!("{{{ladle}¦{oracle}}}")
}

pub fn spell(sql: &str, for_oracle: bool) -> String {
    let mut sides = Vec::new();
    let mut is_kept = |ch: &char| {
        match ch {
            '{' => sides.push(false),
            '¦' => *sides.last_mut().unwrap() = true,
            '}' => drop(sides.pop()),
            _ => return sides.iter().all(|side| *side == for_oracle),
        }
        false
    };
    sql.chars().filter(|ch| is_kept(ch)).collect()
}
