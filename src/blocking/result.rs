//! Results as iterators.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use futures::StreamExt;
use serde::de::DeserializeOwned;

use super::runtime::{Hosted, Runtime};
use crate::error::Result;
use crate::report::Metrics;

/// A blocking [`crate::QueryResult`]: an [`Iterator`] of Arrow batches, which ends after its first error.
/// Dropping it cancels the statement at the sources.
#[derive(Debug)]
pub struct QueryResult(Hosted<crate::QueryResult>);

impl QueryResult {
    pub(super) fn new(result: crate::QueryResult, runtime: Arc<Runtime>) -> Self {
        Self(Hosted::new(result, runtime))
    }

    /// See [`crate::QueryResult::returns_rows`].
    pub fn returns_rows(&self) -> bool {
        self.0.returns_rows()
    }

    /// See [`crate::QueryResult::schema`].
    pub fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    /// See [`crate::QueryResult::rows`].
    pub fn rows<T: DeserializeOwned + Send>(self) -> Rows<T> {
        Rows(self.0.map(crate::QueryResult::rows))
    }

    /// See [`crate::QueryResult::rows_copied`].
    pub fn rows_copied(&self) -> Option<u64> {
        self.0.rows_copied()
    }

    /// See [`crate::QueryResult::notices`].
    pub fn notices(&self) -> Vec<String> {
        self.0.notices()
    }

    /// See [`crate::QueryResult::metrics`].
    pub fn metrics(&self) -> Metrics {
        self.0.metrics()
    }
}

impl Iterator for QueryResult {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.runtime.clone().wait(self.0.next())
    }
}

/// Blocking [`crate::Rows`]: an [`Iterator`] of values of `T`, which ends after its first error.
#[derive(Debug)]
pub struct Rows<T>(Hosted<crate::Rows<T>>);

impl<T: DeserializeOwned> Rows<T> {
    /// See [`crate::QueryResult::notices`].
    pub fn notices(&self) -> Vec<String> {
        self.0.notices()
    }

    /// See [`crate::QueryResult::metrics`].
    pub fn metrics(&self) -> Metrics {
        self.0.metrics()
    }
}

impl<T: DeserializeOwned + Send> Iterator for Rows<T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next_ready().or_else(|| self.0.runtime.clone().wait(self.0.next()))
    }
}
