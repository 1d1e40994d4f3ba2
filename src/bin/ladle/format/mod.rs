//! Printing a result batch by batch, as it arrives: as a table, or in one of the library's file formats.

mod bars;
mod fitted;
mod layout;
mod table;

use std::io::{self, Write};

use ladle::arrow::datatypes::SchemaRef;
use ladle::arrow::record_batch::RecordBatch;
pub use ladle::format::printable;
use ladle::format::{Options, Writer};

use crate::failure::Failure;
use crate::output::Output;
pub use bars::Bars;
pub use fitted::{Expanded, Fit, Fitted};
pub use layout::head;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Spreadsheet,
    Tsv,
    Json,
    Jsonl,
    Markdown,
    Arrow,
    Parquet,
}

impl Format {
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Arrow | Self::Parquet)
    }

    fn of_file(self) -> Option<ladle::format::Format> {
        clap::ValueEnum::to_possible_value(&self)?.get_name().parse().ok()
    }
}

/// A result is one `Start`, any `Rows`, and an `End` unless it failed or was cancelled.
pub enum Event {
    Start(SchemaRef),
    Rows(RecordBatch),
    End,
}

/// Turns one result into bytes. Without `finish` it writes no ending, so that a broken-off result does
/// not pass for a whole one.
pub trait Encoder {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()>;

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()>;
}

pub struct Printer {
    output: Output,
    format: Format,
    null: String,
    as_records: bool,
    has_printed: bool,
}

impl Printer {
    pub fn new(output: Output) -> Self {
        Self { output, format: Format::Table, null: String::new(), as_records: false, has_printed: false }
    }

    /// For the results to come.
    pub fn restyle(&mut self, format: Format, null: String, as_records: bool) {
        (self.format, self.null, self.as_records) = (format, null, as_records);
    }

    pub fn has_printed(&self) -> bool {
        self.has_printed
    }

    pub fn print(&mut self, mut events: impl Iterator<Item = Event>, is_plan: bool) -> Result<(), Failure> {
        // A statement that fails before its first row prints nothing, not even a header.
        let (Some(Event::Start(schema)), Some(first)) = (events.next(), events.next()) else { return Ok(()) };
        if self.has_printed && self.format == Format::Parquet {
            return Err(Failure::Message("a Parquet file holds one result, and this is a second".to_owned()));
        }
        let written = self.write(schema, std::iter::once(first).chain(events), is_plan);
        let whole = matches!(written, Ok(true));
        self.has_printed |= whole;
        written.and(self.output.end_result(whole)).map_err(|error| self.output.failure(error))
    }

    /// Whether the result came to its end.
    fn write(
        &mut self,
        schema: SchemaRef,
        events: impl Iterator<Item = Event>,
        is_plan: bool,
    ) -> io::Result<bool> {
        let out = &mut self.output;
        if self.has_printed && matches!(self.format, Format::Table | Format::Markdown) {
            out.write_all(b"\n")?;
        }
        let mut encoder = match self.format {
            Format::Table if self.as_records && !is_plan => {
                Box::new(Fitted::new(schema, &self.null, Fit::RECORDS))
            }
            format => encoder(format, schema, &self.null, is_plan, !self.has_printed)?,
        };
        for event in events {
            let Event::Rows(batch) = event else {
                encoder.finish(out)?;
                return out.flush().map(|()| true);
            };
            encoder.rows(&batch, out)?;
            out.flush()?;
        }
        Ok(false)
    }
}

pub fn encoder(
    format: Format,
    schema: SchemaRef,
    null: &str,
    is_plan: bool,
    is_first: bool,
) -> io::Result<Box<dyn Encoder>> {
    Ok(match format {
        Format::Table if is_plan => Box::new(table::Plan(schema)),
        Format::Table => match Bars::new(&schema) {
            Some(bars) => Box::new((table::Table::new(bars.schema(), null), bars)),
            None => Box::new(table::Table::new(schema, null)),
        },
        file => {
            let mut options = file.of_file().map(Options::new).expect("only a table is not a file format");
            options.null = null.to_owned();
            options.byte_order_mark &= is_first;
            Box::new(Writer::new(Vec::new(), schema, &options)?)
        }
    })
}

impl Encoder for Writer<Vec<u8>> {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        self.write(batch)?;
        out.write_all(self.get_mut().drain(..).as_slice())
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        Writer::finish(self)?;
        out.write_all(self.get_mut())
    }
}
