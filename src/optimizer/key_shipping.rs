//! Finds the scans in which a join's keys can be looked up, and what that costs.

use datafusion::logical_expr::Expr;

use super::{cost, to_source};
use crate::plan::{Columns, KeyPart, Node, Plan, PlanRef, Shipping, exprs, values};
use crate::semantics;

/// `plan` with its scans ready to take values of `key`, if all of them can. It is run again for each
/// batch of keys, so it must be repeatable.
pub(super) fn shippable(
    plan: &PlanRef,
    key: &[Expr],
    columns: &Columns,
    full_scan: f64,
) -> Option<(PlanRef, Shipping)> {
    let sendable = key.iter().enumerate().filter(|(_, part)| values::is_key_type(&columns.type_of(part)));
    let parts: Vec<_> = sendable.map(|(position, part)| (position, part.clone())).collect();
    let mut costs = Shipping { per_batch: 0.0, per_key: 0.0, per_row: 0.0, source_scan: 0.0, full_scan };
    let keyed = plan.is_repeatable().then(|| with_keys(plan, parts, columns, &mut costs))??;
    Some((keyed, costs))
}

fn with_keys(
    plan: &PlanRef,
    parts: Vec<(usize, Expr)>,
    columns: &Columns,
    costs: &mut Shipping,
) -> Option<PlanRef> {
    let restated = |definitions| {
        parts.iter().map(|(position, part)| (*position, exprs::substitute(part, &definitions))).collect()
    };
    let inputs = match &plan.node {
        Node::Scan(scan) => {
            let takes = |(position, part): &(usize, Expr)| {
                let expr = to_source::expr(
                    uncast(part, columns).any_column_refs().then(|| uncast(part, columns))?,
                    scan,
                    columns,
                )?;
                let is_grouped_by = scan.query.group_by.as_ref().is_none_or(|groups| groups.contains(&expr));
                (is_grouped_by && scan.accepts_keys(vec![expr.clone()]))
                    .then_some(KeyPart { position: *position, expr })
            };
            let mut scan = scan.as_ref().clone();
            scan.keyed = parts.iter().filter_map(takes).collect();
            let key: Vec<_> = scan.keyed.iter().map(|part| part.expr.clone()).collect();
            if key.is_empty() || (key.len() > 1 && !scan.accepts_keys(key.clone())) {
                return None;
            }
            let (per_batch, per_key, per_row) = cost::key_list(&scan, &key);
            costs.per_batch += per_batch;
            costs.per_key += per_key;
            costs.source_scan += scan.work;
            costs.per_row = costs.per_row.max(per_row);
            return Some(Plan::scan(scan));
        }
        Node::Filter(_) => vec![with_keys(plan.input(), parts, columns, costs)?],
        // Parts that are not made of the input's columns are found out at the scan, and left to the join.
        Node::Extend(definitions) | Node::Aggregate { groups: definitions, .. } => {
            let is_visible = |(_, part): &(usize, Expr)| plan.input().provides(part);
            let parts: Vec<_> = restated(definitions.iter().cloned().collect());
            vec![with_keys(plan.input(), parts.into_iter().filter(is_visible).collect(), columns, costs)?]
        }
        Node::Union { output, branches, .. } => {
            let branch = |(input, own): (&PlanRef, &Vec<_>)| {
                with_keys(input, restated(exprs::renaming(output, own)), columns, costs)
            };
            plan.inputs.iter().zip(branches).map(branch).collect::<Option<_>>()?
        }
        _ => return None,
    };
    Some(plan.with_inputs(inputs))
}

/// A key is converted to the column's type before it is sent, so that the column's index is used.
fn uncast<'a>(part: &'a Expr, columns: &Columns) -> &'a Expr {
    let part = exprs::without_widening(part, columns);
    let undoable =
        semantics::as_cast(part).filter(|(operand, to)| values::can_undo_cast(&columns.type_of(operand), to));
    undoable.map_or(part, |(operand, _)| operand)
}
