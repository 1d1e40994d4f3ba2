//! What each partition on a worker did, for EXPLAIN ANALYZE and a statement's metrics.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};

use crate::exec::SPILLED_BYTES;
use crate::plan::{Crew, Node, Plan, PlanRef, WorkerShare};
use crate::report::Report;

#[derive(Serialize, Deserialize)]
pub(super) struct Tally {
    task: usize,
    /// Among those of its task.
    partition: usize,
    steps: Vec<StepTally>,
    /// For each source, the queries, rows and bytes of the whole worker so far.
    traffic: Vec<(String, [u64; 3])>,
}

#[derive(Serialize, Deserialize)]
struct StepTally {
    number: usize,
    rows: u64,
    load: u64,
    spilled_bytes: u64,
}

impl Tally {
    pub fn new(task: usize, partition: usize, steps: &[(usize, PlanRef)], report: &Report) -> Self {
        let steps = steps.iter().map(|(number, plan)| {
            let spilled = plan.actual.details().counters.into_iter().find(|(name, _)| *name == SPILLED_BYTES);
            let rows = plan.actual.rows.load(Ordering::Relaxed);
            StepTally {
                number: *number,
                rows,
                load: plan.load(),
                spilled_bytes: spilled.map_or(0, |(_, bytes)| bytes),
            }
        });
        let traffic = report
            .metrics()
            .sources
            .into_iter()
            .map(|source| (source.name, [source.queries, source.rows, source.bytes]));
        Self { task, partition, steps: steps.collect(), traffic: traffic.collect() }
    }
}

/// Those of a task's own partitions and those that came with closing rows, all to be passed on.
#[derive(Clone, Default)]
pub(super) struct Tallies(Arc<Mutex<Vec<Tally>>>);

impl Tallies {
    pub fn add(&self, more: impl IntoIterator<Item = Tally>) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).extend(more);
    }

    pub fn take(&self) -> Vec<Tally> {
        std::mem::take(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Adds the workers' figures to the coordinator's.
pub(super) fn record(tallies: &[Tally], gather: &Plan, crew: &Crew, report: &Report) {
    let nodes = gather.nodes();
    let mut shares: Vec<_> = crew
        .addresses
        .iter()
        .map(|address| WorkerShare { address: address.clone(), ..WorkerShare::default() })
        .collect();
    let mut traffic: HashMap<_, [u64; 3]> = HashMap::new();
    for tally in tallies {
        let worker = crew.worker_of(tally.task);
        for step in &tally.steps {
            let Plan { node, actual, .. } = nodes[step.number];
            actual.runs.store(1, Ordering::Relaxed);
            actual.rows.fetch_add(step.rows, Ordering::Relaxed);
            if step.spilled_bytes > 0 {
                actual.count(SPILLED_BYTES, step.spilled_bytes);
                report.spilled_bytes.fetch_add(step.spilled_bytes, Ordering::Relaxed);
            }
            match node {
                Node::Scan(_) => shares[worker].source_rows += step.rows,
                Node::Join(_) | Node::Aggregate { .. } => {
                    actual.add_load(tally.task * crew.partitions_per_task + tally.partition, step.load);
                    shares[worker].load += step.load;
                }
                _ => {}
            }
        }
        for (source, figures) in &tally.traffic {
            let latest = traffic.entry((worker, source.to_lowercase())).or_default();
            latest.iter_mut().zip(figures).for_each(|(latest, figure)| *latest = (*latest).max(*figure));
        }
    }
    let names: HashMap<_, _> = gather.source_names().map(|name| (name.to_lowercase(), name)).collect();
    for ((_, source), [queries, rows, bytes]) in traffic {
        let meter = report.meter(names.get(&source).map_or(&source, |name| *name));
        meter.queries.fetch_add(queries, Ordering::Relaxed);
        meter.rows.fetch_add(rows, Ordering::Relaxed);
        meter.traffic.add_received(bytes);
    }
    gather.actual.lock().shares = shares;
}
