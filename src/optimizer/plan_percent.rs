//! Gives each PERCENT a way to learn the size of the whole result.

use datafusion::logical_expr::Expr;

use super::aggregate_calls::Call;
use super::plan_samples::whole_cost;
use super::{Optimizer, fold_joins, prune_columns, sampling};
use crate::plan::{Counting, Node, PercentOf, Plan, PlanRef, RowLimit};
use crate::settings::PercentCount;

/// Inputs with fewer rows than this in all are counted exactly.
const SMALL_INPUTS: f64 = 100_000.0;
/// About how many rows must be drawn to estimate a count.
const ROWS_TO_ESTIMATE: f64 = 8_000.0;
/// Draws would not converge on a result that is this much cheaper to count, such as a selective one.
const EXACT_IF_CHEAPER_BY: f64 = 4.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match &plan.node {
        Node::PercentOf(node) => Some(plan_one(optimizer, node, plan.input())),
        _ => None,
    })
}

/// `limited` is the Stop or Reservoir that takes the percentage.
fn plan_one(optimizer: &mut Optimizer, node: &PercentOf, limited: &PlanRef) -> PlanRef {
    let sort = Some(limited.input()).filter(|input| matches!(input.node, Node::Sort(_)));
    let rows = sort.map_or(limited.input(), |sort| sort.input());
    let estimate = rows.rows().round() as u64;
    let (rows, count) = match optimizer.settings.percent_count {
        PercentCount::Histogram => (rows.clone(), None),
        _ => {
            let rows = evaluated_once_if_need_be(optimizer, rows);
            let count = count(optimizer, &rows, node.seed);
            (rows, Some(count))
        }
    };
    let counting = count.as_ref().map_or(Counting::Histogram(estimate), |count| match count.node {
        Node::CountCells { counting, .. } => counting,
        _ => Counting::Exact,
    });
    let limit = RowLimit::Percent { id: node.id, estimate: node.percent.of(estimate), factor: 1.0, extra: 0 };
    let mut limiter = limited.node.clone();
    match &mut limiter {
        Node::Stop(stop) => stop.limit = limit,
        Node::Reservoir { size, .. } => *size = limit,
        _ => {}
    }
    let limited = sort.map_or(rows.clone(), |sort| rows.under(sort.node.clone())).under(limiter);
    Plan::new(
        Node::PercentOf(PercentOf {
            counting,
            count: count.as_ref().map(|count| count.columns[0]),
            ..node.clone()
        }),
        std::iter::once(limited).chain(count).collect(),
    )
}

/// Counting and then fetching evaluates the rows twice. That is wrong where they could differ, and a
/// waste where the count needs all of the work anyway.
fn evaluated_once_if_need_be(optimizer: &Optimizer, rows: &PlanRef) -> PlanRef {
    let counting_is_no_cheaper = rows.nodes().iter().any(|plan| match &plan.node {
        Node::Scan(scan) => !scan.source.adapter.capabilities().grouping,
        _ => false,
    }) || is_aggregation(rows);
    if !optimizer.settings.pushdown || counting_is_no_cheaper {
        rows.shared()
    } else {
        sampling::share_unrepeatable(rows)
    }
}

fn is_aggregation(plan: &Plan) -> bool {
    match plan.node {
        Node::Filter(_) | Node::Extend(_) => is_aggregation(plan.input()),
        Node::Aggregate { .. } | Node::Engine { .. } => true,
        _ => false,
    }
}

/// A plan whose one value is the number of `rows`.
fn count(optimizer: &mut Optimizer, rows: &PlanRef, seed: Option<u64>) -> PlanRef {
    let (id, call): (_, Expr) = optimizer.columns.define(Call::count_rows().expr());
    let counted = rows.under(Node::Aggregate { groups: Vec::new(), aggregates: vec![(id, call)] });
    let counted = prune_columns::prune(&counted, &[id].into());
    let is_forced = sampling::is_forced(optimizer);
    if !optimizer.settings.pushdown
        || (!is_forced && fold_joins::apply(optimizer, &counted).as_scan().is_some())
    {
        return counted;
    }
    let input_rows: f64 = rows.scans().flat_map(|scan| &scan.table_rows).sum();
    let may_estimate = optimizer.settings.percent_count == PercentCount::Auto
        && ((input_rows >= SMALL_INPUTS && !one_source_can_count(rows)) || is_forced);
    let plain_cost = whole_cost(optimizer, &counted);
    let Some(design) = sampling::design(optimizer, counted.input(), ROWS_TO_ESTIMATE, seed.is_some(), true)
    else {
        return counted;
    };
    let cells_cost = if design.has_no_sieve { design.exact_cost } else { f64::INFINITY };
    let counting =
        if may_estimate && (is_forced || design.cost < EXACT_IF_CHEAPER_BY * plain_cost.min(cells_cost)) {
            Counting::Draws
        } else if design.has_no_sieve && (is_forced || cells_cost < plain_cost) {
            Counting::Exact
        } else {
            return counted;
        };
    design.into_plan(|space| Node::CountCells { space, counting, seed }, counted, plain_cost)
}

fn one_source_can_count(rows: &Plan) -> bool {
    let nodes = rows.nodes();
    let mut sources = nodes.iter().filter_map(|plan| plan.as_scan()).map(|scan| &scan.source.name);
    let first = sources.next();
    sources.all(|source| Some(source) == first)
        && !nodes.iter().any(|plan| matches!(plan.node, Node::Filter(_)))
}
