//! What a statement returns.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use arrow::datatypes::{Schema, SchemaRef};
use arrow::record_batch::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;

use crate::error::Result;
use crate::query::Execution;
use crate::report::{Metrics, Report};
use crate::rows::Rows;
use crate::statements::Heading;

/// The result of a statement: a [`Stream`] of Arrow batches, which ends after its first error.
///
/// Sources are read only as fast as the stream is. Dropping it cancels the statement at the sources.
pub struct QueryResult {
    /// `None` for a statement without rows.
    schema: Option<Heading>,
    /// `None` once it has ended, which releases its connections.
    batches: Option<BoxStream<'static, Result<RecordBatch>>>,
    report: Arc<Report>,
    rows_copied: Option<u64>,
}

impl QueryResult {
    pub(crate) fn without_rows() -> Self {
        Self { schema: None, batches: None, report: Arc::default(), rows_copied: None }
    }

    pub(crate) fn of_batch(batch: RecordBatch) -> Self {
        let schema = Some(batch.schema().into());
        Self { schema, batches: Some(stream::iter([Ok(batch)]).boxed()), ..Self::without_rows() }
    }

    pub(crate) fn of_execution(Execution { schema, batches, report }: Execution) -> Self {
        Self { schema: Some(schema), batches: Some(batches), report, rows_copied: None }
    }

    /// What is left of a query whose rows went to a file.
    pub(crate) fn copied(self, rows: u64) -> Self {
        Self { schema: None, batches: None, rows_copied: Some(rows), ..self }
    }

    /// Cancels what is left of the statement.
    pub(crate) fn stop(&mut self) {
        self.batches = None;
    }

    pub(crate) fn with_notices(self, notices: Vec<String>) -> Self {
        notices.into_iter().for_each(|notice| self.report.notify(notice));
        self
    }

    /// Passes the error that may end it, and its notices so far, through functions.
    pub(crate) fn rewriting(
        mut self,
        error: fn(crate::Error) -> crate::Error,
        notice: fn(&str) -> String,
    ) -> Self {
        self.batches = self.batches.take().map(|batches| batches.map_err(error).boxed());
        self.report.rewrite_notices(notice);
        self
    }

    /// Whether the statement is of a kind that returns rows, even if it finds none. `SELECT` and `SHOW`
    /// are; `SET` and `ATTACH` are not.
    pub fn returns_rows(&self) -> bool {
        self.schema.is_some()
    }

    /// The columns of every batch. A statement that returns no rows has none.
    ///
    /// If an altered table has changed them, the query fails. It is planned again instead if this is
    /// first called after the stream's first item.
    pub fn schema(&self) -> SchemaRef {
        self.schema.as_ref().map_or_else(|| Arc::new(Schema::empty()), Heading::schema)
    }

    /// Reads all remaining batches. To look at the notices or metrics afterwards, read the stream
    /// itself instead.
    pub async fn collect(self) -> Result<Vec<RecordBatch>> {
        self.try_collect().await
    }

    /// The remaining rows as values of `T`: a struct or a map by column name, a tuple by position, or a plain
    /// value if there is one column. See [`Rows`] for what each column type becomes.
    pub fn rows<T: DeserializeOwned>(self) -> Rows<T> {
        Rows::new(self)
    }

    /// The number of rows that `COPY` wrote. `None` for any other statement.
    pub fn rows_copied(&self) -> Option<u64> {
        self.rows_copied
    }

    /// What the user should know about the answer, such as that a count was estimated. The list is
    /// complete once the stream has ended.
    pub fn notices(&self) -> Vec<String> {
        self.report.notices()
    }

    /// The work that the statement has caused so far.
    pub fn metrics(&self) -> Metrics {
        self.report.metrics()
    }
}

impl Stream for QueryResult {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some(batches) = &mut self.batches else { return Poll::Ready(None) };
        let next = ready!(batches.poll_next_unpin(context));
        if !matches!(next, Some(Ok(_))) {
            self.batches = None;
        }
        Poll::Ready(next)
    }
}

impl fmt::Debug for QueryResult {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueryResult").field("schema", &self.schema).finish_non_exhaustive()
    }
}
