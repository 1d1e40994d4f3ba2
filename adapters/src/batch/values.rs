//! One Arrow column under construction.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, ListArray, NullBufferBuilder, PrimitiveArray,
    StringArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{self as types, DataType, IntervalMonthDayNano, IntervalUnit, TimeUnit, i256};
use arrow::error::ArrowError;

use super::BATCH_BYTES;
use crate::decimal::{integer_range, power_of_ten};

/// A decoded value, in the units of its column's type.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Cell<'a> {
    Null,
    /// An integer, a boolean, days, microseconds, or a decimal's digits.
    Int(i64),
    /// The same, where 64 bits may be too few.
    Wide(i256),
    Float(f64),
    /// Bytes, or text that has yet to prove itself UTF-8.
    Bytes(&'a [u8]),
    Interval(IntervalMonthDayNano),
    List(Vec<Cell<'a>>),
}

pub(super) struct Values {
    data_type: DataType,
    nulls: NullBufferBuilder,
    data: Data,
}

enum Data {
    /// Narrowed when the batch is finished. `UInt64` values wrap.
    Ints {
        values: Vec<i64>,
        min: i128,
        max: i128,
    },
    Decimals {
        values: Vec<i128>,
        limit: u128,
    },
    WideDecimals {
        values: Vec<i256>,
        limit: i256,
    },
    Floats(Vec<f64>),
    Bytes {
        ends: Vec<i32>,
        bytes: Vec<u8>,
        is_text: bool,
    },
    Intervals(Vec<IntervalMonthDayNano>),
    Lists {
        ends: Vec<i32>,
        items: Box<Values>,
    },
}

impl Values {
    /// `None` for a type that no source yields.
    pub fn new(data_type: &DataType) -> Option<Self> {
        let ints = |(min, max)| Data::Ints { values: Vec::new(), min, max };
        let data = match data_type {
            DataType::Boolean => ints((0, 1)),
            DataType::Date32 => ints(integer_range(&DataType::Int32)?),
            DataType::Time64(TimeUnit::Microsecond) | DataType::Timestamp(TimeUnit::Microsecond, _) => {
                ints(integer_range(&DataType::Int64)?)
            }
            DataType::Decimal128(precision, 0..) => {
                Data::Decimals { values: Vec::new(), limit: 10u128.checked_pow((*precision).into())? }
            }
            DataType::Decimal256(precision, 0..) => {
                Data::WideDecimals { values: Vec::new(), limit: power_of_ten((*precision).into())? }
            }
            DataType::Float32 | DataType::Float64 => Data::Floats(Vec::new()),
            DataType::Utf8 | DataType::Binary => {
                Data::Bytes { ends: vec![0], bytes: Vec::new(), is_text: data_type == &DataType::Utf8 }
            }
            DataType::Interval(IntervalUnit::MonthDayNano) => Data::Intervals(Vec::new()),
            DataType::List(item) => {
                Data::Lists { ends: vec![0], items: Box::new(Self::new(item.data_type())?) }
            }
            other => ints(integer_range(other)?),
        };
        Some(Self { data_type: data_type.clone(), nulls: NullBufferBuilder::new(0), data })
    }

    /// Adds an integer, a boolean, days, microseconds, or a decimal's digits. Like the other ways to add a
    /// value, it gives `None` and adds nothing if the type cannot hold it.
    #[inline(always)]
    pub fn push_int(&mut self, int: i64) -> Option<()> {
        match &mut self.data {
            Data::Ints { values, min, max } if (*min..=*max).contains(&int.into()) => values.push(int),
            Data::Decimals { values, limit } if u128::from(int.unsigned_abs()) < *limit => {
                values.push(int.into())
            }
            _ => return self.push_wide(i256::from_i128(int.into())),
        }
        self.nulls.append_non_null();
        Some(())
    }

    fn push_wide(&mut self, wide: i256) -> Option<()> {
        match &mut self.data {
            Data::Ints { values, min, max } => {
                values.push(wide.to_i128().filter(|int| (*min..=*max).contains(int))? as i64);
            }
            Data::Decimals { values, limit } => {
                values.push(wide.to_i128().filter(|digits| digits.unsigned_abs() < *limit)?);
            }
            Data::WideDecimals { values, limit } if wide.checked_abs()? < *limit => values.push(wide),
            _ => return None,
        }
        self.nulls.append_non_null();
        Some(())
    }

    #[inline(always)]
    pub fn push_float(&mut self, float: f64) -> Option<()> {
        let Data::Floats(values) = &mut self.data else { return None };
        // Arrow orders floats by their bits. With one zero and one NaN it agrees with the sources.
        values.push(if float.is_nan() { f64::NAN } else { float + 0.0 });
        self.nulls.append_non_null();
        Some(())
    }

    #[inline(always)]
    pub fn push_bytes(&mut self, value: &[u8]) -> Option<()> {
        let Data::Bytes { ends, bytes, is_text } = &mut self.data else { return None };
        if *is_text && !value.is_ascii() {
            str::from_utf8(value).ok()?;
        }
        ends.push(i32::try_from(bytes.len() + value.len()).ok()?);
        bytes.extend_from_slice(value);
        self.nulls.append_non_null();
        Some(())
    }

    pub fn push(&mut self, cell: &Cell) -> Option<()> {
        match (&mut self.data, cell) {
            (_, Cell::Null) => {
                self.push_null();
                return Some(());
            }
            (_, Cell::Int(int)) => return self.push_int(*int),
            (_, Cell::Wide(wide)) => return self.push_wide(*wide),
            (_, Cell::Float(float)) => return self.push_float(*float),
            (_, Cell::Bytes(value)) => return self.push_bytes(value),
            (Data::Intervals(values), Cell::Interval(interval)) => values.push(*interval),
            (Data::Lists { ends, items }, Cell::List(cells)) => ends.push(items.push_all(cells)?),
            _ => return None,
        }
        self.nulls.append_non_null();
        Some(())
    }

    /// Items added before a failure end up under the NULL that takes the list's place.
    fn push_all(&mut self, cells: &[Cell]) -> Option<i32> {
        cells.iter().try_for_each(|cell| self.push(cell))?;
        i32::try_from(self.nulls.len()).ok()
    }

    pub fn push_null(&mut self) {
        match &mut self.data {
            Data::Ints { values, .. } => values.push(0),
            Data::Decimals { values, .. } => values.push(0),
            Data::WideDecimals { values, .. } => values.push(i256::ZERO),
            Data::Floats(values) => values.push(0.0),
            Data::Bytes { ends, bytes, .. } => ends.push(bytes.len() as i32),
            Data::Intervals(values) => values.push(IntervalMonthDayNano::ZERO),
            Data::Lists { ends, items } => ends.push(items.nulls.len() as i32),
        }
        self.nulls.append_null();
    }

    /// Takes the values added so far.
    pub fn finish(&mut self) -> Result<ArrayRef, ArrowError> {
        let nulls = self.nulls.finish();
        let data_type = &self.data_type;
        Ok(match &mut self.data {
            Data::Ints { values, .. } => ints(renew(values), nulls, data_type),
            Data::Decimals { values, .. } => array::<types::Decimal128Type>(renew(values), nulls, data_type),
            Data::WideDecimals { values, .. } => {
                array::<types::Decimal256Type>(renew(values), nulls, data_type)
            }
            Data::Floats(values) if data_type == &DataType::Float32 => array::<types::Float32Type>(
                values.drain(..).map(|float| float as f32).collect(),
                nulls,
                data_type,
            ),
            Data::Floats(values) => array::<types::Float64Type>(renew(values), nulls, data_type),
            Data::Bytes { ends, bytes, is_text: true } => {
                Arc::new(StringArray::try_new(offsets(ends), renew_bytes(bytes).into(), nulls)?)
            }
            Data::Bytes { ends, bytes, .. } => {
                Arc::new(BinaryArray::try_new(offsets(ends), renew_bytes(bytes).into(), nulls)?)
            }
            Data::Intervals(values) => {
                array::<types::IntervalMonthDayNanoType>(renew(values), nulls, data_type)
            }
            Data::Lists { ends, items } => {
                let DataType::List(item) = data_type else { unreachable!("lists are built for list types") };
                Arc::new(ListArray::try_new(item.clone(), offsets(ends), items.finish()?, nulls)?)
            }
        })
    }
}

impl Cell<'_> {
    pub fn to_i256(&self) -> Option<i256> {
        match self {
            Self::Int(int) => Some((*int).into()),
            Self::Wide(wide) => Some(*wide),
            _ => None,
        }
    }
}

/// Takes a buffer, and leaves room for as many values again.
fn renew<T>(values: &mut Vec<T>) -> Vec<T> {
    std::mem::replace(values, Vec::with_capacity(values.len()))
}

/// The next batch's text is a little longer as often as not, and growing the buffer would double it.
fn renew_bytes(bytes: &mut Vec<u8>) -> Vec<u8> {
    let expected = bytes.len().min(BATCH_BYTES);
    std::mem::replace(bytes, Vec::with_capacity(expected + expected / 16))
}

fn offsets(ends: &mut Vec<i32>) -> OffsetBuffer<i32> {
    let offsets = OffsetBuffer::new(renew(ends).into());
    ends.push(0);
    offsets
}

fn array<T: ArrowPrimitiveType>(
    values: Vec<T::Native>,
    nulls: Option<NullBuffer>,
    to: &DataType,
) -> ArrayRef {
    Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(to.clone()))
}

fn ints(values: Vec<i64>, nulls: Option<NullBuffer>, data_type: &DataType) -> ArrayRef {
    macro_rules! narrowed {
        ($type:ident) => {
            array::<types::$type>(values.iter().map(|int| *int as _).collect(), nulls, data_type)
        };
    }
    match data_type {
        DataType::Boolean => Arc::new(BooleanArray::new(values.iter().map(|int| *int != 0).collect(), nulls)),
        DataType::Int8 => narrowed!(Int8Type),
        DataType::Int16 => narrowed!(Int16Type),
        DataType::Int32 => narrowed!(Int32Type),
        DataType::UInt8 => narrowed!(UInt8Type),
        DataType::UInt16 => narrowed!(UInt16Type),
        DataType::UInt32 => narrowed!(UInt32Type),
        DataType::UInt64 => narrowed!(UInt64Type),
        DataType::Date32 => narrowed!(Date32Type),
        DataType::Time64(_) => array::<types::Time64MicrosecondType>(values, nulls, data_type),
        DataType::Timestamp(..) => array::<types::TimestampMicrosecondType>(values, nulls, data_type),
        _ => array::<types::Int64Type>(values, nulls, data_type),
    }
}
