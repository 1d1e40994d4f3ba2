//! Turns `ORDER BY <score> LIMIT k` into a RankJoin, when the score is monotone in columns of several
//! tables or fragments.
//!
//! Rows in which such a column is NULL have no place among the bounds. They get ordinary plans of
//! their own, which end at once if there are none.

use datafusion::logical_expr::{Expr, SortExpr};
use ladle_adapters::Expr as SourceExpr;

use super::plan_samples::whole_cost;
use super::{Optimizer, cost, push_filters, sampling};
use crate::plan::{
    ColumnId, Columns, Fragment, JoinKind, Monotone, Node, Pace, Placement, Plan, PlanRef, RankJoin,
    RowLimit, Scan, Stop, Term, exprs, values,
};
use crate::settings::RankAccess;
use crate::statistics::MAX_KEY_VALUES;

/// Each term multiplies the bins to combine, and has a plan of its own.
const MAX_TERMS: usize = 6;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match (&plan.node, plan.inputs.first().map(|input| &input.node)) {
        (Node::Stop(stop), Some(Node::Sort(order))) if stop.limit != RowLimit::ALL => {
            let (rows, limit) = (plan.input().input(), stop.limit.widened(1.0, stop.skip));
            let ranked = match &rows.node {
                // Columns that the order does not use, such as `random()`, can wait for the best rows.
                Node::Extend(definitions) if order.iter().all(|key| rows.input().provides(&key.expr)) => {
                    rank(optimizer, rows.input(), order, limit)?.extended(definitions.clone())
                }
                _ => rank(optimizer, rows, order, limit)?,
            };
            Some(plan.with_inputs(vec![ranked]))
        }
        _ => None,
    })
}

fn rank(optimizer: &mut Optimizer, input: &PlanRef, order: &[SortExpr], limit: RowLimit) -> Option<PlanRef> {
    let rows = sampling::share_unrepeatable(input);
    // A score that is a computed column is still made of the columns below it.
    let (_, scores) = exprs::inline_extend(&rows, [(ColumnId(0), order[0].expr.clone())].into());
    let order: Vec<_> = scores
        .into_values()
        .map(|score| order[0].with_expr(score))
        .chain(order[1..].iter().cloned())
        .collect();
    let rows = rows.with_all_columns();
    let proof =
        Monotone::of(&order[0].expr, optimizer.columns).filter(|proof| proof.terms.len() <= MAX_TERMS)?;
    let term = |&(column, rising): &(ColumnId, bool)| {
        let fragments = fragments_of(&rows, column, optimizer.columns)
            .filter(|_| values::is_rankable(optimizer.columns.data_type(column)))?;
        Some(Term { column, greater_is_better: rising != order[0].asc, fragments })
    };
    let mut terms = proof.terms.iter().map(term).collect::<Option<Vec<_>>>()?;
    let scans: Vec<_> =
        terms.iter().flat_map(|term| &term.fragments).map(|fragment| &fragment.scan.columns).collect();
    if scans.iter().all(|scan| *scan == scans[0]) {
        return None;
    }
    let wanted = limit.estimate() as f64;
    let probes = scans.len() as f64 * cost::ROUND_TRIP;
    // Without a join, each fragment can take the whole order and the limit, however many rows tie.
    let may_fetch_ties =
        order.len() > 1 && !rows.nodes().iter().any(|plan| matches!(plan.node, Node::Join(_)));
    let wins = !may_fetch_ties
        && wanted * 4.0 < rows.rows()
        && 3.0 * probes < whole_cost(optimizer, &rows) + rows.rows() * cost::HOLD_ROW;
    if optimizer.settings.rank_access == RankAccess::Auto && !wins {
        return None;
    }
    add_keys(&rows, &mut terms, optimizer.columns);

    let inputs = terms.iter().map(|term| expecting_bound(&rows, term, wanted)).collect();
    let with_nulls = null_parts(
        &rows,
        &terms,
        if proof.skips_nulls { &order } else { &order[1..] },
        limit,
        optimizer.columns,
    );
    let node = RankJoin {
        order: order.clone(),
        limit,
        terms,
        not_negative: proof.not_negative,
        join_rows: rows.rows(),
    };
    let ranked = Plan::new(Node::RankJoin(Box::new(node)), inputs);
    Some(match (with_nulls, proof.skips_nulls, order[0].nulls_first) {
        (parts, ..) if parts.is_empty() => ranked,
        (parts, true, _) => concatenated([vec![ranked], parts].concat()).under(Node::Sort(order)),
        // A NULL term makes the score NULL, so those rows all come first or all last.
        (parts, false, true) => {
            concatenated(vec![first_rows(&concatenated(parts), &order[1..], limit), ranked])
        }
        (parts, false, false) => {
            concatenated(vec![ranked, first_rows(&concatenated(parts), &order[1..], limit)])
        }
    })
}

/// The scans that a column comes from, if a condition on it could be applied there instead.
fn fragments_of(plan: &PlanRef, column: ColumnId, columns: &Columns) -> Option<Vec<Fragment>> {
    let within = |input: &PlanRef| fragments_of(input, column, columns);
    match &plan.node {
        Node::Scan(scan) => {
            let can_bound = scan.is_single_table() && crate::exec::extremes_queries(scan, column).is_some();
            can_bound.then(|| vec![Fragment { scan: scan.as_ref().clone(), column, key: None }])
        }
        Node::Filter(_) => within(plan.input()),
        Node::Extend(definitions) => match definitions.iter().find(|(id, _)| *id == column) {
            Some((_, expr)) => fragments_of(plan.input(), exprs::underlying_column(expr, columns)?, columns),
            None => within(plan.input()),
        },
        Node::Union { output, branches, .. } => {
            let position = output.iter().position(|id| *id == column)?;
            let parts = plan
                .inputs
                .iter()
                .zip(branches)
                .map(|(input, own)| fragments_of(input, own[position], columns));
            Some(parts.collect::<Option<Vec<_>>>()?.concat())
        }
        Node::Join(join) if plan.input().columns.contains(&column) => {
            within(plan.input()).filter(|_| join.kind != JoinKind::Full)
        }
        Node::Join(join) if join.kind == JoinKind::Inner => within(&plan.inputs[1]),
        _ => None,
    }
}

/// Marks a join key that two or more of the terms' tables share, if it has few values.
fn add_keys(rows: &PlanRef, terms: &mut [Term], columns: &Columns) {
    let mut shared: Vec<ColumnId> = Vec::new();
    for plan in rows.nodes() {
        let Node::Join(join) = &plan.node else { continue };
        for (left, right) in &join.keys {
            let Some((left, right)) =
                exprs::underlying_column(left, columns).zip(exprs::underlying_column(right, columns))
            else {
                continue;
            };
            let is_few = |input: &PlanRef, key: ColumnId| {
                input.estimate.distinct(&[key.0]) <= MAX_KEY_VALUES.min(input.rows() / 2.0)
            };
            let is_first =
                shared.is_empty() && is_few(&plan.inputs[0], left) && is_few(&plan.inputs[1], right);
            if is_first || shared.contains(&left) || shared.contains(&right) {
                shared.extend([left, right]);
            }
        }
    }
    let keys: Vec<_> =
        shared.into_iter().filter_map(|key| fragments_of(rows, key, columns)).flatten().collect();
    for fragment in terms.iter_mut().flat_map(|term| &mut term.fragments) {
        fragment.key = keys.iter().find_map(|key| match fragment.scan.source_expr(key.column)? {
            SourceExpr::Column { column, .. } => Some(*column),
            _ => None,
        });
    }
    if terms.iter().filter(|term| term.fragments.iter().all(|fragment| fragment.key.is_some())).count() < 2 {
        terms.iter_mut().flat_map(|term| &mut term.fragments).for_each(|fragment| fragment.key = None);
    }
}

fn rewrite_fragments(
    rows: &PlanRef,
    term: &Term,
    mut rewrite: impl FnMut(&Scan, ColumnId) -> PlanRef,
) -> PlanRef {
    rows.rewrite_up(&mut |plan| {
        let scan = plan.as_scan()?;
        let fragment = term.fragments.iter().find(|fragment| scan.columns.contains(&fragment.column))?;
        Some(rewrite(scan, fragment.column))
    })
}

/// `rows` with the estimates that it has once a bound keeps few rows of `term`, so that the join is
/// driven from there.
fn expecting_bound(rows: &PlanRef, term: &Term, wanted: f64) -> PlanRef {
    let total: f64 = term.fragments.iter().map(|fragment| fragment.scan.estimate.rows).sum();
    let share = ((10.0 * wanted + 100.0) / total.max(1.0)).min(0.1);
    rewrite_fragments(rows, term, |scan, column| {
        let estimate = scan.estimate.scaled_to(scan.estimate.rows * share);
        let indexed =
            scan.source_expr(column).is_some_and(|expr| cost::index_on(&scan.query, expr).is_some());
        let work =
            if indexed { scan.work.min(scan.table_rows[0] * share * cost::FETCH_ROW) } else { scan.work };
        Plan::scan(Scan { estimate, work, ..scan.clone() })
    })
}

/// For each term that can be NULL, the first of the rows in which it is the first such term.
fn null_parts(
    rows: &PlanRef,
    terms: &[Term],
    order: &[SortExpr],
    limit: RowLimit,
    columns: &Columns,
) -> Vec<PlanRef> {
    let is_nullable = |fragment: &Fragment| match fragment.scan.source_expr(fragment.column) {
        Some(SourceExpr::Column { column, .. }) => fragment.scan.query.tables[0].columns[*column].nullable,
        _ => true,
    };
    let nullable: Vec<_> = terms.iter().filter(|term| term.fragments.iter().any(is_nullable)).collect();
    let part = |(position, term): (usize, &&Term)| {
        let only_nulls = |scan: &Scan, column: ColumnId| {
            push_filters::filter(&Plan::scan(scan.clone()), &[column.expr().is_null()], columns)
        };
        let earlier: Vec<Expr> =
            nullable[..position].iter().map(|term| term.column.expr().is_not_null()).collect();
        first_rows(&rewrite_fragments(rows, term, only_nulls).filtered(earlier), order, limit)
    };
    nullable.iter().enumerate().map(part).collect()
}

pub(super) fn first_rows(plan: &PlanRef, order: &[SortExpr], limit: RowLimit) -> PlanRef {
    let sorted = if order.is_empty() { plan.clone() } else { plan.under(Node::Sort(order.to_vec())) };
    sorted.under(Node::Stop(Stop::new(limit, Placement::Final)))
}

/// The rows of plans that have the same columns, one plan after another.
pub(super) fn concatenated(mut plans: Vec<PlanRef>) -> PlanRef {
    if plans.len() == 1 {
        return plans.remove(0);
    }
    let mut output = plans[0].columns.clone();
    output.retain(|column| plans.iter().all(|plan| plan.columns.contains(column)));
    let branches = vec![output.clone(); plans.len()];
    Plan::new(Node::Union { output, branches, pace: Pace::InOrder }, plans)
}
