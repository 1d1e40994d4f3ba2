//! Hands a read's batches to its consumer, and has the source stop once nobody wants them.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arrow::record_batch::RecordBatch;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use crate::batch::Batcher;
use crate::pool::{SnapshotCheck, connection_lost};
use crate::{SourceError, SourceResult, Traffic};

/// How long an abandoned statement may run on. A small one ends by itself, and needs no cancel.
const CANCEL_GRACE: Duration = Duration::from_millis(5);
/// A cancel that arrives before its statement has started is lost, so it is sent again. The waits
/// double, since what the source had already sent must be read first.
const CANCEL_INTERVAL: Duration = Duration::from_millis(250);
const CANCEL_ATTEMPTS: u32 = 7;
pub(crate) const CANCEL_WAIT: Duration = Duration::from_secs(10);

/// A batch, or `None` after the last. A channel that closes without it has been cut short.
pub(crate) type Delivery = SourceResult<Option<RecordBatch>>;

/// Where a connection puts the batches of one read.
#[derive(Clone)]
pub(crate) struct Outlet {
    deliveries: mpsc::Sender<Delivery>,
    closing: watch::Receiver<()>,
    used: Arc<AtomicBool>,
    failed: watch::Sender<bool>,
    check: Option<SnapshotCheck>,
}

impl Outlet {
    pub fn new(deliveries: mpsc::Sender<Delivery>, closing: watch::Receiver<()>) -> Self {
        Self { deliveries, closing, used: Arc::default(), failed: watch::Sender::new(false), check: None }
    }

    /// The same outlet, for a read whose rows count only while `check` passes.
    pub fn checked_by(&self, check: Option<SnapshotCheck>) -> Self {
        Self { check, ..self.clone() }
    }

    /// Whether rows or an error have gone out, after which the read cannot start again.
    pub fn is_used(&self) -> bool {
        self.used.load(Ordering::Relaxed)
    }

    pub fn check_snapshot(&self) -> SourceResult<()> {
        self.check.as_ref().map_or(Ok(()), |check| check())
    }

    /// The bytes received so far, or `None` while the consumer is the one who holds things up.
    pub fn progress(&self, traffic: &Traffic) -> Option<u64> {
        (self.deliveries.capacity() > 0).then(|| traffic.received())
    }

    /// Resolves once nobody wants more rows.
    pub async fn abandoned(&self) {
        let (mut closing, mut failed) = (self.closing.clone(), self.failed.subscribe());
        tokio::select! {
            _ = failed.wait_for(|failed| *failed) => {}
            () = self.deliveries.closed() => {}
            _ = closing.changed() => {}
        }
    }

    pub fn is_abandoned(&self) -> bool {
        self.deliveries.is_closed() || *self.failed.borrow() || is_closing(&self.closing)
    }

    pub fn is_closing(&self) -> bool {
        is_closing(&self.closing)
    }

    /// Hands over the collected rows, waiting until the consumer has room or has gone.
    pub async fn flush(&self, batcher: &mut Batcher) -> SourceResult<()> {
        let Some(batch) = batcher.take()? else { return Ok(()) };
        self.send(batch).await
    }

    pub async fn send(&self, batch: RecordBatch) -> SourceResult<()> {
        self.check_snapshot()?;
        self.used.store(true, Ordering::Relaxed);
        self.deliver(Ok(Some(batch))).await;
        Ok(())
    }

    /// Ends the read with an error of our own, while the source may still be sending.
    pub async fn fail(&self, error: SourceError) {
        self.used.store(true, Ordering::Relaxed);
        self.deliver(Err(error)).await;
        self.failed.send_replace(true);
    }

    /// Drives `work`, which must run to its end to leave the connection usable. If the read is abandoned
    /// and the work does not end by itself soon, `cancel` tells the source to fail it. A cancel is always
    /// waited for, so that it cannot strike a later statement.
    pub async fn supervise<F: Future<Output = ()>>(
        &self,
        work: impl Future<Output = SourceResult<()>>,
        cancel: impl Fn() -> F,
    ) -> SourceResult<()> {
        let mut work = pin!(work);
        tokio::select! {
            biased;
            // First, because busy work uses up the task's budget and this would then never be ready.
            () = self.abandoned() => {}
            result = &mut work => return result,
        }
        if let Ok(result) = timeout(CANCEL_GRACE, &mut work).await {
            return result;
        }
        for attempt in 0..CANCEL_ATTEMPTS {
            // Not reading meanwhile holds the source back, and leaves this thread to the cancel.
            if timeout(CANCEL_WAIT, cancel()).await.is_err() {
                break;
            }
            match timeout(CANCEL_INTERVAL * 2u32.pow(attempt), &mut work).await {
                Ok(result) => return result,
                Err(_) if is_closing(&self.closing) => break,
                Err(_) => {}
            }
        }
        Err(connection_lost("the source did not answer a request to cancel"))
    }

    pub async fn deliver(&self, delivery: Delivery) {
        // After an abandoned read, the end must not pass for that of a whole result.
        if !self.is_abandoned() {
            tokio::select! {
                biased;
                _ = self.deliveries.send(delivery) => {}
                () = self.abandoned() => {}
            }
        }
    }
}

pub(crate) fn is_closing(closing: &watch::Receiver<()>) -> bool {
    closing.has_changed().unwrap_or(true)
}
