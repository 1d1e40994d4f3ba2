//! What goes wrong at a source.

/// The result of talking to a source.
pub type SourceResult<T> = Result<T, SourceError>;

/// A failure at a source. The engine adds the source's name; the message never holds a password.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct SourceError {
    kind: SourceErrorKind,
    message: String,
}

/// The cause of a [`SourceError`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SourceErrorKind {
    /// The URL cannot be understood.
    InvalidUrl,
    /// The server or file cannot be reached, or the connection broke.
    Unavailable,
    /// The source refused the credentials.
    Authentication,
    /// A table or column is not there, or no longer has the shape that was described.
    NotFound,
    /// A stored value cannot be read exactly as its column's type.
    UnreadableValue,
    /// The adapter cannot do this.
    Unsupported,
    /// The source failed the query.
    Query,
}

impl SourceError {
    /// An error whose message names the cause, in lower case and without the source's name.
    pub fn new(kind: SourceErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// The cause.
    pub fn kind(&self) -> SourceErrorKind {
        self.kind
    }
}

impl From<arrow::error::ArrowError> for SourceError {
    fn from(error: arrow::error::ArrowError) -> Self {
        Self::new(SourceErrorKind::Query, error.to_string())
    }
}
