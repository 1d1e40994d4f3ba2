//! The prompt's history, which holds no password and which only its owner can read.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::PathBuf;

use reedline::{
    FileBackedHistory, History, HistoryItem, HistoryItemId, HistorySessionId, ReedlineError,
    ReedlineErrorVariants, Result, SearchQuery,
};

use crate::secrets::may_hold_password;

const ENTRIES: usize = 5_000;

pub struct PrivateHistory(FileBackedHistory);

impl PrivateHistory {
    /// In memory only, if there is no place for the file.
    pub fn open(suggestions: &[&str]) -> Self {
        let file = create_file().and_then(|path| FileBackedHistory::with_file(ENTRIES, path).ok());
        let mut history = Self(file.unwrap_or_default());
        for sql in suggestions.iter().rev() {
            let _ = history.save(HistoryItem::from_command_line(format!("{sql};")));
        }
        history
    }
}

fn create_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let directory = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("ladle");
    fs::create_dir_all(&directory).ok()?;
    let path = directory.join("history");
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.append(true).create(true).open(&path).ok()?;
    // It may have been copied from elsewhere. A link to /dev/null is left as it is.
    #[cfg(unix)]
    if path.is_file() {
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).ok()?;
    }
    Some(path)
}

impl History for PrivateHistory {
    /// Reedline still lets the user recall a refused entry until the next one, to correct it.
    fn save(&mut self, item: HistoryItem) -> Result<HistoryItem> {
        if may_hold_password(&item.command_line) {
            return Err(ReedlineError(ReedlineErrorVariants::OtherHistoryError("it may hold a password")));
        }
        self.0.save(item)
    }

    fn load(&self, id: HistoryItemId) -> Result<HistoryItem> {
        self.0.load(id)
    }

    fn count(&self, query: SearchQuery) -> Result<i64> {
        self.0.count(query)
    }

    fn search(&self, query: SearchQuery) -> Result<Vec<HistoryItem>> {
        self.0.search(query)
    }

    fn update(&mut self, id: HistoryItemId, updater: &dyn Fn(HistoryItem) -> HistoryItem) -> Result<()> {
        self.0.update(id, updater)
    }

    fn clear(&mut self) -> Result<()> {
        self.0.clear()
    }

    fn delete(&mut self, id: HistoryItemId) -> Result<()> {
        self.0.delete(id)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.0.sync()
    }

    fn session(&self) -> Option<HistorySessionId> {
        self.0.session()
    }
}
