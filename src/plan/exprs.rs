//! Small questions about expressions over a plan's columns.

use std::collections::HashMap;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Operator, SortExpr, TryCast};
use ladle_adapters::CompareOp;

use super::{ColumnId, Columns, Node, PlanRef, values};
use crate::semantics;

/// The distinct columns that `expr` uses, in the order in which they appear.
pub(crate) fn columns_of(expr: &Expr) -> Vec<ColumnId> {
    let mut columns = Vec::new();
    let _ = expr.apply(|part| {
        columns.extend(ColumnId::of(part).filter(|id| !columns.contains(id)));
        Ok(TreeNodeRecursion::Continue)
    });
    columns
}

pub(crate) fn is_larger(expr: &Expr, most_parts: usize) -> bool {
    let mut parts = 0;
    let over_limit = expr.exists(|_| {
        parts += 1;
        Ok(parts > most_parts)
    });
    over_limit.unwrap_or(true)
}

/// AND, from left to right. A chain is as deep as it is long, so a long one is halved.
pub(crate) fn conjunction(conditions: impl IntoIterator<Item = Expr>) -> Option<Expr> {
    let mut earlier: Vec<_> = conditions.into_iter().collect();
    if earlier.len() <= 16 {
        return earlier.into_iter().reduce(Expr::and);
    }
    let later = earlier.split_off(earlier.len() / 2);
    Some(conjunction(earlier)?.and(conjunction(later)?))
}

/// Replaces columns by their definitions.
pub(crate) fn substitute(expr: &Expr, definitions: &HashMap<ColumnId, Expr>) -> Expr {
    rewrite(expr, |part| definitions.get(&ColumnId::of(part)?).cloned())
}

pub(crate) fn substitute_order(order: &[SortExpr], definitions: &HashMap<ColumnId, Expr>) -> Vec<SortExpr> {
    order.iter().map(|key| key.with_expr(substitute(&key.expr, definitions))).collect()
}

/// Maps each of `from` to the column at the same position in `to`.
pub(crate) fn renaming(from: &[ColumnId], to: &[ColumnId]) -> HashMap<ColumnId, Expr> {
    from.iter().zip(to).map(|(from, to)| (*from, to.expr())).collect()
}

/// Looks through an Extend: its input, and `values` restated over that input's columns.
pub(crate) fn inline_extend(
    plan: &PlanRef,
    values: HashMap<ColumnId, Expr>,
) -> (PlanRef, HashMap<ColumnId, Expr>) {
    match &plan.node {
        Node::Extend(definitions) if plan.node.is_repeatable() => {
            let definitions = definitions.iter().cloned().collect();
            (
                plan.input().clone(),
                values.into_iter().map(|(id, value)| (id, substitute(&value, &definitions))).collect(),
            )
        }
        _ => (plan.clone(), values),
    }
}

/// Rewrites every part, operands first. `None` leaves a part as it is.
pub(crate) fn rewrite(expr: &Expr, mut replace: impl FnMut(&Expr) -> Option<Expr>) -> Expr {
    let rewritten = expr.clone().transform_up(|part| {
        Ok(match replace(&part) {
            Some(new) => Transformed::yes(new),
            None => Transformed::no(part),
        })
    });
    rewritten.map_or_else(|_| expr.clone(), |rewritten| rewritten.data)
}

/// `expr` without the casts around it that change no value.
pub(crate) fn without_widening<'a>(mut expr: &'a Expr, columns: &Columns) -> &'a Expr {
    while let Expr::Cast(Cast { expr: inner, field }) | Expr::TryCast(TryCast { expr: inner, field }) = expr
        && values::widens(&columns.type_of(inner), field.data_type())
    {
        expr = inner;
    }
    expr
}

/// The column that `expr` is, but for casts that change no value.
pub(crate) fn underlying_column(expr: &Expr, columns: &Columns) -> Option<ColumnId> {
    ColumnId::of(without_widening(expr, columns))
}

pub(crate) fn as_equality(expr: &Expr) -> Option<(&Expr, &Expr)> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => Some((left, right)),
        _ => None,
    }
}

pub(crate) fn compare_op(operator: Operator) -> Option<CompareOp> {
    Some(match operator {
        Operator::Eq => CompareOp::Eq,
        Operator::NotEq => CompareOp::NotEq,
        Operator::Lt => CompareOp::Lt,
        Operator::LtEq => CompareOp::LtEq,
        Operator::Gt => CompareOp::Gt,
        Operator::GtEq => CompareOp::GtEq,
        Operator::IsNotDistinctFrom => CompareOp::NotDistinct,
        _ => return None,
    })
}

/// `expr` as the given type, with no cast if it has that type already.
pub(crate) fn cast_to(expr: Expr, data_type: &DataType, columns: &Columns) -> Expr {
    if &columns.type_of(&expr) == data_type {
        expr
    } else {
        Expr::Cast(Cast::new(Box::new(expr), data_type.clone()))
    }
}

pub(super) fn show(expr: &Expr, columns: &Columns) -> String {
    let text = |text: String| Expr::Column(Column::new_unqualified(text));
    let readable = rewrite(expr, |part| {
        if let Some((left, op, right)) = semantics::as_arithmetic(part) {
            return Some(Expr::BinaryExpr(BinaryExpr::new(
                Box::new(left.clone()),
                op,
                Box::new(right.clone()),
            )));
        }
        if let Some((operand, to)) = semantics::as_cast(part) {
            return Some(text(format!("CAST({operand} AS {})", semantics::type_name(to))));
        }
        match part {
            Expr::Column(column) => Some(text(columns.label(ColumnId::of_name(&column.name)?).to_owned())),
            Expr::Literal(value, _) => Some(text(show_literal(value))),
            _ => None,
        }
    });
    readable.to_string()
}

fn show_literal(value: &ScalarValue) -> String {
    let shown =
        value.to_array().ok().and_then(|array| arrow::util::display::array_value_to_string(&array, 0).ok());
    match shown {
        _ if value.is_null() => "NULL".to_owned(),
        Some(shown) if value.data_type().is_numeric() || matches!(value, ScalarValue::Boolean(_)) => shown,
        Some(shown) => format!("'{}'", shown.replace('\'', "''")),
        None => value.to_string(),
    }
}
