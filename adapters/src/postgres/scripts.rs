//! Scripts on a database that is Ladle's own, with the URLs, passwords and TLS of a source.

use super::PostgresAdapter;
use super::literal::quote_text;
use crate::url::{Target, invalid_url};
use crate::{Adapter, SourceResult};

/// For the `ladle` crate's catalog. It is no part of the public API.
pub struct PostgresScripts(PostgresAdapter);

impl PostgresScripts {
    /// Nothing is contacted until it is used.
    pub fn open(url: &str) -> SourceResult<Self> {
        match Target::parse(url)? {
            Target::Postgres(url) => PostgresAdapter::new(url).map(Self),
            _ => Err(invalid_url("it is not PostgreSQL's")),
        }
    }

    /// Runs statements as one transaction, and returns the rows of each that has columns.
    pub async fn run(&self, sql: String) -> SourceResult<Vec<Vec<Vec<Option<String>>>>> {
        self.0.ask(sql).await
    }

    /// A string constant. A script that holds a NUL is refused.
    pub fn quote(text: &str) -> String {
        quote_text(text)
    }

    /// Closes its connections.
    pub async fn close(&self) {
        self.0.close().await;
    }
}
