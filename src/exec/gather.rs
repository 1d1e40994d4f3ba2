//! What the engine knows of a cluster. `crate::cluster` is the only kind.

use async_trait::async_trait;
use datafusion::logical_expr::Expr;

use super::{Batches, Context, Task};
use crate::error::{Error, Result};
use crate::plan::{Crew, PlanRef, WorkerProfile};
use crate::report::Report;

#[async_trait]
pub(crate) trait Cluster: Send + Sync {
    /// The workers that answer now. The user is told of the others.
    async fn roster(&self, report: &Report) -> Result<Vec<WorkerProfile>>;

    /// Whether a worker would get this expression as it is.
    fn can_send(&self, expr: &Expr) -> bool;

    /// Runs the input of `gather`.
    async fn run(&self, gather: &PlanRef, crew: &Crew, cx: &Context) -> Result<Batches>;
}

pub(super) async fn run(task: &Task, crew: &Crew) -> Result<()> {
    let cluster = task.cx.cluster.as_ref().ok_or_else(|| Error::internal("a plan has lost its workers"))?;
    task.forward(cluster.run(&task.plan, crew, &task.cx).await?).await
}
