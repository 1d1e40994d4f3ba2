//! Ladle answers one SQL query over PostgreSQL, MySQL/MariaDB and SQLite. The first rows, the top rows
//! or a uniform sample of a join across them cost in proportion to the rows asked for.
//!
//! An [`Engine`] holds the sources. A [`Session`] runs statements on it, and each gives a
//! [`QueryResult`], a stream of [`arrow`] batches.
//!
//! ```no_run
//! use futures::TryStreamExt;
//!
//! # async fn example() -> ladle::Result<()> {
//! let engine = ladle::Engine::new();
//! engine.attach("crm", "postgres://ann@localhost/crm").await?;
//! engine.attach("risk", "risk.db").await?;
//!
//! let sql = "SELECT c.name, k.amount FROM crm.customers c JOIN risk.claims k USING (cust_id)
//!            LIMIT SAMPLE $1";
//! let mut result = engine.session().run_with(sql, &[100.into()]).await?;
//! while let Some(batch) = result.try_next().await? {
//!     println!("{} rows", batch.num_rows());
//! }
//! engine.close().await;
//! # Ok(())
//! # }
//! ```
//!
//! [`QueryResult::rows`] gives rows as your own types, [`mod@format`] writes them as files, and [`blocking`] is
//! for programs that are not async. To read another kind of database, implement [`adapter::Adapter`].
//! With the feature `cluster`, the module of that name shares large joins among workers.

#![deny(missing_docs)]

mod bind;
pub mod blocking;
mod byte_costs;
mod catalog;
#[cfg(feature = "cluster")]
pub mod cluster;
mod description;
mod engine;
mod error;
mod exec;
mod explain;
pub mod format;
mod function;
mod inventory;
mod memory_limit;
mod optimizer;
mod plan;
mod query;
mod report;
mod restricted;
mod result;
mod rows;
mod semantics;
mod session;
mod settings;
mod stack;
mod statements;
mod statistics;
mod stats;

pub use arrow;
pub use description::Description;
pub use engine::Engine;
pub use error::{Error, ErrorKind, Position, Result};
pub use function::{Behavior, ScalarFunction};
pub use inventory::BuiltInFunction;
pub use ladle_adapters::{self as adapter, Value};
pub use ladle_grammar::{ScriptStatement, is_complete, split_script};
pub use report::{Metrics, Progress, SourceMetrics};
pub use result::QueryResult;
pub use rows::Rows;
pub use session::Session;

/// Compiles the examples of the manual's page on the library.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
