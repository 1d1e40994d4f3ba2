//! Dates, times and intervals as text, over the whole range that sources hold.

use std::io;

use arrow::array::{Array, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, TimeUnit,
};
use chrono::{Datelike, NaiveDate};

use super::cells::WriteValue;

const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;
const DAYS_IN_400_YEARS: i128 = 146_097;
/// Arrow's own text fails a little beyond this many days from 1970, well inside PostgreSQL's range.
const NEAR_DAYS: i128 = 90_000_000;

/// `arrow_text` is used for the values that it writes well.
pub fn writer<'a>(array: &'a dyn Array, arrow_text: WriteValue<'a>) -> io::Result<WriteValue<'a>> {
    let data_type = array.data_type();
    if let DataType::Interval(_) = data_type {
        let widest =
            cast(array, &DataType::Interval(IntervalUnit::MonthDayNano)).map_err(io::Error::other)?;
        return Ok(Box::new(move |row, out| {
            out.push_str(&interval(widest.as_primitive::<IntervalMonthDayNanoType>().value(row)));
            Ok(())
        }));
    }
    let counts = cast(array, &DataType::Int64).map_err(io::Error::other)?.as_primitive::<Int64Type>().clone();
    Ok(Box::new(move |row, out| match unusual(data_type, counts.value(row)) {
        Some(text) => {
            out.push_str(&text);
            Ok(())
        }
        None => arrow_text(row, out),
    }))
}

fn unusual(data_type: &DataType, count: i64) -> Option<String> {
    let nanoseconds = |unit: &TimeUnit| {
        i128::from(count)
            * match unit {
                TimeUnit::Second => SECOND,
                TimeUnit::Millisecond => 1_000_000,
                TimeUnit::Microsecond => 1_000,
                TimeUnit::Nanosecond => 1,
            }
    };
    match data_type {
        DataType::Date32 if count == i64::from(i32::MAX) => Some("infinity".to_owned()),
        DataType::Date32 if count == i64::from(i32::MIN) => Some("-infinity".to_owned()),
        DataType::Date32 => far_date(count.into()),
        DataType::Timestamp(..) if count == i64::MAX => Some("infinity".to_owned()),
        DataType::Timestamp(..) if count == i64::MIN => Some("-infinity".to_owned()),
        DataType::Timestamp(unit, zone) => {
            let at = nanoseconds(unit);
            let date = far_date(at.div_euclid(DAY))?;
            Some(format!("{date}T{}{}", clock(at.rem_euclid(DAY)), if zone.is_some() { "Z" } else { "" }))
        }
        DataType::Time32(unit) | DataType::Time64(unit) => {
            Some(nanoseconds(unit)).filter(|time| !(0..DAY).contains(time)).map(clock)
        }
        DataType::Duration(unit) => Some(clock(nanoseconds(unit))),
        _ => None,
    }
}

/// The calendar repeats every 400 years, so a far date is a near one with another year.
fn far_date(days: i128) -> Option<String> {
    if days.abs() < NEAR_DAYS {
        return None;
    }
    let near = NaiveDate::from_epoch_days(days.rem_euclid(DAYS_IN_400_YEARS) as i32)?;
    let year = i128::from(near.year()) + 400 * days.div_euclid(DAYS_IN_400_YEARS);
    Some(format!("{year:+}-{:02}-{:02}", near.month(), near.day()))
}

/// `838:59:59.5`: the hours do not wrap.
fn clock(nanoseconds: i128) -> String {
    let sign = if nanoseconds < 0 { "-" } else { "" };
    let (seconds, fraction) = (nanoseconds.abs() / SECOND, nanoseconds.abs() % SECOND);
    let text =
        format!("{sign}{:02}:{:02}:{:02}.{fraction:09}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// `1 year 2 months 3 days 04:05:06`
fn interval(IntervalMonthDayNano { months, days, nanoseconds }: IntervalMonthDayNano) -> String {
    let mut parts: Vec<String> = [(months / 12, "year"), (months % 12, "month"), (days, "day")]
        .into_iter()
        .filter(|(count, _)| *count != 0)
        .map(|(count, unit)| format!("{count} {unit}{}", if count.unsigned_abs() == 1 { "" } else { "s" }))
        .collect();
    if nanoseconds != 0 || parts.is_empty() {
        parts.push(clock(nanoseconds.into()));
    }
    parts.join(" ")
}
