//! Starts an input before its consumer needs it, so that two sources work at the same time.
//!
//! A hash join reads all of one input before the first row of the other. Left at that, the second
//! source would idle through the first one's scan.

use std::collections::HashSet;

use async_fn_stream::try_fn_stream;
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{mpsc, watch};
use tokio_util::task::AbortOnDropHandle;

use super::memory::Reservation;
use super::{Batches, Task};
use crate::error::{Error, Result};

/// The rows that wait take at most this part of the memory limit, and this many bytes.
const PARTS_OF_LIMIT: usize = 8;
const MAX_BYTES: usize = 128 << 20;

/// The task's input at `position`, read from now on if that does not hinder the one at `other`.
/// A source runs one query at a time, so it would if they shared one.
pub(super) fn beside(task: &Task, position: usize, other: usize) -> Batches {
    let [own, other] =
        [position, other].map(|input| task.plan.inputs[input].source_names().collect::<HashSet<_>>());
    if own.is_empty() || other.is_empty() || !own.is_disjoint(&other) {
        return task.input(position);
    }
    read_ahead(task.input(position), task.cx.statement.memory.spare())
}

/// An error reaches the consumer only when it has pulled that far.
fn read_ahead(mut input: Batches, memory: Reservation) -> Batches {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let (taken, mut bytes_taken) = watch::channel(0);
    let reading = AbortOnDropHandle::new(tokio::spawn(async move {
        let (mut memory, mut bytes_sent) = (memory, 0);
        let most = MAX_BYTES.min(memory.limit() / PARTS_OF_LIMIT);
        while let Some(batch) = input.try_next().await? {
            bytes_sent += batch.get_array_memory_size();
            let _ = sender.send(batch);
            let has_room = |taken: &usize| {
                let waiting = bytes_sent - taken;
                waiting <= most && memory.try_resize(waiting)
            };
            if bytes_taken.wait_for(has_room).await.is_err() {
                break;
            }
        }
        Result::<_>::Ok(memory)
    }));
    let batches = try_fn_stream(|out| async move {
        while let Some(batch) = receiver.recv().await {
            taken.send_modify(|taken| *taken += batch.get_array_memory_size());
            out.emit(batch).await;
        }
        reading.await.map_err(Error::internal)?.map(drop)
    });
    batches.boxed()
}
