//! The connections to one source: those that are lent out under its [`Cap`], and the idle ones.
//!
//! A connection is opened only when none is idle, and is idle again before its slot is free. So all of
//! them together stay within the cap. Cancels and checks of liveness connect outside it, and never wait.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{BoxFuture, join_all};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::adapter::cannot_share_snapshots;
use crate::cap::{Cap, Slot};
use crate::lease::Lease;
use crate::liveness::{Liveness, Progress};
use crate::outlet::Outlet;
use crate::sql::Plan;
use crate::url::PoolOptions;
use crate::{SharedSnapshot, SourceError, SourceErrorKind, SourceResult, Table, Traffic};

/// How long a socket may be silent before the system checks that the server is still there.
pub(crate) const KEEPALIVE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 8;
/// How long idle connections beyond [`MAX_IDLE`] stay, so that a load that ebbs and flows reuses them.
const SURPLUS_LINGER: Duration = Duration::from_secs(1);
/// A connection that is only rolling back is ready sooner than a new one would be.
const RETURN_WAIT: Duration = Duration::from_millis(10);
const CLOSE_WAIT: Duration = Duration::from_secs(3);

/// Asks the source to fail whatever one connection is running, and resolves once it has been told.
pub(crate) type Canceller = Box<dyn Fn() -> BoxFuture<'static, ()> + Send + Sync>;

/// Fails once the rows that a connection reads may no longer be those of its snapshot.
pub(crate) type SnapshotCheck = Arc<dyn Fn() -> SourceResult<()> + Send + Sync>;

/// A driver's connection. Its first read starts a snapshot, which lasts until `end_snapshot`.
#[async_trait]
pub(crate) trait Connection: Sized + Send + 'static {
    type Config: Send + Sync + 'static;

    async fn connect(config: &Arc<Self::Config>) -> SourceResult<Self>;

    /// Whether it is worth trying. A connection may still turn out to be dead.
    fn is_usable(&self) -> bool;

    fn canceller(&self) -> Canceller;

    /// For a source that cannot guard the snapshot itself.
    fn snapshot_check(&self) -> Option<SnapshotCheck> {
        None
    }

    /// Runs a plan to its end, or until `outlet` is abandoned, and leaves the snapshot usable.
    /// `pool` may have further connections for a large read.
    async fn read(
        &mut self,
        plan: &Arc<Plan>,
        outlet: &Outlet,
        traffic: &Arc<Traffic>,
        pool: &Arc<Pool<Self>>,
    ) -> SourceResult<()>;

    async fn row_id_ranges(
        &mut self,
        table: &Arc<Table>,
        traffic: &Arc<Traffic>,
    ) -> SourceResult<Option<Vec<RangeInclusive<i128>>>>;

    async fn share_snapshot(&mut self, _: &[Arc<Table>], _: &Arc<Traffic>) -> SourceResult<SharedSnapshot> {
        Err(cannot_share_snapshots())
    }

    async fn join_snapshot(
        &mut self,
        _: &SharedSnapshot,
        _: &[Arc<Table>],
        _: &Arc<Traffic>,
    ) -> SourceResult<()> {
        Err(cannot_share_snapshots())
    }

    async fn end_snapshot(&mut self) -> SourceResult<()>;

    async fn disconnect(self);
}

pub(crate) struct Pool<C: Connection> {
    pub config: Arc<C::Config>,
    pub cap: Cap,
    liveness: Liveness,
    /// Each with the time when it came back, the latest last.
    idle: Mutex<Vec<(C, Instant)>>,
    is_trimming: AtomicBool,
    returning: AtomicUsize,
    returned: Notify,
    /// Each lease holds a receiver, and running readers stop when it changes.
    closing: watch::Sender<()>,
}

/// A promise that a connection is about to come back.
pub(crate) struct Returning<C: Connection>(Arc<Pool<C>>);

impl<C: Connection> Drop for Returning<C> {
    fn drop(&mut self) {
        self.0.returning.fetch_sub(1, Ordering::SeqCst);
        self.0.returned.notify_waiters();
    }
}

impl<C: Connection> Pool<C> {
    pub fn new(options: PoolOptions, config: C::Config) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::new(config),
            cap: Cap::new(&options),
            liveness: Liveness::new(&options),
            idle: Mutex::default(),
            is_trimming: AtomicBool::new(false),
            returning: AtomicUsize::new(0),
            returned: Notify::new(),
            closing: watch::Sender::new(()),
        })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(C, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A connection, once the cap allows one.
    pub async fn acquire(&self) -> SourceResult<Lease<C>> {
        self.fill(self.cap.slot().await?).await
    }

    /// A further connection for a statement that has one, if the source has plenty to spare. It never
    /// waits for the cap, and a failure to connect is `None` too.
    pub async fn try_acquire(&self) -> Option<Lease<C>> {
        self.fill(self.cap.spare_slot()?).await.ok()
    }

    /// Puts a new connection in the place of a broken one. Not an idle one, which could be replaced in its
    /// turn: a statement that an administrator has killed must not come back again and again.
    pub async fn replace(&self, lease: &mut Lease<C>) -> SourceResult<()> {
        **lease = C::connect(&self.config).await?;
        lease.was_idle = false;
        Ok(())
    }

    async fn fill(&self, slot: Slot) -> SourceResult<Lease<C>> {
        let (connection, was_idle) = match timeout(RETURN_WAIT, self.next_idle()).await {
            Ok(Some(connection)) => (connection, true),
            _ => (C::connect(&self.config).await?, false),
        };
        Ok(Lease::new(connection, slot, was_idle, self.watch_closing()))
    }

    async fn next_idle(&self) -> Option<C> {
        loop {
            let returned = self.returned.notified();
            let expected = self.returning.load(Ordering::SeqCst) > 0;
            let connection = self.idle().pop();
            match connection {
                Some((connection, _)) if connection.is_usable() => return Some(connection),
                Some(_) => {}
                None if expected => returned.await,
                None => return None,
            }
        }
    }

    /// Takes back a connection that is in no snapshot.
    pub fn release(self: &Arc<Self>, lease: Lease<C>) {
        let (connection, _slot) = lease.into_parts();
        let mut idle = self.idle();
        idle.push((connection, Instant::now()));
        if idle.len() > MAX_IDLE && !self.is_trimming.swap(true, Ordering::SeqCst) {
            tokio::spawn(self.clone().trim());
        }
    }

    async fn trim(self: Arc<Self>) {
        let mut has_surplus = true;
        while has_surplus {
            sleep(SURPLUS_LINGER).await;
            let unused: Vec<_> = {
                let mut idle = self.idle();
                let surplus = idle.len().saturating_sub(MAX_IDLE);
                let unused =
                    idle.extract_if(..surplus, |(_, since)| since.elapsed() >= SURPLUS_LINGER).collect();
                has_surplus = idle.len() > MAX_IDLE;
                self.is_trimming.store(has_surplus, Ordering::SeqCst);
                unused
            };
            disconnect_all(unused).await;
        }
    }

    pub fn expect_return(self: &Arc<Self>) -> Returning<C> {
        self.returning.fetch_add(1, Ordering::SeqCst);
        Returning(self.clone())
    }

    /// Does work outside any snapshot, on another connection if the first had died while idle. Dropping
    /// the future stops the work at the source.
    pub async fn run<T>(
        self: &Arc<Self>,
        work: impl for<'c> Fn(&'c mut C) -> BoxFuture<'c, SourceResult<T>>,
    ) -> SourceResult<T> {
        let mut lease = self.acquire().await?;
        loop {
            lease.is_running = true;
            let result = self.unless_stalled(work(&mut lease), || Some(0)).await?;
            lease.is_running = false;
            match result {
                Err(error) if is_broken(&error) && lease.was_idle => self.replace(&mut lease).await?,
                Err(error) if is_broken(&error) => return Err(error),
                result => {
                    self.release(lease);
                    return result;
                }
            }
        }
    }

    /// Gives up on `work` if the source stalls, which leaves its connection unusable.
    pub async fn unless_stalled<T>(
        &self,
        work: impl Future<Output = T>,
        progress: impl Progress,
    ) -> SourceResult<T> {
        tokio::select! {
            biased;
            outcome = work => Ok(outcome),
            error = self.liveness.stalled::<C>(&self.config, progress) => {
                // Whatever cut off this connection has probably cut off the idle ones.
                self.idle().clear();
                Err(error)
            }
        }
    }

    pub fn watch_closing(&self) -> watch::Receiver<()> {
        self.closing.subscribe()
    }

    pub async fn close(&self) {
        self.closing.send_replace(());
        // A source that has stopped answering must not hold up the program's exit.
        let _ = timeout(CLOSE_WAIT, self.closing.closed()).await;
        let idle = std::mem::take(&mut *self.idle());
        disconnect_all(idle).await;
    }
}

async fn disconnect_all<C: Connection>(idle: Vec<(C, Instant)>) {
    let goodbyes: Vec<_> = idle.into_iter().map(|(connection, _)| connection.disconnect()).collect();
    let _ = timeout(CLOSE_WAIT, join_all(goodbyes)).await;
}

pub(crate) fn is_broken(error: &SourceError) -> bool {
    error.kind() == SourceErrorKind::Unavailable
}

/// Gives up on `connecting` after `limit`.
pub(crate) async fn connect_within<T>(
    limit: Duration,
    address: &str,
    connecting: impl Future<Output = SourceResult<T>>,
) -> SourceResult<T> {
    let late = || cannot_connect(address, format!("no answer within {} seconds", limit.as_secs_f64()));
    timeout(limit, connecting).await.unwrap_or_else(|_| Err(late()))
}

pub(crate) fn cannot_connect(address: &str, cause: impl std::fmt::Display) -> SourceError {
    SourceError::new(SourceErrorKind::Unavailable, format!("cannot connect to {address}: {cause}"))
}

pub(crate) fn connection_lost(cause: impl std::fmt::Display) -> SourceError {
    SourceError::new(SourceErrorKind::Unavailable, format!("the connection was lost: {cause}"))
}

/// The innermost cause of a driver's error, without the wrappers' prefixes.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let text = error.source().map_or_else(|| error.to_string(), root_cause);
    match text.split_once(" (os error") {
        Some((message, _)) => message.to_lowercase(),
        None => text,
    }
}
