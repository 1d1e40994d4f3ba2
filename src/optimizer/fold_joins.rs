//! Has each source join its own tables, and then filter and group the result.

use datafusion::logical_expr::Expr;
use ladle_adapters::{CompareOp, Expr as SourceExpr, Relation, Support};

use super::push_filters::{filter, filtered_scan};
use super::region::Region;
use super::{Optimizer, cost, fold_aggregates, to_source};
use crate::plan::{Columns, Join, JoinKind, Node, Plan, PlanRef, Scan};

/// Beside other sources' tables, a join that multiplies its rows more than this is not folded: its
/// inputs are cheaper to move, and the other tables may thin them out first.
const MAX_GROWTH: f64 = 3.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    if let Some(mut region) = Region::of(plan, optimizer.columns) {
        region.leaves = region.leaves.iter().map(|leaf| apply(optimizer, leaf)).collect();
        while fold_one_pair(&mut region, optimizer.columns) {}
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

/// Folds the two leaves of one source whose join is smallest.
fn fold_one_pair(region: &mut Region, columns: &Columns) -> bool {
    let source_of = |leaf: &PlanRef| filtered_scan(leaf).map(|(scan, _)| scan.source.name.clone());
    let sources: Vec<_> = region.leaves.iter().map(source_of).collect();
    let one_source = sources.iter().all(|source| *source == sources[0]);
    let mut candidates = Vec::new();
    for (j, right) in region.leaves.iter().enumerate() {
        for (i, left) in region.leaves[..j]
            .iter()
            .enumerate()
            .filter(|(i, _)| sources[*i].is_some() && sources[*i] == sources[j])
        {
            let join = region.join_between(left, right, columns);
            let rows = Plan::join(join.clone(), left.clone(), right.clone()).rows();
            if one_source || (!join.keys.is_empty() && rows <= MAX_GROWTH * (left.rows() + right.rows())) {
                candidates.push((join.keys.is_empty(), rows, i, j, join));
            }
        }
    }
    candidates.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    // Where the keys of a join cannot be folded, a cross join must not take its place.
    let any_keys = candidates.iter().any(|(no_keys, ..)| !no_keys);
    for (_, _, i, j, join) in candidates.into_iter().filter(|(no_keys, ..)| *no_keys != any_keys) {
        if let Some(folded) = fold(&join, &region.leaves[i], &region.leaves[j], columns) {
            region.leaves[i] = folded;
            region.leaves.remove(j);
            return true;
        }
    }
    false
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

fn fold(join: &Join, left: &PlanRef, right: &PlanRef, columns: &Columns) -> Option<PlanRef> {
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
