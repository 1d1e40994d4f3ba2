//! Rows into Arrow batches, with the four ways to treat a value that its type cannot hold.
//!
//! A decoder first offers a value to the method for its kind, such as [`Batcher::push_int`]. Only a rare
//! type, or a value that was refused, goes through [`Batcher::push`] as a [`Cell`].

mod values;

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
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
    /// For each column, whether it is read as its own type rather than as text.
    is_typed: Vec<bool>,
    rows: usize,
    bytes: usize,
    rows_per_batch: usize,
    /// Fewer than `BATCH_ROWS` for many columns: a NULL takes little room on the wire, but a full slot here.
    most_rows: usize,
    rows_wanted: u64,
}

impl Batcher {
    pub fn new(plan: &Arc<Plan>) -> Self {
        let columns = plan.schema.fields().iter().map(|field| Values::new(field.data_type()));
        let is_typed = |selected: &Selected| matches!(selected.read_as, ReadAs::Typed | ReadAs::TypedOrNull);
        let slot = |field: &FieldRef| field.data_type().primitive_width().unwrap_or(0).max(size_of::<i64>());
        let most_rows =
            (BATCH_BYTES / plan.schema.fields().iter().map(slot).sum::<usize>().max(1)).min(BATCH_ROWS);
        Self {
            plan: plan.clone(),
            columns: columns.collect::<Option<_>>().expect("a plan has only types that can be built"),
            is_typed: plan.selected.iter().map(is_typed).collect(),
            rows: 0,
            bytes: 0,
            rows_per_batch: FIRST_BATCH_ROWS.min(most_rows),
            most_rows,
            rows_wanted: plan.limit.unwrap_or(u64::MAX),
        }
    }

    /// Only the first range starts with small batches, so that their sizes do not depend on who reads it.
    pub fn for_range(plan: &Arc<Plan>, number: u64) -> Self {
        let batcher = Self::new(plan);
        if number == 0 { batcher } else { Self { rows_per_batch: batcher.most_rows, ..batcher } }
    }

    /// Adds a number in its column's units to the current row. `None`, with nothing added, if it is refused.
    #[inline(always)]
    pub fn push_int(&mut self, column: usize, int: i64) -> Option<()> {
        self.columns[column].push_int(int)
    }

    #[inline(always)]
    pub fn push_float(&mut self, column: usize, float: f64) -> Option<()> {
        self.columns[column].push_float(float)
    }

    #[inline(always)]
    pub fn push_bytes(&mut self, column: usize, bytes: &[u8]) -> Option<()> {
        if self.is_typed[column] { self.columns[column].push_bytes(bytes) } else { None }
    }

    /// A NULL is a NULL however its column is read.
    #[inline]
    pub fn push_null(&mut self, column: usize) {
        self.columns[column].push_null();
    }

    /// Adds any value to the current row. `cell` is `None` if it could not be decoded.
    #[inline(never)]
    pub fn push(
        &mut self,
        column: usize,
        cell: Option<Cell>,
        text: impl FnOnce() -> String,
    ) -> SourceResult<()> {
        if self.is_typed[column] && cell.as_ref().and_then(|cell| self.columns[column].push(cell)).is_some() {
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
        self.rows_per_batch = (self.rows_per_batch * 8).min(self.most_rows);
        Ok(Some(RecordBatch::try_new_with_options(self.plan.schema.clone(), columns, &options)?))
    }
}
