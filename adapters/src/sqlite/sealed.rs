//! A WAL-mode file in a directory that we cannot write to.
//!
//! SQLite reads such a file only if some writer has made its `-wal` and `-shm` files. Without them all
//! rows are in the file itself, and it can be read as immutable, which takes no locks. A writer may still
//! come and change it under us, so no row is passed on unless the file is as it was when it was opened.

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::{Connection, OpenFlags};

use super::connection::open;
use crate::{SourceError, SourceErrorKind, SourceResult};

/// The state of a file that is read without locks.
#[derive(Clone)]
pub(super) struct Seal {
    path: PathBuf,
    state: Metadata,
}

/// Opens a file for reading, under a seal if that is the only way.
pub(super) fn open_for_reading(path: &Path) -> SourceResult<(Connection, Option<Seal>)> {
    match open(path, OpenFlags::SQLITE_OPEN_READ_ONLY) {
        Ok(database) => Ok((database, None)),
        Err(error) => open_sealed(path).map(|(database, seal)| (database, Some(seal))).ok_or(error),
    }
}

/// Whether the file can be read, but only under a seal.
pub(super) fn is_needed(path: &Path) -> bool {
    open_for_reading(path).is_ok_and(|(_, seal)| seal.is_some())
}

fn open_sealed(path: &Path) -> Option<(Connection, Seal)> {
    let path = path.canonicalize().ok()?;
    let seal = Seal { state: path.metadata().ok().filter(Metadata::is_file)?, path };
    if !seal.is_current() || !lacks_only_its_log(&seal.path) {
        return None;
    }
    let name = percent_encode(seal.path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC);
    let flags =
        OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let database = Connection::open_with_flags(format!("file:{name}?immutable=1"), flags).ok()?;
    database.execute_batch("PRAGMA cache_size = -32768; PRAGMA schema_version").ok()?;
    Some((database, seal))
}

/// A file that fails for another reason, such as a writer's lock, must not be read without locks.
fn lacks_only_its_log(path: &Path) -> bool {
    use rusqlite::ErrorCode::{CannotOpen, ReadOnly};
    let Ok(database) = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY) else {
        return false;
    };
    let read = database
        .busy_timeout(Default::default())
        .and_then(|()| database.execute_batch("PRAGMA schema_version"));
    read.is_err_and(|error| matches!(error.sqlite_error_code(), Some(CannotOpen | ReadOnly)))
}

impl Seal {
    /// Whether the file is unchanged and still holds all committed rows, as a new snapshot needs.
    pub fn is_current(&self) -> bool {
        let is_filled = |suffix: &str| {
            let mut name = self.path.clone().into_os_string();
            name.push(suffix);
            Path::new(&name).metadata().is_ok_and(|file| file.len() > 0)
        };
        !is_filled("-wal") && !is_filled("-journal") && self.check().is_ok()
    }

    /// Fails if the file has been written to. A writer's log does not touch a snapshot that has begun.
    pub fn check(&self) -> SourceResult<()> {
        let state = |file: &Metadata| (file.len(), file.modified().ok());
        if self.path.metadata().is_ok_and(|now| state(&now) == state(&self.state)) {
            return Ok(());
        }
        let message = format!(
            "{} was written to during the query, which cannot lock it in a read-only directory; run it again",
            self.path.display()
        );
        Err(SourceError::new(SourceErrorKind::Unavailable, message))
    }
}
