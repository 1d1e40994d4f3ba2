//! Arrow values in PostgreSQL's text and binary formats.

use std::fmt::{self, Display, LowerExp, Write};
use std::sync::Arc;

use bytes::{BufMut, BytesMut};
use ladle::arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray, StringArray, StringBuilder};
use ladle::arrow::buffer::NullBuffer;
use ladle::arrow::compute::{CastOptions, cast_with_options};
use ladle::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, DurationMicrosecondType, Field, Float32Type, Float64Type,
    Int16Type, Int32Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, Schema,
    Time64MicrosecondType, TimeUnit, TimestampMicrosecondType,
};
use ladle::arrow::record_batch::RecordBatch;

use super::temporal::{self, DAY, EPOCH_DAYS};
use super::{PgType, Scalar, array, numeric};
use crate::serve::error::{DATA_EXCEPTION, DATETIME_OVERFLOW, LIMIT_EXCEEDED, PgError, Result, fail};
use ladle::format::Cells;

/// Appends the value of a row that is not NULL.
type WriteValue = Box<dyn Fn(usize, &mut BytesMut) -> Result<()>>;

pub struct Encoder {
    nulls: Option<NullBuffer>,
    write: WriteValue,
}

impl Encoder {
    pub fn new(field: &Field, array: &ArrayRef, to: PgType, is_binary: bool) -> Result<Self> {
        let write = match to.scalar {
            _ if array.data_type().is_null() => Box::new(|_, _: &mut BytesMut| Ok(())),
            scalar if to.is_array => list(field, array, scalar, is_binary)?,
            scalar if is_binary => binary(field, array, scalar)?,
            scalar => text(field, array, scalar)?,
        };
        Ok(Self { nulls: array.logical_nulls(), write })
    }

    fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Appends the length and the value.
    pub fn write_framed(&self, row: usize, out: &mut BytesMut) -> Result<()> {
        if self.is_null(row) {
            out.put_i32(-1);
            return Ok(());
        }
        with_length(out, 0, |out| (self.write)(row, out))
    }
}

/// Appends what `write` does, after its length plus `extra`.
pub fn with_length(
    out: &mut BytesMut,
    extra: usize,
    write: impl FnOnce(&mut BytesMut) -> Result<()>,
) -> Result<()> {
    let start = out.len();
    out.put_i32(0);
    write(out)?;
    let length = i32::try_from(out.len() - start - 4 + extra)
        .or_else(|_| fail(LIMIT_EXCEEDED, "a row is over 2 GB"))?;
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

impl From<fmt::Error> for PgError {
    fn from(error: fmt::Error) -> Self {
        Self::new(DATA_EXCEPTION, error)
    }
}

fn text(field: &Field, array: &ArrayRef, to: Scalar) -> Result<WriteValue> {
    Ok(match to {
        Scalar::Bool => booleans(array, *b"ft")?,
        Scalar::Int2 | Scalar::Int4 | Scalar::Int8 => {
            each::<Int64Type>(array, |value, out| Ok(write!(out, "{value}")?))?
        }
        Scalar::Float4 => each::<Float32Type>(array, |value, out| Ok(write_float(value, 1e6, out)?))?,
        Scalar::Float8 => each::<Float64Type>(array, |value, out| Ok(write_float(value, 1e15, out)?))?,
        Scalar::Bytea => bytes(array, |value, out| {
            out.put_slice(b"\\x");
            let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
            value.iter().for_each(|byte| out.put_slice(&[digit(byte >> 4), digit(byte & 15)]));
        })?,
        Scalar::Date => each::<Date32Type>(array, |days, out| Ok(temporal::write_date(days, out)?))?,
        Scalar::Time => {
            each::<Time64MicrosecondType>(array, |time, out| Ok(temporal::write_clock(time, out)?))?
        }
        Scalar::Timestamp | Scalar::Timestamptz => {
            each::<TimestampMicrosecondType>(&timestamps(array)?, move |at, out| {
                Ok(temporal::write_timestamp(at, to == Scalar::Timestamptz, out)?)
            })?
        }
        Scalar::Interval => each::<IntervalMonthDayNanoType>(&intervals(array)?, |span, out| {
            Ok(temporal::write_interval(span, out)?)
        })?,
        _ => spelled(field, array, |text, out| out.put_slice(text.as_bytes()))?,
    })
}

fn binary(field: &Field, array: &ArrayRef, to: Scalar) -> Result<WriteValue> {
    fn put<const N: usize>(bytes: Option<[u8; N]>, out: &mut BytesMut) -> Result<()> {
        let too_far = || {
            PgError::new(DATETIME_OVERFLOW, "a date or time is out of PostgreSQL's range: cast it to text")
        };
        bytes.map(|bytes| out.put_slice(&bytes)).ok_or_else(too_far)
    }
    Ok(match to {
        Scalar::Bool => booleans(array, [0, 1])?,
        Scalar::Int2 => each::<Int16Type>(array, |value, out| put(Some(value.to_be_bytes()), out))?,
        Scalar::Int4 => each::<Int32Type>(array, |value, out| put(Some(value.to_be_bytes()), out))?,
        Scalar::Int8 => each::<Int64Type>(array, |value, out| put(Some(value.to_be_bytes()), out))?,
        Scalar::Float4 => each::<Float32Type>(array, |value, out| put(Some(value.to_be_bytes()), out))?,
        Scalar::Float8 => each::<Float64Type>(array, |value, out| put(Some(value.to_be_bytes()), out))?,
        Scalar::Numeric => spelled(field, array, numeric::write_binary)?,
        Scalar::Bytea => bytes(array, |value, out| out.put_slice(value))?,
        Scalar::Date => each::<Date32Type>(array, |days, out| {
            let epoch = if matches!(days, i32::MIN | i32::MAX) { 0 } else { EPOCH_DAYS };
            put(days.checked_sub(epoch).map(i32::to_be_bytes), out)
        })?,
        // Some drivers would wrap MySQL's longer times around the clock.
        Scalar::Time => each::<Time64MicrosecondType>(array, |time, out| {
            put((0..=DAY).contains(&time).then_some(time.to_be_bytes()), out)
        })?,
        Scalar::Timestamp | Scalar::Timestamptz => {
            each::<TimestampMicrosecondType>(&timestamps(array)?, |at, out| {
                let epoch = if matches!(at, i64::MIN | i64::MAX) { 0 } else { i64::from(EPOCH_DAYS) * DAY };
                put(at.checked_sub(epoch).map(i64::to_be_bytes), out)
            })?
        }
        Scalar::Interval => each::<IntervalMonthDayNanoType>(&intervals(array)?, |span, out| {
            out.put_i64(span.nanoseconds / 1000);
            out.put_i32(span.days);
            out.put_i32(span.months);
            Ok(())
        })?,
        _ => text(field, array, to)?,
    })
}

fn list(field: &Field, array: &ArrayRef, scalar: Scalar, is_binary: bool) -> Result<WriteValue> {
    let (DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _)) =
        array.data_type()
    else {
        return fail(DATA_EXCEPTION, "expected a list");
    };
    let lists = exactly(array, &DataType::List(item.clone()))?.as_list::<i32>().clone();
    let offsets = lists.offsets().clone();
    let (first, last) = (offsets[0] as usize, offsets[offsets.len() - 1] as usize);
    let mut item = Field::clone(item);
    item.metadata_mut().extend(field.metadata().clone());
    let item_type = PgType { scalar, is_array: false };
    let items = Encoder::new(&item, &lists.values().slice(first, last - first), item_type, is_binary)?;
    Ok(Box::new(move |row, out| {
        let mut range = offsets[row] as usize - first..offsets[row + 1] as usize - first;
        if is_binary {
            let has_nulls = range.clone().any(|item| items.is_null(item));
            let header =
                [u32::from(!range.is_empty()), has_nulls.into(), item_type.oid(), range.len() as u32, 1];
            header[..if range.is_empty() { 3 } else { 5 }].iter().for_each(|word| out.put_u32(*word));
            return range.try_for_each(|item| items.write_framed(item, out));
        }
        out.put_u8(b'{');
        for (position, item) in range.enumerate() {
            out.put_slice(if position > 0 { b"," } else { b"" });
            let start = out.len();
            if items.is_null(item) {
                out.put_slice(b"NULL");
            } else {
                (items.write)(item, out)?;
                array::quote_element(out, start);
            }
        }
        out.put_u8(b'}');
        Ok(())
    }))
}

fn exactly(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn each<T: ArrowPrimitiveType>(
    array: &ArrayRef,
    write: impl Fn(T::Native, &mut BytesMut) -> Result<()> + 'static,
) -> Result<WriteValue> {
    let values = match array.as_primitive_opt::<T>() {
        Some(values) => values.values().clone(),
        None => exactly(array, &T::DATA_TYPE)?.as_primitive::<T>().values().clone(),
    };
    Ok(Box::new(move |row, out| write(values[row], out)))
}

fn booleans(array: &ArrayRef, spellings: [u8; 2]) -> Result<WriteValue> {
    let values = exactly(array, &DataType::Boolean)?.as_boolean().clone();
    Ok(Box::new(move |row, out| {
        out.put_u8(spellings[usize::from(values.value(row))]);
        Ok(())
    }))
}

fn bytes(array: &ArrayRef, write: fn(&[u8], &mut BytesMut)) -> Result<WriteValue> {
    let values = exactly(array, &DataType::Binary)?.as_binary::<i32>().clone();
    Ok(Box::new(move |row, out| {
        write(values.value(row), out);
        Ok(())
    }))
}

/// From the text that Ladle prints for each value, which for a struct or a map is JSON.
fn spelled(field: &Field, array: &ArrayRef, write: fn(&str, &mut BytesMut)) -> Result<WriteValue> {
    let texts: StringArray = match array.as_string_opt() {
        Some(texts) => texts.clone(),
        None => {
            let field = field.clone().with_data_type(array.data_type().clone()).with_nullable(true);
            let batch = RecordBatch::try_new(Arc::new(Schema::new(vec![field])), vec![array.clone()])?;
            let unprintable = |error| PgError::new(DATA_EXCEPTION, error);
            let cells = Cells::of_batch(&batch.schema(), &batch).map_err(unprintable)?;
            let (mut texts, mut buffer) = (StringBuilder::new(), String::new());
            for row in 0..array.len() {
                texts.append_option(cells[0].text(row, &mut buffer).map_err(unprintable)?);
            }
            texts.finish()
        }
    };
    Ok(Box::new(move |row, out| {
        write(texts.value(row), out);
        Ok(())
    }))
}

fn timestamps(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Timestamp(_, zone) => {
            exactly(array, &DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
        }
        // The infinite dates become the infinite timestamps.
        DataType::Date32 => {
            let days = array.as_primitive::<Date32Type>();
            Ok(Arc::new(
                days.unary::<_, TimestampMicrosecondType>(|days| i64::from(days).saturating_mul(DAY)),
            ))
        }
        _ => Ok(array.clone()),
    }
}

/// The difference of two timestamps is in days and a time, as in PostgreSQL.
fn intervals(array: &ArrayRef) -> Result<ArrayRef> {
    if !matches!(array.data_type(), DataType::Duration(_)) {
        return Ok(array.clone());
    }
    let durations = exactly(array, &DurationMicrosecondType::DATA_TYPE)?;
    let spans: PrimitiveArray<IntervalMonthDayNanoType> = durations
        .as_primitive::<DurationMicrosecondType>()
        .unary(|micros| IntervalMonthDayNano::new(0, (micros / DAY) as i32, micros % DAY * 1000));
    Ok(Arc::new(spans))
}

/// The shortest digits that read back as the value, with an exponent from `large` on.
fn write_float<F: Display + LowerExp + Into<f64> + Copy>(
    value: F,
    large: f64,
    out: &mut BytesMut,
) -> fmt::Result {
    let wide: f64 = value.into();
    if wide.is_infinite() {
        return out.write_str(if wide < 0.0 { "-Infinity" } else { "Infinity" });
    }
    if wide.is_nan() || wide == 0.0 || (1e-4..large).contains(&wide.abs()) {
        return write!(out, "{value}");
    }
    let text = format!("{value:e}");
    let (digits, exponent) = text.split_once('e').ok_or(fmt::Error)?;
    write!(out, "{digits}e{:+03}", exponent.parse::<i32>().map_err(|_| fmt::Error)?)
}
