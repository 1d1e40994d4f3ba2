//! A hash table of groups that spills.
//!
//! When the table has no room, the states of its groups are dealt into partitions on disk and it starts
//! afresh. At the end the states in each partition are merged, in a table that can spill in turn.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use async_fn_stream::try_fn_stream;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::GroupsAccumulatorAdapter;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use futures::StreamExt;

use crate::error::{EngineResult, Result};
use crate::exec::Batches;
use crate::exec::batches::slices;
use crate::exec::memory::Reservation;
use crate::exec::spill::Piece;
use crate::exec::spill_parts::{FAN_OUT, Partitioner};

/// An empty table can take a good part of this, so one that is no larger never spills.
const LEAST_TABLE_BYTES: usize = 32 << 10;
/// That of `approx_distinct`.
const LARGEST_NEW_STATE: usize = 16 << 10;
const LEAST_STEP_ROWS: usize = 64;
/// Groups that so many hashes have not parted never will be.
const MAX_LEVEL: u64 = 16;

/// What one aggregate sees of a batch.
pub(super) struct Arguments {
    pub values: Vec<ArrayRef>,
    pub filter: Option<BooleanArray>,
}

pub(super) struct Groups {
    key_schema: SchemaRef,
    functions: Vec<Arc<AggregateFunctionExpr>>,
    table: Table,
    memory: Reservation,
    /// The bytes by which a row has lately grown the table.
    row_growth: usize,
    /// How often the groups in the table have been on disk.
    level: u64,
    spilled: Option<Partitioner>,
    /// How many columns the state of each function has.
    state_widths: Vec<usize>,
}

struct Table {
    keys: Box<dyn GroupValues>,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    /// The group of each row of the last batch.
    numbers: Vec<usize>,
}

impl Table {
    fn new(key_schema: &SchemaRef, functions: &[Arc<AggregateFunctionExpr>]) -> Result<Self> {
        let accumulator = |function: &Arc<AggregateFunctionExpr>| -> Result<Box<dyn GroupsAccumulator>> {
            if function.groups_accumulator_supported() {
                return function.create_groups_accumulator().lift();
            }
            let function = function.clone();
            Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
        };
        Ok(Self {
            keys: new_group_values(key_schema.clone(), &GroupOrdering::None).lift()?,
            accumulators: functions.iter().map(accumulator).collect::<Result<_>>()?,
            numbers: Vec::new(),
        })
    }

    fn size(&self) -> usize {
        self.keys.size() + self.accumulators.iter().map(|accumulator| accumulator.size()).sum::<usize>()
    }
}

impl Groups {
    pub fn new(
        key_schema: SchemaRef,
        functions: Vec<Arc<AggregateFunctionExpr>>,
        memory: Reservation,
    ) -> Result<Self> {
        let table = Table::new(&key_schema, &functions)?;
        Ok(Self {
            key_schema,
            functions,
            table,
            memory,
            row_growth: LARGEST_NEW_STATE,
            level: 0,
            spilled: None,
            state_widths: Vec::new(),
        })
    }

    /// Adds rows, with arguments for each function. A batch can start thousands of large states, so the
    /// rows go in steps that should each take a part of the room.
    pub fn update(&mut self, keys: &[ArrayRef], arguments: &[Arguments]) -> Result<()> {
        let (mut start, rows) = (0, keys[0].len());
        while start < rows {
            let step = (self.memory.room() / 4 / self.row_growth).max(LEAST_STEP_ROWS).min(rows - start);
            let part =
                |arrays: &[ArrayRef]| arrays.iter().map(|array| array.slice(start, step)).collect::<Vec<_>>();
            let size_before = self.table.size();
            let Table { keys: groups, accumulators, numbers } = &mut self.table;
            groups.intern(&part(keys), numbers).lift()?;
            for (accumulator, Arguments { values, filter }) in accumulators.iter_mut().zip(arguments) {
                let filter = filter.as_ref().map(|filter| filter.slice(start, step));
                accumulator.update_batch(&part(values), numbers, filter.as_ref(), groups.len()).lift()?;
            }
            let size = self.table.size();
            self.row_growth = (size.saturating_sub(size_before) / step).max(self.row_growth / 2).max(1);
            if !self.fits(size) {
                self.spill()?;
            }
            start += step;
        }
        Ok(())
    }

    /// The keys of each group, then its results.
    pub fn finish(mut self) -> Batches {
        let batches = try_fn_stream(|out| async move {
            let mut waiting = Vec::new();
            loop {
                if self.spilled.is_some() {
                    self.spill()?;
                }
                if let Some(partitioner) = self.spilled.take() {
                    waiting.extend(partitioner.finish()?.into_iter().map(|run| (run, self.level + 1)));
                } else if let Some(results) =
                    self.take(|state| state.evaluate(EmitTo::All).map(|one| vec![one]))?
                {
                    for batch in slices(&results) {
                        out.emit(batch).await;
                    }
                }
                let Some((run, level)) = waiting.pop() else { return Ok(()) };
                self.level = level;
                for piece in &run.pieces {
                    self.merge(piece).await?;
                }
            }
        });
        batches.boxed()
    }

    async fn merge(&mut self, piece: &Piece) -> Result<()> {
        let batch = piece.load().await?;
        let (keys, mut states) = batch.columns().split_at(self.key_schema.fields().len());
        let Table { keys: groups, accumulators, numbers } = &mut self.table;
        groups.intern(keys, numbers).lift()?;
        for (accumulator, &width) in accumulators.iter_mut().zip(&self.state_widths) {
            accumulator.merge_batch(&states[..width], numbers, groups.len()).lift()?;
            states = &states[width..];
        }
        if self.fits(self.table.size()) {
            Ok(())
        } else if self.table.keys.len() > 1 && self.level < MAX_LEVEL {
            self.spill()
        } else {
            Err(self.memory.exceeded("the values that an aggregate collects for one group"))
        }
    }

    /// The table counts twice, since it is copied when it grows and when it is read.
    fn fits(&mut self, size: usize) -> bool {
        if self.memory.try_resize(2 * size) {
            return true;
        }
        if size <= LEAST_TABLE_BYTES {
            self.memory.resize(size);
        }
        size <= LEAST_TABLE_BYTES
    }

    fn spill(&mut self) -> Result<()> {
        let mut widths = Vec::new();
        let states =
            self.take(|state| state.state(EmitTo::All).inspect(|columns| widths.push(columns.len())))?;
        let Some(states) = states else { return Ok(()) };
        self.state_widths = widths;
        let partitioner =
            self.spilled.get_or_insert_with(|| Partitioner::new(FAN_OUT, self.level, self.memory.spare()));
        let hashes =
            partitioner.hashes(&states.columns()[..self.key_schema.fields().len()], states.num_rows())?;
        partitioner.push(states, &hashes)?;
        partitioner.flush()?;
        self.memory.resize(0);
        Ok(())
    }

    /// Empties the table into a batch: the keys, then what `read` gets from each accumulator.
    fn take(
        &mut self,
        mut read: impl FnMut(&mut dyn GroupsAccumulator) -> datafusion::error::Result<Vec<ArrayRef>>,
    ) -> Result<Option<RecordBatch>> {
        if self.table.keys.is_empty() {
            return Ok(None);
        }
        let mut table = std::mem::replace(&mut self.table, Table::new(&self.key_schema, &self.functions)?);
        let mut columns = table.keys.emit(EmitTo::All).lift()?;
        drop(table.keys);
        for mut accumulator in table.accumulators {
            columns.extend(read(accumulator.as_mut()).lift()?);
        }
        let named =
            columns.into_iter().enumerate().map(|(position, array)| (position.to_string(), array, true));
        Ok(Some(RecordBatch::try_from_iter_with_nullable(named)?))
    }
}
