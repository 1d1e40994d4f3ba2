//! Cuts the plan below a Gather into stages.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion_distributed::NetworkShuffleExec;

use super::node::{Physical, StageNode};
use super::stage::{Inflow, Job, JobSource, Operator, Portion, SharedScan, Stage, StageRoute, Step};
use super::{parcels, ranges};
use crate::error::{EngineResult, Result};
use crate::exec::{Context, holders};
use crate::plan::{Crew, Node, Plan, Route};

/// The shuffle that brings the rows to the coordinator, above all stages.
pub(super) async fn stages(gather: &Plan, crew: &Crew, cx: &Context) -> Result<Physical> {
    let nodes = gather.nodes();
    let mut portions = HashMap::new();
    for (number, plan) in nodes.iter().enumerate() {
        if let Some(scan) = plan.as_scan() {
            portions.insert(number, ranges::portions(scan, &cx.statement).await?);
        }
    }
    let job = Arc::new(Job {
        crew: crew.clone(),
        types: cx.columns.data_types(),
        holders: holders(gather.input()) * crew.partitions() / crew.addresses.len(),
        sources: sources(&nodes, &portions, cx).await?,
    });
    let numbers = nodes.iter().map(|plan| identity(plan)).zip(0..).collect();
    Stager { job, numbers, portions }.shuffle(gather, &Route::ToAny, 1, 1)
}

/// Begins the snapshot of each source that can share it, which then lasts as long as the statement.
async fn sources(
    nodes: &[&Plan],
    portions: &HashMap<usize, Vec<Portion>>,
    cx: &Context,
) -> Result<Vec<JobSource>> {
    let mut by_name = HashMap::new();
    for (number, portions) in portions {
        let Some(scan) = nodes[*number].as_scan() else { continue };
        let (_, read) = by_name.entry(&scan.source.name).or_insert_with(|| {
            let name = scan.source.name.clone();
            (&scan.source, JobSource { name, readers: Vec::new(), tables: Vec::new(), snapshot: None })
        });
        read.readers.extend(portions.iter().map(|portion| portion.worker));
        for table in &scan.query.tables {
            if !read.tables.contains(table) {
                read.tables.push(table.clone());
            }
        }
    }
    let mut sharing = Vec::new();
    for (source, mut read) in by_name.into_values() {
        sharing.push(async move {
            if source.adapter.capabilities().shared_snapshots {
                read.snapshot = Some(cx.statement.snapshot(source).share(&read.tables).await?);
            }
            Ok(read)
        });
    }
    futures::future::try_join_all(sharing).await
}

fn identity(plan: &Plan) -> usize {
    std::ptr::from_ref(plan).addr()
}

struct Stager {
    job: Arc<Job>,
    numbers: HashMap<usize, usize>,
    /// By the number of a scan.
    portions: HashMap<usize, Vec<Portion>>,
}

/// What one stage reads.
#[derive(Default)]
struct Inputs {
    feeds: Vec<Inflow>,
    children: Vec<Physical>,
}

impl Stager {
    /// `plan` is a Shuffle or the Gather, whose consumer has so many tasks, each with so many partitions.
    fn shuffle(&self, plan: &Plan, route: &Route, tasks: usize, partitions: usize) -> Result<Physical> {
        let mut inputs = Inputs::default();
        let stage = Stage {
            job: self.job.clone(),
            root: self.step(plan.input(), &mut inputs)?,
            feeds: inputs.feeds,
            columns: plan.columns.clone(),
            route: StageRoute::of(route)?,
            destinations: tasks * partitions,
        };
        let node = Arc::new(StageNode::new(Arc::new(stage), inputs.children));
        let by_address = RepartitionExec::try_new(node, parcels::by_address(partitions)).lift()?;
        Ok(Arc::new(NetworkShuffleExec::try_new(Arc::new(by_address), self.job.crew.tasks).lift()?))
    }

    fn step(&self, plan: &Plan, inputs: &mut Inputs) -> Result<Step> {
        let (number, columns) = (self.numbers[&identity(plan)], plan.columns.clone());
        let inflow = match &plan.node {
            Node::Scan(scan) => Inflow::Scan(Box::new(SharedScan {
                source: scan.source.name.clone(),
                query: scan.query.clone(),
                columns: scan.columns.clone(),
                portions: self.portions[&number].clone(),
            })),
            Node::Shuffle(route) => {
                let Crew { tasks, partitions_per_task, .. } = self.job.crew;
                inputs.children.push(self.shuffle(plan, route, tasks, partitions_per_task)?);
                Inflow::Shuffle { child: inputs.children.len() - 1, columns: columns.clone() }
            }
            node => {
                let below =
                    plan.inputs.iter().map(|input| self.step(input, inputs)).collect::<Result<_>>()?;
                return Ok(Step { number, operator: Operator::of(node)?, columns, inputs: below });
            }
        };
        let operator =
            Operator::Received { feed: inputs.feeds.len(), sources: plan.source_names().cloned().collect() };
        inputs.feeds.push(inflow);
        Ok(Step { number, operator, columns, inputs: Vec::new() })
    }
}
