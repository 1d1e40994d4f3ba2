//! The numbers and times of MySQL's binary rows. Other values are the same bytes as in a text row.

use crate::temporal::{MICROS_PER_DAY, MICROS_PER_SECOND};
use crate::wire::take;

/// A little-endian integer of 1, 2, 4 or 8 bytes.
#[inline(always)]
pub(super) fn integer(raw: &[u8], is_signed: bool) -> Option<i128> {
    let (unsigned, bits) = match *raw {
        [a, b, c, d] => (u32::from_le_bytes([a, b, c, d]).into(), 32),
        [a, b] => (u16::from_le_bytes([a, b]).into(), 16),
        [a] => (a.into(), 8),
        _ => (u64::from_le_bytes(raw.try_into().ok()?), 64),
    };
    Some(if is_signed { ((unsigned << (64 - bits)) as i64 >> (64 - bits)).into() } else { unsigned.into() })
}

/// The year, month and day, which need not be a date that exists, and the microseconds since midnight.
/// The server leaves out the parts at the end that are zero.
pub(super) fn date(mut raw: &[u8]) -> Option<((i32, u32, u32), i64)> {
    let [low, high, month, day] = if raw.is_empty() { [0; 4] } else { take(&mut raw)? };
    Some(((u16::from_le_bytes([low, high]).into(), month.into(), day.into()), clock(raw)?))
}

/// The microseconds of a TIME.
pub(super) fn time(mut raw: &[u8]) -> Option<i64> {
    let [is_negative, days @ ..] = if raw.is_empty() { [0; 5] } else { take::<5>(&mut raw)? };
    let micros = i64::from(u32::from_le_bytes(days)).checked_mul(MICROS_PER_DAY)?.checked_add(clock(raw)?)?;
    Some(if is_negative == 0 { micros } else { -micros })
}

fn clock(mut raw: &[u8]) -> Option<i64> {
    let [hours, minutes, seconds] = if raw.is_empty() { [0; 3] } else { take(&mut raw)? }.map(i64::from);
    let fraction = if raw.is_empty() { 0 } else { u32::from_le_bytes(raw.try_into().ok()?) };
    Some(((hours * 60 + minutes) * 60 + seconds) * MICROS_PER_SECOND + i64::from(fraction))
}
