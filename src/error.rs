//! The library's one error type.

use std::fmt;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use ladle_adapters::{SourceError, SourceErrorKind};

/// The result of anything that Ladle does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a statement failed. The message never holds a password.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    position: Option<Position>,
    is_from_stale_description: bool,
}

/// The cause of an [`Error`], by what the caller can do about it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The SQL, a URL or a setting is wrong or unsupported: change it.
    Invalid,
    /// A value cannot be read or computed: change the query or the data.
    Data,
    /// The file that `COPY` writes cannot be written: see to its path, its permissions or the disk.
    Output,
    /// A source or a worker cannot be reached: try again later.
    Unavailable,
    /// A source or a worker refused the credentials: supply others.
    Authentication,
    /// A source failed the work it was given: see the message.
    Source,
    /// The catalog cannot be read or written.
    Catalog,
    /// A fault in Ladle: report it.
    Internal,
    /// The statement needs more than a limit allows, such as `memory_limit`: raise it, or ask for less.
    ResourceLimit,
    /// The statement outlasted `statement_timeout`: allow more time, or ask for less.
    Timeout,
    /// A [restricted](crate::Session::restricted) session may not do this: ask whoever made it.
    Forbidden,
}

/// A place in a statement's text. Lines and columns count from 1, columns in characters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Position {
    /// The line.
    pub line: u64,
    /// The column.
    pub column: u64,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Where in the statement the fault is, when it has a place.
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), position: None, is_from_stale_description: false }
    }

    pub(crate) fn invalid(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub(crate) fn internal(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Internal, format!("internal error: {message}"))
    }

    pub(crate) fn at(mut self, position: Position) -> Self {
        self.position = Some(position);
        self
    }

    pub(crate) fn from_source(source: &str, error: SourceError) -> Self {
        let kind = match error.kind() {
            SourceErrorKind::InvalidUrl | SourceErrorKind::Unsupported => ErrorKind::Invalid,
            SourceErrorKind::Unavailable => ErrorKind::Unavailable,
            SourceErrorKind::Authentication => ErrorKind::Authentication,
            SourceErrorKind::UnreadableValue => ErrorKind::Data,
            _ => ErrorKind::Source,
        };
        Self::new(kind, format!("source {source}: {error}"))
            .with_stale_description(error.kind() == SourceErrorKind::NotFound)
    }

    pub(crate) fn with_stale_description(self, is_from_stale_description: bool) -> Self {
        Self { is_from_stale_description, ..self }
    }

    pub(crate) fn is_from_stale_description(&self) -> bool {
        self.is_from_stale_description
    }

    /// For an error that passes through DataFusion, and comes out whole in [`Error::from_engine`].
    pub(crate) fn into_engine(self) -> DataFusionError {
        DataFusionError::External(Box::new(self))
    }

    /// Not a `From`, which would put a DataFusion type into the public API.
    pub(crate) fn from_engine(error: DataFusionError) -> Self {
        match error.find_root() {
            DataFusionError::External(inner) => match inner.downcast_ref::<Self>() {
                Some(own) => own.clone(),
                None => Self::new(ErrorKind::Data, inner),
            },
            DataFusionError::ArrowError(inner, _) => Self::new(ErrorKind::Data, inner),
            root @ DataFusionError::Execution(_) => Self::new(ErrorKind::Data, root.message()),
            root @ DataFusionError::Internal(_) => Self::internal(root.message()),
            root => Self::invalid(root.message()),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::from_engine(error.into())
    }
}

/// Converts DataFusion's results to ours.
pub(crate) trait EngineResult<T> {
    fn lift(self) -> Result<T>;
}

impl<T> EngineResult<T> for Result<T, DataFusionError> {
    fn lift(self) -> Result<T> {
        self.map_err(Error::from_engine)
    }
}
