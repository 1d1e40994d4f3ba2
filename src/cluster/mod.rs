//! Runs large joins and aggregations on several machines.
//!
//! A [`Worker`] serves an engine's sources to coordinators, and [`Engine::use_workers`] makes an engine one of
//! those. Both have the same [`Credentials`].
//!
//! ```no_run
//! # async fn example(engine: ladle::Engine) -> ladle::Result<()> {
//! let credentials = ladle::cluster::Credentials::from_env()?;
//! engine.use_workers(&["127.0.0.1:7001", "127.0.0.1:7002"], &credentials).await?;
//! # Ok(())
//! # }
//! ```

// The optimizer puts a Gather above what workers are to run. `coordinator` has `staging` cut that plan into a
// `stage` at each Shuffle, and hands them to datafusion-distributed, each as one `node`. That sends them over `links`
// and shuffles the rows between them. On a `worker`, the statement is a `visit`, and a `task` runs a stage's
// partitions with the ordinary operators. Rows travel as `parcels`, the last of which brings a `tally`.

mod address;
mod coordinator;
mod credentials;
mod faults;
mod links;
mod node;
mod orphans;
mod parcels;
mod portable;
mod ranges;
mod roster;
mod stage;
mod staging;
mod tally;
mod task;
mod visit;
mod worker;

use std::sync::{Arc, PoisonError};

pub use address::DEFAULT_PORT;
pub use credentials::Credentials;
pub use worker::Worker;

use crate::engine::Engine;
use crate::error::Result;
use coordinator::Coordinator;

impl Engine {
    /// Has all sessions give their large joins and aggregations to the workers at these addresses, in place of
    /// any given before. An address is `HOST:PORT` or a port on 127.0.0.1, and is reached over TLS unless it is loopback.
    ///
    /// It fails if a worker refuses the secret or runs another version. One that does not answer is left out of
    /// each statement until it does.
    pub async fn use_workers(
        &self,
        addresses: &[impl AsRef<str> + Sync],
        credentials: &Credentials,
    ) -> Result<()> {
        let addresses: Vec<_> = addresses.iter().map(AsRef::as_ref).collect();
        let coordinator = Coordinator::connect(&addresses, credentials).await?;
        *self.cluster.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(coordinator));
        Ok(())
    }
}
