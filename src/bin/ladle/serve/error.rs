//! Errors as PostgreSQL's clients know them: a SQLSTATE, a message and a place.

use std::fmt::Display;

use ladle::ErrorKind;

pub type Result<T, E = PgError> = std::result::Result<T, E>;

pub const CONNECTION_FAILURE: &str = "08006";
pub const PROTOCOL_VIOLATION: &str = "08P01";
pub const NOT_SUPPORTED: &str = "0A000";
pub const DATA_EXCEPTION: &str = "22000";
pub const OUT_OF_RANGE: &str = "22003";
pub const DATETIME_OVERFLOW: &str = "22008";
pub const NOT_IN_ENCODING: &str = "22021";
pub const INVALID_VALUE: &str = "22023";
pub const INVALID_TEXT: &str = "22P02";
pub const INVALID_BINARY: &str = "22P03";
pub const ACTIVE_TRANSACTION: &str = "25001";
pub const NO_TRANSACTION: &str = "25P01";
pub const FAILED_TRANSACTION: &str = "25P02";
pub const UNKNOWN_STATEMENT: &str = "26000";
pub const INVALID_LOGIN: &str = "28000";
pub const INVALID_PASSWORD: &str = "28P01";
pub const UNKNOWN_CURSOR: &str = "34000";
pub const UNKNOWN_SAVEPOINT: &str = "3B001";
pub const SYNTAX_ERROR: &str = "42601";
pub const DUPLICATE_CURSOR: &str = "42P03";
pub const DUPLICATE_STATEMENT: &str = "42P05";
pub const TOO_MANY_CONNECTIONS: &str = "53300";
pub const LIMIT_EXCEEDED: &str = "54000";
pub const FIXED_PARAMETER: &str = "55P02";
pub const CANCELLED: &str = "57014";
pub const SHUTDOWN: &str = "57P01";
pub const INTERNAL: &str = "XX000";

/// The library's kinds are coarser than SQLSTATEs, so the first phrase that a message has refines them.
const INVALID_STATEMENTS: &[(&str, &str)] = &[
    ("has no table", "42P01"),
    ("there is no table", "42P01"),
    ("there is no source", "42P01"),
    ("unknown column", "42703"),
    ("unknown function", "42883"),
    ("unknown table function", "42883"),
    ("cannot take (", "42883"),
    ("cannot apply", "42883"),
    ("cannot compare", "42883"),
    ("cannot combine", "42804"),
    ("expected a condition", "42804"),
    ("is ambiguous", "42702"),
    ("must be in GROUP BY", "42803"),
    ("there is no setting", "42704"),
    (" cannot be '", INVALID_VALUE),
    ("a row count must", "2201W"),
    ("a percentage must", INVALID_VALUE),
    ("cannot read '", INVALID_TEXT),
    ("cannot cast '", INVALID_TEXT),
    ("cannot cast", "42846"),
    ("is not allowed: ", "25006"),
    ("not supported", NOT_SUPPORTED),
    ("and was given", "42P02"),
];
const DATA_FAULTS: &[(&str, &str)] = &[
    ("by zero", "22012"),
    ("verflow", OUT_OF_RANGE),
    ("out of range", OUT_OF_RANGE),
    ("more than one row", "21000"),
    ("Cannot cast string", INVALID_TEXT),
];

#[derive(Debug, Clone)]
pub struct PgError {
    pub code: &'static str,
    pub message: String,
    /// In characters from 1.
    pub position: Option<usize>,
}

pub fn fail<T>(code: &'static str, message: impl Display) -> Result<T> {
    Err(PgError::new(code, message))
}

impl PgError {
    pub fn new(code: &'static str, message: impl Display) -> Self {
        Self { code, message: message.to_string(), position: None }
    }

    /// An error in the statement `sql`, with its place there.
    pub fn within(error: ladle::Error, sql: &str) -> Self {
        let position = error.position().map(|at| characters_before(sql, at.line, at.column) + 1);
        Self { position, ..error.into() }
    }

    /// For an error in text that follows `before`.
    pub fn after(self, before: &str) -> Self {
        Self { position: self.position.map(|position| position + before.chars().count()), ..self }
    }

    /// Whether the client can no longer be reached.
    pub fn is_disconnection(&self) -> bool {
        self.code == CONNECTION_FAILURE
    }
}

pub fn characters_before(text: &str, line: u64, column: u64) -> usize {
    let lines = text.split_inclusive('\n').take(line.saturating_sub(1) as usize);
    lines.map(|line| line.chars().count()).sum::<usize>() + column.saturating_sub(1) as usize
}

impl From<ladle::Error> for PgError {
    fn from(error: ladle::Error) -> Self {
        let message = error.to_string();
        let refined = |phrases: &[(&str, &'static str)], otherwise| {
            phrases.iter().find(|(phrase, _)| message.contains(phrase)).map_or(otherwise, |(_, code)| *code)
        };
        // A source's failures are those of a foreign server. Class 08 or 28 would make a pool drop its
        // connection to Ladle, which is sound.
        let code = match error.kind() {
            ErrorKind::Invalid => refined(INVALID_STATEMENTS, SYNTAX_ERROR),
            ErrorKind::Data => refined(DATA_FAULTS, DATA_EXCEPTION),
            ErrorKind::Source => refined(DATA_FAULTS, "HV000"),
            ErrorKind::Unavailable | ErrorKind::Authentication => "HV00N",
            ErrorKind::Forbidden => "42501",
            ErrorKind::ResourceLimit => "53000",
            ErrorKind::Timeout => CANCELLED,
            ErrorKind::Catalog => "58030",
            _ => INTERNAL,
        };
        Self::new(code, message)
    }
}

impl From<ladle::arrow::error::ArrowError> for PgError {
    fn from(error: ladle::arrow::error::ArrowError) -> Self {
        Self::new(DATA_EXCEPTION, error)
    }
}

impl From<pgwire::error::PgWireError> for PgError {
    fn from(error: pgwire::error::PgWireError) -> Self {
        Self::new(PROTOCOL_VIOLATION, error)
    }
}

impl From<std::io::Error> for PgError {
    fn from(error: std::io::Error) -> Self {
        Self::new(CONNECTION_FAILURE, error)
    }
}
