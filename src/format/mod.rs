//! Results as CSV, JSON, Parquet and other files: what `COPY` and the command line write.
//!
//! A [`Writer`] encodes batches into any [`Write`], and an [`OutputFile`] replaces a file all at once. As
//! parts of `std::io`, they fail with its errors.
//!
//! ```
//! use ladle::format::{Format, Options, Writer};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let result = ladle::blocking::Engine::new()?.session().run("SELECT 1.50 AS price, 'a,b' AS name")?;
//! let mut writer = Writer::new(Vec::new(), result.schema(), &Options::new(Format::Csv))?;
//! for batch in result {
//!     writer.write(&batch?)?;
//! }
//! writer.finish()?;
//! assert_eq!(writer.into_inner(), b"price,name\n1.50,\"a,b\"\n");
//! # Ok(())
//! # }
//! ```

mod binary;
mod cells;
mod delimited;
mod file;
mod json;
mod options;
mod staging;
mod temporal;

use std::collections::HashSet;
use std::fmt::{self, Write as _};
use std::io::{self, Write};

use arrow::datatypes::{Schema, SchemaRef};
use arrow::record_batch::RecordBatch;

pub use cells::Cells;
pub(crate) use cells::has_free_scale;
use delimited::{Delimited, Dialect};
pub use file::OutputFile;
pub(crate) use file::{DATABASE_REFUSAL, database_behind};
pub use options::{Format, Options};

/// Writes one result, batch by batch. It does its own buffering.
pub struct Writer<W> {
    /// `None` once it has finished.
    encoder: Option<Box<dyn Encoder>>,
    schema: SchemaRef,
    out: W,
}

impl<W: Write> Writer<W> {
    /// A writer of batches with these columns. Nothing reaches `out` yet.
    pub fn new(out: W, schema: SchemaRef, options: &Options) -> io::Result<Self> {
        options.check().map_err(misuse)?;
        let columns = schema.clone();
        let encoder: Box<dyn Encoder> = match options.format {
            Format::Csv => Box::new(Delimited::new(Dialect::Csv, columns, options)),
            Format::Spreadsheet => Box::new(Delimited::new(Dialect::Spreadsheet, columns, options)),
            Format::Tsv => Box::new(Delimited::new(Dialect::Tsv, columns, options)),
            Format::Markdown => Box::new(Delimited::new(Dialect::Markdown, columns, options)),
            Format::Json => Box::new(json::Json::array(columns)),
            Format::Jsonl => Box::new(json::Json::lines(columns)),
            Format::Arrow => Box::new(binary::Ipc::new(columns)?),
            Format::Parquet => Box::new(binary::Parquet::new(columns)?),
        };
        Ok(Self { encoder: Some(encoder), schema, out })
    }

    /// Writes more rows. Only Parquet holds rows back, until a row group is full.
    pub fn write(&mut self, batch: &RecordBatch) -> io::Result<()> {
        let types = self.schema.fields().iter().map(|field| field.data_type());
        if !types.eq(batch.columns().iter().map(|column| column.data_type())) {
            return Err(misuse("the batch does not have the writer's columns"));
        }
        self.encoder.as_mut().ok_or_else(|| misuse("the writer has finished"))?.rows(batch, &mut self.out)
    }

    /// Writes the ending and flushes. Dropping a writer does neither, so that a JSON or Parquet result that
    /// was broken off does not pass for a whole one.
    pub fn finish(&mut self) -> io::Result<()> {
        if let Some(mut encoder) = self.encoder.take() {
            encoder.finish(&mut self.out)?;
        }
        self.out.flush()
    }

    /// Where it writes.
    pub fn get_mut(&mut self) -> &mut W {
        &mut self.out
    }

    /// Gives up where it writes.
    pub fn into_inner(self) -> W {
        self.out
    }
}

impl<W> fmt::Debug for Writer<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").field("schema", &self.schema).finish_non_exhaustive()
    }
}

trait Encoder: Send {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()>;

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()>;
}

fn misuse(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

/// The column names, with `_2`, `_3`... on repeats, for formats in which a name is a key.
pub(crate) fn distinct_names(schema: &Schema) -> Vec<String> {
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
