//! A table with bars beside it, for a histogram.

use std::io::{self, Write};
use std::sync::Arc;

use ladle::arrow::array::{AsArray, StringArray};
use ladle::arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef};
use ladle::arrow::record_batch::RecordBatch;

use super::Encoder;
use super::table::Table;

/// The width of the longest bar, in characters.
const WIDTH: f64 = 24.0;
const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

pub struct Bars {
    schema: SchemaRef,
    /// The column that is drawn.
    drawn: usize,
}

impl Bars {
    /// `None` unless the engine has marked a column to be drawn.
    pub fn new(schema: &Schema) -> Option<Self> {
        let drawn = schema.fields().iter().position(|field| field.metadata().contains_key("ladle.bars"))?;
        let fields = schema.fields().iter().cloned().chain([Arc::new(Field::new("", DataType::Utf8, true))]);
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Some(Self { schema, drawn })
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// The rows with a column of bars.
    pub fn draw(&self, batch: &RecordBatch) -> io::Result<RecordBatch> {
        let lengths = batch.column(self.drawn).as_primitive_opt::<Float64Type>();
        let lengths = lengths.ok_or_else(|| io::Error::other("bars are drawn of numbers"))?.values();
        let longest = lengths.iter().copied().fold(0.0, f64::max);
        let bars = lengths.iter().map(|length| {
            let eighths = ((8.0 * WIDTH * length / longest).round() as usize).max(1);
            "█".repeat(eighths / 8) + EIGHTHS[eighths % 8]
        });
        let mut columns = batch.columns().to_vec();
        columns.push(Arc::new(StringArray::from_iter_values(bars)));
        RecordBatch::try_new(self.schema(), columns).map_err(io::Error::other)
    }
}

impl Encoder for (Table, Bars) {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        self.0.rows(&self.1.draw(batch)?, out)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.0.finish(out)
    }
}
