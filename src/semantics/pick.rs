//! Functions that the binder puts in to pick one of several values.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{is_null, kernels::zip::zip};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Pick {
    /// Takes a count of rows and their value, and fails on more than one row.
    OnlyValue,
    /// A `coalesce` that computes all of its arguments, each once.
    FirstNotNull { of: usize },
}

impl Pick {
    pub fn function(self, result: DataType) -> ScalarUDF {
        let arguments = match self {
            Self::OnlyValue => vec![DataType::Int64, result.clone()],
            Self::FirstNotNull { of } => vec![result.clone(); of],
        };
        let signature = Signature::exact(arguments, Volatility::Immutable);
        ScalarUDF::new_from_impl(Picker { pick: self, result, signature })
    }
}

pub(crate) fn too_many_rows() -> Error {
    Error::new(ErrorKind::Data, "a subquery used as a value returned more than one row")
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Picker {
    pub pick: Pick,
    pub result: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for Picker {
    fn name(&self) -> &str {
        match self.pick {
            Pick::OnlyValue => "only_value",
            Pick::FirstNotNull { .. } => "coalesce_all",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.result.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let mut arrays = ColumnarValue::values_to_arrays(&call.args)?;
        let has_many =
            |rows: &ArrayRef| rows.as_primitive::<Int64Type>().iter().flatten().any(|rows| rows > 1);
        let fill = |known: ArrayRef, next: &ArrayRef| zip(&is_null(&known)?, next, &known);
        Ok(ColumnarValue::Array(match self.pick {
            Pick::OnlyValue if has_many(&arrays[0]) => return Err(too_many_rows().into_engine()),
            Pick::OnlyValue => arrays.remove(1),
            Pick::FirstNotNull { .. } => arrays[1..].iter().try_fold(Arc::clone(&arrays[0]), fill)?,
        }))
    }
}
