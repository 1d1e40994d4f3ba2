//! Parameters, from PostgreSQL's text and binary formats to Arrow.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Buf;
use ladle::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, ListArray, PrimitiveArray, StringArray, new_null_array,
};
use ladle::arrow::buffer::OffsetBuffer;
use ladle::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Field, Float32Type, Float64Type, Int16Type, Int32Type,
    Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, Time64MicrosecondType,
    TimestampMicrosecondType,
};

use super::numeric::{self, Decimal};
use super::temporal::{self, DAY, EPOCH_DAYS};
use super::{PgType, Scalar, array, declared};
use crate::serve::error::{INVALID_BINARY, INVALID_TEXT, NOT_SUPPORTED, OUT_OF_RANGE, PgError, Result, fail};
use crate::serve::transport::utf8;

/// How much of a value an error repeats.
const SHOWN_CHARACTERS: usize = 60;

/// An array of one element.
pub fn decode(oid: u32, value: Option<&[u8]>, is_binary: bool) -> Result<ArrayRef> {
    let Some(value) = value else { return Ok(new_null_array(&declared(oid).unwrap_or(DataType::Null), 1)) };
    let PgType { scalar, is_array } = match PgType::with_oid(oid) {
        Some(known) => known,
        None if is_binary => {
            return fail(NOT_SUPPORTED, format!("the type with oid {oid} can only be sent as text"));
        }
        None => PgType::of(&DataType::Utf8),
    };
    if !is_array {
        return Values { scalar, is_binary, values: vec![Some(Cow::Borrowed(value))] }.decode();
    }
    let values = if is_binary {
        array::parse_binary(value)
    } else {
        let owned = |element: Option<String>| element.map(|text| Cow::Owned(text.into_bytes()));
        array::parse_text(utf8(value)?).map(|elements| elements.into_iter().map(owned).collect())
    };
    let code = if is_binary { INVALID_BINARY } else { INVALID_TEXT };
    let values = values.ok_or_else(|| PgError::new(code, "expected an array of one dimension"))?;
    let items = Values { scalar, is_binary, values }.decode()?;
    let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
    Ok(Arc::new(ListArray::try_new(field, OffsetBuffer::from_lengths([items.len()]), items, None)?))
}

struct Values<'a> {
    scalar: Scalar,
    is_binary: bool,
    values: Vec<Option<Cow<'a, [u8]>>>,
}

impl Values<'_> {
    fn decode(&self) -> Result<ArrayRef> {
        macro_rules! number {
            ($arrow:ty, $native:ty) => {
                self.primitive::<$arrow, _>(
                    |text| text.parse::<$native>().ok().map(Into::into),
                    |bytes| Some(<$native>::from_be_bytes(bytes).into()),
                )
            };
        }
        match self.scalar {
            Scalar::Bool => {
                let from_binary = |bytes: &[u8]| (bytes.len() == 1).then(|| bytes[0] != 0);
                Ok(Arc::new(BooleanArray::from(self.read(boolean, from_binary)?)))
            }
            Scalar::Int2 => number!(Int16Type, i16),
            Scalar::Int4 => number!(Int32Type, i32),
            Scalar::Int8 => number!(Int64Type, i64),
            Scalar::Oid => number!(Int64Type, u32),
            Scalar::Float4 => number!(Float32Type, f32),
            Scalar::Float8 => number!(Float64Type, f64),
            Scalar::Numeric => {
                let values = self.read(|text| Decimal::from_text(text.trim()), Decimal::from_binary)?;
                numeric::array_of(&values)
                    .map_or_else(|| fail(OUT_OF_RANGE, "a number has more than 76 digits"), Ok)
            }
            Scalar::Text | Scalar::Uuid | Scalar::Jsonb => {
                let from_binary = |bytes: &[u8]| match self.scalar {
                    Scalar::Uuid => bytes.try_into().ok().map(uuid),
                    Scalar::Jsonb => String::from_utf8(bytes.strip_prefix(&[1])?.to_vec()).ok(),
                    _ => String::from_utf8(bytes.to_vec()).ok(),
                };
                // psycopg leaves out a UUID's hyphens, and Ladle compares UUIDs as text.
                let from_text = |text: &str| match self.scalar {
                    Scalar::Uuid => unhex(&text.replace(['-', '{', '}'], ""))?.try_into().ok().map(uuid),
                    _ => Some(text.to_owned()),
                };
                Ok(Arc::new(StringArray::from(self.read(from_text, from_binary)?)))
            }
            Scalar::Bytea => {
                Ok(Arc::new(BinaryArray::from_iter(self.read(bytea, |bytes| Some(bytes.to_vec()))?)))
            }
            Scalar::Date => self.primitive::<Date32Type, _>(temporal::parse_date, |bytes| {
                match i32::from_be_bytes(bytes) {
                    infinite @ (i32::MIN | i32::MAX) => Some(infinite),
                    days => days.checked_add(EPOCH_DAYS),
                }
            }),
            Scalar::Time => self.primitive::<Time64MicrosecondType, _>(temporal::parse_time, |bytes| {
                Some(i64::from_be_bytes(bytes))
            }),
            Scalar::Timestamp | Scalar::Timestamptz => self.primitive::<TimestampMicrosecondType, _>(
                |text| temporal::parse_timestamp(text, self.scalar == Scalar::Timestamptz),
                |bytes| match i64::from_be_bytes(bytes) {
                    infinite @ (i64::MIN | i64::MAX) => Some(infinite),
                    micros => micros.checked_add(i64::from(EPOCH_DAYS) * DAY),
                },
            ),
            Scalar::Interval => {
                self.primitive::<IntervalMonthDayNanoType, 16>(temporal::parse_interval, |bytes| {
                    let mut bytes = &bytes[..];
                    let (micros, days, months) = (bytes.get_i64(), bytes.get_i32(), bytes.get_i32());
                    Some(IntervalMonthDayNano::new(months, days, micros.checked_mul(1000)?))
                })
            }
        }
    }

    fn primitive<T: ArrowPrimitiveType, const SIZE: usize>(
        &self,
        from_text: impl Fn(&str) -> Option<T::Native>,
        from_binary: impl Fn([u8; SIZE]) -> Option<T::Native>,
    ) -> Result<ArrayRef> {
        let values = self.read(|text| from_text(text.trim()), |bytes| from_binary(bytes.try_into().ok()?))?;
        Ok(Arc::new(PrimitiveArray::<T>::from_iter(values).with_data_type(self.scalar.data_type())))
    }

    fn read<T>(
        &self,
        from_text: impl Fn(&str) -> Option<T>,
        from_binary: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Vec<Option<T>>> {
        let name = self.scalar.entry().4;
        let read = |bytes: &[u8]| {
            if self.is_binary {
                return from_binary(bytes)
                    .map_or_else(|| fail(INVALID_BINARY, format!("cannot read the bytes as {name}")), Ok);
            }
            let text = utf8(bytes)?;
            from_text(text).map_or_else(
                || fail(INVALID_TEXT, format!("cannot read '{text:.SHOWN_CHARACTERS$}' as {name}")),
                Ok,
            )
        };
        self.values.iter().map(|value| value.as_deref().map(read).transpose()).collect()
    }
}

fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "t" | "true" | "y" | "yes" | "on" | "1" => Some(true),
        "f" | "false" | "n" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

fn uuid(bytes: [u8; 16]) -> String {
    let digits = format!("{:032x}", u128::from_be_bytes(bytes));
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
}

fn unhex(digits: &str) -> Option<Vec<u8>> {
    let nibble = |digit: &u8| char::from(*digit).to_digit(16).map(|nibble| nibble as u8);
    digits.as_bytes().chunks(2).map(|pair| Some(nibble(&pair[0])? << 4 | nibble(pair.get(1)?)?)).collect()
}

/// `\x00ff`, or text with `\\` and octal escapes.
fn bytea(text: &str) -> Option<Vec<u8>> {
    if let Some(digits) = text.strip_prefix("\\x") {
        return unhex(digits);
    }
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((plain, escape)) = rest.split_once('\\') {
        bytes.extend(plain.bytes());
        let (byte, length) = if escape.starts_with('\\') {
            (b'\\', 1)
        } else {
            (u8::from_str_radix(escape.get(..3)?, 8).ok()?, 3)
        };
        bytes.push(byte);
        rest = &escape[length..];
    }
    bytes.extend(rest.bytes());
    Some(bytes)
}
