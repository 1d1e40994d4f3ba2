//! SQLite files, through rusqlite.
//!
//! Any column can hold any value, so `reading` says what each stored value means. `functions` offers the
//! same rules to SQL, which is how pushed work agrees with a plain scan.

mod catalog;
mod connection;
mod dialect;
mod functions;
mod literal;
mod marker;
mod parallel;
mod reading;
mod rows;
mod sealed;
mod statistics;
mod types;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use connection::{SqliteConnection, blocking};
use dialect::Sqlite;
use tokio_util::sync::CancellationToken;

use crate::pool::Pool;
use crate::url::PoolOptions;
use crate::{
    Adapter, Admission, Capabilities, CatalogStatistics, ChangeMarker, Expr, Reader, SourceQuery,
    SourceResult, Support, Table, TableEntry, TableKind, TableName, Traffic, reader, sql,
};

pub(crate) struct SqliteAdapter {
    pool: Arc<Pool<SqliteConnection>>,
    watcher: Arc<marker::Watcher>,
}

impl SqliteAdapter {
    pub fn new(path: PathBuf, options: PoolOptions) -> Self {
        Self { pool: Pool::new(options, path), watcher: Arc::default() }
    }

    async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut rusqlite::Connection) -> rusqlite::Result<T> + Clone + Send + Sync + 'static,
    ) -> SourceResult<T> {
        self.pool.run(|connection| Box::pin(connection.ask(work.clone()))).await
    }
}

#[async_trait]
impl Adapter for SqliteAdapter {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        self.ask(|database| catalog::list_tables(database)).await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        let wanted = name.clone();
        let table = self.ask(move |database| catalog::describe(database, &wanted)).await?;
        table.ok_or_else(|| crate::unreadable::no_such_table(name))
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        reader::start(&self.pool, traffic, |_, query| sql::plan(&Sqlite::of(query), query)).await
    }

    async fn admit(&self, readers: usize) -> SourceResult<Admission> {
        self.pool.cap.admit(readers).await
    }

    async fn check_connection(&self) -> SourceResult<()> {
        self.ask(|database| database.query_row("PRAGMA schema_version", [], |_| Ok(()))).await
    }

    fn capabilities(&self) -> Capabilities {
        sql::CAPABILITIES
    }

    fn condition_support(&self, query: &SourceQuery, condition: &Expr) -> Support {
        sql::condition_support(&Sqlite::of(query), query, condition)
    }

    fn accepts(&self, query: &SourceQuery) -> bool {
        sql::accepts(&Sqlite::of(query), query)
    }

    fn explain(&self, query: &SourceQuery) -> String {
        sql::explain(&Sqlite::of(query), query)
    }

    async fn statistics(&self, table: &Table, columns: &[usize]) -> SourceResult<CatalogStatistics> {
        let (table, columns) = (table.clone(), columns.to_vec());
        self.ask(move |database| statistics::read(database, &table, &columns)).await
    }

    async fn analyze_at_source(&self, table: &Table) -> SourceResult<()> {
        if table.kind == TableKind::View {
            return Err(crate::statistics::no_analysis_of_views(&table.name));
        }
        let (path, name) = (self.pool.config.clone(), table.name.table.clone());
        let dropped = CancellationToken::new();
        let _on_drop = dropped.clone().drop_guard();
        blocking(move || statistics::analyze(&path, &name, dropped)).await
    }

    async fn change_marker(&self, table: &Table) -> SourceResult<Option<ChangeMarker>> {
        // Virtual tables and views are functions of more than the file.
        if table.kind != TableKind::Table || !table.repeatable {
            return Ok(None);
        }
        let (path, watcher) = (self.pool.config.clone(), self.watcher.clone());
        blocking(move || match watcher.marker(&path) {
            Err(_) if sealed::is_needed(&path) => Ok(None),
            marker => marker.map(Some),
        })
        .await
    }

    async fn close(&self) {
        self.pool.close().await;
        self.watcher.close();
    }
}
