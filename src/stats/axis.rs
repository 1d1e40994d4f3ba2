//! Values as points on a line: their order across numeric kinds, and how far apart they are.

use std::cmp::Ordering;
use std::mem::discriminant;

use ladle_adapters::Value;

use super::chance;

const MICROSECONDS_PER_DAY: f64 = 86_400e6;

/// Whether `Value`'s own order is meaningful between the two.
pub(super) fn same_kind(a: &Value, b: &Value) -> bool {
    let exact = |value: &Value| matches!(value, Value::Int(_) | Value::Decimal(..));
    discriminant(a) == discriminant(b) || (exact(a) && exact(b))
}

/// Whether [`compare`] is meaningful between the two.
pub(super) fn comparable(a: &Value, b: &Value) -> bool {
    let numeric = |value: &Value| matches!(value, Value::Int(_) | Value::Decimal(..) | Value::Float(_));
    let instant = |value: &Value| matches!(value, Value::Date(_) | Value::Timestamp(_));
    same_kind(a, b) || (numeric(a) && numeric(b)) || (instant(a) && instant(b))
}

/// The engine's order, extended to floats beside exact numbers and dates beside timestamps.
pub(super) fn compare(a: &Value, b: &Value) -> Ordering {
    if !same_kind(a, b)
        && comparable(a, b)
        && let (Some(a), Some(b)) = (coordinate(a), coordinate(b))
    {
        return a.total_cmp(&b);
    }
    a.cmp(b)
}

fn coordinate(value: &Value) -> Option<f64> {
    Some(match value {
        Value::Bool(value) => f64::from(u8::from(*value)),
        Value::Int(value) => *value as f64,
        Value::Decimal(digits, scale) => *digits as f64 / 10f64.powi((*scale).into()),
        Value::Float(value) => *value,
        Value::Date(days) => f64::from(*days) * MICROSECONDS_PER_DAY,
        Value::Time(micros) | Value::Timestamp(micros) => *micros as f64,
        _ => return None,
    })
}

/// How many steps lead from one whole number or date up to another.
pub(super) fn steps(low: &Value, high: &Value) -> Option<f64> {
    match (low, high) {
        // Subtracting first keeps large neighbouring keys apart.
        (Value::Int(low), Value::Int(high)) => Some(high.saturating_sub(*low) as f64),
        (Value::Date(low), Value::Date(high)) => Some(f64::from(*high) - f64::from(*low)),
        _ => None,
    }
}

/// The whole number or date `by` steps on. Any other value stays as it is.
pub(super) fn step(value: &Value, by: i32) -> Value {
    match value {
        Value::Int(value) => Value::Int(value.saturating_add(by.into())),
        Value::Date(days) => Value::Date(days.saturating_add(by)),
        other => other.clone(),
    }
}

/// Where a value lies between `low` (0) and `high` (1).
pub(super) fn position(low: &Value, high: &Value, value: &Value) -> f64 {
    if compare(value, low).is_le() {
        return 0.0;
    }
    if compare(value, high).is_ge() {
        return 1.0;
    }
    let ratio = match (low, high, value) {
        (Value::Text(low), Value::Text(high), Value::Text(value)) => {
            Some(position_of_bytes(low.as_bytes(), high.as_bytes(), value.as_bytes()))
        }
        (Value::Bytes(low), Value::Bytes(high), Value::Bytes(value)) => {
            Some(position_of_bytes(low, high, value))
        }
        _ => match steps(low, value).zip(steps(low, high)) {
            Some((part, whole)) => Some(part / whole),
            None => coordinate(low)
                .zip(coordinate(high))
                .zip(coordinate(value))
                .map(|((low, high), value)| (value - low) / (high - low)),
        },
    };
    ratio.filter(|ratio| ratio.is_finite()).map_or(0.5, chance)
}

/// Reads the bytes after the shared prefix as digits in the alphabet that the ends suggest, so that
/// text made of digits or of lower-case letters spreads over the whole range.
fn position_of_bytes(low: &[u8], high: &[u8], value: &[u8]) -> f64 {
    const DIGITS: usize = 8;
    let shared = low.iter().zip(high).take_while(|(a, b)| a == b).count();
    let [low, high, value] = [low, high, value].map(|bytes| bytes.get(shared..).unwrap_or_default());
    let (mut first, mut last) = (u8::MAX, u8::MIN);
    for &byte in low.iter().take(DIGITS).chain(high.iter().take(DIGITS)) {
        let (from, to) = match byte {
            b'0'..=b'9' => (b'0', b'9'),
            b'A'..=b'Z' => (b'A', b'Z'),
            b'a'..=b'z' => (b'a', b'z'),
            _ => (byte, byte),
        };
        (first, last) = (first.min(from), last.max(to));
    }
    let radix = f64::from(last.saturating_sub(first)) + 1.0;
    let number = |bytes: &[u8]| {
        let (mut sum, mut unit) = (0.0, 1.0);
        for &byte in bytes.iter().take(DIGITS).take_while(|&&byte| byte >= first) {
            if byte > last {
                return sum + unit;
            }
            unit /= radix;
            sum += f64::from(byte - first) * unit;
        }
        sum
    };
    (number(value) - number(low)) / (number(high) - number(low))
}

/// The value at a position between `low` and `high`, or the nearer end where none can be computed.
pub(super) fn interpolate(low: &Value, high: &Value, position: f64) -> Value {
    let whole = |low: i128, high: i128| {
        low.saturating_add((high.saturating_sub(low) as f64 * position).round() as i128).min(high)
    };
    let scale = |value: &Value| if let Value::Decimal(_, scale) = value { *scale } else { 0 };
    let real = coordinate(low).zip(coordinate(high)).map(|(low, high)| low + (high - low) * position);
    let between = match (low, high, real.filter(|real| real.is_finite())) {
        (Value::Int(a), Value::Int(b), _) => Some(Value::Int(whole(*a, *b))),
        (Value::Date(a), Value::Date(b), _) => Some(Value::Date(whole((*a).into(), (*b).into()) as i32)),
        (Value::Time(a), Value::Time(b), _) => Some(Value::Time(whole((*a).into(), (*b).into()) as i64)),
        (Value::Timestamp(a), Value::Timestamp(b), _) => {
            Some(Value::Timestamp(whole((*a).into(), (*b).into()) as i64))
        }
        (Value::Float(_), Value::Float(_), Some(real)) => Some(Value::Float(real)),
        (Value::Int(_) | Value::Decimal(..), Value::Int(_) | Value::Decimal(..), Some(real)) => {
            let scale = scale(low).max(scale(high));
            Some(Value::decimal((real * 10f64.powi(scale.into())).round() as i128, scale))
        }
        _ => None,
    };
    between
        .filter(|between| low <= between && between <= high)
        .unwrap_or_else(|| if position < 0.5 { low.clone() } else { high.clone() })
}
