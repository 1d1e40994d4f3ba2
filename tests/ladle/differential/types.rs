//! The column types of each system, and their values.

use chrono::{Days, NaiveDate};
use rand::RngExt;

use super::{Random, pick};

/// The types that the same expressions apply to, in Ladle and in PostgreSQL.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Integer,
    Decimal,
    Float,
    Date,
    Timestamp,
    Text,
    Boolean,
}

use Kind::{Boolean, Date, Decimal, Float, Integer, Text, Timestamp};

impl Kind {
    pub fn is_number(self) -> bool {
        self <= Float
    }

    /// Whether the two compare. Their common kind is the greater.
    pub fn meets(self, other: Self) -> bool {
        let is_dated = |kind| matches!(kind, Date | Timestamp);
        self == other || (self.is_number() && other.is_number()) || (is_dated(self) && is_dated(other))
    }

    /// The type in the oracle, whose arithmetic and order are Ladle's.
    pub fn oracle_type(self) -> &'static str {
        match self {
            Integer => "bigint",
            Decimal => "numeric",
            Float => "double precision",
            Date => "date",
            Timestamp => "timestamp",
            Text => "text COLLATE \"C\"",
            Boolean => "boolean",
        }
    }

    /// The `n`th ordinary value. Different numbers give values that differ under any collation.
    pub fn value(self, n: usize, rng: &mut Random) -> String {
        let day = |days| NaiveDate::from_ymd_opt(2019, 12, 29).unwrap() + Days::new(days as u64);
        match self {
            Integer => n.to_string(),
            Decimal | Float => (n as f64 / 2.0).to_string(),
            Date => day(n).to_string(),
            Timestamp if n.is_multiple_of(2) => format!("{} 00:00:00", day(n / 2)),
            Timestamp => format!("{} {}", day(n / 2), pick(rng, &["12:00:00", "23:59:59.999999"])),
            Boolean => (n % 2 == 1).to_string(),
            Text => {
                const WORDS: [&str; 8] = ["oak", "elm", "a_h", "fir", "o'k", "100%", "yew", "b\\c"];
                let suffix = if n < WORDS.len() { String::new() } else { (n / WORDS.len()).to_string() };
                let word = format!("{}{suffix}", WORDS[n % WORDS.len()]);
                match rng.random_range(0..9) {
                    0 => word.to_uppercase(),
                    1 => word + " ",
                    2 => word.replace('e', "é").replace('o', "O"),
                    _ => word,
                }
            }
        }
    }

    /// What only PostgreSQL can store.
    pub fn infinities(self) -> &'static [&'static str] {
        match self {
            Float => &["Infinity", "-Infinity", "NaN", "-0"],
            Date | Timestamp => &["infinity", "-infinity"],
            _ => &[],
        }
    }

    /// A value as a literal in a query.
    pub fn literal(self, value: &str) -> String {
        match self {
            Integer | Decimal if value.starts_with('-') => format!("({value})"),
            Integer | Decimal | Boolean => value.to_owned(),
            Float => format!("CAST('{value}' AS double precision)"),
            Date => format!("DATE '{value}'"),
            Timestamp => format!("TIMESTAMP '{value}'"),
            Text => quoted(value),
        }
    }
}

pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

#[derive(Debug, Clone, Copy)]
pub struct Type {
    pub name: &'static str,
    pub kind: Kind,
    pub extremes: &'static [&'static str],
}

impl Type {
    pub fn is_whole(&self) -> bool {
        self.kind == Integer || self.is_unsigned()
    }

    pub fn is_unsigned(&self) -> bool {
        self.name.ends_with("unsigned")
    }
}

const fn of(name: &'static str, kind: Kind, extremes: &'static [&'static str]) -> Type {
    Type { name, kind, extremes }
}

const INT16: &[&str] = &["-32768", "32767"];
const INT32: &[&str] = &["-2147483648", "2147483647"];
const INT64: &[&str] =
    &["-9223372036854775808", "9223372036854775807", "9007199254740993", "9007199254740992"];
const CENTS: &[&str] = &["-99999999.99", "99999999.99", "0.1", "0.01"];
const WIDE: &[&str] = &["9007199254740993", "-99999999999999999999.9999", "0.1", "1.0001"];
const DOUBLES: &[&str] = &["0.1", "-1e30", "1e30", "9007199254740992", "1e-9"];
const TEXTS: &[&str] = &["", " ", "Z", "ß", "ss", "😀", "oak\t", "10", "1e1"];
const DATES: &[&str] = &["1000-01-01", "9999-12-31", "1969-12-31"];
const TIMES: &[&str] = &["1000-01-01 00:00:00", "9999-12-31 23:59:59.999999", "1969-12-31 23:59:59.5"];

const POSTGRES: &[Type] = &[
    of("smallint", Integer, INT16),
    of("int", Integer, INT32),
    of("bigint", Integer, INT64),
    of("numeric(10, 2)", Decimal, CENTS),
    of("numeric(24, 4)", Decimal, WIDE),
    of("numeric", Decimal, WIDE),
    of("real", Float, &["-1024"]),
    of("double precision", Float, DOUBLES),
    of("text", Text, TEXTS),
    of("varchar(12) COLLATE \"C\"", Text, TEXTS),
    of("text COLLATE \"en-x-icu\"", Text, TEXTS),
    of("text COLLATE any_case", Text, TEXTS),
    of("char(12)", Text, TEXTS),
    of("date", Date, DATES),
    of("timestamp", Timestamp, TIMES),
    of("timestamptz", Timestamp, TIMES),
    of("boolean", Boolean, &[]),
];

const MYSQL: &[Type] = &[
    of("smallint", Integer, INT16),
    of("int", Integer, INT32),
    of("bigint", Integer, INT64),
    of("tinyint unsigned", Integer, &["255"]),
    of("int unsigned", Integer, &["4294967295"]),
    of("bigint unsigned", Decimal, &["18446744073709551615", "9223372036854775808"]),
    of("decimal(10, 2)", Decimal, CENTS),
    of("decimal(44, 4)", Decimal, WIDE),
    of("float", Float, &["-1024"]),
    of("double", Float, DOUBLES),
    of("varchar(12) COLLATE utf8mb4_general_ci", Text, TEXTS),
    of("varchar(12) COLLATE utf8mb4_unicode_ci", Text, TEXTS),
    of("varchar(12) COLLATE utf8mb4_bin", Text, TEXTS),
    of("varchar(12) CHARACTER SET latin1", Text, &["", " ", "ß"]),
    of("char(12)", Text, TEXTS),
    of("date", Date, DATES),
    of("datetime(6)", Timestamp, TIMES),
];

const SQLITE: &[Type] = &[
    of("integer", Integer, INT64),
    of("int", Integer, INT32),
    of("decimal(10, 2)", Decimal, CENTS),
    of("numeric", Decimal, CENTS),
    of("real", Float, DOUBLES),
    of("text", Text, TEXTS),
    of("text COLLATE NOCASE", Text, TEXTS),
    of("text COLLATE RTRIM", Text, TEXTS),
    of("date", Date, DATES),
    of("datetime", Timestamp, TIMES),
    of("boolean", Boolean, &[]),
];

pub fn types_of(source: &str) -> &'static [Type] {
    match source {
        "pg" => POSTGRES,
        "my" => MYSQL,
        _ => SQLITE,
    }
}
