//! The catalog file: a SQLite database that several processes may share.
//!
//! Each change is one transaction on the rows it concerns, so processes never undo each other's work.

mod definitions;
mod opening;
mod seal;
mod statistics;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, Transaction, TransactionBehavior};

use super::backlog::{Backlog, Unwritten};
use super::lock;
use super::saved::Definitions;
use crate::error::{Error, ErrorKind, Result};

const LOCK_TIMEOUT: Duration = Duration::from_secs(30);
/// SQLite's own pauses grow to 100 ms, so a process that has waited long would lose to every newcomer.
const LOCK_PAUSE: Duration = Duration::from_millis(4);

pub(super) struct CatalogFile {
    path: PathBuf,
    database: Mutex<Database>,
    backlog: Backlog,
    unwritten: Mutex<Unwritten>,
}

struct Database {
    connection: Connection,
    /// SQLite's count of other connections' commits, as last seen.
    data_version: i64,
    /// Advances whenever the definitions may have changed, whoever changed them.
    generation: u64,
}

/// Why the file cannot be used.
enum Fault {
    Foreign,
    Newer(i64),
    Damaged(String),
    Other(String),
}

type Outcome<T> = std::result::Result<T, Fault>;

impl CatalogFile {
    pub fn open(path: &Path) -> Result<(Self, Definitions)> {
        let connection = opening::connect(path).map_err(|fault| fault.in_file(path))?;
        let database = Mutex::new(Database { connection, data_version: 0, generation: 1 });
        let file = Self {
            path: path.to_owned(),
            database,
            backlog: Backlog::default(),
            unwritten: Mutex::default(),
        };
        if file.read(|db, _| Ok(pragma(db, "page_count")?))? == 0 {
            file.write(|db, _| opening::create_schema(db))?;
        }
        let definitions = file.read(|db, generation| {
            opening::check_whole(db, path)?;
            Definitions::read(db, *generation)
        })?;
        opening::make_private(path);
        Ok((file, definitions))
    }

    /// Whether the definitions are surely still those of `generation`. It never waits.
    pub fn is_unchanged_since(&self, generation: u64) -> bool {
        let Ok(mut database) = self.database.try_lock() else { return false };
        let db = &mut database.connection;
        let version = db.busy_timeout(Duration::ZERO).and_then(|()| pragma(db, "data_version"));
        db.busy_handler(Some(wait_for_lock)).is_ok()
            && version == Ok(database.data_version)
            && database.generation == generation
    }

    fn read<T>(&self, work: impl FnOnce(&Connection, &mut u64) -> Outcome<T>) -> Result<T> {
        self.transaction(TransactionBehavior::Deferred, work)
    }

    fn write<T>(&self, work: impl FnOnce(&Connection, &mut u64) -> Outcome<T>) -> Result<T> {
        self.transaction(TransactionBehavior::Immediate, work)
    }

    /// `work` gets the generation that it sees, and advances it if it changes a definition.
    fn transaction<T>(
        &self,
        behavior: TransactionBehavior,
        work: impl FnOnce(&Connection, &mut u64) -> Outcome<T>,
    ) -> Result<T> {
        let Database { connection, data_version, generation } = &mut *lock(&self.database);
        let run = || -> Outcome<T> {
            let transaction = Transaction::new_unchecked(connection, behavior)?;
            let seen = pragma(&transaction, "data_version")?;
            *generation += u64::from(std::mem::replace(data_version, seen) != seen);
            let outcome = work(&transaction, generation)?;
            transaction.commit()?;
            Ok(outcome)
        };
        run().map_err(|fault| fault.in_file(&self.path))
    }
}

fn wait_for_lock(attempts: i32) -> bool {
    std::thread::sleep(LOCK_PAUSE.mul_f64(rand::random_range(0.5..1.5)));
    LOCK_PAUSE * attempts.unsigned_abs() < LOCK_TIMEOUT
}

fn pragma(db: &Connection, name: &str) -> rusqlite::Result<i64> {
    db.pragma_query_value(None, name, |row| row.get(0))
}

impl Fault {
    fn damaged(detail: impl Display) -> Self {
        Self::Damaged(detail.to_string())
    }

    fn in_file(self, path: &Path) -> Error {
        let reason = match self {
            Self::Foreign => "it is not a Ladle catalog".to_owned(),
            Self::Newer(format) => format!(
                "it has format {format}, from a newer Ladle; this one reads format {}",
                opening::FORMAT_VERSION
            ),
            Self::Damaged(detail) => format!("it is damaged ({detail})"),
            Self::Other(reason) => reason,
        };
        Error::new(ErrorKind::Catalog, format!("cannot use the catalog file {}: {reason}", path.display()))
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::NotADatabase) => Self::Foreign,
            Some(ErrorCode::DatabaseBusy) => Self::Other(format!(
                "another program has kept it locked for {} seconds",
                LOCK_TIMEOUT.as_secs()
            )),
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => {
                Self::Other(format!("{error}; the disk may be full, and the file is as it was"))
            }
            // Our statements are sound, so one that does not fit the tables or their values shows damage.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::Unknown) | None => Self::damaged(error),
            Some(_) => Self::Other(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        Self::Other(error.to_string())
    }
}
