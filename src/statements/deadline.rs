//! `statement_timeout`: one limit on planning a statement, running it and reading its result.

use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, ErrorKind, Result};
use crate::exec::Batches;
use crate::settings::Timeout;

#[derive(Clone, Copy)]
pub(super) struct Deadline {
    at: Option<Instant>,
    allowed: Duration,
}

impl Deadline {
    pub fn after(Timeout(allowed): Timeout) -> Self {
        Self { at: Instant::now().checked_add(allowed).filter(|_| !allowed.is_zero()), allowed }
    }

    pub async fn limit<T>(self, work: impl Future<Output = Result<T>>) -> Result<T> {
        match self.at {
            Some(at) => timeout_at(at, work).await.unwrap_or_else(|_| Err(self.error())),
            None => work.await,
        }
    }

    /// Drops `batches` at the deadline, which frees their sources, even if nobody is pulling them.
    pub fn limit_batches(self, batches: Batches) -> Batches {
        let Some(at) = self.at else { return batches };
        let shared = Arc::new(Mutex::new(Some(batches)));
        let watched = Arc::downgrade(&shared);
        let mut watchdog = AbortOnDropHandle::new(tokio::spawn(async move {
            sleep_until(at).await;
            // A poll that holds the lock looks at the clock once it has let go.
            if let Some(shared) = watched.upgrade()
                && let Ok(mut batches) = shared.try_lock()
            {
                *batches = None;
            }
        }))
        .fuse();
        stream::poll_fn(move |context| {
            let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
            // Its end wakes the consumer.
            let _ = watchdog.poll_unpin(context);
            let polled = lock().as_mut().map(|batches| batches.poll_next_unpin(context));
            match polled {
                Some(polled) if Instant::now() < at => polled,
                _ => {
                    *lock() = None;
                    Poll::Ready(Some(Err(self.error())))
                }
            }
        })
        .boxed()
    }

    fn error(self) -> Error {
        let allowed = humantime::format_duration(self.allowed);
        Error::new(
            ErrorKind::Timeout,
            format!("the statement was cancelled by its statement_timeout of {allowed}"),
        )
    }
}
