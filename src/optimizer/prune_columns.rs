//! Drops the columns that nothing above uses, so that no source sends them.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::logical_expr::Expr;

use super::Optimizer;
use crate::plan::{Actuals, CellSpace, ColumnId, Node, Pace, Plan, PlanRef, exprs};

type Needed = HashSet<ColumnId>;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    prune(plan, &optimizer.output.iter().copied().collect())
}

/// Every node is built anew, so no two places in the result share their [`Actuals`].
pub(super) fn prune(plan: &PlanRef, needed: &Needed) -> PlanRef {
    let mut node = plan.node.clone();
    let is_needed = |(id, _): &(ColumnId, Expr)| needed.contains(id);
    match &mut node {
        // Without any aggregate, SQL would not see that all rows are one group.
        Node::Scan(scan)
            if scan.query.group_by.is_some() && !scan.columns.iter().any(|id| needed.contains(id)) => {}
        Node::Scan(scan) => scan.retain_columns(|id| needed.contains(&id)),
        Node::Drawn { columns, .. } => columns.retain(|id| needed.contains(id)),
        Node::Aggregate { aggregates, .. } => aggregates.retain(is_needed),
        Node::Extend(definitions) => {
            definitions.retain(is_needed);
            if definitions.is_empty() {
                return prune(plan.input(), needed);
            }
        }
        Node::Union { output, branches, pace } => {
            let mut needed = needed.clone();
            if let Pace::Merging(order) = pace {
                needed.extend(order.iter().flat_map(|key| exprs::columns_of(&key.expr)));
            }
            let kept = |columns: &[ColumnId]| -> Vec<_> {
                columns
                    .iter()
                    .zip(output.iter())
                    .filter(|(_, id)| needed.contains(id))
                    .map(|(own, _)| *own)
                    .collect()
            };
            (*branches, *output) = (branches.iter().map(|branch| kept(branch)).collect(), kept(output));
        }
        _ => {}
    }
    let each = |needs: Vec<&[ColumnId]>| {
        plan.inputs
            .iter()
            .zip(needs)
            .map(|(input, columns)| prune(input, &columns.iter().copied().collect()))
            .collect()
    };
    let inputs: Vec<PlanRef> = match &node {
        Node::Union { branches: columns, .. } | Node::Engine { input_columns: columns, .. } => {
            each(columns.iter().map(Vec::as_slice).collect())
        }
        Node::Shared { columns, .. } => each(vec![columns]),
        Node::PercentOf(percent) => {
            let count = plan.inputs.get(1).map(|count| prune(count, &percent.count.into_iter().collect()));
            std::iter::once(prune(plan.input(), needed)).chain(count).collect()
        }
        Node::GroupSampleJoin { space, .. } | Node::CountCells { space, .. } => {
            sampler_inputs(plan, space, needed)
        }
        _ => {
            let mut below: Needed = node.exprs().into_iter().flat_map(exprs::columns_of).collect();
            if !matches!(node, Node::Aggregate { .. }) {
                below.extend(needed);
            }
            if let Node::Extend(definitions) = &node {
                below.retain(|id| definitions.iter().all(|(own, _)| own != id));
            }
            plan.inputs.iter().map(|input| prune(input, &below)).collect()
        }
    };
    let mut columns = node.columns(&inputs);
    columns.retain(|id| needed.contains(id));
    Arc::new(Plan { node, inputs, columns, estimate: plan.estimate.clone(), actual: Actuals::default() })
}

/// A member supplies its join keys, and whatever the sieve of its branch reads.
fn sampler_inputs(plan: &Plan, space: &CellSpace, needed: &Needed) -> Vec<PlanRef> {
    let mut inputs = plan.inputs.clone();
    inputs[0] = prune(plan.input(), needed);
    for branch in &space.branches {
        let sieve =
            prune(&plan.inputs[branch.sieve], &needed.iter().copied().chain([branch.draw_number]).collect());
        let drawn = sieve.nodes().into_iter().find(|plan| matches!(plan.node, Node::Drawn { .. }));
        let mut below: Needed = drawn.iter().flat_map(|drawn| drawn.columns.iter().copied()).collect();
        below.extend((0..branch.members.len()).flat_map(|member| branch.key_columns(member)));
        for member in &branch.members {
            inputs[member.input] = prune(&plan.inputs[member.input], &below);
        }
        inputs[branch.sieve] = sieve;
    }
    inputs
}
