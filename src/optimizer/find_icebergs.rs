//! Finds the joins of which only keys with many rows are wanted.
//!
//! In `r JOIN s ON r.k = s.k GROUP BY r.k HAVING count(*) >= 10`, a key needs ten pairs of rows. If it
//! is unique in `r`, it needs ten rows of `s`, and RAMJ can prune any bucket that has fewer. This is
//! noted before partial aggregates turn the count into a sum.

use std::collections::BTreeSet;

use datafusion::logical_expr::Expr;
use ladle_adapters::{AggregateFunction, CompareOp, Expr as SourceExpr, Value};

use super::aggregate_calls::Call;
use super::ramj_inputs::Input;
use super::{Optimizer, to_source};
use crate::plan::{ColumnId, Columns, Join, Node, Plan, PlanRef, Scan, estimate, exprs};
use crate::stats::Predicate;

pub(super) struct Iceberg {
    /// The columns of the join's keys, by which it is known again.
    key: BTreeSet<ColumnId>,
    pub least_pairs: u64,
    /// Key columns of each input that must have that many rows by itself.
    counted: Vec<ColumnId>,
}

impl Iceberg {
    pub fn is_about(&self, join: &Join) -> bool {
        self.key == key_columns(join)
    }

    pub fn least_rows_of(&self, input: &Plan) -> u64 {
        if self.counted.iter().any(|id| input.columns.contains(id)) { self.least_pairs } else { 1 }
    }
}

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    optimizer.icebergs = plan.nodes().into_iter().filter_map(|plan| find(plan, optimizer.columns)).collect();
    plan.clone()
}

/// The rows that a group needs to pass the scan's own HAVING.
pub(super) fn least_rows_in_group(scan: &Scan) -> u64 {
    scan.query.having.iter().map(least_at_source).fold(1, u64::max)
}

fn least_at_source(condition: &SourceExpr) -> u64 {
    match condition {
        SourceExpr::And(all) => all.iter().map(least_at_source).fold(1, u64::max),
        SourceExpr::Compare { op, left, right } => match (left.as_ref(), right.as_ref()) {
            (
                SourceExpr::Aggregate { function: AggregateFunction::Count, .. },
                SourceExpr::Literal { value, .. },
            ) => least_count(*op, value),
            _ => 1,
        },
        _ => 1,
    }
}

/// The least count for which `count op value` can hold.
fn least_count(op: CompareOp, value: &Value) -> u64 {
    let least = match (op, value) {
        (CompareOp::GtEq | CompareOp::Eq, Value::Int(bound)) => *bound,
        (CompareOp::Gt, Value::Int(bound)) => bound.saturating_add(1),
        _ => 1,
    };
    least.clamp(1, i64::MAX.into()) as u64
}

/// Any count in a group, of values or of distinct ones, is at most that of its rows.
fn least_in_engine(predicate: &Predicate, aggregates: &[(ColumnId, Expr)]) -> u64 {
    let is_count = |call: &Expr| Call::of(call).is_some_and(|call| call.function == AggregateFunction::Count);
    match predicate {
        Predicate::And(all) => all.iter().map(|part| least_in_engine(part, aggregates)).fold(1, u64::max),
        Predicate::Compare { column, op, value }
            if aggregates.iter().any(|(id, call)| id.0 == *column && is_count(call)) =>
        {
            least_count(*op, value)
        }
        _ => 1,
    }
}

fn find(plan: &Plan, columns: &Columns) -> Option<Iceberg> {
    let Node::Filter(conditions) = &plan.node else { return None };
    let grouped = below_row_operators(plan.input());
    let Node::Aggregate { groups, aggregates } = &grouped.node else { return None };
    let least =
        conditions.iter().map(|condition| least_in_engine(&estimate::predicate(condition), aggregates));
    let least_pairs = least.max().filter(|least| *least > 1)?;
    let joined = below_row_operators(grouped.input());
    let Node::Join(join) = &joined.node else { return None };
    let inputs = Input::both(joined, columns).filter(|_| join.is_plain_inner())?;
    if inputs.iter().any(|input| input.is_regrouped || !input.scan.is_ungrouped()) {
        return None;
    }
    let groups: Vec<&Expr> = groups.iter().map(|(_, expr)| exprs::without_widening(expr, columns)).collect();
    // A unique key may hold NULL many times, and those rows make one group.
    let grouped_by = |input: &Input| -> Vec<SourceExpr> {
        let never_null = |expr: &SourceExpr| match expr {
            SourceExpr::Column { table, column } => {
                !input.scan.query.tables[*table].columns[*column].nullable
            }
            _ => false,
        };
        groups
            .iter()
            .filter_map(|expr| to_source::expr(expr, input.scan, columns))
            .filter(never_null)
            .collect()
    };
    let is_group = |part: &Expr| groups.contains(&exprs::without_widening(part, columns));
    let has_one_key_per_group = join.keys.iter().all(|(left, right)| is_group(left) || is_group(right))
        || inputs.iter().any(|input| input.scan.is_unique_on(&grouped_by(input)));
    let has_one_row_per_group =
        |input: &Input| input.scan.is_unique_on(&[input.key.clone(), grouped_by(input)].concat());
    let key = key_columns(join);
    let counted = key.iter().copied().filter(|id| {
        let other = usize::from(joined.inputs[0].columns.contains(id));
        has_one_row_per_group(&inputs[other])
    });
    has_one_key_per_group.then(|| Iceberg { counted: counted.collect(), key: key.clone(), least_pairs })
}

/// Looks past the operators that drop rows or add columns.
fn below_row_operators(mut plan: &Plan) -> &Plan {
    while matches!(plan.node, Node::Filter(_) | Node::Extend(_)) {
        plan = plan.input();
    }
    plan
}

fn key_columns(join: &Join) -> BTreeSet<ColumnId> {
    join.keys.iter().flat_map(|(left, right)| [left, right]).flat_map(exprs::columns_of).collect()
}
