//! What the server keeps for one client, and how it runs that client's statements.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ladle::arrow::array::{ArrayRef, StringArray};
use ladle::arrow::datatypes::DataType;
use ladle::{Description, QueryResult};
use pgwire::messages::response::{EmptyQueryResponse, ReadyForQuery};
use pgwire::messages::startup::ParameterStatus;

use super::catalog::Viewer;
use super::command::{Command, Cursor};
use super::error::{ACTIVE_TRANSACTION, PgError, Result, UNKNOWN_STATEMENT, fail};
use super::extended::{Portal, Prepared, Progress, unknown_portal};
use super::parameters::{self, Settings};
use super::rows::{Column, Rows, row_description};
use super::statement::{self, Query, Statement};
use super::transaction::Transaction;
use super::transport::Output;
use super::{Server, USER};

pub struct Backend<'a> {
    pub server: &'a Server,
    pub output: Output,
    pub settings: Settings,
    /// The settings as the start-up packet left them.
    pub initial: Settings,
    pub transaction: Option<Transaction>,
    pub statements: HashMap<String, Arc<Prepared>>,
    /// Cursors are portals too.
    pub portals: HashMap<String, Portal>,
    process_id: i32,
    database: String,
    /// The parameters as the client last heard of them.
    reported: HashMap<&'static str, String>,
}

pub enum Outcome {
    Rows(QueryResult),
    /// With its command tag.
    Done(String),
}

impl<'a> Backend<'a> {
    pub fn new(server: &'a Server, output: Output, process_id: i32) -> Self {
        let settings = Settings::new(server.session.clone());
        Self {
            server,
            output,
            initial: settings.clone(),
            settings,
            transaction: None,
            statements: HashMap::new(),
            portals: HashMap::new(),
            process_id,
            database: USER.to_owned(),
            reported: HashMap::new(),
        }
    }

    /// Takes the parameters of the start-up packet. A value that only earns a warning is passed over, since
    /// drivers send their own time zone unasked.
    pub async fn start(&mut self, mut given: BTreeMap<String, String>) -> Result<()> {
        given.remove("user");
        if let Some(database) = given.remove("database").filter(|name| !name.is_empty()) {
            self.database = database;
        }
        let options = parameters::in_options(&given.remove("options").unwrap_or_default());
        for (name, value) in options.into_iter().chain(given) {
            self.settings.set(&name, Some(&value), &self.initial).await?;
        }
        self.initial = self.settings.clone();
        Ok(())
    }

    pub fn into_output(self) -> Output {
        self.output
    }

    /// Ends a round of messages.
    pub fn ready(&mut self) {
        if self.transaction.is_none() {
            self.portals.retain(|_, portal| portal.is_held);
        }
        for (name, value) in self.settings.reported() {
            if self.reported.get(name).is_none_or(|known| known != value) {
                self.output.send(ParameterStatus::new(name.to_owned(), value.to_owned()));
                self.reported.insert(name, value.to_owned());
            }
        }
        self.output.send(ReadyForQuery::new(self.transaction_status()));
    }

    pub fn report(&mut self, error: &PgError) {
        self.output.error("ERROR", error);
        if let Some(transaction) = &mut self.transaction {
            transaction.has_failed = true;
        }
    }

    pub async fn simple_query(&mut self, text: &str) -> Result<()> {
        self.statements.remove("");
        self.portals.remove("");
        let statements = statement::split(text);
        if statements.is_empty() {
            self.output.send(EmptyQueryResponse::new());
        }
        for (before, sql) in statements {
            self.simple_statement(sql).await.map_err(|error| error.after(before))?;
            self.output.flush_if_full().await?;
        }
        Ok(())
    }

    async fn simple_statement(&mut self, sql: &str) -> Result<()> {
        let statement = Statement::parse(sql)?;
        let fetched = self.fetched_columns(&statement)?;
        if let Some(columns) = &fetched {
            self.check_not_failed()?;
            self.output.send(row_description(columns)?);
        }
        let tag = match self.run(&statement, &[], fetched.as_deref()).await? {
            Outcome::Done(tag) => tag,
            Outcome::Rows(result) => {
                let mut rows = Rows::start(result).await?;
                let columns = rows.columns();
                self.output.send(row_description(&columns)?);
                format!("SELECT {}", rows.send(Some(&columns), None, &mut self.output).await?)
            }
        };
        self.output.complete(tag);
        Ok(())
    }

    /// The cursor's columns, if the statement is a `FETCH`.
    pub fn fetched_columns(&self, statement: &Statement) -> Result<Option<Vec<Column>>> {
        match statement {
            Statement::Command(Command::Fetch { cursor, sends_rows: true, .. }) => {
                Ok(self.portals.get(cursor).ok_or_else(|| unknown_portal(cursor))?.columns.clone())
            }
            _ => Ok(None),
        }
    }

    /// A `FETCH` sends its rows itself, as `columns`.
    pub async fn run(
        &mut self,
        statement: &Statement,
        values: &[ArrayRef],
        columns: Option<&[Column]>,
    ) -> Result<Outcome> {
        if !statement.ends_failure() {
            self.check_not_failed()?;
        }
        let command = match statement {
            Statement::Query(query) => return self.start_query(query, values).await.map(Outcome::Rows),
            Statement::Command(command) => command,
        };
        let tag = match command {
            Command::Begin { wants_snapshot } => {
                self.begin();
                self.warn_of_isolation(*wants_snapshot);
                "BEGIN"
            }
            Command::SetTransaction { wants_snapshot } => {
                self.warn_of_isolation(*wants_snapshot);
                "SET"
            }
            Command::End { commits, chains } => {
                let tag = self.end(*commits);
                if *chains {
                    self.begin();
                }
                tag
            }
            Command::Savepoint(name) => self.add_savepoint(name).map(|()| "SAVEPOINT")?,
            Command::Release(name) => self.release_savepoint(name).map(|()| "RELEASE")?,
            Command::RollBackTo(name) => self.roll_back_to(name).map(|()| "ROLLBACK")?,
            Command::Set { name, value, is_local } => {
                self.set(name, value.as_deref(), *is_local).await.map(|()| "SET")?
            }
            Command::Reset(Some(name)) => self.set(name, None, false).await.map(|()| "RESET")?,
            Command::Reset(None) => {
                self.reset_all();
                "RESET"
            }
            Command::Show(name) => return self.show(name).await.map(Outcome::Rows),
            Command::DiscardAll if self.transaction.is_some() => {
                return fail(ACTIVE_TRANSACTION, "DISCARD ALL cannot run inside a transaction block");
            }
            Command::DiscardAll => {
                self.reset_all();
                self.statements.clear();
                self.portals.clear();
                "DISCARD ALL"
            }
            Command::Deallocate(Some(name)) => {
                self.statements.remove(name).map(|_| "DEALLOCATE").ok_or_else(|| unknown_statement(name))?
            }
            Command::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                "DEALLOCATE ALL"
            }
            Command::Declare(cursor) => self.declare(cursor, values).await.map(|()| "DECLARE CURSOR")?,
            Command::Fetch { cursor, count, sends_rows } => {
                let rows = self.fetch(cursor, *count, columns.filter(|_| *sends_rows)).await?;
                return Ok(Outcome::Done(format!("{} {rows}", if *sends_rows { "FETCH" } else { "MOVE" })));
            }
            Command::Close(Some(name)) => {
                self.portals.remove(name).map(|_| "CLOSE CURSOR").ok_or_else(|| unknown_portal(name))?
            }
            Command::Close(None) => {
                self.portals.clear();
                "CLOSE CURSOR ALL"
            }
            Command::Nothing(tag) => tag,
        };
        Ok(Outcome::Done(tag.to_owned()))
    }

    fn viewer(&self) -> Viewer<'_> {
        Viewer { settings: &self.settings, database: &self.database, process_id: self.process_id }
    }

    pub async fn describe_query(
        &mut self,
        query: &Query,
        declared: &[Option<DataType>],
    ) -> Result<Description> {
        match query {
            Query::Catalog(query) => query.describe(declared).await,
            Query::Engine(sql) => self
                .settings
                .session
                .describe(sql, declared)
                .await
                .map_err(|error| PgError::within(error, sql)),
        }
    }

    async fn start_query(&mut self, query: &Query, values: &[ArrayRef]) -> Result<QueryResult> {
        match query {
            Query::Catalog(query) => {
                let (result, notices) = query.run(&self.server.inventory, self.viewer(), values).await?;
                notices.iter().for_each(|notice| self.output.notice(notice));
                Ok(result)
            }
            Query::Engine(sql) => {
                let result = self.settings.session.run_with_arrays(sql, values).await;
                result.map_err(|error| PgError::within(error, sql))
            }
        }
    }

    async fn show(&mut self, name: &str) -> Result<QueryResult> {
        let value = self.settings.parameters().find(|(known, _)| *known == name).map(|(_, value)| value);
        let value: ArrayRef = Arc::new(StringArray::from(vec![value]));
        Ok(self.settings.session.run_with_arrays(&format!("SELECT $1 AS \"{name}\""), &[value]).await?)
    }

    async fn declare(&mut self, cursor: &Cursor, values: &[ArrayRef]) -> Result<()> {
        if !cursor.is_held {
            self.transaction_for("DECLARE CURSOR")?;
        }
        self.check_room_for_portal(&cursor.name)?;
        let result =
            self.start_query(&cursor.query, values).await.map_err(|error| error.after(&cursor.before))?;
        let mut columns = Column::all_of(&result.schema());
        columns.iter_mut().for_each(|column| column.is_binary = cursor.is_binary);
        let progress = Progress::Running(Rows::new(result));
        self.portals.insert(
            cursor.name.clone(),
            Portal { progress, columns: Some(columns), is_held: cursor.is_held },
        );
        Ok(())
    }

    async fn fetch(&mut self, name: &str, count: Option<usize>, columns: Option<&[Column]>) -> Result<usize> {
        // It is put back only if all goes well, so that an error or a cancel request ends its work.
        let (name, mut portal) = self.portals.remove_entry(name).ok_or_else(|| unknown_portal(name))?;
        if let Progress::Bound(prepared, values) = &mut portal.progress
            && let Some(Statement::Query(query)) = &prepared.statement
        {
            portal.progress = Progress::Running(Rows::new(self.start_query(query, values).await?));
        }
        let Progress::Running(rows) = &mut portal.progress else { return Err(unknown_portal(&name)) };
        let sent = rows.send(columns, count, &mut self.output).await?;
        self.portals.insert(name, portal);
        Ok(sent)
    }
}

pub fn unknown_statement(name: &str) -> PgError {
    PgError::new(UNKNOWN_STATEMENT, format!("prepared statement \"{name}\" does not exist"))
}
