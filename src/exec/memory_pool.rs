//! The statement's budget as DataFusion's operators see it.

use std::fmt;
use std::sync::{Arc, LazyLock, Mutex};

use datafusion::error::Result as DfResult;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, TaskContext};

use super::memory::{Reservation, lock};
use crate::error::{EngineResult, Error, Result};

/// What DataFusion's operators run in. Without `memory`, theirs has been counted already.
pub(super) fn task_context(state: &SessionState, memory: Option<Reservation>) -> Result<Arc<TaskContext>> {
    // DataFusion's own spill files would have names, and outlive a process that is killed.
    static WITHOUT_DISK: LazyLock<Result<RuntimeEnv>> = LazyLock::new(|| {
        let disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
        RuntimeEnvBuilder::new().with_disk_manager_builder(disk).build().lift()
    });
    let mut runtime = WITHOUT_DISK.clone()?;
    if let Some(memory) = memory {
        runtime.memory_pool = Arc::new(Pool(Mutex::new(memory)));
    }
    // A physical plan has its functions in it, so none are listed.
    let (scalar, higher_order, aggregate, window) = Default::default();
    let (session, config) = (String::new(), state.config().clone());
    Ok(Arc::new(TaskContext::new(
        None,
        session,
        config,
        scalar,
        higher_order,
        aggregate,
        window,
        runtime.into(),
    )))
}

/// All that DataFusion's operators hold in one plan, as one reservation of ours.
struct Pool(Mutex<Reservation>);

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "memory_limit"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        let mut memory = lock(&self.0);
        let size = memory.size() + bytes;
        memory.resize(size);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        let mut memory = lock(&self.0);
        let size = memory.size().saturating_sub(bytes);
        memory.resize(size);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> DfResult<()> {
        let what = match reservation.consumer().name().contains("Aggregate") {
            true => "the values that an aggregate collects",
            false => "the rows of a recursive query",
        };
        lock(&self.0).require(bytes, what).map_err(Error::into_engine)
    }

    fn reserved(&self) -> usize {
        lock(&self.0).size()
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
