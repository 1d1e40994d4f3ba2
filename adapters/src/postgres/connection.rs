//! One connection and the snapshot on it.

use std::ops::RangeInclusive;
use std::pin::pin;
use std::sync::Arc;

use async_trait::async_trait;
use futures::StreamExt;
use futures::future::{MaybeDone, maybe_done};
use tokio::task::JoinHandle;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::config::Config;
use super::connect::{Meter, cancel, log_in};
use super::decode::RowDecoder;
use super::literal::quote_table;
use super::rewrites::readable_signature_sql;
use super::{TextRow, catalog, text};
use crate::batch::Batcher;
use crate::pool::{Canceller, Connection, connect_within, connection_lost, is_broken, root_cause};
use crate::reader::{Outlet, unchecked};
use crate::sql::{Access, Plan};
use crate::unreadable::{altered, from_marker};
use crate::{SourceError, SourceErrorKind, SourceResult, Table, Traffic};

/// Compiling costs more than it saves on work that mostly moves rows, and a scan that joins another in
/// mid-table would give its rows in a different order each time.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off; \
                     SET LOCAL synchronize_seqscans = off; SET LOCAL extra_float_digits = 3;";

/// A scan would search a hidden key list from end to end for each row. Parallel workers would deliver a
/// stream in a different order each time, which a repeatable sample cannot have.
fn planner_settings(access: Access) -> &'static str {
    match access {
        Access::Lookup => "SET LOCAL enable_seqscan = off; SET LOCAL max_parallel_workers_per_gather = 0;",
        Access::Stream => {
            "SET LOCAL enable_seqscan TO DEFAULT; SET LOCAL max_parallel_workers_per_gather = 0;"
        }
        Access::Digest => {
            "SET LOCAL enable_seqscan TO DEFAULT; SET LOCAL max_parallel_workers_per_gather TO DEFAULT;"
        }
    }
}

pub(crate) struct PostgresConnection {
    config: Arc<Config>,
    client: Arc<Client>,
    driver: JoinHandle<()>,
    meter: Meter,
    /// The tables that this snapshot has locked and found as they were described.
    checked: Vec<Arc<Table>>,
    /// Whether BEGIN has been sent.
    in_transaction: bool,
    /// What the planner's settings are known to suit.
    access: Option<Access>,
}

impl Drop for PostgresConnection {
    /// Left alone, the driver would read an abandoned result to its end.
    fn drop(&mut self) {
        self.driver.abort();
    }
}

#[async_trait]
impl Connection for PostgresConnection {
    type Config = Config;

    async fn connect(config: &Arc<Config>) -> SourceResult<Self> {
        let meter = Meter::default();
        let address = config.address.to_string();
        let (client, driver) =
            connect_within(config.connect_timeout, &address, log_in(config, &meter)).await?;
        let client = Arc::new(client);
        Ok(Self {
            config: config.clone(),
            client,
            driver,
            meter,
            checked: Vec::new(),
            in_transaction: false,
            access: None,
        })
    }

    fn is_usable(&self) -> bool {
        !self.client.is_closed()
    }

    fn canceller(&self) -> Canceller {
        let (config, token, meter) = (self.config.clone(), self.client.cancel_token(), self.meter.clone());
        Box::new(move || {
            let (config, token, meter) = (config.clone(), token.clone(), meter.clone());
            Box::pin(async move { cancel(&config, token, meter).await })
        })
    }

    async fn read(&mut self, plan: &Arc<Plan>, outlet: &Outlet, traffic: &Arc<Traffic>) -> SourceResult<()> {
        self.meter.set(Some(traffic));
        let cancel = self.canceller();
        let result = outlet.supervise(self.run(plan, outlet), cancel).await;
        if result.as_ref().is_err_and(|error| !is_broken(error)) {
            self.recover().await?;
        }
        result
    }

    async fn row_id_ranges(
        &mut self,
        table: &Arc<Table>,
        traffic: &Arc<Traffic>,
    ) -> SourceResult<Option<Vec<RangeInclusive<i128>>>> {
        self.meter.set(Some(traffic));
        let tables = unchecked(std::slice::from_ref(table), &self.checked);
        let sql = self.opening(&tables) + &catalog::leaf_sizes_sql(table);
        let answer = self.ask(sql).await.and_then(|answer| self.check(tables, &answer).map(|()| answer));
        if answer.is_err() {
            self.recover().await?;
        }
        Ok(catalog::row_id_ranges(table, &answer?.pop().unwrap_or_default()))
    }

    async fn end_snapshot(&mut self) -> SourceResult<()> {
        self.meter.set(None);
        self.checked.clear();
        self.access = None;
        if std::mem::take(&mut self.in_transaction) {
            self.client.batch_execute("ROLLBACK").await.map_err(|error| failure(&error, &[]))?;
        }
        Ok(())
    }

    async fn disconnect(mut self) {
        // The driver says goodbye once the client is gone.
        let driver = std::mem::replace(&mut self.driver, tokio::spawn(async {}));
        drop(self);
        let _ = driver.await;
    }
}

impl PostgresConnection {
    pub(super) async fn ask(&self, sql: String) -> SourceResult<Vec<Vec<TextRow>>> {
        ask(&self.client, &sql).await
    }

    /// Starts the snapshot if need be, and locks the tables and asks for their signatures. The savepoint
    /// comes last, so that rolling back to it after a cancel keeps the locks.
    fn opening(&mut self, tables: &[Arc<Table>]) -> String {
        let mut sql = if std::mem::replace(&mut self.in_transaction, true) { "" } else { BEGIN }.to_owned();
        for table in tables {
            let (signature, name) = (readable_signature_sql(table), quote_table(&table.name));
            sql += &format!("SELECT {signature}, EXISTS (SELECT FROM {name} WHERE false);");
        }
        if tables.is_empty() { sql } else { sql + "SAVEPOINT ladle;" }
    }

    fn check(&mut self, tables: Vec<Arc<Table>>, answer: &[Vec<TextRow>]) -> SourceResult<()> {
        for (table, row) in tables.into_iter().zip(answer.iter().flatten()) {
            if text(row, 0) != table.storage.signature {
                return Err(altered(&table.name));
            }
            self.checked.push(table);
        }
        Ok(())
    }

    /// Makes the transaction usable after a statement failed in it.
    async fn recover(&mut self) -> SourceResult<()> {
        // With no table checked nothing has been read, and there may be no savepoint.
        let has_read = !self.checked.is_empty();
        let sql = if has_read { "ROLLBACK TO ladle" } else { "ROLLBACK" };
        (self.in_transaction, self.access) = (has_read, None);
        let mut result = self.client.batch_execute(sql).await;
        // A cancel that missed its own statement strikes this one.
        if result.as_ref().is_err_and(|error| error.code().is_some_and(|code| code.code() == "57014")) {
            result = self.client.batch_execute(sql).await;
        }
        result.map_err(|error| connection_lost(root_cause(&error)))
    }

    /// Runs the statements. Once abandoned it only waits for the current one to end.
    async fn run(&mut self, plan: &Arc<Plan>, outlet: &Outlet) -> SourceResult<()> {
        let client = self.client.clone();
        let mut batcher = Batcher::new(plan);
        for statement in &plan.statements {
            let tables = unchecked(&plan.tables, &self.checked);
            let mut opening = self.opening(&tables);
            if self.access.replace(plan.access) != Some(plan.access) {
                opening += planner_settings(plan.access);
            }
            let mut rows =
                pin!(maybe_done(client.query_typed_raw(statement, std::iter::empty::<(i32, Type)>())));
            if !opening.is_empty() {
                // A request is queued when first polled, so these two share a round trip.
                let mut answer = pin!(maybe_done(ask(&client, &opening)));
                let _ = futures::poll!(&mut answer);
                let _ = futures::poll!(&mut rows);
                answer.as_mut().await;
                if let Err(error) = self.check(tables, &answer.take_output().expect("it has finished")?) {
                    // The statement is under way, and has to be stopped like any other.
                    rows.set(MaybeDone::Gone);
                    outlet.fail(error.clone()).await;
                    return client
                        .check_connection()
                        .await
                        .map_err(|lost| failure(&lost, &[]))
                        .and(Err(error));
                }
            }
            rows.as_mut().await;
            let rows = rows.take_output().expect("it has finished");
            let mut rows = pin!(rows.map_err(|error| failure(&error, &plan.tables))?);
            let (mut decoder, mut is_wanted) = (None, !outlet.is_abandoned());
            while let Some(row) = rows.next().await {
                let row = row.map_err(|error| failure(&error, &plan.tables))?;
                if !is_wanted || batcher.is_satisfied() {
                    // Buffered rows are always ready, so without this the cancel would never get its turn.
                    tokio::task::coop::consume_budget().await;
                    continue;
                }
                let decoder = match &decoder {
                    Some(decoder) => decoder,
                    None => decoder.insert(RowDecoder::new(plan, row.columns())?),
                };
                if let Err(error) = decoder.decode(&row, &mut batcher) {
                    outlet.fail(error).await;
                    is_wanted = false;
                } else if batcher.end_row(row.raw_size_bytes()) {
                    outlet.flush(&mut batcher).await?;
                    is_wanted = !outlet.is_abandoned();
                }
            }
            if !is_wanted || batcher.is_satisfied() || outlet.is_abandoned() {
                break;
            }
        }
        outlet.flush(&mut batcher).await
    }
}

async fn ask(client: &Client, sql: &str) -> SourceResult<Vec<Vec<TextRow>>> {
    let mut results: Vec<Vec<TextRow>> = Vec::new();
    for message in client.simple_query(sql).await.map_err(|error| failure(&error, &[]))? {
        match (message, results.last_mut()) {
            (SimpleQueryMessage::RowDescription(_), _) => results.push(Vec::new()),
            (SimpleQueryMessage::Row(row), Some(rows)) => {
                rows.push((0..row.len()).map(|column| row.get(column).map(str::to_owned)).collect());
            }
            _ => {}
        }
    }
    Ok(results)
}

fn failure(error: &tokio_postgres::Error, tables: &[Arc<Table>]) -> SourceError {
    let Some(error) = error.as_db_error() else { return connection_lost(root_cause(error)) };
    let (code, message) = (error.code().code(), error.message());
    if let Some(unreadable) = from_marker(message.strip_suffix('"').unwrap_or(message), tables) {
        return unreadable;
    }
    match code {
        _ if error.severity() == "FATAL" || code.starts_with("08") || code.starts_with("57P") => {
            connection_lost(message)
        }
        // An undefined table, column or schema.
        "42P01" | "42703" | "3F000" => SourceError::new(SourceErrorKind::NotFound, message),
        "22003" => SourceError::new(SourceErrorKind::Query, format!("overflow: {message}")),
        _ => SourceError::new(SourceErrorKind::Query, message),
    }
}
