//! The statistics in the file.

use std::sync::Arc;

use ladle_adapters::TableName;
use rusqlite::{OptionalExtension, params};

use super::CatalogFile;
use super::opening::check_format;
use crate::catalog::backlog::{FactChange, schema_name, warn_if_unsaved};
use crate::catalog::lock;
use crate::catalog::saved::SourceId;
use crate::error::Result;

impl CatalogFile {
    pub fn fact(&self, source: SourceId, table: &TableName, subject: &str) -> Result<Option<String>> {
        let sql = "SELECT json FROM statistics
                   WHERE source_id = ? AND schema_name = ? AND table_name = ? AND subject = ?";
        let key = params![source.0, schema_name(table), table.table, subject];
        self.read(|db, _| Ok(db.query_row(sql, key, |row| row.get(0)).optional()?))
    }

    /// Has a thread write the change, so that the query does not wait for the disk.
    pub fn queue(self: &Arc<Self>, source: SourceId, table: &TableName, change: FactChange) {
        if self.backlog.push(source, table, change) {
            let file = self.clone();
            // Without a thread the change waits for the flush on closing.
            let _ = std::thread::Builder::new()
                .name("ladle-catalog".into())
                .spawn(move || warn_if_unsaved(file.flush()));
        }
    }

    pub fn flush(&self) -> Result<()> {
        let mut unwritten = lock(&self.unwritten);
        self.backlog.move_to(&mut unwritten);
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
