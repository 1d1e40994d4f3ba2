//! Creates the catalog's tables, or finds out whether those that exist are a catalog that this Ladle can use.

use std::sync::atomic::Ordering;

use super::{CatalogDatabase, Row, WRITING};
use crate::error::Result;

const FORMAT_VERSION: i64 = 1;
const REPLACED: &str = "it has been replaced, restored or upgraded since it was opened";
const CREATION_LOCK: i64 = i64::from_be_bytes(*b"LadleCat");

const TABLES: &str = "
CREATE TABLE ladle_catalog.state (
    format bigint NOT NULL,
    identity bigint NOT NULL,
    definitions bigint NOT NULL,
    statistics bigint NOT NULL
);
CREATE TABLE ladle_catalog.sources (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    folded_name text NOT NULL UNIQUE,
    name text NOT NULL,
    url text NOT NULL
);
CREATE TABLE ladle_catalog.detached (folded_name text PRIMARY KEY, source_id bigint NOT NULL);
CREATE TABLE ladle_catalog.views (
    folded_name text PRIMARY KEY,
    name text NOT NULL,
    columns text NOT NULL,
    sql text NOT NULL
);
CREATE TABLE ladle_catalog.functions (folded_name text PRIMARY KEY, name text NOT NULL, sql text NOT NULL);
CREATE TABLE ladle_catalog.statistics (
    source_id bigint NOT NULL REFERENCES ladle_catalog.sources ON DELETE CASCADE,
    schema_name text NOT NULL,
    table_name text NOT NULL,
    subject text NOT NULL,
    json text NOT NULL,
    change bigint NOT NULL,
    writer bigint NOT NULL,
    PRIMARY KEY (source_id, schema_name, table_name, subject)
);
CREATE INDEX ON ladle_catalog.statistics (change);
";

pub(super) const STATE: &str = "SELECT format, identity, definitions, statistics FROM ladle_catalog.state;";

pub(super) struct State {
    pub identity: i64,
    /// The numbers of the last changes.
    pub definitions: u64,
    pub statistics: i64,
}

impl CatalogDatabase {
    pub(super) async fn find_or_create(&self) -> Result<State> {
        // Nothing is created that exists, so a role needs no right that it does not use.
        let script = format!(
            "{WRITING} SELECT pg_advisory_xact_lock({CREATION_LOCK});
             DO $$ BEGIN
                 IF NOT EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = 'ladle_catalog') THEN
                     CREATE SCHEMA ladle_catalog;
                 END IF;
                 IF NOT EXISTS ({tables}) THEN
                     {TABLES}
                     INSERT INTO ladle_catalog.state VALUES ({FORMAT_VERSION}, {identity}, 1, 0);
                 ELSIF NOT EXISTS ({tables} AND relname = 'state') THEN
                     RAISE 'its schema ladle_catalog is not a Ladle catalog';
                 END IF;
             END $$; {STATE}",
            tables = "SELECT FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace \
                      WHERE nspname = 'ladle_catalog'",
            identity = rand::random::<u32>(),
        );
        self.any_state(&self.run(script).await?.pop().unwrap_or_default())
    }

    /// Reads the answer to [`STATE`].
    pub(super) fn state(&self, rows: &[Row]) -> Result<State> {
        let state = self.any_state(rows)?;
        if state.identity != self.identity {
            return Err(self.unusable(REPLACED));
        }
        self.newest.fetch_max(state.definitions, Ordering::Relaxed);
        Ok(state)
    }

    fn any_state(&self, rows: &[Row]) -> Result<State> {
        let [row] = rows else { return Err(self.unusable("it is damaged (state does not have one row)")) };
        match self.cell::<i64>(row, 0)? {
            FORMAT_VERSION => Ok(State {
                identity: self.cell(row, 1)?,
                definitions: self.cell(row, 2)?,
                statistics: self.cell(row, 3)?,
            }),
            format => {
                Err(self
                    .unusable(format!("it has format {format}; this Ladle reads format {FORMAT_VERSION}")))
            }
        }
    }

    /// Starts a script that writes.
    pub(super) fn writing(&self) -> String {
        format!(
            "{WRITING} DO $$ BEGIN
                 PERFORM FROM ladle_catalog.state
                 WHERE format = {FORMAT_VERSION} AND identity = {} AND definitions >= {} FOR UPDATE;
                 IF NOT FOUND THEN RAISE '{REPLACED}'; END IF;
             END $$;",
            self.identity,
            self.newest.load(Ordering::Relaxed)
        )
    }
}
