//! The statistics in the database, and the news of what other processes have changed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ladle_adapters::{SourceErrorKind, TableName};

use super::opening::STATE;
use super::{CatalogDatabase, READING, quote};
use crate::catalog::backlog::{FactChange, schema_name, warn_if_unsaved};
use crate::catalog::lock;
use crate::catalog::saved::{Definitions, SourceId};
use crate::error::Result;

/// The subject of a row that only records when a table's statistics were dropped.
const DROPPED: &str = "";
/// The changes that one step makes to a table go in one transaction.
const GATHERING: Duration = Duration::from_millis(100);
/// An entry of an index has at most 2,704 bytes, and a subject holds a column's type, which may be a long enum.
const LONGEST_SUBJECT: usize = 2000;

impl CatalogDatabase {
    /// The definitions, if they are newer than `generation`. `outdate` is told of each table whose statistics
    /// another process has changed.
    pub async fn news(&self, generation: u64, outdate: impl Fn(SourceId, TableName)) -> Option<Definitions> {
        let ask = async {
            let script = format!(
                "{READING} {STATE} SELECT DISTINCT source_id, schema_name, table_name FROM ladle_catalog.statistics
                 WHERE change > {} AND writer <> {}",
                *lock(&self.seen),
                self.writer
            );
            let mut results = self.run(script).await?.into_iter();
            let state = self.state(&results.next().unwrap_or_default())?;
            for row in results.flatten() {
                let schema = Some(self.cell::<String>(&row, 1)?).filter(|schema| !schema.is_empty());
                outdate(SourceId(self.cell(&row, 0)?), TableName { schema, table: self.cell(&row, 2)? });
            }
            *lock(&self.seen) = state.statistics;
            if state.definitions > generation { self.definitions().await.map(Some) } else { Ok(None) }
        };
        self.if_prompt(ask).await.flatten()
    }

    /// All that is kept of a table, as JSON by subject.
    pub async fn facts(&self, source: SourceId, table: &TableName) -> Result<HashMap<String, String>> {
        // They take the place of those in memory, so they must include this process's own.
        warn_if_unsaved(self.flush().await);
        let script = format!("{READING} {STATE} SELECT subject, json {}", rows_of(source, table));
        let mut results = self.run(script).await?.into_iter();
        self.state(&results.next().unwrap_or_default())?;
        results.flatten().map(|row| Ok((self.cell(&row, 0)?, self.cell(&row, 1)?))).collect()
    }

    /// Has a task write the change, so that the query does not wait for it.
    pub fn queue(self: &Arc<Self>, source: SourceId, table: &TableName, change: FactChange) {
        if self.backlog.push(source, table, change)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let database = self.clone();
            runtime.spawn(async move {
                tokio::time::sleep(GATHERING).await;
                warn_if_unsaved(database.flush().await);
            });
        }
    }

    pub async fn flush(&self) -> Result<()> {
        let mut unwritten = self.unwritten.lock().await;
        self.backlog.move_to(&mut unwritten);
        // No text in PostgreSQL can hold a NUL, and one such name must not keep all others from being saved.
        unwritten.retain(|(_, table), changes| {
            changes
                .json_by_subject
                .retain(|subject, _| !subject.contains('\0') && subject.len() <= LONGEST_SUBJECT);
            !table.to_string().contains('\0')
        });
        if unwritten.is_empty() {
            return Ok(());
        }
        let mut script = self.writing() + "UPDATE ladle_catalog.state SET statistics = statistics + 1;";
        for ((source, table), changes) in unwritten.iter() {
            if changes.deletes_all {
                script += &format!(
                    "DELETE {}; {}",
                    rows_of(*source, table),
                    self.put(*source, table, DROPPED, "null")
                );
            }
            script.extend(
                changes.json_by_subject.iter().map(|(subject, json)| self.put(*source, table, subject, json)),
            );
        }
        let outcome = self.scripts.run(script).await;
        // What the database has refused, as it does a role that only reads, it would refuse again.
        if !outcome.as_ref().is_err_and(|error| error.kind() == SourceErrorKind::Unavailable) {
            unwritten.clear();
        }
        outcome.map(drop).map_err(|error| self.unusable(error))
    }

    /// It does nothing for a source that has been detached, or where another process has saved something newer.
    fn put(&self, SourceId(source): SourceId, table: &TableName, subject: &str, json: &str) -> String {
        let values = [schema_name(table), &table.table, subject, json].map(quote).join(", ");
        format!(
            "INSERT INTO ladle_catalog.statistics AS old
             SELECT id, {values}, state.statistics, {} FROM ladle_catalog.sources, ladle_catalog.state WHERE id = {source}
             ON CONFLICT (source_id, schema_name, table_name, subject)
             DO UPDATE SET json = excluded.json, change = excluded.change, writer = excluded.writer
             WHERE old.writer = excluded.writer OR old.change <= {};",
            self.writer,
            *lock(&self.seen)
        )
    }
}

fn rows_of(SourceId(source): SourceId, table: &TableName) -> String {
    let [schema, name] = [schema_name(table), &table.table].map(quote);
    format!(
        "FROM ladle_catalog.statistics WHERE source_id = {source} AND schema_name = {schema} AND table_name = {name}"
    )
}
