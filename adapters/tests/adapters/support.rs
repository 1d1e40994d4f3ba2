//! A fresh database for each test, and short ways to build and run queries.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use ladle_adapters::arrow::datatypes::DataType;
use ladle_adapters::arrow::record_batch::RecordBatch;
use ladle_adapters::arrow::util::display::{ArrayFormatter, FormatOptions};
use ladle_adapters::{
    Adapter, AggregateFunction, CompareOp, Expr, KeyList, Reader, SourceQuery, SourceResult, Table, Traffic,
    Value,
};
use mysql_async::prelude::Queryable;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum System {
    Postgres,
    MySql,
    Sqlite,
}

pub const SERVERS: [System; 2] = [System::Postgres, System::MySql];
pub const SYSTEMS: [System; 3] = [System::Postgres, System::MySql, System::Sqlite];

pub type Rows = Vec<Vec<Value>>;

/// A writing session that does not go through an adapter.
pub enum Writer {
    Postgres(tokio_postgres::Client),
    MySql(mysql_async::Conn),
    Sqlite(rusqlite::Connection),
}

impl Writer {
    pub async fn open(url: &str) -> Self {
        if url.starts_with("postgres") {
            let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls).await.unwrap();
            tokio::spawn(connection);
            Self::Postgres(client)
        } else if let Some(path) = url.strip_prefix("sqlite://") {
            Self::Sqlite(rusqlite::Connection::open(path).unwrap())
        } else {
            let mut conn = mysql_async::Conn::from_url(url.replace("mariadb://", "mysql://")).await.unwrap();
            conn.query_drop("SET NAMES utf8mb4, sql_mode = 'NO_BACKSLASH_ESCAPES,ALLOW_INVALID_DATES,ANSI_QUOTES', time_zone = '+00:00'").await.unwrap();
            Self::MySql(conn)
        }
    }

    /// Runs statements, and returns the rows of the last as text.
    pub async fn run(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.try_run(sql).await.unwrap_or_else(|error| panic!("{error:?} in {sql:.2000}"))
    }

    async fn try_run(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Box<dyn std::error::Error>> {
        let mut rows = Vec::new();
        match self {
            Self::Postgres(client) => {
                for message in client.simple_query(sql).await? {
                    if let tokio_postgres::SimpleQueryMessage::Row(row) = message {
                        rows.push((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").to_owned()).collect());
                    }
                }
            }
            Self::MySql(conn) => {
                let mut results = conn.query_iter(sql).await?;
                for row in results.collect::<mysql_async::Row>().await? {
                    let cell = |i| row.get::<Option<String>, _>(i).flatten().unwrap_or("NULL".to_owned());
                    rows.push((0..row.len()).map(cell).collect());
                }
                results.drop_result().await?;
            }
            Self::Sqlite(database) => {
                // This blocks the test's only thread, so dropped readers first get a turn to unlock the file.
                tokio::time::sleep(Duration::from_millis(5)).await;
                database.execute_batch(sql)?;
            }
        }
        Ok(rows)
    }
}

pub struct Db {
    pub system: System,
    pub name: String,
    pub url: String,
    pub adapter: Arc<dyn Adapter>,
    pub writer: Writer,
    _directory: tempfile::TempDir,
}

pub fn server_url(system: System) -> String {
    let variable = if system == System::Postgres { "LADLE_TEST_POSTGRES" } else { "LADLE_TEST_MYSQL" };
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: run the tests with scripts/test"))
}

impl Db {
    pub async fn new(system: System, setup: &str) -> Self {
        Self::with_options(system, "", setup).await
    }

    /// `options` go to CREATE DATABASE.
    pub async fn with_options(system: System, options: &str, setup: &str) -> Self {
        let name = format!("ladle_adapters_{:012x}", rand::random::<u64>() >> 16);
        let directory = tempfile::tempdir().unwrap();
        let url = if system == System::Sqlite {
            format!("sqlite://{}/{name}.db", directory.path().display())
        } else {
            let server = server_url(system);
            Writer::open(&server).await.run(&format!("CREATE DATABASE {name} {options}")).await;
            let (address, parameters) = server.split_at(server.find('?').unwrap_or(server.len()));
            format!("{}/{name}{parameters}", address.rsplit_once('/').unwrap().0)
        };
        let (adapter, writer) = (ladle_adapters::open(&url).unwrap(), Writer::open(&url).await);
        let mut db = Self { system, name, url, adapter, writer, _directory: directory };
        db.run(setup).await;
        db
    }

    pub async fn run(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.writer.run(sql).await
    }

    /// Creates a table `numbers` whose column `n` runs from 1 to `count`, at most a million.
    pub async fn with_numbers(system: System, count: u32, setup: &str) -> Self {
        let digits: Vec<String> = (0..1000).map(|n| format!("({n})")).collect();
        let numbers = format!(
            "CREATE TABLE thousand (n int); INSERT INTO thousand VALUES {}; CREATE TABLE numbers (n int);
             INSERT INTO numbers SELECT 1000 * a.n + b.n + 1 FROM thousand a, thousand b
             WHERE a.n <= {} AND 1000 * a.n + b.n < {count} ORDER BY 1; {setup}",
            digits.join(","),
            count / 1000
        );
        Self::new(system, numbers.trim_end()).await
    }

    pub async fn table(&self, name: &str) -> Arc<Table> {
        let entries = self.adapter.list_tables().await.unwrap();
        let entry = entries.iter().find(|entry| entry.name.table == name && entry.search_rank == Some(0));
        Arc::new(
            self.adapter
                .describe(&entry.unwrap_or_else(|| panic!("{name} is not listed")).name)
                .await
                .unwrap(),
        )
    }

    /// All columns of a table.
    pub async fn scan(&self, name: &str) -> SourceQuery {
        scan(self.table(name).await)
    }

    pub async fn reader(&self) -> Box<dyn Reader> {
        self.adapter.reader(Arc::new(Traffic::default())).await.unwrap()
    }

    pub async fn try_batches(&self, query: &SourceQuery) -> SourceResult<Vec<RecordBatch>> {
        self.reader().await.read(query).await?.try_collect().await
    }

    pub async fn rows(&self, query: &SourceQuery) -> Rows {
        assert!(self.adapter.accepts(query), "{:?} refuses {query:?}", self.system);
        let batches = self.try_batches(query).await;
        values(&batches.unwrap_or_else(|error| panic!("{error} in {}", self.adapter.explain(query))))
    }

    pub async fn sorted(&self, query: &SourceQuery) -> Rows {
        sorted(self.rows(query).await)
    }

    /// Each row as Arrow prints it, with `|` between the values.
    pub async fn printed(&self, query: &SourceQuery) -> Vec<String> {
        let options = FormatOptions::new().with_null("NULL");
        let mut lines = Vec::new();
        for batch in self.try_batches(query).await.unwrap() {
            let columns: Vec<_> =
                batch.columns().iter().map(|c| ArrayFormatter::try_new(c, &options).unwrap()).collect();
            let line = |row| columns.iter().map(|c| c.value(row).to_string()).collect::<Vec<_>>().join("|");
            lines.extend((0..batch.num_rows()).map(line));
        }
        lines
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        let (system, name) = (self.system, self.name.clone());
        // `LADLE_TEST_KEEP` leaves the database there to be looked at.
        if system == System::Sqlite || std::env::var_os("LADLE_TEST_KEEP").is_some() {
            return;
        }
        // The test's own runtime is blocked here, so its connections are ended by force.
        let clean_up = async move {
            let mut admin = Writer::open(&server_url(system)).await;
            if system == System::Postgres {
                return drop(admin.try_run(&format!("DROP DATABASE {name} WITH (FORCE)")).await);
            }
            for row in
                admin.run(&format!("SELECT id FROM information_schema.processlist WHERE db = '{name}'")).await
            {
                let _ = admin.try_run(&format!("KILL {}", row[0])).await;
            }
            let _ = admin.try_run(&format!("DROP DATABASE {name}")).await;
        };
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let _ = std::thread::spawn(move || runtime().block_on(clean_up)).join();
    }
}

pub fn scan(table: Arc<Table>) -> SourceQuery {
    let outputs = (0..table.columns.len()).map(|position| column(position).into()).collect();
    let mut query = SourceQuery::scan(table);
    query.outputs = outputs;
    query
}

pub fn values(batches: &[RecordBatch]) -> Rows {
    let row = |batch: &RecordBatch, row| {
        batch.columns().iter().map(|c| Value::from_array(c, row).unwrap()).collect()
    };
    batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |position| row(batch, position))).collect()
}

pub async fn read(reader: &mut Box<dyn Reader>, query: &SourceQuery) -> SourceResult<Rows> {
    Ok(values(&reader.read(query).await?.try_collect::<Vec<_>>().await?))
}

pub fn sorted(mut rows: Rows) -> Rows {
    rows.sort();
    rows
}

pub fn ints<const N: usize>(rows: impl IntoIterator<Item = [i128; N]>) -> Rows {
    rows.into_iter().map(|row| row.map(Value::Int).to_vec()).collect()
}

pub fn column(column: usize) -> Expr {
    Expr::Column { table: 0, column }
}

pub fn aggregate(function: AggregateFunction, argument: Expr, data_type: DataType) -> Expr {
    Expr::Aggregate { function, argument: Some(Box::new(argument)), distinct: false, data_type }
}

/// Short ways to derive one query from another.
pub trait Derive {
    fn select(&self, outputs: impl IntoIterator<Item = Expr>) -> SourceQuery;
    fn filter(&self, position: usize, op: CompareOp, value: Value) -> SourceQuery;
    fn keys(&self, exprs: Vec<Expr>, values: Rows) -> SourceQuery;
    fn totals(&self, outputs: impl IntoIterator<Item = Expr>) -> SourceQuery;
}

impl Derive for SourceQuery {
    fn select(&self, outputs: impl IntoIterator<Item = Expr>) -> SourceQuery {
        let mut query = self.clone();
        query.outputs = outputs.into_iter().map(Into::into).collect();
        query
    }

    fn filter(&self, position: usize, op: CompareOp, value: Value) -> SourceQuery {
        let mut query = self.clone();
        let data_type = query.type_of(&column(position));
        query.filters.push(column(position).compare(op, Expr::Literal { value, data_type }));
        query
    }

    fn keys(&self, exprs: Vec<Expr>, values: Rows) -> SourceQuery {
        let mut query = self.clone();
        query.keys = Some(KeyList::new(exprs, values));
        query
    }

    fn totals(&self, outputs: impl IntoIterator<Item = Expr>) -> SourceQuery {
        let mut query = self.select(outputs);
        query.group_by = Some(Vec::new());
        query
    }
}

/// Waits for something that happens in the background.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..1200 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("it never happened that {what}");
}
