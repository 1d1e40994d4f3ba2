//! MySQL and MariaDB, through mysql_async.

mod catalog;
mod config;
mod connection;
mod decode;
mod dialect;
mod histogram;
mod literal;
mod statistics;

use std::sync::Arc;

use async_trait::async_trait;
use config::Config;
use connection::{Answer, MySqlConnection};
use dialect::MySql;
use mysql_async::{Row, Value};

use crate::pool::Pool;
use crate::url::ServerUrl;
use crate::{
    Adapter, Admission, Capabilities, CatalogStatistics, ChangeMarker, Expr, Reader, SourceQuery,
    SourceResult, Support, Table, TableEntry, TableName, Traffic, reader, sql,
};

pub(crate) struct MySqlAdapter {
    pool: Arc<Pool<MySqlConnection>>,
}

impl MySqlAdapter {
    pub fn new(mut url: ServerUrl) -> SourceResult<Self> {
        Ok(Self { pool: Pool::new(url.take_pool_options()?, Config::new(url)?) })
    }

    /// Runs statements in one round trip, and returns the result of each that has one.
    async fn ask(&self, sql: String) -> SourceResult<Vec<Answer>> {
        self.pool.run(|connection| Box::pin(connection.ask(sql.clone()))).await
    }

    async fn ask_rows(&self, sql: String) -> SourceResult<Vec<Row>> {
        Ok(self.ask(sql).await?.pop().map(|answer| answer.rows).unwrap_or_default())
    }

    async fn is_mariadb(&self) -> SourceResult<bool> {
        self.pool.run(|connection| Box::pin(std::future::ready(Ok(connection.is_mariadb)))).await
    }
}

#[async_trait]
impl Adapter for MySqlAdapter {
    async fn list_tables(&self) -> SourceResult<Vec<TableEntry>> {
        catalog::list_tables(self).await
    }

    async fn describe(&self, name: &TableName) -> SourceResult<Table> {
        catalog::describe(self, name).await
    }

    async fn reader(&self, traffic: Arc<Traffic>) -> SourceResult<Box<dyn Reader>> {
        reader::start(&self.pool, traffic, |config, query| sql::plan(&MySql::new(config), query)).await
    }

    async fn admit(&self, readers: usize) -> SourceResult<Admission> {
        self.pool.cap.admit(readers).await
    }

    async fn check_connection(&self) -> SourceResult<()> {
        self.ask("SELECT 1".to_owned()).await.map(drop)
    }

    fn capabilities(&self) -> Capabilities {
        sql::CAPABILITIES
    }

    fn condition_support(&self, query: &SourceQuery, condition: &Expr) -> Support {
        sql::condition_support(&MySql::new(&self.pool.config), query, condition)
    }

    fn accepts(&self, query: &SourceQuery) -> bool {
        sql::accepts(&MySql::new(&self.pool.config), query)
    }

    fn explain(&self, query: &SourceQuery) -> String {
        sql::explain(&MySql::new(&self.pool.config), query)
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

    async fn close(&self) {
        self.pool.close().await;
    }
}

fn bytes(row: &Row, column: usize) -> Option<&[u8]> {
    match row.as_ref(column) {
        Some(Value::Bytes(bytes)) => Some(bytes),
        _ => None,
    }
}

fn text(row: &Row, column: usize) -> &str {
    bytes(row, column).and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or_default()
}

fn number<T: std::str::FromStr>(row: &Row, column: usize) -> Option<T> {
    text(row, column).parse().ok()
}
