//! Merges sorted runs, with one piece of each in memory.

use std::collections::VecDeque;

use arrow::record_batch::RecordBatch;

use super::keys_of;
use super::ordered::{ENTRY_BYTES, Ordered};
use crate::error::Result;
use crate::exec::memory::Reservation;
use crate::exec::spill::{Piece, Run, SpillFile};

/// Each step of a merge looks at every run.
const MAX_RUNS: usize = 256;

pub(super) struct Merge {
    /// In the order of the input, which decides between equal keys.
    cursors: Vec<Cursor>,
    /// How many more rows are wanted.
    wanted: usize,
    memory: Reservation,
}

struct Cursor {
    /// What is left of the piece that was read last.
    rows: Option<RecordBatch>,
    pieces: std::vec::IntoIter<Piece>,
}

/// Merges neighbouring runs into longer ones until there is room to read all at once.
pub(super) async fn of_all(runs: Vec<Run>, keep: usize, memory: Reservation) -> Result<Merge> {
    let mut runs = VecDeque::from(runs);
    loop {
        let (mut file, mut longer) = (SpillFile::default(), VecDeque::new());
        while !runs.is_empty() {
            let mut merge = Merge::of_first(&mut runs, keep, memory.another());
            if runs.is_empty() && longer.is_empty() {
                return Ok(merge);
            }
            let mut run = Run::default();
            while let Some(mut ordered) = merge.next().await? {
                while let Some(batch) = ordered.next().await? {
                    run.pieces.push(file.write(&batch, &memory)?);
                }
            }
            longer.push_back(run);
        }
        runs = longer;
    }
}

impl Merge {
    /// Takes as many runs as there is room for, and at least two.
    fn of_first(runs: &mut VecDeque<Run>, wanted: usize, mut memory: Reservation) -> Self {
        let mut cursors = Vec::new();
        while cursors.len() < MAX_RUNS
            && let Some(run) = runs.pop_front()
        {
            let sizes = run.pieces.iter().map(|piece| piece.bytes + piece.rows * ENTRY_BYTES);
            let largest = sizes.max().unwrap_or(0);
            if cursors.len() < 2 {
                memory.resize(memory.size() + largest);
            } else if !memory.try_grow(largest) {
                runs.push_front(run);
                break;
            }
            cursors.push(Cursor { rows: None, pieces: run.pieces.into_iter() });
        }
        Self { cursors, wanted, memory }
    }

    /// The rows at hand that no row still on disk can come before.
    pub async fn next(&mut self) -> Result<Option<Ordered>> {
        for cursor in &mut self.cursors {
            if cursor.rows.is_none()
                && let Some(piece) = cursor.pieces.next()
            {
                cursor.rows = Some(piece.load().await?);
            }
        }
        let last_keys = self.cursors.iter().enumerate().filter_map(|(position, cursor)| {
            cursor.rows.as_ref().map(|rows| (keys_of(rows).value(rows.num_rows() - 1), position))
        });
        let Some((bound, bounding)) = last_keys.min().filter(|_| self.wanted > 0) else {
            return Ok(None);
        };
        let (bound, mut ready) = (bound.to_vec(), Vec::new());
        for (position, cursor) in self.cursors.iter_mut().enumerate() {
            let Some(rows) = cursor.rows.take() else { continue };
            let keys = keys_of(&rows);
            let count =
                leading(rows.num_rows(), |row| (keys.value(row), position) <= (bound.as_slice(), bounding));
            ready.extend((count > 0).then(|| rows.slice(0, count)));
            cursor.rows = match count {
                0 => Some(rows),
                _ => (count < rows.num_rows()).then(|| rows.slice(count, rows.num_rows() - count)),
            };
        }
        let ordered = Ordered::new(ready, self.wanted, &self.memory);
        self.wanted -= ordered.rows();
        Ok(Some(ordered))
    }
}

/// How many of `rows` pass a test that all rows after a failing one fail too.
fn leading(rows: usize, passes: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, rows);
    while low < high {
        let middle = low.midpoint(high);
        if passes(middle) { low = middle + 1 } else { high = middle }
    }
    low
}
