//! Union: the rows of several inputs, with different sources read at the same time.

use std::collections::VecDeque;

use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::{Batches, Task, relabel, select};
use crate::catalog::Waits;
use crate::error::{Error, Result};
use crate::plan::{ColumnId, Pace};

/// The most sources that one operator has at work.
pub(super) const MAX_AT_ONCE: usize = 32;

pub(super) async fn run(
    task: &Task,
    output: &[ColumnId],
    branches: &[Vec<ColumnId>],
    pace: &Pace,
) -> Result<()> {
    // A source runs one query at a time, so its branches share a lane.
    let mut lanes: Vec<(Option<&String>, Vec<Batches>)> = Vec::new();
    for (position, columns) in branches.iter().enumerate() {
        let batches = branch(task, position, columns, output);
        let source = task.plan.inputs[position].source_names().next();
        match lanes.iter_mut().find(|(lane, _)| *lane == source || *pace == Pace::InOrder) {
            Some((_, lane)) => lane.push(batches),
            None => lanes.push((source, vec![batches])),
        }
    }
    let mut lanes: VecDeque<Batches> =
        lanes.into_iter().map(|(_, lane)| stream::iter(lane).flatten().boxed()).collect();
    if lanes.len() == 1
        && let Some(lane) = lanes.pop_front()
    {
        return task.forward(lane).await;
    }

    // Each lane is a task of its own. One that waited for its turn to be polled could keep hold of a
    // source that the consumer needs.
    let (sender, mut receiver) = mpsc::channel(1);
    let mut running = JoinSet::new();
    let mut at_once = if *pace == Pace::Widening { 1 } else { MAX_AT_ONCE };
    loop {
        while running.len() < at_once
            && let Some(lane) = lanes.pop_front()
        {
            running.spawn(Waits::within(Waits::current(), send_all(lane, sender.clone())));
        }
        tokio::select! {
            biased;
            Some(batch) = receiver.recv() => task.emit(batch).await?,
            finished = running.join_next() => match finished {
                Some(result) => {
                    result.map_err(Error::internal)??;
                    at_once = (2 * at_once).min(MAX_AT_ONCE);
                    // Its last rows may be enough, and then no other lane need start.
                    while let Ok(batch) = receiver.try_recv() {
                        task.emit(batch).await?;
                    }
                }
                None => return Ok(()),
            },
        }
    }
}

/// One input, under the union's own columns.
pub(super) fn branch(task: &Task, position: usize, columns: &[ColumnId], output: &[ColumnId]) -> Batches {
    let (columns, schema) = (columns.to_vec(), task.cx.columns.schema(output));
    task.input(position).map(move |batch| relabel(&select(&batch?, &columns)?, &schema)).boxed()
}

pub(crate) async fn send_all(mut lane: Batches, sender: mpsc::Sender<RecordBatch>) -> Result<()> {
    while let Some(batch) = lane.try_next().await?
        && sender.send(batch).await.is_ok()
    {}
    Ok(())
}
