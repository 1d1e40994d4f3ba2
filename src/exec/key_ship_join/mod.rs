//! KeyShipJoin: a join that fetches from its right input only what its left input matches.
//!
//! For `accounts JOIN customers ... LIMIT FIRST 100`, the plain plan reads all customers to find the
//! hundred that are needed. Here each batch of accounts sends its keys to the customers' source, and
//! the batches grow. Once the keys have cost as much as a scan would, one scan serves the rest, so a
//! wrong estimate at most doubles the work.

mod forecast;
mod joiner;
mod portions;

use std::sync::Arc;

use super::batches::BATCH_ROWS;
use super::hash_join::RightInput;
use super::hash_table::Keyed;
use super::key_batch::KeyBatch;
use super::{Batches, Request, Task};
use crate::error::Result;
use crate::plan::{Join, Node, Shipping, Streaming};
use joiner::Joiner;
use portions::Portions;

/// With this many left rows to fetch, it pays to look at the first of them while the rest arrive.
pub(super) const MANY_ROWS: usize = 4 * BATCH_ROWS;
const GROWTH: usize = 4;
const MAX_BATCH: usize = 1 << 19;

pub(super) async fn run(task: &Task, join: &Join, streaming: &Streaming) -> Result<()> {
    let joiner = Joiner::new(task, join, streaming.keep_order)?;
    let mut left = Portions::new(task);
    let mut size = streaming.first_batch.clamp(1, MAX_BATCH);
    let mut spent = match streaming.shipping {
        Some(costs) if streaming.limited && size >= MANY_ROWS => {
            forecast::join_ahead(&joiner, &mut left, size, &costs).await?
        }
        _ => 0.0,
    };
    // Under a limit the next left rows may cost a restart, so only those at hand are taken. A Stop
    // with no Restart above it has asked for all of its rows already.
    let fill = !streaming.limited || matches!(task.plan.input().node, Node::Stop(_));
    while let Some(batch) = left.next(size, fill).await? {
        let batch = joiner.keyed(batch, &joiner.left_keys)?;
        let affordable = |(keys, costs): &(KeyBatch, Shipping)| {
            let still_to_come = if streaming.limited || left.ended { 0.0 } else { keys.cost };
            keys.count == 0 || spent + keys.cost + still_to_come <= costs.full_scan
        };
        let shipment =
            streaming.shipping.and_then(|costs| Some((KeyBatch::of(&batch, join.kind, &costs)?, costs)));
        let Some((keys, costs)) = shipment.filter(affordable) else {
            return scan_for_the_rest(&joiner, batch, left, streaming).await;
        };
        spent += keys.cost;
        let right = ship(task, keys);
        spent += costs.per_row * joiner.join_one(batch, right).await? as f64;
        size = (size * GROWTH).min(MAX_BATCH);
    }
    Ok(())
}

/// The right rows that have these keys.
fn ship(task: &Task, keys: KeyBatch) -> Batches {
    task.plan.actual.count("key batches", 1);
    task.plan.actual.count("keys", keys.count as u64);
    task.input_with(1, Request { keys: Some(Arc::new(keys)), limit: None, ..task.request.clone() })
}

async fn scan_for_the_rest(
    joiner: &Joiner<'_>,
    batch: Keyed,
    mut left: Portions,
    streaming: &Streaming,
) -> Result<()> {
    let task = joiner.task;
    if streaming.shipping.is_some() {
        task.plan.actual.note("switched to a full scan");
    }
    let right = task.input_with(1, Request { keys: None, limit: None, ..task.request.clone() });
    if left.ended {
        return joiner.join_one(batch, right).await.map(drop);
    }
    let (rows, _memory) = match RightInput::read(task, joiner.join, right).await? {
        RightInput::Held(rows, memory) => (rows, memory),
        RightInput::Spilled(right) => return right.join(task, left.rest_from(batch.batch)).await,
    };
    let table = joiner.right_table(rows)?;
    joiner.probe_with_left(&table, &batch).await?;
    while let Some(batch) = left.next(BATCH_ROWS, false).await? {
        joiner.probe_with_left(&table, &joiner.keyed(batch, &joiner.left_keys)?).await?;
    }
    Ok(())
}
