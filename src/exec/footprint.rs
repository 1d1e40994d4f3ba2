//! How much memory a batch takes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, GenericListArray, OffsetSizeTrait, UInt32Array};
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::record_batch::RecordBatch;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use futures::TryStreamExt;

use super::Batches;
use super::batches::{assemble, take};
use super::memory::Reservation;
use crate::error::Result;

/// The bookkeeping of one array, which matters where batches have few rows.
const ARRAY_BYTES: usize = 128;

/// The bytes of its own rows. A slice keeps more than that alive.
pub(super) fn value_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|array| array_bytes(array)).sum()
}

/// A batch that is fit to be kept, and the bytes that keeping it takes. Rows that are a small part of
/// their buffers are copied out.
pub(super) fn compact(batch: RecordBatch) -> Result<(RecordBatch, usize)> {
    let overhead = ARRAY_BYTES * (batch.num_columns() + 1);
    let (values, buffers) = (value_bytes(&batch), get_record_batch_memory_size(&batch));
    if buffers <= 2 * values + overhead {
        return Ok((batch, buffers + overhead));
    }
    let rows = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
    Ok((without_unused_text(&take(&batch, &rows)?)?, values + overhead))
}

/// All rows as one batch, if `memory` has room for them, a copy and `row_bytes` more for each.
pub(super) async fn collect_within(
    mut batches: Batches,
    schema: &SchemaRef,
    row_bytes: usize,
    memory: &mut Reservation,
) -> Result<RecordBatch> {
    let mut held = Vec::new();
    while let Some(batch) = batches.try_next().await? {
        let (batch, bytes) = compact(batch)?;
        memory.require(2 * bytes + row_bytes * batch.num_rows(), "the rows that are needed all at once")?;
        held.push(batch);
    }
    Ok(concat_batches(schema, &held)?)
}

/// Views of text share their buffers with the array that they were taken from.
pub(super) fn without_unused_text(batch: &RecordBatch) -> Result<RecordBatch> {
    let own = |array: &ArrayRef| -> ArrayRef {
        match array.data_type() {
            DataType::Utf8View => Arc::new(array.as_string_view().gc()),
            DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
            _ => array.clone(),
        }
    };
    assemble(batch.schema(), batch.columns().iter().map(own).collect(), batch.num_rows())
}

fn array_bytes(array: &dyn Array) -> usize {
    let views = array.len() * size_of::<u128>();
    match array.data_type() {
        DataType::List(_) => list_bytes(array.as_list::<i32>()),
        DataType::LargeList(_) => list_bytes(array.as_list::<i64>()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(|field| array_bytes(field)).sum(),
        DataType::Utf8View => views + array.as_string_view().total_buffer_bytes_used(),
        DataType::BinaryView => views + array.as_binary_view().total_buffer_bytes_used(),
        _ => array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size()),
    }
}

fn list_bytes<O: OffsetSizeTrait>(lists: &GenericListArray<O>) -> usize {
    let offsets = lists.value_offsets();
    let (start, end) = (offsets[0].as_usize(), offsets[lists.len()].as_usize());
    size_of_val(offsets) + array_bytes(&lists.values().slice(start, end - start))
}
