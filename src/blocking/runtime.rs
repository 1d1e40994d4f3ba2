//! The runtime behind a blocking engine.

use std::ops::{Deref, DerefMut};
use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};

use crate::error::{Error, Result};

/// A source that has stopped answering must not hold up a drop for ever.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub struct Runtime {
    pub engine: crate::Engine,
    handle: Handle,
    /// `None` only while it is dropped.
    threads: Option<tokio::runtime::Runtime>,
}

impl Runtime {
    pub fn new() -> Result<Self> {
        let threads = Builder::new_multi_thread().enable_all().thread_name("ladle").build();
        let threads = threads.map_err(|error| Error::internal(format!("cannot start a runtime: {error}")))?;
        Ok(Self { engine: crate::Engine::new(), handle: threads.handle().clone(), threads: Some(threads) })
    }

    pub fn wait<T: Send>(&self, work: impl Future<Output = T> + Send) -> T {
        if Handle::try_current().is_err() {
            return self.handle.block_on(work);
        }
        // Tokio panics if a thread of one runtime waits for another.
        let outcome = thread::scope(|scope| scope.spawn(|| self.handle.block_on(work)).join());
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let _ = self.wait(async { tokio::time::timeout(CLOSE_TIMEOUT, self.engine.close()).await });
        // A plain drop would wait for the threads, and so panic within another runtime.
        self.threads.take().into_iter().for_each(tokio::runtime::Runtime::shutdown_background);
    }
}

/// A value that is dropped within its runtime, where it can start the tasks that cancel its work.
#[derive(Debug)]
pub struct Hosted<T> {
    /// `None` only while it is dropped or mapped.
    value: Option<T>,
    pub runtime: Arc<Runtime>,
}

impl<T> Hosted<T> {
    pub fn new(value: T, runtime: Arc<Runtime>) -> Self {
        Self { value: Some(value), runtime }
    }

    pub fn map<U>(mut self, change: impl FnOnce(T) -> U) -> Hosted<U> {
        Hosted { value: self.value.take().map(change), runtime: self.runtime.clone() }
    }
}

impl<T> Deref for Hosted<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("it is there until the drop")
    }
}

impl<T> DerefMut for Hosted<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("it is there until the drop")
    }
}

impl<T> Drop for Hosted<T> {
    fn drop(&mut self) {
        let _within = self.runtime.handle.enter();
        self.value = None;
    }
}
