//! Who answers a statement.

use super::catalog::CatalogQuery;
use super::command::Command;
use super::error::Result;

pub enum Statement {
    /// It concerns only this connection.
    Command(Command),
    Query(Query),
}

pub enum Query {
    Catalog(CatalogQuery),
    /// The engine gets it as it was written.
    Engine(String),
}

impl Statement {
    /// `sql` is one statement, and starts with its first token.
    pub fn parse(sql: &str) -> Result<Self> {
        Ok(Command::parse(sql)?.map_or_else(|| Self::Query(Query::parse(sql)), Self::Command))
    }

    /// Whether it can run in a transaction that has failed.
    pub fn ends_failure(&self) -> bool {
        matches!(self, Self::Command(Command::End { .. } | Command::RollBackTo(_)))
    }
}

impl Query {
    pub fn parse(sql: &str) -> Self {
        CatalogQuery::parse(sql).map_or_else(|| Self::Engine(sql.to_owned()), Self::Catalog)
    }
}

/// The statements of a message, each with the text that comes before it.
pub fn split(text: &str) -> Vec<(&str, &str)> {
    let before = |sql: &str| &text[..sql.as_ptr().addr() - text.as_ptr().addr()];
    ladle::split_script(text).into_iter().map(|statement| (before(statement.text), statement.text)).collect()
}
