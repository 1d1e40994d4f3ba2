//! The type in which values of different types meet without losing digits.

use std::sync::LazyLock;

use arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::binary::{comparison_coercion, type_union_coercion};
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::cast::{cast, convert_scalar};
use super::literal::number;
use super::typing::type_in;
use crate::error::{EngineResult, Error, Result};

pub(crate) const UTC: &str = "+00:00";

/// The type of a decimal with no declared scale.
pub(crate) const FREE_DECIMAL: DataType = DataType::Decimal256(76, FREE_SCALE as i8);
pub(super) const FREE_SCALE: i16 = 30;

pub(super) static NO_COLUMNS: LazyLock<DFSchema> = LazyLock::new(DFSchema::empty);

pub(crate) fn type_of(expr: &Expr) -> Result<DataType> {
    type_in(expr, &*NO_COLUMNS)
}

pub(crate) fn field_of(expr: &Expr) -> Result<FieldRef> {
    Ok(expr.to_field(&*NO_COLUMNS).lift()?.1)
}

/// Whether the scale is only room, so that trailing zeros mean nothing.
pub(crate) fn is_free_scale(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Decimal256(76, scale) if i16::from(*scale) >= FREE_SCALE)
}

/// A type as users would call it.
pub(crate) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Utf8 => "text".to_owned(),
        DataType::Date32 => "date".to_owned(),
        DataType::Timestamp(..) => "timestamp".to_owned(),
        DataType::Time64(_) => "time".to_owned(),
        DataType::Interval(_) | DataType::Duration(_) => "interval".to_owned(),
        DataType::Decimal128(digits, scale) | DataType::Decimal256(digits, scale) => {
            format!("decimal({digits}, {scale})")
        }
        other => other.to_string().to_lowercase(),
    }
}

/// The digits of an integer or decimal type, before and after the point.
#[derive(Debug, Clone, Copy)]
pub(super) struct Digits {
    pub whole: i16,
    pub scale: i16,
}

impl Digits {
    pub fn of(data_type: &DataType) -> Option<Self> {
        let (precision, scale) = match *data_type {
            DataType::Int8 | DataType::UInt8 => (3, 0),
            DataType::Int16 | DataType::UInt16 => (5, 0),
            DataType::Int32 | DataType::UInt32 => (10, 0),
            DataType::Int64 => (19, 0),
            DataType::UInt64 => (20, 0),
            DataType::Decimal32(precision, scale)
            | DataType::Decimal64(precision, scale)
            | DataType::Decimal128(precision, scale)
            | DataType::Decimal256(precision, scale) => (i16::from(precision), i16::from(scale)),
            _ => return None,
        };
        Some(Self { whole: precision - scale, scale })
    }

    /// A whole literal needs only its own digits, so it does not widen the decimal that it meets.
    pub fn of_value(expr: &Expr, data_type: &DataType) -> Option<Self> {
        match expr {
            Expr::Literal(ScalarValue::Int64(Some(value)), _) => {
                Some(Self { whole: value.unsigned_abs().checked_ilog10().unwrap_or(0) as i16 + 1, scale: 0 })
            }
            _ => Self::of(data_type),
        }
    }

    pub fn max(self, other: Self) -> Self {
        Self { whole: self.whole.max(other.whole), scale: self.scale.max(other.scale) }
    }

    pub fn precision(self) -> i16 {
        self.whole + self.scale
    }

    /// The decimal type, cut to the digits that its width holds.
    pub fn decimal(self, wide: bool) -> DataType {
        let (make, most): (fn(u8, i8) -> DataType, _) =
            if wide { (DataType::Decimal256, 76) } else { (DataType::Decimal128, 38) };
        make(self.precision().clamp(1, most) as u8, self.scale.min(most) as i8)
    }
}

pub(super) fn is_wide(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Decimal256(..))
}

pub(super) fn is_utc_timestamp(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(TimeUnit::Microsecond, zone)
        if matches!(zone.as_deref(), None | Some(UTC | "UTC")))
}

pub(super) fn is_dated(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// Whether a cast keeps every value, and with it the order.
pub(crate) fn is_lossless(from: &DataType, to: &DataType) -> bool {
    match (Digits::of(from), Digits::of(to)) {
        (Some(small), Some(large)) if to.is_integer() => {
            from.is_integer()
                && (from.is_unsigned_integer() || to.is_signed_integer())
                && from.primitive_width() < to.primitive_width()
                && small.whole <= large.whole
        }
        (Some(small), Some(large)) => small.whole <= large.whole && small.scale <= large.scale,
        (Some(small), None) => from.is_integer() && small.whole <= 10 && *to == DataType::Float64,
        _ if is_utc_timestamp(to) => *from == DataType::Date32 || is_utc_timestamp(from),
        _ => (from, to) == (&DataType::Float32, &DataType::Float64),
    }
}

/// Why values need one type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Meeting {
    /// They are compared, and text that meets a number is read as one.
    Comparison,
    /// They fill one column, and a number that meets text becomes text.
    Result,
}

/// Casts all of `values` to their common type.
pub(crate) fn unify(values: Vec<Expr>, meeting: Meeting) -> Result<Vec<Expr>> {
    let values = read_text_literals(values, meeting)?;
    let target = common_type(&values, meeting)?;
    values.into_iter().map(|value| cast(value, &target)).collect()
}

pub(crate) fn common_type(values: &[Expr], meeting: Meeting) -> Result<DataType> {
    let is_whole_literal = |value: &&Expr| matches!(value, Expr::Literal(ScalarValue::Int64(Some(_)), _));
    let mut common = DataType::Null;
    for value in values.iter().filter(|value| !is_whole_literal(value)) {
        common = pair(&common, &type_of(value)?, meeting)?;
    }
    for value in values.iter().filter(is_whole_literal) {
        let own = match Digits::of_value(value, &DataType::Int64) {
            Some(digits) if common.is_decimal() => digits.decimal(false),
            _ if common == DataType::UInt64 && cast(value.clone(), &common).is_ok() => continue,
            _ => DataType::Int64,
        };
        common = pair(&common, &own, meeting)?;
    }
    Ok(common)
}

fn pair(a: &DataType, b: &DataType, meeting: Meeting) -> Result<DataType> {
    use DataType::{Date32, Float64, Int64, Null, Timestamp, UInt64};
    let common = match (a, b, Digits::of(a), Digits::of(b)) {
        _ if a == b => Some(a.clone()),
        (Null, other, ..) | (other, Null, ..) => Some(other.clone()),
        _ if a.is_integer() && is_lossless(b, a) => Some(a.clone()),
        _ if b.is_integer() && is_lossless(a, b) => Some(b.clone()),
        _ if a.is_integer() && b.is_integer() && *a != UInt64 && *b != UInt64 => Some(Int64),
        (_, _, Some(x), Some(y)) => {
            Some(x.max(y).decimal(is_wide(a) || is_wide(b) || x.max(y).precision() > 38))
        }
        _ if a.is_numeric() && b.is_numeric() => Some(Float64),
        (Timestamp(_, Some(zone)), Date32 | Timestamp(..), ..)
        | (Date32 | Timestamp(..), Timestamp(_, Some(zone)), ..) => {
            Some(Timestamp(TimeUnit::Microsecond, Some(zone.clone())))
        }
        _ if is_dated(a) && is_dated(b) => Some(Timestamp(TimeUnit::Microsecond, None)),
        (text, other, ..) | (other, text, ..) if text.is_string() && is_dated(other) => Some(other.clone()),
        _ if meeting == Meeting::Result => type_union_coercion(a, b),
        (text, _, _, Some(_)) | (_, text, Some(_), _) if text.is_string() => Some(FREE_DECIMAL),
        // SQLite and MySQL keep their booleans in integer columns.
        (DataType::Boolean, other, ..) | (other, DataType::Boolean, ..) if other.is_integer() => {
            Some(other.clone())
        }
        _ => comparison_coercion(a, b),
    };
    common.ok_or_else(|| {
        let verb = if meeting == Meeting::Comparison { "compare" } else { "combine" };
        Error::invalid(format!("cannot {verb} {} with {}: add a CAST", type_name(a), type_name(b)))
    })
}

/// A quoted literal takes the kind of the values that it meets, and keeps all of its own digits.
pub(super) fn read_text_literals(mut values: Vec<Expr>, meeting: Meeting) -> Result<Vec<Expr>> {
    let is_text = |value: &Expr| matches!(value, Expr::Literal(ScalarValue::Utf8(Some(_)), _));
    if !values.iter().any(is_text) {
        return Ok(values);
    }
    let types = values.iter().filter(|value| !is_text(value)).map(type_of).collect::<Result<Vec<_>>>()?;
    let Some(other) = types.iter().find(|other| !other.is_null()).filter(|other| !other.is_string()) else {
        return Ok(values);
    };
    for value in &mut values {
        let Expr::Literal(scalar @ ScalarValue::Utf8(Some(text)), _) = &*value else { continue };
        let read = match other {
            _ if other.is_numeric() => number(text.trim()).or_else(|_| convert_scalar(scalar, other)),
            DataType::Date32 if text.contains(':') => {
                convert_scalar(scalar, &DataType::Timestamp(TimeUnit::Microsecond, None))
            }
            _ => convert_scalar(scalar, other),
        };
        match read {
            Ok(read) => *value = lit(read),
            Err(_) if meeting == Meeting::Result => {}
            Err(_) => return Err(Error::invalid(format!("cannot read '{text}' as {}", type_name(other)))),
        }
    }
    Ok(values)
}
