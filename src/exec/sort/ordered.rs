//! Rows in memory, read in the order of their keys.

use std::cmp::Ordering;

use arrow::array::{Array, BinaryArray};
use arrow::record_batch::RecordBatch;

use super::keys_of;
use crate::error::Result;
use crate::exec::batches::gather;
use crate::exec::footprint::value_bytes;
use crate::exec::memory::Reservation;

pub(super) const ENTRY_BYTES: usize = size_of::<Entry>();
const PREFIX_BYTES: usize = size_of::<u128>();
/// No more rows are sorted in one step, so that the first come early and a cancellation gets its turn.
const STEP_ROWS: usize = 1 << 18;

/// Most comparisons are settled by the start of the key, without a look into a batch.
#[derive(Clone, Copy)]
struct Entry {
    prefix: (u64, u64),
    batch: u32,
    row: u32,
}

pub(super) struct Ordered {
    batches: Vec<RecordBatch>,
    keys: Keys,
    entries: Vec<Entry>,
    piece_rows: usize,
    /// How many entries have been read, and how many are in their final place.
    read: usize,
    sorted: usize,
    /// Where the unsorted stretches end, the nearest last. Each has lesser entries than the next.
    ends: Vec<usize>,
}

struct Keys {
    arrays: Vec<BinaryArray>,
    fit_prefix: bool,
}

impl Keys {
    fn of(&self, entry: &Entry) -> &[u8] {
        self.arrays[entry.batch as usize].value(entry.row as usize)
    }

    fn compare(&self, a: &Entry, b: &Entry) -> Ordering {
        let whole = || if self.fit_prefix { Ordering::Equal } else { self.of(a).cmp(self.of(b)) };
        a.prefix.cmp(&b.prefix).then_with(whole).then_with(|| (a.batch, a.row).cmp(&(b.batch, b.row)))
    }
}

impl Ordered {
    /// The first `keep` rows of `batches`. Equal keys stay in the order in which they are given.
    pub fn new(batches: Vec<RecordBatch>, keep: usize, memory: &Reservation) -> Self {
        let mut keys = Keys { arrays: batches.iter().map(keys_of).cloned().collect(), fit_prefix: true };
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        let mut entries = Vec::with_capacity(rows);
        for (batch, array) in (0..).zip(&keys.arrays) {
            for row in 0..array.len() {
                let (key, mut prefix) = (array.value(row), [0; PREFIX_BYTES]);
                let length = key.len().min(PREFIX_BYTES);
                prefix[..length].copy_from_slice(&key[..length]);
                keys.fit_prefix &= length == key.len();
                let prefix = u128::from_be_bytes(prefix);
                entries.push(Entry {
                    prefix: ((prefix >> 64) as u64, prefix as u64),
                    batch,
                    row: row as u32,
                });
            }
        }
        if keep < rows {
            entries.select_nth_unstable_by(keep, |a, b| keys.compare(a, b));
            entries.truncate(keep);
        }
        let piece_rows = memory.piece_rows(batches.iter().map(value_bytes).sum(), rows);
        Self { batches, keys, ends: vec![entries.len()], entries, piece_rows, read: 0, sorted: 0 }
    }

    /// Its rows will lack their last column.
    pub fn without_keys(mut self) -> Result<Self> {
        for batch in &mut self.batches {
            *batch = batch.project(&(0..batch.num_columns() - 1).collect::<Vec<_>>())?;
        }
        Ok(self)
    }

    pub fn rows(&self) -> usize {
        self.entries.len()
    }

    /// The key of the last row that was read.
    pub fn last_key(&self) -> Option<&[u8]> {
        self.entries[..self.read].last().map(|entry| self.keys.of(entry))
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let end = self.entries.len().min(self.read + self.piece_rows);
        if end == self.read {
            return Ok(None);
        }
        while self.sorted < end
            && let Some(&stretch_end) = self.ends.last()
        {
            let stretch = &mut self.entries[self.sorted..stretch_end];
            if stretch.len() > STEP_ROWS {
                let middle = stretch.len() / 2;
                stretch.select_nth_unstable_by(middle, |a, b| self.keys.compare(a, b));
                self.ends.push(self.sorted + middle);
                tokio::task::yield_now().await;
            } else {
                stretch.sort_unstable_by(|a, b| self.keys.compare(a, b));
                self.sorted = stretch_end;
                self.ends.pop();
            }
        }
        crate::exec::yielding::pause().await;
        let places =
            self.entries[self.read..end].iter().map(|entry| (entry.batch as usize, entry.row as usize));
        let batch = gather(&self.batches, &places.collect::<Vec<_>>())?;
        self.read = end;
        Ok(Some(batch))
    }
}
