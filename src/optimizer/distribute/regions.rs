//! Which parts of a plan workers can run, and which of those are worth it.

use std::collections::HashMap;

use super::{MOST_REGION_LEVELS, aggregates, having};
use crate::exec::{Cluster, Statement};
use crate::optimizer::cost;
use crate::optimizer::key_shipping::scan_cost;
use crate::optimizer::partition_joins::can_hash;
use crate::plan::{Columns, Join, Node, Pace, Plan, PlanRef, RowLimit, WorkerProfile};
use crate::settings::{SplitScans, UseWorkers};

/// The rows of a region's scans and joins for which setting up its stages pays.
const LEAST_ROWS: f64 = 100_000.0;
/// Workers ship no keys. Their scans may cost so many times as much as the coordinator's reads would.
const MORE_COST: f64 = 2.0;
/// Of an input that every partition holds whole.
pub(super) const MOST_BROADCAST_ROWS: f64 = 100_000.0;

pub(super) struct Survey<'a> {
    pub whole: &'a PlanRef,
    pub cluster: &'a dyn Cluster,
    pub statement: &'a Statement,
    pub is_subquery: bool,
    /// Until they are known, they are taken to have every source.
    pub workers: Option<&'a [WorkerProfile]>,
}

/// The input that would go to every partition, if one did.
pub(super) fn broadcast_input(plan: &Plan, join: &Join) -> usize {
    usize::from(!join.can_multicast(0) || plan.inputs[1].rows() <= plan.inputs[0].rows())
}

impl Survey<'_> {
    /// The tops of the largest such parts.
    pub fn regions(&self, columns: &mut Columns) -> Vec<PlanRef> {
        let (mut regions, mut waiting) = (Vec::new(), vec![(self.whole, false)]);
        while let Some((plan, ends_soon)) = waiting.pop() {
            if (self.is_forced() || !ends_soon && pays(plan)) && self.is_region(plan, columns) {
                regions.push(plan.clone());
                continue;
            }
            let ends_soon = match &plan.node {
                Node::Stop(stop) => (stop.limit.estimate().saturating_add(stop.skip) as f64) < LEAST_ROWS,
                Node::Filter(_) | Node::Extend(_) | Node::Union { .. } | Node::Join(_) | Node::Series(_) => {
                    ends_soon
                }
                _ => false,
            };
            let plain =
                plan.inputs.iter().enumerate().filter(|(position, _)| plan.node.reads_plainly(*position));
            waiting.extend(plain.map(|(_, input)| (input, ends_soon)));
        }
        regions
    }

    fn is_forced(&self) -> bool {
        self.statement.settings.use_workers == UseWorkers::Always
    }

    fn is_region(&self, plan: &PlanRef, columns: &mut Columns) -> bool {
        let has_work = |plan: &&Plan| matches!(plan.node, Node::Join(_) | Node::Aggregate { .. });
        // The first two leave a last step to the coordinator.
        let can_run = match &plan.node {
            Node::SortStop { order, limit: RowLimit::Rows(_), presorted: 0 } => {
                !order.iter().any(|key| key.expr.is_volatile()) && self.can_run_below(plan, 0)
            }
            Node::Aggregate { groups, .. } if groups.is_empty() => {
                self.can_run_below(plan, 0) && aggregates::has_two_steps(plan, columns)
            }
            _ => self.can_run(plan, 0) && plan.nodes().iter().any(has_work),
        };
        can_run && self.keeps_snapshots(plan)
    }

    fn can_run(&self, plan: &Plan, level: usize) -> bool {
        let is_own_kind = match &plan.node {
            Node::Scan(scan) => {
                scan.query.order_by.is_empty()
                    && self.workers.is_none_or(|workers| !having(workers, &scan.source).is_empty())
            }
            Node::Filter(_) | Node::Extend(_) | Node::Union { pace: Pace::Together, .. } => true,
            Node::Aggregate { groups, .. } => {
                !groups.is_empty() && !groups.iter().any(|(_, group)| group.is_volatile())
            }
            Node::Join(join) => {
                let small = broadcast_input(plan, join);
                let can_broadcast = join.can_multicast(small)
                    && (self.is_forced() || plan.inputs[small].rows() <= MOST_BROADCAST_ROWS);
                can_hash(&self.statement.settings, plan, join) && (join.can_partition() || can_broadcast)
            }
            _ => false,
        };
        is_own_kind && self.can_run_below(plan, level)
    }

    /// Its inputs and its expressions.
    fn can_run_below(&self, plan: &Plan, level: usize) -> bool {
        level < MOST_REGION_LEVELS
            && plan.inputs.iter().all(|input| self.can_run(input, level + 1))
            && plan.node.exprs().into_iter().all(|expr| self.cluster.can_send(expr))
    }

    /// A source that cannot share its snapshot gives the statement one reader. That can be a worker's only if
    /// nothing outside the region reads it.
    fn keeps_snapshots(&self, region: &Plan) -> bool {
        if self.statement.settings.split_scans == SplitScans::Always {
            return true;
        }
        let (within, overall) = (scans_by_source(region), scans_by_source(self.whole));
        region.scans().all(|scan| {
            let (source, name) = (&scan.source, &scan.source.name);
            source.adapter.capabilities().shared_snapshots
                || !self.is_subquery
                    && !self.statement.has_read(source)
                    && within.get(name) == overall.get(name)
        })
    }
}

fn pays(plan: &Plan) -> bool {
    let counted = plan.nodes().into_iter().filter(|plan| matches!(plan.node, Node::Scan(_) | Node::Join(_)));
    counted.map(Plan::rows).sum::<f64>() >= LEAST_ROWS && scan_cost(plan) <= MORE_COST * cost::reading(plan)
}

fn scans_by_source(plan: &Plan) -> HashMap<&String, usize> {
    let mut counts = HashMap::new();
    plan.source_names().for_each(|name| *counts.entry(name).or_default() += 1);
    counts
}
