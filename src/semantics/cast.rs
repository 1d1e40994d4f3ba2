//! Casts. Most are Arrow's; those that Arrow gets wrong for our values are a function of our own.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::compute::kernels::{cmp, zip::zip};
use arrow::compute::{CastOptions, can_cast_types, cast_with_options, nullif};
use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    self, ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};

use super::float::canonical;
use super::types::{Digits, is_dated, is_free_scale, type_name, type_of};
use crate::error::{EngineResult, Error, Result};

/// A cast that fails on a value that does not fit. A literal is cast at once.
pub(crate) fn cast(expr: Expr, to: &DataType) -> Result<Expr> {
    build(expr, to, false)
}

/// A cast that gives NULL for a value that does not fit.
pub(crate) fn try_cast(expr: Expr, to: &DataType) -> Result<Expr> {
    build(expr, to, true)
}

/// The operand and the type of whatever [`cast`] built.
pub(crate) fn as_cast(expr: &Expr) -> Option<(&Expr, &DataType)> {
    match expr {
        Expr::Cast(cast) => Some((&cast.expr, cast.field.data_type())),
        Expr::ScalarFunction(call) => {
            Some((call.args.first()?, &call.func.inner().downcast_ref::<Convert>()?.to))
        }
        _ => None,
    }
}

/// Like [`as_cast`], but not for one that turns a value that does not fit into NULL.
pub(crate) fn as_strict_cast(expr: &Expr) -> Option<(&Expr, &DataType)> {
    let gives_null =
        |call: &ScalarFunction| call.func.inner().downcast_ref::<Convert>().is_some_and(|cast| cast.or_null);
    as_cast(expr).filter(|_| !matches!(expr, Expr::ScalarFunction(call) if gives_null(call)))
}

pub(crate) fn convert_scalar(value: &ScalarValue, to: &DataType) -> Result<ScalarValue> {
    let convert = || ScalarValue::try_from_array(&convert(&value.to_array()?, to, false)?, 0);
    convert().lift()
}

fn build(expr: Expr, to: &DataType, or_null: bool) -> Result<Expr> {
    let from = type_of(&expr)?;
    if from == *to {
        return Ok(expr);
    }
    if !can_cast_types(&from, to) {
        return Err(Error::invalid(format!("cannot cast {} to {}", type_name(&from), type_name(to))));
    }
    if let Expr::Literal(value, _) = &expr {
        return match convert_scalar(value, to) {
            Err(_) if or_null => ScalarValue::try_new_null(to).lift().map(lit),
            Err(_) => Err(Error::invalid(format!("cannot cast {} to {}", shown(value), type_name(to)))),
            Ok(value) => Ok(lit(value)),
        };
    }
    let special = [has_infinities, goes_through_text, spells_time, may_sign_zero];
    Ok(if special.iter().any(|applies| applies(&from, to)) {
        convert_function(to.clone(), or_null).call(vec![expr])
    } else if or_null {
        logical_expr::try_cast(expr, to.clone())
    } else {
        logical_expr::cast(expr, to.clone())
    })
}

fn shown(value: &ScalarValue) -> String {
    match convert_scalar(value, &DataType::Utf8) {
        Ok(ScalarValue::Utf8(Some(text))) => format!("'{text}'"),
        _ => "this value".to_owned(),
    }
}

fn has_infinities(from: &DataType, to: &DataType) -> bool {
    (is_dated(from) || is_dated(to)) && infinities(from).is_some() && infinities(to).is_some()
}

fn infinities(data_type: &DataType) -> Option<[ScalarValue; 2]> {
    Some(match data_type {
        DataType::Date32 => [i32::MIN, i32::MAX].map(|days| ScalarValue::Date32(Some(days))),
        DataType::Timestamp(TimeUnit::Microsecond, zone) => {
            [i64::MIN, i64::MAX].map(|micros| ScalarValue::TimestampMicrosecond(Some(micros), zone.clone()))
        }
        DataType::Utf8 => ["-infinity", "infinity"].map(ScalarValue::from),
        _ => return None,
    })
}

/// Arrow turns a decimal into a float by dividing two floats, which gives the nearest one only when
/// both are exact. It also prints zeros that a free scale does not mean.
fn goes_through_text(from: &DataType, to: &DataType) -> bool {
    match to {
        DataType::Float64 => {
            Digits::of(from).is_some_and(|digits| digits.scale > 0 && digits.precision() > 15)
        }
        DataType::Utf8 => is_free_scale(from),
        _ => false,
    }
}

/// Arrow refuses MySQL's times that are negative or longer than a day.
fn spells_time(from: &DataType, to: &DataType) -> bool {
    *from == DataType::Time64(TimeUnit::Microsecond) && *to == DataType::Utf8
}

fn spell_time(micros: i64) -> String {
    let (seconds, fraction) = (micros.unsigned_abs() / 1_000_000, micros.unsigned_abs() % 1_000_000);
    let fraction = match fraction {
        0 => String::new(),
        _ if fraction.is_multiple_of(1000) => format!(".{:03}", fraction / 1000),
        _ => format!(".{fraction:06}"),
    };
    let sign = if micros < 0 { "-" } else { "" };
    format!("{sign}{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// Whether the result can be a zero or a NaN with a sign.
fn may_sign_zero(from: &DataType, to: &DataType) -> bool {
    to.is_floating() && (from.is_string() || *from == DataType::Float64)
}

fn convert(array: &ArrayRef, to: &DataType, or_null: bool) -> DfResult<ArrayRef> {
    let options = CastOptions { safe: or_null, ..CastOptions::default() };
    let from = array.data_type();
    if spells_time(from, to) {
        let times = array.as_primitive::<arrow::datatypes::Time64MicrosecondType>();
        return Ok(Arc::new(times.iter().map(|time| time.map(spell_time)).collect::<StringArray>()));
    }
    if goes_through_text(from, to) {
        let text = cast_with_options(array, &DataType::Utf8, &options)?;
        let trimmed = text
            .as_string::<i32>()
            .iter()
            .map(|text| text.map(|text| text.trim_end_matches('0').trim_end_matches('.')));
        return Ok(cast_with_options(&trimmed.collect::<StringArray>(), to, &options)?);
    }
    let mut finite = Arc::clone(array);
    if is_dated(to) {
        finite = super::seconds::with_seconds(finite);
    }
    let mut patches = Vec::new();
    if has_infinities(from, to) {
        for (old, new) in infinities(from).into_iter().flatten().zip(infinities(to).into_iter().flatten()) {
            let is_infinite = cmp::not_distinct(array, &old.to_scalar()?)?;
            if is_infinite.true_count() > 0 {
                finite = nullif(&finite, &is_infinite)?;
                patches.push((is_infinite, new.to_scalar()?));
            }
        }
    }
    let converted = canonical(&cast_with_options(&finite, to, &options)?);
    patches.iter().try_fold(converted, |converted, (mask, value)| Ok(zip(mask, value, &converted)?))
}

pub(super) fn convert_function(to: DataType, or_null: bool) -> ScalarUDF {
    ScalarUDF::new_from_impl(Convert { to, or_null, signature: Signature::any(1, Volatility::Immutable) })
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Convert {
    pub to: DataType,
    pub or_null: bool,
    signature: Signature,
}

impl ScalarUDFImpl for Convert {
    fn name(&self) -> &str {
        "convert"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.to.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DfResult<FieldRef> {
        let nullable = self.or_null || args.arg_fields[0].is_nullable();
        Ok(Arc::new(Field::new(self.name(), self.to.clone(), nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        convert(&args.args[0].to_array(args.number_rows)?, &self.to, self.or_null).map(ColumnarValue::Array)
    }
}
