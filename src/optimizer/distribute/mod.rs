//! Gives the large parts of a plan to workers.
//!
//! `regions` finds those parts. Each gets a Gather on top and Shuffles within, so that every operator between them
//! can run on each partition by itself. `readers` says which workers read each scan, and `aggregates` takes an
//! aggregation apart where that leaves fewer rows to shuffle.

mod aggregates;
mod readers;
mod regions;

use std::sync::Arc;

use super::{Optimizer, prune_columns};
use crate::catalog::Source;
use crate::error::Result;
use crate::exec::{Cluster, Statement};
use crate::plan::{
    ColumnId, Columns, Crew, Join, JoinMethod, Node, Partitioned, Plan, PlanRef, Route, WorkerProfile,
};
use readers::Assigner;
use regions::{MOST_BROADCAST_ROWS, Survey};

/// A worker has stack for so many levels of operators.
pub(crate) const MOST_REGION_LEVELS: usize = 32;
/// More partitions on one worker would mostly add buffers, of which there is one for each pair.
const MOST_AUTOMATIC: usize = 8;
/// Copies of a small input must be this many times fewer rows than shuffling the large one would move.
const BROADCAST_SAVING: f64 = 4.0;

/// A subquery runs before it is known what else the statement reads.
pub(crate) async fn distribute(
    plan: PlanRef,
    output: &[ColumnId],
    columns: &mut Columns,
    cluster: &dyn Cluster,
    statement: &Statement,
    is_subquery: bool,
) -> Result<PlanRef> {
    let (settings, report) = (&statement.settings, &statement.report);
    if plan.is_seeded() {
        return Ok(plan);
    }
    let mut survey = Survey { whole: &plan, cluster, statement, is_subquery, workers: None };
    // A statement that has no use for the workers does not contact them.
    let wanted = survey.regions(columns);
    if wanted.is_empty() {
        return Ok(plan);
    }
    let workers = cluster.roster(report).await?;
    if workers.is_empty() {
        return Ok(plan);
    }
    for source in wanted.iter().flat_map(|region| region.sources()) {
        if having(&workers, &source).is_empty() {
            report.notify(format!("no worker has source {}, so it is read here", source.name));
        }
    }
    survey.workers = Some(&workers);
    let (regions, tasks) = (survey.regions(columns), workers.len().max(2));
    let cores = workers.iter().map(|worker| worker.cores).min().unwrap_or(1).clamp(1, MOST_AUTOMATIC);
    let crew = Crew {
        addresses: workers.iter().map(|worker| worker.address.clone()).collect(),
        tasks,
        partitions_per_task: settings.partitions.0.map_or(cores, |partitions| partitions.div_ceil(tasks)),
    };
    let optimizer = Optimizer { columns, settings, output, icebergs: Vec::new() };
    let mut spreader = Spreader { optimizer, crew, assigner: Assigner::new(&workers, settings) };
    let plan = spreader.replace(&plan, &regions);
    Ok(prune_columns::apply(&mut spreader.optimizer, &plan))
}

/// The positions of the workers that have a source of this name.
fn having(workers: &[WorkerProfile], source: &Source) -> Vec<usize> {
    let name = source.name.to_lowercase();
    (0..workers.len()).filter(|worker| workers[*worker].sources.contains(&name)).collect()
}

struct Spreader<'a> {
    optimizer: Optimizer<'a>,
    crew: Crew,
    assigner: Assigner<'a>,
}

/// A plan that runs in partitions.
struct Spread {
    plan: PlanRef,
    /// Whether all workers have a like share of its rows.
    is_even: bool,
}

impl Spreader<'_> {
    fn replace(&mut self, plan: &PlanRef, regions: &[PlanRef]) -> PlanRef {
        if !regions.iter().any(|region| Arc::ptr_eq(region, plan)) {
            return plan.map_inputs(|input| self.replace(input, regions));
        }
        let gather = Node::Gather(self.crew.clone());
        match &plan.node {
            Node::SortStop { .. } => {
                let best_of_each = plan.with_inputs(vec![self.spread(plan.input(), true).plan]);
                plan.with_inputs(vec![best_of_each.under(gather)])
            }
            Node::Aggregate { groups, .. } if groups.is_empty() => {
                let input = self.spread(plan.input(), true).plan;
                let in_steps =
                    aggregates::in_two_steps(plan, &input, self.optimizer.columns, |_| gather.clone());
                in_steps.unwrap_or_else(|| plan.with_inputs(vec![input.under(gather)]))
            }
            _ => self.spread(plan, true).plan.under(gather),
        }
    }

    /// Without `by_key`, scans are left whole.
    fn spread(&mut self, plan: &PlanRef, by_key: bool) -> Spread {
        match &plan.node {
            Node::Scan(scan) => {
                let scan = self.assigner.assign(scan, by_key);
                let readers = scan.readers.as_ref().map_or(0, |readers| readers.workers.len());
                Spread { plan: Plan::scan(scan), is_even: readers == self.crew.addresses.len() }
            }
            Node::Join(join) => Spread { plan: self.join(plan, join), is_even: true },
            Node::Aggregate { .. } => {
                let input = self.spread(plan.input(), true).plan;
                Spread { plan: aggregates::by_group(plan, &input, self.optimizer.columns), is_even: true }
            }
            _ => {
                let has_many_fragments = plan.inputs.len() >= 2 * self.crew.addresses.len().max(2);
                let inputs: Vec<_> = plan
                    .inputs
                    .iter()
                    .map(|input| self.spread(input, by_key && !has_many_fragments))
                    .collect();
                let is_even = has_many_fragments || inputs.iter().all(|input| input.is_even);
                Spread {
                    plan: plan.with_inputs(inputs.into_iter().map(|input| input.plan).collect()),
                    is_even,
                }
            }
        }
    }

    fn join(&mut self, plan: &PlanRef, join: &Join) -> PlanRef {
        let inputs = [0, 1].map(|input| self.spread(&plan.inputs[input], true));
        let (small, partitions) = (regions::broadcast_input(plan, join), self.crew.partitions());
        let (small_rows, large) = (plan.inputs[small].rows(), &inputs[1 - small]);
        let broadcast_pays = join.can_multicast(small)
            && self.optimizer.settings.partitions.0.is_none()
            && large.is_even
            && small_rows <= MOST_BROADCAST_ROWS
            && small_rows * partitions as f64 * BROADCAST_SAVING <= large.plan.rows();
        let (method, routes) = if join.can_partition() && !broadcast_pays {
            let partitioned = Partitioned::new(partitions);
            let routes = [0, 1].map(|input| Some(Route::of_join(join, input, &partitioned.table)));
            (JoinMethod::Partitioned(partitioned), routes)
        } else {
            let route = |input| {
                if input == small { Some(Route::ToAll) } else { (!large.is_even).then_some(Route::ToAny) }
            };
            (JoinMethod::Hash { build_left: small == 0 }, [0, 1].map(route))
        };
        let shuffled = inputs.into_iter().zip(routes).map(|(input, route)| match route {
            Some(route) => input.plan.under(Node::Shuffle(route)),
            None => input.plan,
        });
        Plan::new(Node::Join(Box::new(join.with_method(method))), shuffled.collect())
    }
}
