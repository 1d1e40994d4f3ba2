//! PostgreSQL's types as Arrow's.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, IntervalUnit, TimeUnit};

use crate::decimal::{FREE_SCALE, decimal_type};
use crate::temporal::UTC;

/// The Arrow type of a built-in type that is read in its binary form, by its name in `pg_type`.
pub(super) fn binary_type(name: &str, modifier: i32) -> Option<DataType> {
    Some(match name {
        "bool" => DataType::Boolean,
        "int2" => DataType::Int16,
        "int4" => DataType::Int32,
        "int8" => DataType::Int64,
        "float4" => DataType::Float32,
        "float8" => DataType::Float64,
        "numeric" => declared_decimal(modifier).unwrap_or(FREE_SCALE),
        "text" | "varchar" => DataType::Utf8,
        "bytea" => DataType::Binary,
        "date" => DataType::Date32,
        "time" => DataType::Time64(TimeUnit::Microsecond),
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "timestamptz" => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
        "interval" => DataType::Interval(IntervalUnit::MonthDayNano),
        _ => return None,
    })
}

/// The type that a NUMERIC's modifier declares, unless it declares none or Arrow has none so wide.
pub(super) fn declared_decimal(modifier: i32) -> Option<DataType> {
    let packed = modifier.checked_sub(4).filter(|packed| *packed >= 0)?;
    // The scale is eleven bits with a sign.
    decimal_type(packed >> 16, ((packed & 0x7ff) ^ 0x400) - 0x400)
}

/// A list of an array's elements, as text where they have no type of their own.
pub(super) fn list_type(element: &str, modifier: i32) -> DataType {
    DataType::List(Arc::new(Field::new_list_field(
        binary_type(element, modifier).unwrap_or(DataType::Utf8),
        true,
    )))
}

/// The type of an expression's exact form.
pub(super) fn sql_type(data_type: &DataType) -> &'static str {
    match data_type {
        DataType::Boolean => "bool",
        DataType::Int8 | DataType::Int16 | DataType::UInt8 => "int2",
        DataType::Int32 | DataType::UInt16 => "int4",
        DataType::Int64 | DataType::UInt32 => "int8",
        DataType::Float32 => "float4",
        DataType::Float64 => "float8",
        DataType::UInt64 | DataType::Decimal128(..) | DataType::Decimal256(..) => "numeric",
        DataType::Binary => "bytea",
        DataType::Date32 => "date",
        DataType::Time64(_) => "time",
        DataType::Timestamp(_, None) => "timestamp",
        DataType::Timestamp(..) => "timestamptz",
        _ => "text",
    }
}
