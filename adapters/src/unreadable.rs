//! The errors for a value that its column's type cannot hold, and for a table that has changed.

use std::sync::Arc;

use arrow::datatypes::DataType;

use crate::{Column, SourceError, SourceErrorKind, Table, TableName};

/// Pushed work that meets an unreadable value fails with this, then `table.column:value`.
pub(crate) const MARKER: &str = "ladle-unreadable:";

const LONGEST_SHOWN: usize = 60;

pub(crate) fn unreadable(table: &Table, column: &Column, value: &str) -> SourceError {
    let mut shown: String = value.chars().take(LONGEST_SHOWN).flat_map(char::escape_debug).collect();
    if value.chars().nth(LONGEST_SHOWN).is_some() {
        shown += "...";
    }
    let (name, wanted) = (&column.name, type_name(&column.data_type));
    let message = format!(
        "column \"{name}\" of table {} holds '{shown}', which cannot be read as {wanted}; read its text with \
         CAST({name} AS VARCHAR), or use TRY_CAST({name} AS ...) to get NULL for such values",
        table.name
    );
    SourceError::new(SourceErrorKind::UnreadableValue, message)
}

/// Recognizes [`MARKER`] in a source's error message.
pub(crate) fn from_marker(message: &str, tables: &[Arc<Table>]) -> Option<SourceError> {
    let (position, value) = message.split_once(MARKER)?.1.split_once(':')?;
    let (table, column) = position.split_once('.')?;
    let table = tables.get(table.parse::<usize>().ok()?)?;
    Some(unreadable(table, table.columns.get(column.parse::<usize>().ok()?)?, value))
}

pub(crate) fn altered(table: &TableName) -> SourceError {
    let message = format!("table {table} was altered or dropped after it was described; run the query again");
    SourceError::new(SourceErrorKind::NotFound, message)
}

pub(crate) fn no_such_table(table: &TableName) -> SourceError {
    SourceError::new(SourceErrorKind::NotFound, format!("table {table} does not exist"))
}

pub(crate) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            format!("DECIMAL({precision}, {scale})")
        }
        DataType::Int64 => "BIGINT".into(),
        DataType::Float64 => "DOUBLE".into(),
        DataType::Boolean => "BOOLEAN".into(),
        DataType::Utf8 => "UTF-8 text".into(),
        DataType::Date32 => "DATE".into(),
        DataType::Time64(_) => "TIME".into(),
        DataType::Timestamp(..) => "TIMESTAMP".into(),
        DataType::Interval(_) => "INTERVAL".into(),
        DataType::List(item) => format!("a one-dimensional list of {}", type_name(item.data_type())),
        other => other.to_string(),
    }
}
