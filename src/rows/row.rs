//! One row, or one value of a struct column, as a serde deserializer.

use serde::de::value::Error;
use serde::de::{DeserializeSeed, Deserializer, Error as _, IntoDeserializer, MapAccess, SeqAccess, Visitor};

use super::cell::{Cell, Column};

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub names: &'a [String],
    pub columns: &'a [Column<'a>],
    pub row: usize,
}

impl<'a> Row<'a> {
    fn read<T>(self, column: usize, read: impl FnOnce(Cell<'a>) -> Result<T, Error>) -> Result<T, Error> {
        let value = read(Cell { column: &self.columns[column], row: self.row });
        value.map_err(|error| Error::custom(format_args!("column {}: {error}", self.names[column])))
    }

    fn read_only_column<T>(self, read: impl FnOnce(Cell<'a>) -> Result<T, Error>) -> Result<T, Error> {
        self.require_columns(1)?;
        self.read(0, read)
    }

    fn require_columns(self, wanted: usize) -> Result<(), Error> {
        match self.columns.len() {
            found if found == wanted => Ok(()),
            found => Err(Error::custom(format_args!(
                "the type takes {wanted} of the columns, but there are {found}"
            ))),
        }
    }

    fn entries(self, fields: &'static [&'static str]) -> Entries<'a> {
        Entries { row: self, fields, next: 0 }
    }
}

macro_rules! from_only_column {
    ($($method:ident)*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.read_only_column(|cell| cell.$method(visitor))
        })*
    };
}

impl<'de> Deserializer<'de> for Row<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(self.entries(&[]))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_map(self.entries(fields))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.columns {
            [only] if only.is_sequence() => self.read(0, |cell| cell.deserialize_seq(visitor)),
            _ => visitor.visit_seq(self.entries(&[])),
        }
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, length: usize, visitor: V) -> Result<V::Value, Error> {
        self.require_columns(length)?;
        visitor.visit_seq(self.entries(&[]))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        length: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.deserialize_tuple(length, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.columns {
            [only] if only.is_null(self.row) => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.read_only_column(|cell| cell.deserialize_enum(name, variants, visitor))
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    from_only_column! {
        deserialize_bool deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 deserialize_f32
        deserialize_f64 deserialize_char deserialize_str deserialize_string deserialize_bytes deserialize_byte_buf
    }

    serde::forward_to_deserialize_any! { map unit_struct identifier ignored_any }
}

struct Entries<'a> {
    row: Row<'a>,
    /// Those of the struct that is being filled, if any.
    fields: &'static [&'static str],
    next: usize,
}

impl<'a> Entries<'a> {
    /// Names match in any letter case, and an exact match wins.
    fn key(&self, name: &'a str) -> &'a str {
        if self.fields.contains(&name) {
            return name;
        }
        let is_free = |field: &str| self.row.names.iter().all(|name| name != field);
        self.fields
            .iter()
            .copied()
            .find(|field| field.eq_ignore_ascii_case(name) && is_free(field))
            .unwrap_or(name)
    }
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Error> {
        self.row
            .names
            .get(self.next)
            .map(|name| seed.deserialize(self.key(name).into_deserializer()))
            .transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Error> {
        self.next_element_seed(seed)?.ok_or_else(|| Error::custom("there are no more columns"))
    }
}

impl<'de> SeqAccess<'de> for Entries<'_> {
    type Error = Error;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Error> {
        if self.next == self.row.columns.len() {
            return Ok(None);
        }
        self.next += 1;
        self.row.read(self.next - 1, |cell| seed.deserialize(cell)).map(Some)
    }
}
