//! The rows in the slots of a reservoir.
//!
//! They grow with the rows seen, never with the size asked for. Once there is no room for them, each row
//! that enters a slot goes to a sort instead, which shuffles the slots and puts the last row of each first.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, UInt32Array, UInt64Array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt64Type;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, stream};
use rand::RngExt;
use rand::seq::SliceRandom;

use super::Batches;
use super::batches::{BATCH_ROWS, gather, take, with_column};
use super::footprint::compact;
use super::memory::Reservation;
use super::sample::{Random, generator};
use super::sort::Sorter;
use super::spill_parts::scramble;
use crate::error::Result;

pub(super) struct Kept {
    memory: Reservation,
    seed: Option<u64>,
    batches: Vec<RecordBatch>,
    stored_rows: usize,
    stored_bytes: usize,
    /// For each slot, a batch and a row in it.
    slots: Vec<(usize, usize)>,
    spilled: Option<Spilled>,
}

struct Spilled {
    sorter: Sorter,
    /// Decides the order of the slots.
    salt: u64,
    rows: u64,
}

impl Kept {
    pub fn new(memory: Reservation, seed: Option<u64>) -> Self {
        Self {
            memory,
            seed,
            batches: Vec::new(),
            stored_rows: 0,
            stored_bytes: 0,
            slots: Vec::new(),
            spilled: None,
        }
    }

    /// Puts rows of `batch` into slots. They are copied, so that the rest of it can be freed.
    pub async fn add(&mut self, batch: &RecordBatch, picks: Vec<(u32, usize)>) -> Result<()> {
        if picks.is_empty() {
            return Ok(());
        }
        let (rows, slots): (Vec<u32>, Vec<usize>) = picks.into_iter().unzip();
        let picked = take(batch, &UInt32Array::from(rows))?;
        if let Some(spilled) = &mut self.spilled {
            return spilled.add(&picked, slots).await;
        }
        for (row, slot) in slots.into_iter().enumerate() {
            let place = (self.batches.len(), row);
            match self.slots.get_mut(slot) {
                Some(replaced) => *replaced = place,
                None => self.slots.push(place),
            }
        }
        self.store(picked)?;
        let (live, replaced) = (self.slots.len(), self.stored_rows - self.slots.len());
        if replaced > live + BATCH_ROWS || (!self.fits() && replaced > live / 4) {
            self.drop_replaced()?;
        }
        if self.fits() { Ok(()) } else { self.spill().await }
    }

    /// The rows, in random order.
    pub fn finish(mut self, random: &mut Random) -> Batches {
        if let Some(spilled) = self.spilled.take() {
            return spilled.finish();
        }
        self.slots.shuffle(random);
        let starts = stream::iter((0..self.slots.len()).step_by(BATCH_ROWS));
        starts.map(move |start| self.gather_from(start)).boxed()
    }

    fn gather_from(&self, start: usize) -> Result<RecordBatch> {
        gather(&self.batches, &self.slots[start..self.slots.len().min(start + BATCH_ROWS)])
    }

    fn store(&mut self, batch: RecordBatch) -> Result<()> {
        let (batch, bytes) = compact(batch)?;
        self.stored_rows += batch.num_rows();
        self.stored_bytes += bytes;
        self.batches.push(batch);
        Ok(())
    }

    /// With room to copy the rows once more.
    fn fits(&mut self) -> bool {
        self.memory.try_resize(2 * self.stored_bytes + self.slots.capacity() * size_of::<(usize, usize)>())
    }

    fn drop_replaced(&mut self) -> Result<()> {
        let starts = (0..self.slots.len()).step_by(BATCH_ROWS);
        let live: Vec<_> = starts.map(|start| self.gather_from(start)).collect::<Result<_>>()?;
        (self.batches, self.stored_rows, self.stored_bytes) = (Vec::new(), 0, 0);
        for (slot, place) in self.slots.iter_mut().enumerate() {
            *place = (slot / BATCH_ROWS, slot % BATCH_ROWS);
        }
        live.into_iter().try_for_each(|batch| self.store(batch))
    }

    async fn spill(&mut self) -> Result<()> {
        // A generator of its own, so that a seed picks the same rows whether or not they spill.
        let salt = generator(self.seed.map(scramble)).random();
        // Half of the reservation was for a copy, which the sorter now makes.
        self.memory.resize(self.memory.size() / 2);
        let mut spilled =
            Spilled { sorter: Sorter::new(Vec::new(), None, self.memory.another()), salt, rows: 0 };
        for start in (0..self.slots.len()).step_by(BATCH_ROWS) {
            let rows = self.gather_from(start)?;
            spilled.add(&rows, start..start + rows.num_rows()).await?;
        }
        *self = Self { spilled: Some(spilled), ..Self::new(self.memory.another(), self.seed) };
        Ok(())
    }
}

impl Spilled {
    async fn add(&mut self, rows: &RecordBatch, slots: impl IntoIterator<Item = usize>) -> Result<()> {
        let ranks = slots.into_iter().map(|slot| scramble(self.salt.wrapping_add(slot as u64)));
        let ranks: ArrayRef = Arc::new(UInt64Array::from_iter_values(ranks));
        let end = self.rows + rows.num_rows() as u64;
        let latest_first: ArrayRef =
            Arc::new(UInt64Array::from_iter_values((self.rows..end).map(|row| !row)));
        self.rows = end;
        self.sorter.push(&with_column(rows, "rank", ranks.clone())?, &[ranks, latest_first]).await
    }

    fn finish(self) -> Batches {
        let mut previous = None;
        let survivors = self.sorter.finish().map(move |batch| {
            let batch = batch?;
            let ranks = batch.column(batch.num_columns() - 1).as_primitive::<UInt64Type>().values();
            let is_first = ranks.iter().map(|&rank| Some(previous.replace(rank) != Some(rank)));
            Ok(filter_record_batch(&batch, &is_first.collect::<BooleanArray>())?)
        });
        survivors.boxed()
    }
}
