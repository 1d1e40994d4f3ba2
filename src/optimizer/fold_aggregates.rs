//! Has a source group and aggregate its own rows. DISTINCT is a grouping with no aggregates.

use ladle_adapters::Expr as SourceExpr;

use super::aggregate_calls::{Decomposed, decompose};
use super::{cost, to_source};
use crate::plan::{Columns, Node, Plan, PlanRef, Scan};

/// `plan` is an Aggregate.
pub(super) fn fold(plan: &PlanRef, columns: &mut Columns) -> Option<PlanRef> {
    plan.input().as_scan()?;
    let decomposed = decompose(plan, columns)?;
    Some(grouped(plan.input(), &decomposed, columns)?.extended(decomposed.afterwards))
}

/// The scan that computes the groups and the calls, if `input` is a scan whose source can.
pub(super) fn grouped(input: &PlanRef, aggregation: &Decomposed, columns: &Columns) -> Option<PlanRef> {
    let rows =
        input.as_scan().filter(|scan| scan.query.group_by.is_none() && scan.query.order_by.is_empty())?;
    let mut scan = Scan { columns: Vec::new(), ..rows.clone() };
    scan.query.outputs.clear();
    let mut group_by = Vec::new();
    for (id, expr) in &aggregation.groups {
        // A source would take a constant for the position of an output.
        let key = to_source::expr(expr, rows, columns).filter(|_| expr.any_column_refs())?;
        scan.add_output(*id, key.clone());
        group_by.push(key);
    }
    scan.query.group_by = Some(group_by);
    for (id, call) in &aggregation.calls {
        let argument = match &call.argument {
            Some(argument) => Some(Box::new(to_source::expr(argument, rows, columns)?)),
            None => None,
        };
        let data_type = columns.data_type(*id).clone();
        scan.add_output(
            *id,
            SourceExpr::Aggregate { function: call.function, argument, distinct: call.distinct, data_type },
        );
    }
    scan.estimate = input
        .under(Node::Aggregate { groups: aggregation.groups.clone(), aggregates: Vec::new() })
        .estimate
        .clone();
    scan.work += rows.estimate.rows * cost::GROUP_ROW;
    (!scan.columns.is_empty() && scan.accepts(&scan.query)).then(|| Plan::scan(scan))
}
