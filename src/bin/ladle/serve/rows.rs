//! Sending a result's rows, no faster than the client reads them.

use bytes::{BufMut, BytesMut};
use futures::{FutureExt, TryStreamExt};
use ladle::QueryResult;
use ladle::arrow::datatypes::{Field, Schema};
use ladle::arrow::record_batch::RecordBatch;
use pgwire::messages::data::{FieldDescription, MESSAGE_TYPE_BYTE_DATA_ROW, RowDescription};

use super::error::{LIMIT_EXCEEDED, NOT_SUPPORTED, Result, fail};
use super::transport::{Output, without_nul};
use super::types::{self, Encoder, PgType};

/// Rows are encoded in slices of this many, so that little waits in memory for a slow client.
const SLICE_ROWS: usize = 1024;

/// A result column as the client was told of it.
#[derive(Clone)]
pub struct Column {
    name: String,
    pg_type: PgType,
    pub is_binary: bool,
}

impl Column {
    pub fn of(field: &Field) -> Self {
        Self { name: without_nul(field.name()), pg_type: PgType::of(field.data_type()), is_binary: false }
    }

    pub fn all_of(schema: &Schema) -> Vec<Self> {
        schema.fields().iter().map(|field| Self::of(field)).collect()
    }
}

pub fn row_description(columns: &[Column]) -> Result<RowDescription> {
    if i16::try_from(columns.len()).is_err() {
        return fail(LIMIT_EXCEEDED, format!("a result has at most {} columns", i16::MAX));
    }
    let field = |Column { name, pg_type, is_binary }: &Column| {
        FieldDescription::new(name.clone(), 0, 0, pg_type.oid(), pg_type.size(), -1, i16::from(*is_binary))
    };
    Ok(RowDescription::new(columns.iter().map(field).collect()))
}

pub struct Rows {
    result: QueryResult,
    /// What is left of the last batch.
    rest: Option<RecordBatch>,
    notices_sent: usize,
}

impl Rows {
    pub fn new(result: QueryResult) -> Self {
        Self { result, rest: None, notices_sent: 0 }
    }

    /// Waits for the first rows. Until then the engine can plan again if a table has been altered.
    pub async fn start(mut result: QueryResult) -> Result<Self> {
        Ok(Self { rest: result.try_next().await?, result, notices_sent: 0 })
    }

    pub fn columns(&self) -> Vec<Column> {
        Column::all_of(&self.result.schema())
    }

    /// Sends up to `limit` more rows, or skips them if there are no `columns`. Gives their number.
    pub async fn send(
        &mut self,
        columns: Option<&[Column]>,
        limit: Option<usize>,
        output: &mut Output,
    ) -> Result<usize> {
        if let Some(columns) = columns {
            check_unchanged(&self.result.schema(), columns)?;
        }
        let (limit, mut sent) = (limit.unwrap_or(usize::MAX), 0);
        while sent < limit {
            let batch = match self.rest.take() {
                Some(rest) => Some(rest),
                None => match self.result.try_next().now_or_never() {
                    Some(next) => next?,
                    None => {
                        // The rows so far should not wait for the next ones.
                        if sent > 0 {
                            output.flush().await?;
                        }
                        self.result.try_next().await?
                    }
                },
            };
            let Some(batch) = batch else { break };
            let count = batch.num_rows().min(SLICE_ROWS).min(limit - sent);
            if count < batch.num_rows() {
                self.rest = Some(batch.slice(count, batch.num_rows() - count));
            }
            if let Some(columns) = columns {
                encode(&self.result.schema(), &batch.slice(0, count), columns, &mut output.buffer)?;
            }
            sent += count;
            output.flush_if_full().await?;
            // A fast client never makes this task wait, and others need their turn.
            if count == SLICE_ROWS {
                tokio::task::yield_now().await;
            }
        }
        for notice in self.result.notices().iter().skip(self.notices_sent) {
            output.notice(notice);
            self.notices_sent += 1;
        }
        Ok(sent)
    }
}

/// A table may have been altered since the statement was described.
fn check_unchanged(schema: &Schema, columns: &[Column]) -> Result<()> {
    let fields = schema.fields();
    let fits = |(field, column): (&Field, &Column)| {
        column.pg_type.holds(field.data_type()) && without_nul(field.name()) == column.name
    };
    if fields.len() == columns.len() && fields.iter().map(AsRef::as_ref).zip(columns).all(fits) {
        return Ok(());
    }
    fail(NOT_SUPPORTED, "cached plan must not change result type")
}

fn encode(schema: &Schema, batch: &RecordBatch, columns: &[Column], out: &mut BytesMut) -> Result<()> {
    let arrays = schema.fields().iter().zip(batch.columns()).zip(columns);
    let encoders =
        arrays.map(|((field, array), column)| Encoder::new(field, array, column.pg_type, column.is_binary));
    let encoders = encoders.collect::<Result<Vec<_>>>()?;
    for row in 0..batch.num_rows() {
        let start = out.len();
        out.put_u8(MESSAGE_TYPE_BYTE_DATA_ROW);
        let written = types::with_length(out, 4, |out| {
            out.put_i16(encoders.len() as i16);
            encoders.iter().try_for_each(|encoder| encoder.write_framed(row, out))
        });
        written.inspect_err(|_| out.truncate(start))?;
    }
    Ok(())
}
