//! Deals rows into runs on disk by a hash of their keys, so that equal keys meet in one run.

use arrow::array::ArrayRef;
use arrow::record_batch::RecordBatch;
use datafusion::common::hash_utils::{RandomState, create_hashes};

use super::batches::gather;
use super::footprint::{compact, value_bytes};
use super::memory::Reservation;
use super::spill::{Run, SpillFile};
use crate::error::{EngineResult, Result};

/// The most runs that rows are dealt into at a time.
pub(super) const FAN_OUT: usize = 32;

pub(super) struct Partitioner {
    /// Rows that met in one run at one level are parted by the hash of the next.
    level: u64,
    memory: Reservation,
    file: SpillFile,
    runs: Vec<Run>,
    /// Rows wait until each run has a piece's worth, or there is no room.
    waiting: Vec<RecordBatch>,
    /// For each run, a batch and a row of `waiting`.
    places: Vec<Vec<(usize, usize)>>,
}

impl Partitioner {
    pub fn new(runs: usize, level: u64, memory: Reservation) -> Self {
        let (file, places) = (SpillFile::default(), vec![Vec::new(); runs]);
        Self { level, memory, file, runs: vec![Run::default(); runs], waiting: Vec::new(), places }
    }

    pub fn hashes(&self, keys: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
        let mut hashes = vec![0; rows];
        create_hashes(keys, &RandomState::with_seed(scramble(self.level)), &mut hashes).lift()?;
        Ok(hashes)
    }

    pub fn push(&mut self, batch: RecordBatch, hashes: &[u64]) -> Result<()> {
        let (batch, bytes) = compact(batch)?;
        let runs = self.runs.len();
        for (row, hash) in hashes.iter().enumerate() {
            let run = ((scramble(*hash) >> 32) * runs as u64) >> 32;
            self.places[run as usize].push((self.waiting.len(), row));
        }
        self.waiting.push(batch);
        let fits = self.memory.try_grow(bytes + hashes.len() * size_of::<(usize, usize)>());
        if !fits || self.memory.size() >= runs * self.memory.piece_bytes() {
            self.flush()?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        let waiting = std::mem::take(&mut self.waiting);
        let piece_rows = self.memory.piece_rows(
            waiting.iter().map(value_bytes).sum(),
            waiting.iter().map(RecordBatch::num_rows).sum(),
        );
        for (run, places) in self.runs.iter_mut().zip(&mut self.places) {
            for places in std::mem::take(places).chunks(piece_rows) {
                run.pieces.push(self.file.write(&gather(&waiting, places)?, &self.memory)?);
            }
        }
        self.memory.resize(0);
        Ok(())
    }

    /// Each run has its rows in the order in which they were pushed.
    pub fn finish(mut self) -> Result<Vec<Run>> {
        self.flush()?;
        Ok(self.runs)
    }
}

/// The nth number of SplitMix64. No two `n` give the same one.
pub(super) fn scramble(n: u64) -> u64 {
    let mut bits = n.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}
