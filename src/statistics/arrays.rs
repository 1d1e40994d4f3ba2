//! Kept values as Arrow arrays again.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, Date32Array, Decimal128Array, Float64Array, Int64Array, StringArray,
};
use arrow::datatypes::{DataType, TimeUnit};
use ladle_adapters::Value;

/// `None` if a value is not of the type.
pub(crate) fn array_of<'a>(
    values: impl Iterator<Item = &'a Value>,
    data_type: &DataType,
) -> Option<ArrayRef> {
    macro_rules! collect {
        ($array:ty, $($pattern:pat => $native:expr),+) => {
            values
                .map(|value| match value {
                    Value::Null => Some(None),
                    $($pattern => Some(Some($native)),)+
                    _ => None,
                })
                .collect::<Option<$array>>()?
        };
    }
    let array: ArrayRef = match data_type {
        DataType::Boolean => Arc::new(collect!(BooleanArray, Value::Bool(truth) => *truth)),
        DataType::Utf8 => Arc::new(collect!(StringArray, Value::Text(text) => text)),
        DataType::Binary => Arc::new(collect!(BinaryArray, Value::Bytes(bytes) => bytes)),
        DataType::Date32 => Arc::new(collect!(Date32Array, Value::Date(days) => *days)),
        DataType::Time64(TimeUnit::Microsecond) | DataType::Timestamp(TimeUnit::Microsecond, _) => {
            Arc::new(collect!(Int64Array, Value::Time(micros) | Value::Timestamp(micros) => *micros))
        }
        float if float.is_floating() => Arc::new(collect!(Float64Array, Value::Float(number) => *number)),
        exact if exact.is_numeric() => {
            let scale = match exact {
                DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => *scale,
                _ => 0,
            };
            let scaled = |digits: i128, own: u8| {
                digits.checked_mul(10i128.checked_pow(u8::try_from(scale).ok()?.checked_sub(own)?.into())?)
            };
            let digits = collect!(Decimal128Array,
                Value::Int(digits) => scaled(*digits, 0)?,
                Value::Decimal(digits, own) => scaled(*digits, *own)?);
            Arc::new(digits.with_precision_and_scale(38, scale).ok()?)
        }
        _ => return None,
    };
    arrow::compute::cast(&array, data_type).ok()
}
