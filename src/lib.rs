//! Ladle, a federated SQL engine.

mod catalog;

mod error;

mod query;

mod report;

mod settings;

pub use arrow;
pub use error::{Error, ErrorKind, Position, Result};
pub use report::{Metrics, SourceMetrics};
