//! `+ - * / %` on numbers: the type of the result, and a checked form wherever it could overflow.

use std::sync::Arc;

use arrow::array::{ArrayRef, Datum};
use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Field, FieldRef};
use arrow::error::ArrowError;
use datafusion::common::{Result as DfResult, exec_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, binary_expr,
};

use super::cast::cast;
use super::decimal;
use super::float::canonical;
use super::types::{Digits, FREE_SCALE, is_wide, type_of};
use crate::error::Result;

/// A quotient has this many more decimals than its dividend, and at least `LEAST_QUOTIENT_SCALE`.
const EXTRA_QUOTIENT_SCALE: i16 = 4;
const LEAST_QUOTIENT_SCALE: i16 = 6;

/// A result that outgrows 38 digits stays in 128 bits while this leaves 20 of them before the point.
const MOST_NARROW_SCALE: i16 = 18;

/// The operands and operator of an arithmetic expression, checked or not.
pub(crate) fn as_arithmetic(expr: &Expr) -> Option<(&Expr, Operator, &Expr)> {
    match expr {
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() => {
            Some((&binary.left, binary.op, &binary.right))
        }
        Expr::ScalarFunction(call) => {
            let op = call.func.inner().downcast_ref::<Checked>()?.op;
            Some((call.args.first()?, op, call.args.get(1)?))
        }
        _ => None,
    }
}

/// The type of checked arithmetic, which does not depend on its operands.
pub(super) fn checked_type(expr: &Expr) -> Option<&DataType> {
    let Expr::ScalarFunction(call) = expr else { return None };
    Some(&call.func.inner().downcast_ref::<Checked>()?.result)
}

/// The product of two integers, as a 64-bit integer.
pub(crate) fn multiply(left: Expr, right: Expr) -> Expr {
    checked(left, Operator::Multiply, right, DataType::Int64)
}

/// Both operands are numbers or NULL.
pub(super) fn arithmetic(left: Expr, op: Operator, right: Expr) -> Result<Expr> {
    let number = |expr: &Expr| type_of(expr).map(|own| if own.is_null() { DataType::Int64 } else { own });
    let (a, b) = (number(&left)?, number(&right)?);
    let (Some(x), Some(y)) = (Digits::of_value(&left, &a), Digits::of_value(&right, &b)) else {
        let float = if a == b { a } else { DataType::Float64 };
        return Ok(checked(cast(left, &float)?, op, cast(right, &float)?, float));
    };
    let are_integers = a.is_integer() && b.is_integer();
    if are_integers && a != DataType::UInt64 && b != DataType::UInt64 {
        let (left, right) = (cast(left, &DataType::Int64)?, cast(right, &DataType::Int64)?);
        return Ok(match op {
            Operator::Divide | Operator::Modulo => binary_expr(left, op, right),
            _ => checked(left, op, right, DataType::Int64),
        });
    }
    let scale = x.scale.max(y.scale);
    let mut result = match op {
        Operator::Multiply => Digits { whole: x.whole + y.whole + 1, scale: x.scale + y.scale },
        Operator::Divide if are_integers => x,
        Operator::Divide => Digits {
            whole: x.whole + y.scale,
            scale: (x.scale + EXTRA_QUOTIENT_SCALE).max(LEAST_QUOTIENT_SCALE),
        },
        Operator::Modulo => Digits { whole: x.whole.min(y.whole), scale },
        _ => Digits { whole: x.whole.max(y.whole) + 1, scale },
    };
    let wide = is_wide(&a) || is_wide(&b) || (result.precision() > 38 && result.scale > MOST_NARROW_SCALE);
    let fits = result.precision() <= if wide { 76 } else { 38 };
    if wide && !fits {
        let room = if op == Operator::Divide { FREE_SCALE } else { result.scale.min(FREE_SCALE) };
        result = Digits { whole: 76, scale: room.max(scale) };
    }
    let (left, right) = (cast(left, &x.decimal(wide))?, cast(right, &y.decimal(wide))?);
    Ok(match op {
        Operator::Plus | Operator::Minus | Operator::Multiply if fits => binary_expr(left, op, right),
        _ => checked(left, op, right, result.decimal(wide)),
    })
}

fn checked(left: Expr, op: Operator, right: Expr, result: DataType) -> Expr {
    checked_function(op, result).call(vec![left, right])
}

pub(super) fn checked_function(op: Operator, result: DataType) -> ScalarUDF {
    ScalarUDF::new_from_impl(Checked { op, result, signature: Signature::any(2, Volatility::Immutable) })
}

/// Arithmetic that fails when the result does not fit its type. Floats reach infinity instead.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Checked {
    pub op: Operator,
    pub result: DataType,
    signature: Signature,
}

impl Checked {
    fn machine_numbers(&self, args: &ScalarFunctionArgs) -> DfResult<ArrayRef> {
        let datum = |value: &ColumnarValue| -> DfResult<Box<dyn Datum>> {
            Ok(match value.cast_to(&self.result, None)? {
                ColumnarValue::Array(array) => Box::new(array),
                ColumnarValue::Scalar(scalar) => Box::new(scalar.to_scalar()?),
            })
        };
        let kernel = match self.op {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            Operator::Multiply => numeric::mul,
            Operator::Divide => numeric::div,
            _ => numeric::rem,
        };
        kernel(&*datum(&args.args[0])?, &*datum(&args.args[1])?).map_err(|error| match error {
            ArrowError::ArithmeticOverflow(detail) => {
                exec_datafusion_err!("integer overflow in {}", detail.rsplit(": ").next().unwrap_or_default())
            }
            other => other.into(),
        })
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.op {
            Operator::Plus => "add",
            Operator::Minus => "subtract",
            Operator::Multiply => "multiply",
            Operator::Divide => "divide",
            _ => "remainder",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.result.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DfResult<FieldRef> {
        let nullable = args.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name(), self.result.clone(), nullable)))
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let result = if !self.result.is_decimal() {
            canonical(&self.machine_numbers(&args)?)
        } else {
            let operands = ColumnarValue::values_to_arrays(&args.args)?;
            let compute = if is_wide(&self.result) {
                decimal::compute::<Decimal256Type>
            } else {
                decimal::compute::<Decimal128Type>
            };
            compute(&operands[0], self.op, &operands[1], &self.result)?
        };
        if args.args.iter().all(|value| matches!(value, ColumnarValue::Scalar(_))) {
            return datafusion::common::ScalarValue::try_from_array(&result, 0).map(ColumnarValue::Scalar);
        }
        Ok(ColumnarValue::Array(result))
    }
}
