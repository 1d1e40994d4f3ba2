//! One read-only connection and the snapshot on it. SQLite blocks, so it runs off the async threads.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use rusqlite::{ErrorCode, InterruptHandle, OpenFlags};
use tokio::sync::oneshot;

use super::literal::quote_name;
use super::marker::Watcher;
use super::sealed::{Seal, open_for_reading};
use super::{catalog, functions, rows};
use crate::batch::Batcher;
use crate::outlet::Outlet;
use crate::pool::{Canceller, Connection, Pool, SnapshotCheck, root_cause};
use crate::sql::Plan;
use crate::storage::RowIds;
use crate::unreadable::altered;
use crate::{ChangeMarker, SourceError, SourceErrorKind, SourceResult, Table, Traffic};

pub(super) const LOCK_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct SqliteConnection {
    pub(super) path: Arc<PathBuf>,
    pub(super) identity: FileIdentity,
    seal: Option<Seal>,
    interrupt: Arc<InterruptHandle>,
    session: Arc<Mutex<Session>>,
}

pub(super) struct Session {
    pub database: rusqlite::Connection,
    pub takes_locks: bool,
    pub watcher: Arc<Watcher>,
    /// What the watcher said before this snapshot began, if it was asked.
    pub marker: Option<ChangeMarker>,
    /// The signatures of tables as of `schema_version`.
    signatures: HashMap<String, Option<String>>,
    schema_version: i64,
}

/// Tells a file from another that has since taken its name.
pub(super) type FileIdentity = Option<(u64, u64)>;

pub(super) fn identity(path: &Path) -> FileIdentity {
    let metadata = path.metadata().ok()?;
    #[cfg(unix)]
    return Some((
        std::os::unix::fs::MetadataExt::dev(&metadata),
        std::os::unix::fs::MetadataExt::ino(&metadata),
    ));
    #[cfg(not(unix))]
    return Some((0, metadata.created().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_nanos() as u64));
}

/// Opens a database that exists. It never creates one.
pub(super) fn open(path: &Path, access: OpenFlags) -> SourceResult<rusqlite::Connection> {
    let failed = |cause: &str| {
        SourceError::new(
            SourceErrorKind::Unavailable,
            format!("cannot open the SQLite file {}: {cause}", path.display()),
        )
    };
    if !path.metadata().map_err(|error| failed(&root_cause(&error)))?.is_file() {
        return Err(failed("it is not a file"));
    }
    let opened = rusqlite::Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)
        .and_then(|database| {
            database.busy_timeout(LOCK_WAIT)?;
            // The last of these is the first to read the file.
            database.execute_batch(
                "PRAGMA mmap_size = 2147418112; PRAGMA cache_size = -32768; PRAGMA schema_version",
            )?;
            Ok(database)
        });
    opened.map_err(|error| failed(&message(&error)))
}

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> SourceResult<T> + Send + 'static,
) -> SourceResult<T> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(stopped(error)))
}

fn stopped(cause: impl std::fmt::Display) -> SourceError {
    SourceError::new(SourceErrorKind::Unavailable, format!("the thread that reads the file failed: {cause}"))
}

impl Drop for SqliteConnection {
    /// A runtime that shuts down drops a reader's task, but not its thread.
    fn drop(&mut self) {
        self.interrupt.interrupt();
    }
}

#[async_trait]
impl Connection for SqliteConnection {
    type Config = PathBuf;

    async fn connect(path: &Arc<PathBuf>) -> SourceResult<Self> {
        let path = path.clone();
        blocking(move || {
            let identity = identity(&path);
            let (database, seal) = open_for_reading(&path)?;
            functions::register(&database).map_err(failure)?;
            let interrupt = Arc::new(database.get_interrupt_handle());
            let session = Session {
                database,
                takes_locks: seal.is_none(),
                watcher: Arc::default(),
                marker: None,
                signatures: HashMap::new(),
                schema_version: 0,
            };
            Ok(Self { path, identity, seal, interrupt, session: Arc::new(Mutex::new(session)) })
        })
        .await
    }

    fn is_usable(&self) -> bool {
        identity(&self.path) == self.identity && self.seal.as_ref().is_none_or(Seal::is_current)
    }

    fn snapshot_check(&self) -> Option<SnapshotCheck> {
        let seal = self.seal.clone()?;
        Some(Arc::new(move || seal.check()))
    }

    fn canceller(&self) -> Canceller {
        let handle = self.interrupt.clone();
        Box::new(move || {
            handle.interrupt();
            Box::pin(async {})
        })
    }

    async fn read(
        &mut self,
        plan: &Arc<Plan>,
        outlet: &Outlet,
        traffic: &Arc<Traffic>,
        pool: &Arc<Pool<Self>>,
    ) -> SourceResult<()> {
        let whole = self.on_thread({
            let (path, plan, outlet, traffic) =
                (self.path.clone(), plan.clone(), outlet.clone(), traffic.clone());
            move |session| match session.enter_and_split(&plan, &path)? {
                None => session.read(&plan, &outlet, &traffic).map(|()| None),
                split => Ok(split),
            }
        })?;
        let work = async {
            let Some(split) = whole.await? else { return Ok(()) };
            self.run_in_ranges(plan, split, outlet, traffic, pool).await
        };
        outlet.supervise(work, self.canceller()).await
    }

    async fn row_id_ranges(
        &mut self,
        table: &Arc<Table>,
        _: &Arc<Traffic>,
    ) -> SourceResult<Option<Vec<RangeInclusive<i128>>>> {
        let table = table.clone();
        self.with_session(move |session| {
            session.enter(std::slice::from_ref(&table))?;
            let span = row_id_span(&session.database, &table).map_err(failure)?;
            Ok(Some(span.into_iter().collect()))
        })
        .await
    }

    async fn end_snapshot(&mut self) -> SourceResult<()> {
        let mut session = self.session.lock().unwrap_or_else(PoisonError::into_inner);
        session.marker = None;
        // It only drops a lock, so it does not block.
        if session.database.is_autocommit() {
            Ok(())
        } else {
            session.database.execute_batch("COMMIT").map_err(failure)
        }
    }

    async fn disconnect(self) {}
}

impl SqliteConnection {
    /// Starts work on a thread of its own. A read waits on its consumer, and enough of them would exhaust
    /// a shared pool.
    pub(super) fn on_thread<T: Send + 'static, W>(
        &self,
        work: W,
    ) -> SourceResult<impl Future<Output = SourceResult<T>> + use<T, W>>
    where
        W: FnOnce(&mut Session) -> SourceResult<T> + Send + 'static,
    {
        let (session, (done, outcome)) = (self.session.clone(), oneshot::channel());
        let run = move || {
            let result = work(&mut session.lock().unwrap_or_else(PoisonError::into_inner));
            let _ = done.send(result);
        };
        std::thread::Builder::new().name("ladle-sqlite".to_owned()).spawn(run).map_err(stopped)?;
        Ok(async { outcome.await.unwrap_or_else(|error| Err(stopped(error))) })
    }

    async fn with_session<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Session) -> SourceResult<T> + Send + 'static,
    ) -> SourceResult<T> {
        let session = self.session.clone();
        blocking(move || work(&mut session.lock().unwrap_or_else(PoisonError::into_inner))).await
    }

    /// Does work in a transaction of its own.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut rusqlite::Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> SourceResult<T> {
        self.with_session(|Session { database, .. }| {
            database.execute_batch("BEGIN").map_err(failure)?;
            let result = work(database);
            let ended = if database.is_autocommit() { Ok(()) } else { database.execute_batch("COMMIT") };
            result.and_then(|value| ended.map(|()| value)).map_err(failure)
        })
        .await
    }
}

/// From the least rowid to the greatest, by two probes.
pub(super) fn row_id_span(
    database: &rusqlite::Connection,
    table: &Table,
) -> rusqlite::Result<Option<RangeInclusive<i128>>> {
    let RowIds::Named(id) = &table.storage.row_ids else { return Ok(None) };
    let name = quote_name(&table.name.table);
    let mut ends = database
        .prepare_cached(&format!("SELECT (SELECT min({id}) FROM {name}), (SELECT max({id}) FROM {name})"))?;
    let (least, greatest): (Option<i64>, Option<i64>) = ends.query_row([], |row| row.try_into())?;
    Ok(least.zip(greatest).map(|(least, greatest)| least.into()..=greatest.into()))
}

impl Session {
    /// Starts the snapshot if need be, and compares the tables with their definitions.
    pub fn enter(&mut self, tables: &[Arc<Table>]) -> SourceResult<()> {
        if self.database.is_autocommit() {
            self.database.execute_batch("BEGIN").map_err(failure)?;
        }
        let version = self
            .database
            .prepare_cached("PRAGMA schema_version")
            .and_then(|mut s| s.query_row([], |row| row.get(0)));
        let version = version.map_err(failure)?;
        if version != std::mem::replace(&mut self.schema_version, version) {
            self.signatures.clear();
        }
        for table in tables {
            let name = &table.name.table;
            if !self.signatures.contains_key(name) {
                self.signatures
                    .insert(name.clone(), catalog::signature(&self.database, name).map_err(failure)?);
            }
            if self.signatures[name].as_ref() != Some(&table.storage.signature) {
                return Err(altered(&table.name));
            }
        }
        Ok(())
    }

    fn read(&self, plan: &Arc<Plan>, outlet: &Outlet, traffic: &Traffic) -> SourceResult<()> {
        let mut batcher = Batcher::new(plan);
        for sql in &plan.statements {
            if batcher.is_satisfied() || outlet.is_abandoned() {
                break;
            }
            rows::copy(&self.database, sql, plan, &mut batcher, outlet, traffic)?;
        }
        futures::executor::block_on(outlet.flush(&mut batcher))
    }
}

pub(super) fn message(error: &rusqlite::Error) -> String {
    match error {
        rusqlite::Error::SqlInputError { msg, .. } => msg.clone(),
        other => other.to_string(),
    }
}

pub(super) fn failure(error: rusqlite::Error) -> SourceError {
    let message = message(&error);
    let kind = match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase | ErrorCode::CannotOpen | ErrorCode::SystemIoFailure) => {
            SourceErrorKind::Unavailable
        }
        _ if message.starts_with("no such table") || message.starts_with("no such column") => {
            SourceErrorKind::NotFound
        }
        _ => SourceErrorKind::Query,
    };
    SourceError::new(kind, message)
}
