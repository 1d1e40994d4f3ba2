//! Has sources aggregate their rows before a join or a union with other sources, where that shrinks
//! what they send.
//!
//! For `SELECT c.city, sum(o.total) FROM crm.customers c JOIN shop.orders o ON ... GROUP BY c.city`,
//! the shop sends one row per customer, with the sum of the totals and the number of orders. The
//! engine then sums the sums. An aggregate on another table is weighted by that number, since each
//! of its rows would have been repeated that often.

use std::collections::HashSet;

use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, lit};
use ladle_adapters::AggregateFunction as Function;

use super::aggregate_calls::{Call, Decomposed, decompose, times};
use super::fold_aggregates::grouped;
use super::region::Region;
use super::{Optimizer, fold_joins, order_joins};
use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Pace, Plan, PlanRef, exprs};
use crate::semantics;

/// Grouping costs a source several times what sending a row does, so it must save this much.
const MIN_SHRINK: f64 = 4.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match &plan.node {
        Node::Aggregate { .. } if matches!(plan.input().node, Node::Union { .. }) => {
            below_union(optimizer, plan)
        }
        Node::Aggregate { .. } => below_joins(plan, optimizer.columns).filter(|partial| {
            // Shipping keys to an ungrouped table may be cheaper still.
            order_joins::cost_of(partial, optimizer.columns)
                < 1.5 * order_joins::cost_of(plan, optimizer.columns)
        }),
        Node::Join(join) => distinct_matches(join, plan, optimizer.columns),
        _ => None,
    })
}

/// A semi or anti join only asks whether a match exists, so its right side needs no duplicates.
fn distinct_matches(join: &Join, plan: &PlanRef, columns: &Columns) -> Option<PlanRef> {
    if matches!(join.kind, JoinKind::Inner | JoinKind::Left | JoinKind::Full) || join.is_volatile() {
        return None;
    }
    let right = &plan.inputs[1];
    let used: HashSet<_> = plan.node.exprs().into_iter().flat_map(exprs::columns_of).collect();
    let distinct = grouped(
        right,
        &Decomposed { groups: own_columns(right, &used), calls: Vec::new(), afterwards: Vec::new() },
        columns,
    )?;
    shrinks(right, &distinct).then(|| plan.with_inputs(vec![plan.input().clone(), distinct]))
}

fn shrinks(rows: &Plan, groups: &Plan) -> bool {
    groups.rows() * MIN_SHRINK <= rows.rows()
}

fn own_columns(plan: &Plan, used: &HashSet<ColumnId>) -> Vec<(ColumnId, Expr)> {
    plan.columns.iter().filter(|id| used.contains(id)).map(|id| (*id, id.expr())).collect()
}

/// What a call has become once some leaves are grouped.
struct Pending {
    id: ColumnId,
    call: Call,
    /// The count column of the leaf that computed this call's partial results, if one did.
    done_by: Option<ColumnId>,
}

fn below_joins(plan: &PlanRef, columns: &mut Columns) -> Option<PlanRef> {
    let mut region = fold_joins::fold_modest_pairs(Region::of(plan.input(), columns)?, columns);
    let Decomposed { groups, calls, afterwards } = decompose(plan, columns)?;
    let mut pending: Vec<_> =
        calls.into_iter().map(|(id, call)| Pending { id, call, done_by: None }).collect();
    let mut joined_on = region.columns_used();
    joined_on.extend(groups.iter().flat_map(|(_, expr)| exprs::columns_of(expr)));
    let mut counts = Vec::new();
    for leaf in &mut region.leaves {
        // An argument that could fail must not be evaluated on rows that the join would drop.
        let is_own = |call: &Call| {
            !call.distinct
                && call
                    .argument
                    .as_ref()
                    .is_some_and(|argument| leaf.provides(argument) && cannot_fail(argument, columns))
        };
        let (own, others): (Vec<_>, Vec<_>) = (0..pending.len()).partition(|&i| is_own(&pending[i].call));
        let mut kept = joined_on.clone();
        kept.extend(others.iter().flat_map(|&i| &pending[i].call.argument).flat_map(exprs::columns_of));
        let calls = own.iter().map(|&i| pending[i].call.clone()).chain([Call::count_rows()]);
        let calls: Vec<_> = calls.map(|call| (columns.define(call.expr()).0, call)).collect();
        let partial = Decomposed { groups: own_columns(leaf, &kept), calls, afterwards: Vec::new() };
        // With no groups there is one row even of none, which a join would take for a match.
        let Some(reduced) = grouped(leaf, &partial, columns)
            .filter(|reduced| !partial.groups.is_empty() && shrinks(leaf, reduced))
        else {
            continue;
        };
        let (count, _) = partial.calls[own.len()];
        for (&i, (id, call)) in own.iter().zip(&partial.calls) {
            pending[i] = Pending { id: pending[i].id, call: combining(call, *id), done_by: Some(count) };
        }
        counts.push(count);
        *leaf = reduced;
    }
    if counts.is_empty() {
        return None;
    }
    let mut calls = Vec::new();
    for Pending { id, call, done_by } in pending {
        let repeats = counts.iter().filter(|count| Some(**count) != done_by).map(|count| count.expr());
        calls.push((id, weighted(call, repeats.reduce(semantics::multiply), columns)?));
    }
    Some(finish(&region.rejoin(columns), plan, Decomposed { groups, calls, afterwards }, columns))
}

/// Whether it gives a value for every row. Decimal arithmetic is taken to, as overflow needs 38 digits.
fn cannot_fail(expr: &Expr, columns: &Columns) -> bool {
    use datafusion::common::tree_node::TreeNode;
    use datafusion::logical_expr::Operator::{Divide, Modulo};
    let may_fail = |part: &Expr| match (semantics::as_arithmetic(part), part) {
        (Some((_, op, _)), _) => matches!(op, Divide | Modulo) || columns.type_of(part).is_integer(),
        (_, Expr::BinaryExpr(binary)) => matches!(binary.op, Divide | Modulo),
        (_, Expr::Cast(_)) => {
            exprs::without_widening(part, columns) == part && !columns.type_of(part).is_floating()
        }
        (_, Expr::ScalarFunction(_)) => true,
        _ => false,
    };
    !expr.exists(|part| Ok(may_fail(part))).unwrap_or(true)
}

/// The call that combines the partial results of `call` in `column`.
fn combining(call: &Call, column: ColumnId) -> Call {
    Call::new(if call.function == Function::Count { Function::Sum } else { call.function }, column.expr())
}

/// The call over rows that each stand for `repeats` rows.
fn weighted(call: Call, repeats: Option<Expr>, columns: &Columns) -> Option<Call> {
    let Some(repeats) = repeats.filter(|_| !call.ignores_duplicates()) else {
        return Some(call);
    };
    let summed = match (call.function, call.argument) {
        (Function::Sum, Some(argument)) => times(argument, repeats, columns)?,
        (_, Some(argument)) => {
            Expr::Case(Case::new(None, vec![(Box::new(argument.is_not_null()), Box::new(repeats))], None))
        }
        (_, None) => repeats,
    };
    Some(Call::new(Function::Sum, summed))
}

fn below_union(optimizer: &mut Optimizer, plan: &PlanRef) -> Option<PlanRef> {
    let Node::Union { output, branches, .. } = &plan.input().node else {
        return None;
    };
    let whole = decompose(plan, optimizer.columns)
        .filter(|whole| whole.calls.iter().all(|(_, call)| !call.distinct))?;
    let parts: Vec<Expr> = whole
        .groups
        .iter()
        .map(|(_, expr)| expr.clone())
        .chain(whole.calls.iter().map(|(_, call)| call.expr()))
        .collect();
    let (mut inputs, mut partial_columns) = (Vec::new(), Vec::new());
    for (input, branch) in plan.input().inputs.iter().zip(branches) {
        let (input, renaming) = exprs::inline_extend(input, exprs::renaming(output, branch));
        let mut definitions: Vec<_> =
            parts.iter().map(|part| optimizer.columns.define(exprs::substitute(part, &renaming))).collect();
        partial_columns.push(definitions.iter().map(|(id, _)| *id).collect());
        let aggregates = definitions.split_off(whole.groups.len());
        inputs.push(fold_joins::apply(
            optimizer,
            &input.under(Node::Aggregate { groups: definitions, aggregates }),
        ));
    }
    if parts.is_empty() || inputs.iter().all(|input| input.as_scan().is_none()) {
        return None;
    }
    let columns = &mut *optimizer.columns;
    let merged: Vec<_> = parts.into_iter().map(|part| columns.define(part).0).collect();
    let union = Plan::new(
        Node::Union { output: merged.clone(), branches: partial_columns, pace: Pace::Together },
        inputs,
    );
    let (merged_groups, merged_calls) = merged.split_at(whole.groups.len());
    let groups =
        whole.groups.iter().zip(merged_groups).map(|((id, _), merged)| (*id, merged.expr())).collect();
    let calls = whole
        .calls
        .iter()
        .zip(merged_calls)
        .map(|((id, call), merged)| (*id, combining(call, *merged)))
        .collect();
    Some(finish(&union, plan, Decomposed { groups, calls, afterwards: whole.afterwards }, columns))
}

/// The final aggregation, with each result in the column and the type that `original` gave it.
fn finish(input: &PlanRef, original: &PlanRef, aggregation: Decomposed, columns: &mut Columns) -> PlanRef {
    let was_count = |id: ColumnId| {
        let Node::Aggregate { aggregates, .. } = &original.node else { return false };
        aggregates.iter().any(|(own, call)| {
            *own == id && Call::of(call).is_some_and(|call| call.function == Function::Count)
        })
    };
    let (mut aggregates, mut results) = (Vec::new(), Vec::new());
    for (id, call) in aggregation.calls {
        let (combined, expr) = columns.define(call.expr());
        aggregates.push((combined, expr));
        let mut result = exprs::cast_to(combined.expr(), columns.data_type(id), columns);
        if was_count(id) {
            // A sum of no counts is NULL, but a count of no rows is 0.
            let is_null = Box::new(result.clone().is_null());
            result =
                Expr::Case(Case::new(None, vec![(is_null, Box::new(lit(0i64)))], Some(Box::new(result))));
        }
        results.push((id, result));
    }
    input
        .under(Node::Aggregate { groups: aggregation.groups, aggregates })
        .extended(results)
        .extended(aggregation.afterwards)
}
