//! Which format, and its choices.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use crate::error::{Error, Result};

/// A file format. It parses from its name, in any letter case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// RFC 4180 fields, on lines that end with LF.
    Csv,
    /// CSV that is safe to open in a spreadsheet: text that would run as a formula gets a leading `'`.
    Spreadsheet,
    /// Fields between tabs, with backslash escapes.
    Tsv,
    /// An array of objects.
    Json,
    /// An object on each line.
    Jsonl,
    /// A pipe table, with markup escaped.
    Markdown,
    /// An Arrow IPC stream.
    Arrow,
    /// A Parquet file with Snappy compression.
    Parquet,
}

/// With the name and the file extensions of each.
const FORMATS: [(Format, &str, &[&str]); 8] = [
    (Format::Csv, "csv", &["csv", "txt"]),
    (Format::Spreadsheet, "spreadsheet", &[]),
    (Format::Tsv, "tsv", &["tsv", "tab"]),
    (Format::Json, "json", &["json"]),
    (Format::Jsonl, "jsonl", &["jsonl", "ndjson"]),
    (Format::Markdown, "markdown", &["md", "markdown"]),
    (Format::Arrow, "arrow", &["arrow", "arrows"]),
    (Format::Parquet, "parquet", &["parquet", "pq"]),
];

impl Format {
    /// The format that a file's extension stands for.
    pub fn of_path(path: impl AsRef<Path>) -> Option<Self> {
        let extension = path.as_ref().extension()?.to_str()?.to_ascii_lowercase();
        FORMATS.iter().find(|(.., extensions)| extensions.contains(&&*extension)).map(|(format, ..)| *format)
    }

    pub(crate) fn names() -> String {
        FORMATS.map(|(_, name, _)| name).join(", ")
    }

    pub(crate) fn is_csv(self) -> bool {
        matches!(self, Self::Csv | Self::Spreadsheet)
    }

    /// Whether a row is a line of fields, under a line of names that can be left out.
    pub(crate) fn has_fields(self) -> bool {
        self.is_csv() || self == Self::Tsv
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = FORMATS.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(format, ..)| *format).ok_or_else(|| {
            Error::invalid(format!("there is no format named {text}; the formats are {}", Self::names()))
        })
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(FORMATS.iter().find(|(format, ..)| format == self).map_or("", |(_, name, _)| name))
    }
}

/// How a [`Writer`](super::Writer) writes. Start from [`Options::new`], and set the fields that differ.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The format.
    pub format: Format,
    /// Whether CSV and TSV start with the column names, as they do by default.
    pub header: bool,
    /// What stands between the fields of CSV, by default a comma.
    pub delimiter: char,
    /// How CSV, TSV and Markdown write NULL, by default as nothing. Text that equals it is put in quotes.
    pub null: String,
    /// Whether CSV and TSV start with a byte-order mark, by which spreadsheets know UTF-8. By default only
    /// [`Format::Spreadsheet`] does.
    pub byte_order_mark: bool,
}

impl Options {
    /// The defaults of a format.
    pub fn new(format: Format) -> Self {
        let byte_order_mark = format == Format::Spreadsheet;
        Self { format, header: true, delimiter: ',', null: String::new(), byte_order_mark }
    }

    /// Refuses a choice that the format cannot honour.
    pub(crate) fn check(&self) -> Result<(), String> {
        let format = self.format;
        if self.delimiter != ',' && !format.is_csv() {
            Err(format!("a delimiter can be chosen for csv, but not for {format}"))
        } else if matches!(self.delimiter, '"' | '\n' | '\r') {
            Err("the delimiter cannot be a double quote or a line end".to_owned())
        } else if !self.header && !format.has_fields() {
            Err(format!("the header can be left out of csv and tsv, but not of {format}"))
        } else if self.byte_order_mark && !format.has_fields() {
            Err(format!("csv and tsv can have a byte-order mark, but {format} cannot"))
        } else {
            Ok(())
        }
    }
}
