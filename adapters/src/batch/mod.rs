//! Rows into Arrow batches, with the four ways to treat a value that its type cannot hold.

mod values;

use std::sync::Arc;

use arrow::datatypes::DataType;
use arrow::record_batch::{RecordBatch, RecordBatchOptions};
pub(crate) use values::Cell;
use values::Values;

use crate::sql::{Plan, Selected};
use crate::unreadable::{type_name, unreadable};
use crate::{ReadAs, SourceError, SourceErrorKind, SourceResult, Value};

const FIRST_BATCH_ROWS: usize = 256;
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

pub(crate) fn can_build(data_type: &DataType) -> bool {
    Values::new(data_type).is_some()
}

/// A cell as a value of the given type, if the type holds it.
pub(crate) fn to_value(cell: &Cell, data_type: &DataType) -> Option<Value> {
    let mut values = Values::new(data_type)?;
    values.push(cell)?;
    Value::from_array(&values.finish().ok()?, 0)
}

/// Collects the rows of a plan's statements, up to its limit.
pub(crate) struct Batcher {
    plan: Arc<Plan>,
    columns: Vec<Values>,
    rows: usize,
    bytes: usize,
    rows_per_batch: usize,
    rows_wanted: u64,
}

impl Batcher {
    pub fn new(plan: &Arc<Plan>) -> Self {
        let columns = plan.schema.fields().iter().map(|field| Values::new(field.data_type()));
        Self {
            plan: plan.clone(),
            columns: columns.collect::<Option<_>>().expect("a plan has only types that can be built"),
            rows: 0,
            bytes: 0,
            rows_per_batch: FIRST_BATCH_ROWS,
            rows_wanted: plan.limit.unwrap_or(u64::MAX),
        }
    }

    /// Adds a value to the current row. `cell` is `None` if it could not be decoded.
    #[inline]
    pub fn push(
        &mut self,
        column: usize,
        cell: Option<Cell>,
        text: impl FnOnce() -> String,
    ) -> SourceResult<()> {
        let typed = matches!(self.plan.selected[column].read_as, ReadAs::Typed | ReadAs::TypedOrNull);
        if typed && cell.as_ref().and_then(|cell| self.columns[column].push(cell)).is_some() {
            return Ok(());
        }
        self.push_otherwise(column, cell, text)
    }

    #[cold]
    fn push_otherwise(
        &mut self,
        column: usize,
        cell: Option<Cell>,
        text: impl FnOnce() -> String,
    ) -> SourceResult<()> {
        let selected = &self.plan.selected[column];
        let as_text = match selected.read_as {
            ReadAs::Typed => return Err(self.failure(selected, &text())),
            ReadAs::TypedOrNull => false,
            ReadAs::Text => cell != Some(Cell::Null),
            ReadAs::TextIfUnreadable => {
                cell.and_then(|cell| Values::new(&selected.data_type)?.push(&cell)).is_none()
            }
        };
        if as_text {
            let text = text();
            self.columns[column]
                .push(&Cell::Bytes(text.as_bytes()))
                .ok_or_else(|| self.failure(selected, &text))
        } else {
            self.columns[column].push_null();
            Ok(())
        }
    }

    fn failure(&self, selected: &Selected, text: &str) -> SourceError {
        match selected.blamed {
            Some((table, column)) => {
                let table = &self.plan.tables[table];
                unreadable(table, &table.columns[column], text)
            }
            None => {
                let message = format!("overflow: {text} does not fit in {}", type_name(&selected.data_type));
                SourceError::new(SourceErrorKind::Query, message)
            }
        }
    }

    /// Ends a row of about this many bytes, and tells whether a batch is due.
    #[inline]
    pub fn end_row(&mut self, bytes: usize) -> bool {
        self.rows += 1;
        self.bytes += bytes;
        self.rows_wanted = self.rows_wanted.saturating_sub(1);
        self.rows >= self.rows_per_batch || self.bytes >= BATCH_BYTES
    }

    /// Whether the limit is reached. Each statement has the whole limit, so later ones can overshoot.
    #[inline]
    pub fn is_satisfied(&self) -> bool {
        self.rows_wanted == 0
    }

    /// Takes the rows collected so far, if any.
    pub fn take(&mut self) -> SourceResult<Option<RecordBatch>> {
        if self.rows == 0 {
            return Ok(None);
        }
        let columns = self.columns.iter_mut().map(Values::finish).collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows));
        (self.rows, self.bytes) = (0, 0);
        self.rows_per_batch = (self.rows_per_batch * 8).min(BATCH_ROWS);
        Ok(Some(RecordBatch::try_new_with_options(self.plan.schema.clone(), columns, &options)?))
    }
}
