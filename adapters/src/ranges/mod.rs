//! One large scan as many short ranges, which several connections read within one snapshot.
//!
//! Each connection claims the next range whenever it has room for one. The [`Merge`] passes the batches on
//! in the order of the ranges, so a result is the same however many connections took part. No range is set
//! aside for a connection: one that is slow to join, or never does, holds up nothing.

mod division;
mod helpers;

use std::sync::{Arc, Mutex, PoisonError};

use arrow::record_batch::RecordBatch;
pub(crate) use division::Division;
pub(crate) use helpers::recruit;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::batch::Batcher;
use crate::outlet::Outlet;
use crate::pool::connection_lost;
use crate::{SourceError, SourceResult};

/// How many ranges may be claimed beyond the one that is being passed on.
const RANGES_AHEAD: usize = 8;
/// How much of a range may wait for its turn.
const WAITING_BYTES: usize = 4 << 20;

/// Where a driver's batches go: straight to the consumer, or into a range.
pub(crate) trait Sink: Sync {
    /// Hands over the collected rows, waiting until there is room or they are not wanted.
    fn flush(&self, batcher: &mut Batcher) -> impl Future<Output = SourceResult<()>> + Send;

    fn is_abandoned(&self) -> bool;
}

impl Sink for Outlet {
    async fn flush(&self, batcher: &mut Batcher) -> SourceResult<()> {
        Outlet::flush(self, batcher).await
    }

    fn is_abandoned(&self) -> bool {
        Outlet::is_abandoned(self)
    }
}

/// A batch with its share of the range's room, or `None` after the last.
type Piece = SourceResult<Option<(RecordBatch, OwnedSemaphorePermit)>>;
type Pieces = mpsc::UnboundedReceiver<Piece>;

/// The ranges that have yet to be claimed.
pub(crate) struct Ranges {
    count: u64,
    next: Mutex<u64>,
    claimed: mpsc::Sender<Pieces>,
}

/// A claimed range. Dropping it before `finish` fails the read.
pub(crate) struct Range {
    pub number: u64,
    /// The last range has no upper bound, and the first no lower one, so no row rests on a table's size.
    pub is_last: bool,
    pieces: mpsc::UnboundedSender<Piece>,
    room: Arc<Semaphore>,
}

/// The receiving end. Dropping it abandons all ranges.
pub(crate) struct Merge {
    count: u64,
    claimed: mpsc::Receiver<Pieces>,
}

pub(crate) fn divide(count: u64) -> (Arc<Ranges>, Merge) {
    let (sender, claimed) = mpsc::channel(RANGES_AHEAD);
    (Arc::new(Ranges { count, next: Mutex::new(0), claimed: sender }), Merge { count, claimed })
}

impl Ranges {
    /// The next range, once the consumer is near enough. The caller must hold no unfinished range.
    pub async fn claim(&self) -> Option<Range> {
        self.take(self.claimed.reserve().await.ok()?)
    }

    /// The next range, if it can be had at once.
    pub fn try_claim(&self) -> Option<Range> {
        self.take(self.claimed.try_reserve().ok()?)
    }

    fn take(&self, place: mpsc::Permit<'_, Pieces>) -> Option<Range> {
        let mut next = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        let number = Some(*next).filter(|number| *number < self.count)?;
        *next += 1;
        let (pieces, receiver) = mpsc::unbounded_channel();
        // Under the lock, so that the queue is in the order of the numbers.
        place.send(receiver);
        Some(Range {
            number,
            is_last: *next == self.count,
            pieces,
            room: Arc::new(Semaphore::new(WAITING_BYTES)),
        })
    }
}

impl Range {
    /// Ends the range, whose rows have all been flushed unless it failed.
    pub fn finish(self, outcome: Result<(), SourceError>) {
        let _ = self.pieces.send(outcome.map(|()| None));
    }
}

impl Sink for Range {
    async fn flush(&self, batcher: &mut Batcher) -> SourceResult<()> {
        let Some(batch) = batcher.take()? else { return Ok(()) };
        let share =
            self.room.clone().acquire_many_owned(batch.get_array_memory_size().min(WAITING_BYTES) as u32);
        tokio::select! {
            biased;
            Ok(share) = share => drop(self.pieces.send(Ok(Some((batch, share))))),
            () = self.pieces.closed() => {}
        }
        Ok(())
    }

    fn is_abandoned(&self) -> bool {
        self.pieces.is_closed()
    }
}

impl Merge {
    /// Passes all ranges on, or stops when the read is abandoned. `call_for_help` runs after the first
    /// range, since a consumer that wants only a few rows should not cost further connections.
    pub async fn deliver(mut self, outlet: &Outlet, call_for_help: impl FnOnce()) -> SourceResult<()> {
        let all = async {
            self.deliver_next(outlet).await?;
            if !outlet.is_abandoned() {
                call_for_help();
            }
            for _ in 1..self.count {
                self.deliver_next(outlet).await?;
            }
            Ok(())
        };
        tokio::select! {
            biased;
            () = outlet.abandoned() => Ok(()),
            result = all => result,
        }
    }

    async fn deliver_next(&mut self, outlet: &Outlet) -> SourceResult<()> {
        let lost = || connection_lost("a range of the table was left unread");
        let mut pieces = self.claimed.recv().await.ok_or_else(lost)?;
        while let Some((batch, _share)) = pieces.recv().await.ok_or_else(lost)?? {
            outlet.send(batch).await?;
        }
        Ok(())
    }
}
