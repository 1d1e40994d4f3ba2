//! RankJoin: the k best rows of a join, from the few rows of its inputs that can reach them.
//!
//! For `ORDER BY c.income + a.balance DESC LIMIT FIRST 10`, the plain plan joins everything. Here
//! histograms propose a score that ten rows probably reach. With the greatest income *proved*, that
//! score says how low a balance can be, and the reverse. Each round joins only the rows within those
//! bounds. If ten rows do reach the score, they are the answer. If ten are found but fall short, their
//! tenth score gives bounds that certainly hold, and one last round follows. If fewer are found, the
//! bounds widen. This is the generalized algorithm of Doulkeridis et al.
//!
//! - `extremes` proves each fragment's least and greatest value.
//! - `landscape` evaluates the score between them, and turns a score into bounds.
//! - `round` fetches within bounds.

mod axis;
mod extremes;
mod landscape;
mod round;

use arrow::compute::{concat_batches, filter_record_batch};
use arrow::record_batch::RecordBatch;
use futures::{StreamExt, stream};

pub(crate) use extremes::extremes_queries;
pub(super) use extremes::keeps_extremes;
pub(super) use round::Bounds;

use super::Task;
use super::batches::slices;
use crate::error::{ErrorKind, Result};
use crate::plan::RankJoin;
use landscape::{Landscape, Survey, Threshold};
use round::{Cover, Round};

/// How many more rows each further proposal aims at.
const WIDENING: f64 = 8.0;
/// After this many rounds that found too few rows, the histograms are given up.
const MAX_PROPOSALS: usize = 8;

pub(super) async fn run(task: &Task, rank: &RankJoin) -> Result<()> {
    let wanted = task.cx.statement.rows_of(rank.limit);
    if wanted == 0 {
        return Ok(());
    }
    let mut round = Round::new(task, rank, wanted);
    let best = match Landscape::survey(task, rank).await? {
        Survey::NoRows => return Ok(()),
        Survey::Unbounded(reason) => {
            task.plan.actual.note(format!("no bounds: {reason}"));
            round.stream_all()?
        }
        Survey::Mapped(landscape) => match search(&landscape, &mut round, rank, wanted).await {
            Ok(best) => stream::iter(slices(&best).map(Ok).collect::<Vec<_>>()).boxed(),
            Err(error) if error.kind() == ErrorKind::ResourceLimit => {
                task.plan.actual.note("no bounds: the best rows do not fit in memory_limit");
                round.stream_all()?
            }
            Err(error) => return Err(error),
        },
    };
    round.report();
    task.forward(best).await
}

async fn search(
    landscape: &Landscape<'_>,
    round: &mut Round<'_>,
    rank: &RankJoin,
    wanted: u64,
) -> Result<RecordBatch> {
    let mut aim = 1.25 * wanted as f64 + 4.0 * (wanted as f64).sqrt();
    let mut tried: Vec<Cover> = Vec::new();
    let (rows, reached) = loop {
        let Some((threshold, cover)) = landscape.propose(aim)?.filter(|_| tried.len() < MAX_PROPOSALS) else {
            return Ok(round.fetch(None).await?.0);
        };
        aim *= WIDENING;
        if tried.contains(&cover) {
            continue;
        }
        let (rows, is_complete) = round.fetch(Some((landscape, &cover))).await?;
        if rows.num_rows() as u64 == wanted {
            break (rows, is_complete.then_some(threshold));
        }
        if is_complete && landscape.covers_everything(&cover) {
            return Ok(rows);
        }
        tried.push(cover);
    };

    // Rows that only tie with the k-th can be left unseen, unless further keys decide between them.
    let scores = landscape.scores_of(&rows)?;
    let kth = Threshold { score: scores.slice(scores.len() - 1, 1), with_ties: rank.order.len() > 1 };
    if reached
        .map(|threshold| landscape.reach(&kth.score, &threshold))
        .transpose()?
        .is_some_and(|reach| reach.value(0))
    {
        return Ok(rows);
    }
    let Some(cover) = landscape.cover(&kth)? else {
        return Ok(rows);
    };
    let (better, _) = round.fetch(Some((landscape, &cover))).await?;
    if kth.with_ties {
        return Ok(better);
    }
    let better = filter_record_batch(&better, &landscape.reach(&landscape.scores_of(&better)?, &kth)?)?;
    let ties = filter_record_batch(&rows, &arrow::compute::not(&landscape.reach(&scores, &kth)?)?)?;
    let all = concat_batches(&rows.schema(), [&better, &ties])?;
    Ok(all.slice(0, all.num_rows().min(rows.num_rows())))
}
