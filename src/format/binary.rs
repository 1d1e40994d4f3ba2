//! Arrow IPC streams and Parquet files.

use std::io::{self, Write};
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::datatypes::{DataType, Field, Fields, IntervalUnit, Schema, SchemaRef};
use arrow::ipc::writer::StreamWriter;
use arrow::record_batch::RecordBatch;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::cells::{Cells, has_free_scale};
use super::{Encoder, distinct_names};

/// A row group is held in memory until it is complete, and once more while it is written.
const ROW_GROUP_BYTES: usize = 8 << 20;

pub struct Ipc(StreamWriter<Vec<u8>>);

impl Ipc {
    pub fn new(schema: SchemaRef) -> io::Result<Self> {
        StreamWriter::try_new(Vec::new(), &schema).map(Self).map_err(io::Error::other)
    }
}

impl Encoder for Ipc {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        self.0.write(batch).map_err(io::Error::other)?;
        drain(self.0.get_mut(), out)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.0.finish().map_err(io::Error::other)?;
        drain(self.0.get_mut(), out)
    }
}

pub struct Parquet {
    schema: SchemaRef,
    writer: ArrowWriter<Vec<u8>>,
}

impl Parquet {
    pub fn new(result: SchemaRef) -> io::Result<Self> {
        let fields = result.fields().iter().zip(distinct_names(&result)).map(|(field, name)| {
            let field = Field::clone(field).with_name(name);
            if is_storable(field.data_type()) {
                field
            } else {
                field.with_data_type(DataType::Utf8).with_nullable(true)
            }
        });
        let schema = Arc::new(Schema::new(fields.collect::<Fields>()));
        let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
        let writer =
            ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties)).map_err(io::Error::other)?;
        Ok(Self { schema, writer })
    }
}

impl Encoder for Parquet {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        let columns = batch.columns().iter().zip(self.schema.fields()).map(|(column, field)| {
            if is_storable(column.data_type()) { Ok(column.clone()) } else { as_text(column, field) }
        });
        let batch = RecordBatch::try_new(self.schema.clone(), columns.collect::<io::Result<_>>()?);
        self.writer.write(&batch.map_err(io::Error::other)?).map_err(io::Error::other)?;
        if self.writer.in_progress_size() > ROW_GROUP_BYTES {
            self.writer.flush().map_err(io::Error::other)?;
        }
        drain(self.writer.inner_mut(), out)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.writer.finish().map_err(io::Error::other)?;
        drain(self.writer.inner_mut(), out)
    }
}

/// Parquet has no union, no empty struct, no negative scale, and no interval finer than a millisecond.
fn is_storable(data_type: &DataType) -> bool {
    match data_type {
        DataType::Interval(IntervalUnit::MonthDayNano) | DataType::Union(..) => false,
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => *scale >= 0,
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::Map(item, _) => is_storable(item.data_type()),
        DataType::Struct(fields) => {
            !fields.is_empty() && fields.iter().all(|field| is_storable(field.data_type()))
        }
        DataType::Dictionary(_, values) => is_storable(values),
        _ => true,
    }
}

fn as_text(column: &ArrayRef, field: &Field) -> io::Result<ArrayRef> {
    let (cells, mut buffer) = (Cells::new(column, has_free_scale(field))?, String::new());
    let texts = (0..column.len()).map(|row| Ok(cells.text(row, &mut buffer)?.map(str::to_owned)));
    Ok(Arc::new(texts.collect::<io::Result<StringArray>>()?))
}

fn drain(encoded: &mut Vec<u8>, out: &mut dyn Write) -> io::Result<()> {
    out.write_all(encoded)?;
    encoded.clear();
    Ok(())
}
