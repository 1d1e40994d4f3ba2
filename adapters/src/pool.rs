//! Idle connections to one source.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{BoxFuture, join_all};
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use crate::reader::Outlet;
use crate::sql::Plan;
use crate::{SourceError, SourceErrorKind, SourceResult, Table, Traffic};

/// How long a socket may be silent before the system checks that the server is still there.
pub(crate) const KEEPALIVE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 8;
/// A connection that is only rolling back is ready sooner than a new one would be.
const RETURN_WAIT: Duration = Duration::from_millis(10);
const CLOSE_WAIT: Duration = Duration::from_secs(3);

/// A driver's connection. Its first read starts a snapshot, which lasts until `end_snapshot`.
#[async_trait]
pub(crate) trait Connection: Sized + Send + 'static {
    type Config: Send + Sync + 'static;

    async fn connect(config: &Arc<Self::Config>) -> SourceResult<Self>;

    /// Whether it is worth trying. A connection may still turn out to be dead.
    fn is_usable(&self) -> bool;

    /// Runs a plan to its end, or until `outlet` is abandoned, and leaves the snapshot usable.
    async fn read(&mut self, plan: &Arc<Plan>, outlet: &Outlet, traffic: &Arc<Traffic>) -> SourceResult<()>;

    async fn row_id_ranges(
        &mut self,
        table: &Arc<Table>,
        traffic: &Arc<Traffic>,
    ) -> SourceResult<Option<Vec<RangeInclusive<i128>>>>;

    async fn end_snapshot(&mut self) -> SourceResult<()>;

    async fn disconnect(self);
}

pub(crate) struct Pool<C: Connection> {
    pub config: Arc<C::Config>,
    idle: Mutex<Vec<C>>,
    returning: AtomicUsize,
    returned: Notify,
    /// Each running reader holds a receiver, and stops when it changes.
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
    pub fn new(config: C::Config) -> Arc<Self> {
        Arc::new(Self {
            config: Arc::new(config),
            idle: Mutex::default(),
            returning: AtomicUsize::new(0),
            returned: Notify::new(),
            closing: watch::Sender::new(()),
        })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<C>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A connection, and whether it has been idle and so may have died unnoticed.
    pub async fn acquire(&self) -> SourceResult<(C, bool)> {
        match timeout(RETURN_WAIT, self.next_idle()).await {
            Ok(Some(connection)) => Ok((connection, true)),
            _ => Ok((C::connect(&self.config).await?, false)),
        }
    }

    async fn next_idle(&self) -> Option<C> {
        loop {
            let returned = self.returned.notified();
            let expected = self.returning.load(Ordering::SeqCst) > 0;
            let connection = self.idle().pop();
            match connection {
                Some(connection) if connection.is_usable() => return Some(connection),
                Some(_) => {}
                None if expected => returned.await,
                None => return None,
            }
        }
    }

    pub async fn release(&self, connection: C) {
        let surplus = {
            let mut idle = self.idle();
            idle.push(connection);
            (idle.len() > MAX_IDLE).then(|| idle.remove(0))
        };
        if let Some(connection) = surplus {
            connection.disconnect().await;
        }
    }

    pub fn expect_return(self: &Arc<Self>) -> Returning<C> {
        self.returning.fetch_add(1, Ordering::SeqCst);
        Returning(self.clone())
    }

    /// Does work outside any snapshot, on another connection if the first had died while idle.
    pub async fn run<T>(
        &self,
        work: impl for<'c> Fn(&'c mut C) -> BoxFuture<'c, SourceResult<T>>,
    ) -> SourceResult<T> {
        loop {
            let (mut connection, was_idle) = self.acquire().await?;
            match work(&mut connection).await {
                Err(error) if is_broken(&error) && was_idle => {}
                Err(error) if is_broken(&error) => return Err(error),
                result => {
                    self.release(connection).await;
                    return result;
                }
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
        let _ = timeout(CLOSE_WAIT, join_all(idle.into_iter().map(C::disconnect))).await;
    }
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
