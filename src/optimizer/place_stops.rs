//! Moves each limit, and the order under it, towards the sources. These are the six rules of the
//! paper's section 3.1:
//!
//! 1. A Stop goes as deep as it can, into a source's LIMIT if possible.
//! 2. It is *safe* below operators in which every input row yields an output row, and keeps its limit.
//! 3. A sort that no source can do becomes a SortStop.
//! 4. Below other operators it is *unsafe*: equation (1) gives its limit, and a Restart stands above.
//! 5. The query's own Stop stays on top.
//! 6. In a join it goes into one branch, which `order_joins` has made the left one.

use datafusion::logical_expr::SortExpr;

use super::{Optimizer, cost, to_source, unmap_orders};
use crate::plan::{
    Columns, Join, JoinKind, Node, Pace, Placement, Plan, PlanRef, RowLimit, Scan, Stop, exprs,
};

/// A source that must sort for every restart is asked for at least this many rows.
const ROWS_PER_SORT: u64 = 1000;
const ROWS_WORTH_A_SCAN: u64 = 20_000;
/// Keys with more rows than this are worth a limit on the query that fetches them.
const LARGE_FANOUT: f64 = 200.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    let placer = Placer { columns: optimizer.columns };
    placer.visit(plan)
}

/// The rows that are wanted of a plan.
#[derive(Clone, Copy)]
struct Want {
    limit: RowLimit,
    /// `None` while the placement is safe. Else card(Op) / card(P) of equation (1).
    unsafe_ratio: Option<f64>,
}

impl Want {
    /// What is wanted of an input of `plan`, when not every one of its rows need yield a row.
    fn unsafely(self, plan: &Plan, input: &Plan) -> Self {
        let ratio = input.rows().max(1.0) / plan.rows().max(1.0);
        Self { unsafe_ratio: Some(self.unsafe_ratio.unwrap_or(1.0) * ratio), ..self }
    }

    /// Rows that tie on a part of the order may all be needed.
    fn with_ties(self) -> Self {
        Self { unsafe_ratio: self.unsafe_ratio.or(Some(1.0)), ..self }
    }

    /// Equation (1), with a margin. A wild ratio is cut down, since a restart is cheap.
    fn stop_limit(self) -> RowLimit {
        let Some(ratio) = self.unsafe_ratio else {
            return self.limit;
        };
        let wanted = self.limit.estimate().max(1) as f64;
        let ratio = ratio.min((10_000.0 / wanted).max(20.0));
        self.limit.widened(1.1 * ratio, (cost::with_margin(wanted * ratio) - 1.1 * wanted * ratio) as u64)
    }
}

struct Placer<'a> {
    columns: &'a Columns,
}

impl Placer<'_> {
    fn visit(&self, plan: &PlanRef) -> PlanRef {
        let plan = plan.map_inputs(|input| match (&plan.node, &input.node) {
            // This sort is placed together with its limit.
            (Node::Stop(_), Node::Sort(_)) => input.map_inputs(|below| self.visit(below)),
            _ => self.visit(input),
        });
        match &plan.node {
            Node::Stop(stop) if stop.placement == Placement::Final => self.place(stop, plan.input()),
            Node::Sort(order) => {
                self.sorted(plan.input(), order, Want { limit: RowLimit::ALL, unsafe_ratio: None }).0
            }
            _ => plan,
        }
    }

    fn place(&self, stop: &Stop, input: &PlanRef) -> PlanRef {
        let want = Want { limit: stop.limit.widened(1.0, stop.skip), unsafe_ratio: None };
        let placed = match &input.node {
            Node::Sort(order) => self.sorted(input.input(), order, want).0,
            _ => self.push(input, &[], want).0,
        };
        match &placed.node {
            Node::Stop(below) if below.placement == Placement::Safe => {
                placed.input().under(Node::Stop(Stop { at_source: below.at_source, ..stop.clone() }))
            }
            Node::SortStop { limit, .. } if stop.skip == 0 && *limit == stop.limit => placed,
            _ if stop.skip == 0 && stop.limit == RowLimit::ALL => placed,
            _ => placed.under(Node::Stop(stop.clone())),
        }
    }

    /// Like [`Self::push`], but the engine sorts if need be. Where the placement is unsafe, the
    /// result may be sorted by only the leading keys.
    fn sorted(&self, plan: &PlanRef, order: &[SortExpr], want: Want) -> (PlanRef, usize) {
        let (pushed, presorted) = self.push(plan, order, want);
        let order = order.to_vec();
        let complete = order.len();
        match want.unsafe_ratio {
            _ if presorted == complete => (pushed, complete),
            _ if want.limit == RowLimit::ALL => (plan.under(Node::Sort(order)), complete),
            None => (pushed.under(Node::SortStop { order, limit: want.limit, presorted }), complete),
            Some(_) if presorted > 0 => (pushed, presorted),
            Some(_) => (plan.under(Node::Sort(order)), complete),
        }
    }

    /// `plan` with a Stop as deep in it as possible, and how many leading keys of `order` its rows
    /// are then sorted by.
    fn push(&self, plan: &PlanRef, order: &[SortExpr], want: Want) -> (PlanRef, usize) {
        let through = |(input, sorted): (PlanRef, usize)| (plan.with_inputs(vec![input]), sorted);
        match &plan.node {
            Node::Scan(scan) => self.at_source(plan, scan, order, want),
            Node::Filter(_) => through(self.push(plan.input(), order, want.unsafely(plan, plan.input()))),
            Node::Extend(definitions) => {
                let below = exprs::substitute_order(order, &definitions.iter().cloned().collect());
                if below.iter().any(|key| key.expr.is_volatile()) {
                    return (plan.clone(), 0);
                }
                through(self.push(plan.input(), &below, want))
            }
            Node::Join(join) => self.in_join(plan, join, order, want),
            Node::Union { output, branches, pace } if want.limit != RowLimit::ALL => {
                let branch = |(input, own): (&PlanRef, &Vec<_>)| {
                    let (input, sorted) = self.sorted(
                        input,
                        &exprs::substitute_order(order, &exprs::renaming(output, own)),
                        want,
                    );
                    (capped(input, want), sorted)
                };
                let (inputs, sorted): (Vec<_>, Vec<_>) = plan.inputs.iter().zip(branches).map(branch).unzip();
                // Where nobody knows how many rows are needed, the branches are merged as they are pulled.
                let sorted = sorted.into_iter().min().filter(|_| want.unsafe_ratio.is_some()).unwrap_or(0);
                let pace = match pace {
                    _ if sorted > 0 => Pace::Merging(order[..sorted].to_vec()),
                    Pace::Together if order.is_empty() => Pace::Widening,
                    unchanged => unchanged.clone(),
                };
                (
                    Plan::new(
                        Node::Union { output: output.clone(), branches: branches.clone(), pace },
                        inputs,
                    ),
                    sorted,
                )
            }
            _ => (plan.clone(), 0),
        }
    }

    fn in_join(&self, plan: &PlanRef, join: &Join, order: &[SortExpr], want: Want) -> (PlanRef, usize) {
        let (left, right) = (&plan.inputs[0], &plan.inputs[1]);
        let leading = order.iter().take_while(|key| left.provides(&key.expr)).count();
        let drives = join.streaming().is_some_and(|streaming| {
            streaming.limited && (order.is_empty() || (streaming.keep_order && leading > 0))
        });
        if !drives || want.limit == RowLimit::ALL {
            return (plan.clone(), 0);
        }
        let is_cross = join.kind == JoinKind::Inner && join.keys.is_empty() && join.filter.is_empty();
        let of_left = match join.kind {
            _ if leading < order.len() => want.unsafely(plan, left),
            JoinKind::Left | JoinKind::Mark(_) => want,
            // If the right side has no row at all, no left row would have helped.
            _ if is_cross => want,
            _ => want.unsafely(plan, left),
        };
        let (left, sorted) = self.sorted(left, &order[..leading], of_left);
        let right = match of_left.unsafe_ratio {
            None if is_cross => capped(self.push(right, &[], want).0, want),
            _ if order.is_empty() && join.kind == JoinKind::Inner && has_large_groups(join, right) => {
                let limit = want.limit.widened(4.0 * want.unsafe_ratio.unwrap_or(1.0), 100);
                self.push(right, &[], Want { limit, unsafe_ratio: Some(1.0) }).0
            }
            _ => right.clone(),
        };
        (plan.with_inputs(vec![left, right]), sorted)
    }

    fn at_source(&self, plan: &PlanRef, scan: &Scan, order: &[SortExpr], want: Want) -> (PlanRef, usize) {
        let mut scan = scan.clone();
        if !order.is_empty() {
            // The source takes as many of the leading keys as it can.
            scan.query.order_by =
                order.iter().map_while(|key| to_source::sort_key(key, &scan, self.columns)).collect();
            while !scan.query.order_by.is_empty() && !scan.accepts(&scan.query) {
                scan.query.order_by.pop();
            }
            // The last key, or the first that it cannot take, may be a mapping of a column.
            let position = scan.query.order_by.len().min(order.len() - 1);
            if let Some(key) = unmap_orders::source_key(&order[position], &scan, self.columns) {
                let mut query = scan.query.clone();
                query.order_by.truncate(position);
                query.order_by.push(key);
                if scan.accepts(&query) {
                    scan.query = query;
                }
            }
            if scan.query.order_by.is_empty() {
                return (plan.clone(), 0);
            }
        }
        let sorted = order.len().min(scan.query.order_by.len());
        let want = if sorted < order.len() { want.with_ties() } else { want };
        let mut limit = want.stop_limit();
        let must_sort =
            scan.query.order_by.first().is_some_and(|key| cost::index_on(&scan.query, &key.expr).is_none());
        if want.unsafe_ratio.is_some() && must_sort {
            limit = limit.widened(1.0, ROWS_PER_SORT);
        }
        // A LIMIT tempts a source to an index, though most rows pass and very many are wanted.
        let most_pass = scan.estimate.rows * 4.0 > scan.table_rows[0] && !scan.query.filters.is_empty();
        let wants_many = want.limit != RowLimit::ALL && limit.estimate() > ROWS_WORTH_A_SCAN;
        scan.query.prefers_scan =
            most_pass && wants_many && scan.query.order_by.is_empty() && scan.keyed.is_empty();
        let mut limited = scan.query_outline();
        limited.limit = Some(1);
        let takes_limit = want.limit != RowLimit::ALL && scan.accepts(&limited);
        // A restart would group everything again, so a grouped scan is just read until it is dropped.
        let can_restart = scan.is_repeatable() && scan.query.group_by.is_none();
        let stop = |placement| Node::Stop(Stop { at_source: true, ..Stop::new(limit, placement) });
        let scan = Plan::scan(scan);
        let placed = match want.unsafe_ratio {
            None if takes_limit => scan.under(stop(Placement::Safe)),
            Some(_) if takes_limit && can_restart => scan.under(stop(Placement::Unsafe)).under(Node::Restart),
            _ => scan,
        };
        (placed, sorted)
    }
}

/// An input that is read to its end needs a Stop of its own, or a Restart in it would never rest.
fn capped(input: PlanRef, want: Want) -> PlanRef {
    let is_capped = matches!(input.node, Node::Stop(_) | Node::SortStop { .. });
    if want.unsafe_ratio.is_some()
        || is_capped
        || !input.nodes().iter().any(|plan| matches!(plan.node, Node::Restart))
    {
        return input;
    }
    input.under(Node::Stop(Stop::new(want.limit, Placement::Safe)))
}

fn has_large_groups(join: &Join, right: &Plan) -> bool {
    let key: Vec<_> = join.keys.iter().flat_map(|(_, key)| exprs::columns_of(key)).map(|id| id.0).collect();
    join.ships_keys() && right.rows() > LARGE_FANOUT * right.estimate.distinct(&key)
}
