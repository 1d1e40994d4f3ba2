//! The names that a statement can use, for programs that list or complete them.

use datafusion::logical_expr::Documentation;
use ladle_adapters::TableEntry;

use crate::bind;
use crate::engine::Engine;
use crate::error::Result;

/// A function that every engine has.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BuiltInFunction {
    /// Its name, in lower case.
    pub name: String,
    /// A call with its arguments named, such as `upper(str)`. It may be empty.
    pub syntax: String,
    /// What it computes. It may be empty.
    pub description: String,
}

impl BuiltInFunction {
    /// All scalar, aggregate and window functions, in order of name.
    pub fn all() -> Vec<Self> {
        let described = |(name, documentation): (&str, Option<&Documentation>)| Self {
            name: name.to_owned(),
            syntax: documentation.map(|known| known.syntax_example.clone()).unwrap_or_default(),
            description: documentation.map(|known| known.description.clone()).unwrap_or_default(),
        };
        let mut all: Vec<Self> = bind::built_in_functions().map(described).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all.dedup_by(|a, b| a.name == b.name);
        all
    }
}

impl Engine {
    /// Asks one source for its tables and views.
    pub async fn source_tables(&self, source: &str) -> Result<Vec<TableEntry>> {
        Ok(self.catalog.source(source)?.fresh_listing().await?.entries().cloned().collect())
    }

    /// The names of the views that `CREATE VIEW` made, in order. No source is contacted.
    pub fn view_names(&self) -> Vec<String> {
        self.catalog.views().iter().map(|view| view.name.clone()).collect()
    }
}
