//! Ladle, a federated SQL engine.

mod catalog;

mod error;

mod settings;

pub use arrow;
pub use error::{Error, ErrorKind, Position, Result};
