//! Runs a plan. Each operator has a file or a directory, beside what they share.
//!
//! [`execute`] turns a node into a stream of Arrow batches. Nothing happens until the stream is
//! pulled, only an input that is needed whole is read ahead, and dropping a stream drops all below it,
//! down to the query at the source. A node can be executed again with another [`Request`]: that is how
//! restarts, key batches and draws get more rows.

mod admission;
mod aggregate;
mod batches;
mod budgeted;
mod context;
mod engine;
mod feeds;
mod footprint;
mod gather;
mod hash_join;
mod hash_table;
mod kept_rows;
mod key_batch;
mod key_ship_join;
mod memory;
mod memory_pool;
mod merge;
mod passed_rows;
mod percent;
mod proofs;
mod ramj;
mod rank_join;
mod read_ahead;
mod reservoir;
mod restart;
mod routing;
mod rows;
mod sample;
mod scan;
mod series;
mod snapshot;
mod sort;
mod sort_stop;
mod spill;
mod spill_parts;
mod spool;
mod stop;
mod union;
mod window;
mod yielding;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::record_batch::RecordBatch;
use async_fn_stream::{TryStreamEmitter, try_fn_stream};
use futures::TryStreamExt;
use futures::stream::BoxStream;

pub(crate) use admission::admitted;
pub(crate) use batches::{relabel, select};
pub(crate) use context::{Context, Statement};
pub(crate) use gather::Cluster;
pub(crate) use proofs::read_change_markers;
pub(crate) use ramj::can_be_bucketed;
pub(crate) use rank_join::extremes_queries;
pub(crate) use routing::{key_hashes, partition_of};
#[cfg(feature = "cluster")]
pub(crate) use {
    batches::assemble,
    feeds::Feed,
    memory::{SPILLED_BYTES, holders},
    routing::Router,
    union::send_all,
};

use crate::error::{Error, Result};
use crate::plan::{JoinMethod, Node, Pace, PlanRef};

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// What an operator asks of the nodes below it for one run.
#[derive(Clone, Default)]
pub(crate) struct Request {
    /// For keyed scans: only the rows that have these join keys.
    keys: Option<Arc<key_batch::KeyBatch>>,
    /// From a Restart to its Stop, and from a Stop to its scan.
    limit: Option<u64>,
    /// The rows of a `Drawn` node.
    drawn: Option<RecordBatch>,
    /// From a RankJoin to the scans of its terms.
    bounds: Option<Arc<rank_join::Bounds>>,
    /// From RAMJ to the scan below each input.
    part: Option<Arc<ramj::Part>>,
    /// The rows of the `Received` nodes.
    feeds: Option<Arc<[feeds::Feed]>>,
}

pub(crate) fn execute(plan: &PlanRef, cx: &Context, request: Request) -> Batches {
    let (node, plan, room, cx) = (&plan.node, plan.clone(), cx.room, cx.clone());
    let batches = try_fn_stream(|out| async move { run(&Task { plan, cx, request, out }).await });
    // At every node, since any input may be polled by a task of its own.
    yielding::droppable(node, room.around_operator(Box::pin(batches)))
}

async fn run(task: &Task) -> Result<()> {
    task.plan.actual.runs.fetch_add(1, Ordering::Relaxed);
    // Boxed, so that a deep plan does not pay for its largest operator at every level.
    let operator: futures::future::BoxFuture<'_, Result<()>> = match &task.plan.node {
        Node::Scan(scan) => Box::pin(scan::run(task, scan)),
        Node::Filter(conditions) => Box::pin(rows::filter(task, conditions)),
        Node::Extend(definitions) => Box::pin(rows::extend(task, definitions)),
        Node::Series(series) => Box::pin(series::run(task, series)),
        Node::Union { output, branches, pace: Pace::Merging(order) } => {
            Box::pin(merge::run(task, output, branches, order))
        }
        Node::Union { output, branches, pace } => Box::pin(union::run(task, output, branches, pace)),
        Node::Shared { id, columns } => Box::pin(rows::shared(task, *id, columns)),
        Node::Drawn { .. } => Box::pin(rows::drawn(task)),
        Node::Received { feed, .. } => Box::pin(feeds::received(task, *feed)),
        Node::Gather(crew) => Box::pin(gather::run(task, crew)),
        Node::Shuffle(_) => return Err(Error::internal("a shuffle ran outside the workers")),
        Node::Join(join) => match &join.method {
            JoinMethod::Hash { build_left } => Box::pin(hash_join::run(task, join, *build_left)),
            JoinMethod::Partitioned(parts) => Box::pin(hash_join::partitioned::run(task, join, parts)),
            JoinMethod::Stream(streaming) => Box::pin(key_ship_join::run(task, join, streaming)),
            JoinMethod::Ramj(ramj) => Box::pin(ramj::run(task, join, ramj)),
        },
        Node::Aggregate { groups, aggregates } => Box::pin(engine::aggregate(task, groups, aggregates)),
        Node::Sort(order) => Box::pin(sort::run(task, order)),
        Node::Engine { template, input_columns, output } => {
            Box::pin(engine::template(task, template, input_columns, output))
        }
        Node::Stop(stop) => Box::pin(stop::run(task, stop)),
        Node::SortStop { order, limit, presorted } => {
            Box::pin(sort_stop::run(task, order, *limit, *presorted))
        }
        Node::RankJoin(rank) => Box::pin(rank_join::run(task, rank)),
        Node::Restart => Box::pin(restart::run(task)),
        Node::PercentOf(percent) => Box::pin(percent::run(task, percent)),
        Node::Reservoir { size, seed } => Box::pin(reservoir::run(task, *size, *seed)),
        Node::Bernoulli { chance, seed } => Box::pin(reservoir::bernoulli(task, *chance, *seed)),
        Node::GroupSampleJoin { space, size, seed } => Box::pin(sample::sample(task, space, *size, *seed)),
        Node::CountCells { space, counting, seed } => Box::pin(sample::count(task, space, *counting, *seed)),
    };
    operator.await
}

/// One run of one node.
struct Task {
    plan: PlanRef,
    cx: Context,
    request: Request,
    out: TryStreamEmitter<RecordBatch, Error>,
}

impl Task {
    fn input(&self, position: usize) -> Batches {
        self.input_with(position, Request { limit: None, ..self.request.clone() })
    }

    fn input_with(&self, position: usize, request: Request) -> Batches {
        execute(&self.plan.inputs[position], &self.cx, request)
    }

    /// Hands the plan's columns of `batch` to the consumer, and returns when it pulls again.
    async fn emit(&self, batch: RecordBatch) -> Result<()> {
        yielding::pause().await;
        if batch.num_rows() > 0 {
            self.plan.actual.rows.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
            self.out.emit(select(&batch, &self.plan.columns)?).await;
        }
        Ok(())
    }

    async fn forward(&self, mut batches: Batches) -> Result<()> {
        while let Some(batch) = batches.try_next().await? {
            self.emit(batch).await?;
        }
        Ok(())
    }
}
