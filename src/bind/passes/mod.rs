//! The passes that tidy a bound plan, each run once.
//!
//! They stand in for DataFusion's logical optimizer, several of whose rules change answers: it
//! unwraps casts that lose digits, reads `x IN (1) AND x IN (2)` as false for NULL, evaluates the
//! guarded arm of a boolean CASE, and moves or copies volatile filters below joins.

mod filters;
mod implied;
mod prune;
mod simplify;

use datafusion::logical_expr::LogicalPlan;

pub(super) use prune::SharedUses;
pub(super) use simplify::Simplifier;

use crate::error::Result;

pub(super) fn optimize(
    plan: LogicalPlan,
    simplifier: &Simplifier,
    shared: &mut SharedUses,
) -> Result<LogicalPlan> {
    let columns = plan.schema().columns();
    let plan = simplifier.plan(plan, shared)?;
    let plan = filters::push_down(plan, Vec::new(), simplifier)?;
    shared.prune_to(plan, columns)
}
