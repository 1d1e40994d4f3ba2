//! Moves conditions into the scans below them.
//!
//! An exact condition leaves the engine. A superset goes to the source and stays as well, so that no
//! rule mistakes the scan for the filtered rows. A local one only stays.

use datafusion::logical_expr::Expr;
use ladle_adapters::{CompareOp, Expr as SourceExpr, Support};

use super::{Optimizer, cost, to_source};
use crate::plan::{Columns, Node, Plan, PlanRef, Scan, estimate};

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match &plan.node {
        Node::Filter(conditions) => Some(filter(plan.input(), conditions, optimizer.columns)),
        _ => None,
    })
}

/// `input` with these conditions applied, at its source where that is possible.
pub(super) fn filter(input: &PlanRef, conditions: &[Expr], columns: &Columns) -> PlanRef {
    let Some((scan, earlier)) = filtered_scan(input) else {
        return input.filtered(conditions.to_vec());
    };
    let (mut pushed, mut exact, mut remaining) = (scan.clone(), Vec::new(), earlier.to_vec());
    for condition in conditions {
        match push(&mut pushed, condition, columns) {
            Support::Exact => exact.push(condition.clone()),
            _ => remaining.push(condition.clone()),
        }
    }
    pushed.estimate = estimate::filtered(&scan.estimate, &exact);
    let seeks: Vec<_> =
        exact.into_iter().filter(|condition| uses_index(condition, &pushed, columns)).collect();
    if !seeks.is_empty() {
        let found = estimate::filtered(&scan.estimate, &seeks).rows;
        pushed.work =
            pushed.work.min(cost::LOOKUP + found * cost::FETCH_ROW * scan.query.tables.len() as f64);
    }
    Plan::scan(pushed).filtered(remaining)
}

/// The scan that `plan` is, with the conditions that the engine applies to it.
pub(super) fn filtered_scan(plan: &Plan) -> Option<(&Scan, &[Expr])> {
    match &plan.node {
        Node::Scan(scan) => Some((scan, &[])),
        Node::Filter(conditions) => Some((plan.input().as_scan()?, conditions)),
        _ => None,
    }
}

fn push(scan: &mut Scan, condition: &Expr, columns: &Columns) -> Support {
    let Some(condition) = to_source::expr(condition, scan, columns) else {
        return Support::Local;
    };
    if scan.query.group_by.is_some() {
        scan.query.having.push(condition);
        if scan.accepts(&scan.query) {
            return Support::Exact;
        }
        scan.query.having.pop();
        return Support::Local;
    }
    let adapter = &scan.source.adapter;
    let support = if adapter.capabilities().filters {
        adapter.condition_support(&scan.query, &condition)
    } else {
        Support::Local
    };
    if matches!(support, Support::Exact | Support::Superset) && !scan.query.filters.contains(&condition) {
        scan.query.filters.push(condition);
    }
    support
}

fn uses_index(condition: &Expr, scan: &Scan, columns: &Columns) -> bool {
    fn seeks(condition: &SourceExpr, scan: &Scan) -> bool {
        match condition {
            SourceExpr::Compare { op, left, right } if *op != CompareOp::NotEq => {
                matches!(**right, SourceExpr::Literal { .. }) && cost::index_on(&scan.query, left).is_some()
            }
            SourceExpr::InList { operand, .. } => cost::index_on(&scan.query, operand).is_some(),
            SourceExpr::And(parts) => parts.iter().any(|part| seeks(part, scan)),
            SourceExpr::Or(parts) => parts.iter().all(|part| seeks(part, scan)),
            _ => false,
        }
    }
    to_source::expr(condition, scan, columns).is_some_and(|condition| seeks(&condition, scan))
}
