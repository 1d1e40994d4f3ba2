//! A connection that is in use.

use std::ops::{Deref, DerefMut};

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::cap::Slot;
use crate::outlet::CANCEL_WAIT;
use crate::pool::Connection;

const HELD: &str = "a lease has its connection until it ends";

/// A connection and its slot under the cap. `Pool::release` keeps it for reuse, and dropping closes it.
pub(crate) struct Lease<C: Connection> {
    parts: Option<(C, Slot)>,
    /// Whether it has been idle, and so may have died unnoticed.
    pub was_idle: bool,
    /// Whether a statement may be under way. A server does not stop one just because we hang up.
    pub is_running: bool,
    /// Keeps a pool that is closing waiting for us.
    closing: watch::Receiver<()>,
}

impl<C: Connection> Lease<C> {
    pub fn new(connection: C, slot: Slot, was_idle: bool, closing: watch::Receiver<()>) -> Self {
        Self { parts: Some((connection, slot)), was_idle, is_running: false, closing }
    }

    pub fn into_parts(mut self) -> (C, Slot) {
        self.parts.take().expect(HELD)
    }
}

impl<C: Connection> Deref for Lease<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.parts.as_ref().expect(HELD).0
    }
}

impl<C: Connection> DerefMut for Lease<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.parts.as_mut().expect(HELD).0
    }
}

impl<C: Connection> Drop for Lease<C> {
    fn drop(&mut self) {
        if self.is_running
            && let Some(parts) = self.parts.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let (cancel, closing) = (parts.0.canceller(), self.closing.clone());
            runtime.spawn(async move {
                let _ = timeout(CANCEL_WAIT, cancel()).await;
                drop((parts, closing));
            });
        }
    }
}
