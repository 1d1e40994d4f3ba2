//! One Gather's stay on one worker: the snapshots and the memory that all its stages there share.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use futures::future::try_join_all;
use tokio::sync::OnceCell;
use tokio_util::sync::CancellationToken;
use tonic::codegen::http::HeaderMap;

use super::stage::{Job, room};
use crate::bind::session_state;
use crate::catalog::Source;
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::{Context, Statement};
use crate::settings::Settings;

/// Has the same value in all calls for one Gather.
pub(super) const VISIT_HEADER: &str = "ladle-visit";

pub(super) struct Visits {
    engine: Engine,
    by_id: Mutex<HashMap<Vec<u8>, Weak<Visit>>>,
    /// Ends them all.
    closing: CancellationToken,
}

impl Visits {
    pub fn new(engine: Engine, closing: CancellationToken) -> Self {
        Self { engine, by_id: Mutex::default(), closing }
    }

    pub fn of(&self, headers: &HeaderMap) -> Option<Arc<Visit>> {
        let (id, mut by_id) = (headers.get(VISIT_HEADER)?.as_bytes(), lock(&self.by_id));
        by_id.get(id).and_then(Weak::upgrade).or_else(|| {
            let (engine, ended) = (self.engine.clone(), self.closing.child_token());
            let visit = Arc::new(Visit { engine, ended, desk: Mutex::default() });
            by_id.retain(|_, other| other.strong_count() > 0);
            by_id.insert(id.to_vec(), Arc::downgrade(&visit));
            Some(visit)
        })
    }
}

pub(super) struct Visit {
    engine: Engine,
    pub ended: CancellationToken,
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
    job: Arc<Job>,
    /// Those that this worker reads, each with its position in the job.
    sources: Vec<(usize, Arc<Source>)>,
    joined: OnceCell<Result<()>>,
}

impl Visit {
    pub fn desk(&self, job: &Arc<Job>, worker: usize) -> Result<Arc<Desk>> {
        let mut desk = lock(&self.desk);
        if self.ended.is_cancelled() {
            return Err(Error::new(ErrorKind::Unavailable, "the statement has ended there"));
        }
        if let Some(desk) = &*desk {
            return Ok(desk.clone());
        }
        let settings = Settings { memory_limit: job.memory_limit.unwrap_or_default(), ..Settings::default() };
        let statement = Arc::new(Statement::new(settings, Arc::default()));
        statement.memory.divide(job.holders);
        let own = job.sources.iter().enumerate().filter(|(_, read)| read.readers.contains(&worker));
        let sources = own
            .map(|(position, read)| Ok((position, self.engine.catalog.source(&read.name)?)))
            .collect::<Result<_>>()?;
        let cx = Context {
            statement,
            columns: Arc::new(job.columns()),
            state: session_state().clone(),
            room: room(),
            cluster: None,
        };
        Ok(desk.insert(Arc::new(Desk { cx, job: job.clone(), sources, joined: OnceCell::new() })).clone())
    }
}

impl Desk {
    pub fn sources(&self) -> Vec<Arc<Source>> {
        self.sources.iter().map(|(_, source)| source.clone()).collect()
    }

    /// The source, once this worker is in all of the coordinator's snapshots.
    pub async fn source(&self, name: &str) -> Result<Arc<Source>> {
        let join_all =
            || async { try_join_all((0..self.sources.len()).map(|nth| self.join(nth))).await.map(drop) };
        self.joined.get_or_init(join_all).await.clone()?;
        let found = self.sources.iter().find(|(position, _)| self.job.sources[*position].name == name);
        found
            .map(|(_, source)| source.clone())
            .ok_or_else(|| Error::internal(format!("source {name} is not in the job")))
    }

    async fn join(&self, nth: usize) -> Result<()> {
        let (position, source) = &self.sources[nth];
        let read = &self.job.sources[*position];
        // An adapter learns from describing a table how best to read it.
        for table in &read.tables {
            source.describe(&table.name).await?;
        }
        let Some(snapshot) = &read.snapshot else { return Ok(()) };
        self.cx.statement.snapshot(source).join(snapshot, &read.tables).await.map_err(|error| match error.kind() {
            ErrorKind::Source | ErrorKind::Invalid if !error.is_from_stale_description() => {
                let advice = "it cannot join the coordinator's snapshot, for which both must reach the same server and database";
                Error::new(error.kind(), format!("{error}; {advice}"))
            }
            _ => error,
        })
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
