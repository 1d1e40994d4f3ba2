//! Dates, times and intervals as PostgreSQL writes and reads them, with `DateStyle` ISO and in UTC.

use std::fmt::{self, Write};

use chrono::{Datelike, NaiveDate, TimeZone};
use ladle::arrow::array::timezone::Tz;
use ladle::arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use ladle::arrow::datatypes::IntervalMonthDayNano;

const SECOND: i64 = 1_000_000;
pub const DAY: i64 = 86_400 * SECOND;
/// From Arrow's epoch, 1970, to PostgreSQL's, 2000.
pub const EPOCH_DAYS: i32 = 10_957;
/// The calendar repeats after these, which brings any date into chrono's range.
const DAYS_IN_400_YEARS: i64 = 146_097;

pub fn write_date(days: i32, out: &mut impl Write) -> fmt::Result {
    match days {
        i32::MAX => out.write_str("infinity"),
        i32::MIN => out.write_str("-infinity"),
        _ => write_day(days.into(), out, |_| Ok(())),
    }
}

pub fn write_timestamp<W: Write>(micros: i64, has_zone: bool, out: &mut W) -> fmt::Result {
    match micros {
        i64::MAX => out.write_str("infinity"),
        i64::MIN => out.write_str("-infinity"),
        _ => write_day(micros.div_euclid(DAY), out, |out| {
            out.write_char(' ')?;
            write_clock(micros.rem_euclid(DAY), out)?;
            out.write_str(if has_zone { "+00" } else { "" })
        }),
    }
}

/// The era comes last, after the time.
fn write_day<W: Write>(days: i64, out: &mut W, time: impl FnOnce(&mut W) -> fmt::Result) -> fmt::Result {
    let near = NaiveDate::from_epoch_days(days.rem_euclid(DAYS_IN_400_YEARS) as i32).ok_or(fmt::Error)?;
    let year = i64::from(near.year()) + 400 * days.div_euclid(DAYS_IN_400_YEARS);
    let (year, era) = if year > 0 { (year, "") } else { (1 - year, " BC") };
    write!(out, "{year:04}-{:02}-{:02}", near.month(), near.day())?;
    time(out)?;
    out.write_str(era)
}

pub fn write_clock(micros: i64, out: &mut impl Write) -> fmt::Result {
    let (seconds, fraction) = ((micros / SECOND).abs(), (micros % SECOND).abs());
    let sign = if micros < 0 { "-" } else { "" };
    write!(out, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
    if fraction == 0 { Ok(()) } else { out.write_str(format!(".{fraction:06}").trim_end_matches('0')) }
}

/// `1 year -2 mons +3 days 04:05:06`: a positive part that follows a negative one has its sign.
pub fn write_interval(interval: IntervalMonthDayNano, out: &mut impl Write) -> fmt::Result {
    let IntervalMonthDayNano { months, days, nanoseconds } = interval;
    let (mut space, mut plus) = ("", "");
    for (count, unit) in [(months / 12, "year"), (months % 12, "mon"), (days, "day")] {
        if count != 0 {
            let (sign, plural) = (if count > 0 { plus } else { "" }, if count == 1 { "" } else { "s" });
            write!(out, "{space}{sign}{count} {unit}{plural}")?;
            (space, plus) = (" ", if count < 0 { "+" } else { "" });
        }
    }
    let micros = nanoseconds / 1000;
    if micros != 0 || space.is_empty() {
        write!(out, "{space}{}", if micros > 0 { plus } else { "" })?;
        write_clock(micros, out)?;
    }
    Ok(())
}

/// A date, perhaps with a time and a zone. A type ignores the parts that it lacks.
struct Moment<'a> {
    days: i64,
    micros: i64,
    zone: &'a str,
}

impl<'a> Moment<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (text, is_bc) = text.strip_suffix(" BC").map_or((text, false), |text| (text, true));
        let (date, rest) = text.split_once([' ', 'T']).unwrap_or((text, ""));
        // JDBC puts the era before the zone.
        let (rest, is_bc) = rest.strip_prefix("BC").map_or((rest, is_bc), |rest| (rest, true));
        let [year, month, day] = date.split('-').collect::<Vec<_>>()[..] else { return None };
        let year = i64::from(year.parse::<u32>().ok().filter(|year| *year > 0)?);
        let year = if is_bc { 1 - year } else { year };
        let near =
            NaiveDate::from_ymd_opt(year.rem_euclid(400) as i32, month.parse().ok()?, day.parse().ok()?)?;
        let days = i64::from(near.to_epoch_days()) + year.div_euclid(400) * DAYS_IN_400_YEARS;
        let (clock, zone) = split_zone(rest.trim());
        let micros = if clock.is_empty() { 0 } else { parse_time(clock)? };
        (zone.is_empty() || offset(zone, 0).is_some()).then_some(Self { days, micros, zone })
    }
}

fn split_zone(text: &str) -> (&str, &str) {
    let end = text.find(|ch: char| !ch.is_ascii_digit() && ch != ':' && ch != '.').unwrap_or(text.len());
    (&text[..end], text[end..].trim())
}

/// How far a zone is ahead of UTC at a local time.
fn offset(zone: &str, local: i64) -> Option<i64> {
    match zone.as_bytes().first() {
        None | Some(b'Z' | b'z') if zone.len() <= 1 => Some(0),
        Some(b'+' | b'-') if zone.contains(':') => parse_clock(zone),
        _ => {
            let local = chrono::DateTime::from_timestamp_micros(local)?.naive_utc();
            let there = zone.parse::<Tz>().ok()?.from_local_datetime(&local).latest()?;
            (local - there.naive_utc()).num_microseconds()
        }
    }
}

fn infinity<T>(text: &str, least: T, greatest: T) -> Option<T> {
    match text.to_ascii_lowercase().as_str() {
        "-infinity" => Some(least),
        "infinity" | "+infinity" => Some(greatest),
        _ => None,
    }
}

pub fn parse_date(text: &str) -> Option<i32> {
    infinity(text, i32::MIN, i32::MAX).or_else(|| Moment::parse(text)?.days.try_into().ok())
}

pub fn parse_timestamp(text: &str, has_zone: bool) -> Option<i64> {
    infinity(text, i64::MIN, i64::MAX).or_else(|| {
        let Moment { days, micros, zone } = Moment::parse(text)?;
        let local = days.checked_mul(DAY)?.checked_add(micros)?;
        local.checked_sub(if has_zone { offset(zone, local)? } else { 0 })
    })
}

pub fn parse_time(text: &str) -> Option<i64> {
    let (clock, zone) = split_zone(text);
    offset(zone, 0).and(parse_clock(clock)).filter(|micros| *micros <= DAY)
}

/// `[-]H:MM[:SS[.f]]`
fn parse_clock(text: &str) -> Option<i64> {
    let mut parts = text.strip_prefix(['-', '+']).unwrap_or(text).splitn(3, ':');
    let hours = i64::from(parts.next()?.parse::<u32>().ok()?);
    let minutes = i64::from(parts.next()?.parse::<u8>().ok().filter(|minutes| *minutes < 60)?);
    let seconds =
        parts.next().unwrap_or("0").parse::<f64>().ok().filter(|seconds| (0.0..61.0).contains(seconds))?;
    let micros =
        (60 * hours + minutes).checked_mul(60 * SECOND)?.checked_add((seconds * 1e6).round() as i64)?;
    Some(if text.starts_with('-') { -micros } else { micros })
}

pub fn parse_interval(text: &str) -> Option<IntervalMonthDayNano> {
    let (clocks, words): (Vec<_>, Vec<_>) = text.split_whitespace().partition(|word| word.contains(':'));
    let words: Vec<_> = words.iter().map(|word| word.trim_start_matches('+')).collect();
    let nanoseconds = match clocks[..] {
        [] => 0,
        [clock] => parse_clock(clock)?.checked_mul(1000)?,
        _ => return None,
    };
    let clock = IntervalMonthDayNano::new(0, 0, nanoseconds);
    if words.is_empty() && !clocks.is_empty() {
        return Some(clock);
    }
    parse_interval_month_day_nano(&words.join(" ")).ok()?.checked_add(clock)
}
