//! Rust values as [`Value`]s, for parameters.

use std::time::SystemTime;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, TimeZone, Timelike, Utc};

use crate::Value;

macro_rules! convert {
    ($variant:ident: $($source:ty),*) => {
        $(impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

convert!(Bool: bool);
convert!(Int: i8, i16, i32, i64, i128, u8, u16, u32, u64);
convert!(Float: f32, f64);
convert!(Text: char, &str, &String, String);
convert!(Bytes: &[u8], Vec<u8>);

impl From<usize> for Value {
    fn from(value: usize) -> Self {
        Self::Int(value as i128)
    }
}

/// `None` is NULL.
impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl From<NaiveDate> for Value {
    fn from(date: NaiveDate) -> Self {
        Self::Date(date.to_epoch_days())
    }
}

/// Cut to whole microseconds.
impl From<NaiveTime> for Value {
    fn from(time: NaiveTime) -> Self {
        Self::Time(
            i64::from(time.num_seconds_from_midnight()) * 1_000_000 + i64::from(time.nanosecond() / 1_000),
        )
    }
}

/// Cut to whole microseconds.
impl From<NaiveDateTime> for Value {
    fn from(time: NaiveDateTime) -> Self {
        time.and_utc().into()
    }
}

/// The time in UTC, cut to whole microseconds.
impl<Zone: TimeZone> From<DateTime<Zone>> for Value {
    fn from(time: DateTime<Zone>) -> Self {
        Self::Timestamp(time.timestamp_micros())
    }
}

/// The time in UTC, cut to whole microseconds.
impl From<SystemTime> for Value {
    fn from(time: SystemTime) -> Self {
        DateTime::<Utc>::from(time).into()
    }
}
