//! MySQL's text and binary rows into batches.

use arrow::datatypes::{DataType, i256};
use mysql_common::constants::{ColumnFlags, ColumnType};
use mysql_common::packets::Column;

use super::binary;
use super::client::lost;
use super::packets::{take_bytes, take_value};
use crate::batch::{Batcher, Cell};
use crate::sql::{Plan, hex};
use crate::temporal::{MICROS_PER_DAY, days_from_date, parse_time, split_date};
use crate::unreadable::altered;
use crate::wire::malformed;
use crate::{SourceError, SourceResult, decimal};

/// A binary row's map of NULLs starts at this bit, counting its leading zero byte.
const FIRST_NULL_BIT: usize = 10;

pub(super) struct RowDecoder {
    /// For the leading columns.
    decoders: Vec<Decoder>,
    /// The number of all columns.
    width: usize,
    is_binary: bool,
}

/// How the values of one column are read.
#[derive(Clone, Copy)]
enum Decoder {
    Bytes,
    Number { scale: u8 },
    Float,
    Time,
    Date { has_time: bool },
    BinaryInt { bytes: usize, is_signed: bool },
    BinaryFloat,
    BinaryTime,
    BinaryDate { has_time: bool },
}

impl RowDecoder {
    pub fn new(plan: &Plan, columns: &[Column], is_binary: bool) -> SourceResult<Self> {
        if columns.len() < plan.selected.len() {
            return Err(lost(malformed("result")));
        }
        let decoders = plan.selected.iter().zip(columns).map(|(selected, column)| match is_binary {
            true => {
                Decoder::of_binary(column, &selected.data_type).ok_or_else(|| altered(&plan.tables[0].name))
            }
            false => Ok(Decoder::of_text(&selected.data_type)),
        });
        Ok(Self { decoders: decoders.collect::<SourceResult<_>>()?, width: columns.len(), is_binary })
    }

    /// Adds a row's values to the batcher's current row.
    #[inline]
    pub fn push(&self, mut row: &[u8], batcher: &mut Batcher) -> SourceResult<()> {
        let nulls = match self.is_binary {
            true => row.split_off(..(FIRST_NULL_BIT + self.width).div_ceil(8)).ok_or_else(broken)?,
            false => &[],
        };
        for (column, decoder) in self.decoders.iter().enumerate() {
            let bit = FIRST_NULL_BIT + column;
            let value = match (nulls.get(bit / 8), decoder) {
                (None, _) => take_value(&mut row),
                (Some(byte), _) if (byte >> (bit % 8)) & 1 == 1 => Some(None),
                (_, Decoder::BinaryInt { bytes, .. }) => row.split_off(..*bytes).map(Some),
                (_, Decoder::BinaryFloat) => row.split_off(..size_of::<f64>()).map(Some),
                _ => take_bytes(&mut row).map(Some),
            };
            match value.ok_or_else(broken)? {
                Some(raw) => decoder.push(raw, column, batcher)?,
                None => batcher.push_null(column),
            }
        }
        if row.is_empty() || self.width > self.decoders.len() { Ok(()) } else { Err(broken()) }
    }
}

#[cold]
fn broken() -> SourceError {
    lost(malformed("row"))
}

/// A value's text as a cell of the given type.
pub(super) fn cell<'a>(raw: &'a [u8], data_type: &DataType) -> Option<Cell<'a>> {
    Decoder::of_text(data_type).cell(raw)
}

impl Decoder {
    fn of_text(wanted: &DataType) -> Self {
        match wanted {
            DataType::Utf8 | DataType::Binary => Self::Bytes,
            DataType::Float32 | DataType::Float64 => Self::Float,
            DataType::Time64(_) => Self::Time,
            DataType::Date32 | DataType::Timestamp(..) => {
                Self::Date { has_time: wanted != &DataType::Date32 }
            }
            number => Self::Number { scale: decimal::scale_of(number) },
        }
    }

    /// Goes by the type that the server announces, so a changed column is never misread.
    fn of_binary(column: &Column, wanted: &DataType) -> Option<Self> {
        use ColumnType::*;
        let as_text = Self::of_text(wanted);
        let int = |bytes| {
            let is_signed = !column.flags().contains(ColumnFlags::UNSIGNED_FLAG);
            matches!(as_text, Self::Number { scale: 0 }).then_some(Self::BinaryInt { bytes, is_signed })
        };
        match (column.column_type(), as_text) {
            (MYSQL_TYPE_TINY, _) => int(1),
            (MYSQL_TYPE_SHORT | MYSQL_TYPE_YEAR, _) => int(2),
            (MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG, _) => int(4),
            (MYSQL_TYPE_LONGLONG, _) => int(8),
            (MYSQL_TYPE_DOUBLE, Self::Float) => Some(Self::BinaryFloat),
            (MYSQL_TYPE_TIME, Self::Time) => Some(Self::BinaryTime),
            (MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP, Self::Date { has_time }) => {
                Some(Self::BinaryDate { has_time })
            }
            // The dialect selects a FLOAT as a DOUBLE.
            (MYSQL_TYPE_FLOAT | MYSQL_TYPE_DOUBLE | MYSQL_TYPE_TIME, _)
            | (MYSQL_TYPE_DATE | MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP, _) => None,
            _ => Some(as_text),
        }
    }

    #[inline(always)]
    fn push(&self, raw: &[u8], column: usize, batcher: &mut Batcher) -> SourceResult<()> {
        let pushed = match self {
            Self::Bytes => batcher.push_bytes(column, raw),
            Self::Float | Self::BinaryFloat => {
                self.float(raw).and_then(|float| batcher.push_float(column, float))
            }
            _ => self.int(raw).and_then(|int| batcher.push_int(column, int)),
        };
        match pushed {
            Some(()) => Ok(()),
            None => batcher.push(column, self.cell(raw), || self.text(raw)),
        }
    }

    #[inline(always)]
    fn float(&self, raw: &[u8]) -> Option<f64> {
        match self {
            Self::BinaryFloat => raw.try_into().ok().map(f64::from_le_bytes),
            _ => str::from_utf8(raw).ok()?.parse().ok(),
        }
    }

    /// The value in its column's units, if that is a number of 64 bits.
    #[inline(always)]
    fn int(&self, raw: &[u8]) -> Option<i64> {
        match self {
            Self::BinaryInt { is_signed, .. } => binary::integer(raw, *is_signed)?.try_into().ok(),
            Self::Number { scale } => decimal::parse_short(raw, *scale),
            Self::Time => parse_time(raw),
            Self::BinaryTime => binary::time(raw),
            _ => self.moment(raw)?,
        }
    }

    /// Days or microseconds. The inner `None` is a zero, partial or impossible date.
    fn moment(&self, raw: &[u8]) -> Option<Option<i64>> {
        let ((year, month, day), time) = match self {
            Self::Date { has_time } => {
                let (date, time) = split_date(raw)?;
                (date, has_time.then(|| time.get(1..).map_or(Some(0), parse_time)))
            }
            Self::BinaryDate { has_time } => {
                binary::date(raw).map(|(date, time)| (date, has_time.then_some(Some(time))))?
            }
            _ => return None,
        };
        Some(match (days_from_date(year, month, day).filter(|_| year > 0).map(i64::from), time) {
            (Some(days), Some(time)) => Some(days * MICROS_PER_DAY + time?),
            (days, _) => days,
        })
    }

    fn cell<'a>(&self, raw: &'a [u8]) -> Option<Cell<'a>> {
        Some(match self {
            Self::Bytes => Cell::Bytes(raw),
            Self::Float | Self::BinaryFloat => Cell::Float(self.float(raw)?),
            Self::Number { scale } => Cell::Wide(decimal::parse(raw, *scale)?),
            Self::BinaryInt { is_signed, .. } => {
                Cell::Wide(i256::from_i128(binary::integer(raw, *is_signed)?))
            }
            Self::Time | Self::BinaryTime => Cell::Int(self.int(raw)?),
            Self::Date { .. } | Self::BinaryDate { .. } => self.moment(raw)?.map_or(Cell::Null, Cell::Int),
        })
    }

    fn text(&self, raw: &[u8]) -> String {
        match self {
            Self::BinaryInt { is_signed, .. } if let Some(int) = binary::integer(raw, *is_signed) => {
                int.to_string()
            }
            Self::BinaryFloat | Self::BinaryTime | Self::BinaryDate { .. } => format!("\\x{}", hex(raw)),
            _ => String::from_utf8_lossy(raw).into_owned(),
        }
    }
}
