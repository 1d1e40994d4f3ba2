//! `x = ANY($1)`, which is how drivers pass a list of values.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use ladle_grammar::ast::{self, BinaryOperator};

use super::Binder;
use super::expr::Context;
use super::infer::parameter_index;
use crate::error::{EngineResult, Result};
use crate::semantics::coerce;

impl Binder<'_> {
    /// `= ANY` or `<> ALL` of a parameter that is a list, as an IN list, which sources can evaluate.
    pub(super) fn in_list_parameter(&mut self, expr: &ast::Expr, context: Context) -> Result<Option<Expr>> {
        let (operand, list, negated) = match expr {
            ast::Expr::AnyOp { left, compare_op: BinaryOperator::Eq, right, .. } => (left, right, false),
            ast::Expr::AllOp { left, compare_op: BinaryOperator::NotEq, right } => (left, right, true),
            _ => return Ok(None),
        };
        let items = match parameter_index(list).and_then(|index| self.parameters.get(index)) {
            Some(value @ ScalarValue::List(lists)) if !value.is_null() => lists.value(0),
            _ => return Ok(None),
        };
        let operand = self.expr(operand, context)?;
        if items.is_empty() {
            return Ok(Some(lit(negated)));
        }
        let values = (0..items.len()).map(|index| ScalarValue::try_from_array(&items, index).map(lit).lift());
        let test = coerce(operand.in_list(values.collect::<Result<_>>()?, false))?;
        Ok(Some(if negated { !test } else { test }))
    }
}
