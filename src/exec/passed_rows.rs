//! Subtracts the rows that a Restart has passed on from its next run, as a multiset.

use std::collections::HashMap;

use arrow::array::BooleanArray;
use arrow::compute::filter_record_batch;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt};

use super::Batches;
use super::batches::encode;
use super::hash_table::Keyed;
use super::memory::Reservation;
use super::sort::{self, Sorter};
use super::spool::Spool;
use crate::error::Result;

/// What a row takes in a [`Multiset`], beside its values.
const ENTRY_BYTES: usize = 72;

/// The rows of `input` that are not among `passed`, in order. Each passed row cancels one copy.
pub(super) async fn subtract(passed: &Spool, input: Batches, memory: Reservation) -> Result<Batches> {
    let sorting = memory.another();
    match Multiset::of(passed, memory)? {
        Some(mut seen) => Ok(input.map(move |batch| seen.subtract_from(&batch?)).boxed()),
        None => subtract_by_sorting(passed, input, sorting).await,
    }
}

struct Multiset {
    copies: HashMap<Box<[u8]>, u64>,
    _memory: Reservation,
}

impl Multiset {
    /// `None` if there is no room for it.
    fn of(passed: &Spool, mut memory: Reservation) -> Result<Option<Self>> {
        let mut copies = HashMap::new();
        for batch in passed.batches() {
            let batch = batch?;
            let rows = encode(batch.columns(), batch.num_rows())?;
            if !memory.try_grow(rows.size() + batch.num_rows() * ENTRY_BYTES) {
                return Ok(None);
            }
            for row in &rows {
                *copies.entry(row.data().into()).or_default() += 1;
            }
        }
        Ok(Some(Self { copies, _memory: memory }))
    }

    fn subtract_from(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        if self.copies.is_empty() {
            return Ok(batch.clone());
        }
        let rows = encode(batch.columns(), batch.num_rows())?;
        let is_new = rows.iter().map(|row| match self.copies.get_mut(row.data()) {
            Some(copies @ 1..) => {
                *copies -= 1;
                Some(false)
            }
            _ => Some(true),
        });
        Ok(filter_record_batch(batch, &is_new.collect::<BooleanArray>())?)
    }
}

/// A stable sort puts the passed copies of each row right before its new ones.
async fn subtract_by_sorting(passed: &Spool, mut input: Batches, memory: Reservation) -> Result<Batches> {
    let mut sorter = Sorter::new(Vec::new(), None, memory.another());
    for batch in passed.batches() {
        let batch = batch?;
        sorter.push(&sort::with_positions(&batch, None)?, batch.columns()).await?;
    }
    let mut position = 0;
    while let Some(batch) = input.try_next().await? {
        sorter.push(&sort::with_positions(&batch, Some(position))?, batch.columns()).await?;
        position += batch.num_rows() as u64;
    }
    let (mut current, mut copies) = (None::<Vec<u8>>, 0_u64);
    let new_rows = sorter.finish().map(move |batch| {
        let batch = batch?;
        let keyed = Keyed::new(batch.clone(), &batch.columns()[..batch.num_columns() - 1], true)?;
        let positions = sort::positions_of(&batch)?;
        let is_new = (0..batch.num_rows()).map(|row| {
            if keyed.key(row) != current.as_deref() {
                (current, copies) = (keyed.key(row).map(<[u8]>::to_vec), 0);
            }
            let is_new = positions.is_valid(row) && copies == 0;
            copies = if positions.is_null(row) { copies + 1 } else { copies.saturating_sub(1) };
            Some(is_new)
        });
        Ok(filter_record_batch(&batch, &is_new.collect::<BooleanArray>())?)
    });
    Ok(sort::by_position(new_rows.boxed(), memory))
}
