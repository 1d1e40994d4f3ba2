//! Arrays of one dimension, as text and in binary.

use std::borrow::Cow;

use bytes::{Buf, BufMut, BytesMut};

/// Quotes the element that `out` holds from `start` on, if it needs that.
pub fn quote_element(out: &mut BytesMut, start: usize) {
    let is_special = |byte: &u8| b"{},\"\\\x0b".contains(byte) || byte.is_ascii_whitespace();
    let element = &out[start..];
    if element.is_empty() || element.eq_ignore_ascii_case(b"null") || element.iter().any(is_special) {
        let element = element.to_vec();
        out.truncate(start);
        out.put_u8(b'"');
        for byte in element {
            if matches!(byte, b'"' | b'\\') {
                out.put_u8(b'\\');
            }
            out.put_u8(byte);
        }
        out.put_u8(b'"');
    }
}

/// The elements of `{a,"b c",NULL}`.
pub fn parse_text(text: &str) -> Option<Vec<Option<String>>> {
    let inside = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim_start();
    let (mut elements, mut chars) = (Vec::new(), inside.chars().peekable());
    let mut has_more = !inside.is_empty();
    while has_more {
        while chars.next_if(char::is_ascii_whitespace).is_some() {}
        let (is_quoted, mut element) = (chars.next_if_eq(&'"').is_some(), String::new());
        while let Some(ch) = chars.next_if(|ch| if is_quoted { *ch != '"' } else { !",{}\"".contains(*ch) }) {
            element.push(if ch == '\\' { chars.next()? } else { ch });
        }
        if is_quoted {
            chars.next()?;
            while chars.next_if(char::is_ascii_whitespace).is_some() {}
            elements.push(Some(element));
        } else {
            let element = Some(element.trim_end()).filter(|element| !element.is_empty())?;
            elements.push((!element.eq_ignore_ascii_case("null")).then(|| element.to_owned()));
        }
        has_more = chars.next_if_eq(&',').is_some();
    }
    chars.next().is_none().then_some(elements)
}

pub fn parse_binary(mut bytes: &[u8]) -> Option<Vec<Option<Cow<'_, [u8]>>>> {
    let mut number = || bytes.try_get_i32().ok();
    let (dimensions, _has_nulls, _element_type) = (number()?, number()?, number()?);
    let (count, _lower_bound) = match dimensions {
        0 => (0, 0),
        1 => (number()?, number()?),
        _ => return None,
    };
    let mut elements = Vec::new();
    for _ in 0..count {
        elements.push(match bytes.try_get_i32().ok()? {
            -1 => None,
            length => Some(Cow::Borrowed(bytes.split_off(..usize::try_from(length).ok()?)?)),
        });
    }
    bytes.is_empty().then_some(elements)
}
