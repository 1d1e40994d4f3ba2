//! MySQL and MariaDB. The client is our own, since the drivers allocate for every value that they read.

mod auth;
mod binary;
mod catalog;
mod client;
mod config;
mod connect;
mod connection;
mod decode;
mod dialect;
mod histogram;
mod literal;
mod packets;
mod statistics;

use std::sync::Arc;

use async_trait::async_trait;
use client::Answer;
use config::Config;
use connection::MySqlConnection;
use dialect::MySql;

use crate::pool::Pool;
use crate::url::ServerUrl;
use crate::{
    Adapter, Admission, Capabilities, CatalogStatistics, ChangeMarker, Expr, Reader, SourceQuery,
    SourceResult, Support, Table, TableEntry, TableName, Traffic, reader, sql,
};

/// A row as the text protocol gives it.
type Row = Vec<Option<Vec<u8>>>;

pub(crate) struct MySqlAdapter {
    pool: Arc<Pool<MySqlConnection>>,
}

impl MySqlAdapter {
    pub fn new(mut url: ServerUrl) -> SourceResult<Self> {
        Ok(Self { pool: Pool::new(url.take_pool_options()?, Config::new(url)?) })
    }

    /// Runs statements in one round trip, and returns the result of each that has one.
    async fn ask(&self, sql: String) -> SourceResult<Vec<Answer>> {
        let (answers, outcome) = self.ask_until_refused(sql).await?;
        outcome.map(|()| answers)
    }

    /// The results before the first statement that the server fails, and that failure.
    async fn ask_until_refused(&self, sql: String) -> SourceResult<(Vec<Answer>, SourceResult<()>)> {
        self.pool.run(|connection| Box::pin(connection.ask(sql.clone()))).await
    }

    async fn ask_rows(&self, sql: String) -> SourceResult<Vec<Row>> {
        Ok(self.ask(sql).await?.pop().map(|answer| answer.rows).unwrap_or_default())
    }

    async fn is_mariadb(&self) -> SourceResult<bool> {
        if self.pool.config.is_mariadb.get().is_none() {
            self.check_connection().await?;
        }
        Ok(self.pool.config.is_mariadb.get() == Some(&true))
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
        // Planning needs the server's limit on packets, which comes with its first answer.
        self.is_mariadb().await?;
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

    async fn stop_labelled(&self, label: u64) -> SourceResult<()> {
        let sql = format!(
            "SELECT id FROM information_schema.processlist WHERE locate('{}', info) > 0 AND id <> connection_id()",
            reader::label_comment(label)
        );
        for id in self.ask_rows(sql).await?.iter().filter_map(|row| number::<u64>(row, 0)) {
            self.ask(format!("KILL CONNECTION {id}")).await?;
        }
        Ok(())
    }

    async fn close(&self) {
        self.pool.close().await;
    }
}

fn bytes(row: &Row, column: usize) -> Option<&[u8]> {
    row.get(column)?.as_deref()
}

fn text(row: &Row, column: usize) -> &str {
    bytes(row, column).and_then(|bytes| str::from_utf8(bytes).ok()).unwrap_or_default()
}

fn number<T: std::str::FromStr>(row: &Row, column: usize) -> Option<T> {
    text(row, column).parse().ok()
}
