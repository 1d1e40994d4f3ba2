//! Moves each condition as far down as it can go, and finds the keys of joins.
//!
//! A volatile condition stays where it was written: anywhere else it would be drawn for other rows.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Column, DFSchema, JoinType, NullEquality};
use datafusion::logical_expr::{BinaryExpr, EmptyRelation, Expr, Join, LogicalPlan, Operator};

use super::Simplifier;
use super::implied::{rejects_nulls, spread, weaken_to};
use crate::bind::build::{self, JoinKind};
use crate::bind::exprs::{
    all_of, conjuncts, contains, is_never_true, is_within, size, substitute, truth, unaliased,
};
use crate::bind::size::{MOST_RESTATED_PARTS, measure};
use crate::error::{EngineResult, Result};

/// Beyond this, the copies of a long list in each branch of a union cost more than they save.
const MOST_SPREAD_PARTS: usize = 10_000_000;

/// `plan` with `conditions`, none of them volatile, applied to its rows.
#[recursive::recursive]
pub(super) fn push_down(
    plan: LogicalPlan,
    mut conditions: Vec<Expr>,
    simplifier: &Simplifier,
) -> Result<LogicalPlan> {
    conditions.retain(|condition| truth(condition) != Some(true));
    if conditions.iter().any(is_never_true) {
        let schema = Arc::clone(plan.schema());
        return Ok(LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema }));
    }
    let push = |input, conditions| push_down(Arc::unwrap_or_clone(input), conditions, simplifier);
    match plan {
        LogicalPlan::Filter(filter) => {
            let (volatile, own) = conjuncts(filter.predicate).into_iter().partition(Expr::is_volatile);
            build::filter(push(filter.input, [own, conditions].concat())?, volatile)
        }
        LogicalPlan::Sort(sort) => build::sort(push(sort.input, conditions)?, sort.expr),
        LogicalPlan::Projection(node) => {
            let (below, above) = restate(conditions, &node.schema, &node.expr, &node.input, simplifier)?;
            build::filter(build::project(push(node.input, below)?, node.expr)?, above)
        }
        LogicalPlan::Aggregate(node) => {
            let (below, above) = match node.group_expr.is_empty() {
                true => (Vec::new(), conditions),
                false => restate(conditions, &node.schema, &node.group_expr, &node.input, simplifier)?,
            };
            build::filter(build::aggregate(push(node.input, below)?, node.group_expr, node.aggr_expr)?, above)
        }
        LogicalPlan::Window(node) => {
            let keys = match node.window_expr.first().map(unaliased) {
                Some(Expr::WindowFunction(call)) => call.params.partition_by.as_slice(),
                _ => &[],
            };
            let (below, above) = conditions.into_iter().partition(|condition| {
                !contains(condition, |part| matches!(part, Expr::Column(_)) && !keys.contains(part))
            });
            build::filter(build::window(push(node.input, below)?, node.window_expr)?, above)
        }
        LogicalPlan::Union(node) => {
            let mut room = MOST_SPREAD_PARTS / node.inputs.len();
            let (below, above): (Vec<_>, Vec<_>) = conditions.into_iter().partition(|condition| {
                room.checked_sub(measure(condition).0).map(|left| room = left).is_some()
            });
            let inputs = node.inputs.into_iter().map(|input| push(input, below.clone()));
            build::filter(build::union(inputs.collect::<Result<_>>()?, &node.schema.columns())?, above)
        }
        LogicalPlan::Join(join) => match strengthen(join, &conditions)? {
            join if join.join_type == JoinType::Inner => {
                inner_joins(LogicalPlan::Join(join), conditions, simplifier)
            }
            join => other_join(join, conditions, simplifier),
        },
        _ if plan.inputs().is_empty() => build::filter(plan, conditions),
        _ => {
            // A recursive query matches the columns of its inputs by position.
            let inputs = plan.inputs().into_iter().map(|input| {
                let pushed = push_down(input.clone(), Vec::new(), simplifier)?;
                if matches!(plan, LogicalPlan::RecursiveQuery(_)) {
                    build::project(pushed, build::columns(input))
                } else {
                    Ok(pushed)
                }
            });
            build::filter(build::with_inputs(&plan, inputs.collect::<Result<_>>()?)?, conditions)
        }
    }
}

/// Splits conditions into those restated over a node's input, given the definitions of the node's
/// leading columns, and those that stay above it.
fn restate(
    conditions: Vec<Expr>,
    schema: &DFSchema,
    definitions: &[Expr],
    input: &LogicalPlan,
    simplifier: &Simplifier,
) -> Result<(Vec<Expr>, Vec<Expr>)> {
    let (mut below, mut above) = (Vec::new(), Vec::new());
    if conditions.is_empty() {
        return Ok((below, above));
    }
    let defined =
        schema.columns().into_iter().zip(definitions).filter(|(_, definition)| !definition.is_volatile());
    let values: HashMap<Column, Expr> =
        defined.map(|(column, definition)| (column, unaliased(definition).clone())).collect();
    for condition in conditions {
        let is_defined = condition.column_refs().into_iter().all(|column| values.contains_key(column));
        match is_defined.then(|| substitute(condition.clone(), &values)).transpose()? {
            Some(restated) if size(&restated) <= size(&condition).max(MOST_RESTATED_PARTS) => {
                below.extend(conjuncts(simplifier.expr(restated, input.schema())?));
            }
            _ => above.push(condition),
        }
    }
    Ok((below, above))
}

/// An outer join need not pad the rows that the conditions above it will drop.
fn strengthen(join: Join, conditions: &[Expr]) -> Result<Join> {
    let is_required =
        |side: &LogicalPlan| conditions.iter().any(|condition| rejects_nulls(condition, side.schema()));
    let (left, kind, right) = match join.join_type {
        JoinType::Left if is_required(&join.right) => (join.left, JoinKind::Inner, join.right),
        JoinType::Full => match (is_required(&join.left), is_required(&join.right)) {
            (true, true) => (join.left, JoinKind::Inner, join.right),
            (true, false) => (join.left, JoinKind::Left, join.right),
            (false, true) => (join.right, JoinKind::Left, join.left),
            (false, false) => return Ok(join),
        },
        _ => return Ok(join),
    };
    build::join(
        Arc::unwrap_or_clone(left),
        &kind,
        Arc::unwrap_or_clone(right),
        join.filter.into_iter().collect(),
    )
}

/// Takes a tree of inner joins apart, and joins its inputs again with no needless cross product.
fn inner_joins(plan: LogicalPlan, mut conditions: Vec<Expr>, simplifier: &Simplifier) -> Result<LogicalPlan> {
    let schema = Arc::clone(plan.schema());
    let mut inputs = Vec::new();
    gather(plan, &mut inputs, &mut conditions)?;
    let links = conditions.clone();
    spread(&mut conditions, &links, &schema, simplifier)?;
    let mut waiting = Vec::new();
    for input in inputs {
        let mut own: Vec<_> =
            conditions.extract_if(.., |condition| is_within(condition, input.schema())).collect();
        own.extend(conditions.iter().filter_map(|condition| weaken_to(condition, input.schema())));
        waiting.push(push_down(input, own, simplifier)?);
    }
    let mut joined = waiting.remove(0);
    while !waiting.is_empty() {
        let has_key = |input: &LogicalPlan| {
            conditions.iter().any(|condition| as_key(condition, joined.schema(), input.schema()).is_some())
        };
        let next = waiting.remove(waiting.iter().position(has_key).unwrap_or(0));
        let both = joined.schema().join(next.schema()).lift()?;
        let on = conditions.extract_if(.., |condition| is_within(condition, &both)).collect();
        joined = keyed_join(joined, &JoinKind::Inner, next, on)?;
    }
    Ok(joined)
}

#[recursive::recursive]
fn gather(plan: LogicalPlan, inputs: &mut Vec<LogicalPlan>, conditions: &mut Vec<Expr>) -> Result<()> {
    match plan {
        LogicalPlan::Filter(filter) if !filter.predicate.is_volatile() => {
            conditions.splice(..0, conjuncts(filter.predicate));
            gather(Arc::unwrap_or_clone(filter.input), inputs, conditions)?;
        }
        LogicalPlan::Join(join) => match strengthen(join, conditions)? {
            join if join.join_type != JoinType::Inner => inputs.push(LogicalPlan::Join(join)),
            join if join.filter.as_ref().is_some_and(Expr::is_volatile) => {
                let volatile = join.filter.clone().into_iter().collect();
                inputs.push(build::filter(LogicalPlan::Join(Join { filter: None, ..join }), volatile)?);
            }
            join => {
                conditions.splice(..0, join.filter.into_iter().flat_map(conjuncts));
                gather(Arc::unwrap_or_clone(join.left), inputs, conditions)?;
                gather(Arc::unwrap_or_clone(join.right), inputs, conditions)?;
            }
        },
        other => inputs.push(other),
    }
    Ok(())
}

fn other_join(join: Join, mut above: Vec<Expr>, simplifier: &Simplifier) -> Result<LogicalPlan> {
    let kind = JoinKind::of(&join);
    let (left, right) = (Arc::unwrap_or_clone(join.left), Arc::unwrap_or_clone(join.right));
    let mut on = join.filter.map(conjuncts).unwrap_or_default();
    on.retain(|condition| truth(condition) != Some(true));
    let is_about = |condition: &Expr, side: &LogicalPlan| {
        !condition.is_volatile() && is_within(condition, side.schema())
    };
    let (mut to_left, mut to_right) = (Vec::new(), Vec::new());
    if kind != JoinKind::Full {
        to_left.extend(above.extract_if(.., |condition| is_about(condition, &left)));
    }
    if kind == JoinKind::Semi {
        to_left.extend(on.extract_if(.., |condition| is_about(condition, &left)));
    }
    if !matches!(kind, JoinKind::Full | JoinKind::NotIn) {
        // What holds for every left row that counts also holds for its matches.
        let mut facts = [to_left.clone(), on.clone()].concat();
        if let LogicalPlan::Filter(filter) = &left {
            facts.extend(conjuncts(filter.predicate.clone()));
        }
        facts.retain(|fact| fact.any_column_refs() && is_about(fact, &left));
        spread(&mut facts, &on, &Arc::new(left.schema().join(right.schema()).lift()?), simplifier)?;
        to_right.extend(on.extract_if(.., |condition| is_about(condition, &right)));
        to_right.extend(facts.into_iter().filter(|fact| is_about(fact, &right)));
    }
    let (left, right) = (push_down(left, to_left, simplifier)?, push_down(right, to_right, simplifier)?);
    build::filter(keyed_join(left, &kind, right, on)?, above)
}

/// The left side, the right side and the operator of an equality between two inputs.
fn as_key<'a>(
    condition: &'a Expr,
    left: &DFSchema,
    right: &DFSchema,
) -> Option<(&'a Expr, &'a Expr, Operator)> {
    let Expr::BinaryExpr(BinaryExpr {
        left: a,
        op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
        right: b,
    }) = condition
    else {
        return None;
    };
    let is_key_of = |key: &Expr, side| key.any_column_refs() && is_within(key, side) && !key.is_volatile();
    let (a, b) = [(a, b), (b, a)].into_iter().find(|(a, b)| is_key_of(a, left) && is_key_of(b, right))?;
    Some((a, b, *op))
}

fn keyed_join(left: LogicalPlan, kind: &JoinKind, right: LogicalPlan, on: Vec<Expr>) -> Result<LogicalPlan> {
    let mut join = build::join(left, kind, right, Vec::new())?;
    let (left, right) = (join.left.schema(), join.right.schema());
    if *kind == JoinKind::NotIn && !matches!(&on[..], [only] if as_key(only, left, right).is_some()) {
        // A side was folded to a constant.
        let may_match = on.into_iter().map(Expr::is_not_false).collect();
        return Ok(LogicalPlan::Join(Join { filter: all_of(may_match), null_aware: false, ..join }));
    }
    // All keys of a join treat NULL alike.
    let is_strict =
        on.iter().any(|condition| matches!(as_key(condition, left, right), Some((.., Operator::Eq))));
    let mut rest = Vec::new();
    for condition in on {
        match as_key(&condition, left, right).filter(|(.., op)| (*op == Operator::Eq) == is_strict) {
            Some((a, b, _)) => join.on.push((a.clone(), b.clone())),
            None => rest.push(condition),
        }
    }
    if !is_strict && !join.on.is_empty() {
        join.null_equality = NullEquality::NullEqualsNull;
    }
    Ok(LogicalPlan::Join(Join { filter: all_of(rest), ..join }))
}
