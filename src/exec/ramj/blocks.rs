//! Cuts a stream into blocks that fit a number of bytes.

use arrow::compute::concat_batches;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt};

use crate::error::Result;
use crate::exec::footprint::value_bytes;
use crate::exec::memory::Reservation;
use crate::exec::{Batches, Task};

/// What a held row takes beside its values: its key once more, and its place in a hash table.
const ROW_OVERHEAD: usize = 64;

/// What holding rows with values of so many bytes takes. They are copied once, into one batch.
pub(super) fn held_bytes(rows: usize, values: usize) -> usize {
    2 * values + rows * ROW_OVERHEAD
}

pub(super) struct Blocks {
    input: Batches,
    bytes: usize,
    /// The part of a batch that did not fit the last block.
    rest: Option<RecordBatch>,
    /// For the last block that was handed out.
    pub memory: Reservation,
    /// Whether no rows follow that block.
    pub ended: bool,
}

impl Blocks {
    pub fn new(task: &Task, input: Batches, bytes: usize) -> Self {
        Self { input: input.fuse().boxed(), bytes, rest: None, memory: task.reserve(), ended: false }
    }

    /// A block has at least one row, however large.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let (mut parts, mut bytes) = (Vec::new(), 0);
        loop {
            let batch = match self.rest.take() {
                Some(rest) => Some(rest),
                None => self.input.try_next().await?,
            };
            let Some(batch) = batch else {
                self.ended = true;
                break;
            };
            let rows = batch.num_rows();
            let row_bytes = held_bytes(1, value_bytes(&batch) / rows.max(1));
            let fitting =
                (self.bytes.saturating_sub(bytes) / row_bytes).max(usize::from(bytes == 0)).min(rows);
            bytes += fitting * row_bytes;
            parts.push(batch.slice(0, fitting));
            if fitting < rows {
                self.rest = Some(batch.slice(fitting, rows - fitting));
                break;
            }
        }
        self.memory.resize(bytes);
        Ok(parts.first().map(|first| concat_batches(first.schema_ref(), &parts)).transpose()?)
    }
}
