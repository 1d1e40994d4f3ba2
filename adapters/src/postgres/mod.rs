//! PostgreSQL.
//!
//! Nothing is kept in a session: statements are unnamed and settings are `SET LOCAL`, so a pooler in
//! transaction mode can give each transaction another server connection.

mod catalog;
mod client;
mod config;
mod connect;
mod connection;
mod decode;
mod dialect;
mod layout;
mod literal;
mod numeric;
mod parallel;
mod passfile;
mod rewrites;
mod rows;
mod scripts;
mod statistics;
mod tls;
mod types;

use std::sync::Arc;

use async_trait::async_trait;
use config::Config;
use connection::PostgresConnection;
use dialect::Postgres;
pub use scripts::PostgresScripts;

use crate::pool::Pool;
use crate::url::ServerUrl;
use crate::{
    Adapter, Admission, Capabilities, CatalogStatistics, ChangeMarker, Expr, Reader, SourceQuery,
    SourceResult, Support, Table, TableEntry, TableName, Traffic, reader, sql,
};

/// A row as the simple query protocol gives it.
type TextRow = Vec<Option<String>>;

pub(crate) struct PostgresAdapter {
    pool: Arc<Pool<PostgresConnection>>,
}

impl PostgresAdapter {
    pub fn new(mut url: ServerUrl) -> SourceResult<Self> {
        Ok(Self { pool: Pool::new(url.take_pool_options()?, Config::new(url)?) })
    }

    /// Runs statements in one round trip, and returns the rows of each.
    async fn ask(&self, sql: String) -> SourceResult<Vec<Vec<TextRow>>> {
        self.pool.run(|connection| Box::pin(connection.ask(sql.clone()))).await
    }

    async fn ask_rows(&self, sql: String) -> SourceResult<Vec<TextRow>> {
        Ok(self.ask(sql).await?.pop().unwrap_or_default())
    }
}

#[async_trait]
impl Adapter for PostgresAdapter {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        catalog::list_tables(self).await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        catalog::describe(self, name).await
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        reader::start(&self.pool, traffic, |_, query| sql::plan(&Postgres::of(query), query)).await
    }

    async fn admit(&self, readers: usize) -> SourceResult<Admission> {
        self.pool.cap.admit(readers).await
    }

    async fn check_connection(&self) -> SourceResult<()> {
        self.ask("SELECT 1".to_owned()).await.map(drop)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { shared_snapshots: true, ..sql::CAPABILITIES }
    }

    fn condition_support(&self, query: &SourceQuery, condition: &Expr) -> Support {
        sql::condition_support(&Postgres::of(query), query, condition)
    }

    fn accepts(&self, query: &SourceQuery) -> bool {
        sql::accepts(&Postgres::of(query), query)
    }

    fn explain(&self, query: &SourceQuery) -> String {
        sql::explain(&Postgres::of(query), query)
    }

    async fn statistics(&self, table: &Table, columns: &[usize]) -> SourceResult<CatalogStatistics> {
        statistics::read(self, table, columns).await
    }

    async fn analyze_at_source(&self, table: &Table) -> SourceResult<()> {
        statistics::analyze(self, table).await
    }

    async fn change_marker(&self, table: &Table) -> SourceResult<Option<ChangeMarker>> {
        statistics::change_marker(self, table).await
    }

    async fn stop_labelled(&self, label: u64) -> SourceResult<()> {
        let sql = format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
             WHERE strpos(query, '{}') > 0 AND state <> 'idle' AND pid <> pg_backend_pid()",
            reader::label_comment(label)
        );
        self.ask(sql).await.map(drop)
    }

    async fn close(&self) {
        self.pool.close().await;
    }
}

fn text(row: &TextRow, column: usize) -> &str {
    row.get(column).and_then(Option::as_deref).unwrap_or_default()
}

fn flag(row: &TextRow, column: usize) -> bool {
    text(row, column) == "t"
}

fn number<T: std::str::FromStr>(row: &TextRow, column: usize) -> Option<T> {
    text(row, column).parse().ok()
}
