//! Exact decimals: reading their digits, writing them, and what a type can hold.

use arrow::datatypes::{DataType, i256};

use crate::Value;

/// The type of a decimal column that declares no scale.
pub(crate) const FREE_SCALE: DataType = DataType::Decimal256(76, 30);

/// The narrowest Arrow type for `DECIMAL(precision, scale)`, if there is one.
pub(crate) fn decimal_type(precision: i32, scale: i32) -> Option<DataType> {
    let (precision, scale) = (precision.max(scale).saturating_sub(scale.min(0)), scale.max(0));
    match precision {
        1..=38 => Some(DataType::Decimal128(precision as u8, scale as i8)),
        39..=76 => Some(DataType::Decimal256(precision as u8, scale as i8)),
        _ => None,
    }
}

pub(crate) fn precision_and_scale(data_type: &DataType) -> Option<(u8, u8)> {
    match data_type {
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            Some((*precision, u8::try_from(*scale).ok()?))
        }
        _ => None,
    }
}

/// The digits after the point: none for an integer type.
pub(crate) fn scale_of(data_type: &DataType) -> u8 {
    precision_and_scale(data_type).map_or(0, |(_, scale)| scale)
}

pub(crate) fn integer_range(data_type: &DataType) -> Option<(i128, i128)> {
    Some(match data_type {
        DataType::Int8 => (i8::MIN.into(), i8::MAX.into()),
        DataType::Int16 => (i16::MIN.into(), i16::MAX.into()),
        DataType::Int32 => (i32::MIN.into(), i32::MAX.into()),
        DataType::Int64 => (i64::MIN.into(), i64::MAX.into()),
        DataType::UInt8 => (0, u8::MAX.into()),
        DataType::UInt16 => (0, u16::MAX.into()),
        DataType::UInt32 => (0, u32::MAX.into()),
        DataType::UInt64 => (0, u64::MAX.into()),
        _ => return None,
    })
}

/// Whether every value of the number type `from` is also one of `to`.
pub(crate) fn widens(from: &DataType, to: &DataType) -> bool {
    let digits = match (integer_range(from), integer_range(to)) {
        (Some(from), Some(to)) => return to.0 <= from.0 && from.1 <= to.1,
        (Some((_, max)), None) => Some((max.ilog10() as u8 + 1, 0)),
        _ => precision_and_scale(from),
    };
    match (digits, precision_and_scale(to)) {
        (Some(from), Some(to)) => {
            from.1 <= to.1 && from.0.saturating_sub(from.1) <= to.0.saturating_sub(to.1)
        }
        _ => (from, to) == (&DataType::Float32, &DataType::Float64),
    }
}

/// Whether a column of this type can read as the value.
pub(crate) fn type_holds(data_type: &DataType, value: &Value) -> bool {
    match (value, integer_range(data_type), precision_and_scale(data_type)) {
        (Value::Int(int), Some((min, max)), _) => (min..=max).contains(int),
        (Value::Decimal(..), Some((min, max)), _) => {
            digits_at(value, 0).and_then(i256::to_i128).is_some_and(|int| (min..=max).contains(&int))
        }
        (_, _, Some((precision, scale))) => digits_at(value, scale).is_some_and(|d| fits(d, precision)),
        (Value::Float(float), ..) if data_type == &DataType::Float32 => {
            float.is_nan() || f64::from(*float as f32) == *float
        }
        _ => true,
    }
}

pub(crate) fn power_of_ten(exponent: u32) -> Option<i256> {
    match 10i128.checked_pow(exponent) {
        Some(power) => Some(i256::from_i128(power)),
        None => i256::from_i128(10).checked_pow(exponent),
    }
}

pub(crate) fn fits(digits: i256, precision: u8) -> bool {
    power_of_ten(precision.into()).is_some_and(|limit| digits < limit && digits > limit.wrapping_neg())
}

/// Multiplies by `10^shift`. `None` on overflow, and where a negative shift would drop digits.
pub(crate) fn shifted(digits: i256, shift: i32) -> Option<i256> {
    if shift == 0 || digits == i256::ZERO {
        return Some(digits);
    }
    let power = power_of_ten(shift.unsigned_abs())?;
    if shift > 0 { digits.checked_mul(power) } else { (digits % power == i256::ZERO).then(|| digits / power) }
}

/// A number's digits at the given scale, if they are exact.
pub(crate) fn digits_at(value: &Value, scale: u8) -> Option<i256> {
    match value {
        Value::Int(int) => shifted(i256::from_i128(*int), scale.into()),
        Value::Decimal(digits, own) => shifted(i256::from_i128(*digits), i32::from(scale) - i32::from(*own)),
        _ => None,
    }
}

/// Reads `[-]digits[.digits]` as digits at the given scale, if they are exact.
pub(crate) fn parse(text: &[u8], scale: u8) -> Option<i256> {
    let (negative, text) = text.strip_prefix(b"-").map_or((false, text), |rest| (true, rest));
    let point = text.iter().position(|byte| *byte == b'.').unwrap_or(text.len());
    let (whole, fraction) = (&text[..point], text.get(point + 1..).unwrap_or_default());
    let (fraction, excess) = fraction.split_at(fraction.len().min(scale.into()));
    if text.is_empty() || excess.iter().any(|byte| *byte != b'0') {
        return None;
    }
    let mut digits = whole.iter().chain(fraction).map(|byte| byte.is_ascii_digit().then(|| byte - b'0'));
    let magnitude = if whole.len() + fraction.len() <= 19 {
        i256::from_i128(digits.try_fold(0u64, |sum, digit| Some(sum * 10 + u64::from(digit?)))?.into())
    } else {
        digits
            .try_fold(i256::ZERO, |sum, digit| shifted(sum, 1)?.checked_add(i256::from_i128(digit?.into())))?
    };
    let magnitude = shifted(magnitude, i32::from(scale) - fraction.len() as i32)?;
    Some(if negative { magnitude.wrapping_neg() } else { magnitude })
}

/// Reads `[-]digits[.digits]` at its own scale.
pub(crate) fn parse_value(text: &str) -> Option<Value> {
    let scale = u8::try_from(text.split_once('.').map_or(0, |(_, fraction)| fraction.len())).ok()?;
    Some(Value::decimal(parse(text.as_bytes(), scale)?.to_i128()?, scale))
}

/// An integer or decimal in positional notation, which all dialects read exactly.
pub(crate) fn format(value: &Value) -> Option<String> {
    match value {
        Value::Int(digits) | Value::Decimal(digits, 0) => Some(digits.to_string()),
        Value::Decimal(digits, scale) => {
            let scale = usize::from(*scale);
            let padded = format!("{:0>width$}", digits.unsigned_abs(), width = scale + 1);
            let (whole, fraction) = padded.split_at(padded.len() - scale);
            Some(format!("{}{whole}.{fraction}", if *digits < 0 { "-" } else { "" }))
        }
        _ => None,
    }
}

/// A quick [`parse`] for the usual case: few digits, and exactly `scale` of them after the point.
#[inline]
pub(crate) fn parse_short(text: &[u8], scale: u8) -> Option<i64> {
    let (sign, text) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    let point = if scale == 0 { text.len() } else { text.len().checked_sub(usize::from(scale) + 1)? };
    if text.is_empty() || text.len() > 18 || text.get(point).is_some_and(|byte| *byte != b'.') {
        return None;
    }
    let append = |sum: i64, byte: &u8| byte.is_ascii_digit().then(|| sum * 10 + i64::from(byte - b'0'));
    let whole = text[..point].iter().try_fold(0, append)?;
    Some(sign * text.get(point + 1..).unwrap_or_default().iter().try_fold(whole, append)?)
}
