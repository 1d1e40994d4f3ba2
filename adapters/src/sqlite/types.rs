//! A column's type, from its declaration or else from its first values.

use arrow::datatypes::{DataType, TimeUnit};
use rusqlite::Connection;
use rusqlite::types::ValueRef;

use super::literal::quote_name;
use crate::decimal::{FREE_SCALE, decimal_type};

const ROWS_SAMPLED: usize = 5000;
/// A view may do any amount of work for its first row, so sampling stops after this many steps.
const STEPS_ALLOWED: i32 = 5_000_000;

/// `None` where the declaration promises nothing. The order is that of SQLite's rules of affinity.
pub(super) fn declared_type(declared: &str) -> Option<DataType> {
    let declared = declared.to_ascii_uppercase();
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    Some(match declared.split(['(', ' ']).next()? {
        "POINT" | "MULTIPOINT" | "INTERVAL" => return None,
        _ if has(&["INT"]) => DataType::Int64,
        _ if has(&["CHAR", "CLOB", "TEXT"]) => DataType::Utf8,
        _ if has(&["REAL", "FLOA", "DOUB"]) && !has(&["BLOB"]) => DataType::Float64,
        "BOOL" | "BOOLEAN" => DataType::Boolean,
        "DATE" => DataType::Date32,
        "TIME" => DataType::Time64(TimeUnit::Microsecond),
        "DATETIME" | "DATETIME2" | "SMALLDATETIME" | "TIMESTAMP" | "TIMESTAMPTZ" => {
            let is_instant = has(&["TIMESTAMPTZ", "WITH TIME ZONE"]);
            DataType::Timestamp(TimeUnit::Microsecond, is_instant.then(|| crate::temporal::UTC.into()))
        }
        "DECIMAL" | "DEC" | "NUMERIC" | "NUMBER" | "MONEY" => {
            declared_decimal(&declared).unwrap_or(FREE_SCALE)
        }
        _ => return None,
    })
}

/// `(precision, scale)`. A precision alone is not taken to forbid fractions, which SQLite never does.
pub(super) fn declared_decimal(declared: &str) -> Option<DataType> {
    let (precision, scale) = declared.split_once('(')?.1.split_once(')')?.0.split_once(',')?;
    decimal_type(precision.trim().parse().ok()?, scale.trim().parse().ok().filter(|scale| *scale >= 0)?)
}

/// The kinds of value seen in a column.
#[derive(Clone, Default)]
pub(super) struct Seen {
    integers: bool,
    /// Integers that a float cannot hold.
    long_integers: bool,
    reals: bool,
    texts: bool,
    empty_texts: bool,
    blobs: bool,
}

impl Seen {
    pub fn data_type(&self, declared: &str) -> DataType {
        let numbers = self.integers || self.reals;
        let says_bytes =
            ["BLOB", "BINARY", "BYTEA"].iter().any(|word| declared.to_ascii_uppercase().contains(word));
        match () {
            () if self.texts || (numbers && self.blobs) || (self.reals && self.long_integers) => {
                DataType::Utf8
            }
            () if self.reals => DataType::Float64,
            () if self.integers => DataType::Int64,
            () if (self.blobs || says_bytes) && !self.empty_texts => DataType::Binary,
            () => DataType::Utf8,
        }
    }
}

/// Looks at the first rows of some columns. A failure only ends the look early.
pub(super) fn sample(
    database: &mut Connection,
    table: &str,
    columns: &[&str],
) -> rusqlite::Result<Vec<Seen>> {
    let mut seen = vec![Seen::default(); columns.len()];
    if !columns.is_empty() {
        database.progress_handler(STEPS_ALLOWED, Some(|| true))?;
        let _ = look(database, table, columns, &mut seen);
        database.progress_handler(0, None::<fn() -> bool>)?;
    }
    Ok(seen)
}

fn look(database: &Connection, table: &str, columns: &[&str], seen: &mut [Seen]) -> rusqlite::Result<()> {
    let list: Vec<String> = columns.iter().map(|name| format!("t.{}", quote_name(name))).collect();
    let sql = format!(
        "SELECT {} FROM {} AS t NOT INDEXED LIMIT {ROWS_SAMPLED}",
        list.join(", "),
        quote_name(table)
    );
    let mut statement = database.prepare(&sql)?;
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        for (column, seen) in seen.iter_mut().enumerate() {
            match row.get_ref(column)? {
                ValueRef::Null => {}
                ValueRef::Integer(int) => {
                    seen.integers = true;
                    seen.long_integers |= int.unsigned_abs() > 1 << f64::MANTISSA_DIGITS;
                }
                ValueRef::Real(_) => seen.reals = true,
                ValueRef::Text([]) => seen.empty_texts = true,
                ValueRef::Text(_) => seen.texts = true,
                ValueRef::Blob(_) => seen.blobs = true,
            }
        }
    }
    Ok(())
}
