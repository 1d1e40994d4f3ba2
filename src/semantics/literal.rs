//! Numbers as they are written, and parameters.

use arrow::datatypes::i256;
use datafusion::common::ScalarValue;
use ladle_adapters::Value;

use crate::error::{Error, Result};

/// A whole number is a 64-bit integer if it fits. Any other is an exact decimal, unless it has an
/// exponent and needs more than 38 digits.
pub(crate) fn number(text: &str) -> Result<ScalarValue> {
    let text = text.replace('_', "");
    if let Ok(value) = text.parse() {
        return Ok(ScalarValue::Int64(Some(value)));
    }
    let has_exponent = text.contains(['e', 'E']);
    let float = || text.parse::<f64>().ok().filter(|value| has_exponent && value.is_finite());
    exact(&text, if has_exponent { 38 } else { 76 })
        .or_else(|| float().map(|value| ScalarValue::Float64(Some(value))))
        .ok_or_else(|| Error::invalid(format!("the number {text} is malformed or has too many digits")))
}

fn exact(text: &str, most_digits: usize) -> Option<ScalarValue> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    let shift = i64::from(exponent.parse::<i16>().ok()?) - fraction.len() as i64;
    let digits = format!("{}{}", digits.trim_start_matches('0'), "0".repeat(shift.max(0) as usize));
    let scale = (-shift).max(0) as usize;
    let precision = digits.len().max(scale).max(1);
    if precision > most_digits {
        return None;
    }
    let magnitude = i256::from_string(&format!("0{digits}"))?;
    let value = if mantissa.starts_with('-') { -magnitude } else { magnitude };
    Some(match precision {
        ..=38 => ScalarValue::Decimal128(value.to_i128(), precision as u8, scale as i8),
        _ => ScalarValue::Decimal256(Some(value), precision as u8, scale as i8),
    })
}

pub(crate) fn parameter(value: &Value) -> Result<ScalarValue> {
    Ok(match value {
        Value::Null => ScalarValue::Null,
        Value::Bool(value) => ScalarValue::Boolean(Some(*value)),
        Value::Int(value) => number(&value.to_string())?,
        Value::Decimal(digits, scale) => exact(&format!("{digits}e-{scale}"), 76)
            .ok_or_else(|| Error::invalid("a decimal parameter has more than 76 digits"))?,
        Value::Float(value) => ScalarValue::Float64(Some(*value)),
        Value::Text(value) => ScalarValue::Utf8(Some(value.clone())),
        Value::Bytes(value) => ScalarValue::Binary(Some(value.clone())),
        Value::Date(value) => ScalarValue::Date32(Some(*value)),
        Value::Time(value) => ScalarValue::Time64Microsecond(Some(*value)),
        Value::Timestamp(value) => ScalarValue::TimestampMicrosecond(Some(*value), None),
        _ => return Err(Error::invalid("this kind of value cannot be a parameter")),
    })
}
