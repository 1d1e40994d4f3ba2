//! What a stored value means in a column of each type. `None` is an unreadable value.

use arrow::datatypes::{DataType, i256};
use rusqlite::types::ValueRef;

use crate::batch::Cell;
use crate::sql::hex;
use crate::temporal::{MICROS_PER_DAY, MICROS_PER_SECOND, parse_time, parse_timestamp};
use crate::{Column, decimal};

/// The Julian day numbers of the years 1 to 9999. As Unix times they are six weeks of early 1970.
const JULIAN_DAYS: std::ops::Range<f64> = 1_721_425.5..5_373_484.5;
const JULIAN_DAY_OF_1970: f64 = 2_440_587.5;
/// The same years in seconds since 1970.
const UNIX_TIMES: std::ops::Range<f64> = -62_135_596_800.0..253_402_300_800.0;
/// Below this, a float with up to 15 digits is the only decimal of that length that rounds to it.
const SHORT_DIGITS: f64 = 1e15;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Reading {
    Integer,
    Real,
    Decimal {
        precision: u8,
        scale: u8,
    },
    Boolean,
    Date,
    Time,
    Timestamp,
    /// A column in which SQLite itself turns numbers into text.
    Text,
    /// Any value, as its text.
    Anything,
    Blob,
    /// An exact form, which is in the engine's units already.
    ExactNumber,
    ExactFloat,
}

impl Reading {
    pub fn of(column: &Column) -> Self {
        match column.data_type {
            DataType::Int64 => Self::Integer,
            DataType::Float64 => Self::Real,
            DataType::Boolean => Self::Boolean,
            DataType::Date32 => Self::Date,
            DataType::Time64(_) => Self::Time,
            DataType::Timestamp(..) => Self::Timestamp,
            DataType::Binary => Self::Blob,
            DataType::Utf8 if column.storage.exact_equality => Self::Text,
            ref other => match decimal::precision_and_scale(other) {
                Some((precision, scale)) => Self::Decimal { precision, scale },
                None => Self::Anything,
            },
        }
    }

    pub fn exact(data_type: &DataType) -> Self {
        match data_type {
            DataType::Utf8 => Self::Text,
            DataType::Binary => Self::Blob,
            DataType::Float32 | DataType::Float64 => Self::ExactFloat,
            _ => Self::ExactNumber,
        }
    }

    /// Whether it holds numbers, and the stored numbers compare as they read.
    pub fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Real | Self::Decimal { .. })
    }

    #[inline]
    pub fn cell<'a>(self, stored: ValueRef<'a>, scratch: &'a mut String) -> Option<Cell<'a>> {
        use ValueRef::*;
        Some(match (self, stored) {
            (_, Null) => Cell::Null,
            (Self::Integer | Self::ExactNumber, Integer(int)) => Cell::Int(int),
            (Self::Real | Self::ExactFloat, Real(real)) => Cell::Float(real),
            (Self::Text | Self::Anything, Text(bytes)) => Cell::Bytes(bytes),
            (Self::Blob, Blob(bytes)) => Cell::Bytes(bytes),
            (Self::Text | Self::Blob, _) => return None,
            (Self::Anything, other) => {
                *scratch = if let Blob(bytes) = other { format!("\\x{}", hex(bytes)) } else { text(other) };
                Cell::Bytes(scratch.as_bytes())
            }
            (Self::ExactNumber, Blob(bytes)) => Cell::Wide(from_sortable(bytes)?),
            (Self::ExactFloat, Text(b"NaN")) => Cell::Float(f64::NAN),
            (_, Text([])) => Cell::Null,
            (Self::Integer, Real(real)) => {
                Cell::Int((real as i64 as f64 == real && real < 2f64.powi(63)).then_some(real as i64)?)
            }
            (Self::Real, Integer(int)) => {
                Cell::Float((int as f64 as i128 == i128::from(int)).then_some(int as f64)?)
            }
            (Self::Decimal { precision, scale }, Integer(_) | Real(_)) => {
                decimal_cell(stored, precision, scale)?
            }
            (Self::Boolean, Integer(int @ (0 | 1))) => Cell::Int(int),
            (Self::Boolean, Text(word)) => Cell::Int(match &word.to_ascii_lowercase()[..] {
                b"true" | b"t" => 1,
                b"false" | b"f" => 0,
                _ => return None,
            }),
            (Self::Time, Text(time)) => {
                Cell::Int(parse_time(time).filter(|micros| (0..MICROS_PER_DAY).contains(micros))?)
            }
            (Self::Timestamp, _) => Cell::Int(timestamp(stored)?),
            (Self::Date, _) => {
                Cell::Int(timestamp(stored).filter(|micros| micros % MICROS_PER_DAY == 0)? / MICROS_PER_DAY)
            }
            _ => return None,
        })
    }
}

/// The digits of a stored number at the given scale, if they are few and exact.
#[inline]
pub(super) fn short_decimal(stored: ValueRef, scale: u8) -> Option<i64> {
    let power = 10i64.checked_pow(scale.into())?;
    match stored {
        ValueRef::Integer(int) => int.checked_mul(power),
        ValueRef::Real(real) => {
            let digits = (real * power as f64).round();
            (digits.abs() < SHORT_DIGITS && digits / power as f64 == real).then_some(digits as i64)
        }
        _ => None,
    }
}

/// A float is read as the shortest decimal that rounds to it, which is what was written.
#[inline]
fn decimal_cell(stored: ValueRef, precision: u8, scale: u8) -> Option<Cell<'static>> {
    if let Some(digits) = short_decimal(stored, scale) {
        return 10u64
            .checked_pow(precision.into())
            .is_none_or(|limit| digits.unsigned_abs() < limit)
            .then_some(Cell::Int(digits));
    }
    let digits = match stored {
        ValueRef::Integer(int) => decimal::shifted(int.into(), scale.into()),
        ValueRef::Real(real) => decimal::parse(real.to_string().as_bytes(), scale),
        _ => None,
    };
    digits.filter(|digits| decimal::fits(*digits, precision)).map(Cell::Wide)
}

/// The three spellings that SQLite's own date functions know: ISO 8601, Julian days and Unix time.
fn timestamp(stored: ValueRef) -> Option<i64> {
    let number = match stored {
        ValueRef::Text(text) => return parse_timestamp(text),
        ValueRef::Integer(int) => int as f64,
        ValueRef::Real(real) => real,
        _ => return None,
    };
    if JULIAN_DAYS.contains(&number) {
        // A float of this size resolves no finer, and SQLite too reads it in milliseconds.
        return Some(((number - JULIAN_DAY_OF_1970) * 86_400_000.0).round() as i64 * 1000);
    }
    UNIX_TIMES
        .contains(&number)
        .then(|| number as i64 * MICROS_PER_SECOND + (number.fract() * 1e6).round() as i64)
}

/// A stored value's own text. Bytes that are not UTF-8 are shown in hexadecimal.
pub(super) fn text(stored: ValueRef) -> String {
    match stored {
        ValueRef::Null => String::new(),
        ValueRef::Integer(int) => int.to_string(),
        ValueRef::Real(real) => format!("{:?}", real + 0.0),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
            str::from_utf8(bytes).map_or_else(|_| format!("\\x{}", hex(bytes)), str::to_owned)
        }
    }
}

/// A wide number as bytes that sort as it does.
pub(super) fn to_sortable(digits: i256) -> [u8; 32] {
    let mut bytes = digits.to_be_bytes();
    bytes[0] ^= 0x80;
    bytes
}

pub(super) fn from_sortable(bytes: &[u8]) -> Option<i256> {
    let mut bytes: [u8; 32] = bytes.try_into().ok()?;
    bytes[0] ^= 0x80;
    Some(i256::from_be_bytes(bytes))
}
