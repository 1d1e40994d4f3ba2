//! Queries on `pg_catalog` and `information_schema`.
//!
//! [`rewrite`] recognizes one by its syntax tree, and turns PostgreSQL's own syntax and [`functions`] into Ladle's.
//! It then runs in a restricted session of a throwaway engine, whose only sources are in [`memory`]. Their
//! [`tables`] are defined by datafusion-pg-catalog, and get their [`contents`] from the [`inventory`] of the real
//! engine, in which each source is a schema. No query on a user's table comes here.

mod contents;
mod functions;
mod inventory;
mod memory;
mod rewrite;
mod sets;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::TryStreamExt;
use ladle::arrow::array::{ArrayRef, AsArray};
use ladle::arrow::datatypes::DataType;
use ladle::{Description, Engine, QueryResult, Session};

use super::error::Result;
use super::parameters::Settings;
use contents::Contents;
use inventory::Depth;
pub use inventory::Inventory;
use memory::Memory;
use tables::{INFORMATION_SCHEMA, PG_CATALOG, Table};

pub struct CatalogQuery {
    /// In Ladle's SQL.
    sql: String,
    tables: Vec<&'static Table>,
    /// How much it needs to know of the sources.
    depth: Depth,
    /// The highest parameter of the original text, and of `sql`, which may have lost some.
    parameters: usize,
    remaining_parameters: usize,
    /// The types of the parameters that are cast to `oid` or `oid[]`, by their indexes. Ladle has no such type.
    pub oid_parameters: BTreeMap<usize, u32>,
}

/// The client that asks.
pub struct Viewer<'a> {
    pub settings: &'a Settings,
    pub database: &'a str,
    pub process_id: i32,
}

impl CatalogQuery {
    /// `None` unless `sql` is a query that uses the catalog, and reads nothing else.
    pub fn parse(sql: &str) -> Option<Self> {
        rewrite::translate(sql)
    }

    pub async fn describe(&self, declared: &[Option<DataType>]) -> Result<Description> {
        let mut description = self.session(Contents::default()).await?.describe(&self.sql, declared).await?;
        description.parameters.resize(self.parameters, DataType::Utf8);
        Ok(description)
    }

    /// Also gives a notice for each source that had to be left out.
    pub async fn run(
        &self,
        inventory: &Inventory,
        viewer: Viewer<'_>,
        values: &[ArrayRef],
    ) -> Result<(QueryResult, Vec<String>)> {
        let (schemas, notices) = inventory.read(self.depth).await?;
        let mut settings: Vec<_> =
            viewer.settings.parameters().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        settings.extend(text_rows(&viewer.settings.session, "SHOW ALL").await?);
        let contents = Contents {
            schemas,
            settings,
            database: viewer.database.to_owned(),
            process_id: viewer.process_id,
        };
        let values = &values[..values.len().min(self.remaining_parameters)];
        Ok((self.session(contents).await?.run_with_arrays(&self.sql, values).await?, notices))
    }

    async fn session(&self, contents: Contents) -> Result<Session> {
        let engine = Engine::new();
        for schema in [PG_CATALOG, INFORMATION_SCHEMA] {
            let tables = self.tables.iter().filter(|table| table.schema == schema);
            let batches = tables.map(|table| Ok((table.name.to_owned(), table.batch(&contents)?)));
            engine
                .attach_adapter(schema, Arc::new(Memory(Arc::new(batches.collect::<Result<_>>()?))))
                .await?;
        }
        let mut session = engine.session();
        for (name, value) in &contents.settings {
            if matches!(name.as_str(), "memory_limit" | "statement_timeout") {
                super::parameters::set_in_session(&mut session, name, Some(value)).await?;
            }
        }
        engine.register_function(functions::LOOKUP, functions::lookup(contents))?;
        // These tables are too small to be worth statistics.
        session.run("SET pushdown = off").await?;
        Ok(session.restricted())
    }
}

/// The first two columns of a `SHOW`, with NULL as empty text.
async fn text_rows(session: &Session, sql: &str) -> Result<Vec<(String, String)>> {
    let (mut result, mut rows) = (session.clone().run(sql).await?, Vec::new());
    while let Some(batch) = result.try_next().await? {
        let texts = |column: usize| {
            batch.column(column).as_string::<i32>().iter().map(|text| text.unwrap_or("").to_owned())
        };
        rows.extend(texts(0).zip(texts(1)));
    }
    Ok(rows)
}
