//! Finds the scans in which a join's keys can be looked up, and what that costs.

use datafusion::logical_expr::Expr;

use super::{cost, to_source};
use crate::plan::{
    Columns, Join, JoinKind, JoinMethod, KeyPart, Node, Plan, PlanRef, Scan, Shipping, Streaming, exprs,
    values,
};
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
    let mut costs = Shipping {
        per_batch: 0.0,
        per_key: 0.0,
        per_row: 0.0,
        source_scan: 0.0,
        full_scan,
        is_priced: false,
    };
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
            costs.is_priced |= scan.byte_price > 0.0;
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
                let mut own_costs = *costs;
                let keyed = with_keys(input, restated(exprs::renaming(output, own)), columns, &mut own_costs);
                // A branch that takes no keys is read whole for each batch.
                *costs = if keyed.is_some() {
                    own_costs
                } else {
                    Shipping { per_batch: costs.per_batch + scan_cost(input), ..*costs }
                };
                keyed
            };
            let keyed: Vec<_> = plan.inputs.iter().zip(branches).map(branch).collect();
            keyed.iter().find(|keyed| keyed.is_some())?;
            keyed
                .into_iter()
                .zip(&plan.inputs)
                .map(|(keyed, input)| keyed.unwrap_or_else(|| without_keys(input)))
                .collect()
        }
        Node::Join(join) => return through_join(plan, join, &parts, columns, costs),
        _ => return None,
    };
    Some(plan.with_inputs(inputs))
}

/// The keys go to one input of the join, whose rows then ship their own keys to the other.
fn through_join(
    plan: &Plan,
    join: &Join,
    parts: &[(usize, Expr)],
    columns: &Columns,
    costs: &mut Shipping,
) -> Option<PlanRef> {
    let parts_of =
        |input: &PlanRef| parts.iter().filter(|(_, part)| input.provides(part)).cloned().collect::<Vec<_>>();
    let (mut join, mut near, mut far) = (join.clone(), &plan.inputs[0], &plan.inputs[1]);
    if join.kind == JoinKind::Inner && parts_of(near).is_empty() {
        std::mem::swap(&mut near, &mut far);
        join.keys.iter_mut().for_each(|(left, right)| std::mem::swap(left, right));
    }
    let far_key: Vec<_> = join.keys.iter().map(|(_, right)| right.clone()).collect();
    let (far, onward) = shippable(far, &far_key, columns, scan_cost(far)).filter(|_| join.can_stream())?;
    let near = with_keys(near, parts_of(near), columns, costs)?;
    costs.per_batch += onward.per_batch;
    costs.per_row += onward.per_key + onward.per_row;
    costs.source_scan += onward.source_scan;
    let streaming =
        Streaming { shipping: Some(onward), limited: false, keep_order: false, first_batch: usize::MAX };
    Some(Plan::join(join.with_method(JoinMethod::Stream(streaming)), near, far))
}

pub(super) fn scan_cost(plan: &Plan) -> f64 {
    plan.scans().map(cost::full_scan).sum()
}

/// A scan may have been made ready for another join's keys, which must not be taken for these.
pub(super) fn without_keys(plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| Some(Plan::scan(Scan { keyed: Vec::new(), ..plan.as_scan()?.clone() })))
}

/// A key is converted to the column's type before it is sent, so that the column's index is used.
fn uncast<'a>(part: &'a Expr, columns: &Columns) -> &'a Expr {
    let part = exprs::without_widening(part, columns);
    let undoable =
        semantics::as_cast(part).filter(|(operand, to)| values::can_undo_cast(&columns.type_of(operand), to));
    undoable.map_or(part, |(operand, _)| operand)
}
