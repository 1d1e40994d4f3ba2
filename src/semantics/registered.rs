//! Calls of the functions that a Rust program has registered.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::new_empty_array;
use arrow::datatypes::DataType;
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};

use super::{canonical, coerce};
use crate::error::{Error, Result};
use crate::function::{Behavior, ScalarFunction};

/// The arguments have the declared types.
pub(crate) fn call_registered(name: &str, function: &Arc<ScalarFunction>, args: Vec<Expr>) -> Result<Expr> {
    let volatility =
        if function.behavior == Behavior::Volatile { Volatility::Volatile } else { Volatility::Immutable };
    let signature = Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], volatility);
    let registered = Registered { name: name.to_owned(), function: Arc::clone(function), signature };
    coerce(ScalarUDF::new_from_impl(registered).call(args))
}

/// The arguments of a call that is declared monotone, and whether it rises with them.
pub(crate) fn as_monotone_call(expr: &Expr) -> Option<(&[Expr], bool)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    Some((&call.args, call.func.inner().downcast_ref::<Registered>()?.function.behavior.rises()?))
}

#[derive(Debug)]
struct Registered {
    name: String,
    function: Arc<ScalarFunction>,
    signature: Signature,
}

impl PartialEq for Registered {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.function, &other.function)
    }
}

impl Eq for Registered {}

impl Hash for Registered {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Registered {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.function.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let rows = call.number_rows;
        if rows == 0 {
            return Ok(ColumnarValue::Array(new_empty_array(&self.function.result)));
        }
        let typed = call.args.iter().zip(&self.function.arguments);
        let arrays = typed.map(|(value, declared)| value.cast_to(declared, None)?.into_array(rows));
        let result = self.function.call(&self.name, &arrays.collect::<DfResult<Vec<_>>>()?, rows);
        result.map(|values| ColumnarValue::Array(canonical(&values))).map_err(Error::into_engine)
    }
}
