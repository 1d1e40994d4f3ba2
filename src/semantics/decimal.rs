//! Exact decimal arithmetic into a given type, with digits beyond its scale cut off.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, PrimitiveArray};
use arrow::compute::try_binary;
use arrow::datatypes::{ArrowNativeType, DataType, DecimalType, i256};
use arrow::error::ArrowError;
use datafusion::common::{Result as DfResult, exec_datafusion_err};
use datafusion::logical_expr::Operator;
use num_bigint::BigInt;

use super::types::{Digits, type_name};

/// A decimal's digits, which can move to an integer of any size and back.
pub(super) trait Native: ArrowNativeTypeOp {
    fn to_big(self) -> BigInt;
    fn from_big(value: &BigInt) -> Option<Self>;
}

impl Native for i128 {
    fn to_big(self) -> BigInt {
        self.into()
    }

    fn from_big(value: &BigInt) -> Option<Self> {
        value.try_into().ok()
    }
}

impl Native for i256 {
    fn to_big(self) -> BigInt {
        BigInt::from_signed_bytes_le(&self.to_le_bytes())
    }

    fn from_big(value: &BigInt) -> Option<Self> {
        let digits = value.to_signed_bytes_le();
        let mut bytes = [if *value < BigInt::ZERO { 0xff } else { 0 }; 32];
        bytes.get_mut(..digits.len())?.copy_from_slice(&digits);
        Some(Self::from_le_bytes(bytes))
    }
}

pub(super) fn compute<T>(left: &ArrayRef, op: Operator, right: &ArrayRef, to: &DataType) -> DfResult<ArrayRef>
where
    T: DecimalType<Native: Native>,
{
    let digits = |data_type| Digits::of(data_type).unwrap_or(Digits { whole: 0, scale: 0 });
    let (a, b, scale) = (digits(left.data_type()).scale, digits(right.data_type()).scale, digits(to).scale);
    // The powers of ten that scale each operand up, and the result down.
    let shifts = match op {
        Operator::Multiply => [0, 0, a + b - scale],
        Operator::Divide => [scale + b - a, 0, 0],
        _ => [scale - a, scale - b, 0],
    }
    .map(|shift| shift.max(0) as u32);
    let factors = shifts.map(|shift| T::Native::usize_as(10).pow_checked(shift).ok());
    let big_factors = shifts.map(|shift| BigInt::from(10).pow(shift));
    let precision = digits(to).precision() as u8;
    let values: Result<PrimitiveArray<T>, _> =
        try_binary(left.as_primitive::<T>(), right.as_primitive::<T>(), |left, right| {
            if right.is_zero() && matches!(op, Operator::Divide | Operator::Modulo) {
                return Err(ArrowError::DivideByZero);
            }
            within_width(left, op, right, factors)
                .or_else(|| T::Native::from_big(&unbounded(left.to_big(), op, right.to_big(), &big_factors)))
                .filter(|value| T::is_valid_decimal_precision(*value, precision))
                .ok_or(ArrowError::ArithmeticOverflow(String::new()))
        });
    match values {
        Ok(values) => Ok(Arc::new(values.with_data_type(to.clone()))),
        Err(ArrowError::ArithmeticOverflow(_)) => {
            Err(exec_datafusion_err!("decimal overflow: a result of {op} does not fit {}", type_name(to)))
        }
        Err(other) => Err(other.into()),
    }
}

/// `None` when a step overflows, which the result need not.
fn within_width<N: Native>(left: N, op: Operator, right: N, factors: [Option<N>; 3]) -> Option<N> {
    let (left, right) = (left.mul_checked(factors[0]?).ok()?, right.mul_checked(factors[1]?).ok()?);
    let result = match op {
        Operator::Plus => left.add_checked(right),
        Operator::Minus => left.sub_checked(right),
        Operator::Multiply => left.mul_checked(right),
        Operator::Divide => left.div_checked(right),
        _ => left.mod_checked(right),
    };
    match factors[2]? {
        one if one == N::ONE => result.ok(),
        divisor => result.and_then(|result| result.div_checked(divisor)).ok(),
    }
}

fn unbounded(left: BigInt, op: Operator, right: BigInt, factors: &[BigInt; 3]) -> BigInt {
    let (left, right) = (left * &factors[0], right * &factors[1]);
    let result = match op {
        Operator::Plus => left + right,
        Operator::Minus => left - right,
        Operator::Multiply => left * right,
        Operator::Divide => left / right,
        _ => left % right,
    };
    result / &factors[2]
}
