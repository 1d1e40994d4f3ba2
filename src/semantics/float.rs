//! One zero and one NaN.
//!
//! Arrow sorts, groups and matches floats by their bits, and arithmetic gives both values a sign at
//! times: `0 * -1`, or infinity minus itself. So whatever computes a float drops that sign, as
//! sources do when they are read.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

/// Any array but one of floats stays as it is.
pub(crate) fn canonical(array: &ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Float32 => {
            let floats = array.as_primitive::<Float32Type>();
            Arc::new(floats.unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }))
        }
        DataType::Float64 => {
            let floats = array.as_primitive::<Float64Type>();
            Arc::new(floats.unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }))
        }
        _ => Arc::clone(array),
    }
}

/// For an expression whose value is a float.
pub(super) fn with_canonical_result(expr: Expr) -> Expr {
    let is_math = |function: &Arc<ScalarUDF>| datafusion::functions::math::functions().contains(function);
    match expr {
        Expr::ScalarFunction(ScalarFunction { func, args }) if is_math(&func) => {
            ScalarUDF::new_from_impl(Canonical(func)).call(args)
        }
        other => other,
    }
}

/// A function under its own name, by which the optimizer knows it.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Canonical(pub Arc<ScalarUDF>);

impl ScalarUDFImpl for Canonical {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> DfResult<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> DfResult<DataType> {
        self.0.return_type(types)
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> DfResult<FieldRef> {
        self.0.return_field_from_args(args)
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        Ok(match self.0.invoke_with_args(args)? {
            ColumnarValue::Array(array) => ColumnarValue::Array(canonical(&array)),
            ColumnarValue::Scalar(value) => {
                ColumnarValue::Scalar(ScalarValue::try_from_array(&canonical(&value.to_array()?), 0)?)
            }
        })
    }
}
