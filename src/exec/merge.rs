//! Merge: a union of sorted inputs that keeps their order.
//!
//! For `orders JOIN customers ... ORDER BY orders.reference LIMIT FIRST 10` over a sharded `orders`,
//! each fragment sends its first few rows. Only the fragment whose rows run out is asked for more.

use arrow::compute::{SortOptions, concat_batches};
use arrow::row::{RowConverter, SortField};
use datafusion::logical_expr::SortExpr;
use futures::{StreamExt, TryStreamExt, stream};

use super::batches::take;
use super::union::{MAX_AT_ONCE, branch};
use super::{Batches, Task};
use crate::error::Result;
use crate::plan::ColumnId;

pub(super) async fn run(
    task: &Task,
    output: &[ColumnId],
    branches: &[Vec<ColumnId>],
    order: &[SortExpr],
) -> Result<()> {
    let keys = task.cx.compile(order.iter().map(|key| &key.expr), output)?;
    let field = |key: &SortExpr| {
        let options = SortOptions { descending: !key.asc, nulls_first: key.nulls_first };
        SortField::new_with_options(task.cx.columns.type_of(&key.expr), options)
    };
    let converter = RowConverter::new(order.iter().map(field).collect())?;
    let mut to_pull: Vec<Batches> =
        branches.iter().enumerate().map(|(i, own)| branch(task, i, own, output)).collect();
    // Each unfinished input, with the rows of its last batch that are still to be emitted.
    let mut held = Vec::new();
    loop {
        let mut pulls = Vec::new();
        for mut input in to_pull.drain(..) {
            pulls.push(async move { input.try_next().await.map(|batch| batch.map(|batch| (input, batch))) });
        }
        held.extend(
            stream::iter(pulls).buffered(MAX_AT_ONCE).try_collect::<Vec<_>>().await?.into_iter().flatten(),
        );
        let rows = concat_batches(&task.cx.columns.schema(output), held.iter().map(|(_, batch)| batch))?;
        let encoded = converter.convert_columns(&keys.evaluate(&rows)?)?;
        let ends = held.iter().scan(0, |end, (_, batch)| {
            *end += batch.num_rows();
            Some(*end)
        });
        // No input can still yield a row before the least of their last rows.
        let Some(limit) = ends.map(|end| encoded.row(end - 1)).min() else {
            return Ok(());
        };
        let (mut ready, mut start) = (Vec::new(), 0);
        for (input, batch) in std::mem::take(&mut held) {
            let count =
                (start..start + batch.num_rows()).take_while(|&row| encoded.row(row) <= limit).count();
            ready.extend((start..start + count).map(|row| row as u32));
            start += batch.num_rows();
            match batch.num_rows() - count {
                0 => to_pull.push(input),
                left => held.push((input, batch.slice(count, left))),
            }
        }
        ready.sort_by_key(|&row| encoded.row(row as usize));
        task.emit(take(&rows, &ready.into())?).await?;
    }
}
