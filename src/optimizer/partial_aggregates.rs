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
use super::key_shipping::scan_cost;
use super::region::Region;
use super::{Optimizer, cost, fold_joins, order_joins};
use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Pace, Plan, PlanRef, exprs};
use crate::semantics;

/// Grouping costs a source several times what sending a row does, so it must save this much.
const MIN_SHRINK: f64 = 4.0;
/// With more groups a source sorts on disk or walks an index, which costs several times more again.
const GROUPS_IN_MEMORY: f64 = 150_000.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match &plan.node {
        Node::Aggregate { .. } if matches!(plan.input().node, Node::Union { .. }) => {
            below_union(optimizer, plan)
        }
        Node::Aggregate { .. } => below_joins(optimizer, plan).filter(|partial| {
            // Shipping keys to an ungrouped table may be cheaper still.
            let slack = if cost::is_priced(plan) { 1.0 } else { 1.5 };
            order_joins::cost_of(partial, optimizer.columns)
                < slack * order_joins::cost_of(plan, optimizer.columns)
        }),
        Node::Join(join) => distinct_matches(join, plan, optimizer.columns),
        _ => None,
    })
}

/// A semi or anti join only asks whether a match exists, so its right side needs no duplicates.
fn distinct_matches(join: &Join, plan: &PlanRef, columns: &mut Columns) -> Option<PlanRef> {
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
    if cost::is_priced(rows) {
        return scan_cost(groups) < scan_cost(rows);
    }
    let shrink = if groups.rows() > GROUPS_IN_MEMORY { MIN_SHRINK * MIN_SHRINK } else { MIN_SHRINK };
    groups.rows() * shrink <= rows.rows()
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

fn below_joins(optimizer: &mut Optimizer, plan: &PlanRef) -> Option<PlanRef> {
    let joined = plan.input();
    let whole = decompose(plan, optimizer.columns)?;
    if let Some(region) = Region::of(joined, optimizer.columns) {
        let mut region = fold_joins::fold_modest_pairs(region, optimizer.columns);
        let joined_on = region.columns_used();
        let rest = reduce(optimizer, &mut region.leaves, joined_on, whole, false)?;
        return Some(finish(&region.rejoin(optimizer.columns), plan, rest, optimizer.columns));
    }
    if !matches!(&joined.node, Node::Join(join) if join.kind == JoinKind::Left && !join.is_volatile()) {
        return None;
    }
    let mut inputs = joined.inputs.clone();
    let joined_on = joined.node.exprs().into_iter().flat_map(exprs::columns_of).collect();
    let rest = reduce(optimizer, &mut inputs[1..], joined_on, whole, true)?;
    Some(finish(&joined.with_inputs(inputs), plan, rest, optimizer.columns))
}

/// Groups the leaves that this shrinks, and returns what is left to do above their join.
/// With `may_be_missing`, a leaf is the right side of a left join.
fn reduce(
    optimizer: &mut Optimizer,
    leaves: &mut [PlanRef],
    mut joined_on: HashSet<ColumnId>,
    Decomposed { groups, calls, afterwards }: Decomposed,
    may_be_missing: bool,
) -> Option<Decomposed> {
    let mut pending: Vec<_> =
        calls.into_iter().map(|(id, call)| Pending { id, call, done_by: None }).collect();
    joined_on.extend(groups.iter().flat_map(|(_, expr)| exprs::columns_of(expr)));
    let mut counts = Vec::new();
    for leaf in leaves {
        let columns = &mut *optimizer.columns;
        // An argument must not fail on rows that the join would drop, nor have a value for a missing row.
        let is_safe = |argument: &Expr| match may_be_missing {
            true => exprs::underlying_column(argument, columns).is_some(),
            false => cannot_fail(argument, columns),
        };
        let is_own = |call: &Call| {
            !call.distinct
                && call.argument.as_ref().is_some_and(|argument| leaf.provides(argument) && is_safe(argument))
        };
        let (own, others): (Vec<_>, Vec<_>) = (0..pending.len()).partition(|&i| is_own(&pending[i].call));
        let mut kept = joined_on.clone();
        kept.extend(others.iter().flat_map(|&i| &pending[i].call.argument).flat_map(exprs::columns_of));
        let calls = own.iter().map(|&i| pending[i].call.clone()).chain([Call::count_rows()]);
        let calls: Vec<_> = calls.map(|call| (columns.define(call.expr()).0, call)).collect();
        let partial = Decomposed { groups: own_columns(leaf, &kept), calls, afterwards: Vec::new() };
        let reduced = grouped(leaf, &partial, columns).or_else(|| in_each_branch(optimizer, leaf, &partial));
        // With no groups there is one row even of none, which a join would take for a match.
        let Some(reduced) = reduced.filter(|reduced| !partial.groups.is_empty() && shrinks(leaf, reduced))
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
    let weight = |count: &ColumnId| if may_be_missing { or_else(count.expr(), 1) } else { count.expr() };
    let mut calls = Vec::new();
    for Pending { id, call, done_by } in pending {
        let repeats = counts.iter().filter(|count| Some(**count) != done_by).map(weight);
        calls.push((id, weighted(call, repeats.reduce(semantics::multiply), optimizer.columns)?));
    }
    Some(Decomposed { groups, calls, afterwards })
}

fn or_else(count: Expr, if_null: i64) -> Expr {
    Expr::Case(Case::new(
        None,
        vec![(Box::new(count.clone().is_null()), Box::new(lit(if_null)))],
        Some(Box::new(count)),
    ))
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
pub(super) fn combining(call: &Call, column: ColumnId) -> Call {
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
    let whole = decompose(plan, optimizer.columns)?;
    let columns = &mut *optimizer.columns;
    let mut partial = Decomposed { groups: Vec::new(), calls: Vec::new(), afterwards: Vec::new() };
    let mut rest = Decomposed { groups: Vec::new(), calls: Vec::new(), afterwards: whole.afterwards };
    let group_by = |expr: Expr, partial: &mut Decomposed, columns: &mut Columns| {
        let known = partial.groups.iter().find(|(_, known)| *known == expr).map(|(id, _)| *id);
        known.unwrap_or_else(|| {
            partial.groups.push(columns.define(expr));
            partial.groups[partial.groups.len() - 1].0
        })
    };
    for (id, expr) in whole.groups {
        rest.groups.push((id, group_by(expr, &mut partial, columns).expr()));
    }
    for (id, call) in whole.calls {
        let combined = match call.argument.clone().filter(|_| call.distinct) {
            // Each branch sends its distinct values.
            Some(argument) => {
                Call { argument: Some(group_by(argument, &mut partial, columns).expr()), ..call }
            }
            None => {
                let (part, _) = columns.define(call.expr());
                partial.calls.push((part, call.clone()));
                combining(&call, part)
            }
        };
        rest.calls.push((id, combined));
    }
    Some(finish(&in_each_branch(optimizer, plan.input(), &partial)?, plan, rest, optimizer.columns))
}

/// A union of the branches of `union`, each aggregated by itself, if a source does that for any.
fn in_each_branch(optimizer: &mut Optimizer, union: &PlanRef, partial: &Decomposed) -> Option<PlanRef> {
    let Node::Union { output, branches, .. } = &union.node else {
        return None;
    };
    let calls = partial.calls.iter().map(|(id, call)| (*id, call.expr()));
    let (ids, parts): (Vec<_>, Vec<_>) = partial.groups.iter().cloned().chain(calls).unzip();
    let (mut inputs, mut partial_columns) = (Vec::new(), Vec::new());
    for (input, branch) in union.inputs.iter().zip(branches) {
        let (input, renaming) = exprs::inline_extend(input, exprs::renaming(output, branch));
        let mut groups: Vec<_> =
            parts.iter().map(|part| optimizer.columns.define(exprs::substitute(part, &renaming))).collect();
        partial_columns.push(groups.iter().map(|(id, _)| *id).collect());
        let aggregates = groups.split_off(partial.groups.len());
        let aggregated = fold_joins::apply(optimizer, &input.under(Node::Aggregate { groups, aggregates }));
        inputs.push(apply(optimizer, &aggregated));
    }
    let is_grouped = |plan: &&Plan| plan.as_scan().is_some_and(|scan| scan.query.group_by.is_some());
    let helps = !parts.is_empty() && inputs.iter().any(|input| input.nodes().iter().any(is_grouped));
    helps.then(|| {
        Plan::new(Node::Union { output: ids, branches: partial_columns, pace: Pace::Together }, inputs)
    })
}

/// The final aggregation, with each result in the column and the type that `original` gave it.
pub(super) fn finish(
    input: &PlanRef,
    original: &PlanRef,
    aggregation: Decomposed,
    columns: &mut Columns,
) -> PlanRef {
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
            result = or_else(result, 0);
        }
        results.push((id, result));
    }
    input
        .under(Node::Aggregate { groups: aggregation.groups, aggregates })
        .extended(results)
        .extended(aggregation.afterwards)
}
