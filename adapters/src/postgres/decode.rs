//! PostgreSQL's binary values as cells.

use arrow::datatypes::{DataType, IntervalMonthDayNano, i256};
use tokio_postgres::types::{Kind, Type};

use super::literal::{input_text, push_element};
use super::numeric::Numeric;
use crate::batch::{Batcher, Cell};
use crate::decimal::{scale_of, shifted};
use crate::sql::{Origin, Plan, hex};
use crate::storage::RowIds;
use crate::temporal::{MICROS_PER_DAY, UTC, format_time};
use crate::unreadable::altered;
use crate::wire::take;
use crate::{SourceResult, Value};

/// From 1970 to 2000, where PostgreSQL counts from.
const EPOCH_DAYS: i32 = 10_957;
/// A leaf table's oid lies above this many bits of a row id, and its block and slot below.
pub(super) const LEAF_SHIFT: u32 = 48;
const MOST_DIMENSIONS: i32 = 6;

/// How the values of one column are read.
pub(super) enum Decoder {
    Bool,
    Int { scale: u8 },
    Float,
    Numeric { scale: u8 },
    Text,
    Bytes,
    Date,
    Time,
    Timestamp { is_instant: bool },
    Interval,
    Array(Box<Decoder>),
    RowId { slots_per_block: u32 },
}

impl Decoder {
    /// Goes by the types that the server announces, so a changed column is never misread.
    pub fn all(plan: &Plan, types: &[Option<Type>]) -> SourceResult<Vec<Self>> {
        let decoders = plan.selected.iter().zip(types).map(|(selected, sent)| {
            let table = match selected.origin {
                Origin::Stored { table, .. } | Origin::RowId { table } => &plan.tables[table],
                Origin::Computed => &plan.tables[0],
            };
            match (selected.origin, &table.storage.row_ids) {
                (Origin::RowId { .. }, RowIds::Positions { slots_per_block, .. }) => {
                    Ok(Self::RowId { slots_per_block: *slots_per_block })
                }
                _ => sent
                    .as_ref()
                    .and_then(|sent| Self::new(sent, &selected.data_type))
                    .ok_or_else(|| altered(&table.name)),
            }
        });
        decoders.collect()
    }

    /// Adds a value to the current row.
    #[inline(always)]
    pub fn push(&self, raw: &[u8], column: usize, batcher: &mut Batcher) -> SourceResult<()> {
        let pushed = match self {
            Self::Text | Self::Bytes => batcher.push_bytes(column, raw),
            Self::Float => float(raw).and_then(|float| batcher.push_float(column, float)),
            _ => self.int(raw).and_then(|int| batcher.push_int(column, int)),
        };
        match pushed {
            Some(()) => Ok(()),
            None => batcher.push(column, self.cell(raw), || self.text(raw)),
        }
    }

    fn new(sent: &Type, wanted: &DataType) -> Option<Self> {
        let is_exact_number = wanted.is_numeric() && !wanted.is_floating();
        Some(match (sent, wanted) {
            (&Type::BOOL, DataType::Boolean) => Self::Bool,
            (&Type::INT2 | &Type::INT4 | &Type::INT8, _) if is_exact_number => {
                Self::Int { scale: scale_of(wanted) }
            }
            (&Type::NUMERIC, _) if is_exact_number => Self::Numeric { scale: scale_of(wanted) },
            (&Type::FLOAT4 | &Type::FLOAT8, _) if wanted.is_floating() => Self::Float,
            (&Type::TEXT | &Type::VARCHAR | &Type::BYTEA, DataType::Utf8) => Self::Text,
            (&Type::BYTEA, DataType::Binary) => Self::Bytes,
            (&Type::DATE, DataType::Date32) => Self::Date,
            (&Type::TIME, DataType::Time64(_)) => Self::Time,
            (&Type::TIMESTAMP, DataType::Timestamp(_, None)) => Self::Timestamp { is_instant: false },
            (&Type::TIMESTAMPTZ, DataType::Timestamp(_, Some(_))) => Self::Timestamp { is_instant: true },
            (&Type::INTERVAL, DataType::Interval(_)) => Self::Interval,
            (_, DataType::List(item)) if let Kind::Array(element) = sent.kind() => {
                Self::Array(Box::new(Self::new(element, item.data_type())?))
            }
            _ => return None,
        })
    }

    /// The value in its column's units, if that is a number of 64 bits.
    #[inline(always)]
    fn int(&self, raw: &[u8]) -> Option<i64> {
        match self {
            Self::Int { scale: 0 } | Self::Time => integer(raw),
            Self::Numeric { scale } => Numeric::new(raw)?.short(*scale),
            Self::Bool => Some((*raw.first()? != 0).into()),
            Self::Date => Some(match i32::from_be_bytes(raw.try_into().ok()?) {
                infinite @ (i32::MIN | i32::MAX) => infinite.into(),
                days => days.checked_add(EPOCH_DAYS)?.into(),
            }),
            Self::Timestamp { .. } => match integer(raw)? {
                infinite @ (i64::MIN | i64::MAX) => Some(infinite),
                micros => {
                    micros.checked_add(i64::from(EPOCH_DAYS) * MICROS_PER_DAY).filter(|m| *m < i64::MAX)
                }
            },
            _ => None,
        }
    }

    fn cell<'a>(&self, mut raw: &'a [u8]) -> Option<Cell<'a>> {
        if let Some(int) = self.int(raw) {
            return Some(Cell::Int(int));
        }
        Some(match self {
            Self::Bool | Self::Date | Self::Time | Self::Timestamp { .. } => return None,
            Self::Int { scale } => Cell::Wide(shifted(integer(raw)?.into(), (*scale).into())?),
            Self::Float => Cell::Float(float(raw)?),
            Self::Numeric { scale } => Cell::Wide(Numeric::new(raw)?.wide(*scale)?),
            Self::Text | Self::Bytes => Cell::Bytes(raw),
            Self::Interval => {
                let (micros, days, months) = interval(raw)?;
                Cell::Interval(IntervalMonthDayNano::new(months, days, micros.checked_mul(1000)?))
            }
            Self::Array(element) => {
                let array = Array::new(raw).filter(|array| matches!(array.dimensions[..], [] | [(_, 1)]))?;
                let cell = |raw: Option<&'a [u8]>| raw.map_or(Some(Cell::Null), |raw| element.cell(raw));
                Cell::List(array.elements.into_iter().map(cell).collect::<Option<_>>()?)
            }
            Self::RowId { slots_per_block } => {
                let leaf = if raw.len() > 6 { u32::from_be_bytes(take(&mut raw)?) } else { 0 };
                let (block, slot) =
                    (u32::from_be_bytes(take(&mut raw)?), u16::from_be_bytes(take(&mut raw)?));
                let position = i128::from(block) * i128::from(*slots_per_block) + i128::from(slot) - 1;
                Cell::Wide(i256::from_i128((i128::from(leaf) << LEAF_SHIFT) + position))
            }
        })
    }

    fn text(&self, raw: &[u8]) -> String {
        let zoned = |is_instant: bool| {
            DataType::Timestamp(arrow::datatypes::TimeUnit::Microsecond, is_instant.then(|| UTC.into()))
        };
        let text = match (self, self.cell(raw)) {
            (Self::Text, _) => Some(String::from_utf8_lossy(raw).into_owned()),
            (Self::Bool, Some(cell)) => Some((cell == Cell::Int(1)).to_string()),
            (Self::Int { .. }, _) => integer(raw).map(|int| int.to_string()),
            (Self::Numeric { .. }, _) => Numeric::new(raw).map(|numeric| numeric.text()),
            (Self::Float, Some(Cell::Float(float))) if raw.len() == 4 => Some((float as f32).to_string()),
            (Self::Float, Some(Cell::Float(float))) => Some(float.to_string()),
            (Self::Date, Some(Cell::Int(days))) => input_text(&Value::Date(days as i32), &DataType::Date32),
            (Self::Time, Some(Cell::Int(micros))) => Some(format_time(micros)),
            (Self::Timestamp { is_instant }, Some(Cell::Int(micros))) => {
                input_text(&Value::Timestamp(micros), &zoned(*is_instant))
            }
            (Self::Timestamp { .. }, _) => Some("a time after the year 294246".to_owned()),
            (Self::Interval, _) => interval(raw).map(|parts| match parts {
                (i64::MAX, i32::MAX, i32::MAX) => "infinity".to_owned(),
                (i64::MIN, i32::MIN, i32::MIN) => "-infinity".to_owned(),
                (micros, days, months) => format!("{months} mons {days} days {}", format_time(micros)),
            }),
            (Self::Array(element), _) => Array::new(raw).map(|array| array.text(element)),
            _ => None,
        };
        text.unwrap_or_else(|| format!("\\x{}", hex(raw)))
    }
}

#[inline(always)]
fn integer(raw: &[u8]) -> Option<i64> {
    Some(match *raw {
        [a, b, c, d] => i32::from_be_bytes([a, b, c, d]).into(),
        [a, b] => i16::from_be_bytes([a, b]).into(),
        _ => i64::from_be_bytes(raw.try_into().ok()?),
    })
}

#[inline(always)]
fn float(raw: &[u8]) -> Option<f64> {
    Some(match *raw {
        [a, b, c, d] => f32::from_be_bytes([a, b, c, d]).into(),
        _ => f64::from_be_bytes(raw.try_into().ok()?),
    })
}

fn interval(mut raw: &[u8]) -> Option<(i64, i32, i32)> {
    let micros = i64::from_be_bytes(take(&mut raw)?);
    Some((micros, i32::from_be_bytes(take(&mut raw)?), i32::from_be_bytes(take(&mut raw)?)))
}

struct Array<'a> {
    /// The length and first subscript of each.
    dimensions: Vec<(i32, i32)>,
    elements: Vec<Option<&'a [u8]>>,
}

impl<'a> Array<'a> {
    fn new(mut raw: &'a [u8]) -> Option<Self> {
        let next = |raw: &mut &[u8]| take(raw).map(i32::from_be_bytes);
        let count = next(&mut raw).filter(|count| *count <= MOST_DIMENSIONS)?;
        let _flags_and_type: [u8; 8] = take(&mut raw)?;
        let dimensions =
            (0..count).map(|_| Some((next(&mut raw)?, next(&mut raw)?))).collect::<Option<_>>()?;
        let mut elements = Vec::new();
        while !raw.is_empty() {
            elements.push(match usize::try_from(next(&mut raw)?) {
                Ok(length) => Some(raw.split_off(..length)?),
                Err(_) => None,
            });
        }
        Some(Self { dimensions, elements })
    }

    fn text(&self, decoder: &Decoder) -> String {
        let element = |raw: &Option<&[u8]>| match raw {
            Some(raw) => {
                let mut text = String::new();
                push_element(&mut text, &decoder.text(raw));
                text
            }
            None => "NULL".to_owned(),
        };
        let mut items: Vec<String> = self.elements.iter().map(element).collect();
        for (length, _) in self.dimensions.iter().skip(1).rev() {
            items =
                items.chunks((*length).max(1) as usize).map(|row| format!("{{{}}}", row.join(","))).collect();
        }
        let bound = |(length, first): &(i32, i32)| {
            format!("[{first}:{}]", i64::from(*first) + i64::from(*length) - 1)
        };
        let is_shifted = self.dimensions.iter().any(|(_, first)| *first != 1);
        let bounds = if is_shifted {
            self.dimensions.iter().map(bound).collect::<String>() + "="
        } else {
            String::new()
        };
        format!("{bounds}{{{}}}", items.join(","))
    }
}
