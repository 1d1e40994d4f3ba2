//! The sources, views and functions in the file.

use std::collections::HashMap;

use rusqlite::{Connection, Row};

use super::opening::check_format;
use super::{CatalogFile, Fault, Outcome, seal};
use crate::catalog::names::fold;
use crate::catalog::saved::{Definitions, Edit, SavedSource, SourceId};
use crate::catalog::{Definition, Function, View};
use crate::error::Result;

impl CatalogFile {
    pub fn definitions(&self) -> Result<Definitions> {
        self.read(|db, generation| Definitions::read(db, *generation))
    }

    /// Returns whether the edit took effect, and the definitions after it.
    pub fn edit(&self, edit: &Edit) -> Result<(bool, Definitions)> {
        // A source that is saved already needs no write, so a read-only file will do.
        if matches!(edit, Edit::SaveSource { .. })
            && let Some(known) = Some(self.definitions()?).filter(|known| edit.is_part_of(known))
        {
            return Ok((true, known));
        }
        self.write(|db, generation| {
            // Reading checks the seal, so damage is never sealed in.
            let before = Definitions::read(db, *generation)?;
            if edit.is_part_of(&before) || !edit.apply(db)? {
                return Ok((edit.is_part_of(&before), before));
            }
            seal::renew(db)?;
            *generation += 1;
            Ok((true, Definitions::read(db, *generation)?))
        })
    }
}

impl Definitions {
    pub(super) fn read(db: &Connection, generation: u64) -> Outcome<Self> {
        check_format(db)?;
        seal::check(db)?;
        let sources = rows(db, "SELECT id, name, url FROM sources", |row| {
            Ok(SavedSource { id: SourceId(row.get(0)?), name: row.get(1)?, url: row.get(2)? })
        })?;
        let mut detached = HashMap::new();
        if db.table_exists(None, "detached")? {
            let sql = "SELECT folded_name, source_id FROM detached";
            detached.extend(rows(db, sql, |row| Ok((row.get(0)?, SourceId(row.get(1)?))))?);
        }
        let views = rows(db, "SELECT name, columns, sql FROM views", |row| {
            let (name, columns): (String, String) = (row.get(0)?, row.get(1)?);
            let columns = serde_json::from_str(&columns)
                .map_err(|error| Fault::damaged(format!("view {name}: {error}")))?;
            Ok(View { name, columns, sql: row.get(2)? })
        })?;
        let functions = rows(db, "SELECT name, sql FROM functions", |row| {
            Ok(Function { name: row.get(0)?, definition: Definition::Sql(row.get(1)?) })
        })?;
        Ok(Self { generation, sources, detached, views, functions })
    }
}

fn rows<T>(db: &Connection, sql: &str, read: impl Fn(&Row) -> Outcome<T>) -> Outcome<Vec<T>> {
    db.prepare(sql)?.query_and_then([], read)?.collect()
}

impl Edit {
    /// Whether it changed a row.
    fn apply(&self, db: &Connection) -> rusqlite::Result<bool> {
        let insert = |replace: bool, rest: &str| {
            format!("INSERT OR {} INTO {rest}", if replace { "REPLACE" } else { "IGNORE" })
        };
        let changed = match self {
            Self::SaveSource { name, url, replace } => db.execute(
                &insert(*replace, "sources (folded_name, name, url) VALUES (?, ?, ?)"),
                [&fold(name), name, url],
            ),
            Self::DeleteSource(name) => {
                db.execute_batch(
                    "CREATE TABLE IF NOT EXISTS detached \
                     (folded_name TEXT PRIMARY KEY, source_id INTEGER NOT NULL) STRICT",
                )?;
                let sql = insert(true, "detached SELECT folded_name, id FROM sources WHERE folded_name = ?");
                db.execute(&sql, [fold(name)])?;
                db.execute("DELETE FROM sources WHERE folded_name = ?", [fold(name)])
            }
            Self::SaveView { view: View { name, columns, sql }, replace } => {
                let columns = serde_json::Value::from(columns.clone()).to_string();
                db.execute(&insert(*replace, "views VALUES (?, ?, ?, ?)"), [&fold(name), name, &columns, sql])
            }
            Self::DeleteView(name) => db.execute("DELETE FROM views WHERE folded_name = ?", [fold(name)]),
            Self::SaveFunction { name, sql, replace } => {
                db.execute(&insert(*replace, "functions VALUES (?, ?, ?)"), [&fold(name), name, sql])
            }
            Self::DeleteFunction(name) => {
                db.execute("DELETE FROM functions WHERE folded_name = ?", [fold(name)])
            }
        };
        Ok(changed? > 0)
    }
}
