//! The further connections of a divided read.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::time::{sleep, timeout};

use crate::SourceResult;
use crate::outlet::Outlet;
use crate::pool::{Connection, Pool};
use crate::reader::DRAIN_WAIT;

/// A source is not ours alone, so a scan takes at most four connections however many cores there are.
static HELPERS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(2, usize::from).clamp(2, 4) - 1);
const ROLLBACK_WAIT: Duration = Duration::from_secs(10);

/// Runs `help` on each connection that the pool can spare at once. It joins the snapshot, reads ranges
/// until none is left, and fails only if that leaves the connection unusable.
pub(crate) fn recruit<C: Connection, J: Send + Sync + 'static>(
    pool: &Arc<Pool<C>>,
    outlet: &Outlet,
    job: &Arc<J>,
    help: for<'a> fn(&'a mut C, &'a Arc<J>, &'a Outlet) -> BoxFuture<'a, SourceResult<()>>,
) {
    for _ in 0..*HELPERS {
        let (pool, outlet, job) = (pool.clone(), outlet.clone(), job.clone());
        tokio::spawn(async move {
            let Some(mut lease) = pool.try_acquire().await else { return };
            let overdue = async {
                outlet.abandoned().await;
                sleep(DRAIN_WAIT).await;
            };
            let has_failed = !outlet.is_abandoned()
                && tokio::select! {
                    biased;
                    () = overdue => true,
                    result = help(&mut lease, &job, &outlet) => result.is_err(),
                };
            lease.is_running = has_failed;
            if !lease.is_running && matches!(timeout(ROLLBACK_WAIT, lease.end_snapshot()).await, Ok(Ok(()))) {
                if outlet.is_closing() {
                    lease.into_parts().0.disconnect().await;
                } else {
                    pool.release(lease);
                }
            }
        });
    }
}
