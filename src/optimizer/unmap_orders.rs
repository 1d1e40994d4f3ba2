//! Sorts by a column in place of a monotone function of it.
//!
//! `ORDER BY to_eur(amount) DESC LIMIT 10` makes a source compute and sort every row, or send them all
//! if it cannot compute the function. `ORDER BY amount DESC` puts the rows in a valid order too, and
//! can walk an index. Only the last key is replaced, since rows that tie on the function need not tie
//! on the column.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, SortExpr};
use ladle_adapters::{SortKey, Value};

use super::{Optimizer, to_source};
use crate::plan::{ColumnId, Columns, Monotone, Node, PlanRef, Scan, values};
use crate::semantics;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match &plan.node {
        Node::Sort(order) => Some(plan.input().under(Node::Sort(unmapped(order, optimizer.columns)?))),
        _ => None,
    })
}

/// The column under a mapped key, for a source to sort by. No further key can follow it.
pub(super) fn source_key(key: &SortExpr, scan: &Scan, columns: &Columns) -> Option<SortKey> {
    to_source::sort_key(&unmapped(std::slice::from_ref(key), columns)?[0], scan, columns)
}

/// `None` if the last key stays as it is.
pub(super) fn unmapped(order: &[SortExpr], columns: &Columns) -> Option<Vec<SortExpr>> {
    let (last, leading) = order.split_last().filter(|(last, _)| ColumnId::of(&last.expr).is_none())?;
    let proof = Monotone::of(&last.expr, columns)?;
    let [(column, rising)] = proof.terms[..] else { return None };
    let is_exact = proof.not_negative.is_empty()
        && !proof.skips_nulls
        && !columns.data_type(column).is_floating()
        && !last.expr.exists(|part| Ok(may_be_nan(part, columns))).unwrap_or(true);
    is_exact.then(|| [leading, &[column.expr().sort(last.asc == rising, last.nulls_first)]].concat())
}

/// NaN has no place in a monotone order. From finite values it takes a root, or a float that is zero
/// or overflows, and only a constant of ordinary size rules those out.
fn may_be_nan(part: &Expr, columns: &Columns) -> bool {
    let Some((left, _, right)) = semantics::as_arithmetic(part) else {
        return matches!(part, Expr::ScalarFunction(call) if call.name() == "sqrt");
    };
    let is_tame = |side: &Expr| match side.as_literal().and_then(values::of_scalar) {
        Some(Value::Float(number)) => (1e-30..1e30).contains(&number.abs()),
        _ => false,
    };
    columns.type_of(part).is_floating() && !is_tame(left) && !is_tame(right)
}
