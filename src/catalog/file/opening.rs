//! Creates the file, or finds out whether it is a sound catalog without changing a byte of it.

use std::fs::OpenOptions;
use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};

use super::{Fault, Outcome, pragma, wait_for_lock};

pub(super) const FORMAT_VERSION: i64 = 1;
const APPLICATION_ID: i64 = i32::from_be_bytes(*b"Ladl") as i64;
const SMALLEST_PAGE: u64 = 512;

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

pub(super) fn connect(path: &Path) -> Outcome<Connection> {
    // An absolute path is never one of SQLite's special names, such as `:memory:`.
    let path = std::path::absolute(path)?;
    create_private(&path)?;
    // An ordinary connection would first repair another program's file from its journal.
    if let Ok(Some((application, format))) = peek_at_header(&path) {
        check_header(application, format)?;
    }
    let mut log = path.clone().into_os_string();
    log.push("-wal");
    let has_log = Path::new(&log).exists();

    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut db = Connection::open_with_flags(&path, flags)?;
    db.busy_handler(Some(wait_for_lock))?;
    // Closing would otherwise fold a log into a file that is then refused.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    db.execute_batch("PRAGMA foreign_keys = ON; PRAGMA secure_delete = ON")?;
    Ok(db)
}

/// Makes sure that the file exists, and that only its owner can read one that is still empty.
fn create_private(path: &Path) -> Outcome<()> {
    if !path.exists() {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        options.append(true).create(true).open(path)?;
    }
    let metadata = path.metadata()?;
    match metadata.len() {
        _ if !metadata.is_file() => Err(Fault::Other("it is not a regular file".to_owned())),
        #[cfg(unix)]
        0 => Ok(std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o600))?),
        // SQLite would take a file of one byte for an empty one, and overwrite it.
        1..SMALLEST_PAGE => Err(Fault::Foreign),
        _ => Ok(()),
    }
}

/// A copy may have lost its mode. SQLite gives the journal the mode of the file.
pub(super) fn make_private(path: &Path) {
    #[cfg(unix)]
    if let Ok(mode) = path.metadata().map(|metadata| std::os::unix::fs::MetadataExt::mode(&metadata))
        && mode & 0o077 != 0
        && let Err(error) =
            std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(mode & 0o700))
    {
        tracing::warn!("others can read the catalog file {}: {error}", path.display());
    }
}

/// The application id and the format, unless the file is empty. They are read through SQLite, since
/// closing a descriptor of our own would release the locks of every connection in this process.
fn peek_at_header(path: &Path) -> rusqlite::Result<Option<(i64, i64)>> {
    let escaped = path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("%{byte:02x}"));
    let uri = format!("file:{}?immutable=1", escaped.collect::<String>());
    let db = Connection::open_with_flags(uri, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI)?;
    // With this, a file that is shorter than its header says still answers.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
    let once = db.unchecked_transaction()?;
    if pragma(&once, "schema_version")? == 0 {
        return Ok(None);
    }
    Ok(Some((pragma(&once, "application_id")?, pragma(&once, "user_version")?)))
}

fn check_header(application: i64, format: i64) -> Outcome<()> {
    match format {
        _ if application != APPLICATION_ID => Err(Fault::Foreign),
        FORMAT_VERSION => Ok(()),
        _ if format > FORMAT_VERSION => Err(Fault::Newer(format)),
        _ => Err(Fault::damaged(format!("there is no format {format}"))),
    }
}

/// A newer Ladle can change the format while this one runs.
pub(super) fn check_format(db: &Connection) -> Outcome<()> {
    check_header(pragma(db, "application_id")?, pragma(db, "user_version")?)
}

/// Reads every page.
pub(super) fn check_whole(db: &Connection, path: &Path) -> Outcome<()> {
    check_format(db)?;
    // SQLite reads the missing end of a page as zeros.
    if !path.metadata()?.len().is_multiple_of(pragma(db, "page_size")?.unsigned_abs()) {
        return Err(Fault::damaged("it ends within a page"));
    }
    db.prepare("SELECT source_id, schema_name, table_name, subject, json FROM statistics")?;
    let verdict: String = db.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    match verdict.lines().last() {
        Some("ok") => Ok(()),
        fault => Err(Fault::damaged(fault.unwrap_or_default())),
    }
}

pub(super) fn create_schema(db: &Connection) -> Outcome<()> {
    // Another process may have come first.
    if pragma(db, "schema_version")? == 0 {
        db.pragma_update(None, "application_id", APPLICATION_ID)?;
        db.pragma_update(None, "user_version", FORMAT_VERSION)?;
        db.execute_batch(SCHEMA)?;
    }
    Ok(())
}
