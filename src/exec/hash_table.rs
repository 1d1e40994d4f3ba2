//! Finds the rows of one batch that share a key with the rows of another.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use arrow::record_batch::RecordBatch;
use arrow::row::Rows;
use datafusion::common::HashMap;
use datafusion::common::utils::normalize_float_zero;

use super::batches::{BATCH_ROWS, encode};
use crate::error::Result;

const END: u32 = u32::MAX;

/// A batch with its join keys. With no keys at all, every row matches every other.
pub(super) struct Keyed {
    pub batch: RecordBatch,
    pub keys: Vec<ArrayRef>,
    encoded: Rows,
    /// Unset for the rows that a NULL keeps from matching.
    matchable: Option<NullBuffer>,
}

impl Keyed {
    pub fn new(batch: RecordBatch, keys: &[ArrayRef], nulls_match: bool) -> Result<Self> {
        let keys: Vec<_> = keys.iter().map(normalize_float_zero).collect();
        let nulls = keys.iter().filter(|_| !nulls_match).map(|key| key.logical_nulls());
        let matchable = nulls.fold(None, |all, nulls| NullBuffer::union(all.as_ref(), nulls.as_ref()));
        Ok(Self { encoded: encode(&keys, batch.num_rows())?, batch, keys, matchable })
    }

    pub fn has_null_key(&self) -> bool {
        self.matchable.as_ref().is_some_and(|matchable| matchable.null_count() > 0)
    }

    pub fn key(&self, row: usize) -> Option<&[u8]> {
        self.matchable
            .as_ref()
            .is_none_or(|matchable| matchable.is_valid(row))
            .then(|| self.encoded.row(row).data())
    }
}

pub(super) struct HashTable {
    pub rows: Keyed,
    /// The first row with each hash, and for each row the next with the same hash.
    first: HashMap<u64, u32>,
    next: Vec<u32>,
}

impl HashTable {
    pub fn new(rows: Keyed) -> Self {
        let count = rows.batch.num_rows();
        let (mut first, mut next) = (HashMap::with_capacity(count), vec![END; count]);
        for row in (0..count).rev() {
            if let Some(key) = rows.key(row) {
                next[row] = first.insert(first.hasher().hash_one(key), row as u32).unwrap_or(END);
            }
        }
        Self { rows, first, next }
    }

    /// Rows of `probe`, in order, each beside a row of the table with its key; a batch's worth at
    /// a time. With `first_only`, one match for each is enough.
    pub fn matches<'a>(
        &'a self,
        probe: &'a Keyed,
        first_only: bool,
    ) -> impl Iterator<Item = (Vec<u32>, Vec<u32>)> + 'a {
        let keys = (0..probe.batch.num_rows()).filter_map(|row| Some((row as u32, probe.key(row)?)));
        let mut pairs = keys.flat_map(move |(row, key)| {
            let head = self.first.get(&self.first.hasher().hash_one(key)).copied();
            std::iter::successors(head, |&other| Some(self.next[other as usize]).filter(|&next| next != END))
                .filter(move |&other| self.rows.key(other as usize) == Some(key))
                .take(if first_only { 1 } else { usize::MAX })
                .map(move |other| (row, other))
        });
        std::iter::from_fn(move || {
            let chunk: (Vec<u32>, Vec<u32>) = pairs.by_ref().take(BATCH_ROWS).unzip();
            (!chunk.0.is_empty()).then_some(chunk)
        })
    }
}
