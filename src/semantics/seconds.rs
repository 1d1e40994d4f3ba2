//! Timestamps that are written without seconds, which Arrow does not read.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringArray};

/// The length of `2024-03-01 09:30`.
const TO_THE_MINUTE: usize = 16;

/// The same texts, with `:00` after each time that ends at its minute. Any other array is left as it is.
pub(super) fn with_seconds(array: ArrayRef) -> ArrayRef {
    match array.as_string_opt::<i32>() {
        Some(texts) if texts.iter().flatten().any(lacks_seconds) => {
            Arc::new(texts.iter().map(|text| text.map(completed)).collect::<StringArray>())
        }
        _ => array,
    }
}

fn lacks_seconds(text: &str) -> bool {
    match text.as_bytes().get(10..) {
        Some([b' ' | b'T' | b't', _, _, b':', _, b'0'..=b'9', zone @ ..]) => {
            matches!(zone.first(), None | Some(b' ' | b'+' | b'-' | b'Z' | b'z'))
        }
        _ => false,
    }
}

fn completed(text: &str) -> Cow<'_, str> {
    if !lacks_seconds(text) {
        return text.into();
    }
    let (time, zone) = text.split_at(TO_THE_MINUTE);
    format!("{time}:00{zone}").into()
}
