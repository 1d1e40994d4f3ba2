//! Runs one stage on one worker. Its partitions run side by side, and take turns at the batches of its scans.

use std::sync::Arc;

use arrow::record_batch::RecordBatch;
use async_fn_stream::try_fn_stream;
use datafusion::execution::TaskContext;
use datafusion_distributed::DistributedTaskContext;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::faults;
use super::node::Physical;
use super::parcels::{self, Packer};
use super::stage::{Inflow, SharedScan, Stage, Step};
use super::tally::{Tallies, Tally};
use super::visit::{Desk, Visit};
use crate::error::{Error, Result};
use crate::exec::{self, Batches, Feed, Request, Router, select, send_all};
use crate::plan::{Node, Plan, PlanRef, Scan};

/// The parcels of all its partitions.
pub(super) fn start(stage: &Stage, children: &[Physical], context: &Arc<TaskContext>) -> Result<Batches> {
    let visit = context
        .session_config()
        .get_extension::<Visit>()
        .ok_or_else(|| Error::internal("a stage ran outside a worker"))?;
    let (crew, task) = (&stage.job.crew, DistributedTaskContext::from_ctx(context).task_index);
    let worker = crew.worker_of(task);
    let desk = visit.desk(&stage.job, worker)?;
    let cx = &desk.cx;
    let packer = Arc::new(Packer::new(cx.columns.schema(&stage.columns), stage.destinations)?);
    let (route, mut scans, mut partitions) =
        (stage.route.route()?, vec![None; stage.feeds.len()], Vec::new());
    let tallies = Tallies::default();
    for partition in 0..crew.partitions_per_task {
        let feeds = stage.feeds.iter().zip(&mut scans).map(|(inflow, shared)| match inflow {
            Inflow::Scan(scan) => {
                shared.get_or_insert_with(|| Feed::new(read(scan, task, &desk), false)).clone()
            }
            Inflow::Shuffle { child, columns } => {
                let input = (children[*child].clone(), partition, context.clone());
                Feed::new(
                    parcels::unpack(input, crew.clone(), cx.columns.schema(columns), tallies.clone()),
                    true,
                )
            }
        });
        let (feeds, mut steps): (Vec<_>, _) = (feeds.collect(), Vec::new());
        let plan = plan_of(&stage.root, &mut steps)?;
        let number = task * crew.partitions_per_task + partition;
        let mut router = Router::new(&route, cx, &plan.columns, stage.destinations, number)?;
        let mut batches = exec::execute(&plan, cx, Request::fed_by(&feeds));
        let (packer, columns, report) = (packer.clone(), stage.columns.clone(), cx.statement.report.clone());
        let tallies = tallies.clone();
        let parcels = try_fn_stream(|out| async move {
            while let Some(batch) = batches.try_next().await? {
                for (destination, rows) in router.deal(batch)? {
                    out.emit(packer.pack(destination, &select(&rows, &columns)?)?).await;
                }
            }
            drop(batches);
            try_join_all(feeds.iter().map(Feed::finish).collect::<Vec<_>>()).await?;
            tallies.add([Tally::new(task, partition, &steps, &report)]);
            Ok(())
        });
        partitions.push(in_a_task(parcels.boxed(), &desk));
    }
    let address = desk.address.clone();
    let parcels = packer.dispatch(stream::select_all(partitions).boxed(), task, tallies);
    Ok(parcels.map_err(move |error| faults::at_worker(&address, error)).boxed())
}

/// Adds each node to `steps`, with its number.
fn plan_of(step: &Step, steps: &mut Vec<(usize, PlanRef)>) -> Result<PlanRef> {
    let inputs = step.inputs.iter().map(|input| plan_of(input, steps)).collect::<Result<_>>()?;
    let plan = Plan::to_run(step.operator.node(&step.columns)?, inputs, step.columns.clone());
    steps.push((step.number, plan.clone()));
    Ok(plan)
}

/// This task's portion of a scan. It starts when it is first pulled.
fn read(scan: &SharedScan, task: usize, desk: &Arc<Desk>) -> Batches {
    let Some(portion) = scan.portions.iter().find(|portion| portion.worker == task) else {
        return stream::empty().boxed();
    };
    let (mut query, name, columns) = (scan.query.clone(), scan.source.clone(), scan.columns.clone());
    query.filters.extend(portion.filters.iter().cloned());
    let own_desk = desk.clone();
    let open = async move {
        let scan = Scan::of(own_desk.source(&name).await?, query, columns.clone());
        let plan = Plan::to_run(Node::Scan(Box::new(scan)), Vec::new(), columns);
        Ok::<_, Error>(exec::execute(&plan, &own_desk.cx, Request::default()))
    };
    let batches =
        exec::admitted(desk.cx.statement.clone(), desk.sources(), stream::once(open).try_flatten().boxed());
    // A partition that stopped pulling halfway through a batch would otherwise keep the source's reader locked.
    let desk = desk.clone();
    stream::once(async move { in_a_task(batches, &desk) }).flatten().boxed()
}

/// The same batches, from a task that starts now and drops them when the visit ends, whoever still has this stream.
fn in_a_task(batches: Batches, desk: &Desk) -> Batches {
    let (sender, mut receiver) = mpsc::channel::<RecordBatch>(1);
    let sending = AbortOnDropHandle::new(tokio::spawn(
        desk.ended.clone().run_until_cancelled_owned(send_all(batches, sender)),
    ));
    let stopped = faults::stopped(&desk.address);
    let received = try_fn_stream(|out| async move {
        while let Some(batch) = receiver.recv().await {
            out.emit(batch).await;
        }
        match sending.await {
            Ok(Some(outcome)) => outcome,
            Err(error) if error.is_panic() => Err(Error::internal(error)),
            _ => Err(stopped),
        }
    });
    received.boxed()
}
