//! The change marker of a file.
//!
//! `data_version` tells one connection whether the file has changed, so one is kept for that alone, and
//! each version that it sees gets a marker. That is a random name, unless the file's own size and times
//! can stand for its content, which makes the marker good in other processes too.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use rusqlite::{Connection, OpenFlags};

use super::connection::{FileIdentity, failure, identity, open};
use crate::{ChangeMarker, SourceResult};

#[derive(Default)]
pub(super) struct Watcher(Mutex<Option<Watch>>);

struct Watch {
    database: Connection,
    identity: FileIdentity,
    last: Option<(i64, ChangeMarker)>,
}

impl Watcher {
    pub fn marker(&self, path: &Path) -> SourceResult<ChangeMarker> {
        let mut slot = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let identity = identity(path);
        let mut watch = match slot.take().filter(|watch| watch.identity == identity) {
            Some(watch) => watch,
            None => Watch { database: open(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?, identity, last: None },
        };
        let marker = watch.marker(path).map_err(failure)?;
        *slot = Some(watch);
        Ok(marker)
    }

    pub fn close(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
    }
}

impl Watch {
    fn marker(&mut self, path: &Path) -> rusqlite::Result<ChangeMarker> {
        // While this holds its shared lock, no writer is halfway through the file.
        let transaction = self.database.transaction()?;
        let version = transaction.query_row("PRAGMA data_version", [], |row| row.get(0))?;
        if let Some((_, marker)) = self.last.as_ref().filter(|(last, _)| *last == version) {
            return Ok(marker.clone());
        }
        let has_log =
            transaction.query_row("PRAGMA journal_mode", [], |row| row.get::<_, String>(0))? == "wal";
        let name = settled_state(path)
            .filter(|_| !has_log)
            .unwrap_or_else(|| format!("{:032x}", rand::random::<u128>()));
        Ok(self.last.insert((version, ChangeMarker(format!("sqlite {name}")))).1.clone())
    }
}

/// The file's identity, size and times, once they are so old that a new write would show in them.
#[cfg(unix)]
fn settled_state(path: &Path) -> Option<String> {
    use std::os::unix::fs::MetadataExt;
    /// Beyond the coarsest clock of any file system.
    const SETTLED_SECONDS: i64 = 3;

    let file = path.metadata().ok()?;
    let now = std::time::UNIX_EPOCH.elapsed().ok()?.as_secs() as i64;
    let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
    (now - file.ctime() > SETTLED_SECONDS)
        .then(|| format!("{} {} {} {times:?}", file.dev(), file.ino(), file.len()))
}

#[cfg(not(unix))]
fn settled_state(_: &Path) -> Option<String> {
    None
}
