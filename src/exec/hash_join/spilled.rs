//! The Grace hash join: both inputs are dealt into partitions on disk, by the same hash of their keys.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use async_fn_stream::try_fn_stream;
use datafusion::common::utils::normalize_float_zero;
use futures::{StreamExt, TryStreamExt};

use super::blocks::Pair;
use super::{LEFT, MAX_TABLE_BYTES, RIGHT, table_bytes};
use crate::error::Result;
use crate::exec::context::{Compiled, Condition};
use crate::exec::memory::Reservation;
use crate::exec::spill::Run;
use crate::exec::spill_parts::{FAN_OUT, Partitioner};
use crate::exec::{Batches, Task};
use crate::plan::{ColumnId, Join, JoinKind};

/// A pair whose smaller side is this many blocks or fewer is joined as it is, which reads the other
/// side no more often than dealing it out again would.
const MOST_BLOCKS: usize = 2;

pub(super) struct SpilledJoin {
    pub kind: JoinKind,
    pub nulls_match: bool,
    pub keys: [Compiled; 2],
    pub schemas: [SchemaRef; 2],
    /// The columns of both sides, which are those that `filter` sees.
    pub columns: Vec<ColumnId>,
    pub filter: Option<Condition>,
    /// A mark join's own column.
    pub mark: SchemaRef,
    /// Stays empty. Each step makes its own from it.
    pub memory: Reservation,
    has_keys: bool,
}

/// One input, on disk.
#[derive(Clone)]
pub(super) struct Partitions {
    runs: Vec<Run>,
    has_null_key: bool,
}

impl Partitions {
    pub fn rows(&self) -> usize {
        self.runs.iter().map(Run::rows).sum()
    }
}

/// Makes the [`Partitions`] of one side.
pub(super) struct Dealer<'a> {
    join: &'a SpilledJoin,
    side: usize,
    partitioner: Partitioner,
    null_keys: u64,
}

impl SpilledJoin {
    pub fn new(task: &Task, join: &Join) -> Result<Arc<Self>> {
        let (left, right) = (&task.plan.inputs[LEFT].columns, &task.plan.inputs[RIGHT].columns);
        let (cx, columns) = (&task.cx, [left.as_slice(), right].concat());
        let mark = if let JoinKind::Mark(mark) = join.kind { Some(mark) } else { None };
        Ok(Arc::new(Self {
            kind: join.kind,
            nulls_match: join.nulls_match,
            keys: [
                cx.compile(join.keys.iter().map(|(left, _)| left), left)?,
                cx.compile(join.keys.iter().map(|(_, right)| right), right)?,
            ],
            schemas: [cx.columns.schema(left), cx.columns.schema(right)],
            filter: cx.compile_all_of(&join.filter, &columns)?,
            columns,
            mark: cx.columns.schema(mark.as_slice()),
            memory: task.reserve(),
            has_keys: !join.keys.is_empty(),
        }))
    }

    pub fn dealer(&self, side: usize) -> Dealer<'_> {
        self.dealer_at(0, side, if self.has_keys { FAN_OUT } else { 1 })
    }

    pub async fn partition(&self, side: usize, input: Batches) -> Result<Partitions> {
        self.dealer(side).deal_all(input).await
    }

    /// The result, in no order. Further columns at the end of the left rows stay with them.
    pub fn join(self: &Arc<Self>, [left, right]: [Partitions; 2]) -> Batches {
        let join = self.clone();
        let batches = try_fn_stream(|out| async move {
            if join.kind == JoinKind::NotIn && right.has_null_key {
                return Ok(());
            }
            let right_is_empty = right.rows() == 0;
            let mut waiting: Vec<_> = pairs(left, right).map(|runs| (runs, 0, usize::MAX)).collect();
            while let Some((runs, level, size_before)) = waiting.pop() {
                let sizes = runs.each_ref().map(|run| table_bytes(run.bytes(), run.rows()));
                let built = if sizes[LEFT] < sizes[RIGHT] { LEFT } else { RIGHT };
                let room = join.memory.room().clamp(join.memory.piece_bytes(), MAX_TABLE_BYTES);
                let (size, blocks) = (sizes[built], sizes[built].div_ceil(room));
                // What the last hash hardly made smaller is mostly one key, which no other hash will part.
                let can_shrink = join.has_keys && size < size_before / 4 * 3;
                if blocks <= MOST_BLOCKS || !can_shrink {
                    Pair { join: &join, built, right_is_empty, out: &out }.join(runs).await?;
                    continue;
                }
                let ([left, right], count) = (runs, (2 * blocks).min(FAN_OUT));
                let left = join.dealer_at(level + 1, LEFT, count).deal_all(left.into_stream()).await?;
                let right = join.dealer_at(level + 1, RIGHT, count).deal_all(right.into_stream()).await?;
                waiting.extend(pairs(left, right).map(|runs| (runs, level + 1, size)));
            }
            Ok(())
        });
        batches.boxed()
    }

    fn dealer_at(&self, level: u64, side: usize, runs: usize) -> Dealer<'_> {
        let partitioner = Partitioner::new(runs, level, self.memory.another());
        Dealer { join: self, side, partitioner, null_keys: 0 }
    }
}

fn pairs(left: Partitions, right: Partitions) -> impl Iterator<Item = [Run; 2]> {
    left.runs.into_iter().zip(right.runs).map(<[Run; 2]>::from)
}

impl Dealer<'_> {
    pub fn deal(&mut self, batch: RecordBatch) -> Result<()> {
        let keys: Vec<_> =
            self.join.keys[self.side].evaluate(&batch)?.iter().map(normalize_float_zero).collect();
        let mut hashes = self.partitioner.hashes(&keys, batch.num_rows())?;
        // A NULL key matches nothing wherever it goes, so those are spread evenly.
        for nulls in keys.iter().filter(|_| !self.join.nulls_match).filter_map(|key| key.logical_nulls()) {
            for row in (!nulls.inner()).set_indices() {
                self.null_keys += 1;
                hashes[row] = self.null_keys;
            }
        }
        self.partitioner.push(batch, &hashes)
    }

    pub fn finish(self) -> Result<Partitions> {
        Ok(Partitions { runs: self.partitioner.finish()?, has_null_key: self.null_keys > 0 })
    }

    async fn deal_all(mut self, mut input: Batches) -> Result<Partitions> {
        while let Some(batch) = input.try_next().await? {
            self.deal(batch)?;
            crate::exec::yielding::pause().await;
        }
        self.finish()
    }
}
