//! What the search for a join order needs to know of a region, worked out once, as plain numbers.
//! A set of leaves is a bit mask.

use std::collections::HashMap;

use datafusion::logical_expr::Expr;

use super::Costed;
use super::method::distinct_keys;
use crate::optimizer::key_shipping::shippable;
use crate::optimizer::push_filters::filtered_scan;
use crate::optimizer::region::Region;
use crate::optimizer::{cost, fold_joins};
use crate::plan::{ColumnId, Columns, Plan, PlanRef, Shipping, exprs};

pub(super) type Set = usize;

/// Up to this many leaves, every set's size comes from histograms carried through its joins. With
/// more, that would take too long, and sizes come from those of pairs.
const MAX_CARRIED: usize = 7;

pub(super) fn members(set: Set) -> impl Iterator<Item = usize> + Clone {
    std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)))
        .take_while(|rest| *rest != 0)
        .map(|rest| rest.trailing_zeros() as usize)
}

/// An equi-join from one leaf to another.
#[derive(Clone)]
pub(super) struct Link {
    /// The share of all pairs of rows that match.
    selectivity: f64,
    /// The other leaf's key columns.
    key: Vec<ColumnId>,
    /// The distinct keys on this side.
    pub keys: f64,
    /// The costs of sending them to the other leaf.
    pub shipping: Option<Shipping>,
    /// Whether one source can do the join.
    pub foldable: bool,
}

/// Leaves that one source can join by itself.
#[derive(Clone, Copy)]
pub(super) struct Unit {
    pub work: f64,
    pub move_row: f64,
}

pub(super) struct Graph {
    /// By the leaf that a link is from, then the leaf that it is to.
    pub links: Vec<Vec<Option<Link>>>,
    /// The rest are by set. The leaves that have a link to one in the set.
    pub neighbours: Vec<Set>,
    /// `None` if its leaves are not connected.
    pub rows: Vec<Option<f64>>,
    pub units: Vec<Option<Unit>>,
}

impl Graph {
    pub fn new(region: &Region, leaves: &[Costed], columns: &Columns) -> Self {
        let sets = 1 << leaves.len();
        let links = links(region, leaves, columns);
        let mut graph =
            Self { links, neighbours: vec![0; sets], rows: vec![None; sets], units: vec![None; sets] };
        let mut joined: Vec<Option<PlanRef>> = vec![None; sets];
        for set in 1..sets {
            let first = set.trailing_zeros() as usize;
            let own = (0..leaves.len())
                .filter(|&other| graph.links[first][other].is_some())
                .fold(0, |all, other| all | 1 << other);
            graph.neighbours[set] = graph.neighbours[set ^ 1 << first] | own;
            if set.is_power_of_two() {
                let leaf = &leaves[first].plan;
                graph.rows[set] = Some(leaf.rows());
                graph.units[set] = filtered_scan(leaf)
                    .map(|(scan, _)| Unit { work: scan.work, move_row: cost::move_row(scan) });
                joined[set] = Some(leaf.clone());
                continue;
            }
            let attaches = |leaf: &usize| {
                graph.rows[set ^ 1 << leaf].is_some() && graph.neighbours[1 << leaf] & set != 0
            };
            let Some(last) = members(set).find(attaches) else {
                continue;
            };
            let (rest, leaf) = (set ^ 1 << last, &leaves[last].plan);
            joined[set] = joined[rest]
                .as_ref()
                .filter(|_| leaves.len() <= MAX_CARRIED)
                .map(|rest| Plan::join(region.join_between(rest, leaf, columns), rest.clone(), leaf.clone()));
            let rows =
                joined[set].as_ref().map_or_else(|| graph.rows_from_pairs(rest, last), |plan| plan.rows());
            graph.rows[set] = Some(rows);
            graph.units[set] = members(set)
                .filter_map(|last| graph.unit(set ^ 1 << last, last, rows))
                .min_by(|a, b| a.work.total_cmp(&b.work));
        }
        graph
    }

    pub fn rows_of(&self, set: Set) -> f64 {
        self.rows[set].unwrap_or(f64::INFINITY)
    }

    /// Each key column of `last` counts once, however many of the others it is equal to.
    fn rows_from_pairs(&self, rest: Set, last: usize) -> f64 {
        let mut links: Vec<_> = members(rest).filter_map(|other| self.links[other][last].as_ref()).collect();
        links.sort_by(|a, b| b.key.len().cmp(&a.key.len()).then(b.selectivity.total_cmp(&a.selectivity)));
        let (mut rows, mut matched) = (self.rows_of(rest) * self.rows_of(1 << last), Vec::new());
        for link in links {
            if !link.key.iter().all(|column| matched.contains(column)) {
                rows *= link.selectivity;
                matched.extend(&link.key);
            }
        }
        rows.max(1.0)
    }

    /// The source looks the rows of `rest` up in `last`, or scans it.
    fn unit(&self, rest: Set, last: usize, rows: f64) -> Option<Unit> {
        let (joined, added) = (self.units[rest]?, self.units[1 << last]?);
        let links =
            members(rest).filter_map(|other| self.links[other][last].as_ref()).filter(|link| link.foldable);
        let look_up = |link: &Link| {
            link.shipping.map_or(f64::INFINITY, |costs| {
                costs.per_batch - cost::ROUND_TRIP + self.rows_of(rest) * cost::LOOKUP
            })
        };
        let access =
            links.map(look_up).reduce(f64::min)?.min(added.work + self.rows_of(1 << last) * cost::GROUP_ROW);
        Some(Unit {
            work: joined.work + access + rows * cost::GROUP_ROW,
            move_row: joined.move_row + added.move_row - cost::MOVE_ROW,
        })
    }
}

fn links(region: &Region, leaves: &[Costed], columns: &Columns) -> Vec<Vec<Option<Link>>> {
    let mut links = vec![vec![None; leaves.len()]; leaves.len()];
    let mut shipping: HashMap<Vec<Expr>, Option<Shipping>> = HashMap::new();
    for (j, right) in leaves.iter().map(|leaf| &leaf.plan).enumerate() {
        for (i, left) in leaves[..j].iter().map(|leaf| &leaf.plan).enumerate() {
            let join = region.join_between(left, right, columns);
            if join.keys.is_empty() {
                continue;
            }
            let selectivity = Plan::join(join.clone(), left.clone(), right.clone()).rows()
                / (left.rows() * right.rows()).max(1.0);
            let foldable = fold_joins::fold(&join, &region.leaves[i], &region.leaves[j], columns).is_some();
            let (left_key, right_key): (Vec<_>, Vec<_>) = join.keys.into_iter().unzip();
            let mut link = |from: &PlanRef, from_key: &[Expr], to: &PlanRef, to_key: &[Expr]| Link {
                selectivity,
                key: to_key.iter().flat_map(exprs::columns_of).collect(),
                keys: distinct_keys(&from.estimate, from_key.iter()),
                shipping: *shipping
                    .entry(to_key.to_vec())
                    .or_insert_with(|| shippable(to, to_key, columns, 0.0).map(|(_, costs)| costs)),
                foldable,
            };
            links[i][j] = Some(link(left, &left_key, right, &right_key));
            links[j][i] = Some(link(right, &right_key, left, &left_key));
        }
    }
    links
}
