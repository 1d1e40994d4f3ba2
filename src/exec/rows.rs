//! The operators that pass batches along as they come.
//!
//! DataFusion's filter gathers small batches into large ones. Under a limit that pulls rows that
//! nobody asked for.

use std::sync::Arc;

use arrow::compute::filter_record_batch;
use datafusion::logical_expr::Expr;
use futures::{StreamExt, TryStreamExt};

use super::batches::{assemble, relabel, select, side_by_side};
use super::spool::Spool;
use super::{Request, Task};
use crate::error::{Error, Result};
use crate::plan::{ColumnId, SharedId};

pub(super) async fn filter(task: &Task, conditions: &[Expr]) -> Result<()> {
    let Some(condition) = task.cx.compile_all_of(conditions, &task.plan.input().columns)? else {
        return task.forward(task.input(0)).await;
    };
    let mut input = task.input(0);
    while let Some(batch) = input.try_next().await? {
        let kept = condition.test(&batch)?;
        task.emit(filter_record_batch(&select(&batch, &task.plan.columns)?, &kept)?).await?;
    }
    Ok(())
}

pub(super) async fn extend(task: &Task, definitions: &[(ColumnId, Expr)]) -> Result<()> {
    let exprs = task.cx.compile(definitions.iter().map(|(_, expr)| expr), &task.plan.input().columns)?;
    let schema = task.cx.columns.schema(&definitions.iter().map(|(id, _)| *id).collect::<Vec<_>>());
    let mut input = task.input(0);
    while let Some(batch) = input.try_next().await? {
        let rows = batch.num_rows();
        let computed = assemble(schema.clone(), exprs.evaluate(&batch)?, rows)?;
        task.emit(side_by_side(&[batch, computed], rows)?).await?;
    }
    Ok(())
}

pub(super) async fn shared(task: &Task, id: SharedId, columns: &[ColumnId]) -> Result<()> {
    let result = task.cx.statement.shared.get_or_insert(id, Arc::default);
    let evaluate = || async {
        let columns = columns.to_vec();
        let input = task.input_with(0, Request::default()).map(move |batch| select(&batch?, &columns));
        Spool::new(&task.reserve()).filled(input.boxed()).await.map(Arc::new)
    };
    let schema = task.cx.columns.schema(columns);
    let batches = result.get_or_try_init(evaluate).await?.replay();
    task.forward(batches.map(move |batch| relabel(&batch?, &schema)).boxed()).await
}

pub(super) async fn drawn(task: &Task) -> Result<()> {
    task.emit(task.request.drawn.clone().ok_or_else(|| Error::internal("a sieve ran without draws"))?).await
}
