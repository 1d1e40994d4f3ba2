//! Chooses, by cost, the order of a run of joins, which of them a source does itself, which input
//! drives the others, and whether each is scanned or sent keys.
//!
//! Under a limit, only the share of the driver that the limit needs is charged. That is the paper's
//! rule 6: the Stop goes in the branch where it saves most.

mod dynamic;
mod graph;
mod greedy;
mod method;

use datafusion::logical_expr::{Expr, SortExpr};

use super::region::Region;
use super::{Optimizer, cost, fold_joins, to_source};
use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Plan, PlanRef, RowLimit, Scan, exprs};
use dynamic::{Table, Tree};
use graph::{Graph, members};
use method::MAX_HELD_ROWS;

/// Runs of up to this many inputs are ordered by dynamic programming, and larger ones greedily.
const MAX_EXHAUSTIVE: usize = 10;
/// The greedy search tries this many inputs as the driver.
const MAX_DRIVERS: usize = 4;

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
        let exhaustive =
            (region.leaves.len() <= MAX_EXHAUSTIVE).then(|| order_exhaustively(&region, demand, columns));
        return exhaustive.flatten().unwrap_or_else(|| order_greedily(region, demand, columns));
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
    let source_key = |key| {
        super::unmap_orders::source_key(key, scan, columns)
            .or_else(|| to_source::sort_key(key, scan, columns))
    };
    let work = match demand.order.first().map(source_key) {
        _ if scan.query.group_by.is_some() => scan.work,
        None => scan.work * demand.share,
        Some(Some(key)) if cost::index_on(&scan.query, &key.expr).is_some_and(|index| index.ordered) => {
            let passed = scan.table_rows.iter().sum::<f64>() * demand.share;
            (passed * cost::FETCH_ROW).min(scan.work + scan.estimate.rows * cost::HOLD_ROW)
        }
        Some(Some(_)) => scan.work + scan.estimate.rows * cost::HOLD_ROW,
        Some(None) => return cost::full_scan(scan) + scan.estimate.rows * cost::HOLD_ROW,
    };
    cost::ROUND_TRIP + work + rows * cost::move_row(scan)
}

/// `None` if the leaves are not all connected by keys.
fn order_exhaustively(region: &Region, demand: Option<&Demand>, columns: &mut Columns) -> Option<Costed> {
    let leaves: Vec<_> = region.leaves.iter().map(|leaf| order(leaf, None, columns)).collect();
    let graph = Graph::new(region, &leaves, columns);
    let whole = Table::whole(&graph, &leaves);
    let plain = whole.best_tree(&graph, &whole, None)?;
    let limited = demand.and_then(|demand| {
        let driving = |leaf: &PlanRef| Some(order(leaf, Some(&demand.on(leaf)?), columns).cost);
        let drivers: Vec<_> = region.leaves.iter().map(driving).collect();
        let tree =
            Table::limited(&graph, &whole, demand, &drivers).best_tree(&graph, &whole, Some(demand.share))?;
        Some(build(&tree, region, &leaves, Some(demand), columns))
    });
    Some(limited_or_plain(limited, demand, || build(&plain, region, &leaves, None, columns)))
}

fn build(
    tree: &Tree,
    region: &Region,
    leaves: &[Costed],
    demand: Option<&Demand>,
    columns: &mut Columns,
) -> Costed {
    match tree {
        Tree::Unit(set) if set.is_power_of_two() && demand.is_none() => {
            leaves[set.trailing_zeros() as usize].clone()
        }
        Tree::Unit(set) => {
            let own = members(*set).map(|leaf| region.leaves[leaf].clone()).collect();
            let unit = fold_joins::fold_all(region.with_leaves(own), columns);
            order(&unit, demand.and_then(|demand| demand.on(&unit)).as_ref(), columns)
        }
        Tree::Join(left, right) => {
            let (left, right) =
                (build(left, region, leaves, demand, columns), build(right, region, leaves, None, columns));
            method::choose(
                &region.join_between(&left.plan, &right.plan, columns),
                left,
                &right,
                demand,
                columns,
            )
        }
    }
}

fn order_greedily(region: Region, demand: Option<&Demand>, columns: &mut Columns) -> Costed {
    let region = fold_joins::fold_modest_pairs(region, columns);
    let leaves: Vec<_> = region.leaves.iter().map(|leaf| order(leaf, None, columns)).collect();
    let can_drive = |leaf: usize| demand.and_then(|demand| demand.on(&region.leaves[leaf]));
    let mut drivers: Vec<_> = (0..leaves.len()).collect();
    drivers.sort_by(|&a, &b| {
        can_drive(a).is_none().cmp(&can_drive(b).is_none()).then(leaves[a].cost.total_cmp(&leaves[b].cost))
    });
    let mut plans = Vec::new();
    for &driver in drivers.iter().take(MAX_DRIVERS) {
        let sequence = greedy::sequence(&region, &leaves, driver, columns);
        let chain = |start: Costed, demand: Option<&Demand>, columns: &Columns| {
            sequence.iter().fold(start, |left, &next| {
                let join = region.join_between(&left.plan, &leaves[next].plan, columns);
                method::choose(&join, left, &leaves[next], demand, columns)
            })
        };
        let limited = can_drive(driver)
            .map(|own| chain(order(&region.leaves[driver], Some(&own), columns), demand, columns));
        plans.push(limited_or_plain(limited, demand, || chain(leaves[driver].clone(), None, columns)));
    }
    plans.into_iter().min_by(|a, b| a.cost.total_cmp(&b.cost)).unwrap_or_else(|| leaves[0].clone())
}

/// A pipeline is safe against estimates that are too low, so hash joins are only weighed against it
/// when the limit seems to need very many rows.
fn limited_or_plain(
    limited: Option<Costed>,
    demand: Option<&Demand>,
    plain: impl FnOnce() -> Costed,
) -> Costed {
    let share = demand.map_or(1.0, |demand| demand.share);
    if let Some(limited) =
        limited.clone().filter(|limited| limited.plan.rows() * share <= MAX_HELD_ROWS / 4.0)
    {
        return limited;
    }
    let mut plain = plain();
    if demand.is_some_and(|demand| !demand.order.is_empty()) {
        plain.cost += plain.plan.rows() * cost::HOLD_ROW;
    }
    limited.filter(|limited| limited.cost <= plain.cost).unwrap_or(plain)
}

/// A join whose inputs cannot change places.
fn order_fixed_join(plan: &PlanRef, join: &Join, demand: Option<&Demand>, columns: &mut Columns) -> Costed {
    let (left, right) = (&plan.inputs[0], &plan.inputs[1]);
    let driving = demand.and_then(|demand| demand.on(left)).filter(|_| join.can_stream());
    let costed_left = order(left, driving.as_ref(), columns);
    let direct = method::choose(join, costed_left, &order(right, None, columns), driving.as_ref(), columns);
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
