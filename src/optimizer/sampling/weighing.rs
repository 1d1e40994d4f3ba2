//! Prices the ways to weigh one rooted tree and to draw its root rows.
//!
//! The ceilings here are guesses from histograms. They choose the plan; the ones that a sample rests
//! on are counted when it runs.

use ladle_adapters::Expr as SourceExpr;

use super::rooting::Rooted;
use crate::optimizer::cost;
use crate::plan::{ColumnId, Edge, Member, RootDraw, Scan, Weighting, counts_query, heaviest_keys_query};
use crate::settings::{SampleRoot, SampleWeights, Settings};
use crate::statistics::PositionSpace;

/// The part of a count's cost that one statement is charged, as later ones may use it again.
const SHARE_OF_COUNT: f64 = 0.1;
/// How far the fullest key of an unskewed column is taken to exceed the average one.
const SPREAD: f64 = 4.0;
/// Under the usual skew, how much lighter the thousandth key is than the first.
const HEAVY_TO_REST: f64 = 250.0;
/// The engine keeps a key's count or a loaded row in order.
const LIST_ROW: f64 = 0.6;
const NEAR_TIE: f64 = 1.3;

pub(super) struct Weigher<'a> {
    pub settings: &'a Settings,
    /// The share of the result that is wanted.
    pub share: f64,
    pub seeded: bool,
    /// Whether only the result's size is wanted.
    pub counting: bool,
}

pub(super) struct Weighed {
    pub rooted: Rooted,
    pub members: Vec<Member>,
    pub root_draw: RootDraw,
    pub draws: f64,
    pub rows_fetched: f64,
    pub cost: f64,
    pub exact_cost: f64,
    obeys_settings: bool,
}

/// The cheapest option. Under a seed it is the first that is about as cheap as any, so that a small
/// drift in a source's statistics does not flip a near tie and give other rows.
pub(super) fn choose(mut options: Vec<Weighed>, seeded: bool) -> Option<Weighed> {
    if options.iter().any(|option| option.obeys_settings) {
        options.retain(|option| option.obeys_settings);
    }
    let least = options.iter().map(|option| option.cost).reduce(f64::min)?;
    options.into_iter().find(|option| option.cost <= least * if seeded { NEAR_TIE } else { 1.0 })
}

#[derive(Clone, Copy, PartialEq)]
enum Root {
    Positions,
    Bernoulli,
    Loaded,
    /// Exact weights throughout.
    Exact,
}

impl Weigher<'_> {
    pub fn options(&self, rooted: Rooted) -> Vec<Weighed> {
        let exact: Vec<_> = (0..rooted.plans.len()).map(|member| exact_weighting(&rooted, member)).collect();
        let root_draw = self.root_draw(&rooted);
        let roots = [
            (Root::Positions, !root_draw.positions.is_empty()),
            (Root::Bernoulli, root_draw.bernoulli),
            (Root::Loaded, true),
            (Root::Exact, true),
        ];
        let exact_cost = self.price(&rooted, &exact, Root::Exact).cost;
        let option = |root: Root| {
            let weightings: Vec<_> = match root {
                Root::Exact => exact.clone(),
                _ => (0..exact.len())
                    .map(|member| self.weighting(&rooted, member, root, exact[member]))
                    .collect(),
            };
            let Price { cost, draws, rows_fetched } = self.price(&rooted, &weightings, root);
            // Counts pool the slots of a group, which a random filter cannot.
            let cost = if self.counting && root == Root::Bernoulli { SPREAD * cost } else { cost };
            let member = |(i, edge): (usize, &Option<Edge>)| Member {
                input: 0,
                edge: edge.clone(),
                weighting: weightings[i],
                exact_weighting: exact[i],
            };
            let mut root_draw = root_draw.clone();
            if root == Root::Bernoulli {
                root_draw.positions.clear();
            }
            let members = rooted.edges.iter().enumerate().map(member).collect();
            Weighed {
                rooted: rooted.clone(),
                members,
                root_draw,
                draws,
                rows_fetched,
                cost,
                exact_cost,
                obeys_settings: self.allows(root),
            }
        };
        roots.into_iter().filter(|(_, possible)| *possible).map(|(root, _)| option(root)).collect()
    }

    fn allows(&self, root: Root) -> bool {
        match (self.settings.sample_weights, self.settings.sample_root) {
            (SampleWeights::Exact, SampleRoot::Auto) => root == Root::Exact,
            (SampleWeights::Auto, SampleRoot::Auto) => true,
            (_, SampleRoot::Auto) => matches!(root, Root::Positions | Root::Bernoulli),
            (_, SampleRoot::Key | SampleRoot::RowId) => root == Root::Positions,
            (_, SampleRoot::Bernoulli) => root == Root::Bernoulli,
            (_, SampleRoot::Stream) => root == Root::Loaded,
        }
    }

    fn root_draw(&self, rooted: &Rooted) -> RootDraw {
        let Some(scan) = rooted.plans[0].as_scan().filter(|scan| scan.is_single_table()) else {
            return RootDraw { positions: Vec::new(), bernoulli: false };
        };
        let mut positions = PositionSpace::candidates(&scan.source, &scan.query.tables[0]);
        positions.retain(|position| {
            let wanted = match self.settings.sample_root {
                SampleRoot::Key => !matches!(position, SourceExpr::RowId { .. }),
                SampleRoot::RowId => matches!(position, SourceExpr::RowId { .. }),
                _ => true,
            };
            wanted && scan.accepts_keys(vec![position.clone()])
        });
        let mut filtered = scan.query.clone();
        filtered.keep_chance = Some(0.5);
        RootDraw { positions, bernoulli: !self.seeded && scan.accepts(&filtered) }
    }

    fn weighting(&self, rooted: &Rooted, member: usize, root: Root, exact: Weighting) -> Weighting {
        let Some(edge) = &rooted.edges[member] else {
            return if root == Root::Loaded { Weighting::Loaded } else { Weighting::Unique };
        };
        let Some((scan, key)) = lookup(rooted, member, &edge.key) else {
            return Weighting::Loaded;
        };
        let forced = self.settings.sample_weights != SampleWeights::Auto
            || self.settings.sample_root != SampleRoot::Auto;
        // A small table is cheaper to read than to look up in, and then its weights are exact.
        let is_small =
            load_cost(scan) < 3.0 * cost::ROUND_TRIP + self.share * rooted.result_rows * cost::LOOKUP;
        match self.settings.sample_weights {
            SampleWeights::Exact => exact,
            _ if is_small && !forced => Weighting::Loaded,
            _ if scan.is_unique_on(&key) => Weighting::Unique,
            _ if scan.is_ungrouped() && scan.accepts(&heaviest_keys_query(&scan.query, key, 1)) => {
                Weighting::Counted
            }
            _ => Weighting::Loaded,
        }
    }

    fn price(&self, rooted: &Rooted, weightings: &[Weighting], root: Root) -> Price {
        let mut price = Price { cost: 0.0, draws: 0.0, rows_fetched: 0.0 };
        // For each member, the share of the cells that reach it which name one of its rows.
        let passing: Vec<_> =
            (0..weightings.len()).map(|member| passing_share(rooted, weightings, member, root)).collect();
        let mut alive =
            (self.share * rooted.estimate.rows).max(1.0) / passing.iter().product::<f64>().max(1e-12);
        price.draws = alive;
        for (member, (plan, weighting)) in rooted.plans.iter().zip(weightings).enumerate() {
            let edge = rooted.edges[member].as_ref();
            let Some(scan) = plan.as_scan().filter(|_| *weighting != Weighting::Loaded) else {
                price.cost += plan.as_scan().map_or(plan.rows() * (LIST_ROW + cost::MOVE_ROW), load_cost)
                    + alive * LIST_ROW;
                price.rows_fetched += plan.rows();
                alive *= passing[member];
                continue;
            };
            let fetched = alive * edge.map_or(passing[member], |edge| edge.fanout.min(32.0));
            let key_columns = edge.map_or_else(|| outgoing_columns(rooted, member), |edge| edge.key.clone());
            let (per_query, per_key, per_row) = match (root, edge) {
                (Root::Positions, None) => {
                    (cost::ROUND_TRIP, cost::LOOKUP + cost::MOVE_ROW, cost::FETCH_ROW + cost::MOVE_ROW)
                }
                (Root::Bernoulli, None) => (cost::ROUND_TRIP + scan.work, 0.0, cost::MOVE_ROW),
                _ => cost::key_list(scan, &scan.source_exprs(&key_columns).unwrap_or_default()),
            };
            price.cost += 2.0 * per_query + alive * (per_key + LIST_ROW) + fetched * per_row;
            price.cost += match weighting {
                Weighting::Counted => {
                    SHARE_OF_COUNT * scan.table_rows[0] * (cost::SCAN_ROW + cost::GROUP_ROW)
                }
                Weighting::Exact => {
                    let ids: Vec<_> = key_columns
                        .into_iter()
                        .chain(outgoing_columns(rooted, member))
                        .map(|id| id.0)
                        .collect();
                    scan.work
                        + plan.rows() * cost::GROUP_ROW
                        + plan.estimate.distinct(&ids) * (cost::MOVE_ROW + LIST_ROW)
                }
                _ => 0.0,
            };
            price.rows_fetched += fetched;
            alive *= passing[member];
        }
        price
    }
}

struct Price {
    cost: f64,
    draws: f64,
    rows_fetched: f64,
}

fn load_cost(scan: &Scan) -> f64 {
    cost::full_scan(scan) + scan.estimate.rows * LIST_ROW
}

/// The member's scan and the source's form of `key`, if rows can be looked up by it.
fn lookup<'a>(rooted: &'a Rooted, member: usize, key: &[ColumnId]) -> Option<(&'a Scan, Vec<SourceExpr>)> {
    let scan = rooted.plans[member].as_scan()?;
    let key = scan.source_exprs(key).filter(|key| !key.is_empty())?;
    let within_groups =
        scan.query.group_by.as_ref().is_none_or(|groups| key.iter().all(|part| groups.contains(part)));
    (within_groups && scan.accepts_keys(key.clone())).then_some((scan, key))
}

fn outgoing_columns(rooted: &Rooted, member: usize) -> Vec<ColumnId> {
    let edges = rooted.edges.iter().flatten().filter(|edge| edge.parent == member);
    let mut columns: Vec<_> = edges.flat_map(|edge| edge.parent_key.iter().copied()).collect();
    columns.sort_unstable();
    columns.dedup();
    columns
}

fn exact_weighting(rooted: &Rooted, member: usize) -> Weighting {
    let mut key = rooted.edges[member].as_ref().map(|edge| edge.key.clone()).unwrap_or_default();
    key.extend(
        outgoing_columns(rooted, member)
            .into_iter()
            .filter(|column| !key.contains(column))
            .collect::<Vec<_>>(),
    );
    match lookup(rooted, member, &key) {
        Some((scan, key)) if scan.is_ungrouped() && scan.accepts(&counts_query(&scan.query, key.clone())) => {
            Weighting::Exact
        }
        _ => Weighting::Loaded,
    }
}

fn passing_share(rooted: &Rooted, weightings: &[Weighting], member: usize, root: Root) -> f64 {
    let plan = &rooted.plans[member];
    let is_listed = |member: usize| matches!(weightings[member], Weighting::Exact | Weighting::Loaded);
    let Some(edge) = &rooted.edges[member] else {
        let table_rows =
            plan.as_scan().filter(|_| root == Root::Positions).map_or(plan.rows(), |scan| scan.table_rows[0]);
        return (plan.rows().max(1.0) / table_rows.max(1.0)).min(1.0);
    };
    if is_listed(member) && is_listed(edge.parent) {
        return 1.0;
    }
    let matches = rooted.rows_so_far[member].max(1.0) / rooted.rows_so_far[member - 1].max(1.0);
    let scan = plan.as_scan();
    let is_unique =
        scan.and_then(|scan| Some(scan.is_unique_on(&scan.source_exprs(&edge.key)?))) == Some(true);
    // Ceilings are counted before filters.
    let counted_rows = scan
        .filter(|scan| scan.is_single_table() && !is_listed(member))
        .map_or(plan.rows(), |scan| scan.table_rows[0]);
    let top_share =
        edge.key.iter().filter_map(|id| Some(plan.estimate.histogram(id.0)?.top_fraction())).reduce(f64::min);
    let usual =
        if edge.key.is_empty() { plan.rows() } else { edge.fanout * (1.5 * edge.fanout).clamp(2.0, SPREAD) };
    let heaviest = top_share.map_or(usual, |share| (share * counted_rows).max(usual));
    let ceiling = match () {
        _ if is_unique => 1.0,
        // Heavy keys get weights of their own only if the parent's rows can be told apart by them.
        _ if edge.parent == 0 || is_listed(edge.parent) => (heaviest / HEAVY_TO_REST).max(usual),
        _ => heaviest,
    };
    (matches / ceiling.max(1.0)).min(1.0)
}
