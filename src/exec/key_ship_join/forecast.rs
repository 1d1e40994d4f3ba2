//! Has both sources work at once, where the left keys can be foreseen.
//!
//! In `customers JOIN accounts ... LIMIT FIRST 10 PERCENT` the second source would wait for hundreds of
//! thousands of keys. But rows often come in the order of an integer key. If the first keys rise and are
//! dense, the range that the rest will fill is asked for while they are still on their way. A left row
//! outside that range ends the forecast, and its key is shipped as usual.

use std::ops::RangeInclusive;

use futures::future::try_join;

use super::joiner::Joiner;
use super::portions::Portions;
use super::ship;
use crate::error::Result;
use crate::exec::batches::BATCH_ROWS;
use crate::exec::hash_join::RightInput;
use crate::exec::hash_table::Keyed;
use crate::exec::key_batch::{KeyBatch, dense_range, integer_keys};
use crate::plan::{JoinKind, Shipping};

/// A forecast is given up if its right rows spill, so it needs about this much room for each left row.
const ROOM_PER_ROW: usize = 256;

/// Joins as many of the `expected` left rows as it can foresee, and returns what their keys cost.
pub(super) async fn join_ahead(
    joiner: &Joiner<'_>,
    left: &mut Portions,
    expected: usize,
    costs: &Shipping,
) -> Result<f64> {
    let (task, kind) = (joiner.task, joiner.join.kind);
    let Some(first) = left.next(BATCH_ROWS, true).await? else {
        return Ok(0.0);
    };
    left.put_back(first.clone());
    if costs.is_priced || 2 * left.rows_at_hand() > expected {
        return Ok(0.0);
    }
    let forecast = foresee(&joiner.keyed(first, &joiner.left_keys)?, kind, expected)
        .map(|(range, count)| (range.clone(), KeyBatch::of_range(range, count, costs)))
        .filter(|(_, keys)| keys.cost <= costs.full_scan && task.reserve().room() >= expected * ROOM_PER_ROW);
    let Some((range, keys)) = forecast else {
        // These few keys are not worth a query of their own.
        return left.pull().await.map(|()| 0.0);
    };
    task.plan.actual.note("asked for a range of keys ahead of the rows");
    let cost = keys.cost;
    let (right, ()) = try_join(RightInput::read(task, joiner.join, ship(task, keys)), left.pull()).await?;
    let RightInput::Held(rows, _memory) = right else {
        return Ok(cost);
    };
    let table = joiner.right_table(rows)?;
    while let Some(batch) = left.next(BATCH_ROWS, false).await? {
        let keyed = joiner.keyed(batch.clone(), &joiner.left_keys)?;
        let covered = integer_keys(&keyed, kind).map_or(0, |keys| {
            keys.iter().take_while(|key| key.is_none_or(|key| range.contains(&key))).count()
        });
        if covered < batch.num_rows() {
            left.put_back(batch.slice(covered, batch.num_rows() - covered));
            joiner
                .probe_with_left(&table, &joiner.keyed(batch.slice(0, covered), &joiner.left_keys)?)
                .await?;
            break;
        }
        joiner.probe_with_left(&table, &keyed).await?;
    }
    Ok(cost + costs.per_row * table.rows.batch.num_rows() as f64)
}

/// The range and the number of the keys of `expected` rows, if they go on as in `first`.
fn foresee(first: &Keyed, kind: JoinKind, expected: usize) -> Option<(RangeInclusive<i128>, usize)> {
    let keys = integer_keys(first, kind).filter(|keys| keys.iter().flatten().is_sorted())?;
    let ((range, count), rows) = (dense_range(keys)?, first.batch.num_rows());
    let span = (range.end() - range.start() + 1) * expected as i128 / rows as i128;
    Some((*range.start()..=range.start().checked_add(span)?, count * expected / rows))
}
