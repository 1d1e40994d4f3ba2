//! CSV, TSV and Markdown: a header, then a line for each row.

use std::io::{self, Write};

use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;

use super::cells::Cells;
use super::{Encoder, Options, printable};

/// A spreadsheet evaluates a cell that starts with one of these. Some take the full-width forms too.
const FORMULA_SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Csv,
    Spreadsheet,
    Tsv,
    Markdown,
}

pub struct Delimited {
    style: Style,
    schema: SchemaRef,
    unwritten: String,
}

struct Style {
    dialect: Dialect,
    /// What stands before a line's cells, between them and after them.
    punctuation: [String; 3],
    delimiter: char,
    null: String,
}

impl Delimited {
    pub fn new(dialect: Dialect, schema: SchemaRef, options: &Options) -> Self {
        let style = Style::new(dialect, options);
        let [open, separator, close] = &style.punctuation;
        let line = |cells: Vec<String>| format!("{open}{}{close}", cells.join(separator.as_str()));
        let name = |name: &str| {
            let mut cell = String::new();
            style.push_value(name, "", false, &mut cell);
            cell
        };
        let mut start = String::from(if options.byte_order_mark { "\u{feff}" } else { "" });
        if options.header {
            start += &line(schema.fields().iter().map(|field| name(field.name())).collect());
        }
        if dialect == Dialect::Markdown {
            let alignment = |numeric| if numeric { "---:" } else { "---" }.to_owned();
            start += &line(
                schema.fields().iter().map(|field| alignment(field.data_type().is_numeric())).collect(),
            );
        }
        Self { style, schema, unwritten: start }
    }

    fn drain(&mut self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(self.unwritten.as_bytes())?;
        self.unwritten.clear();
        Ok(())
    }
}

impl Encoder for Delimited {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        let Self { style, schema, unwritten } = self;
        let [open, separator, close] = &style.punctuation;
        let columns = Cells::of_batch(schema, batch)?;
        let numeric: Vec<bool> = schema.fields().iter().map(|field| field.data_type().is_numeric()).collect();
        let mut buffer = String::new();
        for row in 0..batch.num_rows() {
            unwritten.push_str(open);
            for (position, cells) in columns.iter().enumerate() {
                if position > 0 {
                    unwritten.push_str(separator);
                }
                match cells.text(row, &mut buffer)? {
                    Some(text) => style.push_value(text, &style.null, numeric[position], unwritten),
                    None if style.dialect == Dialect::Markdown => push_markdown(&style.null, unwritten),
                    None => unwritten.push_str(&style.null),
                }
            }
            unwritten.push_str(close);
        }
        self.drain(out)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.drain(out)
    }
}

impl Style {
    fn new(dialect: Dialect, options: &Options) -> Self {
        let delimiter = options.delimiter.to_string();
        let punctuation = match dialect {
            Dialect::Csv => ["", &delimiter, "\n"],
            Dialect::Spreadsheet => ["", &delimiter, "\r\n"],
            Dialect::Tsv => ["", "\t", "\n"],
            Dialect::Markdown => ["| ", " | ", " |\n"],
        };
        let punctuation = punctuation.map(str::to_owned);
        Self { dialect, punctuation, delimiter: options.delimiter, null: options.null.clone() }
    }

    /// A value that would read as NULL is put in quotes.
    fn push_value(&self, text: &str, null: &str, is_number: bool, out: &mut String) {
        let ends_field = |c| c == self.delimiter || matches!(c, '"' | '\n' | '\r');
        let is_formula = self.dialect == Dialect::Spreadsheet && is_formula(text, is_number);
        let quoted = match self.dialect {
            Dialect::Csv => text == null || text.contains(ends_field),
            // Where a spreadsheet splits a line depends on its locale.
            Dialect::Spreadsheet => {
                text == null
                    || is_formula
                    || text.contains(|c| ends_field(c) || matches!(c, ',' | ';' | '\t'))
            }
            // A backslash is doubled, which already sets `\N` apart.
            Dialect::Tsv | Dialect::Markdown => text == null && !null.contains('\\'),
        };
        let quote = if quoted { "\"" } else { "" };
        out.push_str(quote);
        if is_formula {
            out.push('\'');
        }
        match self.dialect {
            Dialect::Csv | Dialect::Spreadsheet if quoted => out.push_str(&text.replace('"', "\"\"")),
            Dialect::Csv | Dialect::Spreadsheet => out.push_str(text),
            Dialect::Tsv => push_tsv(text, null, out),
            Dialect::Markdown => push_markdown(text, out),
        }
        out.push_str(quote);
    }
}

/// A negative number is no formula, but `-Infinity` is.
fn is_formula(text: &str, is_number: bool) -> bool {
    if is_number && text.ends_with(|c: char| c.is_ascii_digit()) {
        return false;
    }
    let visible = text.trim_start_matches(|c: char| c.is_whitespace() || c.is_control());
    text.starts_with(['\t', '\r', '\n']) || visible.starts_with(FORMULA_SIGNS)
}

fn push_tsv(text: &str, null: &str, out: &mut String) {
    // Text that itself looks like such a quoted value must differ from it.
    if text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) == Some(null) {
        out.push('\\');
    }
    for c in text.chars() {
        match c {
            '\\' | '\t' | '\n' | '\r' => out.extend(c.escape_default()),
            _ => out.push(c),
        }
    }
}

fn push_markdown(text: &str, out: &mut String) {
    for (number, line) in text.split('\n').enumerate() {
        if number > 0 {
            out.push_str("<br>");
        }
        let line = printable(line);
        for (at, c) in line.char_indices() {
            // Between letters an underscore is no emphasis, and names read better without the backslash.
            let within_word = || {
                line[..at].ends_with(char::is_alphanumeric)
                    && line[at + 1..].starts_with(char::is_alphanumeric)
            };
            if "\\|`*[]<>&~".contains(c) || c == '_' && !within_word() {
                out.push('\\');
            }
            out.push(c);
        }
    }
}
