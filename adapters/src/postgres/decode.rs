//! PostgreSQL's binary values as cells.

use arrow::datatypes::{DataType, IntervalMonthDayNano, i256};
use tokio_postgres::types::{FromSql, Kind, Type};
use tokio_postgres::{Column, Row};

use super::literal::{input_text, push_element};
use crate::batch::{Batcher, Cell};
use crate::decimal::{scale_of, shifted};
use crate::sql::{Origin, Plan, hex};
use crate::storage::RowIds;
use crate::temporal::{MICROS_PER_DAY, UTC, format_time};
use crate::unreadable::altered;
use crate::{SourceResult, Value};

/// From 1970 to 2000, where PostgreSQL counts from.
const EPOCH_DAYS: i32 = 10_957;
/// A leaf table's oid lies above this many bits of a row id, and its block and slot below.
pub(super) const LEAF_SHIFT: u32 = 48;

pub(super) struct RowDecoder(Vec<Decoder>);

enum Decoder {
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

/// A value's bytes, whatever its type.
struct Raw<'a>(&'a [u8]);

impl<'a> FromSql<'a> for Raw<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Sync + Send>> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

impl RowDecoder {
    /// Goes by the types that the server announces, so a changed column is never misread.
    pub fn new(plan: &Plan, columns: &[Column]) -> SourceResult<Self> {
        let decoders = plan.selected.iter().zip(columns).map(|(selected, column)| {
            let table = match selected.origin {
                Origin::Stored { table, .. } | Origin::RowId { table } => &plan.tables[table],
                Origin::Computed => &plan.tables[0],
            };
            match (selected.origin, &table.storage.row_ids) {
                (Origin::RowId { .. }, RowIds::Positions { slots_per_block, .. }) => {
                    Ok(Decoder::RowId { slots_per_block: *slots_per_block })
                }
                _ => Decoder::new(column.type_(), &selected.data_type).ok_or_else(|| altered(&table.name)),
            }
        });
        decoders.collect::<SourceResult<_>>().map(Self)
    }

    pub fn decode(&self, row: &Row, batcher: &mut Batcher) -> SourceResult<()> {
        for (column, decoder) in self.0.iter().enumerate() {
            match row.try_get::<_, Option<Raw>>(column) {
                Ok(Some(Raw(raw))) => batcher.push(column, decoder.cell(raw), || decoder.text(raw))?,
                Ok(None) => batcher.push(column, Some(Cell::Null), String::new)?,
                Err(error) => batcher.push(column, None, || error.to_string())?,
            }
        }
        Ok(())
    }
}

impl Decoder {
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

    #[inline]
    fn cell<'a>(&self, mut raw: &'a [u8]) -> Option<Cell<'a>> {
        Some(match self {
            Self::Bool => Cell::Int((*raw.first()? != 0).into()),
            Self::Int { scale: 0 } | Self::Time => Cell::Int(integer(raw)?),
            Self::Int { scale } => Cell::Wide(shifted(integer(raw)?.into(), (*scale).into())?),
            Self::Float if raw.len() == 4 => Cell::Float(f32::from_be_bytes(take(&mut raw)?).into()),
            Self::Float => Cell::Float(f64::from_be_bytes(take(&mut raw)?)),
            Self::Numeric { scale } => Numeric::new(raw)?.cell(*scale)?,
            Self::Text | Self::Bytes => Cell::Bytes(raw),
            Self::Date => Cell::Int(match i32::from_be_bytes(take(&mut raw)?) {
                infinite @ (i32::MIN | i32::MAX) => infinite.into(),
                days => days.checked_add(EPOCH_DAYS)?.into(),
            }),
            Self::Timestamp { .. } => Cell::Int(match integer(raw)? {
                infinite @ (i64::MIN | i64::MAX) => infinite,
                micros => {
                    micros.checked_add(i64::from(EPOCH_DAYS) * MICROS_PER_DAY).filter(|m| *m < i64::MAX)?
                }
            }),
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

#[inline]
fn take<const N: usize>(raw: &mut &[u8]) -> Option<[u8; N]> {
    let (head, rest) = raw.split_first_chunk()?;
    *raw = rest;
    Some(*head)
}

#[inline]
fn integer(mut raw: &[u8]) -> Option<i64> {
    Some(match raw.len() {
        2 => i16::from_be_bytes(take(&mut raw)?).into(),
        4 => i32::from_be_bytes(take(&mut raw)?).into(),
        _ => i64::from_be_bytes(take(&mut raw)?),
    })
}

fn interval(mut raw: &[u8]) -> Option<(i64, i32, i32)> {
    let micros = i64::from_be_bytes(take(&mut raw)?);
    Some((micros, i32::from_be_bytes(take(&mut raw)?), i32::from_be_bytes(take(&mut raw)?)))
}

/// Digits in base 10,000, of which the first counts `10,000 ^ weight`.
struct Numeric<'a> {
    weight: i32,
    sign: u16,
    shown_scale: u16,
    digits: &'a [[u8; 2]],
}

impl<'a> Numeric<'a> {
    const NEGATIVE: u16 = 0x4000;

    #[inline]
    fn new(mut raw: &'a [u8]) -> Option<Self> {
        let _count: [u8; 2] = take(&mut raw)?;
        let weight = i16::from_be_bytes(take(&mut raw)?).into();
        let (sign, shown_scale) = (u16::from_be_bytes(take(&mut raw)?), u16::from_be_bytes(take(&mut raw)?));
        Some(Self { weight, sign, shown_scale, digits: raw.as_chunks().0 })
    }

    #[inline]
    fn cell(&self, scale: u8) -> Option<Cell<'static>> {
        let sign: i64 = match self.sign {
            0 => 1,
            Self::NEGATIVE => -1,
            _ => return None,
        };
        let digits = self.digits.iter().map(|digit| i64::from(u16::from_be_bytes(*digit)));
        let shift = 4 * (self.weight + 1 - self.digits.len() as i32) + i32::from(scale);
        if self.digits.len() <= 4
            && let Some(power) = 10i64.checked_pow(shift.unsigned_abs())
        {
            let whole = sign * digits.clone().fold(0, |sum, digit| sum * 10_000 + digit);
            if shift < 0 {
                return (whole % power == 0).then(|| Cell::Int(whole / power));
            } else if let Some(scaled) = whole.checked_mul(power) {
                return Some(Cell::Int(scaled));
            }
        }
        // Digit by digit, since the padding of the last could overflow a sum that fits without it.
        let last = self.digits.len() as i32 - 1;
        let mut sum = i256::ZERO;
        for (position, digit) in digits.enumerate() {
            sum = sum.checked_add(shifted((sign * digit).into(), shift + 4 * (last - position as i32))?)?;
        }
        Some(Cell::Wide(sum))
    }

    fn text(&self) -> String {
        let sign = match self.sign {
            0 => "",
            Self::NEGATIVE => "-",
            0xd000 => return "Infinity".to_owned(),
            0xf000 => return "-Infinity".to_owned(),
            _ => return "NaN".to_owned(),
        };
        let group = |position: i32| {
            let digit = usize::try_from(position).ok().and_then(|position| self.digits.get(position));
            format!("{:04}", digit.map_or(0, |digit| u16::from_be_bytes(*digit)))
        };
        let whole: String = (0..=self.weight).map(group).collect();
        let groups = i32::from(self.shown_scale.div_ceil(4));
        let fraction: String = (self.weight + 1..=self.weight + groups).map(group).collect();
        let point = if self.shown_scale > 0 { "." } else { "" };
        format!("{sign}{:0>1}{point}{}", whole.trim_start_matches('0'), &fraction[..self.shown_scale.into()])
    }
}

struct Array<'a> {
    /// The length and first subscript of each.
    dimensions: Vec<(i32, i32)>,
    elements: Vec<Option<&'a [u8]>>,
}

impl<'a> Array<'a> {
    fn new(mut raw: &'a [u8]) -> Option<Self> {
        let next = |raw: &mut &[u8]| take(raw).map(i32::from_be_bytes);
        let count = next(&mut raw)?;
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
