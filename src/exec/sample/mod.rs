//! GroupSampleJoin: a uniform sample of a join, without computing the join.
//!
//! For `customers JOIN accounts ... LIMIT SAMPLE 1000`, the plain plan reads both tables and keeps a
//! thousand rows. Here every row of the join is given exactly one *cell* in a space whose size is
//! known. Cells are drawn without replacement and looked up by key, and the first thousand that name
//! a row are the sample. Cells that name nothing cost time, never uniformity.
//!
//! - `key_counts` proves how many rows a key can have.
//! - `weights` turns that into cells under each key, and `tree` into the cells of a join tree.
//! - `deck` draws cells, `resolve` finds their rows, and `fetch` asks the sources for them.
//! - `search` repeats this in rounds, and gives up when too few draws survive.

mod deck;
mod fetch;
mod key_counts;
mod resolve;
mod search;
mod tree;
mod weights;

use std::sync::Arc;

use arrow::array::Int64Array;
use futures::TryStreamExt;
use rand::SeedableRng;
use rand::rngs::ChaCha12Rng;

use super::Task;
use super::batches::{assemble, slices};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{CellSpace, Counting, RowLimit};
use search::Goal;
use tree::{Method, Tree};

/// A named algorithm, so that a seed means the same in every release and on every platform.
pub(super) type Random = ChaCha12Rng;

pub(super) fn generator(seed: Option<u64>) -> Random {
    seed.map_or_else(|| Random::from_rng(&mut rand::rng()), Random::seed_from_u64)
}

pub(super) async fn sample(task: &Task, space: &CellSpace, size: RowLimit, seed: Option<u64>) -> Result<()> {
    let mut wanted = task.cx.statement.rows_of(size);
    if wanted == 0 {
        return Ok(());
    }
    let found = search::run(task, space, Goal::Rows(wanted), &mut generator(seed)).await;
    let Some(found) = unless_too_large(task, found)? else {
        task.plan.actual.note("fell back to the reservoir");
        return task.forward(task.input(0)).await;
    };
    let mut rounds = found.rows.into_stream();
    while let Some(rows) = rounds.try_next().await? {
        let taken = wanted.min(rows.num_rows() as u64);
        wanted -= taken;
        for batch in slices(&rows.slice(0, taken as usize)) {
            task.emit(batch).await?;
        }
    }
    Ok(())
}

/// Weights and draws cannot spill, but the plan to fall back on can.
fn unless_too_large<T>(task: &Task, outcome: Result<Option<T>>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::ResourceLimit => {
            task.plan.actual.note("the weights or draws do not fit in memory_limit");
            Ok(None)
        }
        outcome => outcome,
    }
}

pub(super) async fn count(
    task: &Task,
    space: &CellSpace,
    counting: Counting,
    seed: Option<u64>,
) -> Result<()> {
    let total = match counting {
        Counting::Draws => estimate(task, space, seed).await,
        _ => exact_total(task, space).await.map(Some),
    };
    let Some(total) = unless_too_large(task, total)? else {
        task.plan.actual.note("fell back to an exact count");
        return task.forward(task.input(0)).await;
    };
    let total = i64::try_from(total)
        .map_err(|_| Error::new(ErrorKind::Data, "the result has too many rows to count"))?;
    let schema = task.cx.columns.schema(&task.plan.columns);
    task.emit(assemble(schema, vec![Arc::new(Int64Array::from(vec![total]))], 1)?).await
}

async fn estimate(task: &Task, space: &CellSpace, seed: Option<u64>) -> Result<Option<u128>> {
    // The sample's size must not depend on the draws that then make the sample.
    let mut random = generator(seed.map(|seed| !seed));
    let Some(found) = search::run(task, space, Goal::Size, &mut random).await? else {
        return Ok(None);
    };
    let total = found.population.round() as u128;
    if !found.is_exact {
        task.cx.statement.report.notify(format!(
            "PERCENT is of about {total} rows, estimated from random draws to within 2% at 95% confidence; \
             SET percent_count = 'exact' to count them"
        ));
    }
    Ok(Some(total))
}

/// With exact weights and no sieve, every cell is a row.
async fn exact_total(task: &Task, space: &CellSpace) -> Result<u128> {
    let mut total = 0u128;
    for branch in &space.branches {
        total = total.saturating_add(Tree::weigh(task, branch, Method::Exact).await?.listed_cells());
    }
    Ok(total)
}
