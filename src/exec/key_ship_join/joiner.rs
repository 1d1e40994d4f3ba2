//! Joins left rows with the right rows that were fetched for them.

use std::sync::Arc;

use arrow::array::{BooleanArray, UInt32Array};
use arrow::compute::filter_record_batch;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use crate::error::{Error, Result};
use crate::exec::batches::{assemble, side_by_side, take};
use crate::exec::context::{Compiled, Condition};
use crate::exec::hash_join::RightInput;
use crate::exec::hash_table::{HashTable, Keyed};
use crate::exec::{Batches, Task};
use crate::plan::{Join, JoinKind};

pub(super) struct Joiner<'a> {
    pub task: &'a Task,
    pub join: &'a Join,
    keep_order: bool,
    pub left_keys: Compiled,
    right_keys: Compiled,
    filter: Option<Condition>,
}

impl<'a> Joiner<'a> {
    pub fn new(task: &'a Task, join: &'a Join, keep_order: bool) -> Result<Self> {
        let (left, right) = (&task.plan.inputs[0].columns, &task.plan.inputs[1].columns);
        Ok(Self {
            task,
            join,
            keep_order,
            left_keys: task.cx.compile(join.keys.iter().map(|(left, _)| left), left)?,
            right_keys: task.cx.compile(join.keys.iter().map(|(_, right)| right), right)?,
            filter: task.cx.compile_all_of(&join.filter, &[left.as_slice(), right].concat())?,
        })
    }

    pub fn keyed(&self, batch: RecordBatch, keys: &Compiled) -> Result<Keyed> {
        let keys = keys.evaluate(&batch)?;
        Keyed::new(batch, &keys, self.join.nulls_match)
    }

    pub fn right_table(&self, rows: RecordBatch) -> Result<HashTable> {
        Ok(HashTable::new(self.keyed(rows, &self.right_keys)?))
    }

    /// Joins one left batch with all of `right`, and returns how many rows that had.
    pub async fn join_one(&self, left: Keyed, mut right: Batches) -> Result<usize> {
        if self.keep_order || self.join.kind != JoinKind::Inner {
            return match RightInput::read(self.task, self.join, right).await? {
                RightInput::Held(rows, _memory) => {
                    let table = self.right_table(rows)?;
                    self.probe_with_left(&table, &left).await?;
                    Ok(table.rows.batch.num_rows())
                }
                RightInput::Spilled(right) => {
                    right.join(self.task, stream::iter([Ok(left.batch)]).boxed()).await.map(|()| right.rows)
                }
            };
        }
        // The right rows stream past, so a limit above can end a key's huge group early.
        let (table, mut fetched) = (HashTable::new(left), 0);
        while let Some(batch) = right.try_next().await? {
            fetched += batch.num_rows();
            let probe = self.keyed(batch, &self.right_keys)?;
            for (right_rows, left_rows) in table.matches(&probe, false) {
                let pairs = pair_up(&table.rows.batch, left_rows.into(), &probe.batch, right_rows.into())?;
                self.emit_passing(pairs).await?;
            }
        }
        Ok(fetched)
    }

    async fn emit_passing(&self, pairs: RecordBatch) -> Result<()> {
        match &self.filter {
            Some(filter) => self.task.emit(filter_record_batch(&pairs, &filter.test(&pairs)?)?).await,
            None => self.task.emit(pairs).await,
        }
    }

    /// Emits the result for one left batch, in its order.
    pub async fn probe_with_left(&self, table: &HashTable, left: &Keyed) -> Result<()> {
        match self.join.kind {
            JoinKind::Inner => {
                for (left_rows, right_rows) in table.matches(left, false) {
                    self.emit_passing(pair_up(
                        &left.batch,
                        left_rows.into(),
                        &table.rows.batch,
                        right_rows.into(),
                    )?)
                    .await?;
                }
                Ok(())
            }
            JoinKind::Left => self.left_join(table, left).await,
            JoinKind::Semi => {
                self.task.emit(filter_record_batch(&left.batch, &self.has_match(table, left)?)?).await
            }
            JoinKind::Anti => {
                let unmatched = arrow::compute::not(&self.has_match(table, left)?)?;
                self.task.emit(filter_record_batch(&left.batch, &unmatched)?).await
            }
            JoinKind::NotIn if table.rows.has_null_key() => Ok(()),
            JoinKind::NotIn => {
                // NULL is not in an empty list, but may be in any other.
                let (matched, is_empty) = (self.has_match(table, left)?, table.rows.batch.num_rows() == 0);
                let passes = |row| Some(is_empty || (left.key(row).is_some() && !matched.value(row)));
                let kept: BooleanArray = (0..left.batch.num_rows()).map(passes).collect();
                self.task.emit(filter_record_batch(&left.batch, &kept)?).await
            }
            JoinKind::Mark(mark) => {
                let rows = left.batch.num_rows();
                let marks = assemble(
                    self.task.cx.columns.schema(&[mark]),
                    vec![Arc::new(self.has_match(table, left)?)],
                    rows,
                )?;
                self.task.emit(side_by_side(&[left.batch.clone(), marks], rows)?).await
            }
            JoinKind::Full => Err(Error::internal("a full join cannot stream")),
        }
    }

    async fn left_join(&self, table: &HashTable, left: &Keyed) -> Result<()> {
        // The left rows before this one have been emitted, with a match or without.
        let mut settled = 0;
        let emit = |rows: Vec<(u32, Option<u32>)>| async move {
            let (left_rows, right_rows): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
            self.task
                .emit(pair_up(&left.batch, left_rows.into(), &table.rows.batch, right_rows.into())?)
                .await
        };
        for candidates in table.matches(left, false) {
            let mut rows = Vec::new();
            for (left_row, right_row) in self.passing(table, left, candidates)? {
                rows.extend((settled..left_row).map(|unmatched| (unmatched, None)));
                rows.push((left_row, Some(right_row)));
                settled = left_row + 1;
            }
            emit(rows).await?;
        }
        emit((settled..left.batch.num_rows() as u32).map(|unmatched| (unmatched, None)).collect()).await
    }

    fn has_match(&self, table: &HashTable, left: &Keyed) -> Result<BooleanArray> {
        let mut matched = vec![false; left.batch.num_rows()];
        for candidates in table.matches(left, self.filter.is_none()) {
            for (row, _) in self.passing(table, left, candidates)? {
                matched[row as usize] = true;
            }
        }
        Ok(matched.into())
    }

    /// The pairs with equal keys that also pass the join's filter.
    fn passing(
        &self,
        table: &HashTable,
        left: &Keyed,
        candidates: (Vec<u32>, Vec<u32>),
    ) -> Result<Vec<(u32, u32)>> {
        let (left_rows, right_rows) = candidates;
        let pairs = left_rows.iter().copied().zip(right_rows.iter().copied());
        let Some(filter) = &self.filter else {
            return Ok(pairs.collect());
        };
        let joined =
            pair_up(&left.batch, left_rows.clone().into(), &table.rows.batch, right_rows.clone().into())?;
        Ok(pairs
            .zip(&filter.test(&joined)?)
            .filter(|(_, passes)| *passes == Some(true))
            .map(|(pair, _)| pair)
            .collect())
    }
}

fn pair_up(
    left: &RecordBatch,
    left_rows: UInt32Array,
    right: &RecordBatch,
    right_rows: UInt32Array,
) -> Result<RecordBatch> {
    side_by_side(&[take(left, &left_rows)?, take(right, &right_rows)?], left_rows.len())
}
