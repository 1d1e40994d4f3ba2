//! One connection and the snapshot on it.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;

use super::client::{Answer, Client};
use super::config::Config;
use super::connect::log_in;
use super::decode::RowDecoder;
use super::{catalog, number, text};
use crate::batch::Batcher;
use crate::outlet::Outlet;
use crate::pool::{Canceller, Connection, Pool, connect_within, is_broken};
use crate::reader::unchecked;
use crate::sql::{Access, Origin, Plan, Selected};
use crate::unreadable::altered;
use crate::wire::Meter;
use crate::{ReadAs, SourceErrorKind, SourceResult, Table, TableKind, Traffic};

/// The prefix of a value by which our sessions sort and group.
pub(super) const MAX_SORT_BYTES: u64 = 16_384;

/// No server default may change what a statement means, and MariaDB's subquery cache would answer for 'né'
/// what it found for 'ne'. Beyond that: a slow consumer is not a dead one, and a long key list should stay
/// a list of index lookups. Only MariaDB runs `/*M!`, and only MySQL `/*!8`.
fn session_sql() -> String {
    format!(
        "SET NAMES utf8mb4, sql_mode = '', time_zone = '+00:00', autocommit = 1, sql_auto_is_null = 0,
            sql_select_limit = 18446744073709551615, max_sort_length = {MAX_SORT_BYTES},
            sort_buffer_size = GREATEST(@@sort_buffer_size, 4194304), net_write_timeout = 86400,
            eq_range_index_dive_limit = 10
            /*M!100318 , in_predicate_conversion_threshold = 0, optimizer_switch = 'subquery_cache=off' */
            /*!80003 , range_optimizer_max_mem_size = 0, information_schema_stats_expiry = 0 */;
         SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ;
         SELECT @@version, @@max_allowed_packet"
    )
}

const BEGIN: &str = "START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY";
/// MariaDB's default is to compare every pair of rows where no index helps.
const WITH_HASH_JOINS: &str = "SET STATEMENT join_cache_level = 4, join_buffer_size = 33554432, \
                               join_buffer_space_limit = 134217728 FOR ";
/// Fewer rows do not repay preparing a statement.
const FEWEST_BINARY_ROWS: u64 = 5000;

pub(crate) struct MySqlConnection {
    config: Arc<Config>,
    client: Client,
    meter: Meter,
    /// Whether the session has our settings. They go out with its first statements, to save a round trip.
    is_set_up: bool,
    /// The tables that this snapshot has locked and found as they were described.
    checked: Vec<Arc<Table>>,
    in_transaction: bool,
}

#[async_trait]
impl Connection for MySqlConnection {
    type Config = Config;

    async fn connect(config: &Arc<Config>) -> SourceResult<Self> {
        let (meter, address) = (Meter::default(), config.address.to_string());
        let client = connect_within(config.connect_timeout, &address, log_in(config, &meter)).await?;
        Ok(Self {
            config: config.clone(),
            client,
            meter,
            is_set_up: false,
            checked: Vec::new(),
            in_transaction: false,
        })
    }

    fn is_usable(&self) -> bool {
        !self.client.is_closed()
    }

    fn canceller(&self) -> Canceller {
        let (config, id, meter) = (self.config.clone(), self.client.id, self.meter.clone());
        Box::new(move || {
            let (config, meter) = (config.clone(), meter.clone());
            Box::pin(async move {
                if let Ok(mut killer) = log_in(&config, &meter).await {
                    let _ = killer.ask(&format!("KILL QUERY {id}"), &mut Vec::new()).await;
                    killer.close().await;
                }
            })
        })
    }

    async fn read(
        &mut self,
        plan: &Arc<Plan>,
        outlet: &Outlet,
        traffic: &Arc<Traffic>,
        _: &Arc<Pool<Self>>,
    ) -> SourceResult<()> {
        self.meter.set(Some(traffic));
        let (cancel, killed) = (self.canceller(), AtomicBool::new(false));
        let kill = || {
            killed.store(true, Ordering::Relaxed);
            cancel()
        };
        let work = async {
            let result = self.run(plan, outlet).await;
            match &result {
                Err(error) if is_broken(error) => return result,
                // A statement is under way, and has to be stopped like any other.
                Err(error) if self.client.is_busy() => outlet.fail(error.clone()).await,
                _ => {}
            }
            self.client.settle().await.and(result)
        };
        let result = outlet.supervise(work, kill).await;
        if killed.into_inner() && !result.as_ref().is_err_and(is_broken) {
            // A kill that came after its statement had ended would strike the next one.
            let slept = self.client.ask("DO SLEEP(0)", &mut Vec::new()).await;
            slept.or_else(|error| if is_broken(&error) { Err(error) } else { Ok(()) })?;
        }
        result
    }

    async fn row_id_ranges(
        &mut self,
        _: &Arc<Table>,
        _: &Arc<Traffic>,
    ) -> SourceResult<Option<Vec<RangeInclusive<i128>>>> {
        Ok(None)
    }

    async fn end_snapshot(&mut self) -> SourceResult<()> {
        self.meter.set(None);
        self.checked.clear();
        if std::mem::take(&mut self.in_transaction) { self.client.roll_back().await } else { Ok(()) }
    }

    async fn disconnect(self) {
        self.client.close().await;
    }
}

impl MySqlConnection {
    /// Runs statements in one round trip, and returns the result of each that has one. A failure that
    /// leaves the connection usable comes beside the results before it.
    pub(super) async fn ask(&mut self, sql: String) -> SourceResult<(Vec<Answer>, SourceResult<()>)> {
        let (mut answers, sql) =
            (Vec::new(), if self.is_set_up { sql } else { format!("{}; {sql}", session_sql()) });
        let outcome = self.client.ask(&sql, &mut answers).await;
        if !self.is_set_up && !answers.is_empty() {
            self.note_session(&answers.remove(0));
        }
        match outcome {
            Err(error) if is_broken(&error) || !self.is_set_up => Err(error),
            outcome => Ok((answers, outcome)),
        }
    }

    /// Takes in the result of [`session_sql`].
    fn note_session(&mut self, answer: &Answer) {
        self.is_set_up = true;
        for row in &answer.rows {
            number(row, 1).inspect(|bytes| self.config.max_packet.store(*bytes, Ordering::Relaxed));
            self.config.is_mariadb.get_or_init(|| text(row, 0).contains("MariaDB"));
        }
    }

    /// Runs the statements. Once abandoned it leaves the current one to its caller.
    async fn run(&mut self, plan: &Arc<Plan>, outlet: &Outlet) -> SourceResult<()> {
        let mut batcher = Batcher::new(plan);
        for statement in &plan.statements {
            let decoder = match self.start(statement, plan).await {
                Err(error)
                    if error.kind() == SourceErrorKind::Unsupported && self.client.executes_directly =>
                {
                    self.client.executes_directly = false;
                    self.client.settle().await?;
                    self.start(statement, plan).await
                }
                started => started,
            }?;
            let accept = |row: &[u8], batcher: &mut Batcher| {
                if batcher.is_satisfied() {
                    return Ok(true);
                }
                decoder.push(row, batcher).map(|()| !batcher.end_row(row.len()))
            };
            while !outlet.is_abandoned() && !self.client.receive(|row| accept(row, &mut batcher)).await? {
                outlet.flush(&mut batcher).await?;
            }
            if batcher.is_satisfied() || outlet.is_abandoned() {
                break;
            }
        }
        outlet.flush(&mut batcher).await
    }

    /// Sends BEGIN and the checks of new tables in the same round trip as the statement, and reads up to its
    /// first row.
    async fn start(&mut self, statement: &str, plan: &Plan) -> SourceResult<RowDecoder> {
        let (begins, tables) = (!self.in_transaction, unchecked(&plan.tables, &self.checked));
        let is_mariadb = self.config.is_mariadb.get() == Some(&true);
        let is_binary = is_mariadb && self.client.executes_directly && suits_binary(plan);
        let mut script: Vec<String> = (!self.is_set_up).then(session_sql).into_iter().collect();
        script.extend(begins.then(|| BEGIN.to_owned()));
        script.extend(tables.iter().map(|table| catalog::shape_sql(table)));
        // Its hash joins lose the NULLs that `<=>` matches.
        let wants_hint = is_mariadb && plan.has_unindexed_join && !statement.contains("<=>");
        script.extend(
            (!is_binary).then(|| format!("{}{statement}", if wants_hint { WITH_HASH_JOINS } else { "" })),
        );
        if !script.is_empty() {
            self.client.queue_script(&script.join("; "));
        }
        if is_binary {
            self.client.queue_prepared(statement);
        }
        self.client.send().await?;
        let mut opened = self.check_opening(begins, tables).await;
        if is_binary && !opened.as_ref().is_err_and(is_broken) {
            opened = match self.client.prepared().await {
                Err(error) if is_broken(&error) => Err(error),
                prepared => opened.and(prepared),
            };
        }
        opened?;
        RowDecoder::new(plan, &self.client.header().await?, is_binary)
    }

    /// Reads all results before the statement's own, unless the server fails one and so ends the script.
    async fn check_opening(&mut self, begins: bool, tables: Vec<Arc<Table>>) -> SourceResult<()> {
        while !self.is_set_up {
            let answer = self.client.answer().await?;
            if !answer.columns.is_empty() {
                self.note_session(&answer);
            }
        }
        if begins {
            self.client.answer().await?;
            self.in_transaction = true;
        }
        let mut outcome = Ok(());
        for table in tables {
            if catalog::signature(&self.client.answer().await?.columns) == table.storage.signature {
                self.checked.push(table);
            } else {
                outcome = Err(altered(&table.name));
            }
        }
        outcome
    }
}

/// Binary rows spare the server the spelling of numbers and dates. Only a stored column's binary type is
/// sure to be the one that was described.
fn suits_binary(plan: &Plan) -> bool {
    let is_stored = |selected: &Selected| {
        matches!(selected.origin, Origin::Stored { .. }) && selected.read_as == ReadAs::Typed
    };
    plan.access == Access::Stream
        && !plan.has_unindexed_join
        && plan.limit.is_none_or(|limit| limit >= FEWEST_BINARY_ROWS)
        && plan.tables.iter().all(|table| table.kind == TableKind::Table)
        && plan.selected.iter().all(is_stored)
}
