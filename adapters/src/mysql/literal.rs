//! Names and values as MySQL reads them under any `sql_mode`.

use crate::sql::hex;
use crate::temporal::{MICROS_PER_SECOND, format_date, format_time, format_timestamp};
use crate::{TableName, Value, decimal};

/// 839 hours.
const TIME_LIMIT: u64 = 839 * 3600 * MICROS_PER_SECOND as u64;

pub(super) fn quote_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

pub(super) fn quote_table(name: &TableName) -> String {
    name.schema.iter().chain([&name.table]).map(|part| quote_name(part)).collect::<Vec<_>>().join(".")
}

/// Whether quotes alone keep it whole. What a backslash means depends on the mode.
pub(super) fn is_quotable(text: &str) -> bool {
    !text.contains(|c: char| c == '\\' || c.is_control())
}

/// A string constant in utf8mb4.
pub(super) fn quote_text(text: &str) -> String {
    if is_quotable(text) {
        format!("'{}'", text.replace('\'', "''"))
    } else {
        format!("_utf8mb4 X'{}'", hex(text.as_bytes()))
    }
}

/// A constant, with text as its bytes. `None` if MySQL has no such value.
pub(super) fn literal(value: &Value) -> Option<String> {
    Some(match value {
        Value::Null => "NULL".to_owned(),
        Value::Bool(value) => u8::from(*value).to_string(),
        Value::Int(_) | Value::Decimal(..) => decimal::format(value)?,
        Value::Float(float) => float.is_finite().then(|| format!("{float:e}"))?,
        Value::Text(text) if is_quotable(text) => format!("_binary{}", quote_text(text)),
        Value::Text(text) => format!("_binary X'{}'", hex(text.as_bytes())),
        Value::Bytes(bytes) => format!("_binary X'{}'", hex(bytes)),
        Value::Date(days) => format!("DATE '{}'", format_date((*days).into())?),
        Value::Time(micros) => {
            (micros.unsigned_abs() < TIME_LIMIT).then(|| format!("TIME '{}'", format_time(*micros)))?
        }
        Value::Timestamp(micros) => format!("TIMESTAMP '{}'", format_timestamp(*micros)?),
    })
}
