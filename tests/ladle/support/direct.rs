//! Connections through the drivers alone, which set up data and serve as oracles.

use mysql_async::prelude::Queryable;
use mysql_async::{Opts, OptsBuilder};
use rusqlite::types::ValueRef;
use tokio_postgres::{NoTls, SimpleQueryMessage};

/// A failure's message.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub String);

pub enum Direct {
    Postgres(tokio_postgres::Client),
    MySql(mysql_async::Conn),
    Sqlite(rusqlite::Connection),
}

impl Direct {
    /// Connects to a server, or opens or creates a SQLite file.
    pub async fn connect(url: &str) -> Result<Self, Failure> {
        match url.split_once("://") {
            Some(("postgres" | "postgresql", _)) => {
                let (client, connection) = tokio_postgres::connect(url, NoTls).await.map_err(failure)?;
                tokio::spawn(connection);
                Ok(Self::Postgres(client))
            }
            Some(("mysql" | "mariadb", rest)) => {
                let options = Opts::from_url(&format!("mysql://{rest}")).map_err(failure)?;
                let options =
                    OptsBuilder::from_opts(options).prefer_socket(false).init(vec!["SET NAMES utf8mb4"]);
                Ok(Self::MySql(mysql_async::Conn::new(options).await.map_err(failure)?))
            }
            Some(("sqlite", path)) => Ok(Self::Sqlite(rusqlite::Connection::open(path).map_err(failure)?)),
            _ => Err(Failure("the URL is not postgres://, mysql:// or sqlite://".into())),
        }
    }

    /// Runs one or more statements, and gives all their rows as the system prints them.
    pub async fn run(&mut self, sql: &str) -> Result<Vec<Vec<String>>, Failure> {
        match self {
            Self::Postgres(client) => postgres_rows(client, sql).await.map_err(failure),
            Self::MySql(connection) => mysql_rows(connection, sql).await.map_err(failure),
            Self::Sqlite(connection) => sqlite_rows(connection, sql).map_err(failure),
        }
    }
}

/// tokio-postgres keeps the server's message in the error's source.
fn failure(error: impl std::error::Error) -> Failure {
    Failure(error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}")))
}

async fn postgres_rows(
    client: &tokio_postgres::Client,
    sql: &str,
) -> Result<Vec<Vec<String>>, tokio_postgres::Error> {
    let cells = |message| match message {
        SimpleQueryMessage::Row(row) => {
            Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").to_owned()).collect())
        }
        _ => None,
    };
    Ok(client.simple_query(sql).await?.into_iter().filter_map(cells).collect())
}

async fn mysql_rows(connection: &mut mysql_async::Conn, sql: &str) -> mysql_async::Result<Vec<Vec<String>>> {
    let cell = |value| match value {
        mysql_async::Value::Bytes(text) => String::from_utf8_lossy(&text).into_owned(),
        other => other.as_sql(true),
    };
    let mut result = connection.query_iter(sql).await?;
    let mut rows = Vec::new();
    while !result.is_empty() {
        rows.extend(result.map(|row| row.unwrap().into_iter().map(cell).collect()).await?);
    }
    result.drop_result().await?;
    Ok(rows)
}

fn sqlite_rows(connection: &rusqlite::Connection, sql: &str) -> rusqlite::Result<Vec<Vec<String>>> {
    use rusqlite::fallible_iterator::FallibleIterator;
    let cell = |value: ValueRef| match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => number.to_string(),
        ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into_owned(),
    };
    let mut rows = Vec::new();
    let mut statements = rusqlite::Batch::new(connection, sql);
    while let Some(mut statement) = statements.next()? {
        let width = statement.column_count();
        for row in statement.query_map([], |row| (0..width).map(|i| row.get_ref(i).map(cell)).collect())? {
            rows.push(row?);
        }
    }
    Ok(rows)
}
