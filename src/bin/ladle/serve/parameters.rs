//! A client's settings: the engine's own, and the parameters that it expects of a PostgreSQL server.

use std::collections::BTreeMap;

use ladle::Session;

use super::USER;
use super::error::{FIXED_PARAMETER, NOT_SUPPORTED, Result, fail};
use Policy::{Free, Kept, ReadOnly, Required};

/// The version whose catalog this server imitates.
pub const VERSION: &str = concat!("15.0 (Ladle ", env!("CARGO_PKG_VERSION"), ")");
const LONGEST_VALUE: usize = 1024;

/// What `SET` does. The lists hold other spellings of the one value that Ladle has.
enum Policy {
    /// Any value is remembered, and changes nothing else.
    Free,
    /// Another value gets a warning. Clients can tell from the results that it was not taken.
    Kept(&'static [&'static str]),
    /// Another value is an error, since the client would misread or miswrite text.
    Required(&'static [&'static str]),
    ReadOnly,
}

/// The first [`REPORTED`] are sent to the client at the start and when they change.
const PARAMETERS: &[(&str, &str, Policy)] = &[
    ("application_name", "", Free),
    ("client_encoding", "UTF8", Required(&["utf-8", "'utf-8'", "unicode", "sql_ascii"])),
    ("DateStyle", "ISO, MDY", Kept(&["iso", "iso,mdy", "iso, dmy", "iso, ymd"])),
    ("default_transaction_read_only", "off", Free),
    ("in_hot_standby", "off", ReadOnly),
    ("integer_datetimes", "on", ReadOnly),
    ("IntervalStyle", "postgres", Kept(&[])),
    ("is_superuser", "off", ReadOnly),
    ("server_encoding", "UTF8", ReadOnly),
    ("server_version", VERSION, ReadOnly),
    ("session_authorization", USER, Required(&[])),
    ("standard_conforming_strings", "on", Required(&["true"])),
    ("TimeZone", "UTC", Kept(&["etc/utc", "gmt", "etc/gmt", "z", "0", "+00", "+00:00"])),
    ("bytea_output", "hex", Kept(&[])),
    ("client_min_messages", "notice", Free),
    ("default_table_access_method", "heap", Free),
    ("default_transaction_deferrable", "off", Free),
    ("default_transaction_isolation", "read committed", Kept(&["read uncommitted"])),
    ("extra_float_digits", "1", Free),
    ("idle_in_transaction_session_timeout", "0", Kept(&[])),
    ("idle_session_timeout", "0", Kept(&[])),
    ("jit", "off", Free),
    ("lc_collate", "C", ReadOnly),
    ("lc_ctype", "C", ReadOnly),
    ("lc_messages", "C", Free),
    ("lc_monetary", "C", Free),
    ("lc_numeric", "C", Free),
    ("lc_time", "C", Free),
    ("lock_timeout", "0", Kept(&[])),
    ("max_identifier_length", "63", ReadOnly),
    ("max_index_keys", "32", ReadOnly),
    ("role", "none", Required(&[USER])),
    ("row_security", "on", Free),
    ("search_path", "\"$user\", public", Free),
    ("server_version_num", "150000", ReadOnly),
    ("synchronize_seqscans", "on", Free),
    ("synchronous_commit", "on", Free),
    ("transaction_isolation", "read committed", Kept(&["read uncommitted"])),
    ("transaction_read_only", "on", Kept(&["off", "true", "false"])),
    ("work_mem", "4MB", Free),
];
const REPORTED: usize = 13;

fn find(name: &str) -> Option<&'static (&'static str, &'static str, Policy)> {
    PARAMETERS.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))
}

/// PostgreSQL's spelling of the name, if it is one of its parameters.
pub fn spelling(name: &str) -> Option<&'static str> {
    find(name).map(|(name, ..)| *name)
}

#[derive(Clone)]
pub struct Settings {
    pub session: Session,
    changed: BTreeMap<&'static str, String>,
}

impl Settings {
    pub fn new(session: Session) -> Self {
        Self { session, changed: BTreeMap::new() }
    }

    /// PostgreSQL's parameters and their values.
    pub fn parameters(&self) -> impl Iterator<Item = (&'static str, &str)> {
        PARAMETERS
            .iter()
            .map(|(name, usual, _)| (*name, self.changed.get(name).map_or(*usual, String::as_str)))
    }

    pub fn reported(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.parameters().take(REPORTED)
    }

    /// A value of `None` goes back to that in `initial`. Gives a warning if the value was not taken.
    pub async fn set(&mut self, name: &str, value: Option<&str>, initial: &Self) -> Result<Option<String>> {
        let Some(&(name, usual, ref policy)) = find(name) else {
            set_in_session(&mut self.session, name, value).await?;
            return Ok(None);
        };
        let value = value.or(initial.changed.get(name).map(String::as_str)).unwrap_or(usual);
        let is_among =
            |others: &[&str]| [&usual].into_iter().chain(others).any(|one| one.eq_ignore_ascii_case(value));
        match policy {
            Free => {
                let shortened = &value[..value.floor_char_boundary(LONGEST_VALUE)];
                self.changed.insert(name, shortened.replace('\0', ""));
                Ok(None)
            }
            Kept(others) | Required(others) if is_among(others) => Ok(None),
            Kept(_) => Ok(Some(format!("{name} stays '{usual}', which is the only value that Ladle has"))),
            Required(_) => fail(NOT_SUPPORTED, format!("{name} can only be '{usual}'")),
            ReadOnly => fail(FIXED_PARAMETER, format!("parameter \"{name}\" cannot be changed")),
        }
    }
}

pub async fn set_in_session(session: &mut Session, name: &str, value: Option<&str>) -> ladle::Result<()> {
    let name = name.replace('"', "\"\"");
    let sql = match value {
        Some(value) => format!("SET \"{name}\" = '{}'", value.replace('\'', "''")),
        None => format!("RESET \"{name}\""),
    };
    session.run(&sql).await.map(drop)
}

/// The settings in libpq's `options`, such as `-c statement_timeout=5s --search_path=crm`.
pub fn in_options(options: &str) -> Vec<(String, String)> {
    // A backslash keeps a space from ending a word.
    let options = options.replace("\\ ", "\0");
    let settings = options.split_whitespace().filter_map(|word| {
        let (name, value) =
            word.strip_prefix("--").or(word.strip_prefix("-c")).unwrap_or(word).split_once('=')?;
        Some((name.replace('-', "_"), value.replace('\0', " ")))
    });
    settings.collect()
}
