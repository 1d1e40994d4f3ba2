//! A hash join in partitions that run side by side, each as a task with an ordinary hash join of its own.

use arrow::record_batch::RecordBatch;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::{LEFT, RIGHT};
use crate::catalog::Waits;
use crate::error::{Error, Result};
use crate::exec::feeds::Feed;
use crate::exec::routing::Router;
use crate::exec::union::send_all;
use crate::exec::{Batches, Request, Task, execute, read_ahead};
use crate::plan::{Join, JoinMethod, Node, Partitioned, Plan, PlanRef, Route};

/// So many batches may wait for each partition, which evens out those that are slow to join.
const QUEUED_BATCHES: usize = 4;

/// A batch, or `None` after the last.
type Queue = mpsc::Sender<Option<RecordBatch>>;

/// One input on its way to the partitions.
struct Dealer {
    input: Batches,
    router: Router,
    queues: Vec<Queue>,
}

pub(in crate::exec) async fn run(task: &Task, join: &Join, partitioned: &Partitioned) -> Result<()> {
    let &Partitioned { partitions, build_left, ref table } = partitioned;
    let (built, probing) = if build_left { (LEFT, RIGHT) } else { (RIGHT, LEFT) };
    let dealer = |side: usize, input| {
        let route = Route::of_join(join, side, table);
        let router = Router::new(&route, &task.cx, &task.plan.inputs[side].columns, partitions, 0)?;
        Ok::<_, Error>(Dealer { input, router, queues: Vec::new() })
    };
    let (mut build, mut probe) =
        (dealer(built, task.input(built))?, dealer(probing, read_ahead::beside(task, probing, built))?);

    let plain = join.with_method(JoinMethod::Hash { build_left });
    let parts =
        Parts { whole: &task.plan, plans: (0..partitions).map(|_| part_of(&task.plan, &plain)).collect() };
    let ((sender, mut results), mut running) = (mpsc::channel(1), JoinSet::new());
    for plan in &parts.plans {
        let feeds = super::by_side(built, build.new_feed(), probe.new_feed());
        let joined = execute(plan, &task.cx, Request::fed_by(&feeds));
        running.spawn(send_all(joined, sender.clone()));
    }
    let deal = Waits::within(Waits::current(), async move {
        build.deal().await?;
        probe.deal().await
    });
    let mut dealing = AbortOnDropHandle::new(tokio::spawn(deal)).fuse();
    loop {
        tokio::select! {
            biased;
            dealt = &mut dealing => dealt.map_err(Error::internal)??,
            finished = running.join_next() => match finished {
                Some(outcome) => outcome.map_err(Error::internal)??,
                None => break,
            },
            Some(batch) = results.recv() => task.emit(batch).await?,
        }
    }
    while let Ok(batch) = results.try_recv() {
        task.emit(batch).await?;
    }
    Ok(())
}

fn part_of(whole: &Plan, join: &Join) -> PlanRef {
    let received = [LEFT, RIGHT].map(|feed| {
        let columns = whole.inputs[feed].columns.clone();
        Plan::new(Node::Received { feed, columns, sources: Vec::new() }, Vec::new())
    });
    Plan::to_run(Node::Join(Box::new(join.clone())), received.into(), whole.columns.clone())
}

impl Dealer {
    fn new_feed(&mut self) -> Feed {
        let (queue, receiver) = mpsc::channel(QUEUED_BATCHES);
        self.queues.push(queue);
        let batches = stream::unfold(receiver, |mut receiver| async move {
            match receiver.recv().await {
                Some(batch) => Some((Ok(batch?), receiver)),
                // The dealer has failed, and will say why. An end here would pass for that of the input.
                None => std::future::pending().await,
            }
        });
        Feed::new(batches.boxed(), false)
    }

    /// A partition that has nothing to match closes its queue.
    async fn deal(mut self) -> Result<()> {
        while !self.queues.iter().all(Queue::is_closed)
            && let Some(batch) = self.input.try_next().await?
        {
            for (partition, rows) in self.router.deal(batch)? {
                let _ = self.queues[partition].send(Some(rows)).await;
            }
        }
        for queue in &self.queues {
            let _ = queue.send(None).await;
        }
        Ok(())
    }
}

/// Passes on what the partitions did, however the join ends.
struct Parts<'a> {
    whole: &'a Plan,
    plans: Vec<PlanRef>,
}

impl Drop for Parts<'_> {
    fn drop(&mut self) {
        for (partition, plan) in self.plans.iter().enumerate() {
            self.whole.actual.add_load(partition, plan.load());
            for (name, amount) in plan.actual.details().counters {
                self.whole.actual.count(name, amount);
            }
        }
    }
}
