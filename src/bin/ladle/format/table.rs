//! Results for people to read. No value is ever cut.

use std::io::{self, Write};

use ladle::arrow::datatypes::SchemaRef;
use ladle::arrow::record_batch::RecordBatch;
use ladle::format::Cells;
use unicode_width::UnicodeWidthStr;

use super::{Encoder, printable};

/// Rows are held back until there are this many to measure. Later ones can still widen a column.
pub const MEASURED_ROWS: usize = 1_000;
/// A longer value sticks out, so that one document does not pad every other row to its length.
const WIDEST_COLUMN: usize = 200;

pub struct Table {
    schema: SchemaRef,
    null: String,
    /// `None` once it is written.
    header: Option<Vec<String>>,
    held: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl Table {
    pub fn new(schema: SchemaRef, null: &str) -> Self {
        let header: Vec<String> = schema.fields().iter().map(|field| printable(field.name())).collect();
        let widths = header.iter().map(|name| name.width()).collect();
        Self { schema, null: printable(null), header: Some(header), held: Vec::new(), widths }
    }

    fn write_held(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let mut text = String::new();
        if let Some(header) = self.header.take() {
            text += &self.rule(["┌", "┬", "┐"]);
            self.push_row(&header, &mut text);
            text += &self.rule(["├", "┼", "┤"]);
        }
        for row in std::mem::take(&mut self.held) {
            self.push_row(&row, &mut text);
        }
        out.write_all(text.as_bytes())
    }

    fn rule(&self, corners: [&str; 3]) -> String {
        rule(self.widths.iter().copied(), corners)
    }

    fn push_row(&self, row: &[String], out: &mut String) {
        for ((cell, width), field) in row.iter().zip(&self.widths).zip(self.schema.fields()) {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            let [first, second] =
                if field.data_type().is_numeric() { [&padding, cell] } else { [cell, &padding] };
            out.extend(["│ ", first, second, " "]);
        }
        out.push_str("│\n");
    }
}

impl Encoder for Table {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        let columns = Cells::of_batch(&self.schema, batch)?;
        let mut buffer = String::new();
        for row in 0..batch.num_rows() {
            let mut shown = Vec::with_capacity(columns.len());
            for (cells, width) in columns.iter().zip(&mut self.widths) {
                let cell = cells.text(row, &mut buffer)?;
                let cell = cell.map_or_else(|| self.null.clone(), |text| cell_text(text, &self.null));
                *width = cell.width().min(WIDEST_COLUMN).max(*width);
                shown.push(cell);
            }
            self.held.push(shown);
        }
        if self.header.is_none() || self.held.len() >= MEASURED_ROWS { self.write_held(out) } else { Ok(()) }
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.write_held(out)?;
        out.write_all(self.rule(["└", "┴", "┘"]).as_bytes())
    }
}

/// A value that would read as NULL is put in quotes.
pub fn cell_text(value: &str, null: &str) -> String {
    let text = printable(value);
    if text == null { format!("\"{text}\"") } else { text }
}

pub fn rule(widths: impl Iterator<Item = usize>, [left, middle, right]: [&str; 3]) -> String {
    let spans: Vec<String> = widths.map(|width| "─".repeat(width + 2)).collect();
    format!("{left}{}{right}\n", spans.join(middle))
}

/// What EXPLAIN returns, as its bare lines.
pub struct Plan(pub SchemaRef);

impl Encoder for Plan {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        let (mut text, mut buffer) = (String::new(), String::new());
        for cells in Cells::of_batch(&self.0, batch)? {
            for row in 0..batch.num_rows() {
                let lines = cells.text(row, &mut buffer)?.unwrap_or_default().split('\n');
                text.extend(lines.map(|line| printable(line) + "\n"));
            }
        }
        out.write_all(text.as_bytes())
    }

    fn finish(&mut self, _: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }
}
