//! Finds the cheapest join tree by dynamic programming over the connected sets of leaves.
//!
//! A set is either joined by its one source, or split in two that the engine joins, with the right
//! part scanned or sent the left part's keys. Under a limit, the leftmost part drives the rest.

use super::graph::{Graph, Set, members};
use super::method::Sizes;
use super::{Costed, Demand};
use crate::optimizer::cost;
use crate::plan::Shipping;

pub(super) enum Tree {
    /// One leaf, or several that their source joins.
    Unit(Set),
    Join(Box<Tree>, Box<Tree>),
}

/// The cheapest way to each set.
pub(super) struct Table(Vec<Choice>);

#[derive(Clone, Copy)]
struct Choice {
    cost: f64,
    /// The left part, or 0 if the set is not split.
    left: Set,
}

impl Table {
    /// For all the rows of each set.
    pub fn whole(graph: &Graph, leaves: &[Costed]) -> Self {
        let unsplit = |set: Set| match graph.units[set] {
            _ if set.is_power_of_two() => leaves[set.trailing_zeros() as usize].cost,
            Some(unit) => cost::ROUND_TRIP + unit.work + graph.rows_of(set) * unit.move_row,
            None => f64::INFINITY,
        };
        Self::fill(graph, None, unsplit)
    }

    /// For the share that a limit pulls. `drivers` has that cost for each leaf that can drive.
    pub fn limited(graph: &Graph, whole: &Self, demand: &Demand, drivers: &[Option<f64>]) -> Self {
        let unsplit = |set: Set| {
            let from = |driver: usize| match (drivers[driver]?, graph.units[set]) {
                (cost, _) if set.is_power_of_two() => Some(cost),
                (cost, Some(unit)) => {
                    let lookups = graph.rows_of(1 << driver) * f64::from(set.count_ones() - 1) * cost::LOOKUP;
                    let work = (demand.share * lookups)
                        .min(unit.work * if demand.order.is_empty() { demand.share } else { 1.0 });
                    Some(cost + work + demand.share * graph.rows_of(set) * (unit.move_row + cost::GROUP_ROW))
                }
                (_, None) => None,
            };
            members(set).filter_map(from).fold(f64::INFINITY, f64::min)
        };
        Self::fill(graph, Some((whole, demand.share)), unsplit)
    }

    fn fill(graph: &Graph, limit: Option<(&Self, f64)>, unsplit: impl Fn(Set) -> f64) -> Self {
        let share = limit.map_or(1.0, |(_, share)| share);
        let mut choices = vec![Choice { cost: f64::INFINITY, left: 0 }; graph.rows.len()];
        for (set, rows) in graph.rows.iter().enumerate().filter_map(|(set, rows)| Some((set, (*rows)?))) {
            let mut best = Choice { cost: unsplit(set), left: 0 };
            let parts = std::iter::successors(Some((set - 1) & set), |part| Some(part.wrapping_sub(1) & set))
                .take_while(|part| *part != 0);
            for left in parts.filter(|left| graph.neighbours[*left] & (set ^ left) != 0) {
                let right = set ^ left;
                let right_cost = limit.map_or(&choices, |(whole, _)| &whole.0)[right].cost;
                if choices[left].cost >= best.cost || right_cost.is_infinite() {
                    continue;
                }
                let (left_rows, right_rows) = (graph.rows_of(left) * share, graph.rows_of(right));
                let sizes = Sizes {
                    left_rows,
                    right_rows,
                    result_rows: rows * share,
                    right_cost,
                    limited: limit.is_some(),
                };
                let cost = choices[left].cost
                    + sizes.base_cost()
                    + sizes.scan_cost().min(ship_cost(graph, left, right, &sizes));
                if cost < best.cost {
                    best = Choice { cost, left };
                }
            }
            choices[set] = best;
        }
        Self(choices)
    }

    /// The tree for all leaves. `None` if they are not connected, or none can drive.
    pub fn best_tree(&self, graph: &Graph, whole: &Self, share: Option<f64>) -> Option<Tree> {
        let all = self.0.len() - 1;
        self.0[all].cost.is_finite().then(|| self.tree(all, graph, whole, share))
    }

    fn tree(&self, set: Set, graph: &Graph, whole: &Self, share: Option<f64>) -> Tree {
        let left = self.0[set].left;
        if left == 0 {
            return Tree::Unit(set);
        }
        // Keys can only be sent to a unit, even where reading all of it in parts would be cheaper.
        let (right, pulled) = (set ^ left, share.unwrap_or(1.0));
        let sizes = Sizes {
            left_rows: graph.rows_of(left) * pulled,
            right_rows: graph.rows_of(right),
            result_rows: graph.rows_of(set) * pulled,
            right_cost: whole.0[right].cost,
            limited: share.is_some(),
        };
        let ships = ship_cost(graph, left, right, &sizes) < sizes.scan_cost();
        let right = if ships { Tree::Unit(right) } else { whole.tree(right, graph, whole, None) };
        Tree::Join(Box::new(self.tree(left, graph, whole, share)), Box::new(right))
    }
}

fn ship_cost(graph: &Graph, left: Set, right: Set, sizes: &Sizes) -> f64 {
    let unit = graph.units[right].filter(|_| !right.is_power_of_two());
    if unit.is_none() && !right.is_power_of_two() {
        return f64::INFINITY;
    }
    let by = |from: usize, to: usize| {
        let (link, back) = (graph.links[from][to].as_ref()?, graph.links[to][from].as_ref()?);
        let mut costs: Shipping = link.shipping?;
        if let Some(unit) = unit {
            costs.per_key += cost::LOOKUP * f64::from(right.count_ones() - 1);
            costs.per_row = cost::FETCH_ROW + unit.move_row;
        }
        Some(sizes.ship_cost(&costs, link.keys, back.keys))
    };
    members(right)
        .flat_map(|to| members(left).filter_map(move |from| by(from, to)))
        .fold(f64::INFINITY, f64::min)
}
