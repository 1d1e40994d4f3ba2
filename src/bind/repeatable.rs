//! Which subplans have more than one valid answer.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, WindowFrameUnits};

use super::build::Names;
use super::exprs::unaliased;
use super::nodes::{Shared, SourceTable, as_node, extension};

/// Makes a plan safe to use twice.
pub(super) fn share(plan: LogicalPlan, names: &mut Names) -> LogicalPlan {
    if has_one_answer(&plan) { plan } else { extension(Shared { id: names.id(), input: plan }) }
}

#[recursive::recursive]
pub(super) fn has_one_answer(plan: &LogicalPlan) -> bool {
    let is_settled = match plan {
        LogicalPlan::Extension(_) => return as_node::<Shared>(plan).is_some(),
        LogicalPlan::Limit(_) => false,
        LogicalPlan::TableScan(scan) => SourceTable::of(scan).is_none_or(|source| source.table.repeatable),
        LogicalPlan::Window(window) => {
            !has_float(plan, &window.window_expr) && !window.window_expr.iter().any(sees_order)
        }
        LogicalPlan::Aggregate(node) => {
            !has_float(plan, &node.aggr_expr) && !node.aggr_expr.iter().any(sees_order)
        }
        _ => true,
    };
    let mut is_volatile = false;
    let _ = plan.apply_expressions(|expr| {
        is_volatile |= expr.exists(|part| Ok(part.is_volatile_node()))?;
        Ok(TreeNodeRecursion::Continue)
    });
    is_settled && !is_volatile && plan.inputs().into_iter().all(has_one_answer)
}

/// The last bits of a sum of floats depend on the order of the rows.
fn has_float(plan: &LogicalPlan, calls: &[Expr]) -> bool {
    plan.schema().fields().iter().rev().take(calls.len()).any(|field| field.data_type().is_floating())
}

/// Whether an aggregate or a window function can tell in which order its rows arrive.
pub(super) fn sees_order(call: &Expr) -> bool {
    const BY_POSITION: &[&str] = &[
        "any_value",
        "array_agg",
        "first_value",
        "lag",
        "last_value",
        "lead",
        "nth_value",
        "ntile",
        "row_number",
        "string_agg",
    ];
    let by_position = |name: &str| BY_POSITION.contains(&name) || name.starts_with("approx_");
    match unaliased(call) {
        Expr::AggregateFunction(call) => by_position(call.func.name()),
        Expr::WindowFunction(call) => {
            let frame = &call.params.window_frame;
            let is_whole = frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded();
            by_position(call.fun.name()) || (frame.units == WindowFrameUnits::Rows && !is_whole)
        }
        _ => false,
    }
}
