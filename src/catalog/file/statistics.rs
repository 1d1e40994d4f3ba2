//! The statistics in the file, which are written behind the query that learned them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use ladle_adapters::TableName;
use rusqlite::{OptionalExtension, params};

use super::opening::check_format;
use super::{CatalogFile, SourceId};
use crate::catalog::lock;
use crate::error::Result;

pub(in crate::catalog) enum FactChange {
    Put { subject: String, json: Box<dyn FnOnce() -> Option<String> + Send> },
    DeleteAll,
}

#[derive(Default)]
pub(super) struct Backlog {
    queued: Mutex<Vec<(SourceId, TableName, FactChange)>>,
    /// Locked from taking the queue until it is written, which keeps the changes in order. What could
    /// not be written stays, so the next flush tries again and reports the failure.
    unwritten: Mutex<HashMap<(SourceId, TableName), TableChanges>>,
}

#[derive(Default)]
struct TableChanges {
    deletes_all: bool,
    json_by_subject: HashMap<String, String>,
}

impl CatalogFile {
    pub fn fact(&self, source: SourceId, table: &TableName, subject: &str) -> Result<Option<String>> {
        let sql = "SELECT json FROM statistics
                   WHERE source_id = ? AND schema_name = ? AND table_name = ? AND subject = ?";
        let key = params![source.0, schema_name(table), table.table, subject];
        self.read(|db, _| Ok(db.query_row(sql, key, |row| row.get(0)).optional()?))
    }

    /// Has a thread write the change, so that the query does not wait for the disk.
    pub fn queue(self: &Arc<Self>, source: SourceId, table: &TableName, change: FactChange) {
        let mut queued = lock(&self.backlog.queued);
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
        let mut unwritten = lock(&self.backlog.unwritten);
        let queued = std::mem::take(&mut *lock(&self.backlog.queued));
        for (source, table, change) in queued {
            let changes = unwritten.entry((source, table)).or_default();
            match change {
                FactChange::Put { subject, json } => {
                    changes.json_by_subject.extend(json().map(|json| (subject, json)));
                }
                FactChange::DeleteAll => *changes = TableChanges { deletes_all: true, ..Default::default() },
            }
        }
        if unwritten.is_empty() {
            return Ok(());
        }
        self.write(|db, _| {
            check_format(db)?;
            for ((SourceId(source), table), changes) in unwritten.iter() {
                let (schema, name) = (schema_name(table), &table.table);
                if changes.deletes_all {
                    db.execute(
                        "DELETE FROM statistics WHERE source_id = ? AND schema_name = ? AND table_name = ?",
                        params![source, schema, name],
                    )?;
                }
                for (subject, json) in &changes.json_by_subject {
                    db.execute(
                        "INSERT OR REPLACE INTO statistics SELECT id, ?2, ?3, ?4, ?5 FROM sources WHERE id = ?1",
                        params![source, schema, name, subject, json],
                    )?;
                }
            }
            Ok(())
        })?;
        unwritten.clear();
        Ok(())
    }
}

fn schema_name(table: &TableName) -> &str {
    table.schema.as_deref().unwrap_or_default()
}
