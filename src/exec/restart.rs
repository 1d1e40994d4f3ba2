//! Restart: gets more rows from a source when an unsafe Stop let too few through.
//!
//! For `SELECT ... FROM accounts JOIN customers ... LIMIT FIRST 100`, the Stop on `accounts` is an
//! estimate. If the join pulls past it, the query runs again with a larger limit. An OFFSET would
//! lose or repeat rows, since the source need not return them in the same order twice. So each run
//! starts from the top, and the rows already passed on are subtracted as a multiset, which keeps
//! duplicates apart without needing a key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::compute::concat_batches;
use futures::{StreamExt, TryStreamExt};

use super::batches::{BATCH_ROWS, select};
use super::footprint::compact;
use super::key_ship_join::MANY_ROWS;
use super::spool::Spool;
use super::{Request, Task, passed_rows};
use crate::error::{Error, Result};
use crate::plan::Node;

const GROWTH: u64 = 4;
/// A limit that grows past this is dropped, so that the rows kept for subtracting stay bounded.
const MAX_LIMIT: u64 = 1 << 20;
/// Batches are gathered up to this size, so that a join ships their keys at once. The first run is
/// expected to be needed whole, and a later one only in part.
const GATHERED_BYTES: [usize; 2] = [32 << 20, 1 << 20];

pub(super) async fn run(task: &Task) -> Result<()> {
    let Node::Stop(stop) = &task.plan.input().node else {
        return Err(Error::internal("a Restart has no Stop below it"));
    };
    let mut limit = task.cx.statement.rows_of(stop.limit).max(1);
    let expects_keys = task.plan.input().input().as_scan().is_some_and(|scan| !scan.keyed.is_empty());
    if expects_keys && task.request.keys.is_none() {
        // The join above has switched to a full scan, and will read it to the end.
        limit = u64::MAX;
    }
    let mut memory = task.reserve();
    let (mut passed, mut is_first) = (Spool::new(&memory), true);
    task.plan.actual.count("restarts", 0);
    loop {
        // A join that expects many rows can use the first of them at once.
        let mut owes_preview = is_first && (MANY_ROWS as u64..u64::MAX).contains(&limit);
        let room = GATHERED_BYTES[usize::from(!std::mem::take(&mut is_first) || limit == u64::MAX)];
        let fetched = Arc::new(AtomicU64::new(0));
        let counter = fetched.clone();
        let input = task.input_with(0, Request { limit: Some(limit), ..task.request.clone() });
        let input = input.inspect_ok(move |batch| {
            counter.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        });
        let mut input = passed_rows::subtract(&passed, input.boxed(), task.reserve()).await?;
        let (mut fresh, mut has_ended) = (Vec::new(), false);
        while !has_ended {
            let mut is_full = false;
            match input.try_next().await? {
                Some(batch) => {
                    let (batch, bytes) = compact(select(&batch, &task.plan.input().columns)?)?;
                    fresh.push(batch);
                    // They are there twice while they are copied into one batch.
                    is_full = !memory.try_grow(2 * bytes) || memory.size() >= room.min(memory.room() / 8) * 2;
                }
                None => has_ended = true,
            }
            if owes_preview && fetched.load(Ordering::Relaxed) >= BATCH_ROWS as u64 {
                (owes_preview, is_full) = (false, true);
            }
            if (is_full || has_ended) && !fresh.is_empty() {
                let rows = concat_batches(&fresh[0].schema(), &std::mem::take(&mut fresh))?;
                if limit < u64::MAX {
                    passed.push(rows.clone())?;
                }
                task.emit(rows).await?;
                memory.resize(0);
            }
        }
        if fetched.load(Ordering::Relaxed) < limit {
            return Ok(());
        }
        limit = if limit < MAX_LIMIT / GROWTH { limit * GROWTH } else { u64::MAX };
        task.plan.actual.count("restarts", 1);
    }
}
