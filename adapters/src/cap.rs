//! The cap on one source's connections.
//!
//! Every connection in use holds a *slot*. A statement keeps its snapshot while it waits for others, so
//! it first takes a *seat* at each of its sources, in an order that all statements share. There is one
//! seat fewer than slots. So descriptions, statistics and markers, which wait for nothing once they have
//! a connection, always get their turn.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::url::PoolOptions;
use crate::{SourceError, SourceErrorKind, SourceResult};

/// A statement's place at a source whose connections are capped. Dropping it lets in the next.
#[derive(Default)]
pub struct Admission {
    _guard: Option<Box<dyn Send + Sync>>,
}

impl Admission {
    /// An admission that keeps `guard`, such as a semaphore's permit, until the statement ends.
    pub fn holding(guard: impl Send + Sync + 'static) -> Self {
        Self { _guard: Some(Box::new(guard)) }
    }
}

impl std::fmt::Debug for Admission {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Admission")
    }
}

pub(crate) struct Cap {
    slots: Queue,
    seats: Queue,
    max_connections: u32,
    queue_timeout: Duration,
}

/// The right to have one connection open.
pub(crate) struct Slot {
    _slot: OwnedSemaphorePermit,
    _seat: Option<OwnedSemaphorePermit>,
}

impl Cap {
    pub fn new(&PoolOptions { max_connections, queue_timeout, .. }: &PoolOptions) -> Self {
        let (slots, seats) = (Queue::new(max_connections), Queue::new(max_connections - 1));
        Self { slots, seats, max_connections, queue_timeout }
    }

    pub async fn admit(&self, readers: usize) -> SourceResult<Admission> {
        let Some(readers) = u32::try_from(readers).ok().filter(|readers| *readers < self.max_connections)
        else {
            let message = format!("max_connections = {} is too few for this statement", self.max_connections);
            return Err(SourceError::new(SourceErrorKind::Unavailable, message));
        };
        self.seats
            .join(readers, self.queue_timeout)
            .await
            .map(Admission::holding)
            .ok_or_else(|| self.exhausted())
    }

    pub async fn slot(&self) -> SourceResult<Slot> {
        let slot = self.slots.join(1, self.queue_timeout).await.ok_or_else(|| self.exhausted())?;
        Ok(Slot { _slot: slot, _seat: None })
    }

    /// A slot for a connection that a statement could do without. Half the seats are kept for others.
    pub fn spare_slot(&self) -> Option<Slot> {
        if self.seats.free.available_permits() < self.max_connections as usize / 2 {
            return None;
        }
        let seat = self.seats.free.clone().try_acquire_owned().ok()?;
        Some(Slot { _slot: self.slots.free.clone().try_acquire_owned().ok()?, _seat: Some(seat) })
    }

    fn exhausted(&self) -> SourceError {
        let message = format!(
            "no connection came free in {} seconds under max_connections = {}; finish or drop unread results, \
             or raise max_connections or queue_timeout in the source's URL",
            self.queue_timeout.as_secs_f64(),
            self.max_connections
        );
        SourceError::new(SourceErrorKind::Unavailable, message)
    }
}

/// First come, first served.
struct Queue {
    free: Arc<Semaphore>,
    served: AtomicU64,
}

impl Queue {
    fn new(size: u32) -> Self {
        Self { free: Arc::new(Semaphore::new(size as usize)), served: AtomicU64::new(0) }
    }

    /// Waits for as long as the queue moves, and gives up once it has stood still for `patience`.
    async fn join(&self, count: u32, patience: Duration) -> Option<OwnedSemaphorePermit> {
        let mut turn = pin!(self.free.clone().acquire_many_owned(count));
        loop {
            let served = self.served.load(Ordering::Relaxed);
            if let Ok(permit) = timeout(patience, &mut turn).await {
                self.served.fetch_add(1, Ordering::Relaxed);
                return permit.ok();
            }
            if self.served.load(Ordering::Relaxed) == served {
                return None;
            }
        }
    }
}
