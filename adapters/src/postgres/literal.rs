//! Names and values as PostgreSQL reads them, whatever `standard_conforming_strings` and `DateStyle` say.

use arrow::datatypes::DataType;

use crate::sql::hex;
use crate::temporal::{MICROS_PER_DAY, date_from_days, format_time};
use crate::{TableName, Value, decimal};

/// 4714-11-24 BC and 5874897-12-31.
const FIRST_DAY: i64 = -2_440_588;
const LAST_DAY: i64 = 2_145_042_905;

pub(super) fn quote_table(name: &TableName) -> String {
    let quote = |name: &String| format!("\"{}\"", name.replace('"', "\"\""));
    name.schema.iter().chain([&name.table]).map(quote).collect::<Vec<_>>().join(".")
}

/// A string constant. The text must hold no NUL, which PostgreSQL cannot store.
pub(super) fn quote_text(text: &str) -> String {
    let doubled = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", doubled.replace('\\', "\\\\")) } else { format!("'{doubled}'") }
}

/// The oid of a table, as a constant.
pub(super) fn regclass(name: &TableName) -> String {
    format!("{}::regclass", quote_text(&quote_table(name)))
}

/// A value as its type's input function reads it. `None` if PostgreSQL has no such value.
pub(super) fn input_text(value: &Value, data_type: &DataType) -> Option<String> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(value) => value.to_string(),
        Value::Int(_) | Value::Decimal(..) => decimal::format(value)?,
        Value::Float(float) if float.is_infinite() => {
            if *float > 0.0 { "Infinity" } else { "-Infinity" }.to_owned()
        }
        Value::Float(float) => format!("{float:?}"),
        Value::Text(text) => (!text.contains('\0')).then(|| text.clone())?,
        Value::Bytes(bytes) => format!("\\x{}", hex(bytes)),
        Value::Date(i32::MAX) | Value::Timestamp(i64::MAX) => "infinity".to_owned(),
        Value::Date(i32::MIN) | Value::Timestamp(i64::MIN) => "-infinity".to_owned(),
        Value::Date(days) => dated((*days).into(), "")?,
        Value::Time(micros) => (0..=MICROS_PER_DAY).contains(micros).then(|| format_time(*micros))?,
        Value::Timestamp(micros) => {
            let zone = if matches!(data_type, DataType::Timestamp(_, Some(_))) { "+00" } else { "" };
            let time = format!(" {}{zone}", format_time(micros.rem_euclid(MICROS_PER_DAY)));
            dated(micros.div_euclid(MICROS_PER_DAY), &time)?
        }
    })
}

fn dated(days: i64, time: &str) -> Option<String> {
    let (year, month, day) = date_from_days(days);
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    (FIRST_DAY..=LAST_DAY).contains(&days).then(|| format!("{year:04}-{month:02}-{day:02}{time}{era}"))
}

/// An array element as the array's input function reads it.
pub(super) fn push_element(array: &mut String, element: &str) {
    let is_bare = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.');
    if !element.is_empty() && element.bytes().all(is_bare) && !element.eq_ignore_ascii_case("null") {
        array.push_str(element);
    } else {
        array.push_str(&format!("\"{}\"", element.replace('\\', "\\\\").replace('"', "\\\"")));
    }
}

/// An array constant of the given element type.
pub(super) fn array(elements: impl Iterator<Item = Option<String>>, element_type: &str) -> Option<String> {
    let mut text = "{".to_owned();
    for (position, element) in elements.enumerate() {
        text.push_str(if position == 0 { "" } else { "," });
        push_element(&mut text, &element?);
    }
    Some(format!("{}::{element_type}[]", quote_text(&(text + "}"))))
}

/// The elements in the text of a one-dimensional array with no NULLs.
pub(super) fn parse_array(text: &str) -> Vec<String> {
    let Some(inner) =
        text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')).filter(|s| !s.is_empty())
    else {
        return Vec::new();
    };
    let (mut elements, mut element, mut quoted) = (Vec::new(), String::new(), false);
    let mut chars = inner.chars();
    while let Some(c) = chars.next() {
        match c {
            '\\' => element.extend(chars.next()),
            '"' => quoted = !quoted,
            ',' if !quoted => elements.push(std::mem::take(&mut element)),
            _ => element.push(c),
        }
    }
    elements.push(element);
    elements
}
