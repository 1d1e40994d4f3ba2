//! The catalog in a PostgreSQL database, which processes on many machines share.
//!
//! Each change is one script, and so one transaction. It first locks the one row of `state` and counts itself
//! there, so changes commit in the order of their numbers, and one look at that row tells whether any is new.

mod definitions;
mod opening;
mod statistics;

use std::fmt::Display;
use std::str::FromStr;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use ladle_adapters::{PostgresScripts, redact_url};

use super::backlog::{Backlog, Unwritten};
use super::lock;
use super::saved::Definitions;
use crate::error::{Error, ErrorKind, Result};

/// How long a query waits for the catalog before it goes on with what it knows, and how long the next ones then
/// do without.
const PATIENCE: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_secs(10);

const READING: &str =
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '30s';";
const WRITING: &str = "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '30s';";

type Row = Vec<Option<String>>;

pub(super) struct CatalogDatabase {
    scripts: PostgresScripts,
    /// The URL without its password.
    location: String,
    /// That of the catalog which was opened. One that is dropped and made again numbers its sources anew.
    identity: i64,
    /// Marks the statistics that this process wrote, which it need not read back.
    writer: i64,
    /// The number of the last change to statistics that has been taken in.
    seen: Mutex<i64>,
    /// That of the last change to definitions. A catalog that has a lower one was restored from a copy.
    newest: AtomicU64,
    paused_until: Mutex<Option<Instant>>,
    backlog: Backlog,
    unwritten: tokio::sync::Mutex<Unwritten>,
}

impl CatalogDatabase {
    pub async fn open(url: &str) -> Result<(Self, Definitions)> {
        let location = redact_url(url);
        let mut database = Self {
            scripts: PostgresScripts::open(url).map_err(|error| unusable(&location, error))?,
            location,
            identity: 0,
            writer: rand::random(),
            seen: Mutex::default(),
            newest: AtomicU64::default(),
            paused_until: Mutex::default(),
            backlog: Backlog::default(),
            unwritten: tokio::sync::Mutex::default(),
        };
        let state = database.find_or_create().await?;
        (database.identity, database.seen) = (state.identity, Mutex::new(state.statistics));
        let definitions = database.definitions().await?;
        Ok((database, definitions))
    }

    pub async fn close(&self) {
        self.scripts.close().await;
    }

    /// The rows of each statement that has columns.
    async fn run(&self, script: String) -> Result<Vec<Vec<Row>>> {
        self.scripts.run(script).await.map_err(|error| self.unusable(error))
    }

    /// For what a query can do without.
    pub async fn if_prompt<T>(&self, work: impl Future<Output = Result<T>>) -> Option<T> {
        if lock(&self.paused_until).is_some_and(|end| Instant::now() < end) {
            return None;
        }
        let outcome = tokio::time::timeout(PATIENCE, work).await.unwrap_or_else(|_| {
            *lock(&self.paused_until) = Some(Instant::now() + PAUSE);
            Err(self.unusable("it does not answer"))
        });
        outcome.inspect_err(|error| tracing::warn!("{error}")).ok()
    }

    fn unusable(&self, reason: impl Display) -> Error {
        unusable(&self.location, reason)
    }

    fn cell<T: FromStr>(&self, row: &Row, column: usize) -> Result<T> {
        let value = row.get(column).and_then(|text| text.as_deref()?.parse().ok());
        value.ok_or_else(|| self.unusable("it is damaged (a value is missing or has the wrong type)"))
    }
}

fn unusable(location: &str, reason: impl Display) -> Error {
    Error::new(ErrorKind::Catalog, format!("cannot use the catalog at {location}: {reason}"))
}

fn quote(text: &str) -> String {
    PostgresScripts::quote(text)
}
