//! Has a source group and aggregate its own rows. DISTINCT is a grouping with no aggregates.

use arrow::datatypes::DataType;
use ladle_adapters::{CompareOp, Expr as SourceExpr, Value};

use super::aggregate_calls::{Decomposed, decompose};
use super::{cost, to_source};
use crate::plan::{Columns, Node, Plan, PlanRef, Scan};

/// `plan` is an Aggregate.
pub(super) fn fold(plan: &PlanRef, columns: &mut Columns) -> Option<PlanRef> {
    plan.input().as_scan()?;
    let decomposed = decompose(plan, columns)?;
    Some(grouped(plan.input(), &decomposed, columns)?.extended(decomposed.afterwards))
}

/// The groups and the calls as the source computes them, if `input` is a scan whose source can.
pub(super) fn grouped(input: &PlanRef, aggregation: &Decomposed, columns: &mut Columns) -> Option<PlanRef> {
    let rows =
        input.as_scan().filter(|scan| scan.query.group_by.is_none() && scan.query.order_by.is_empty())?;
    let mut scan = Scan { columns: Vec::new(), ..rows.clone() };
    scan.query.outputs.clear();
    let mut group_by = Vec::new();
    // A source would take a constant for the position of an output.
    let (groups, constants): (Vec<_>, Vec<_>) =
        aggregation.groups.iter().cloned().partition(|(_, expr)| expr.any_column_refs());
    for (id, expr) in &groups {
        let key = to_source::expr(expr, rows, columns)?;
        scan.add_output(*id, key.clone());
        group_by.push(key);
    }
    if groups.is_empty() && !constants.is_empty() {
        // A constant makes one group of some rows, but none of no rows.
        let zero = SourceExpr::Literal { value: Value::Int(0), data_type: DataType::Int64 };
        scan.query.having.push(SourceExpr::count_rows().compare(CompareOp::Gt, zero));
        scan.add_output(columns.add("count(*)", DataType::Int64), SourceExpr::count_rows());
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
    scan.estimate = input.under(Node::Aggregate { groups, aggregates: Vec::new() }).estimate.clone();
    scan.work += rows.estimate.rows * cost::GROUP_ROW;
    (!scan.columns.is_empty() && scan.accepts(&scan.query)).then(|| Plan::scan(scan).extended(constants))
}
