//! Statistics as a source's own catalog holds them. They may be stale or wrong.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;

use crate::{SourceError, SourceErrorKind, TableName, Value, decimal, temporal};

/// What a source's catalog knows of one table.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct CatalogStatistics {
    /// The approximate number of rows.
    pub rows: Option<f64>,
    /// The columns that it knows something of, by position.
    pub columns: BTreeMap<usize, CatalogHistogram>,
}

/// The distribution of one column. Fractions are of all rows, and where there are buckets or common
/// values they sum with `null_fraction` to about 1.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct CatalogHistogram {
    /// The share of rows that are NULL.
    pub null_fraction: Option<f64>,
    /// The number of distinct values other than NULL.
    pub distinct: Option<f64>,
    /// The average size of a value in bytes.
    pub width: Option<f64>,
    /// Frequent values with their share of the rows.
    pub common: Vec<(Value, f64)>,
    /// The other values, in the source's order.
    pub buckets: Vec<CatalogBucket>,
}

/// A range of values, both ends included. It may start at the value where the one before ends.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct CatalogBucket {
    /// The least value.
    pub low: Value,
    /// The greatest value.
    pub high: Value,
    /// Its share of the rows.
    pub fraction: f64,
    /// Its number of distinct values.
    pub distinct: Option<f64>,
}

impl CatalogBucket {
    /// A bucket with an unknown number of distinct values.
    pub fn new(low: Value, high: Value, fraction: f64) -> Self {
        Self { low, high, fraction, distinct: None }
    }
}

/// A value as catalogs print it.
pub(crate) fn value_from_text(text: &str, data_type: &DataType) -> Option<Value> {
    let micros = || temporal::parse_timestamp(text.as_bytes());
    Some(match data_type {
        DataType::Boolean => Value::Bool(matches!(text, "t" | "1")),
        DataType::Float32 => Value::Float(text.parse::<f32>().ok()?.into()),
        DataType::Float64 => Value::Float(text.parse().ok()?),
        DataType::Utf8 => Value::Text(text.to_owned()),
        DataType::Date32 => Value::Date(micros()?.div_euclid(temporal::MICROS_PER_DAY).try_into().ok()?),
        DataType::Time64(_) => Value::Time(temporal::parse_time(text.as_bytes())?),
        DataType::Timestamp(..) => Value::Timestamp(micros()?),
        number if number.is_numeric() => decimal::parse_value(text)?,
        _ => return None,
    })
}

pub(crate) fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}

pub(crate) fn no_analysis_of_views(view: &TableName) -> SourceError {
    SourceError::new(
        SourceErrorKind::Unsupported,
        format!("{view} is a view, and only tables can be analyzed there"),
    )
}
