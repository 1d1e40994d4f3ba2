//! One value of a column, as a serde deserializer.

use std::io;
use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::{ArrowNativeType, DataType, Field};
use ladle_adapters::Value;
use serde::de::value::{Error, MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, Error as _, IntoDeserializer, Visitor};

use super::row::Row;
use crate::format::{Cells, has_free_scale};

/// An array, prepared once for all its rows.
pub struct Column<'a> {
    array: &'a dyn Array,
    cells: Cells<'a>,
    /// A list's items, a map's keys and values, or a struct's fields.
    parts: Vec<Column<'a>>,
    part_names: Vec<String>,
}

impl<'a> Column<'a> {
    pub fn new(array: &'a dyn Array, free_scale: bool) -> io::Result<Self> {
        let part = |array, field: &Field| Self::new(array, free_scale || has_free_scale(field));
        let mut part_names = Vec::new();
        let parts = match array.data_type() {
            DataType::List(item) => vec![part(array.as_list::<i32>().values(), item)?],
            DataType::LargeList(item) => vec![part(array.as_list::<i64>().values(), item)?],
            DataType::FixedSizeList(item, _) => vec![part(array.as_fixed_size_list().values(), item)?],
            DataType::Map(..) => {
                vec![Self::new(array.as_map().keys(), false)?, Self::new(array.as_map().values(), false)?]
            }
            DataType::Struct(fields) => {
                part_names = fields.iter().map(|field| field.name().clone()).collect();
                let columns = array.as_struct().columns().iter().zip(fields);
                columns.map(|(array, field)| part(array, field)).collect::<io::Result<_>>()?
            }
            _ => Vec::new(),
        };
        Ok(Self { array, cells: Cells::new(array, free_scale)?, parts, part_names })
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.cells.is_null(row)
    }

    pub fn is_sequence(&self) -> bool {
        use DataType::{Binary, BinaryView, FixedSizeList, LargeBinary, LargeList, List};
        matches!(
            self.array.data_type(),
            List(_) | LargeList(_) | FixedSizeList(..) | Binary | LargeBinary | BinaryView
        )
    }
}

#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub column: &'a Column<'a>,
    pub row: usize,
}

impl<'a> Cell<'a> {
    fn not_null(self) -> Result<Self, Error> {
        if self.column.is_null(self.row) {
            Err(Error::custom("it is NULL, which needs an Option"))
        } else {
            Ok(self)
        }
    }

    /// `None` for a type that has no [`Value`].
    fn value(self) -> Result<Option<Value>, Error> {
        self.not_null().map(|_| Value::from_array(self.column.array, self.row))
    }

    fn text(self) -> Result<String, Error> {
        let mut text = String::new();
        self.not_null()?.column.cells.text(self.row, &mut text).map_err(Error::custom)?;
        Ok(text)
    }

    fn is_decimal(self) -> bool {
        let data_type = self.column.array.data_type();
        data_type.is_numeric() && !data_type.is_integer() && !data_type.is_floating()
    }

    /// Where the items of a list or a map are, in its parts.
    fn items(self) -> Option<Range<usize>> {
        fn between<O: ArrowNativeType>(offsets: &[O], row: usize) -> Range<usize> {
            offsets[row].as_usize()..offsets[row + 1].as_usize()
        }
        let (array, row) = (self.column.array, self.row);
        Some(match array.data_type() {
            DataType::List(_) => between(array.as_list::<i32>().value_offsets(), row),
            DataType::LargeList(_) => between(array.as_list::<i64>().value_offsets(), row),
            DataType::FixedSizeList(_, size) => row * size.as_usize()..(row + 1) * size.as_usize(),
            DataType::Map(..) => between(array.as_map().value_offsets(), row),
            _ => return None,
        })
    }

    fn as_struct(self) -> Option<Row<'a>> {
        let Column { array, parts, part_names, .. } = self.column;
        array.as_struct_opt().map(|_| Row { names: part_names, columns: parts, row: self.row })
    }

    fn whole_number<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value()? {
            Some(Value::Int(number)) => visit_whole(number, visitor),
            _ => self.deserialize_any(visitor),
        }
    }

    /// For a type with parts, which text can describe in JSON.
    fn compound<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value()? {
            Some(Value::Bytes(bytes)) => SeqDeserializer::new(bytes.into_iter()).deserialize_any(visitor),
            Some(Value::Text(text)) => serde_json::from_str::<serde_json::Value>(&text)
                .and_then(|json| json.deserialize_any(visitor))
                .map_err(|error| Error::custom(format_args!("as JSON: {error}"))),
            _ => self.deserialize_any(visitor),
        }
    }
}

fn visit_whole<'de, V: Visitor<'de>>(number: i128, visitor: V) -> Result<V::Value, Error> {
    match (i64::try_from(number), u64::try_from(number)) {
        (Ok(signed), _) => visitor.visit_i64(signed),
        (_, Ok(unsigned)) => visitor.visit_u64(unsigned),
        _ => visitor.visit_i128(number),
    }
}

macro_rules! forward {
    ($target:ident: $($method:ident)*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.$target(visitor)
        })*
    };
}

impl<'de> Deserializer<'de> for Cell<'_> {
    type Error = Error;

    /// A decimal comes as text, which is the one form that keeps its digits.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.column.is_null(self.row) {
            return visitor.visit_unit();
        }
        if let Some(fields) = self.as_struct() {
            return fields.deserialize_any(visitor);
        }
        match (self.items(), &self.column.parts[..]) {
            (Some(items), [column]) => {
                SeqDeserializer::new(items.map(|row| Cell { column, row })).deserialize_any(visitor)
            }
            (Some(items), [keys, values]) => {
                let entries = items.map(|row| (Cell { column: keys, row }, Cell { column: values, row }));
                MapDeserializer::new(entries).deserialize_any(visitor)
            }
            _ => match self.value()? {
                Some(Value::Bool(truth)) => visitor.visit_bool(truth),
                Some(Value::Int(number)) if !self.is_decimal() => visit_whole(number, visitor),
                Some(Value::Float(number)) => visitor.visit_f64(number),
                Some(Value::Text(text)) => visitor.visit_string(text),
                Some(Value::Bytes(bytes)) => visitor.visit_byte_buf(bytes),
                _ => visitor.visit_string(self.text()?),
            },
        }
    }

    /// MySQL and SQLite keep booleans as integers.
    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value()? {
            Some(Value::Int(number @ (0 | 1))) => visitor.visit_bool(number == 1),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.not_null()?.is_decimal() {
            return visitor.visit_f64(self.text()?.parse().map_err(Error::custom)?);
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_string(self.text()?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.column.is_null(self.row) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        match self.not_null()?.as_struct() {
            Some(fields) => fields.deserialize_tuple(length, visitor),
            None => self.compound(visitor),
        }
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        wanted: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.not_null()?.as_struct() {
            Some(fields) => fields.deserialize_struct(name, wanted, visitor),
            None => self.compound(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_enum(self.text()?.into_deserializer())
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    forward! {
        whole_number: deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128
    }
    forward! { deserialize_f64: deserialize_f32 }
    forward! { deserialize_string: deserialize_char deserialize_str deserialize_identifier }
    forward! { compound: deserialize_seq deserialize_map }

    serde::forward_to_deserialize_any! { bytes byte_buf unit unit_struct }
}

impl IntoDeserializer<'_, Error> for Cell<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
