//! Window functions that need a whole partition, such as `ntile` or `sum(x) OVER (PARTITION BY g)`.
//!
//! DataFusion would hold the whole input for them. Here one partition is held at a time. If that is too
//! large and the functions are aggregates of all of it, they are computed as its rows go to a spool.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::{concat, concat_batches};
use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use async_fn_stream::{TryStreamEmitter, try_fn_stream};
use datafusion::logical_expr::{Accumulator, WindowFrameBound, WindowFrameUnits};
use datafusion::physical_plan::WindowExpr;
use datafusion::physical_plan::windows::{PlainAggregateWindowExpr, WindowAggExec};
use futures::{StreamExt, TryStreamExt};

use super::Batches;
use super::batches::{assemble, slices};
use super::context::Compiled;
use super::footprint::compact;
use super::hash_table::Keyed;
use super::memory::Reservation;
use super::spool::Spool;
use crate::error::{EngineResult, Error, Result};

/// What a function may take for each row, while its results are separate values.
const RESULT_BYTES: usize = 80;

/// `input` is sorted by the partition keys. `has_filter` says whether a call may have a FILTER.
pub(super) fn by_partition(
    plan: &WindowAggExec,
    schema: SchemaRef,
    has_filter: bool,
    mut input: Batches,
    memory: Reservation,
) -> Batches {
    let calls = plan.window_expr().to_vec();
    let partition_by = Compiled::of(calls.first().map_or(Vec::new(), |call| call.partition_by().to_vec()));
    let batches = try_fn_stream(|out| async move {
        let mut window = Window { calls, schema, has_filter, memory, held: Vec::new(), spooled: None, out };
        let mut open_key = None;
        while let Some(batch) = input.try_next().await? {
            let rows = batch.num_rows();
            let keyed = Keyed::new(batch.clone(), &partition_by.evaluate(&batch)?, true)?;
            let before = |row: usize| row.checked_sub(1).map_or(open_key.as_deref(), |row| keyed.key(row));
            let starts: Vec<usize> = (0..rows).filter(|&row| keyed.key(row) != before(row)).collect();
            window.extend(batch.slice(0, starts.first().copied().unwrap_or(rows)))?;
            if let Some(&last) = starts.last() {
                window.close().await?;
                window.emit(&batch, &starts).await?;
                window.extend(batch.slice(last, rows - last))?;
                open_key = keyed.key(last).map(<[u8]>::to_vec);
            }
        }
        window.close().await
    });
    batches.boxed()
}

struct Window {
    calls: Vec<Arc<dyn WindowExpr>>,
    schema: SchemaRef,
    has_filter: bool,
    memory: Reservation,
    /// The rows of the partition that has not ended yet are in one of these two.
    held: Vec<RecordBatch>,
    spooled: Option<(Spool, Vec<Box<dyn Accumulator>>)>,
    out: TryStreamEmitter<RecordBatch, Error>,
}

impl Window {
    fn extend(&mut self, batch: RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        if let Some((spool, accumulators)) = &mut self.spooled {
            for (call, accumulator) in self.calls.iter().zip(accumulators.iter_mut()) {
                accumulator.update_batch(&call.evaluate_args(&batch).lift()?).lift()?;
            }
            if !self.memory.try_resize(accumulators.iter().map(|accumulator| accumulator.size()).sum()) {
                return Err(self.memory.exceeded("the values that a window function collects"));
            }
            return spool.push(batch);
        }
        let (batch, bytes) = compact(batch)?;
        let fits = self.memory.try_grow(2 * bytes + batch.num_rows() * self.calls.len() * RESULT_BYTES);
        self.held.push(batch);
        // The first batch is in memory in any case.
        if fits || self.held.len() == 1 {
            return Ok(());
        }
        let accumulator = |call: &Arc<dyn WindowExpr>| match as_whole_aggregate(call.as_ref()) {
            Some(call) if !self.has_filter => call.get_aggregate_expr().create_accumulator().lift(),
            _ => Err(self.memory.exceeded("one partition of a window")),
        };
        let accumulators = self.calls.iter().map(accumulator).collect::<Result<_>>()?;
        self.spooled = Some((Spool::new(&self.memory), accumulators));
        std::mem::take(&mut self.held).into_iter().try_for_each(|batch| self.extend(batch))
    }

    /// Emits the open partition.
    async fn close(&mut self) -> Result<()> {
        if let Some((spool, mut accumulators)) = self.spooled.take() {
            let results: Vec<_> =
                accumulators.iter_mut().map(|one| one.evaluate().lift()).collect::<Result<_>>()?;
            let mut batches = spool.into_stream();
            while let Some(batch) = batches.try_next().await? {
                let repeated = results.iter().map(|result| result.to_array_of_size(batch.num_rows()).lift());
                let batch = with_results(&self.schema, &batch, repeated.collect::<Result<_>>()?)?;
                self.out.emit(batch).await;
            }
        } else if let Some(first) = self.held.first() {
            let rows = concat_batches(first.schema_ref(), &self.held)?;
            self.held.clear();
            self.emit(&rows, &[0, rows.num_rows()]).await?;
        }
        self.memory.resize(0);
        Ok(())
    }

    /// Emits the partitions that lie between these rows of `batch`.
    async fn emit(&mut self, batch: &RecordBatch, bounds: &[usize]) -> Result<()> {
        let &[first, .., last] = bounds else { return Ok(()) };
        let mut results = Vec::new();
        for call in &self.calls {
            let parts =
                bounds.windows(2).map(|ends| call.evaluate(&batch.slice(ends[0], ends[1] - ends[0])).lift());
            let parts: Vec<ArrayRef> = parts.collect::<Result<_>>()?;
            results.push(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?);
        }
        let rows = with_results(&self.schema, &batch.slice(first, last - first), results)?;
        for batch in slices(&rows) {
            self.out.emit(batch).await;
        }
        Ok(())
    }
}

fn with_results(schema: &SchemaRef, rows: &RecordBatch, results: Vec<ArrayRef>) -> Result<RecordBatch> {
    assemble(schema.clone(), [rows.columns(), &results].concat(), rows.num_rows())
}

/// `None` unless every row's frame is its whole partition.
fn as_whole_aggregate(call: &dyn WindowExpr) -> Option<&PlainAggregateWindowExpr> {
    let frame = call.get_window_frame();
    let all_are_peers = frame.units == WindowFrameUnits::Range && call.order_by().is_empty();
    let is_an_end = |bound: &WindowFrameBound| {
        bound.is_unbounded() || (all_are_peers && *bound == WindowFrameBound::CurrentRow)
    };
    call.as_any().downcast_ref().filter(|_| is_an_end(&frame.start_bound) && is_an_end(&frame.end_bound))
}
