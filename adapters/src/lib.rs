//! Ladle's view of a database: the [`Adapter`] trait, the [`SourceQuery`] that it runs, and the
//! adapters for PostgreSQL, MySQL/MariaDB and SQLite.
//!
//! The engine asks an adapter what it can do, folds that much of a statement into a `SourceQuery`,
//! opens a [`Reader`] for it and pulls Arrow batches. Whatever an adapter takes on has the engine's
//! meaning: text compares by bytes, integer division truncates, integer overflow is an error.
//!
//! The built-in adapters share all but their dialect and their driver. `sql::plan` renders a query as
//! statements, `reader` runs them on a connection from `pool`, and `batch` turns the rows into Arrow.

#![deny(missing_docs)]

mod adapter;
mod batch;
mod cap;
mod conversions;
mod decimal;
mod error;
mod expr;
mod lease;
mod liveness;
mod mysql;
mod outlet;
mod pool;
mod postgres;
mod query;
mod ranges;
mod reader;
mod sql;
mod sqlite;
mod statistics;
mod storage;
mod table;
mod temporal;
mod unreadable;
mod url;
mod value;
mod view_text;
mod wire;

use std::sync::Arc;

pub use adapter::{
    Adapter, BatchStream, Capabilities, ChangeMarker, Reader, SharedSnapshot, Support, Traffic,
};
pub use arrow;
pub use async_trait::async_trait;
pub use cap::Admission;
pub use error::{SourceError, SourceErrorKind, SourceResult};
pub use expr::{AggregateFunction, ArithmeticOp, CompareOp, Expr, ScalarFunction};
#[doc(hidden)]
pub use postgres::PostgresScripts;
pub use query::{JoinKind, KeyList, Output, ReadAs, Relation, Slots, SortKey, SourceQuery};
pub use statistics::{CatalogBucket, CatalogHistogram, CatalogStatistics};
pub use table::{Column, Index, Table, TableEntry, TableKind, TableName};
#[doc(hidden)]
pub use url::is_not_a_path;
pub use url::redact_url;
pub use value::Value;

/// The built-in adapter for a URL or SQLite path. Nothing is contacted until it is used.
pub fn open(url: &str) -> SourceResult<Arc<dyn Adapter>> {
    Ok(match url::Target::parse(url)? {
        url::Target::Postgres(url) => Arc::new(postgres::PostgresAdapter::new(url)?),
        url::Target::MySql(url) => Arc::new(mysql::MySqlAdapter::new(url)?),
        url::Target::Sqlite(path, options) => Arc::new(sqlite::SqliteAdapter::new(path, options)),
    })
}
