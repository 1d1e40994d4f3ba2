//! SortStop: the first rows in an order that no source can produce, by a sort that keeps no others.
//!
//! In `ORDER BY a.balance DESC, c.name LIMIT FIRST 10` the source of `a` can sort by the first key
//! alone. That is enough to stop early: once ten rows are in, only those that tie with the tenth on
//! `a.balance` can still displace one.

use async_fn_stream::try_fn_stream;
use datafusion::common::utils::normalize_float_zero;
use datafusion::logical_expr::SortExpr;
use futures::{StreamExt, TryStreamExt};

use super::batches::encode;
use super::{Batches, Task, sort};
use crate::error::Result;
use crate::plan::RowLimit;

pub(super) async fn run(task: &Task, order: &[SortExpr], limit: RowLimit, presorted: usize) -> Result<()> {
    let rows = task.cx.statement.rows_of(limit);
    if rows == 0 {
        return Ok(());
    }
    let input = if presorted == 0 { task.input(0) } else { through_ties(task, &order[..presorted], rows)? };
    task.forward(sort::sorted(task, input, order, Some(rows))?).await
}

/// The input, which is sorted by `prefix`, until it has passed the ties of its row number `rows`.
fn through_ties(task: &Task, prefix: &[SortExpr], rows: u64) -> Result<Batches> {
    let keys = task.cx.compile(prefix.iter().map(|key| &key.expr), &task.plan.input().columns)?;
    let mut input = task.input(0);
    let stream = try_fn_stream(|out| async move {
        let (mut missing, mut boundary) = (rows, None);
        while let Some(batch) = input.try_next().await? {
            let count = batch.num_rows();
            let arrays: Vec<_> = keys.evaluate(&batch)?.iter().map(normalize_float_zero).collect();
            let encoded = encode(&arrays, count)?;
            if boundary.is_none() && missing <= count as u64 {
                boundary = Some(encoded.row(missing as usize - 1).data().to_vec());
            }
            missing = missing.saturating_sub(count as u64);
            out.emit(batch).await;
            if boundary.as_deref().is_some_and(|boundary| boundary != encoded.row(count - 1).data()) {
                break;
            }
        }
        Ok(())
    });
    Ok(stream.boxed())
}
