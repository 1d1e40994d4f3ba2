//! Arrow values as text, and as JSON. Lists, structs and maps are JSON in both.

use std::fmt::{self, Write};
use std::io;
use std::ops::Range;

use arrow::array::{Array, AsArray, OffsetSizeTrait};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    DataType, Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type, DecimalType, Field, Schema,
};
use arrow::record_batch::RecordBatch;
use arrow::util::display::{ArrayFormatter, FormatOptions};

use super::temporal;

/// Marks a decimal whose scale is only room, so that its trailing zeros mean nothing.
const FREE_SCALE: &str = "ladle.free_scale";

/// Appends the value of a row that is not NULL.
pub type WriteValue<'a> = Box<dyn Fn(usize, &mut String) -> io::Result<()> + 'a>;

/// One column's values as the text that every format gives them.
pub struct Cells<'a> {
    nulls: Option<NullBuffer>,
    json: JsonForm,
    write: WriteValue<'a>,
}

#[derive(Clone, Copy)]
enum JsonForm {
    Quoted,
    Bare,
    /// Bare, except for NaN and the infinities.
    Float,
}

impl<'a> Cells<'a> {
    /// The columns of a batch, whose result has this schema.
    pub fn of_batch(schema: &Schema, batch: &'a RecordBatch) -> io::Result<Vec<Self>> {
        let columns = schema.fields().iter().zip(batch.columns());
        columns.map(|(field, array)| Self::new(array, has_free_scale(field))).collect()
    }

    pub(crate) fn new(array: &'a dyn Array, free_scale: bool) -> io::Result<Self> {
        use JsonForm::{Bare, Float, Quoted};
        let items = |values, field: &Field| Self::new(values, free_scale || has_free_scale(field));
        let (json, write) = match array.data_type() {
            DataType::Boolean => (Bare, plain(array)?),
            whole if whole.is_integer() => (Bare, plain(array)?),
            real if real.is_floating() => (Float, float(array)?),
            DataType::Decimal32(..) => (Bare, decimal::<Decimal32Type>(array, free_scale)),
            DataType::Decimal64(..) => (Bare, decimal::<Decimal64Type>(array, free_scale)),
            DataType::Decimal128(..) => (Bare, decimal::<Decimal128Type>(array, free_scale)),
            DataType::Decimal256(..) => (Bare, decimal::<Decimal256Type>(array, free_scale)),
            DataType::Binary
            | DataType::LargeBinary
            | DataType::BinaryView
            | DataType::FixedSizeBinary(_) => (Quoted, bytes(array)?),
            time if time.is_temporal() => (Quoted, temporal::writer(array, plain(array)?)?),
            DataType::List(item) => {
                let lists = array.as_list::<i32>();
                (Bare, list(items(lists.values(), item)?, between(lists.value_offsets())))
            }
            DataType::LargeList(item) => {
                let lists = array.as_list::<i64>();
                (Bare, list(items(lists.values(), item)?, between(lists.value_offsets())))
            }
            DataType::FixedSizeList(item, size) => {
                let (values, size) = (array.as_fixed_size_list().values(), *size as usize);
                (Bare, list(items(values, item)?, move |row| row * size..(row + 1) * size))
            }
            DataType::Struct(_) => (Bare, structure(array)?),
            DataType::Map(..) => (Bare, map(array)?),
            DataType::Dictionary(..) if !array.as_any_dictionary().values().is_empty() => {
                let dictionary = array.as_any_dictionary();
                let (keys, values) =
                    (dictionary.normalized_keys(), Self::new(dictionary.values(), free_scale)?);
                (
                    values.json,
                    Box::new(move |row: usize, out: &mut String| (values.write)(keys[row], out)) as _,
                )
            }
            _ => (Quoted, plain(array)?),
        };
        Ok(Self { nulls: array.logical_nulls(), json, write })
    }

    /// The row's text, made in `buffer`, or `None` for NULL. It panics if the batch has no such row.
    pub fn text<'b>(&self, row: usize, buffer: &'b mut String) -> io::Result<Option<&'b str>> {
        if self.is_null(row) {
            return Ok(None);
        }
        buffer.clear();
        (self.write)(row, buffer)?;
        Ok(Some(buffer))
    }

    pub(crate) fn push_json(&self, row: usize, out: &mut String) -> io::Result<()> {
        if self.is_null(row) {
            out.push_str("null");
            return Ok(());
        }
        let start = out.len();
        (self.write)(row, out)?;
        let quoted = match self.json {
            JsonForm::Quoted => true,
            JsonForm::Bare => false,
            JsonForm::Float => !out.ends_with(|c: char| c.is_ascii_digit()),
        };
        if quoted {
            let text = out.split_off(start);
            out.push_str(&json_string(&text));
        }
        Ok(())
    }

    pub(crate) fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }
}

impl fmt::Debug for Cells<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cells").finish_non_exhaustive()
    }
}

pub fn has_free_scale(field: &Field) -> bool {
    field.metadata().get(FREE_SCALE).is_some_and(|value| value == "true")
}

pub fn json_string(text: &str) -> String {
    serde_json::to_string(text).expect("any string is JSON")
}

/// Appends `open`, the items with commas between them, and `close`.
pub fn push_joined<T>(
    out: &mut String,
    [open, close]: [char; 2],
    items: impl IntoIterator<Item = T>,
    push: impl Fn(T, &mut String) -> io::Result<()>,
) -> io::Result<()> {
    out.push(open);
    for (position, item) in items.into_iter().enumerate() {
        if position > 0 {
            out.push(',');
        }
        push(item, out)?;
    }
    out.push(close);
    Ok(())
}

/// Appends one row as an object. The keys are JSON strings already.
pub fn push_object(keys: &[String], columns: &[Cells], row: usize, out: &mut String) -> io::Result<()> {
    push_joined(out, ['{', '}'], keys.iter().zip(columns), |(key, cells), out| {
        out.push_str(key);
        out.push(':');
        cells.push_json(row, out)
    })
}

fn plain(array: &dyn Array) -> io::Result<WriteValue<'_>> {
    let options = FormatOptions::new().with_display_error(false);
    let formatter = ArrayFormatter::try_new(array, &options).map_err(io::Error::other)?;
    Ok(Box::new(move |row, out| formatter.value(row).write(out).map_err(io::Error::other)))
}

fn float(array: &dyn Array) -> io::Result<WriteValue<'_>> {
    let plain = plain(array)?;
    Ok(Box::new(move |row, out| {
        plain(row, out)?;
        if out.ends_with("inf") {
            out.replace_range(out.len() - "inf".len().., "Infinity");
        }
        Ok(())
    }))
}

fn decimal<T: DecimalType>(array: &dyn Array, free_scale: bool) -> WriteValue<'_> {
    let array = array.as_primitive::<T>();
    Box::new(move |row, out| {
        let (value, scale) = (array.value(row), array.scale());
        // A negative scale would pad zero itself with zeros, and the declared precision cut digits off.
        let text =
            T::format_decimal(value, u8::MAX, if value == T::default_value() { scale.max(0) } else { scale });
        let trimmed = free_scale && scale > 0;
        out.push_str(if trimmed { text.trim_end_matches('0').trim_end_matches('.') } else { &text });
        Ok(())
    })
}

fn bytes(array: &dyn Array) -> io::Result<WriteValue<'_>> {
    let hexadecimal = plain(array)?;
    Ok(Box::new(move |row, out| {
        out.push_str("\\x");
        hexadecimal(row, out)
    }))
}

fn between<O: OffsetSizeTrait>(offsets: &[O]) -> impl Fn(usize) -> Range<usize> {
    |row| offsets[row].as_usize()..offsets[row + 1].as_usize()
}

fn list<'a>(items: Cells<'a>, range: impl Fn(usize) -> Range<usize> + 'a) -> WriteValue<'a> {
    Box::new(move |row, out| push_joined(out, ['[', ']'], range(row), |item, out| items.push_json(item, out)))
}

fn structure(array: &dyn Array) -> io::Result<WriteValue<'_>> {
    let array = array.as_struct();
    let keys: Vec<String> = array.fields().iter().map(|field| json_string(field.name())).collect();
    let columns = array.fields().iter().zip(array.columns());
    let columns: Vec<Cells> =
        columns.map(|(field, array)| Cells::new(array, has_free_scale(field))).collect::<io::Result<_>>()?;
    Ok(Box::new(move |row, out| push_object(&keys, &columns, row, out)))
}

fn map(array: &dyn Array) -> io::Result<WriteValue<'_>> {
    let array = array.as_map();
    let (keys, values) = (Cells::new(array.keys(), false)?, Cells::new(array.values(), false)?);
    let range = between(array.value_offsets());
    Ok(Box::new(move |row, out| {
        push_joined(out, ['{', '}'], range(row), |entry, out| {
            let _ =
                write!(out, "{}:", json_string(keys.text(entry, &mut String::new())?.unwrap_or_default()));
            values.push_json(entry, out)
        })
    }))
}
