//! The size of a table, and how a large change in it is noticed.
//!
//! A change is always a difference between two like observations. A figure that was wrong from the
//! start is none: refreshing on it would give the same data different plans cold and warm.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ladle_adapters::{SourceQuery, SourceResult, Table};
use serde::{Deserialize, Serialize};

use super::tolerate;
use crate::catalog::Source;

/// The size of a table or view that nothing can be learnt about cheaply. It is large because a plan
/// for many rows does little harm on few.
const UNKNOWN_ROWS: f64 = 1e6;
const SUBJECT: &str = "rows";
/// The pause after asking a source for a table's size: so many times as long as that took, within bounds.
const PAUSE_FACTOR: u32 = 500;
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A table has changed a lot if it has grown or shrunk by this factor, and by more than a few rows.
const LARGE_CHANGE: f64 = 1.5;
const FEW_ROWS: f64 = 10.0;

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Size {
    pub rows: f64,
    /// False if `rows` is only a default.
    pub known: bool,
    /// Whether we counted or sampled the rows ourselves.
    #[serde(default)]
    measured: bool,
    /// What the source's catalog said at the time.
    #[serde(default)]
    listed: Option<f64>,
    /// Whether it was taken because the table had changed, which the catalog's histograms may predate.
    #[serde(default)]
    pub after_change: bool,
    #[serde(skip)]
    watch: Mutex<Watch>,
}

/// What this process has seen.
#[derive(Debug, Default)]
struct Watch {
    /// The source is not asked before then.
    pause_until: Option<Instant>,
    /// The rows that a scan has read.
    scanned: Option<f64>,
    changed: bool,
}

pub(super) struct Change {
    pub scanned: Option<f64>,
}

impl Size {
    pub fn new(measured: Option<f64>, listed: Option<f64>) -> Self {
        let listed = listed.filter(|rows| rows.is_finite() && *rows >= 0.0);
        let rows = measured.or(listed.filter(|rows| *rows > 0.0));
        Self {
            rows: rows.unwrap_or(UNKNOWN_ROWS),
            known: rows.is_some(),
            measured: measured.is_some(),
            listed,
            after_change: false,
            watch: Mutex::new(Watch { pause_until: Some(Instant::now() + LEAST_PAUSE), ..Watch::default() }),
        }
    }

    pub fn after(mut self, Change { scanned }: Change) -> Self {
        self.watch().scanned = scanned;
        self.rows = scanned.filter(|_| !self.measured).unwrap_or(self.rows);
        Self { after_change: true, ..self }
    }

    pub fn recall(source: &Source, table: &Table) -> Option<Arc<Self>> {
        source.recall(&table.name, SUBJECT)
    }

    pub fn remember(self: &Arc<Self>, source: &Source, table: &Table) {
        source.remember(&table.name, SUBJECT, self.clone());
    }

    pub fn is_far_from(&self, rows: f64) -> bool {
        are_far_apart(self.rows, rows)
    }

    /// Whether the table has changed a lot. It asks the source only if that is due.
    pub async fn change(&self, source: &Source, table: &Table) -> SourceResult<Option<Change>> {
        let started = Instant::now();
        let is_due = {
            let mut watch = self.watch();
            if watch.changed {
                return Ok(Some(Change { scanned: watch.scanned }));
            }
            let is_due = watch.pause_until.is_none_or(|end| end <= started);
            watch.pause_until = if is_due { Some(started + LEAST_PAUSE) } else { watch.pause_until };
            is_due
        };
        let Some(listed) = self.listed.filter(|_| is_due) else { return Ok(None) };
        let now = tolerate(source.adapter.statistics(table, &[]).await)?.and_then(|catalog| catalog.rows);
        let pause = (started.elapsed() * PAUSE_FACTOR).clamp(LEAST_PAUSE, LONGEST_PAUSE);
        self.watch().pause_until = Some(Instant::now() + pause);
        // A catalog that only catches up with our own count tells of no change.
        let has_changed = now.is_some_and(|now| are_far_apart(listed, now) && self.is_far_from(now));
        Ok(has_changed.then_some(Change { scanned: None }))
    }

    fn watch(&self) -> MutexGuard<'_, Watch> {
        self.watch.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Learns what it can, at no cost, from a query that has ended with so many rows.
pub(crate) fn note_scan(source: &Source, query: &SourceQuery, rows: u64) {
    let [table] = &query.tables[..] else { return };
    let Some(size) = Size::recall(source, table).filter(|_| table.repeatable && query.group_by.is_none())
    else {
        return;
    };
    let is_whole = query.filters.is_empty()
        && query.keys.is_none()
        && query.keep_chance.is_none()
        && query.limit.is_none_or(|limit| rows < limit);
    let (rows, mut watch) = (rows as f64, size.watch());
    match watch.scanned.or(size.measured.then_some(size.rows)) {
        Some(before) if are_far_apart(before, rows) && (is_whole || rows > before) => {
            (watch.scanned, watch.changed) = (Some(rows), true);
        }
        None if is_whole => {
            watch.scanned = Some(rows);
            watch.pause_until = watch.pause_until.filter(|_| !size.is_far_from(rows));
        }
        _ => {}
    }
}

fn are_far_apart(a: f64, b: f64) -> bool {
    a.max(b) > LARGE_CHANGE * a.min(b) + FEW_ROWS
}
