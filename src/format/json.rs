//! JSON: an array of objects, or an object on each line.

use std::io::{self, Write};

use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;

use super::cells::{Cells, json_string, push_object};
use super::{Encoder, distinct_names};

pub struct Json {
    schema: SchemaRef,
    keys: Vec<String>,
    in_array: bool,
    has_rows: bool,
}

impl Json {
    pub fn lines(schema: SchemaRef) -> Self {
        let keys = distinct_names(&schema).iter().map(|name| json_string(name)).collect();
        Self { schema, keys, in_array: false, has_rows: false }
    }

    pub fn array(schema: SchemaRef) -> Self {
        Self { in_array: true, ..Self::lines(schema) }
    }
}

impl Encoder for Json {
    fn rows(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> io::Result<()> {
        let columns = Cells::of_batch(&self.schema, batch)?;
        let mut text = String::new();
        for row in 0..batch.num_rows() {
            if self.in_array {
                text.push_str(if self.has_rows { ",\n" } else { "[\n" });
            }
            push_object(&self.keys, &columns, row, &mut text)?;
            if !self.in_array {
                text.push('\n');
            }
            self.has_rows = true;
        }
        out.write_all(text.as_bytes())
    }

    fn finish(&mut self, out: &mut dyn Write) -> io::Result<()> {
        match (self.in_array, self.has_rows) {
            (true, true) => out.write_all(b"\n]\n"),
            (true, false) => out.write_all(b"[]\n"),
            (false, _) => Ok(()),
        }
    }
}
