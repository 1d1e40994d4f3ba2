//! The left input, cut into portions of a chosen size.

use std::collections::VecDeque;

use arrow::compute::concat_batches;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use crate::error::Result;
use crate::exec::hash_join::PortionBudget;
use crate::exec::{Batches, Task};

pub(super) struct Portions {
    input: Batches,
    held: VecDeque<RecordBatch>,
    /// Whether the last portion has been handed out.
    pub ended: bool,
    budget: PortionBudget,
}

impl Portions {
    pub fn new(task: &Task) -> Self {
        let input = task.input(0).fuse().boxed();
        Self { input, held: VecDeque::new(), ended: false, budget: PortionBudget::new(task) }
    }

    /// Up to `size` rows, as memory allows. Unless `fill` is set, it pulls its input only when it holds
    /// no row at all.
    pub async fn next(&mut self, size: usize, fill: bool) -> Result<Option<RecordBatch>> {
        let (mut parts, mut rows) = (Vec::new(), 0);
        self.budget.start_portion();
        while rows < size && (fill || rows == 0 || !self.held.is_empty()) {
            if self.held.is_empty() {
                self.pull().await?;
            }
            let Some(batch) = self.held.pop_front() else {
                self.ended = true;
                break;
            };
            let taken = self.budget.admit(&batch, batch.num_rows().min(size - rows));
            parts.push(batch.slice(0, taken));
            rows += taken;
            if taken < batch.num_rows() {
                self.put_back(batch.slice(taken, batch.num_rows() - taken));
                break;
            }
        }
        Ok(parts.first().map(|first| concat_batches(first.schema_ref(), &parts)).transpose()?)
    }

    /// Holds one more batch of the input, if it has one.
    pub async fn pull(&mut self) -> Result<()> {
        self.held.extend(self.input.try_next().await?);
        Ok(())
    }

    /// Makes these rows the next.
    pub fn put_back(&mut self, rows: RecordBatch) {
        self.held.push_front(rows);
        self.ended = false;
    }

    pub fn rows_at_hand(&self) -> usize {
        self.held.iter().map(RecordBatch::num_rows).sum()
    }

    /// The portion that was handed out last, and all after it.
    pub fn rest_from(self, last: RecordBatch) -> Batches {
        stream::iter(std::iter::once(last).chain(self.held)).map(Ok).chain(self.input).boxed()
    }
}
