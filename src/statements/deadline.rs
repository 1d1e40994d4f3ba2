//! `statement_timeout`: one limit on planning a statement, running it and reading its result.

use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::Waits;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Batches;
use crate::settings::Timeout;

#[derive(Clone)]
pub(crate) struct Deadline {
    at: Option<Instant>,
    allowed: Duration,
    waits: Waits,
}

impl Deadline {
    pub fn after(Timeout(allowed): Timeout) -> Self {
        let at = Instant::now().checked_add(allowed).filter(|_| !allowed.is_zero());
        Self { at, allowed, waits: Waits::default() }
    }

    pub async fn limit<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(at) = self.at else { return work.await };
        // It outlives the timeout, so that the error can tell what it was waiting for.
        let work = pin!(work);
        timeout_at(at, Waits::within(Some(self.waits.clone()), work))
            .await
            .unwrap_or_else(|_| Err(self.error()))
    }

    /// Drops `batches` at the deadline, which frees their sources, even if nobody is pulling them.
    pub fn limit_batches(&self, batches: Batches) -> Batches {
        let Some(at) = self.at else { return batches };
        let shared = Arc::new(Mutex::new(Ok(batches)));
        let (watched, deadline) = (Arc::downgrade(&shared), self.clone());
        let mut watchdog = AbortOnDropHandle::new(tokio::spawn(async move {
            sleep_until(at).await;
            // A poll that holds the lock looks at the clock once it has let go.
            if let Some(shared) = watched.upgrade()
                && let Ok(mut batches) = shared.try_lock()
            {
                deadline.expire(&mut batches);
            }
        }))
        .fuse();
        let deadline = self.clone();
        stream::poll_fn(move |context| {
            let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
            // Its end wakes the consumer.
            let _ = watchdog.poll_unpin(context);
            let polled = Waits::during(Some(deadline.waits.clone()), || {
                lock().as_mut().ok().map(|batches| batches.poll_next_unpin(context))
            });
            match polled {
                Some(polled) if Instant::now() < at => polled,
                _ => Poll::Ready(Some(Err(deadline.expire(&mut lock())))),
            }
        })
        .boxed()
    }

    fn expire(&self, batches: &mut Result<Batches>) -> Error {
        let error = batches.as_ref().err().cloned().unwrap_or_else(|| self.error());
        *batches = Err(error.clone());
        error
    }

    fn error(&self) -> Error {
        let waiting = match self.waits.sources().as_slice() {
            [] => String::new(),
            [name] => format!(", while waiting for source {name}"),
            names => format!(", while waiting for sources {}", names.join(", ")),
        };
        let allowed = humantime::format_duration(self.allowed);
        let message = format!("the statement was cancelled by its statement_timeout of {allowed}{waiting}");
        Error::new(ErrorKind::Timeout, message)
    }
}
