//! Stop: passes a number of rows, then ends the work below it.

use futures::TryStreamExt;

use super::{Request, Task};
use crate::error::Result;
use crate::plan::Stop;

pub(super) async fn run(task: &Task, stop: &Stop) -> Result<()> {
    let mut wanted = task.request.limit.unwrap_or_else(|| task.cx.statement.rows_of(stop.limit));
    let mut skip = stop.skip;
    if wanted == 0 {
        return Ok(());
    }
    let limit = stop.at_source.then(|| wanted.saturating_add(skip));
    let mut input = task.input_with(0, Request { limit, ..task.request.clone() });
    while let Some(batch) = input.try_next().await? {
        let skipped = skip.min(batch.num_rows() as u64);
        let taken = wanted.min(batch.num_rows() as u64 - skipped);
        let batch = batch.slice(skipped as usize, taken as usize);
        skip -= skipped;
        wanted -= taken;
        // A source that has the limit ends by itself, which is cheaper than being cancelled.
        if wanted == 0 && !stop.at_source {
            drop(input);
            return task.emit(batch).await;
        }
        task.emit(batch).await?;
    }
    Ok(())
}
