//! Chooses which input drives a run of joins, the order of the others, and how each is joined.
//!
//! Every input is tried as the driver. The others follow greedily, smallest result first, and each
//! is either scanned or sent the keys so far. Under a limit, only the share of the driver that the
//! limit needs is charged, which is the paper's rule 6: the Stop goes in the branch where it saves most.

use datafusion::logical_expr::{Expr, SortExpr};

use super::key_shipping::shippable;
use super::region::Region;
use super::{Optimizer, cost, to_source};
use crate::plan::{
    ColumnId, Columns, Join, JoinKind, JoinMethod, Node, Plan, PlanRef, RowLimit, Scan, Streaming, exprs,
};

/// In a larger run of joins, only this many of the smallest inputs are tried as the driver.
const MAX_DRIVERS: usize = 8;
/// A left input up to this size is held in any case, so the join can wait to see how large it is.
const MAX_HELD_ROWS: f64 = 250_000.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    order(plan, None, optimizer.columns).plan
}

/// The cost of producing all of a plan's rows.
pub(super) fn cost_of(plan: &PlanRef, columns: &mut Columns) -> f64 {
    order(plan, None, columns).cost
}

#[derive(Clone)]
struct Costed {
    plan: PlanRef,
    cost: f64,
}

/// The part of a plan's result that a limit above will pull.
#[derive(Clone)]
struct Demand {
    /// Of all its rows, up to 1.
    share: f64,
    order: Vec<SortExpr>,
}

impl Demand {
    /// The demand on an input that drives this one, if it has the columns of the first sort key.
    fn on(&self, input: &Plan) -> Option<Self> {
        let order: Vec<_> = self.order.iter().take_while(|key| input.provides(&key.expr)).cloned().collect();
        (self.order.is_empty() || !order.is_empty()).then_some(Self { share: self.share, order })
    }
}

fn order(plan: &PlanRef, demand: Option<&Demand>, columns: &mut Columns) -> Costed {
    if let Some(region) = Region::of(plan, columns) {
        return order_region(&region, demand, columns);
    }
    let passed_down = |input: usize| match (&plan.node, demand) {
        (Node::Stop(stop), _) if stop.limit != RowLimit::ALL => {
            let rows = stop.limit.estimate().saturating_add(stop.skip) as f64;
            Some(Demand { share: (rows / plan.input().rows().max(1.0)).min(1.0), order: Vec::new() })
        }
        (Node::Sort(order), Some(demand)) if demand.order.is_empty() => {
            Some(Demand { share: demand.share, order: order.clone() })
        }
        (Node::Filter(_), Some(demand)) => Some(demand.clone()),
        (Node::Extend(definitions), Some(demand)) => {
            let order = exprs::substitute_order(&demand.order, &definitions.iter().cloned().collect());
            order.iter().all(|key| !key.expr.is_volatile()).then_some(Demand { share: demand.share, order })
        }
        (Node::Union { output, branches, .. }, Some(demand)) => {
            let order = exprs::substitute_order(&demand.order, &exprs::renaming(output, &branches[input]));
            Some(Demand {
                share: (demand.share * plan.rows() / plan.inputs[input].rows().max(1.0)).min(1.0),
                order,
            })
        }
        _ => None,
    };
    match &plan.node {
        Node::Scan(scan) => Costed { plan: plan.clone(), cost: scan_cost(scan, demand, columns) },
        Node::Join(join) if join.streaming().is_none() => order_fixed_join(plan, join, demand, columns),
        _ => {
            let inputs: Vec<_> = plan
                .inputs
                .iter()
                .enumerate()
                .map(|(i, input)| order(input, passed_down(i).as_ref(), columns))
                .collect();
            let share = demand.map_or(1.0, |demand| demand.share);
            let cost =
                inputs.iter().map(|input| input.cost + input.plan.rows() * share * cost::PASS_ROW).sum();
            Costed { plan: plan.with_inputs(inputs.into_iter().map(|input| input.plan).collect()), cost }
        }
    }
}

fn scan_cost(scan: &Scan, demand: Option<&Demand>, columns: &Columns) -> f64 {
    let Some(demand) = demand else {
        return cost::full_scan(scan);
    };
    let rows = scan.estimate.rows * demand.share;
    let work = match demand.order.first().map(|key| to_source::sort_key(key, scan, columns)) {
        _ if scan.query.group_by.is_some() => scan.work,
        None => scan.work * demand.share,
        Some(Some(key)) if cost::index_on(&scan.query, &key.expr).is_some_and(|index| index.ordered) => {
            let passed = scan.table_rows.iter().sum::<f64>() * demand.share;
            (passed * cost::FETCH_ROW).min(scan.work + scan.estimate.rows * cost::HOLD_ROW)
        }
        Some(Some(_)) => scan.work + scan.estimate.rows * cost::HOLD_ROW,
        Some(None) => return cost::full_scan(scan) + scan.estimate.rows * cost::HOLD_ROW,
    };
    cost::ROUND_TRIP + work + rows * cost::MOVE_ROW
}

fn order_region(region: &Region, demand: Option<&Demand>, columns: &mut Columns) -> Costed {
    let whole: Vec<_> = region.leaves.iter().map(|leaf| order(leaf, None, columns)).collect();
    let mut drivers: Vec<_> = (0..whole.len()).collect();
    let can_drive = |leaf: usize| demand.and_then(|demand| demand.on(&region.leaves[leaf]));
    drivers.sort_by(|&a, &b| {
        can_drive(a).is_none().cmp(&can_drive(b).is_none()).then(whole[a].cost.total_cmp(&whole[b].cost))
    });
    let mut plans = Vec::new();
    for &driver in drivers.iter().take(MAX_DRIVERS) {
        let sequence = greedy_sequence(region, driver, columns);
        let chain = |start: Costed, demand: Option<&Demand>, columns: &Columns| {
            sequence.iter().fold(start, |left, &next| {
                let join = region.join_between(&left.plan, &whole[next].plan, columns);
                choose_method(&join, left, &whole[next], demand, columns)
            })
        };
        let limited = can_drive(driver);
        if let Some(demand) = &limited {
            plans.push(chain(order(&region.leaves[driver], Some(demand), columns), Some(demand), columns));
        }
        // When the limit seems to need most rows, hash joins can be cheaper than a pipeline.
        if limited.is_none_or(|demand| demand.share * whole[driver].plan.rows() > MAX_HELD_ROWS) {
            let mut plain = chain(whole[driver].clone(), None, columns);
            if demand.is_some_and(|demand| !demand.order.is_empty()) {
                plain.cost += plain.plan.rows() * cost::HOLD_ROW;
            }
            plans.push(plain);
        }
    }
    plans.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).unwrap_or_else(|| whole[0].clone())
}

/// The leaves after `driver`: each time, the connected one that gives the fewest rows.
fn greedy_sequence(region: &Region, driver: usize, columns: &Columns) -> Vec<usize> {
    let (mut joined, mut sequence) = (region.leaves[driver].clone(), Vec::new());
    loop {
        let rest = (0..region.leaves.len()).filter(|leaf| *leaf != driver && !sequence.contains(leaf));
        let mut joins: Vec<_> =
            rest.map(|leaf| (leaf, region.join_between(&joined, &region.leaves[leaf], columns))).collect();
        if joins.iter().any(|(_, join)| !join.keys.is_empty()) {
            joins.retain(|(_, join)| !join.keys.is_empty());
        }
        let results = joins
            .into_iter()
            .map(|(leaf, join)| (leaf, Plan::join(join, joined.clone(), region.leaves[leaf].clone())));
        let Some((leaf, result)) = results.min_by(|a, b| a.1.rows().total_cmp(&b.1.rows())) else {
            return sequence;
        };
        sequence.push(leaf);
        joined = result;
    }
}

/// A join whose inputs cannot change places.
fn order_fixed_join(plan: &PlanRef, join: &Join, demand: Option<&Demand>, columns: &mut Columns) -> Costed {
    let (left, right) = (&plan.inputs[0], &plan.inputs[1]);
    let driving = demand.and_then(|demand| demand.on(left)).filter(|_| can_stream(join));
    let costed_left = order(left, driving.as_ref(), columns);
    let direct = choose_method(join, costed_left, &order(right, None, columns), driving.as_ref(), columns);
    let reversed = reversed_semi_join(join, left, right, columns).map(|inner| order(&inner, demand, columns));
    reversed.filter(|reversed| reversed.cost < direct.cost).unwrap_or(direct)
}

/// `big WHERE key IN (few keys)` as an inner join with the distinct keys, which can then be shipped.
fn reversed_semi_join(
    join: &Join,
    left: &PlanRef,
    right: &PlanRef,
    columns: &mut Columns,
) -> Option<PlanRef> {
    let plain =
        join.kind == JoinKind::Semi && join.filter.is_empty() && !join.keys.is_empty() && !join.is_volatile();
    if !plain || right.rows() * 4.0 > left.rows() {
        return None;
    }
    let groups: Vec<(ColumnId, Expr)> =
        join.keys.iter().map(|(_, key)| columns.define(key.clone())).collect();
    let keys =
        groups.iter().zip(&join.keys).map(|((id, _), (left_key, _))| (id.expr(), left_key.clone())).collect();
    let distinct = right.under(Node::Aggregate { groups, aggregates: Vec::new() });
    Some(Plan::join(Join { kind: JoinKind::Inner, keys, ..join.clone() }, distinct, left.clone()))
}

fn can_stream(join: &Join) -> bool {
    !matches!(join.kind, JoinKind::Full | JoinKind::NotIn)
}

/// `demand` is set if a limit above is to stop `left` early.
fn choose_method(
    join: &Join,
    left: Costed,
    right: &Costed,
    demand: Option<&Demand>,
    columns: &Columns,
) -> Costed {
    let hash = JoinMethod::Hash { build_left: left.plan.rows() < right.plan.rows() };
    let hashed = Plan::join(join.with_method(hash), left.plan.clone(), right.plan.clone());
    let share = demand.map_or(1.0, |demand| demand.share);
    let (left_rows, right_rows, result_rows) =
        (left.plan.rows() * share, right.plan.rows(), hashed.rows() * share);
    let held = if demand.is_some() { right_rows } else { left_rows.min(right_rows) };
    let scan_cost = right.cost + held * cost::HOLD_ROW + right_rows * cost::PASS_ROW;
    let base_cost = left.cost + (left_rows + result_rows) * cost::PASS_ROW;

    let right_key: Vec<_> = join.keys.iter().map(|(_, right)| right.clone()).collect();
    let shipping = can_stream(join).then(|| shippable(&right.plan, &right_key, columns, scan_cost)).flatten();
    let ship_cost = shipping.as_ref().map_or(f64::INFINITY, |(_, costs)| {
        let ids = |side: Vec<&Expr>| {
            side.into_iter().flat_map(exprs::columns_of).map(|id| id.0).collect::<Vec<_>>()
        };
        let left_key = ids(join.keys.iter().map(|(left, _)| left).collect());
        let keys = left.plan.estimate.scaled_to(left_rows).distinct(&left_key).clamp(1.0, left_rows.max(1.0));
        let per_key = right_rows / right.plan.estimate.distinct(&ids(right_key.iter().collect())).max(1.0);
        let fetched = (keys * per_key).min(if demand.is_some() { result_rows.max(keys) } else { right_rows });
        costs.per_batch + keys * costs.per_key + fetched * costs.per_row
    });

    let may_be_selective = shipping.is_some() && left_rows <= right_rows.min(MAX_HELD_ROWS);
    if demand.is_none() && ship_cost >= scan_cost && !may_be_selective {
        return Costed { plan: hashed, cost: base_cost + scan_cost };
    }
    let streaming = Streaming {
        shipping: shipping.as_ref().map(|(_, costs)| *costs),
        limited: demand.is_some(),
        keep_order: demand.is_some_and(|demand| !demand.order.is_empty()),
        first_batch: if demand.is_some() { with_margin(left_rows) as usize } else { usize::MAX },
    };
    let right = shipping.map_or_else(|| right.plan.clone(), |(keyed, _)| keyed);
    let plan = Plan::join(join.with_method(JoinMethod::Stream(streaming)), left.plan, right);
    // It may still find that few keys arrive, which makes it a little better than a plain scan.
    Costed { plan, cost: base_cost + ship_cost.min(scan_cost * 0.99) }
}

/// An estimated number of rows, raised so that chance alone rarely makes it too few.
pub(super) fn with_margin(rows: f64) -> f64 {
    (1.1 * rows + 3.0 * rows.sqrt() + 2.0).ceil()
}
