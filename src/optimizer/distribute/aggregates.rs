//! An aggregation in partitions: each aggregates its own rows, and the partial results are combined.

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;
use ladle_adapters::AggregateFunction as Function;

use crate::optimizer::aggregate_calls::{Call, Decomposed, decompose};
use crate::optimizer::partial_aggregates::{combining, finish};
use crate::plan::{Columns, Node, PlanRef, Route, exprs};

/// With fewer rows in a group, aggregating twice costs more than shuffling them.
const LEAST_GROUP_ROWS: f64 = 2.0;

/// `input` takes the place of that of `plan`, which has groups.
pub(super) fn by_group(plan: &PlanRef, input: &PlanRef, columns: &mut Columns) -> PlanRef {
    let shuffle = |groups| Node::Shuffle(Route::hashing(groups, true));
    let shrinks = plan.rows() * LEAST_GROUP_ROWS <= input.rows();
    shrinks.then(|| in_two_steps(plan, input, columns, shuffle)).flatten().unwrap_or_else(|| {
        let Node::Aggregate { groups, .. } = &plan.node else { return plan.clone() };
        plan.with_inputs(vec![input.under(shuffle(groups.iter().map(|(_, group)| group.clone()).collect()))])
    })
}

pub(super) fn has_two_steps(plan: &PlanRef, columns: &mut Columns) -> bool {
    decompose(plan, columns).is_some_and(|whole| distinct_arguments(&whole).len() <= 1)
}

/// `between` makes the node that brings the partial results of a group together.
pub(super) fn in_two_steps(
    plan: &PlanRef,
    input: &PlanRef,
    columns: &mut Columns,
    between: impl FnOnce(Vec<Expr>) -> Node,
) -> Option<PlanRef> {
    let whole = decompose(plan, columns)?;
    // Equal values must meet, so that only one partition counts them.
    let input = match &distinct_arguments(&whole)[..] {
        [] => input.clone(),
        [argument] => input.under(Node::Shuffle(Route::hashing(vec![argument.clone()], false))),
        _ => return None,
    };
    let mut rest = Decomposed { groups: Vec::new(), calls: Vec::new(), afterwards: whole.afterwards };
    let (mut groups, mut aggregates) = (Vec::new(), Vec::new());
    for (id, group) in whole.groups {
        let (own, group) = columns.define(group);
        groups.push((own, group));
        rest.groups.push((id, own.expr()));
    }
    for (id, call) in whole.calls {
        let (own, partial) = columns.define(widened(call.clone(), columns).expr());
        aggregates.push((own, partial));
        rest.calls.push((id, combining(&call, own)));
    }
    let between = between(rest.groups.iter().map(|(_, group)| group.clone()).collect());
    Some(finish(&input.under(Node::Aggregate { groups, aggregates }).under(between), plan, rest, columns))
}

fn distinct_arguments(whole: &Decomposed) -> Vec<Expr> {
    let distinct = whole.calls.iter().filter(|(_, call)| call.distinct);
    let mut arguments: Vec<_> = distinct.filter_map(|(_, call)| call.argument.clone()).collect();
    arguments.dedup();
    arguments
}

/// A part of a sum can overflow where the whole does not.
fn widened(call: Call, columns: &Columns) -> Call {
    match call.argument {
        Some(argument) if call.function == Function::Sum && columns.type_of(&argument).is_integer() => {
            Call { argument: Some(exprs::cast_to(argument, &DataType::Decimal128(20, 0), columns)), ..call }
        }
        _ => call,
    }
}
