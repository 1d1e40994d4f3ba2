//! One connection and the snapshot on it.

use std::ops::RangeInclusive;
use std::sync::Arc;

use async_trait::async_trait;

use super::client::Client;
use super::config::Config;
use super::connect::{CancelKey, cancel, log_in};
use super::literal::{quote_table, quote_text, regclass};
use super::rewrites::readable_signature_sql;
use super::{TextRow, catalog, number, rows, text};
use crate::adapter::cannot_share_snapshots;
use crate::batch::Batcher;
use crate::outlet::Outlet;
use crate::pool::{Canceller, Connection, Pool, connect_within, connection_lost, is_broken};
use crate::reader::unchecked;
use crate::sql::{Access, Plan};
use crate::unreadable::altered;
use crate::wire::Meter;
use crate::{SharedSnapshot, SourceError, SourceErrorKind, SourceResult, Table, Traffic};

/// Compiling costs more than it saves on work that mostly moves rows, and a scan that joins another in
/// mid-table would give its rows in a different order each time.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL jit = off; \
                     SET LOCAL synchronize_seqscans = off; SET LOCAL extra_float_digits = 3; \
                     SET LOCAL enable_tidscan = on;";
/// Tells apart the servers behind one address, whose snapshots may have the same names.
const SERVER_START: &str = "extract(epoch FROM pg_postmaster_start_time())";
/// A statement for COPY is sent twice, which a long key list makes too costly.
const LONGEST_COPIED_STATEMENT: usize = 8 << 10;

/// How long a reader in another process waits for a lock that the sharing one holds.
const JOINING_LOCK_TIMEOUT: &str = "5s";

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
    pub(super) client: Client,
    pub(super) meter: Meter,
    cancel_key: CancelKey,
    version: u32,
    /// The tables that this snapshot has locked and found as they were described.
    checked: Vec<Arc<Table>>,
    /// Whether BEGIN has been sent.
    in_transaction: bool,
    savepoints: usize,
    /// What the planner's settings are known to suit.
    access: Option<Access>,
    pub(super) export: Option<Export>,
    /// Whether a cancel may have been sent during this snapshot.
    pub(super) was_cancelled: bool,
}

/// A snapshot that other connections can import while its transaction lasts.
#[derive(Clone)]
pub(super) struct Export {
    name: String,
    server_start: String,
}

/// What the answer to a queued opening will hold.
pub(super) struct Opening {
    tables: Vec<Arc<Table>>,
    exports: bool,
}

#[async_trait]
impl Connection for PostgresConnection {
    type Config = Config;

    async fn connect(config: &Arc<Config>) -> SourceResult<Self> {
        let meter = Meter::default();
        let address = config.address.to_string();
        let login = connect_within(config.connect_timeout, &address, log_in(config, &meter)).await?;
        Ok(Self {
            config: config.clone(),
            client: Client::new(login.wire),
            meter,
            cancel_key: login.cancel,
            version: login.version,
            checked: Vec::new(),
            in_transaction: false,
            savepoints: 0,
            access: None,
            export: None,
            was_cancelled: false,
        })
    }

    fn is_usable(&self) -> bool {
        !self.client.is_closed()
    }

    fn canceller(&self) -> Canceller {
        let (config, key, meter) = (self.config.clone(), self.cancel_key.clone(), self.meter.clone());
        Box::new(move || {
            let (config, key, meter) = (config.clone(), key.clone(), meter.clone());
            Box::pin(async move { cancel(&config, key, meter).await })
        })
    }

    async fn read(
        &mut self,
        plan: &Arc<Plan>,
        outlet: &Outlet,
        traffic: &Arc<Traffic>,
        pool: &Arc<Pool<Self>>,
    ) -> SourceResult<()> {
        self.meter.set(Some(traffic));
        let cancel = self.canceller();
        let work = async {
            let result = match self.config.layouts.blocks(plan, self.version) {
                Some(blocks) => self.run_in_ranges(plan, blocks, outlet, traffic, pool).await,
                None => self.run(plan, outlet).await,
            };
            match &result {
                Err(error) if is_broken(error) => return result,
                // A statement is under way, and has to be stopped like any other.
                Err(error) if self.client.is_busy() => outlet.fail(error.clone()).await,
                _ => {}
            }
            self.client.settle().await.and(result)
        };
        let result = outlet.supervise(work, cancel).await;
        self.was_cancelled |= outlet.is_abandoned();
        if result.as_ref().map_or_else(|error| !is_broken(error), |()| self.client.has_failed) {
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
        let leaves = self.leaf_sizes(table).await;
        Ok(catalog::row_id_ranges(table, &self.recovered(leaves).await?))
    }

    async fn share_snapshot(
        &mut self,
        tables: &[Arc<Table>],
        traffic: &Arc<Traffic>,
    ) -> SourceResult<SharedSnapshot> {
        self.meter.set(Some(traffic));
        let opening = self.queue_opening(tables, None, true)?;
        let opened = self.check_opening(opening).await;
        self.recovered(opened).await?;
        let Export { name, server_start } = self.export.as_ref().ok_or_else(cannot_share_snapshots)?;
        Ok(SharedSnapshot(format!("{name} {server_start}")))
    }

    async fn join_snapshot(
        &mut self,
        snapshot: &SharedSnapshot,
        tables: &[Arc<Table>],
        traffic: &Arc<Traffic>,
    ) -> SourceResult<()> {
        self.meter.set(Some(traffic));
        let (name, server_start) = snapshot.0.split_once(' ').ok_or_else(cannot_share_snapshots)?;
        let export = Export { name: name.to_owned(), server_start: server_start.to_owned() };
        self.import(&export, tables, JOINING_LOCK_TIMEOUT).await?;
        self.export = Some(export);
        Ok(())
    }

    async fn end_snapshot(&mut self) -> SourceResult<()> {
        self.meter.set(None);
        self.checked.clear();
        (self.savepoints, self.access, self.export) = (0, None, None);
        match (std::mem::take(&mut self.in_transaction), std::mem::take(&mut self.was_cancelled)) {
            (false, _) => Ok(()),
            // A late cancel could strike the ROLLBACK, and leave the transaction open.
            (true, true) => self.client.ask("ROLLBACK").await.map(drop),
            (true, false) => self.client.roll_back().await,
        }
    }

    async fn disconnect(self) {
        self.client.close().await;
    }
}

impl PostgresConnection {
    pub(super) async fn ask(&mut self, sql: String) -> SourceResult<Vec<Vec<TextRow>>> {
        self.client.ask(&sql).await
    }

    /// Queues what a statement needs before it: the snapshot's start, locks on new tables and their
    /// signatures, and the planner's settings. The savepoint comes last, so that rolling back to it after
    /// a cancel keeps the locks.
    pub(super) fn queue_opening(
        &mut self,
        tables: &[Arc<Table>],
        access: Option<Access>,
        wants_export: bool,
    ) -> SourceResult<Option<Opening>> {
        let opening = Opening {
            tables: unchecked(tables, &self.checked),
            exports: wants_export && self.export.is_none(),
        };
        let mut sql = if self.in_transaction { "" } else { BEGIN }.to_owned();
        for table in &opening.tables {
            let (signature, name) = (readable_signature_sql(table), quote_table(&table.name));
            let size = format!("pg_relation_size({})", regclass(&table.name));
            sql += &format!("SELECT {signature}, {size}, EXISTS (SELECT FROM {name} WHERE false);");
        }
        if let Some(access) = access.filter(|access| self.access != Some(*access)) {
            sql += planner_settings(access);
        }
        if opening.exports {
            // Only the outermost transaction can export its snapshot.
            sql += &"RELEASE ladle;".repeat(self.savepoints);
            sql += &format!("SELECT pg_export_snapshot(), {SERVER_START};");
        }
        if opening.exports || !opening.tables.is_empty() {
            sql += "SAVEPOINT ladle;";
        }
        if sql.is_empty() {
            return Ok(None);
        }
        self.client.queue_script(&sql)?;
        (self.in_transaction, self.access) = (true, access.or(self.access));
        Ok(Some(opening))
    }

    /// Sends the opening and what is queued behind it in one round trip, and reads the opening's answer.
    pub(super) async fn check_opening(&mut self, opening: Option<Opening>) -> SourceResult<()> {
        self.client.send().await?;
        let Some(Opening { tables, exports }) = opening else { return Ok(()) };
        let mut rows: Vec<TextRow> = self.client.answer().await?.into_iter().flatten().collect();
        if exports {
            self.savepoints = 1;
            self.export = rows
                .pop()
                .map(|row| Export { name: text(&row, 0).into(), server_start: text(&row, 1).into() });
        } else if !tables.is_empty() {
            self.savepoints += 1;
        }
        for (position, table) in tables.into_iter().enumerate() {
            let row = rows.get(position).filter(|row| text(row, 0) == table.storage.signature);
            let row = row.ok_or_else(|| altered(&table.name))?;
            self.config.layouts.note_size(&table.name, number(row, 1).unwrap_or(0));
            self.checked.push(table);
        }
        Ok(())
    }

    /// Starts a transaction in another connection's snapshot. It waits little for a lock: an ALTER TABLE
    /// that is queued behind that connection would have the two wait for each other.
    pub(super) async fn import(
        &mut self,
        export: &Export,
        tables: &[Arc<Table>],
        lock_timeout: &str,
    ) -> SourceResult<()> {
        let name = quote_text(&export.name);
        self.client.queue_script(&format!(
            "{BEGIN} SET TRANSACTION SNAPSHOT {name}; SET LOCAL lock_timeout = '{lock_timeout}'; SELECT {SERVER_START}"
        ))?;
        self.in_transaction = true;
        let opening = self.queue_opening(tables, Some(Access::Lookup), false)?;
        self.client.send().await?;
        if !self.client.answer().await?.iter().flatten().any(|row| text(row, 0) == export.server_start) {
            return Err(SourceError::new(SourceErrorKind::Query, "the snapshot is another server's"));
        }
        self.check_opening(opening).await
    }

    async fn leaf_sizes(&mut self, table: &Arc<Table>) -> SourceResult<Vec<TextRow>> {
        let opening = self.queue_opening(std::slice::from_ref(table), None, false)?;
        self.client.queue_script(&catalog::leaf_sizes_sql(table))?;
        self.check_opening(opening).await?;
        Ok(self.client.answer().await?.pop().unwrap_or_default())
    }

    /// The same outcome, once the transaction is usable again.
    async fn recovered<T>(&mut self, outcome: SourceResult<T>) -> SourceResult<T> {
        if outcome.as_ref().is_err_and(|error| !is_broken(error)) {
            self.client.settle().await?;
            self.recover().await?;
        }
        outcome
    }

    /// Makes the transaction usable after a statement failed in it.
    async fn recover(&mut self) -> SourceResult<()> {
        // With no table checked nothing has been read, and there may be no savepoint.
        let has_read = !self.checked.is_empty();
        let sql = if has_read { "ROLLBACK TO ladle" } else { "ROLLBACK" };
        (self.in_transaction, self.access) = (has_read, None);
        if !has_read {
            (self.savepoints, self.export) = (0, None);
        }
        let mut result = self.client.ask(sql).await;
        // A cancel that missed its own statement strikes this one.
        if result.as_ref().is_err_and(|error| !is_broken(error)) {
            result = self.client.ask(sql).await;
        }
        result.map(drop).map_err(|error| if is_broken(&error) { error } else { connection_lost(error) })
    }

    /// Runs the statements. Once abandoned it leaves the current one to its caller.
    async fn run(&mut self, plan: &Arc<Plan>, outlet: &Outlet) -> SourceResult<()> {
        let (mut batcher, by_copy) = (Batcher::new(plan), self.config.layouts.is_bulk(plan));
        for statement in &plan.statements {
            let opening = self.queue_opening(&plan.tables, Some(plan.access), false)?;
            self.client.queue_query(statement, by_copy && statement.len() <= LONGEST_COPIED_STATEMENT)?;
            self.check_opening(opening).await?;
            rows::receive(&mut self.client, plan, &mut batcher, outlet).await?;
            if batcher.is_satisfied() || outlet.is_abandoned() {
                break;
            }
        }
        outlet.flush(&mut batcher).await
    }
}
