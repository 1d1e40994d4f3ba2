//! The built-in adapters' [`Reader`]: a task that owns one connection for one snapshot.
//!
//! A task, because stopping a source and rolling back take round trips, which a `Drop` cannot wait for.
//! It serves one request at a time, so a read never starts before the last one's cancel has landed.

use std::ops::RangeInclusive;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arrow::record_batch::RecordBatch;
use async_trait::async_trait;
use futures::StreamExt;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::batch::Batcher;
use crate::lease::Lease;
use crate::pool::{Connection, Pool, Returning, SnapshotCheck, connection_lost, is_broken};
use crate::sql::Plan;
use crate::{
    BatchStream, Reader, SharedSnapshot, SourceError, SourceErrorKind, SourceQuery, SourceResult, Table,
    Traffic,
};

/// How long an abandoned statement may run on. A small one ends by itself, and needs no cancel.
const CANCEL_GRACE: Duration = Duration::from_millis(5);
/// A cancel that arrives before its statement has started is lost, so it is sent again. The waits
/// double, since what the source had already sent must be read first.
const CANCEL_INTERVAL: Duration = Duration::from_millis(250);
const CANCEL_ATTEMPTS: u32 = 7;
pub(crate) const CANCEL_WAIT: Duration = Duration::from_secs(10);
/// How long a snapshot that nobody needs may take to get through the rows that were already on their way.
/// After that, hanging up ends its transaction sooner.
pub(crate) const DRAIN_WAIT: Duration = Duration::from_millis(400);
const ROLLBACK_WAIT: Duration = Duration::from_secs(10);

/// A batch, or `None` after the last. A channel that closes without it has been cut short.
type Delivery = SourceResult<Option<RecordBatch>>;
type Ranges = Option<Vec<RangeInclusive<i128>>>;
type Planner<C> = fn(&<C as Connection>::Config, &SourceQuery) -> Option<Plan>;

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
    fn new(deliveries: mpsc::Sender<Delivery>, closing: watch::Receiver<()>) -> Self {
        Self { deliveries, closing, used: Arc::default(), failed: watch::Sender::new(false), check: None }
    }

    fn check_snapshot(&self) -> SourceResult<()> {
        self.check.as_ref().map_or(Ok(()), |check| check())
    }

    /// The bytes received so far, or `None` while the consumer is the one who holds things up.
    fn progress(&self, traffic: &Traffic) -> Option<u64> {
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

    async fn deliver(&self, delivery: Delivery) {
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

enum Request<C: Connection> {
    Read(Arc<Plan>, mpsc::Sender<Delivery>),
    /// Nothing is delivered on the last channel, whose closing abandons the request.
    Ask(Question, oneshot::Sender<SourceResult<Answer>>, mpsc::Sender<Delivery>),
    Release(Returning<C>),
}

/// A request that yields no rows.
enum Question {
    RowIdRanges(Arc<Table>),
    Share(Vec<Arc<Table>>),
    Join(SharedSnapshot, Vec<Arc<Table>>),
}

#[derive(Default)]
struct Answer {
    ranges: Ranges,
    snapshot: Option<SharedSnapshot>,
}

/// Shared by a reader and its streams. The last of them to go ends the snapshot.
struct Handle<C: Connection> {
    pool: Arc<Pool<C>>,
    requests: mpsc::UnboundedSender<Request<C>>,
    _held: DropGuard,
}

impl<C: Connection> Drop for Handle<C> {
    fn drop(&mut self) {
        let _ = self.requests.send(Request::Release(self.pool.expect_return()));
    }
}

struct PooledReader<C: Connection> {
    handle: Arc<Handle<C>>,
    planner: Planner<C>,
}

pub(crate) async fn start<C: Connection>(
    pool: &Arc<Pool<C>>,
    traffic: Arc<Traffic>,
    planner: Planner<C>,
) -> SourceResult<Box<dyn Reader>> {
    let closing = pool.watch_closing();
    let connection = pool.acquire().await?;
    let ((requests, inbox), released) = (mpsc::unbounded_channel(), CancellationToken::new());
    let handle = Arc::new(Handle { pool: pool.clone(), requests, _held: released.clone().drop_guard() });
    tokio::spawn(Task { pool: pool.clone(), connection, lost: None, traffic, closing, released }.run(inbox));
    Ok(Box::new(PooledReader { handle, planner }))
}

/// The tables whose descriptions a snapshot has yet to compare with their definitions.
pub(crate) fn unchecked(tables: &[Arc<Table>], checked: &[Arc<Table>]) -> Vec<Arc<Table>> {
    let mut unchecked = Vec::new();
    for table in tables {
        let same = |other: &Arc<Table>| other.name == table.name && other.storage == table.storage;
        if !checked.iter().chain(&unchecked).any(same) {
            unchecked.push(table.clone());
        }
    }
    unchecked
}

fn is_closing(closing: &watch::Receiver<()>) -> bool {
    closing.has_changed().unwrap_or(true)
}

fn closed() -> SourceError {
    SourceError::new(SourceErrorKind::Unavailable, "the source was closed during the query")
}

#[async_trait]
impl<C: Connection> Reader for PooledReader<C> {
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream> {
        let unsupported =
            || SourceError::new(SourceErrorKind::Unsupported, "it cannot run this query exactly");
        let plan = (self.planner)(&self.handle.pool.config, query).ok_or_else(unsupported)?;
        let (sender, mut deliveries) = mpsc::channel(2);
        self.handle.requests.send(Request::Read(Arc::new(plan), sender)).map_err(|_| closed())?;
        // Waiting for the first answer means that the snapshot exists once this returns.
        let Some(first) = deliveries.recv().await.ok_or_else(closed)?? else {
            return Ok(futures::stream::empty().boxed());
        };
        let rest = futures::stream::try_unfold((deliveries, self.handle.clone()), |mut state| async move {
            Ok(state.0.recv().await.ok_or_else(closed)??.map(|batch| (batch, state)))
        });
        Ok(futures::stream::iter([Ok(first)]).chain(rest).fuse().boxed())
    }

    async fn row_id_ranges(&mut self, table: &Table) -> SourceResult<Ranges> {
        if !table.has_row_ids {
            return Ok(None);
        }
        Ok(self.ask(Question::RowIdRanges(Arc::new(table.clone()))).await?.ranges)
    }

    async fn share_snapshot(&mut self, tables: &[Arc<Table>]) -> SourceResult<SharedSnapshot> {
        self.ask(Question::Share(tables.to_vec())).await?.snapshot.ok_or_else(closed)
    }

    async fn join_snapshot(&mut self, snapshot: &SharedSnapshot, tables: &[Arc<Table>]) -> SourceResult<()> {
        self.ask(Question::Join(snapshot.clone(), tables.to_vec())).await.map(drop)
    }
}

impl<C: Connection> PooledReader<C> {
    async fn ask(&self, question: Question) -> SourceResult<Answer> {
        let ((sender, answer), (interest, _interested)) = (oneshot::channel(), mpsc::channel(1));
        self.handle.requests.send(Request::Ask(question, sender, interest)).map_err(|_| closed())?;
        answer.await.map_err(|_| closed())?
    }
}

struct Task<C: Connection> {
    pool: Arc<Pool<C>>,
    connection: Lease<C>,
    /// Why the snapshot is gone. Another connection would see other rows, so every later read fails.
    lost: Option<SourceError>,
    traffic: Arc<Traffic>,
    closing: watch::Receiver<()>,
    released: CancellationToken,
}

impl<C: Connection> Task<C> {
    async fn run(mut self, mut inbox: mpsc::UnboundedReceiver<Request<C>>) {
        let mut closing = self.closing.clone();
        let _returning = loop {
            let request = tokio::select! {
                biased;
                _ = closing.changed() => None,
                request = inbox.recv() => request,
            };
            match request {
                Some(Request::Read(plan, deliveries)) => {
                    let outlet = Outlet::new(deliveries, self.closing.clone());
                    let overdue = self.overdue();
                    let result = tokio::select! {
                        biased;
                        () = overdue => Err(closed()).inspect_err(|error| self.give_up(error)),
                        result = self.read(&plan, &outlet) => result,
                    };
                    outlet.deliver(result.map(|()| None)).await;
                }
                Some(Request::Ask(question, answer, interest)) => {
                    let outlet = Outlet::new(interest, self.closing.clone());
                    let _ = answer.send(self.answer(&question, &outlet).await);
                }
                Some(Request::Release(returning)) => break Some(returning),
                None => break None,
            }
        };
        drop(inbox);
        if self.lost.is_none()
            && let Ok(Ok(())) = timeout(ROLLBACK_WAIT, self.connection.end_snapshot()).await
        {
            if is_closing(&self.closing) {
                self.connection.into_parts().0.disconnect().await;
            } else {
                self.pool.release(self.connection);
            }
        }
    }

    async fn read(&mut self, plan: &Arc<Plan>, outlet: &Outlet) -> SourceResult<()> {
        loop {
            self.lost.clone().map_or(Ok(()), Err)?;
            if outlet.is_abandoned() {
                return Ok(());
            }
            let outlet = &Outlet { check: self.connection.snapshot_check(), ..outlet.clone() };
            let work = self.connection.read(plan, outlet, &self.traffic, &self.pool);
            let watched = self.pool.unless_stalled(work, || outlet.progress(&self.traffic)).await;
            let result = watched.inspect_err(|stall| self.give_up(stall))?;
            let result = outlet.check_snapshot().and(result);
            self.connection.was_idle &= !outlet.used.load(Ordering::Relaxed);
            if !self.should_retry(result.as_ref().err().cloned()).await {
                return result;
            }
        }
    }

    async fn answer(&mut self, question: &Question, outlet: &Outlet) -> SourceResult<Answer> {
        loop {
            self.lost.clone().map_or(Ok(()), Err)?;
            let (cancel, mut answer) = (self.connection.canceller(), Answer::default());
            let (connection, traffic) = (&mut self.connection, &self.traffic);
            let ask = async {
                match question {
                    Question::RowIdRanges(table) => {
                        answer.ranges = connection.row_id_ranges(table, traffic).await?
                    }
                    Question::Share(tables) => {
                        answer.snapshot = Some(connection.share_snapshot(tables, traffic).await?)
                    }
                    Question::Join(snapshot, tables) => {
                        connection.join_snapshot(snapshot, tables, traffic).await?
                    }
                }
                Ok(())
            };
            let watched = self.pool.unless_stalled(outlet.supervise(ask, cancel), || Some(0)).await;
            let result = watched.inspect_err(|stall| self.give_up(stall))?;
            if !self.should_retry(result.as_ref().err().cloned()).await {
                // A later read would start a snapshot of its own.
                if let (Question::Join(..), Err(error)) = (question, &result) {
                    self.lost = Some(error.clone());
                }
                return result.map(|()| answer);
            }
        }
    }

    /// Resolves [`DRAIN_WAIT`] after the snapshot's last user has gone.
    fn overdue(&self) -> impl Future<Output = ()> + use<C> {
        let (released, mut closing) = (self.released.clone(), self.closing.clone());
        async move {
            tokio::select! {
                () = released.cancelled() => {}
                _ = closing.changed() => {}
            }
            sleep(DRAIN_WAIT).await;
        }
    }

    /// Leaves the connection to be cancelled and closed.
    fn give_up(&mut self, reason: &SourceError) {
        (self.lost, self.connection.is_running) = (Some(reason.clone()), true);
    }

    /// Replaces a connection that died while it was idle, as long as it has yielded nothing.
    async fn should_retry(&mut self, error: Option<SourceError>) -> bool {
        let replaceable = std::mem::take(&mut self.connection.was_idle);
        self.lost = error.filter(is_broken);
        if self.lost.is_none() || !replaceable {
            return false;
        }
        self.lost = self.pool.replace(&mut self.connection).await.err();
        true
    }
}
