//! CSV, TSV and Markdown: a header, then a line for each row.

use std::io::{self, Write};

use ladle::arrow::datatypes::SchemaRef;
use ladle::arrow::record_batch::RecordBatch;

use super::cells::Cells;
use super::{Encoder, printable};

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Csv,
    Tsv,
    Markdown,
}

pub struct Delimited {
    dialect: Dialect,
    schema: SchemaRef,
    null: String,
    unwritten: String,
}

impl Delimited {
    pub fn new(dialect: Dialect, schema: SchemaRef, null: &str) -> Self {
        let [open, separator, close] = dialect.punctuation();
        let line = |cells: Vec<String>| format!("{open}{}{close}", cells.join(separator));
        let name = |name: &str| {
            let mut cell = String::new();
            dialect.push_value(name, "", &mut cell);
            cell
        };
        let mut header = line(schema.fields().iter().map(|field| name(field.name())).collect());
        if dialect == Dialect::Markdown {
            let alignment = |numeric| if numeric { "---:" } else { "---" }.to_owned();
            header += &line(
                schema.fields().iter().map(|field| alignment(field.data_type().is_numeric())).collect(),
            );
        }
        Self { dialect, schema, null: null.to_owned(), unwritten: header }
    }

    fn drain(&mut self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(self.unwritten.as_bytes())?;
        self.unwritten.clear();
        Ok(())
    }
}

impl Encoder for Delimited {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        let [open, separator, close] = self.dialect.punctuation();
        let columns = Cells::of_batch(&self.schema, batch)?;
        let mut buffer = String::new();
        for row in 0..batch.num_rows() {
            self.unwritten.push_str(open);
            for (position, cells) in columns.iter().enumerate() {
                if position > 0 {
                    self.unwritten.push_str(separator);
                }
                match cells.text(row, &mut buffer)? {
                    Some(text) => self.dialect.push_value(text, &self.null, &mut self.unwritten),
                    None if self.dialect == Dialect::Markdown => {
                        push_markdown(&self.null, &mut self.unwritten)
                    }
                    None => self.unwritten.push_str(&self.null),
                }
            }
            self.unwritten.push_str(close);
        }
        self.drain(out)
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        self.drain(out)
    }
}

impl Dialect {
    /// What stands before a line's cells, between them and after them.
    fn punctuation(self) -> [&'static str; 3] {
        match self {
            Self::Csv => ["", ",", "\n"],
            Self::Tsv => ["", "\t", "\n"],
            Self::Markdown => ["| ", " | ", " |\n"],
        }
    }

    /// A value that would read as NULL is put in quotes.
    fn push_value(self, text: &str, null: &str, out: &mut String) {
        // In TSV and Markdown a backslash is doubled, which already sets `\N` apart.
        let quoted = text == null && (self == Self::Csv || !null.contains('\\'))
            || self == Self::Csv && text.bytes().any(|byte| matches!(byte, b',' | b'"' | b'\n' | b'\r'));
        let quote = if quoted { "\"" } else { "" };
        out.push_str(quote);
        match self {
            Self::Csv if quoted => out.push_str(&text.replace('"', "\"\"")),
            Self::Csv => out.push_str(text),
            Self::Tsv => push_tsv(text, null, out),
            Self::Markdown => push_markdown(text, out),
        }
        out.push_str(quote);
    }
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
