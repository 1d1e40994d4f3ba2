//! The catalog file: a SQLite database that several processes may share.
//!
//! Each change is one transaction on the rows it concerns, so processes never undo each other's work.
//! Statistics are written behind the query that learned them.

use std::fmt::Display;
use std::fs::OpenOptions;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ladle_adapters::TableName;
use rusqlite::config::DbConfig;
use rusqlite::{
    Connection, ErrorCode, OpenFlags, OptionalExtension, Transaction, TransactionBehavior, params,
};

use super::names::fold;
use super::{Definition, Function, View, lock};
use crate::error::{Error, ErrorKind, Result};

const APPLICATION_ID: i32 = i32::from_be_bytes(*b"Ladl");
const FORMAT_VERSION: i32 = 1;
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);
const SMALLEST_PAGE: u64 = 512;
const FOREIGN: &str = "it is not a Ladle catalog";

const SCHEMA: &str = "
CREATE TABLE sources (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    folded_name TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    url TEXT NOT NULL
) STRICT;
CREATE TABLE views (
    folded_name TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    columns TEXT NOT NULL,
    sql TEXT NOT NULL
) STRICT;
CREATE TABLE functions (
    folded_name TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    sql TEXT NOT NULL
) STRICT;
CREATE TABLE statistics (
    source_id INTEGER NOT NULL REFERENCES sources ON DELETE CASCADE,
    schema_name TEXT NOT NULL,
    table_name TEXT NOT NULL,
    subject TEXT NOT NULL,
    json TEXT NOT NULL,
    PRIMARY KEY (source_id, schema_name, table_name, subject)
) STRICT;
";

/// Never reused: once a name points elsewhere, a process that still has the old source cannot save
/// statistics under it.
#[derive(Debug, Clone, Copy)]
pub(super) struct SourceId(i64);

pub(super) struct SavedSource {
    pub id: SourceId,
    pub name: String,
    pub url: String,
}

pub(super) enum FactChange {
    Put { subject: String, json: Box<dyn FnOnce() -> Option<String> + Send> },
    DeleteAll,
}

pub(super) struct CatalogFile {
    path: PathBuf,
    connection: Mutex<Connection>,
    queued: Mutex<Vec<(SourceId, TableName, FactChange)>>,
    /// Held from taking the queue until it is written, which keeps the changes in order.
    flushing: Mutex<()>,
}

impl CatalogFile {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = connect(path)?;
        let file = Self {
            path: path.to_owned(),
            connection: Mutex::new(connection),
            queued: Mutex::default(),
            flushing: Mutex::default(),
        };
        if file.read(|db| pragma(db, "page_count"))? == 0 {
            file.write(create_schema)?;
        }
        file.check()?;
        Ok(file)
    }

    fn check(&self) -> Result<()> {
        let refuse = |reason: String| Err(failure(&self.path, reason));
        if self.read(|db| pragma(db, "application_id"))? != APPLICATION_ID {
            return refuse(FOREIGN.to_owned());
        }
        match self.read(|db| pragma(db, "user_version"))? {
            FORMAT_VERSION => {}
            newer if newer > FORMAT_VERSION => {
                return refuse(format!(
                    "it has format {newer}, from a newer Ladle; this one reads format {FORMAT_VERSION}"
                ));
            }
            other => return refuse(format!("it is damaged (there is no format {other})")),
        }
        let verdict: String = self.read(|db| db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)))?;
        match verdict.lines().last() {
            Some("ok") => Ok(()),
            fault => refuse(format!("it is damaged ({})", fault.unwrap_or_default())),
        }
    }

    pub fn sources(&self) -> Result<Vec<SavedSource>> {
        self.read(|db| {
            db.prepare("SELECT id, name, url FROM sources")?
                .query_map([], |row| {
                    Ok(SavedSource { id: SourceId(row.get(0)?), name: row.get(1)?, url: row.get(2)? })
                })?
                .collect()
        })
    }

    /// The same name and URL keep their statistics. Nothing is written then, so a read-only file will do.
    pub fn save_source(&self, name: &str, url: &str) -> Result<SourceId> {
        let saved = |db: &Connection| {
            let sql = "SELECT id FROM sources WHERE folded_name = ? AND url = ?";
            db.query_row(sql, [&fold(name), url], |row| row.get(0).map(SourceId)).optional()
        };
        if let Some(id) = self.read(saved)? {
            return Ok(id);
        }
        self.write(|db| {
            if let Some(id) = saved(db)? {
                return Ok(id);
            }
            db.execute("DELETE FROM sources WHERE folded_name = ?", [fold(name)])?;
            db.execute(
                "INSERT INTO sources (folded_name, name, url) VALUES (?, ?, ?)",
                [&fold(name), name, url],
            )?;
            Ok(SourceId(db.last_insert_rowid()))
        })
    }

    pub fn delete_source(&self, name: &str) -> Result<()> {
        self.write(|db| db.execute("DELETE FROM sources WHERE folded_name = ?", [fold(name)]).map(drop))
    }

    pub fn views(&self) -> Result<Vec<View>> {
        let rows: Vec<(String, String, String)> = self.read(|db| {
            db.prepare("SELECT name, columns, sql FROM views")?.query_map([], |row| row.try_into())?.collect()
        })?;
        rows.into_iter()
            .map(|(name, columns, sql)| match serde_json::from_str(&columns) {
                Ok(columns) => Ok(View { name, columns, sql }),
                Err(error) => Err(failure(&self.path, format!("it is damaged (view {name}: {error})"))),
            })
            .collect()
    }

    /// False if the name is taken and not to be replaced.
    pub fn save_view(&self, view: &View, replace: bool) -> Result<bool> {
        let sql = format!(
            "INSERT OR {} INTO views VALUES (?, ?, ?, ?)",
            if replace { "REPLACE" } else { "IGNORE" }
        );
        let columns = serde_json::Value::from(view.columns.clone()).to_string();
        self.write(|db| Ok(db.execute(&sql, [&fold(&view.name), &view.name, &columns, &view.sql])? > 0))
    }

    pub fn delete_view(&self, name: &str) -> Result<()> {
        self.write(|db| db.execute("DELETE FROM views WHERE folded_name = ?", [fold(name)]).map(drop))
    }

    pub fn functions(&self) -> Result<Vec<Function>> {
        self.read(|db| {
            db.prepare("SELECT name, sql FROM functions")?
                .query_map([], |row| {
                    Ok(Function { name: row.get(0)?, definition: Definition::Sql(row.get(1)?) })
                })?
                .collect()
        })
    }

    /// False if the name is taken and not to be replaced.
    pub fn save_function(&self, name: &str, sql: &str, replace: bool) -> Result<bool> {
        let conflict = if replace { "REPLACE" } else { "IGNORE" };
        let insert = format!("INSERT OR {conflict} INTO functions VALUES (?, ?, ?)");
        self.write(|db| Ok(db.execute(&insert, [&fold(name), name, sql])? > 0))
    }

    pub fn delete_function(&self, name: &str) -> Result<()> {
        self.write(|db| db.execute("DELETE FROM functions WHERE folded_name = ?", [fold(name)]).map(drop))
    }

    pub fn fact(&self, source: SourceId, table: &TableName, subject: &str) -> Result<Option<String>> {
        let sql = "SELECT json FROM statistics
                   WHERE source_id = ? AND schema_name = ? AND table_name = ? AND subject = ?";
        let key = params![source.0, schema_name(table), table.table, subject];
        self.read(|db| db.query_row(sql, key, |row| row.get(0)).optional())
    }

    /// Has a thread write the change, so that no query waits for the disk.
    pub fn queue(self: &Arc<Self>, source: SourceId, table: &TableName, change: FactChange) {
        let mut queued = lock(&self.queued);
        queued.push((source, table.clone(), change));
        if queued.len() == 1 {
            let file = self.clone();
            // Without a thread the change waits for the flush on closing.
            let _ =
                std::thread::Builder::new().name("ladle-catalog".into()).spawn(move || file.flush_or_warn());
        }
    }

    /// Lost statistics only cost time, so they fail no query.
    pub fn flush_or_warn(&self) {
        if let Err(error) = self.flush() {
            tracing::warn!("statistics were not saved: {error}");
        }
    }

    pub fn flush(&self) -> Result<()> {
        let _in_order = lock(&self.flushing);
        let queued = std::mem::take(&mut *lock(&self.queued));
        if queued.is_empty() {
            return Ok(());
        }
        self.write(|db| {
            for (SourceId(source), table, change) in queued {
                let (schema, name) = (schema_name(&table), &table.table);
                match change {
                    FactChange::Put { subject, json } => db.execute(
                        "INSERT OR REPLACE INTO statistics
                         SELECT id, ?2, ?3, ?4, ?5 FROM sources WHERE id = ?1 AND ?5 IS NOT NULL",
                        params![source, schema, name, subject, json()],
                    )?,
                    FactChange::DeleteAll => db.execute(
                        "DELETE FROM statistics WHERE source_id = ? AND schema_name = ? AND table_name = ?",
                        params![source, schema, name],
                    )?,
                };
            }
            Ok(())
        })
    }

    fn read<T>(&self, query: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        query(&lock(&self.connection)).map_err(|error| sqlite_failure(&self.path, error))
    }

    fn write<T>(&self, change: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Result<T> {
        self.read(|db| {
            let transaction = Transaction::new_unchecked(db, TransactionBehavior::Immediate)?;
            let outcome = change(&transaction)?;
            transaction.commit()?;
            Ok(outcome)
        })
    }
}

fn connect(path: &Path) -> Result<Connection> {
    // An absolute path is never one of SQLite's special names, such as `:memory:`.
    let absolute = std::path::absolute(path).map_err(|error| failure(path, error))?;
    create_private(&absolute).map_err(|error| failure(path, error))?;
    let mut log = absolute.clone().into_os_string();
    log.push("-wal");
    let has_log = Path::new(&log).exists();

    let open = || {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let db = Connection::open_with_flags(&absolute, flags)?;
        db.busy_timeout(LOCK_TIMEOUT)?;
        // Closing would otherwise fold the log of someone else's database into it.
        db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
        db.execute_batch("PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON")?;
        Ok(db)
    };
    open().map_err(|error| sqlite_failure(path, error))
}

/// Makes sure that the file exists, and that only its owner can read one that is still empty.
fn create_private(path: &Path) -> io::Result<()> {
    if !path.exists() {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        options.append(true).create(true).open(path)?;
    }
    let metadata = path.metadata()?;
    match metadata.len() {
        _ if !metadata.is_file() => Err(io::Error::other("it is not a regular file")),
        #[cfg(unix)]
        0 => std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600)),
        // SQLite would take a file of one byte for an empty one, and overwrite it.
        1..SMALLEST_PAGE => Err(io::Error::other(FOREIGN)),
        _ => Ok(()),
    }
}

fn create_schema(db: &Connection) -> rusqlite::Result<()> {
    // Another process may have come first.
    if pragma(db, "schema_version")? == 0 {
        db.execute_batch(SCHEMA)?;
        db.pragma_update(None, "application_id", APPLICATION_ID)?;
        db.pragma_update(None, "user_version", FORMAT_VERSION)?;
    }
    Ok(())
}

fn pragma(db: &Connection, name: &str) -> rusqlite::Result<i32> {
    db.pragma_query_value(None, name, |row| row.get(0))
}

fn schema_name(table: &TableName) -> &str {
    table.schema.as_deref().unwrap_or_default()
}

fn sqlite_failure(path: &Path, error: rusqlite::Error) -> Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase) => failure(path, FOREIGN),
        Some(ErrorCode::DatabaseCorrupt) => failure(path, format!("it is damaged ({error})")),
        _ => failure(path, error),
    }
}

fn failure(path: &Path, reason: impl Display) -> Error {
    Error::new(ErrorKind::Catalog, format!("cannot use the catalog file {}: {reason}", path.display()))
}
