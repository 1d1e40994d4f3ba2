//! Reshaping batches. Their fields are named after the ids of their columns.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::{cast, concat_batches, interleave_record_batch, take_arrays};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::record_batch::{RecordBatch, RecordBatchOptions};
use arrow::row::{RowConverter, Rows, SortField};
use futures::TryStreamExt;

use super::Batches;
use crate::error::{Error, Result};
use crate::plan::ColumnId;

/// The most rows in a batch that an operator makes.
pub(super) const BATCH_ROWS: usize = 8192;

/// Unlike Arrow's constructors and kernels, this and the functions below work with no columns.
pub(crate) fn assemble(schema: SchemaRef, arrays: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    Ok(RecordBatch::try_new_with_options(
        schema,
        arrays,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

/// The same columns, by position, under another schema.
pub(crate) fn relabel(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    // The fields within a list or a struct may differ in name and nullability.
    let arrays = batch.columns().iter().zip(schema.fields()).map(|(array, field)| {
        let same = array.data_type() == field.data_type();
        if same { Ok(array.clone()) } else { cast(array, field.data_type()) }
    });
    assemble(schema.clone(), arrays.collect::<Result<_, _>>()?, batch.num_rows())
}

pub(crate) fn select(batch: &RecordBatch, columns: &[ColumnId]) -> Result<RecordBatch> {
    let ids = batch.schema_ref().fields().iter().map(|field| ColumnId::of_name(field.name()));
    if ids.clone().eq(columns.iter().copied().map(Some)) {
        return Ok(batch.clone());
    }
    let positions: HashMap<_, _> = ids.zip(0..).collect();
    let position = |id: &ColumnId| {
        positions
            .get(&Some(*id))
            .copied()
            .ok_or_else(|| Error::internal(format!("a batch lacks column {}", id.name())))
    };
    Ok(batch.project(&columns.iter().map(position).collect::<Result<Vec<usize>>>()?)?)
}

pub(super) fn arrays(batch: &RecordBatch, columns: &[ColumnId]) -> Result<Vec<ArrayRef>> {
    Ok(select(batch, columns)?.columns().to_vec())
}

/// The rows at these positions; a NULL position gives a row of NULLs.
pub(super) fn take(batch: &RecordBatch, positions: &UInt32Array) -> Result<RecordBatch> {
    assemble(batch.schema(), take_arrays(batch.columns(), positions, None)?, positions.len())
}

/// The rows at these places, each a batch and a row in it. There must be a batch.
pub(super) fn gather(batches: &[RecordBatch], places: &[(usize, usize)]) -> Result<RecordBatch> {
    if batches[0].num_columns() == 0 {
        return assemble(batches[0].schema(), Vec::new(), places.len());
    }
    Ok(interleave_record_batch(&batches.iter().collect::<Vec<_>>(), places)?)
}

/// Adds a column for an operator's own use. It has no id, so `select` drops it.
pub(super) fn with_column(batch: &RecordBatch, name: &str, array: ArrayRef) -> Result<RecordBatch> {
    let schema = Schema::new(vec![Field::new(name, array.data_type().clone(), true)]);
    let rows = batch.num_rows();
    side_by_side(&[batch.clone(), assemble(Arc::new(schema), vec![array], rows)?], rows)
}

/// The columns of several batches that have `rows` rows each.
pub(super) fn side_by_side(parts: &[RecordBatch], rows: usize) -> Result<RecordBatch> {
    let fields: Vec<_> = parts.iter().flat_map(|part| part.schema_ref().fields().iter().cloned()).collect();
    let arrays = parts.iter().flat_map(|part| part.columns().iter().cloned()).collect();
    assemble(Arc::new(Schema::new(fields)), arrays, rows)
}

pub(super) async fn collect(batches: Batches, schema: &SchemaRef) -> Result<RecordBatch> {
    Ok(concat_batches(schema, &batches.try_collect::<Vec<_>>().await?)?)
}

/// Cuts a large batch into ordinary ones.
pub(super) fn slices(batch: &RecordBatch) -> impl Iterator<Item = RecordBatch> {
    let rows = batch.num_rows();
    (0..rows).step_by(BATCH_ROWS).map(move |start| batch.slice(start, BATCH_ROWS.min(rows - start)))
}

/// Each row as bytes that are equal, and ordered, as the rows are.
pub(super) fn encode(arrays: &[ArrayRef], rows: usize) -> Result<Rows> {
    let filler: [ArrayRef; 1] = [Arc::new(arrow::array::NullArray::new(rows))];
    let arrays = if arrays.is_empty() { &filler } else { arrays };
    let fields = arrays.iter().map(|array| SortField::new(array.data_type().clone())).collect();
    Ok(RowConverter::new(fields)?.convert_columns(arrays)?)
}

/// The positions of a batch's rows in an order that depends on their values alone.
pub(super) fn canonical_order(batch: &RecordBatch) -> Result<Vec<u32>> {
    let rows = encode(batch.columns(), batch.num_rows())?;
    let mut order: Vec<u32> = (0..batch.num_rows() as u32).collect();
    order.sort_unstable_by_key(|&row| rows.row(row as usize));
    Ok(order)
}
