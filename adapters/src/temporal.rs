//! Dates and times as SQL spells them.

use chrono::NaiveDate;

pub(crate) const MICROS_PER_SECOND: i64 = 1_000_000;
pub(crate) const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
const DAYS_IN_400_YEARS: i64 = 146_097;

/// The zone of a timestamp that is an instant.
pub(crate) const UTC: &str = "+00:00";

type YearMonthDay = (i32, u32, u32);

/// Days since 1970-01-01, for a date that exists.
pub(crate) fn days_from_date(year: i32, month: u32, day: u32) -> Option<i32> {
    NaiveDate::from_ymd_opt(year, month, day).map(|date| date.to_epoch_days())
}

/// The year, month and day. The calendar repeats every 400 years, which reaches past chrono's range.
pub(crate) fn date_from_days(days: i64) -> (i64, u32, u32) {
    use chrono::Datelike;
    let date = NaiveDate::from_epoch_days(days.rem_euclid(DAYS_IN_400_YEARS) as i32).unwrap_or_default();
    (i64::from(date.year()) + 400 * days.div_euclid(DAYS_IN_400_YEARS), date.month(), date.day())
}

/// `YYYY-MM-DD`, for the years 1 to 9999.
pub(crate) fn format_date(days: i64) -> Option<String> {
    let (year, month, day) = date_from_days(days);
    (1..=9999).contains(&year).then(|| format!("{year:04}-{month:02}-{day:02}"))
}

/// `[-]HH:MM:SS[.ffffff]`, with as many hours as there are.
pub(crate) fn format_time(micros: i64) -> String {
    let sign = if micros < 0 { "-" } else { "" };
    let (seconds, fraction) = ((micros / MICROS_PER_SECOND).abs(), (micros % MICROS_PER_SECOND).abs());
    let whole = format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    if fraction == 0 { whole } else { format!("{whole}.{fraction:06}") }
}

/// `YYYY-MM-DD HH:MM:SS[.ffffff]`, for the years 1 to 9999.
pub(crate) fn format_timestamp(micros: i64) -> Option<String> {
    let date = format_date(micros.div_euclid(MICROS_PER_DAY))?;
    Some(format!("{date} {}", format_time(micros.rem_euclid(MICROS_PER_DAY))))
}

fn number(digits: &[u8]) -> Option<u32> {
    let valid = (1..=9).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
    valid.then(|| digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
}

/// The numbers in a leading `YYYY-MM-DD`, which need not be a date that exists, and the rest.
pub(crate) fn split_date(text: &[u8]) -> Option<(YearMonthDay, &[u8])> {
    let (date, rest) = text.split_at_checked(10)?;
    let numbers = (number(&date[..4])? as i32, number(&date[5..7])?, number(&date[8..])?);
    (date[4] == b'-' && date[7] == b'-').then_some((numbers, rest))
}

/// Microseconds in `[-]H:MM[:SS[.f]]`, with any number of hours. `None` if it is finer than that.
pub(crate) fn parse_time(text: &[u8]) -> Option<i64> {
    let (sign, text) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
    let mut parts = text.splitn(3, |byte| *byte == b':');
    let hours = number(parts.next()?)?;
    let minutes = number(parts.next().filter(|part| part.len() == 2)?)?;
    let micros = match parts.next() {
        Some(seconds) => i64::try_from(crate::decimal::parse(seconds, 6)?.to_i128()?).ok()?,
        None => 0,
    };
    let valid = minutes < 60 && (0..60 * MICROS_PER_SECOND).contains(&micros);
    valid.then(|| sign * ((i64::from(hours) * 60 + i64::from(minutes)) * 60 * MICROS_PER_SECOND + micros))
}

/// Microseconds since 1970 in UTC, from `YYYY-MM-DD[ HH:MM[:SS[.f]][zone]]` with a space or a `T`.
pub(crate) fn parse_timestamp(text: &[u8]) -> Option<i64> {
    let ((year, month, day), rest) = split_date(text)?;
    let midnight = i64::from(days_from_date(year, month, day)?) * MICROS_PER_DAY;
    let rest = match rest {
        [] => return Some(midnight),
        [b' ' | b'T' | b't', rest @ ..] => rest,
        _ => return None,
    };
    let end = rest.iter().position(|byte| !matches!(byte, b'0'..=b'9' | b':' | b'.')).unwrap_or(rest.len());
    let time = parse_time(&rest[..end]).filter(|time| *time <= MICROS_PER_DAY)?;
    Some(midnight + time - parse_zone(rest[end..].trim_ascii())?)
}

fn parse_zone(text: &[u8]) -> Option<i64> {
    let (sign, hours, minutes) = match text {
        [] | b"Z" | b"z" | b"UTC" => return Some(0),
        [sign, a, b] => (sign, [*a, *b], *b"00"),
        [sign, a, b, c, d] | [sign, a, b, b':', c, d] => (sign, [*a, *b], [*c, *d]),
        _ => return None,
    };
    let (hours, minutes) = (number(&hours).filter(|h| *h < 24)?, number(&minutes).filter(|m| *m < 60)?);
    let offset = i64::from(hours * 60 + minutes) * 60 * MICROS_PER_SECOND;
    match sign {
        b'+' => Some(offset),
        b'-' => Some(-offset),
        _ => None,
    }
}
