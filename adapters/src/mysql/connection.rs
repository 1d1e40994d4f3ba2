//! One connection and the snapshot on it.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Conn, Error, Row};

use super::config::Config;
use super::{catalog, decode, number, text};
use crate::batch::Batcher;
use crate::pool::{Canceller, Connection, connect_within, connection_lost, root_cause};
use crate::reader::Outlet;
use crate::sql::Plan;
use crate::unreadable::altered;
use crate::{SourceError, SourceErrorKind, SourceResult, Table, Traffic};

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
const PACKET_HEADER_BYTES: usize = 4;

pub(crate) struct MySqlConnection {
    config: Arc<Config>,
    conn: Conn,
    pub(super) is_mariadb: bool,
    /// The tables that this snapshot has locked and found as they were described.
    checked: Vec<Arc<Table>>,
    in_transaction: bool,
}

pub(super) struct Answer {
    pub columns: Arc<[Column]>,
    pub rows: Vec<Row>,
}

#[async_trait]
impl Connection for MySqlConnection {
    type Config = Config;

    async fn connect(config: &Arc<Config>) -> SourceResult<Self> {
        connect_within(config.connect_timeout, &config.address, async {
            let conn = config.log_in().await?;
            let mut this = Self {
                config: config.clone(),
                conn,
                is_mariadb: false,
                checked: Vec::new(),
                in_transaction: false,
            };
            for row in this.ask(session_sql()).await?.iter().flat_map(|answer| &answer.rows) {
                this.is_mariadb = text(row, 0).contains("MariaDB");
                number(row, 1).inspect(|bytes| config.max_packet.store(*bytes, Ordering::Relaxed));
            }
            Ok(this)
        })
        .await
    }

    fn is_usable(&self) -> bool {
        !self.conn.is_disconnected()
    }

    fn canceller(&self) -> Canceller {
        let (config, id) = (self.config.clone(), self.conn.id());
        Box::new(move || {
            let config = config.clone();
            Box::pin(async move {
                if let Ok(mut killer) = config.log_in().await {
                    let _ = killer.query_drop(format!("KILL QUERY {id}")).await;
                    let _ = killer.disconnect().await;
                }
            })
        })
    }

    async fn read(&mut self, plan: &Arc<Plan>, outlet: &Outlet, traffic: &Arc<Traffic>) -> SourceResult<()> {
        let (cancel, killed) = (self.canceller(), AtomicBool::new(false));
        let kill = || {
            killed.store(true, Ordering::Relaxed);
            cancel()
        };
        let result = outlet.supervise(self.run(plan, outlet, traffic), kill).await;
        if killed.into_inner() && !result.as_ref().is_err_and(crate::pool::is_broken) {
            // A kill that came after its statement had ended would strike the next one.
            let _ = self.conn.query_drop("DO SLEEP(0)").await;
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
        self.checked.clear();
        if std::mem::take(&mut self.in_transaction) {
            self.conn.query_drop("ROLLBACK AND NO CHAIN NO RELEASE").await.map_err(failure)?;
        }
        Ok(())
    }

    async fn disconnect(self) {
        let _ = self.conn.disconnect().await;
    }
}

impl MySqlConnection {
    pub(super) async fn ask(&mut self, sql: String) -> SourceResult<Vec<Answer>> {
        let mut results = self.conn.query_iter(sql).await.map_err(failure)?;
        let mut answers = Vec::new();
        while let Some(columns) = results.columns() {
            let mut rows = Vec::new();
            while let Some(row) = results.next().await.map_err(failure)? {
                rows.push(row);
            }
            answers.extend((!columns.is_empty()).then_some(Answer { columns, rows }));
        }
        // An error in a later statement waits here.
        results.drop_result().await.map_err(failure)?;
        Ok(answers)
    }

    /// Runs the statements. Once abandoned it only waits for the current one to end.
    async fn run(&mut self, plan: &Arc<Plan>, outlet: &Outlet, traffic: &Traffic) -> SourceResult<()> {
        let mut batcher = Batcher::new(plan);
        for statement in &plan.statements {
            self.run_statement(statement, plan, &mut batcher, outlet, traffic).await?;
            if batcher.is_satisfied() || outlet.is_abandoned() {
                break;
            }
        }
        outlet.flush(&mut batcher).await
    }

    /// Sends BEGIN and the checks of new tables in the same round trip as the statement.
    async fn run_statement(
        &mut self,
        statement: &str,
        plan: &Plan,
        batcher: &mut Batcher,
        outlet: &Outlet,
        traffic: &Traffic,
    ) -> SourceResult<()> {
        let begins = !self.in_transaction;
        let tables = crate::reader::unchecked(&plan.tables, &self.checked);
        let mut sql: Vec<String> = begins.then(|| BEGIN.to_owned()).into_iter().collect();
        sql.extend(tables.iter().map(|table| catalog::shape_sql(table)));
        // Its hash joins lose the NULLs that `<=>` matches.
        let hint = if self.is_mariadb && plan.has_unindexed_join && !statement.contains("<=>") {
            WITH_HASH_JOINS
        } else {
            ""
        };
        sql.push(format!("{hint}{statement}"));
        let sql = sql.join("; ");
        traffic.add_sent((PACKET_HEADER_BYTES + 1 + sql.len()) as u64);

        let mut results = self.conn.query_iter(sql).await.map_err(failure)?;
        self.in_transaction = true;
        if begins {
            results.next().await.map_err(failure)?;
        }
        for table in tables {
            let Some(columns) = results.columns() else { break };
            traffic.add_received(decode::header_size(&columns));
            if catalog::signature(&columns) == table.storage.signature {
                self.checked.push(table);
            } else {
                outlet.fail(altered(&table.name)).await;
            }
            results.next().await.map_err(failure)?;
        }
        traffic.add_received(results.columns().map_or(0, |columns| decode::header_size(&columns)));
        let (mut is_wanted, mut received) = (!outlet.is_abandoned(), 0);
        let outcome = loop {
            let row = match results.next().await {
                Ok(Some(row)) => row,
                ended => break ended.map(drop).map_err(failure),
            };
            let size = PACKET_HEADER_BYTES + decode::row_size(&row);
            received += size as u64;
            if !is_wanted || batcher.is_satisfied() {
                // Buffered rows are always ready, so without this the cancel would never get its turn.
                tokio::task::coop::consume_budget().await;
                continue;
            }
            if let Err(error) = decode::push_row(&row, plan, batcher) {
                outlet.fail(error).await;
                is_wanted = false;
            } else if batcher.end_row(size) {
                traffic.add_received(std::mem::take(&mut received));
                outlet.flush(batcher).await?;
                is_wanted = !outlet.is_abandoned();
            }
        };
        traffic.add_received(received);
        outcome
    }
}

fn failure(error: Error) -> SourceError {
    let Error::Server(error) = error else { return connection_lost(root_cause(&error)) };
    match error.code {
        // Shutdown, a killed or timed-out connection, and a deadlock, which ends the snapshot.
        1053 | 1927 | 4031 | 1213 => connection_lost(error.message),
        _ if error.state.starts_with("08") => connection_lost(error.message),
        // An unknown database, column or table, and a table rebuilt since the snapshot began.
        1049 | 1054 | 1146 | 1412 => SourceError::new(SourceErrorKind::NotFound, error.message),
        1690 => SourceError::new(SourceErrorKind::Query, format!("overflow: {}", error.message)),
        _ => SourceError::new(SourceErrorKind::Query, error.message),
    }
}
