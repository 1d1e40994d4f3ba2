//! Rows on their way through a shuffle, with two more columns.
//!
//! The first is an address. datafusion-distributed shuffles only by hash, so a router picks the partition, and
//! the address is a number that hashes to it.
//!
//! The second is NULL except in a closing row, which each task sends to each partition as its last. A stream that is cut
//! short can end as a whole one does, so an input is complete only once all closing rows are in.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, UInt32Array, new_null_array};
use arrow::compute::{concat_batches, filter_record_batch, is_null};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use arrow::record_batch::RecordBatch;
use async_fn_stream::try_fn_stream;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::Partitioning;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::repartition::BatchPartitioner;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::faults;
use super::node::Physical;
use super::tally::{Tallies, Tally};
use crate::error::{EngineResult, Error, Result};
use crate::exec::{Batches, assemble, relabel};
use crate::plan::Crew;

const ADDRESS: &str = "address";
const OWN_COLUMNS: usize = 2;
/// Small parcels for one partition wait until they have so many rows or bytes together.
const FULL: Size = Size { rows: 4096, bytes: 256 << 10 };

#[derive(Default)]
struct Size {
    rows: usize,
    bytes: usize,
}

#[derive(Serialize, Deserialize)]
struct Closing {
    task: usize,
    tallies: Vec<Tally>,
}

pub(super) fn schema(rows: &Schema) -> SchemaRef {
    let own = [Field::new(ADDRESS, DataType::UInt32, false), Field::new("closing", DataType::Binary, true)];
    Arc::new(Schema::new(
        own.into_iter().map(Arc::new).chain(rows.fields().iter().cloned()).collect::<Vec<_>>(),
    ))
}

pub(super) fn by_address(partitions: usize) -> Partitioning {
    Partitioning::Hash(vec![Arc::new(Column::new(ADDRESS, 0))], partitions)
}

pub(super) struct Packer {
    rows: SchemaRef,
    parcels: SchemaRef,
    /// By partition.
    addresses: Vec<u32>,
}

impl Packer {
    /// Finds the addresses by giving numbers to the partitioner that the shuffle uses.
    pub fn new(rows: SchemaRef, destinations: usize) -> Result<Self> {
        // That so many miss a partition has a chance of e^-32.
        let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..32 * destinations as u32));
        let mut partitioner =
            BatchPartitioner::try_new(by_address(destinations), Time::new(), 0, 1).lift()?;
        let mut addresses = vec![None; destinations];
        for dealt in partitioner.partition_iter(RecordBatch::try_from_iter([(ADDRESS, numbers)])?).lift()? {
            let (partition, numbers) = dealt.lift()?;
            addresses[partition] = numbers.column(0).as_primitive::<UInt32Type>().values().first().copied();
        }
        let addresses = addresses
            .into_iter()
            .collect::<Option<_>>()
            .ok_or_else(|| Error::internal("a partition has no address"))?;
        Ok(Self { parcels: schema(&rows), rows, addresses })
    }

    pub fn pack(&self, partition: usize, batch: &RecordBatch) -> Result<RecordBatch> {
        let closing = new_null_array(&DataType::Binary, batch.num_rows());
        self.parcel(
            vec![self.addresses[partition]; batch.num_rows()],
            closing,
            relabel(batch, &self.rows)?.columns(),
        )
    }

    /// All that a task sends: the same rows in fuller parcels, and then the closing rows.
    pub fn dispatch(self: Arc<Self>, mut parcels: Batches, task: usize, tallies: Tallies) -> Batches {
        let fuller = try_fn_stream(|out| async move {
            let mut by_address: HashMap<u32, (Vec<RecordBatch>, Size)> = HashMap::new();
            while let Some(parcel) = parcels.try_next().await? {
                let Some(address) = parcel.column(0).as_primitive::<UInt32Type>().values().first() else {
                    continue;
                };
                let (waiting, size) = by_address.entry(*address).or_default();
                size.rows += parcel.num_rows();
                size.bytes += parcel.get_array_memory_size();
                waiting.push(parcel);
                if size.rows >= FULL.rows || size.bytes >= FULL.bytes {
                    *size = Size::default();
                    out.emit(concat_batches(&self.parcels, &std::mem::take(waiting))?).await;
                }
            }
            for (waiting, _) in by_address.into_values().filter(|(waiting, _)| !waiting.is_empty()) {
                out.emit(concat_batches(&self.parcels, &waiting)?).await;
            }
            out.emit(self.close(task, tallies.take())?).await;
            Ok(())
        });
        fuller.boxed()
    }

    /// A closing row for each partition. The first gets the tallies.
    fn close(&self, task: usize, mut tallies: Vec<Tally>) -> Result<RecordBatch> {
        let closings = self
            .addresses
            .iter()
            .map(|_| rmp_serde::to_vec(&Closing { task, tallies: std::mem::take(&mut tallies) }));
        let closings =
            BinaryArray::from_iter_values(closings.collect::<Result<Vec<_>, _>>().map_err(Error::internal)?);
        let nulls: Vec<_> = self
            .rows
            .fields()
            .iter()
            .map(|field| new_null_array(field.data_type(), closings.len()))
            .collect();
        self.parcel(self.addresses.clone(), Arc::new(closings), &nulls)
    }

    fn parcel(&self, addresses: Vec<u32>, closing: ArrayRef, columns: &[ArrayRef]) -> Result<RecordBatch> {
        let count = addresses.len();
        let own: [ArrayRef; OWN_COLUMNS] = [Arc::new(UInt32Array::from(addresses)), closing];
        assemble(self.parcels.clone(), [&own, columns].concat(), count)
    }
}

/// The rows that `shuffle` has for one partition. Its stage starts when they are first pulled.
pub(super) fn unpack(
    (shuffle, partition, context): (Physical, usize, Arc<TaskContext>),
    crew: Crew,
    rows: SchemaRef,
    tallies: Tallies,
) -> Batches {
    let batches = try_fn_stream(|out| async move {
        let mut parcels = shuffle.execute(partition, context).map_err(faults::from_wire)?;
        let mut closed = vec![false; crew.tasks];
        while let Some(mut parcel) = parcels.try_next().await.map_err(faults::from_wire)? {
            let closings = parcel.column(1).as_binary::<i32>();
            if closings.null_count() < closings.len() {
                for bytes in closings.iter().flatten() {
                    let closing: Closing = rmp_serde::from_slice(bytes).map_err(Error::internal)?;
                    closed[closing.task] = true;
                    tallies.add(closing.tallies);
                }
                parcel = filter_record_batch(&parcel, &is_null(closings)?)?;
            }
            out.emit(assemble(rows.clone(), parcel.columns()[OWN_COLUMNS..].to_vec(), parcel.num_rows())?)
                .await;
        }
        match closed.iter().position(|is_closed| !is_closed) {
            Some(task) => Err(faults::stopped(&crew.addresses[crew.worker_of(task)])),
            None => Ok(()),
        }
    });
    batches.boxed()
}
