//! The sources, views and functions in the database.

use super::opening::STATE;
use super::{CatalogDatabase, READING, Row, quote};
use crate::catalog::names::fold;
use crate::catalog::saved::{Definitions, Edit, SavedSource, SourceId};
use crate::catalog::{Definition, Function, View};
use crate::error::Result;

const ALL: &str = "SELECT id, name, url FROM ladle_catalog.sources;
    SELECT folded_name, source_id FROM ladle_catalog.detached;
    SELECT name, columns, sql FROM ladle_catalog.views;
    SELECT name, sql FROM ladle_catalog.functions;";

impl CatalogDatabase {
    pub(super) async fn definitions(&self) -> Result<Definitions> {
        self.read_definitions(&self.run(format!("{READING} {STATE} {ALL}")).await?)
    }

    /// Returns whether the edit took effect, and the definitions after it.
    pub async fn edit(&self, edit: &Edit) -> Result<(bool, Definitions)> {
        // A source that is saved already needs no write, so a role that only reads will do.
        if matches!(edit, Edit::SaveSource { .. })
            && let Some(known) = Some(self.definitions().await?).filter(|known| edit.is_part_of(known))
        {
            return Ok((true, known));
        }
        let (before, change) = statements(edit);
        let script = format!(
            "{} {before} WITH changed AS ({change} RETURNING 1)
             UPDATE ladle_catalog.state SET definitions = definitions + 1 WHERE EXISTS (SELECT FROM changed) RETURNING 1;
             {STATE} {ALL}",
            self.writing()
        );
        let mut results = self.run(script).await?.into_iter();
        let has_changed = results.next().is_some_and(|rows| !rows.is_empty());
        let after = self.read_definitions(results.as_slice())?;
        Ok((has_changed || edit.is_part_of(&after), after))
    }

    fn read_definitions(&self, results: &[Vec<Row>]) -> Result<Definitions> {
        let [state, sources, detached, views, functions] = results else {
            return Err(self.unusable("its answer was cut short"));
        };
        let source = |row| {
            Ok(SavedSource {
                id: SourceId(self.cell(row, 0)?),
                name: self.cell(row, 1)?,
                url: self.cell(row, 2)?,
            })
        };
        let view = |row| {
            let name: String = self.cell(row, 0)?;
            let columns = serde_json::from_str(&self.cell::<String>(row, 1)?)
                .map_err(|error| self.unusable(format!("it is damaged (view {name}: {error})")))?;
            Ok(View { name, columns, sql: self.cell(row, 2)? })
        };
        let function = |row| {
            Ok(Function {
                name: self.cell(row, 0)?,
                definition: Definition::Sql(self.cell::<String>(row, 1)?.into()),
            })
        };
        Ok(Definitions {
            generation: self.state(state)?.definitions,
            sources: sources.iter().map(source).collect::<Result<_>>()?,
            detached: detached
                .iter()
                .map(|row| Ok((self.cell(row, 0)?, SourceId(self.cell(row, 1)?))))
                .collect::<Result<_>>()?,
            views: views.iter().map(view).collect::<Result<_>>()?,
            functions: functions.iter().map(function).collect::<Result<_>>()?,
        })
    }
}

/// What prepares an edit, and the statement that changes a row if the edit takes effect.
fn statements(edit: &Edit) -> (String, String) {
    let row_of = |table: &str, name: &str| {
        format!("FROM ladle_catalog.{table} WHERE folded_name = {}", quote(&fold(name)))
    };
    let delete = |table, name| format!("DELETE {}", row_of(table, name));
    let insert = |table: &str, name: &str, rest: &[&str]| {
        let values: Vec<_> = [&*fold(name), name].iter().chain(rest).map(|text| quote(text)).collect();
        format!("INSERT INTO ladle_catalog.{table} VALUES ({}) ON CONFLICT DO NOTHING", values.join(", "))
    };
    let only_if = |replace: &bool, statement: String| if *replace { statement + ";" } else { String::new() };
    match edit {
        Edit::SaveSource { name, url, replace } => (
            only_if(replace, format!("{} AND url <> {}", delete("sources", name), quote(url))),
            insert("sources (folded_name, name, url)", name, &[url]),
        ),
        Edit::DeleteSource(name) => (
            format!(
                "INSERT INTO ladle_catalog.detached SELECT folded_name, id {}
                 ON CONFLICT (folded_name) DO UPDATE SET source_id = excluded.source_id;",
                row_of("sources", name)
            ),
            delete("sources", name),
        ),
        Edit::SaveView { view: View { name, columns, sql }, replace } => {
            let columns = serde_json::Value::from(columns.clone()).to_string();
            (only_if(replace, delete("views", name)), insert("views", name, &[&columns, sql]))
        }
        Edit::DeleteView(name) => (String::new(), delete("views", name)),
        Edit::SaveFunction { name, sql, replace } => {
            (only_if(replace, delete("functions", name)), insert("functions", name, &[sql]))
        }
        Edit::DeleteFunction(name) => (String::new(), delete("functions", name)),
    }
}
