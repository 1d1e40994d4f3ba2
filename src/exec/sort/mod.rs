//! A stable sort of any size, which can keep only its first rows.
//!
//! Each row carries its key as bytes, in a last column. Rows are held until there is no room, and are
//! then written out as one sorted run. At the end the runs are merged, in several passes if need be.

mod merge;
mod ordered;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, BooleanArray, NullArray, UInt64Array};
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::record_batch::RecordBatch;
use arrow::row::{RowConverter, SortField};
use async_fn_stream::try_fn_stream;
use datafusion::common::utils::normalize_float_zero;
use datafusion::logical_expr::SortExpr;
use futures::{StreamExt, TryStreamExt};

use super::batches::with_column;
use super::footprint::compact;
use super::memory::Reservation;
use super::spill::{Run, SpillFile};
use super::{Batches, Task};
use crate::error::{Error, Result};
use ordered::{ENTRY_BYTES, Ordered};

const POSITION: &str = "position";

pub(super) async fn run(task: &Task, order: &[SortExpr]) -> Result<()> {
    task.forward(sorted(task, task.input(0), order, None)?).await
}

/// Sorts batches of the task's first input. With `keep`, only so many rows are held and returned.
pub(super) fn sorted(task: &Task, input: Batches, order: &[SortExpr], keep: Option<u64>) -> Result<Batches> {
    let keys = task.cx.compile(order.iter().map(|key| &key.expr), &task.plan.input().columns)?;
    let options = order.iter().map(|key| SortOptions::new(!key.asc, key.nulls_first)).collect();
    Ok(Sorter::new(options, keep, task.reserve()).sort(input, move |batch| keys.evaluate(batch)))
}

/// Numbers the rows from `first`, in a column after the others. With `None` that column is NULL.
pub(super) fn with_positions(batch: &RecordBatch, first: Option<u64>) -> Result<RecordBatch> {
    let positions: UInt64Array = (0..batch.num_rows() as u64).map(|row| Some(first? + row)).collect();
    with_column(batch, POSITION, Arc::new(positions))
}

/// The numbers that [`with_positions`] added.
pub(super) fn positions_of(batch: &RecordBatch) -> Result<&ArrayRef> {
    batch.column_by_name(POSITION).ok_or_else(|| Error::internal("rows have lost their positions"))
}

/// Puts rows from [`with_positions`] back in their order.
pub(super) fn by_position(input: Batches, memory: Reservation) -> Batches {
    Sorter::new(Vec::new(), None, memory).sort(input, |batch| Ok(vec![positions_of(batch)?.clone()]))
}

pub(super) struct Sorter {
    /// Keys past the end of these ascend.
    options: Vec<SortOptions>,
    converter: Option<RowConverter>,
    keep: usize,
    /// `keep` rows are known to have this key or a lesser one.
    cutoff: Option<Vec<u8>>,
    memory: Reservation,
    held: Held,
    file: SpillFile,
    runs: Vec<Run>,
}

#[derive(Default)]
struct Held {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl Held {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        if batch.num_rows() > 0 {
            let (batch, bytes) = compact(batch)?;
            self.rows += batch.num_rows();
            self.bytes += bytes + batch.num_rows() * ENTRY_BYTES;
            self.batches.push(batch);
        }
        Ok(())
    }
}

impl Sorter {
    pub fn new(options: Vec<SortOptions>, keep: Option<u64>, memory: Reservation) -> Self {
        Self {
            options,
            converter: None,
            keep: keep.and_then(|rows| rows.try_into().ok()).unwrap_or(usize::MAX),
            cutoff: None,
            memory,
            held: Held::default(),
            file: SpillFile::default(),
            runs: Vec::new(),
        }
    }

    /// Pushes all of `input`, once the result is pulled.
    pub fn sort(
        mut self,
        mut input: Batches,
        keys: impl Fn(&RecordBatch) -> Result<Vec<ArrayRef>> + Send + 'static,
    ) -> Batches {
        let start = async move {
            while let Some(batch) = input.try_next().await? {
                let keys = keys(&batch)?;
                self.push(&batch, &keys).await?;
            }
            Ok::<_, Error>(self.finish())
        };
        futures::stream::once(start).try_flatten().boxed()
    }

    pub async fn push(&mut self, batch: &RecordBatch, keys: &[ArrayRef]) -> Result<()> {
        let mut batch = with_column(batch, "key", Arc::new(self.encode(keys, batch.num_rows())?))?;
        if let Some(cutoff) = &self.cutoff {
            let keys = keys_of(&batch);
            batch =
                filter_record_batch(&batch, &BooleanArray::from_unary(keys, |key| key < cutoff.as_slice()))?;
        }
        self.held.push(batch)?;
        // The rows that stay are copied, which takes room too.
        if self.held.rows / 2 > self.keep
            && self.memory.try_grow(self.held.bytes / self.held.rows * self.keep)
        {
            let mut ordered = self.take_ordered();
            while let Some(batch) = ordered.next().await? {
                self.held.push(batch)?;
            }
            self.note_cutoff(&ordered);
        }
        if !self.memory.try_resize(self.held.bytes) {
            self.spill().await?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Batches {
        let batches = try_fn_stream(|out| async move {
            if self.runs.is_empty() {
                let mut ordered = self.take_ordered().without_keys()?;
                while let Some(batch) = ordered.next().await? {
                    out.emit(batch).await;
                }
                return Ok(());
            }
            self.spill().await?;
            let mut merge = merge::of_all(self.runs, self.keep, self.memory).await?;
            while let Some(ordered) = merge.next().await? {
                let mut ordered = ordered.without_keys()?;
                while let Some(batch) = ordered.next().await? {
                    out.emit(batch).await;
                }
            }
            Ok(())
        });
        batches.boxed()
    }

    fn encode(&mut self, keys: &[ArrayRef], rows: usize) -> Result<BinaryArray> {
        let mut keys: Vec<_> = keys.iter().map(normalize_float_zero).collect();
        if keys.is_empty() {
            keys.push(Arc::new(NullArray::new(rows)));
        }
        let field = |(position, key): (usize, &ArrayRef)| {
            let options = self.options.get(position).copied().unwrap_or_default();
            SortField::new_with_options(key.data_type().clone(), options)
        };
        let converter = match self.converter.take() {
            Some(converter) => converter,
            None => RowConverter::new(keys.iter().enumerate().map(field).collect())?,
        };
        Ok(self.converter.insert(converter).convert_columns(&keys)?.try_into_binary()?)
    }

    fn take_ordered(&mut self) -> Ordered {
        Ordered::new(std::mem::take(&mut self.held).batches, self.keep, &self.memory)
    }

    /// `ordered` has been read to its end.
    fn note_cutoff(&mut self, ordered: &Ordered) {
        if ordered.rows() == self.keep {
            self.cutoff = ordered.last_key().map(<[u8]>::to_vec);
        }
    }

    async fn spill(&mut self) -> Result<()> {
        let (mut ordered, mut run) = (self.take_ordered(), Run::default());
        while let Some(batch) = ordered.next().await? {
            run.pieces.push(self.file.write(&batch, &self.memory)?);
        }
        self.note_cutoff(&ordered);
        self.runs.extend((!run.pieces.is_empty()).then_some(run));
        self.memory.resize(0);
        Ok(())
    }
}

fn keys_of(batch: &RecordBatch) -> &BinaryArray {
    batch.column(batch.num_columns() - 1).as_binary()
}
