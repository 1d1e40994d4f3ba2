//! The output formats. Each writes a result batch by batch, as it arrives.

mod bars;
mod binary;
mod cells;
mod delimited;
mod json;
mod table;
mod temporal;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::fmt::Write as _;
use std::io::{self, Write};

use ladle::arrow::datatypes::{Schema, SchemaRef};
use ladle::arrow::record_batch::RecordBatch;

use crate::failure::Failure;
use crate::output::Output;
use delimited::{Delimited, Dialect};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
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
}

/// A result is one `Start`, any `Rows`, and an `End` unless it failed or was cancelled.
pub enum Event {
    Start(SchemaRef),
    Rows(RecordBatch),
    End,
}

/// Turns one result into bytes. Without `finish` it writes no ending, so that a broken-off result does
/// not pass for a whole one.
trait Encoder {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()>;

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()>;
}

pub struct Printer {
    output: Output,
    format: Format,
    null: String,
    has_printed: bool,
}

impl Printer {
    pub fn new(output: Output, format: Format, null: String) -> Self {
        Self { output, format, null, has_printed: false }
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
        let mut encoder = encoder(self.format, schema, &self.null, is_plan)?;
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

fn encoder(format: Format, schema: SchemaRef, null: &str, is_plan: bool) -> io::Result<Box<dyn Encoder>> {
    Ok(match format {
        Format::Table if is_plan => Box::new(table::Plan(schema)),
        Format::Table => match bars::Bars::new(&schema, null) {
            Some(bars) => Box::new(bars),
            None => Box::new(table::Table::new(schema, null)),
        },
        Format::Csv => Box::new(Delimited::new(Dialect::Csv, schema, null)),
        Format::Tsv => Box::new(Delimited::new(Dialect::Tsv, schema, null)),
        Format::Markdown => Box::new(Delimited::new(Dialect::Markdown, schema, null)),
        Format::Json => Box::new(json::Json::array(schema)),
        Format::Jsonl => Box::new(json::Json::lines(schema)),
        Format::Arrow => Box::new(binary::Ipc::new(schema)?),
        Format::Parquet => Box::new(binary::Parquet::new(schema)?),
    })
}

/// The column names, with `_2`, `_3`... on repeats, for formats in which a name is a key.
fn distinct_names(schema: &Schema) -> Vec<String> {
    let names = || schema.fields().iter().map(|field| field.name());
    let mut taken: HashSet<String> = names().cloned().collect();
    let mut seen = HashSet::new();
    let distinct = |name: &String| {
        if seen.insert(name.clone()) {
            return name.clone();
        }
        (2..)
            .map(|n| format!("{name}_{n}"))
            .find(|name| taken.insert(name.clone()))
            .expect("numbers do not end")
    };
    names().map(distinct).collect()
}

/// The text on one line, with no character that a terminal would act on.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let moves_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || moves_text {
            let _ = write!(shown, "{}", c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}
