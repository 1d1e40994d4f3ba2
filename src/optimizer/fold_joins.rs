//! Has a source join its own tables, and then filter and group the result.
//!
//! Inner joins are folded here only when one source has all their inputs, so that the work above can
//! follow. Where several sources meet, `order_joins` decides by cost.

use datafusion::logical_expr::Expr;
use ladle_adapters::{CompareOp, Expr as SourceExpr, Relation, Support};

use super::push_filters::{filter, filtered_scan};
use super::region::Region;
use super::{Optimizer, cost, fold_aggregates, to_source};
use crate::plan::{Columns, Join, JoinKind, Node, Plan, PlanRef, Scan};

/// A join that multiplies its rows more than this is left to be decided by cost, unless it is small:
/// its inputs are cheaper to move, or to count by key.
const MAX_GROWTH: f64 = 3.0;
const SMALL_JOIN: f64 = 10_000.0;
/// Weighing every pair at each step would take minutes for hundreds of tables.
const ENOUGH_PAIRS: usize = 128;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    if let Some(mut region) = Region::of(plan, optimizer.columns) {
        region.leaves = region.leaves.iter().map(|leaf| apply(optimizer, leaf)).collect();
        if region.leaves.iter().all(|leaf| source_of(leaf) == source_of(&region.leaves[0])) {
            region = fold_modest_pairs(region, optimizer.columns);
        }
        return region.rejoin(optimizer.columns);
    }
    let plan = plan.map_inputs(|input| apply(optimizer, input));
    let folded = match &plan.node {
        Node::Filter(conditions) => Some(filter_through(plan.input(), conditions, optimizer.columns)),
        Node::Join(join) => fold(join, &plan.inputs[0], &plan.inputs[1], optimizer.columns)
            .or_else(|| fold_into_leaf(join, &plan.inputs[0], &plan.inputs[1], optimizer.columns)),
        Node::Aggregate { .. } => fold_aggregates::fold(&plan, optimizer.columns),
        _ => None,
    };
    folded.unwrap_or(plan)
}

/// A folded average leaves an Extend above its scan, which other HAVING conditions can pass.
fn filter_through(input: &PlanRef, conditions: &[Expr], columns: &Columns) -> PlanRef {
    if !matches!(input.node, Node::Extend(_)) {
        return filter(input, conditions, columns);
    }
    let passes = |condition: &Expr| input.input().provides(condition) && !condition.is_volatile();
    let (below, above): (Vec<_>, Vec<_>) = conditions.iter().cloned().partition(passes);
    input.with_inputs(vec![filter(input.input(), &below, columns)]).filtered(above)
}

fn source_of(leaf: &PlanRef) -> Option<&str> {
    filtered_scan(leaf).map(|(scan, _)| scan.source.name.as_str())
}

/// Folds the joins of leaves of one source that do not multiply their rows.
pub(super) fn fold_modest_pairs(mut region: Region, columns: &Columns) -> Region {
    let is_modest = |rows: f64, inputs: f64| rows <= SMALL_JOIN.max(MAX_GROWTH * inputs);
    while fold_one_pair(&mut region, is_modest, columns) {}
    region
}

pub(super) fn fold_all(mut region: Region, columns: &Columns) -> PlanRef {
    while fold_one_pair(&mut region, |_, _| true, columns) {}
    region.rejoin(columns)
}

/// Folds the two leaves of one source whose join is smallest, if its rows and theirs are `allowed`.
fn fold_one_pair(region: &mut Region, allowed: fn(f64, f64) -> bool, columns: &Columns) -> bool {
    let sources: Vec<_> = region.leaves.iter().map(source_of).collect();
    let one_source = sources.iter().all(|source| *source == sources[0]);
    let mut candidates = Vec::new();
    let is_product = region.columns_used().is_empty();
    for (j, right) in region.leaves.iter().enumerate() {
        let is_useful = |pair: &Pair| pair.allowed && (is_product || !pair.join.keys.is_empty());
        if candidates.len() >= ENOUGH_PAIRS && candidates.iter().any(is_useful) {
            break;
        }
        for (i, left) in region.leaves[..j]
            .iter()
            .enumerate()
            .filter(|(i, _)| sources[*i].is_some() && sources[*i] == sources[j])
        {
            let join = region.join_between(left, right, columns);
            let rows = Plan::join(join.clone(), left.clone(), right.clone()).rows();
            if one_source || !join.keys.is_empty() {
                candidates.push(Pair {
                    positions: (i, j),
                    allowed: allowed(rows, left.rows() + right.rows()),
                    join,
                    rows,
                });
            }
        }
    }
    // Where the keys of a join cannot be folded, a cross join must not take its place.
    let any_keys = candidates.iter().any(|pair| !pair.join.keys.is_empty());
    candidates.retain(|pair| pair.allowed && pair.join.keys.is_empty() != any_keys);
    candidates.sort_by(|a, b| a.rows.total_cmp(&b.rows));
    for Pair { positions: (i, j), join, .. } in candidates {
        if let Some(folded) = fold(&join, &region.leaves[i], &region.leaves[j], columns) {
            region.leaves[i] = folded;
            region.leaves.remove(j);
            return true;
        }
    }
    false
}

struct Pair {
    positions: (usize, usize),
    join: Join,
    rows: f64,
    allowed: bool,
}

/// A semi or anti join above inner joins is a filter on one of their inputs, so it can go there.
fn fold_into_leaf(join: &Join, left: &PlanRef, right: &PlanRef, columns: &Columns) -> Option<PlanRef> {
    let mut region =
        Region::of(left, columns).filter(|_| matches!(join.kind, JoinKind::Semi | JoinKind::Anti))?;
    let mut leaves = region.leaves.iter().enumerate();
    let (position, folded) = leaves.find_map(|(i, leaf)| Some((i, fold(join, leaf, right, columns)?)))?;
    region.leaves[position] = folded;
    Some(region.rejoin(columns))
}

pub(super) fn fold(join: &Join, left: &PlanRef, right: &PlanRef, columns: &Columns) -> Option<PlanRef> {
    let ((left_scan, left_local), (right_scan, right_local)) = (filtered_scan(left)?, filtered_scan(right)?);
    let kind = join.kind.at_source()?;
    let is_inner = join.kind == JoinKind::Inner;
    let local: Vec<_> = left_local.iter().chain(right_local).cloned().collect();
    let foldable = left_scan.source.name == right_scan.source.name
        && left_scan.source.adapter.capabilities().joins
        && left_scan.is_ungrouped()
        && right_scan.is_ungrouped()
        // The engine's own conditions move above the join, which only a preserved side allows.
        && !local.iter().any(Expr::is_volatile)
        && (is_inner || right_local.is_empty())
        && (join.kind != JoinKind::Full || (local.is_empty() && left_scan.query.filters.is_empty() && right_scan.query.filters.is_empty()));
    if !foldable {
        return None;
    }

    let mut scan = left_scan.clone();
    let (right_relation, right_filters, right_outputs) = scan.query.adopt(right_scan.query.clone());
    scan.query.outputs.extend(right_outputs);
    scan.columns.extend(&right_scan.columns);
    scan.table_rows.extend(&right_scan.table_rows);
    let join_on = |on: Vec<SourceExpr>| {
        let (left, right) = (Box::new(left_scan.query.from.clone()), Box::new(right_relation.clone()));
        Relation::Join { kind, left, right, on }
    };
    scan.query.from = join_on(Vec::new());

    let (mut on, mut rechecked) = (Vec::new(), Vec::new());
    for (position, condition) in join.conditions().into_iter().enumerate() {
        let is_key = position < join.keys.len();
        match exact_condition(&condition, &scan, columns)
            .filter(|on| !(is_key && join.nulls_match && may_meet_nulls(on, &scan)))
        {
            Some(exact) => on.push(exact),
            None if is_inner && !(is_key && join.nulls_match) && !condition.is_volatile() => {
                rechecked.push(condition)
            }
            None => return None,
        }
    }
    // Without a key to join on, the source would send a cross product for the engine to filter.
    let keeps_a_key = join.conditions().iter().take(join.keys.len()).any(|key| !rechecked.contains(key));
    if !rechecked.is_empty() && !keeps_a_key {
        return None;
    }
    if is_inner { &mut scan.query.filters } else { &mut on }.extend(right_filters);
    scan.query.from = join_on(on);
    if matches!(join.kind, JoinKind::Semi | JoinKind::Anti) {
        scan.retain_columns(|id| left_scan.columns.contains(&id));
    }
    if !scan.accepts(&scan.query) {
        return None;
    }

    let at_source = Join {
        filter: join.filter.iter().filter(|condition| !rechecked.contains(condition)).cloned().collect(),
        ..join.clone()
    };
    scan.estimate =
        Plan::join(at_source, Plan::scan(left_scan.clone()), Plan::scan(right_scan.clone())).estimate.clone();
    let looked_up =
        |outer: &Scan, inner: &Scan| outer.work + inner.work.min(outer.estimate.rows * cost::LOOKUP);
    scan.work = looked_up(left_scan, right_scan).min(looked_up(right_scan, left_scan))
        + scan.estimate.rows * cost::GROUP_ROW;
    Some(filter(&Plan::scan(scan).filtered(local), &rechecked, columns))
}

fn exact_condition(condition: &Expr, scan: &Scan, columns: &Columns) -> Option<SourceExpr> {
    let condition = to_source::expr(condition, scan, columns)?;
    (scan.source.adapter.condition_support(&scan.query, &condition) == Support::Exact).then_some(condition)
}

/// Sources have no fast join that matches NULLs, so it is folded only where plain equality is the same.
fn may_meet_nulls(equality: &SourceExpr, scan: &Scan) -> bool {
    let never_null = |expr: &SourceExpr| match expr {
        SourceExpr::Column { table, column } => {
            scan.query.tables.len() == 2 && !scan.query.tables[*table].columns[*column].nullable
        }
        _ => false,
    };
    !matches!(equality, SourceExpr::Compare { op: CompareOp::Eq, left, right } if never_null(left) || never_null(right))
}
