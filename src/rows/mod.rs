//! A result's rows as the caller's own types.
//!
//! serde_arrow gives a decimal only as text, and knows neither wide decimals, intervals nor infinite dates. So
//! `row` and `cell` are deserializers over the text and the values that Ladle already has for every type.

mod cell;
mod row;

use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use arrow::record_batch::RecordBatch;
use futures::{Stream, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;

use crate::error::{Error, ErrorKind, Result};
use crate::format::{distinct_names, has_free_scale};
use crate::report::Metrics;
use crate::result::QueryResult;
use cell::Column;
use row::Row;

/// A [`Stream`] of a result's rows as values of `T`, which ends after its first error. Dropping it cancels the
/// statement.
///
/// A struct takes the columns that its fields name, in any letter case. A map takes all by name, and a tuple all
/// by position. A row of one column can also be that column's value.
///
/// | Column | Becomes |
/// |---|---|
/// | NULL | `None`. Without an `Option` it is an error. |
/// | Integer, decimal | Any integer type that holds it exactly, `f64`, `f32`, or a decimal type that reads text |
/// | Float | `f64`, `f32` |
/// | Boolean, or the integers 0 and 1 | `bool` |
/// | Text | `String`, an enum of names, or the struct, map or list that its JSON describes |
/// | Date, time, timestamp | A type that reads ISO 8601, such as chrono's |
/// | Bytes | `Vec<u8>` |
/// | List, struct, map | A `Vec`, a struct, a map |
/// | Any | `String`, with the text that CSV would have |
///
/// A value that does not fit is an error of kind [`Data`](ErrorKind::Data) that names its row and column.
///
/// ```
/// #[derive(serde::Deserialize)]
/// struct Account {
///     owner: Option<String>,
///     balance: f64,
/// }
///
/// # #[tokio::main]
/// # async fn main() -> ladle::Result<()> {
/// let result = ladle::Engine::new().session().run("SELECT 12.50 AS balance, NULL AS owner").await?;
/// let accounts: Vec<Account> = result.rows().collect().await?;
/// assert!(accounts[0].balance == 12.5 && accounts[0].owner.is_none());
/// # Ok(())
/// # }
/// ```
pub struct Rows<T> {
    result: QueryResult,
    ready: VecDeque<Result<T>>,
    converted: u64,
}

impl<T: DeserializeOwned> Rows<T> {
    pub(crate) fn new(result: QueryResult) -> Self {
        Self { result, ready: VecDeque::new(), converted: 0 }
    }

    /// Reads all remaining rows.
    pub async fn collect(self) -> Result<Vec<T>> {
        self.try_collect().await
    }

    /// See [`QueryResult::notices`].
    pub fn notices(&self) -> Vec<String> {
        self.result.notices()
    }

    /// See [`QueryResult::metrics`].
    pub fn metrics(&self) -> Metrics {
        self.result.metrics()
    }

    /// The next row, if its batch has arrived.
    pub(crate) fn next_ready(&mut self) -> Option<Result<T>> {
        self.ready.pop_front()
    }

    fn convert(&mut self, batch: &RecordBatch) -> Result<()> {
        let schema = self.result.schema();
        let names = distinct_names(&schema);
        let columns = batch.columns().iter().zip(schema.fields());
        let columns = columns.map(|(array, field)| Column::new(array, has_free_scale(field)));
        let columns: Vec<Column> =
            columns.collect::<Result<_, _>>().map_err(|error| Error::new(ErrorKind::Data, error))?;
        for row in 0..batch.num_rows() {
            self.converted += 1;
            let value = T::deserialize(Row { names: &names, columns: &columns, row });
            let unfit = |error| Error::new(ErrorKind::Data, format!("row {}: {error}", self.converted));
            self.ready.push_back(Ok(value.map_err(unfit)?));
        }
        Ok(())
    }
}

impl<T: DeserializeOwned> Stream for Rows<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while self.ready.is_empty() {
            let Some(batch) = ready!(self.result.poll_next_unpin(context)) else { break };
            if let Err(error) = batch.and_then(|batch| self.convert(&batch)) {
                self.ready.push_back(Err(error));
                self.result.stop();
            }
        }
        Poll::Ready(self.next_ready())
    }
}

/// No row is ever pinned.
impl<T> Unpin for Rows<T> {}

impl<T> fmt::Debug for Rows<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("result", &self.result).finish_non_exhaustive()
    }
}
