//! Which sources a statement is waiting for, so that its timeout can name them.

use std::pin::pin;
use std::sync::{Arc, Mutex};

use super::{Source, lock};

tokio::task_local! {
    static CURRENT: Option<Waits>;
}

/// A source's name for each call of its adapter that is under way.
#[derive(Clone, Default)]
pub(crate) struct Waits(Arc<Mutex<Vec<String>>>);

impl Waits {
    /// Those of the statement that is being polled, if it keeps them.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Clone::clone).ok().flatten()
    }

    /// Makes one poll on behalf of a statement.
    pub fn during<T>(waits: Option<Self>, poll: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(waits, poll)
    }

    /// Runs `work` on behalf of a statement, in whichever task.
    pub async fn within<T>(waits: Option<Self>, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        std::future::poll_fn(|context| Self::during(waits.clone(), || work.as_mut().poll(context))).await
    }

    pub fn sources(&self) -> Vec<String> {
        let mut names = lock(&self.0).clone();
        names.sort();
        names.dedup();
        names
    }
}

/// Counts a source as waited for until it is dropped.
pub(crate) struct Waiting(Option<(Waits, String)>);

impl Source {
    pub fn waiting(&self) -> Waiting {
        Waiting(Waits::current().map(|waits| {
            lock(&waits.0).push(self.name.clone());
            (waits, self.name.clone())
        }))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some((waits, name)) = &self.0 {
            let mut names = lock(&waits.0);
            if let Some(position) = names.iter().position(|other| other == name) {
                names.swap_remove(position);
            }
        }
    }
}
