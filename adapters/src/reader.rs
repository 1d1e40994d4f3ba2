//! The built-in adapters' [`Reader`]: a task that owns one connection for one snapshot.
//!
//! A task, because stopping a source and rolling back take round trips, which a `Drop` cannot wait for.
//! It serves one request at a time, so a read never starts before the last one's cancel has landed.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::lease::Lease;
use crate::outlet::{Delivery, Outlet, is_closing};
use crate::pool::{Connection, Pool, Returning, is_broken};
use crate::sql::Plan;
use crate::{
    BatchStream, Reader, SharedSnapshot, SourceError, SourceErrorKind, SourceQuery, SourceResult, Table,
    Traffic,
};

/// How long a snapshot that nobody needs may take to get through the rows that were already on their way.
/// After that, hanging up ends its transaction sooner.
pub(crate) const DRAIN_WAIT: Duration = Duration::from_millis(400);
const ROLLBACK_WAIT: Duration = Duration::from_secs(10);

type Ranges = Option<Vec<RangeInclusive<i128>>>;
type Planner<C> = fn(&<C as Connection>::Config, &SourceQuery) -> Option<Plan>;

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
    /// Leads each statement.
    comment: String,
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
    Ok(Box::new(PooledReader { handle, planner, comment: String::new() }))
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

/// How a labelled statement shows in a server's list of sessions.
pub(crate) fn label_comment(label: u64) -> String {
    format!("/* ladle {label:016x} */ ")
}

fn closed() -> SourceError {
    SourceError::new(SourceErrorKind::Unavailable, "the source was closed during the query")
}

#[async_trait]
impl<C: Connection> Reader for PooledReader<C> {
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream> {
        let unsupported =
            || SourceError::new(SourceErrorKind::Unsupported, "it cannot run this query exactly");
        let mut plan = (self.planner)(&self.handle.pool.config, query).ok_or_else(unsupported)?;
        plan.statements.iter_mut().for_each(|statement| statement.insert_str(0, &self.comment));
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

    fn set_label(&mut self, label: u64) {
        self.comment = label_comment(label);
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
            let outlet = &outlet.checked_by(self.connection.snapshot_check());
            let work = self.connection.read(plan, outlet, &self.traffic, &self.pool);
            let watched = self.pool.unless_stalled(work, || outlet.progress(&self.traffic)).await;
            let result = watched.inspect_err(|stall| self.give_up(stall))?;
            let result = outlet.check_snapshot().and(result);
            self.connection.was_idle &= !outlet.is_used();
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
