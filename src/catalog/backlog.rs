//! Statistics on their way to a store. They are written behind the query that learned them.

use std::collections::HashMap;
use std::sync::Mutex;

use ladle_adapters::TableName;

use super::lock;
use super::saved::SourceId;

pub(super) enum FactChange {
    Put { subject: String, json: Box<dyn FnOnce() -> Option<String> + Send> },
    DeleteAll,
}

#[derive(Default)]
pub(super) struct Backlog(Mutex<Vec<(SourceId, TableName, FactChange)>>);

/// A store locks these from taking the backlog until it is written, which keeps the changes in order. What could
/// not be written stays, so the next flush tries again and reports the failure.
pub(super) type Unwritten = HashMap<(SourceId, TableName), TableChanges>;

#[derive(Default)]
pub(super) struct TableChanges {
    pub deletes_all: bool,
    pub json_by_subject: HashMap<String, String>,
}

impl Backlog {
    /// Whether it was empty, so that no flush is on its way.
    pub fn push(&self, source: SourceId, table: &TableName, change: FactChange) -> bool {
        let mut queued = lock(&self.0);
        queued.push((source, table.clone(), change));
        queued.len() == 1
    }

    pub fn move_to(&self, unwritten: &mut Unwritten) {
        let queued = std::mem::take(&mut *lock(&self.0));
        for (source, table, change) in queued {
            let changes = unwritten.entry((source, table)).or_default();
            match change {
                FactChange::Put { subject, json } => {
                    changes.json_by_subject.extend(json().map(|json| (subject, json)));
                }
                FactChange::DeleteAll => *changes = TableChanges { deletes_all: true, ..Default::default() },
            }
        }
    }
}

/// As it is stored.
pub(super) fn schema_name(table: &TableName) -> &str {
    table.schema.as_deref().unwrap_or_default()
}

/// Lost statistics only cost time, so they fail no query.
pub(super) fn warn_if_unsaved(outcome: crate::Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!("statistics were not saved: {error}");
    }
}
