//! PercentOf: settles how many rows a PERCENT means, before the plan that is limited to them runs.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;

use super::Task;
use super::batches::collect;
use crate::error::{Error, Result};
use crate::plan::{Counting, PercentOf};

#[derive(Debug, Clone, Copy)]
pub(super) struct Settled {
    pub rows: u64,
    /// The size of the whole result, if it was counted exactly.
    pub population: Option<u64>,
}

pub(super) async fn run(task: &Task, node: &PercentOf) -> Result<()> {
    let total = match node.counting {
        Counting::Histogram(estimate) => {
            let notice =
                format!("{} PERCENT is of about {estimate} rows, estimated from histograms", node.percent);
            task.cx.statement.report.notify(notice);
            estimate
        }
        Counting::Exact | Counting::Draws => count(task).await?,
    };
    let rows = node.percent.of(total);
    task.plan.actual.count("of", total);
    let population = (node.counting == Counting::Exact).then_some(total);
    task.cx.statement.percents.insert(node.id, Settled { rows, population });
    task.forward(task.input(0)).await
}

async fn count(task: &Task) -> Result<u64> {
    let schema = task.cx.columns.schema(&task.plan.inputs[1].columns);
    let batch = collect(task.input(1), &schema).await?;
    let count =
        batch.columns().first().and_then(|array| array.as_primitive_opt::<Int64Type>()?.iter().next()?);
    count.and_then(|count| u64::try_from(count).ok()).ok_or_else(|| Error::internal("a count gave no number"))
}
