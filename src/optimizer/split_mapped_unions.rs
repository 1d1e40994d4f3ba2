//! Takes the top rows of a join with a union branch by branch, where a branch computes the sort key.
//!
//! In `amount UNION ALL cents * 0.01`, no one bound on the union's column fits both tables. A join
//! distributes over a union, though, and the best k rows are among the best k of each part. So each
//! branch that maps its column gets a join of its own, whose sort key speaks of the table's columns
//! and which the later rules treat like any other. The branches that map nothing stay together.

use std::collections::HashMap;

use datafusion::logical_expr::{Expr, SortExpr};

use super::plan_rank_joins::{concatenated, first_rows};
use super::unmap_orders::unmapped;
use super::{Optimizer, sampling};
use crate::plan::{ColumnId, Columns, Join, JoinKind, Monotone, Node, Plan, PlanRef, RowLimit, exprs};

/// Each part reads the join's other inputs again.
const MAX_PARTS: usize = 32;
/// A part costs a few round trips, in which about this many rows could have been read.
const ROWS_PER_PART: f64 = 2000.0;
const MAX_VALUE_PARTS: usize = 500;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    let columns = &*optimizer.columns;
    plan.rewrite_up(&mut |plan| match (&plan.node, plan.inputs.first().map(|input| &input.node)) {
        (Node::Stop(stop), Some(Node::Sort(order))) if stop.limit != RowLimit::ALL => {
            let (rows, limit) = (plan.input().input(), stop.limit.widened(1.0, stop.skip));
            let parts = parts_of(rows, order, limit, columns)?;
            Some(plan.with_inputs(vec![concatenated(parts).under(Node::Sort(order.clone()))]))
        }
        _ => None,
    })
}

/// Some of the rows. The columns in `values` are not computed yet.
#[derive(Clone)]
struct Part {
    plan: PlanRef,
    values: HashMap<ColumnId, Expr>,
}

/// The first rows of each part, with all the columns of `rows`.
fn parts_of(rows: &PlanRef, order: &[SortExpr], limit: RowLimit, columns: &Columns) -> Option<Vec<PlanRef>> {
    // Without a join, `place_stops` takes the limit into each branch.
    let nodes = rows.nodes();
    nodes.iter().find(|plan| matches!(plan.node, Node::Join(_)))?;
    nodes.iter().find(|plan| matches!(plan.node, Node::Union { .. }))?;
    let parts = split(&sampling::share_unrepeatable(rows), &exprs::columns_of(&order[0].expr), columns)?;
    let pays = (ROWS_PER_PART + 4.0 * limit.estimate() as f64) * (parts.len() as f64) < rows.rows();
    if parts.len() < 2 || !pays {
        return None;
    }
    let best = |Part { plan, values }: Part| {
        let order = exprs::substitute_order(order, &values);
        let constant = |key: &SortExpr| exprs::columns_of(&key.expr).is_empty();
        // Any other score would read the whole join, and now once for each part.
        let score = exprs::columns_of(&order[0].expr);
        let has_one_table = plan.nodes().iter().any(|plan| {
            plan.as_scan().is_some_and(|scan| score.iter().all(|column| scan.columns.contains(column)))
        });
        (has_one_table || Monotone::of(&order[0].expr, columns).is_some()).then_some(())?;
        let order: Vec<_> = order.into_iter().filter(|key| !constant(key)).collect();
        let order = unmapped(&order, columns).unwrap_or(order);
        let mut definitions: Vec<_> = values.into_iter().collect();
        definitions.sort_by_key(|(id, _)| *id);
        Some(first_rows(&plan, &order, limit).extended(definitions))
    };
    parts.into_iter().map(best).collect()
}

/// `None` if there would be too many, or too large ones.
fn split(plan: &PlanRef, score: &[ColumnId], columns: &Columns) -> Option<Vec<Part>> {
    let whole = |plan: &PlanRef| vec![Part { plan: plan.clone(), values: HashMap::new() }];
    let restated = |list: &[Expr], values: &HashMap<ColumnId, Expr>| {
        list.iter().map(|expr| exprs::substitute(expr, values)).collect::<Vec<_>>()
    };
    let parts = match &plan.node {
        _ if !plan.columns.iter().any(|column| score.contains(column)) => whole(plan),
        Node::Filter(conditions) => {
            let filtered =
                |Part { plan, values }| Part { plan: plan.filtered(restated(conditions, &values)), values };
            split(plan.input(), score, columns)?.into_iter().map(filtered).collect()
        }
        Node::Extend(definitions) => {
            let wanted = definitions.iter().filter(|(id, _)| score.contains(id));
            let below = wanted.flat_map(|(_, expr)| exprs::columns_of(expr)).chain(score.iter().copied());
            let mut parts = split(plan.input(), &below.collect::<Vec<_>>(), columns)?;
            for Part { values, .. } in &mut parts {
                let added = definitions.iter().map(|(id, expr)| (*id, exprs::substitute(expr, values)));
                values.extend(added.collect::<Vec<_>>());
                // Definitions that build on each other could double at each level.
                values.values().all(|value| !exprs::is_larger(value, MAX_VALUE_PARTS)).then_some(())?;
            }
            parts
        }
        Node::Join(join) if join.kind != JoinKind::Full => {
            let right = &plan.inputs[1];
            let rights =
                if join.kind == JoinKind::Inner { split(right, score, columns)? } else { whole(right) };
            let mut parts = Vec::new();
            for left in split(plan.input(), score, columns)? {
                for right in &rights {
                    let values: HashMap<_, _> =
                        left.values.clone().into_iter().chain(right.values.clone()).collect();
                    let side = |key: &Expr| exprs::substitute(key, &values);
                    let keys = join.keys.iter().map(|(left, right)| (side(left), side(right))).collect();
                    let join =
                        Join { keys, filter: restated(&join.filter, &values), ..join.as_ref().clone() };
                    parts
                        .push(Part { plan: Plan::join(join, left.plan.clone(), right.plan.clone()), values });
                }
            }
            parts
        }
        Node::Union { output, branches, pace } => {
            let (mut parts, mut plain) = (Vec::new(), Vec::new());
            for (input, own) in plan.inputs.iter().zip(branches) {
                let (below, values) = exprs::inline_extend(input, exprs::renaming(output, own));
                let mut scored = values.iter().filter(|(id, _)| score.contains(id));
                let is_plain = scored.all(|(_, value)| exprs::underlying_column(value, columns).is_some());
                let part = Part { plan: below, values };
                if is_plain { plain.push((input.clone(), own.clone(), part)) } else { parts.push(part) }
            }
            match plain.len() {
                _ if parts.is_empty() => return Some(whole(plan)),
                0 | 1 => parts.extend(plain.into_iter().map(|(.., part)| part)),
                _ => {
                    let (inputs, branches) = plain.into_iter().map(|(input, own, _)| (input, own)).unzip();
                    parts.extend(whole(&Plan::new(
                        Node::Union { output: output.clone(), branches, pace: pace.clone() },
                        inputs,
                    )));
                }
            }
            parts
        }
        _ => whole(plan),
    };
    (parts.len() <= MAX_PARTS).then_some(parts)
}
