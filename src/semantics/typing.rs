//! The type of an expression, in time proportional to its size.
//!
//! DataFusion spells out the name of every call within a call to find its type. Asked at each level of a
//! sum of hundreds of terms, that takes minutes.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, ExprSchema};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr};

use super::arithmetic::checked_type;
use super::types::type_of;
use crate::error::{EngineResult, Error, Result};

/// Up to this many calls within each other, asking DataFusion is the faster way.
const SHALLOW: usize = 6;
const STAND_IN: &str = "operand#";

#[recursive::recursive]
pub(crate) fn type_in(expr: &Expr, schema: &dyn ExprSchema) -> Result<DataType> {
    let flat = |operand: &Expr| -> Result<Expr> {
        if matches!(operand, Expr::Literal(..)) {
            return Ok(operand.clone());
        }
        Ok(stand_in(0, type_in(operand, schema)?))
    };
    match expr {
        Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => Ok(DataType::Boolean),
        _ if let Some(data_type) = checked_type(expr) => Ok(data_type.clone()),
        // Both operands have been cast to text.
        Expr::BinaryExpr(binary)
            if binary.op == Operator::StringConcat
                && is_deeper(&binary.left, SHALLOW)
                && type_in(&binary.right, schema)? == DataType::Utf8 =>
        {
            Ok(DataType::Utf8)
        }
        Expr::BinaryExpr(binary) if is_deeper(expr, SHALLOW) => {
            binary_expr(flat(&binary.left)?, binary.op, flat(&binary.right)?).get_type(schema).lift()
        }
        Expr::ScalarFunction(call) if is_deeper(expr, SHALLOW) => {
            call.func.call(call.args.iter().map(flat).collect::<Result<_>>()?).get_type(schema).lift()
        }
        _ => expr.get_type(schema).lift(),
    }
}

/// Has `settle` work on a node with a typed column in place of each deep operand.
pub(super) fn with_shallow_operands(expr: Expr, settle: impl FnOnce(Expr) -> Result<Expr>) -> Result<Expr> {
    if !is_deeper(&expr, SHALLOW + 1) {
        return settle(expr);
    }
    let mut deep = Vec::new();
    let outline = expr.map_children(|operand| {
        if !is_deeper(&operand, SHALLOW) {
            return Ok(Transformed::no(operand));
        }
        let column = stand_in(deep.len(), type_of(&operand).map_err(Error::into_engine)?);
        deep.push(operand);
        Ok(Transformed::yes(column))
    });
    let restored = settle(outline.lift()?.data)?.transform_up(|part| {
        let Expr::OuterReferenceColumn(_, Column { relation: None, name, .. }) = &part else {
            return Ok(Transformed::no(part));
        };
        let operand = name.strip_prefix(STAND_IN).and_then(|number| deep.get(number.parse::<usize>().ok()?));
        Ok(operand.cloned().map_or(Transformed::no(part), Transformed::yes))
    });
    Ok(restored.lift()?.data)
}

fn stand_in(number: usize, data_type: DataType) -> Expr {
    let column = Column::new_unqualified(format!("{STAND_IN}{number}"));
    Expr::OuterReferenceColumn(Arc::new(Field::new("operand", data_type, true)), column)
}

fn is_deeper(expr: &Expr, levels: usize) -> bool {
    let Some(levels) = levels.checked_sub(1) else { return true };
    match expr {
        Expr::BinaryExpr(binary) => is_deeper(&binary.left, levels) || is_deeper(&binary.right, levels),
        Expr::ScalarFunction(call) => call.args.iter().any(|operand| is_deeper(operand, levels)),
        Expr::Cast(cast) => is_deeper(&cast.expr, levels),
        _ => false,
    }
}
