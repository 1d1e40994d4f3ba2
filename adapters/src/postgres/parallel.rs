//! A large table in ranges of blocks, on connections that import the first one's snapshot.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::connection::{Export, PostgresConnection};
use super::layout::Blocks;
use super::rows;
use crate::batch::Batcher;
use crate::outlet::Outlet;
use crate::pool::{Connection, Pool, connection_lost, is_broken};
use crate::ranges::{Range, Ranges, Sink, divide, recruit};
use crate::sql::{Access, Plan};
use crate::{SourceResult, Traffic};

/// A pooler makes a transaction wait for a free server, perhaps for ours.
const JOIN_WAIT: Duration = Duration::from_secs(1);
const LOCK_TIMEOUT: &str = "50ms";
/// A consumer that is this slow has no use for a helper, whose connection others may need.
const IDLE_WAIT: Duration = Duration::from_secs(1);
/// A server that is sending rows reads nothing, so a request that waits behind them must fit the socket's buffer.
const LONGEST_QUEUED_STATEMENT: usize = 3 << 10;

struct Scan {
    plan: Arc<Plan>,
    blocks: Blocks,
    ranges: Arc<Ranges>,
}

/// What a helper is given.
struct Job {
    scan: Scan,
    export: Option<Export>,
    traffic: Arc<Traffic>,
}

impl PostgresConnection {
    pub(super) async fn run_in_ranges(
        &mut self,
        plan: &Arc<Plan>,
        blocks: Blocks,
        outlet: &Outlet,
        traffic: &Arc<Traffic>,
        pool: &Arc<Pool<Self>>,
    ) -> SourceResult<()> {
        let (ranges, merge) = divide(blocks.ranges);
        let scan = Scan { plan: plan.clone(), blocks, ranges };
        let opening = self.queue_opening(&plan.tables, Some(Access::Lookup), true)?;
        let first = self.queue_range(&scan, scan.ranges.try_claim())?;
        self.check_opening(opening).await?;
        let job = Arc::new(Job { scan, export: self.export.clone(), traffic: traffic.clone() });
        let call_for_help =
            || recruit(pool, outlet, &job, |helper, job, outlet| Box::pin(helper.help(job, outlet)));
        tokio::select! {
            biased;
            result = merge.deliver(outlet, call_for_help) => result,
            Err(error) = self.read_ranges(&job.scan, first, Duration::MAX) => Err(error),
        }
    }

    async fn help(&mut self, job: &Arc<Job>, outlet: &Outlet) -> SourceResult<()> {
        let Some(export) = &job.export else { return Ok(()) };
        self.meter.set(Some(&job.traffic));
        let cancel = self.canceller();
        let work = async {
            let joined = timeout(JOIN_WAIT, self.import(export, &job.scan.plan.tables, LOCK_TIMEOUT)).await;
            let result = match joined.map_err(connection_lost)? {
                Ok(()) => self.read_ranges(&job.scan, None, IDLE_WAIT).await,
                Err(error) => Err(error),
            };
            // The read learns of an error through the range that it struck, if any.
            match result {
                Err(error) if is_broken(&error) => Err(error),
                _ => self.client.settle().await,
            }
        };
        outlet.supervise(work, cancel).await?;
        self.was_cancelled |= outlet.is_abandoned();
        Ok(())
    }

    fn queue_range(&mut self, scan: &Scan, range: Option<Range>) -> SourceResult<Option<Range>> {
        if let (Some(range), Some(division)) = (&range, &scan.plan.division) {
            let start = |number: u64| format!("'({},0)'::tid", number * scan.blocks.per_range);
            self.client.queue_query(&division.statement(range, "ctid", start), true)?;
        }
        Ok(range)
    }

    /// Keeps a second range queued at the server, so that it does not idle for a round trip after each.
    async fn read_ranges(
        &mut self,
        scan: &Scan,
        mut queued: Option<Range>,
        patience: Duration,
    ) -> SourceResult<()> {
        loop {
            if queued.is_none() {
                queued =
                    self.queue_range(scan, timeout(patience, scan.ranges.claim()).await.ok().flatten())?;
            }
            let Some(range) = queued else { return Ok(()) };
            let can_queue = scan.plan.statements.iter().all(|sql| sql.len() <= LONGEST_QUEUED_STATEMENT);
            queued = self.queue_range(scan, can_queue.then(|| scan.ranges.try_claim()).flatten())?;
            let result = self.read_range(scan, &range).await;
            let is_abandoned = range.is_abandoned();
            range.finish(result.clone());
            if result.is_err() || is_abandoned {
                return result;
            }
        }
    }

    async fn read_range(&mut self, scan: &Scan, range: &Range) -> SourceResult<()> {
        let mut batcher = Batcher::for_range(&scan.plan, range.number);
        self.client.send().await?;
        rows::receive(&mut self.client, &scan.plan, &mut batcher, range).await?;
        range.flush(&mut batcher).await
    }
}
