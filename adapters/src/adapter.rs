//! The trait between the engine and a database.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::record_batch::RecordBatch;
use async_trait::async_trait;
use futures::stream::BoxStream;
use serde::{Deserialize, Serialize};

use crate::{
    Admission, CatalogStatistics, Expr, SourceError, SourceErrorKind, SourceQuery, SourceResult, Table,
    TableEntry, TableName,
};

/// The rows of one query. Dropping the stream stops the work at the source.
pub type BatchStream = BoxStream<'static, SourceResult<RecordBatch>>;

/// A database that Ladle can read.
///
/// Three methods make an adapter that scans: the engine then sends only queries for which
/// [`SourceQuery::as_plain_scan`] answers, and does the rest itself. Everything else is opt-in.
/// Marking a column `loosely_typed` opts in to every [`ReadAs`](crate::ReadAs) on it.
#[async_trait]
pub trait Adapter: Send + Sync + 'static {
    /// The names of all tables and views, without their columns.
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>>;

    /// The columns, keys and indexes of one listed table.
    async fn describe(&self, name: &TableName) -> SourceResult<Table>;

    /// Starts a read-only snapshot, which ends when the reader and its streams are dropped.
    /// The reader adds the bytes that it moves to `traffic`.
    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>>;

    /// Waits until a statement may keep this many readers open, which is 1 unless the adapter is attached
    /// under several names. Statements are admitted to all their sources in one order before they read
    /// any, so a cap that is applied here cannot deadlock. An adapter that wraps another passes it on.
    async fn admit(&self, readers: usize) -> SourceResult<Admission> {
        let _ = readers;
        Ok(Admission::default())
    }

    /// Checks that the source answers and accepts the credentials.
    async fn check_connection(&self) -> SourceResult<()> {
        Ok(())
    }

    /// The parts of a [`SourceQuery`] that this adapter knows.
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    /// How well the source applies `condition` as one more of the `filters` of `query`.
    fn condition_support(&self, query: &SourceQuery, condition: &Expr) -> Support {
        let _ = (query, condition);
        Support::Local
    }

    /// Whether the source can run this whole query with the engine's meaning. It is asked only about
    /// queries within the declared [`Capabilities`], and the answer must not depend on the values
    /// in a key list or on the size of a limit.
    fn accepts(&self, query: &SourceQuery) -> bool {
        query.as_plain_scan().is_some()
    }

    /// The query as EXPLAIN shows it.
    fn explain(&self, query: &SourceQuery) -> String {
        let names: Vec<String> = query.tables.iter().map(|table| table.name.to_string()).collect();
        format!("scan {}", names.join(", "))
    }

    /// What the source's own catalog says of a table and the given columns, without scanning it.
    async fn statistics(&self, table: &Table, columns: &[usize]) -> SourceResult<CatalogStatistics> {
        let _ = (table, columns);
        Ok(CatalogStatistics::default())
    }

    /// Has the source analyze a table, which writes to its catalog.
    async fn analyze_at_source(&self, table: &Table) -> SourceResult<()> {
        let _ = table;
        Err(SourceError::new(SourceErrorKind::Unsupported, "it has no analysis of its own"))
    }

    /// The table's change marker right now, outside any snapshot. Two equal markers prove that no
    /// change to the table's rows became visible between them.
    async fn change_marker(&self, table: &Table) -> SourceResult<Option<ChangeMarker>> {
        let _ = table;
        Ok(None)
    }

    /// Ends the sessions whose readers were given [this label](Reader::set_label), in a process that is gone.
    async fn stop_labelled(&self, label: u64) -> SourceResult<()> {
        let _ = label;
        Ok(())
    }

    /// Stops running work and closes the pooled connections.
    async fn close(&self) {}
}

/// One snapshot of a source. The engine finishes or drops a stream before it makes the next call,
/// and a dropped stream leaves the snapshot usable.
#[async_trait]
pub trait Reader: Send {
    /// Runs a query. Its batches have [`SourceQuery::schema`].
    async fn read(&mut self, query: &SourceQuery) -> SourceResult<BatchStream>;

    /// Disjoint ascending ranges that hold every [`Expr::RowId`] of the table in this snapshot.
    /// `None` when the table turns out to have no such ids.
    async fn row_id_ranges(&mut self, table: &Table) -> SourceResult<Option<Vec<RangeInclusive<i128>>>> {
        let _ = table;
        Ok(None)
    }

    /// Names this snapshot, so that readers in other processes can join it while this one lives. They will
    /// read `tables`. It is called only under [`Capabilities::shared_snapshots`].
    async fn share_snapshot(&mut self, tables: &[Arc<Table>]) -> SourceResult<SharedSnapshot> {
        let _ = tables;
        Err(cannot_share_snapshots())
    }

    /// Makes a reader that has read nothing see what the one that shared `snapshot` sees.
    async fn join_snapshot(&mut self, snapshot: &SharedSnapshot, tables: &[Arc<Table>]) -> SourceResult<()> {
        let _ = (snapshot, tables);
        Err(cannot_share_snapshots())
    }

    /// Marks the later reads, so that another process can [stop them](Adapter::stop_labelled) should this one die.
    fn set_label(&mut self, label: u64) {
        let _ = label;
    }
}

pub(crate) fn cannot_share_snapshots() -> SourceError {
    SourceError::new(SourceErrorKind::Unsupported, "its connections cannot share a snapshot")
}

/// An opaque name of a snapshot. It is sent to other machines, so it must hold no credentials.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedSnapshot(pub String);

/// What an adapter can do beyond a plain scan. Each flag but the last admits one part of [`SourceQuery`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// `filters`.
    pub filters: bool,
    /// Joins in `from`.
    pub joins: bool,
    /// `group_by`, `having` and aggregate outputs.
    pub grouping: bool,
    /// `order_by`.
    pub ordering: bool,
    /// `limit`.
    pub limit: bool,
    /// `keys`.
    pub key_lists: bool,
    /// `slots`.
    pub slots: bool,
    /// `keep_chance`.
    pub random_filter: bool,
    /// [`Reader::share_snapshot`] and [`Reader::join_snapshot`].
    pub shared_snapshots: bool,
}

impl Capabilities {
    /// Whether the query uses only declared parts.
    pub fn cover(&self, query: &SourceQuery) -> bool {
        (self.filters || query.filters.is_empty())
            && (self.joins || query.tables.len() == 1)
            && (self.grouping || query.group_by.is_none())
            && (self.ordering || query.order_by.is_empty())
            && (self.limit || query.limit.is_none())
            && (self.key_lists || query.keys.is_none())
            && (self.slots || query.slots.is_none())
            && (self.random_filter || query.keep_chance.is_none())
    }
}

/// How faithfully a source applies a condition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Support {
    /// The source keeps exactly the rows that the engine would.
    Exact,
    /// The source keeps those rows and perhaps more, so the engine checks again.
    Superset,
    /// Only the engine can apply it.
    Local,
}

/// An opaque token that differs whenever a table's rows may have changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChangeMarker(pub String);

/// The bytes that a reader has moved.
#[derive(Debug, Default)]
pub struct Traffic {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Traffic {
    /// Counts bytes sent to the source.
    pub fn add_sent(&self, bytes: u64) {
        self.sent.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Counts bytes received from the source.
    pub fn add_received(&self, bytes: u64) {
        self.received.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The bytes sent so far.
    pub fn sent(&self) -> u64 {
        self.sent.load(Ordering::Relaxed)
    }

    /// The bytes received so far.
    pub fn received(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }
}
