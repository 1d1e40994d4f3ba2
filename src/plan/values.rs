//! Values as they move between columns of different types.

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use ladle_adapters::Value;

/// The values of a join key's parts.
pub(crate) type Key = Vec<Value>;

const MICROS_PER_DAY: i64 = 86_400_000_000;

pub(crate) fn of_scalar(scalar: &ScalarValue) -> Option<Value> {
    Value::from_array(&scalar.to_array().ok()?, 0)
}

pub(crate) fn key_at(arrays: &[ArrayRef], row: usize) -> Option<Key> {
    arrays.iter().map(|array| Value::from_array(array, row)).collect()
}

/// Whether equal values of this type are equal as [`Value`]s, and the reverse. Floats are not: the
/// two zeros are equal to the engine.
pub(crate) fn is_key_type(data_type: &DataType) -> bool {
    use DataType::{Binary, Boolean, Date32, Time64, Timestamp, Utf8};
    exact_digits(data_type).is_some()
        || matches!(
            data_type,
            Boolean
                | Utf8
                | Binary
                | Date32
                | Time64(TimeUnit::Microsecond)
                | Timestamp(TimeUnit::Microsecond, _)
        )
}

/// Whether a RankJoin can put bounds on a column of this type.
pub(crate) fn is_rankable(data_type: &DataType) -> bool {
    use DataType::{Date32, Float32, Float64, Timestamp};
    exact_digits(data_type).is_some()
        || matches!(data_type, Float32 | Float64 | Date32 | Timestamp(TimeUnit::Microsecond, _))
}

/// Whether a cast always succeeds and gives an equal [`Value`].
pub(crate) fn widens(from: &DataType, to: &DataType) -> bool {
    if let (Some(from), Some(to)) = (integer_range(from), integer_range(to)) {
        return to.0 <= from.0 && from.1 <= to.1;
    }
    match (exact_digits(from), exact_digits(to)) {
        (Some(narrow), Some(wide)) if !to.is_integer() => narrow.0 <= wide.0 && narrow.1 <= wide.1,
        _ => from == to,
    }
}

/// Whether [`fit`] undoes this cast, so that a key of type `to` can be looked up in a `from` column.
pub(crate) fn can_undo_cast(from: &DataType, to: &DataType) -> bool {
    let in_utc =
        |zone: &Option<std::sync::Arc<str>>| matches!(zone.as_deref(), None | Some("+00:00" | "UTC"));
    match (from, to) {
        (DataType::Date32, DataType::Timestamp(TimeUnit::Microsecond, zone)) => in_utc(zone),
        (
            DataType::Timestamp(TimeUnit::Microsecond, from),
            DataType::Timestamp(TimeUnit::Microsecond, to),
        ) => in_utc(from) && in_utc(to),
        _ => widens(from, to),
    }
}

/// The value of this type that equals `value`, if it has one.
pub(crate) fn fit(value: &Value, data_type: &DataType) -> Option<Value> {
    let (digits, scale) = match (value, data_type) {
        (Value::Int(digits), _) => (*digits, 0),
        (Value::Decimal(digits, scale), _) => (*digits, u32::from(*scale)),
        (Value::Timestamp(i64::MAX), DataType::Date32) => return Some(Value::Date(i32::MAX)),
        (Value::Timestamp(i64::MIN), DataType::Date32) => return Some(Value::Date(i32::MIN)),
        (Value::Timestamp(micros), DataType::Date32) => {
            return (micros % MICROS_PER_DAY == 0).then_some(Value::Date((micros / MICROS_PER_DAY) as i32));
        }
        _ => return Some(value.clone()),
    };
    let fits = match integer_range(data_type) {
        Some((least, greatest)) => scale == 0 && (least..=greatest).contains(&digits),
        None => {
            let (whole, fraction) = exact_digits(data_type)?;
            let length = digits.unsigned_abs().checked_ilog10().map_or(0, |log| log + 1);
            scale <= fraction && length.saturating_sub(scale) <= whole
        }
    };
    fits.then(|| value.clone())
}

fn integer_range(data_type: &DataType) -> Option<(i128, i128)> {
    let bits = 8 * data_type.primitive_width().filter(|_| data_type.is_integer())?;
    Some(if data_type.is_signed_integer() {
        (-(1 << (bits - 1)), (1 << (bits - 1)) - 1)
    } else {
        (0, (1 << bits) - 1)
    })
}

/// The digits that an exact number can have before and after the point.
fn exact_digits(data_type: &DataType) -> Option<(u32, u32)> {
    match data_type {
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            let scale = u32::try_from(*scale).ok()?;
            Some((u32::from(*precision).checked_sub(scale)?, scale))
        }
        _ => integer_range(data_type).map(|(_, greatest)| (greatest.ilog10() + 1, 0)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cast_widens_only_if_it_keeps_every_value() {
        assert!(widens(&DataType::UInt32, &DataType::Int64));
        assert!(widens(&DataType::UInt64, &DataType::Decimal128(20, 0)));
        assert!(!widens(&DataType::UInt64, &DataType::Int64));
        assert!(!widens(&DataType::Int8, &DataType::UInt64));
        assert!(!widens(&DataType::Decimal128(12, 2), &DataType::Decimal128(30, 1)));
        assert!(!widens(&DataType::Int64, &DataType::Float64));
    }

    #[test]
    fn a_key_that_a_column_cannot_hold_does_not_fit() {
        assert_eq!(fit(&Value::Int(127), &DataType::Int8), Some(Value::Int(127)));
        assert_eq!(fit(&Value::Int(128), &DataType::Int8), None);
        assert_eq!(fit(&Value::decimal(150, 2), &DataType::Int64), None);
        assert_eq!(fit(&Value::decimal(150, 2), &DataType::Decimal128(2, 1)), Some(Value::decimal(15, 1)));
        assert_eq!(fit(&Value::Int(10), &DataType::Decimal128(2, 1)), None);
        assert_eq!(fit(&Value::Timestamp(MICROS_PER_DAY), &DataType::Date32), Some(Value::Date(1)));
        assert_eq!(fit(&Value::Timestamp(1), &DataType::Date32), None);
    }
}
