//! Ladle's own functions as data, from which a worker makes them again.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Operator, ScalarUDF};
use serde::{Deserialize, Serialize};

use super::arithmetic::{Checked, checked_function};
use super::cast::{Convert, convert_function};
use super::float::Canonical;
use super::pick::{Pick, Picker};

const OPERATORS: [Operator; 5] =
    [Operator::Plus, Operator::Minus, Operator::Multiply, Operator::Divide, Operator::Modulo];

#[derive(Serialize, Deserialize)]
pub(crate) enum Recipe {
    Checked { operator: usize, result: DataType },
    Convert { to: DataType, or_null: bool },
    Pick(Pick, DataType),
    Canonical,
}

impl Recipe {
    /// `None` for one of DataFusion's, which is known by its name, and for one that a program has registered.
    pub fn of(function: &ScalarUDF) -> Option<Self> {
        let inner = function.inner();
        if let Some(Checked { op, result, .. }) = inner.downcast_ref() {
            Some(Self::Checked {
                operator: OPERATORS.iter().position(|own| own == op)?,
                result: result.clone(),
            })
        } else if let Some(Convert { to, or_null, .. }) = inner.downcast_ref() {
            Some(Self::Convert { to: to.clone(), or_null: *or_null })
        } else if let Some(Picker { pick, result, .. }) = inner.downcast_ref() {
            Some(Self::Pick(*pick, result.clone()))
        } else {
            inner.downcast_ref::<Canonical>().map(|_| Self::Canonical)
        }
    }

    /// `namesake` is DataFusion's function of the same name.
    pub fn make(self, namesake: Option<Arc<ScalarUDF>>) -> Option<ScalarUDF> {
        Some(match self {
            Self::Checked { operator, result } => checked_function(*OPERATORS.get(operator)?, result),
            Self::Convert { to, or_null } => convert_function(to, or_null),
            Self::Pick(pick, result) => pick.function(result),
            Self::Canonical => ScalarUDF::new_from_impl(Canonical(namesake?)),
        })
    }
}
