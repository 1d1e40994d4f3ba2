//! Sets batches aside: in memory while the budget has room, then in a temporary file.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::record_batch::RecordBatch;
use async_fn_stream::try_fn_stream;
use futures::{StreamExt, TryStreamExt, stream};

use super::Batches;
use super::footprint::compact;
use super::memory::Reservation;
use super::spill::{Piece, SpillFile};
use crate::error::Result;

/// A spool leaves most of the budget to operators, which lose more by spilling.
const PART_OF_LIMIT: usize = 4;
/// A drained read is read just once more, which a file serves nearly as well.
const DRAINED_IN_MEMORY_BYTES: usize = 32 << 20;

/// A queue of batches of any length.
pub(super) struct Spool {
    memory: Reservation,
    most_bytes: usize,
    file: SpillFile,
    queue: VecDeque<Stored>,
}

enum Stored {
    Held(RecordBatch, usize),
    Spilled(Piece),
}

impl Spool {
    /// It takes spare memory, on behalf of the operator that `memory` belongs to.
    pub fn new(memory: &Reservation) -> Self {
        let most_bytes = memory.limit() / PART_OF_LIMIT;
        Self { memory: memory.spare(), most_bytes, file: SpillFile::default(), queue: VecDeque::new() }
    }

    /// Keeps no more than this in memory, even where the budget has room.
    pub fn holding_at_most(mut self, bytes: usize) -> Self {
        self.most_bytes = self.most_bytes.min(bytes);
        self
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let (batch, bytes) = compact(batch)?;
        if self.memory.size() + bytes <= self.most_bytes && self.memory.try_grow(bytes) {
            self.queue.push_back(Stored::Held(batch, bytes));
        } else {
            self.queue.push_back(Stored::Spilled(self.file.write(&batch, &self.memory)?));
        }
        Ok(())
    }

    /// Pushes all of `batches`.
    pub async fn filled(mut self, mut batches: Batches) -> Result<Self> {
        while let Some(batch) = batches.try_next().await? {
            self.push(batch)?;
        }
        Ok(self)
    }

    /// The oldest batch.
    pub fn pop(&mut self) -> Result<Option<RecordBatch>> {
        match self.queue.pop_front() {
            Some(Stored::Held(batch, bytes)) => {
                self.memory.resize(self.memory.size() - bytes);
                Ok(Some(batch))
            }
            Some(Stored::Spilled(piece)) => piece.read().map(Some),
            None => Ok(None),
        }
    }

    /// Its batches in order, each freed as it is read.
    pub fn into_stream(mut self) -> Batches {
        let batches = try_fn_stream(|out| async move {
            while let Some(batch) = self.pop()? {
                out.emit(batch).await;
                crate::exec::yielding::pause().await;
            }
            Ok(())
        });
        batches.fuse().boxed()
    }

    /// Its batches in order. They stay in it.
    pub fn batches(&self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.queue.iter().map(|stored| match stored {
            Stored::Held(batch, _) => Ok(batch.clone()),
            Stored::Spilled(piece) => piece.read(),
        })
    }

    /// Its [`batches`](Self::batches), for one of several readers.
    pub fn replay(self: &Arc<Self>) -> Batches {
        let spool = self.clone();
        let batches = try_fn_stream(|out| async move {
            for batch in spool.batches() {
                out.emit(batch?).await;
                crate::exec::yielding::pause().await;
            }
            Ok(())
        });
        batches.boxed()
    }
}

/// Reads `live` to its end, and returns a stream of the same batches. A failure is kept for that
/// stream's consumer.
pub(super) async fn drain(live: Batches, memory: &Reservation) -> Batches {
    match Spool::new(memory).holding_at_most(DRAINED_IN_MEMORY_BYTES).filled(live).await {
        Ok(spool) => spool.into_stream(),
        Err(error) => stream::iter([Err(error)]).boxed(),
    }
}
