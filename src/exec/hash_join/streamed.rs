//! What keeps a join that pulls its left input in portions within the memory limit.

use std::sync::Arc;

use arrow::compute::concat_batches;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt};

use super::spilled::{Partitions, SpilledJoin};
use super::{Held, LEFT, RIGHT, hold, table_bytes};
use crate::error::Result;
use crate::exec::batches::BATCH_ROWS;
use crate::exec::footprint::value_bytes;
use crate::exec::memory::Reservation;
use crate::exec::{Batches, Task, sort};
use crate::plan::Join;

/// What one key takes on its way to a source: as values, in a list and in the query.
const SHIPPED_KEY_BYTES: usize = 192;
/// Each portion of the left input costs a pass over the spilled right one, so they grow fast.
const GROWTH: usize = 8;

/// The right input of a streaming join.
pub(in crate::exec) enum RightInput {
    /// With the memory for a hash table of it.
    Held(RecordBatch, Reservation),
    Spilled(SpilledRight),
}

pub(in crate::exec) struct SpilledRight {
    join: Arc<SpilledJoin>,
    partitions: Partitions,
    limited: bool,
    keep_order: bool,
    pub rows: usize,
}

impl RightInput {
    pub async fn read(task: &Task, join: &Join, right: Batches) -> Result<Self> {
        let mut memory = task.reserve();
        match hold(right, &mut memory).await? {
            Held::All(batches) => {
                let schema = task.cx.columns.schema(&task.plan.inputs[RIGHT].columns);
                Ok(Self::Held(concat_batches(&schema, &batches)?, memory))
            }
            Held::TooLarge(right) => {
                let (limited, keep_order) = join
                    .streaming()
                    .map_or((false, false), |streaming| (streaming.limited, streaming.keep_order));
                let join = SpilledJoin::new(task, join)?;
                let partitions = join.partition(RIGHT, right).await?;
                Ok(Self::Spilled(SpilledRight {
                    rows: partitions.rows(),
                    join,
                    partitions,
                    limited,
                    keep_order,
                }))
            }
        }
    }
}

impl SpilledRight {
    /// Emits the join with `left`. Under a limit, that is read only as far as the result is.
    pub async fn join(&self, task: &Task, left: Batches) -> Result<()> {
        let mut left = left.fuse();
        let mut wanted = if self.limited { 1 } else { usize::MAX };
        loop {
            let (mut dealer, mut rows) = (self.join.dealer(LEFT), 0);
            while rows < wanted
                && let Some(batch) = left.try_next().await?
            {
                let count = batch.num_rows();
                dealer.deal(if self.keep_order {
                    sort::with_positions(&batch, Some(rows as u64))?
                } else {
                    batch
                })?;
                rows += count;
            }
            if rows == 0 {
                return Ok(());
            }
            let joined = self.join.join([dealer.finish()?, self.partitions.clone()]);
            task.forward(if self.keep_order { sort::by_position(joined, task.reserve()) } else { joined })
                .await?;
            wanted = rows.saturating_mul(GROWTH).max(BATCH_ROWS);
        }
    }
}

/// The memory of one portion of the left input, with its keys and a hash table of it.
pub(in crate::exec) struct PortionBudget(Reservation);

impl PortionBudget {
    pub fn new(task: &Task) -> Self {
        Self(task.reserve())
    }

    pub fn start_portion(&mut self) {
        self.0.resize(0);
    }

    /// How many of the first `wanted` rows of `batch` can join the portion. An empty one takes some.
    pub fn admit(&mut self, batch: &RecordBatch, wanted: usize) -> usize {
        let (memory, bytes) = (&mut self.0, value_bytes(batch));
        let row_bytes = table_bytes(bytes / batch.num_rows().max(1), 1) + SHIPPED_KEY_BYTES;
        // The other half is for the right rows that these keys bring.
        let affordable = (memory.room() / 2).saturating_sub(memory.size()) / row_bytes;
        let rows = wanted.min(affordable.max(usize::from(memory.size() == 0)));
        memory.resize(memory.size() + rows * row_bytes);
        rows
    }
}
