//! Errors that point into the SQL.

use sqlparser::parser::ParserError;
use sqlparser::tokenizer::Location;

/// Why a text is not a statement, and where. Lines and columns count from 1, columns in characters.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct SyntaxError {
    /// What is wrong. It never repeats a URL.
    pub message: String,
    /// The line.
    pub line: u64,
    /// The column.
    pub column: u64,
}

pub(crate) type Result<T> = std::result::Result<T, SyntaxError>;

pub(crate) const READ_ONLY: &str = "sources are read-only";

impl SyntaxError {
    pub(crate) fn new(message: impl Into<String>, at: Location) -> Self {
        Self { message: message.into(), line: at.line.max(1), column: at.column.max(1) }
    }

    pub(crate) fn location(&self) -> Location {
        Location::new(self.line, self.column)
    }

    /// sqlparser keeps the place only in its message, and none at the end of the text.
    pub(crate) fn from_parser(error: ParserError, reached: Location, end: Location) -> Self {
        let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
            return crate::depth::too_deep(reached);
        };
        let (text, at) = split_location(&text).unwrap_or((&text, reached));
        let Some(expected) = text.strip_prefix("Expected: ") else {
            return Self::new(text, at);
        };
        match expected.strip_suffix(", found: EOF") {
            Some(expected) => Self::new(format!("expected {expected}, but the statement ends"), end),
            None => Self::new(format!("expected {}", expected.replacen(", found: ", ", found ", 1)), at),
        }
    }
}

fn split_location(text: &str) -> Option<(&str, Location)> {
    let (message, place) = text.rsplit_once(" at Line: ")?;
    let (line, column) = place.split_once(", Column: ")?;
    Some((message, Location::new(line.parse().ok()?, column.parse().ok()?)))
}
