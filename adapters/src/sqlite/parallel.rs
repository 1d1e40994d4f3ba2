//! A large table in ranges of rowids, on connections that provably see what the first one sees.
//!
//! With a rollback journal, the first connection's shared lock keeps every writer from committing. In WAL
//! mode a helper joins only if the file's change marker is the same after its snapshot has begun as it was
//! before the first connection's began.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::executor::block_on;
use rusqlite::{Connection as Database, OptionalExtension};

use super::catalog::rows as all_rows;
use super::connection::{FileIdentity, LOCK_WAIT, Session, SqliteConnection, failure, row_id_span};
use super::literal::quote_name;
use super::marker::Watcher;
use super::rows;
use crate::batch::Batcher;
use crate::outlet::Outlet;
use crate::pool::{Connection, Pool, is_broken};
use crate::ranges::{Range, Ranges, Sink, divide, recruit};
use crate::sql::Plan;
use crate::storage::RowIds;
use crate::{ChangeMarker, SourceResult, Traffic};

/// A few milliseconds of work, and a whole number of batches.
const RANGE_ROWS: i128 = 32_768;
/// The rows whose ids show how far apart the table's ids lie.
const PROBED_ROWS: i128 = 4096;
const FEWEST_RANGES: u64 = 4;
/// However far apart the ids lie, there is no more than one range for this much of the file.
const LEAST_RANGE_BYTES: u64 = 256 << 10;

/// Why a connection that starts now sees the rows of a snapshot that has begun.
#[derive(Clone)]
pub(super) enum Proof {
    Locked,
    Unchanged(Arc<Watcher>, ChangeMarker),
}

pub(super) struct Split {
    id: String,
    first: i128,
    step: i128,
    count: u64,
    proof: Proof,
}

struct Job {
    plan: Arc<Plan>,
    split: Split,
    ranges: Arc<Ranges>,
    traffic: Arc<Traffic>,
    file: (Arc<PathBuf>, FileIdentity),
}

fn most_ranges(path: &Path) -> u64 {
    path.metadata().map_or(0, |file| file.len() / LEAST_RANGE_BYTES)
}

fn has_log(database: &Database) -> rusqlite::Result<bool> {
    database.prepare_cached("PRAGMA journal_mode")?.query_row([], |row| Ok(row.get::<_, String>(0)? == "wal"))
}

impl Session {
    /// Starts the snapshot if need be, and finds the ranges for a plan unless one statement serves it better.
    pub(super) fn enter_and_split(&mut self, plan: &Plan, path: &Path) -> SourceResult<Option<Split>> {
        let most = if plan.division.is_some() && self.takes_locks { most_ranges(path) } else { 0 };
        if most >= FEWEST_RANGES && self.database.is_autocommit() && has_log(&self.database).unwrap_or(false)
        {
            self.marker = self.watcher.marker(path).ok();
        }
        self.enter(&plan.tables)?;
        if most < FEWEST_RANGES { Ok(None) } else { self.split(plan, most).map_err(failure) }
    }

    fn split(&self, plan: &Plan, most: u64) -> rusqlite::Result<Option<Split>> {
        let (database, table) = (&self.database, &plan.tables[0]);
        let (RowIds::Named(id), Some(span)) = (&table.storage.row_ids, row_id_span(database, table)?) else {
            return Ok(None);
        };
        let (first, width) = (*span.start(), span.end() - span.start() + 1);
        if width < RANGE_ROWS * i128::from(FEWEST_RANGES) {
            return Ok(None);
        }
        let proof = match (has_log(database)?, &self.marker) {
            (false, _) => Proof::Locked,
            (true, Some(marker)) => Proof::Unchanged(self.watcher.clone(), marker.clone()),
            (true, None) => return Ok(None),
        };
        // An index that serves a filter, or holds all the columns, is better than any scan.
        let steps: Vec<(i64, i64, i64, String)> =
            all_rows(database, &format!("EXPLAIN QUERY PLAN {}", plan.statements[0]), [])?;
        if !matches!(&steps[..], [(.., only)] if only == "SCAN t0") {
            return Ok(None);
        }
        let name = quote_name(&table.name.table);
        let probe = format!("SELECT {id} FROM {name} ORDER BY {id} LIMIT 1 OFFSET {PROBED_ROWS}");
        let Some(probed) = database.query_row(&probe, [], |row| row.get::<_, i64>(0)).optional()? else {
            return Ok(None);
        };
        let step =
            ((i128::from(probed) - first) * RANGE_ROWS / PROBED_ROWS).max(width / i128::from(most)).max(1);
        let count = ((width + step - 1) / step) as u64;
        Ok((count >= FEWEST_RANGES).then(|| Split { id: id.clone(), first, step, count, proof }))
    }

    /// Whether it has started a snapshot that is the job's. It does not wait for a writer, which may be
    /// waiting for the first connection.
    fn join(&mut self, job: &Job) -> rusqlite::Result<bool> {
        self.database.busy_timeout(Duration::ZERO)?;
        let entered = self.enter(&job.plan.tables);
        self.database.busy_timeout(LOCK_WAIT)?;
        Ok(entered.is_ok()
            && match &job.split.proof {
                Proof::Locked => self.takes_locks,
                Proof::Unchanged(watcher, before) => {
                    watcher.marker(&job.file.0).is_ok_and(|now| now == *before)
                }
            })
    }

    /// A claim succeeds only while the first connection's read goes on, and so while it holds its lock.
    fn read_ranges(&self, job: &Job) -> SourceResult<()> {
        while let Some(range) = block_on(job.ranges.claim()) {
            let result = self.read_range(job, &range);
            range.finish(result.clone());
            result?;
        }
        Ok(())
    }

    fn read_range(&self, job: &Job, range: &Range) -> SourceResult<()> {
        let (Some(division), split) = (&job.plan.division, &job.split) else { return Ok(()) };
        let sql = division.statement(range, &split.id, |number| {
            (split.first + i128::from(number) * split.step).to_string()
        });
        let mut batcher = Batcher::for_range(&job.plan, range.number);
        rows::copy(&self.database, &sql, &job.plan, &mut batcher, range, &job.traffic)?;
        block_on(range.flush(&mut batcher))
    }
}

impl SqliteConnection {
    pub(super) async fn run_in_ranges(
        &self,
        plan: &Arc<Plan>,
        split: Split,
        outlet: &Outlet,
        traffic: &Arc<Traffic>,
        pool: &Arc<Pool<Self>>,
    ) -> SourceResult<()> {
        let ((ranges, merge), file) = (divide(split.count), (self.path.clone(), self.identity));
        let job = Arc::new(Job { plan: plan.clone(), split, ranges, traffic: traffic.clone(), file });
        let own_share = self.on_thread({
            let job = job.clone();
            move |session| session.read_ranges(&job)
        })?;
        let call_for_help =
            || recruit(pool, outlet, &job, |helper, job, outlet| Box::pin(helper.help(job, outlet)));
        let (read, delivered) = tokio::join!(own_share, merge.deliver(outlet, call_for_help));
        match read {
            Err(error) if is_broken(&error) => Err(error),
            _ => delivered,
        }
    }

    async fn help(&mut self, job: &Arc<Job>, outlet: &Outlet) -> SourceResult<()> {
        let (job, is_same_file) = (job.clone(), self.identity.is_some() && self.identity == job.file.1);
        let work =
            self.on_thread(move |session| match is_same_file && session.join(&job).map_err(failure)? {
                // The read learns of an error through the range that it struck.
                true => session
                    .read_ranges(&job)
                    .or_else(|error| if is_broken(&error) { Err(error) } else { Ok(()) }),
                false => Ok(()),
            })?;
        outlet.supervise(work, self.canceller()).await
    }
}
