//! HashJoin: reads one input whole, then the other.
//!
//! While the first fits in memory, DataFusion joins them. Its hash join cannot spill, so when the first
//! does not fit, both inputs go to disk in partitions, and each pair of those is joined by itself.
//!
//! - `spilled` partitions the inputs, again and again where a pair is still too large.
//! - `blocks` joins one pair, in blocks if a single key is too large.
//! - `streamed` lends both to the join that ships keys.
//! - `partitioned` runs several such joins side by side.

mod blocks;
pub(super) mod partitioned;
mod spilled;
mod streamed;

use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

pub(super) use streamed::{PortionBudget, RightInput};

use super::footprint::compact;
use super::memory::Reservation;
use super::{Batches, Task, engine, feeds, read_ahead};
use crate::error::Result;
use crate::plan::{Join, JoinKind};
use spilled::SpilledJoin;

const LEFT: usize = 0;
const RIGHT: usize = 1;

/// What a row takes in a hash table, at worst, beside its values.
const TABLE_ROW_BYTES: usize = 48;
/// A table is one batch, and the text of a batch ends at 2 GB.
const MAX_TABLE_BYTES: usize = u32::MAX as usize;

pub(super) async fn run(task: &Task, join: &Join, build_left: bool) -> Result<()> {
    // DataFusion knows NOT IN only with its left input built.
    let built = if build_left || join.kind == JoinKind::NotIn { LEFT } else { RIGHT };
    let (build, probe) = (task.input(built), read_ahead::beside(task, 1 - built, built));
    let mut memory = task.reserve();
    match hold(build, &mut memory).await? {
        Held::All(batches) => {
            let build = stream::iter(batches).map(Ok).boxed();
            task.forward(engine::hash_join(task, join, built == LEFT, build, probe)?).await?;
            drop(memory);
            feeds::finish_below(task).await
        }
        Held::TooLarge(build) => {
            let spilled = SpilledJoin::new(task, join)?;
            let build = spilled.partition(built, build).await?;
            let probe = spilled.partition(1 - built, probe).await?;
            task.forward(spilled.join(by_side(built, build, probe))).await
        }
    }
}

enum Held {
    All(Vec<RecordBatch>),
    /// The whole input, from its first row.
    TooLarge(Batches),
}

/// Reads `input` for as long as `memory` has room for a hash table of it.
async fn hold(mut input: Batches, memory: &mut Reservation) -> Result<Held> {
    let mut batches = Vec::new();
    while let Some(batch) = input.try_next().await? {
        let (batch, bytes) = compact(batch)?;
        let fits = grow_table(memory, table_bytes(bytes, batch.num_rows()));
        batches.push(batch);
        if !fits {
            memory.resize(0);
            return Ok(Held::TooLarge(stream::iter(batches).map(Ok).chain(input).boxed()));
        }
    }
    Ok(Held::All(batches))
}

/// Rows are there twice while they are copied into one batch.
fn table_bytes(bytes: usize, rows: usize) -> usize {
    2 * bytes + TABLE_ROW_BYTES * rows
}

fn grow_table(memory: &mut Reservation, bytes: usize) -> bool {
    memory.size().saturating_add(bytes) < MAX_TABLE_BYTES && memory.try_grow(bytes)
}

/// The left one and the right one, of which `own` is on `side`.
fn by_side<T>(side: usize, own: T, other: T) -> [T; 2] {
    if side == LEFT { [own, other] } else { [other, own] }
}
