//! One Gather's stay on one worker: the snapshots and the memory that all its stages there share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use datafusion::common::exec_datafusion_err;
use datafusion::error::Result as DfResult;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, try_join_all};
use tokio_util::sync::CancellationToken;
use tonic::codegen::http::HeaderMap;

use super::stage::{Job, JobSource, room};
use super::{faults, orphans};
use crate::bind::session_state;
use crate::catalog::Source;
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::{Context, Statement};
use crate::memory_limit::MemoryLimit;
use crate::settings::Settings;

/// Has the same value in all calls for one Gather.
const VISIT_HEADER: &str = "ladle-visit";
/// Without it, a worker takes its own default.
const MEMORY_HEADER: &str = "ladle-memory-limit";
/// Rows that wait for another worker take at most this part of the memory limit besides, and then go to disk.
const SHUFFLE_PART_OF_LIMIT: usize = 4;

pub(super) fn headers(visit: u64, memory_limit: MemoryLimit) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(VISIT_HEADER, visit.into());
    if memory_limit != MemoryLimit::default() {
        headers.insert(MEMORY_HEADER, memory_limit.bytes().into());
    }
    headers
}

pub(super) struct Visits {
    engine: Engine,
    by_id: Mutex<HashMap<u64, Weak<Visit>>>,
    /// Ends them all.
    closing: CancellationToken,
}

impl Visits {
    pub fn new(engine: Engine, closing: CancellationToken) -> Self {
        Self { engine, by_id: Mutex::default(), closing }
    }

    pub fn of(&self, headers: &HeaderMap) -> DfResult<Arc<Visit>> {
        let id = headers.get(VISIT_HEADER).and_then(|id| id.to_str().ok()?.parse().ok());
        let id = id.ok_or_else(|| exec_datafusion_err!("the caller is not Ladle"))?;
        let mut by_id = lock(&self.by_id);
        if let Some(visit) = by_id.get(&id).and_then(Weak::upgrade) {
            return Ok(visit);
        }
        let memory_limit =
            headers.get(MEMORY_HEADER).and_then(|bytes| MemoryLimit::parse(bytes.to_str().ok()?));
        let memory_limit = memory_limit.unwrap_or_default();
        let shuffles = RuntimeEnvBuilder::new()
            .with_memory_limit(memory_limit.bytes() / SHUFFLE_PART_OF_LIMIT, 1.0)
            .with_max_temp_directory_size(u64::MAX)
            .build_arc()?;
        let (engine, ended) = (self.engine.clone(), self.closing.child_token());
        let visit = Arc::new(Visit { id, engine, memory_limit, shuffles, ended, desk: Mutex::default() });
        by_id.retain(|_, other| other.strong_count() > 0);
        by_id.insert(id, Arc::downgrade(&visit));
        Ok(visit)
    }
}

pub(super) struct Visit {
    id: u64,
    engine: Engine,
    memory_limit: MemoryLimit,
    /// The memory and the files of its shuffles.
    pub shuffles: Arc<RuntimeEnv>,
    ended: CancellationToken,
    desk: Mutex<Option<Arc<Desk>>>,
}

/// Ends a visit when it is dropped. datafusion-distributed may keep a finished task for minutes, so the snapshots
/// cannot wait for the last reference to go.
pub(super) struct Stay(pub Arc<Visit>);

impl Drop for Stay {
    fn drop(&mut self) {
        self.0.ended.cancel();
        lock(&self.0.desk).take();
    }
}

/// What a visit holds while it lasts.
pub(super) struct Desk {
    pub cx: Context,
    /// This worker's, as the coordinator knows it.
    pub address: String,
    pub ended: CancellationToken,
    /// Those that this worker reads, each with its name in the job.
    sources: Vec<(String, Arc<Source>)>,
    /// Shared, since a scan that is dropped must not leave a snapshot half joined for the others.
    joined: Shared<BoxFuture<'static, Result<()>>>,
}

impl Visit {
    pub fn desk(&self, job: &Job, worker: usize) -> Result<Arc<Desk>> {
        let (mut desk, address) = (lock(&self.desk), job.crew.addresses[worker].clone());
        if self.ended.is_cancelled() {
            return Err(faults::stopped(&address));
        }
        if let Some(desk) = &*desk {
            return Ok(desk.clone());
        }
        let settings = Settings { memory_limit: self.memory_limit, ..Settings::default() };
        let statement = Arc::new(Statement::new(settings, Arc::default()));
        statement.memory.divide(job.holders);
        let (mut sources, mut joins) = (Vec::new(), Vec::new());
        for read in job.sources.iter().filter(|read| read.readers.contains(&worker)) {
            let source = self.engine.catalog.source(&read.name)?;
            joins.push(join(
                statement.clone(),
                source.clone(),
                read.clone(),
                orphans::label(self.id, worker),
            ));
            sources.push((read.name.clone(), source));
        }
        let joined = try_join_all(joins).map(|outcome| outcome.map(drop)).boxed().shared();
        let cx = Context {
            statement,
            columns: Arc::new(job.columns()),
            state: session_state().clone(),
            room: room(),
            cluster: None,
        };
        Ok(desk.insert(Arc::new(Desk { cx, address, ended: self.ended.clone(), sources, joined })).clone())
    }
}

impl Desk {
    pub fn sources(&self) -> Vec<Arc<Source>> {
        self.sources.iter().map(|(_, source)| source.clone()).collect()
    }

    /// The source, once this worker is in all of the coordinator's snapshots.
    pub async fn source(&self, name: &str) -> Result<Arc<Source>> {
        self.joined.clone().await?;
        let found = self.sources.iter().find(|(in_job, _)| in_job == name);
        found
            .map(|(_, source)| source.clone())
            .ok_or_else(|| Error::internal(format!("source {name} is not in the job")))
    }
}

async fn join(statement: Arc<Statement>, source: Arc<Source>, read: JobSource, label: u64) -> Result<()> {
    // An adapter learns from describing a table how best to read it.
    for table in &read.tables {
        source.describe(&table.name).await?;
    }
    statement.snapshot(&source).set_label(label).await?;
    let Some(snapshot) = &read.snapshot else { return Ok(()) };
    statement.snapshot(&source).join(snapshot, &read.tables).await.map_err(|error| match error.kind() {
        ErrorKind::Source | ErrorKind::Invalid if !error.is_from_stale_description() => {
            let advice = "it cannot join the coordinator's snapshot, for which both must reach the same server and database";
            Error::new(error.kind(), format!("{error}; {advice}"))
        }
        _ => error,
    })
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
