//! Sets the rest of a stream aside: in memory while it is small, then in a temporary file.

use std::fs::File;
use std::io::{BufWriter, Seek};

use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use super::Batches;
use crate::error::{Error, ErrorKind, Result};

const IN_MEMORY_BYTES: usize = 32 << 20;

/// Reads `live` to its end, and returns a stream of the same batches. A failure is kept for that
/// stream's consumer.
pub(super) async fn drain(live: Batches) -> Batches {
    spool(live, IN_MEMORY_BYTES).await.unwrap_or_else(|error| stream::once(async { Err(error) }).boxed())
}

async fn spool(mut live: Batches, mut room: usize) -> Result<Batches> {
    let mut held = Vec::new();
    let mut file = None;
    while let Some(batch) = live.try_next().await? {
        if room > 0 {
            room = room.saturating_sub(batch.get_array_memory_size());
            held.push(Ok(batch));
        } else {
            write(&mut file, &batch).map_err(spill_error)?;
        }
    }
    let spilled = file.map(read_back).transpose().map_err(spill_error)?;
    let spilled = spilled.into_iter().flatten().map(|batch| batch.map_err(spill_error));
    Ok(stream::iter(held.into_iter().chain(spilled)).boxed())
}

type Writer = StreamWriter<BufWriter<File>>;

fn write(file: &mut Option<Writer>, batch: &RecordBatch) -> Result<(), ArrowError> {
    match file {
        Some(writer) => writer.write(batch),
        None => file
            .insert(StreamWriter::try_new_buffered(tempfile::tempfile()?, batch.schema_ref())?)
            .write(batch),
    }
}

fn read_back(writer: Writer) -> Result<StreamReader<std::io::BufReader<File>>, ArrowError> {
    let mut file = writer.into_inner()?.into_inner().map_err(|error| error.into_error())?;
    file.rewind()?;
    StreamReader::try_new_buffered(file, None)
}

fn spill_error(error: ArrowError) -> Error {
    let directory = std::env::temp_dir();
    Error::new(ErrorKind::Unavailable, format!("cannot set rows aside in {}: {error}", directory.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn batches_past_the_room_in_memory_come_back_from_the_file_in_order() {
        let batch = |n: i32| {
            let array =
                std::sync::Arc::new(arrow::array::Int32Array::from(vec![n, n + 1])) as arrow::array::ArrayRef;
            RecordBatch::try_from_iter([("n", array)]).unwrap()
        };
        let batches: Vec<_> = (0..5).map(batch).collect();
        let spooled = spool(stream::iter(batches.clone()).map(Ok).boxed(), 1).await.unwrap();
        assert_eq!(spooled.try_collect::<Vec<_>>().await.unwrap(), batches);
    }
}
