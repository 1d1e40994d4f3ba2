//! Names and values as SQLite reads them.

use crate::sql::hex;

pub(super) fn quote_name(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// A string constant. A NUL would end the statement, and a cast of bytes depends on the file's encoding.
pub(super) fn quote_text(text: &str) -> String {
    if text.contains('\0') {
        format!("ladle_utf8({})", quote_bytes(text.as_bytes()))
    } else {
        format!("'{}'", text.replace('\'', "''"))
    }
}

pub(super) fn quote_bytes(bytes: &[u8]) -> String {
    format!("X'{}'", hex(bytes))
}

/// `None` for NaN, which SQLite does not have.
pub(super) fn float(float: f64) -> Option<String> {
    match float {
        f64::INFINITY => Some("9e999".to_owned()),
        f64::NEG_INFINITY => Some("-9e999".to_owned()),
        _ => (!float.is_nan()).then(|| format!("{float:e}")),
    }
}
