//! Restart: gets more rows from a source when an unsafe Stop let too few through.
//!
//! For `SELECT ... FROM accounts JOIN customers ... LIMIT FIRST 100`, the Stop on `accounts` is an
//! estimate. If the join pulls past it, the query runs again with a larger limit. An OFFSET would
//! lose or repeat rows, since the source need not return them in the same order twice. So each run
//! starts from the top, and the rows already passed on are subtracted as a multiset, which keeps
//! duplicates apart without needing a key.

use std::collections::HashMap;

use arrow::array::BooleanArray;
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::record_batch::RecordBatch;
use futures::TryStreamExt;

use super::batches::encode;
use super::{Request, Task};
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
    let mut passed: Vec<RecordBatch> = Vec::new();
    task.plan.actual.count("restarts", 0);
    loop {
        let room = GATHERED_BYTES[usize::from(!passed.is_empty() || limit == u64::MAX)];
        let mut seen = Multiset::of(&passed)?;
        let mut input = task.input_with(0, Request { limit: Some(limit), ..task.request.clone() });
        let (mut fetched, mut fresh) = (0, Vec::new());
        loop {
            let batch = input.try_next().await?;
            if let Some(batch) = &batch {
                fetched += batch.num_rows() as u64;
                fresh.push(seen.subtract_from(batch)?);
            }
            let gathered: usize = fresh.iter().map(RecordBatch::get_array_memory_size).sum();
            if gathered >= room || (batch.is_none() && !fresh.is_empty()) {
                let rows = concat_batches(&fresh[0].schema(), &std::mem::take(&mut fresh))?;
                if limit < u64::MAX {
                    passed.push(rows.clone());
                }
                task.emit(rows).await?;
            }
            if batch.is_none() {
                break;
            }
        }
        if fetched < limit {
            return Ok(());
        }
        limit = if limit < MAX_LIMIT / GROWTH { limit * GROWTH } else { u64::MAX };
        task.plan.actual.count("restarts", 1);
    }
}

struct Multiset(HashMap<Box<[u8]>, u64>);

impl Multiset {
    fn of(batches: &[RecordBatch]) -> Result<Self> {
        let mut copies = HashMap::new();
        for batch in batches {
            for row in &encode(batch.columns(), batch.num_rows())? {
                *copies.entry(row.data().into()).or_default() += 1;
            }
        }
        Ok(Self(copies))
    }

    /// The rows of `batch` that are not in the set. Each one that is uses up one copy.
    fn subtract_from(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        if self.0.is_empty() {
            return Ok(batch.clone());
        }
        let rows = encode(batch.columns(), batch.num_rows())?;
        let is_new = rows.iter().map(|row| match self.0.get_mut(row.data()) {
            Some(copies @ 1..) => {
                *copies -= 1;
                Some(false)
            }
            _ => Some(true),
        });
        Ok(filter_record_batch(batch, &is_new.collect::<BooleanArray>())?)
    }
}
