//! Tells a source that is busy from one that has stopped answering.
//!
//! A query may rightly be silent for hours, so silence alone ends it only under `read_timeout`. By
//! default, silence has us try to log in again: a server that answers that, even with a refusal, is busy.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::pool::Connection;
use crate::url::PoolOptions;
use crate::{SourceError, SourceErrorKind};

/// The logins that must go unanswered, one after the other.
const ATTEMPTS: u32 = 2;
/// A short `connect_timeout` must not flood a busy server with logins.
const LEAST_SILENCE: Duration = Duration::from_secs(1);
/// How often progress is looked at, within the silence that is allowed.
const LOOKS: u32 = 8;

/// A number that changes whenever the source sends something, or `None` while it is waiting for us.
pub(crate) trait Progress: Fn() -> Option<u64> + Sync {}
impl<F: Fn() -> Option<u64> + Sync> Progress for F {}

pub(crate) struct Liveness {
    read_timeout: Duration,
    connect_timeout: Duration,
    /// When the last check ended, and whether it was answered. The lock keeps checks to one at a time.
    last_check: Mutex<Option<(Instant, bool)>>,
}

impl Liveness {
    pub fn new(&PoolOptions { read_timeout, connect_timeout, .. }: &PoolOptions) -> Self {
        Self { read_timeout, connect_timeout, last_check: Mutex::default() }
    }

    /// Resolves, with the reason, once work that makes this progress should be given up.
    pub async fn stalled<C: Connection>(
        &self,
        config: &Arc<C::Config>,
        progress: impl Progress,
    ) -> SourceError {
        let message = tokio::select! {
            () = silence(self.read_timeout, &progress) => {
                format!("it sent nothing within read_timeout, {} seconds", self.read_timeout.as_secs_f64())
            }
            () = self.deaf::<C>(config, &progress) => {
                "it has stopped answering, on this connection and on new ones".to_owned()
            }
        };
        SourceError::new(SourceErrorKind::Unavailable, message)
    }

    async fn deaf<C: Connection>(&self, config: &Arc<C::Config>, progress: &impl Progress) {
        loop {
            let since = Instant::now();
            silence(self.connect_timeout.max(LEAST_SILENCE), progress).await;
            let before = progress();
            if !self.has_answered::<C>(config, since).await && before.is_some() && progress() == before {
                return;
            }
        }
    }

    async fn has_answered<C: Connection>(&self, config: &Arc<C::Config>, since: Instant) -> bool {
        let mut last_check = self.last_check.lock().await;
        if let Some((_, answered)) = last_check.filter(|(ended, _)| *ended > since) {
            return answered;
        }
        let mut answered = false;
        for _ in 0..ATTEMPTS {
            // Boxed, since every read carries this future and hardly any gets here.
            answered = answered || Box::pin(self.answers_a_login::<C>(config)).await;
        }
        *last_check = Some((Instant::now(), answered));
        answered
    }

    async fn answers_a_login<C: Connection>(&self, config: &Arc<C::Config>) -> bool {
        let started = Instant::now();
        match C::connect(config).await {
            Ok(connection) => {
                let _ = timeout(self.connect_timeout, connection.disconnect()).await;
                true
            }
            Err(_) => started.elapsed() < self.connect_timeout,
        }
    }
}

/// Resolves once there has been no progress for `length`.
async fn silence(length: Duration, progress: &impl Progress) {
    if length == Duration::MAX {
        return std::future::pending().await;
    }
    let (mut seen, mut quiet_looks) = (progress(), 0);
    while quiet_looks < LOOKS {
        sleep(length / LOOKS).await;
        let before = std::mem::replace(&mut seen, progress());
        quiet_looks = if seen.is_some() && seen == before { quiet_looks + 1 } else { 0 };
    }
}
