//! Makes a plan of DataFusion's keep to the statement's memory limit.
//!
//! Its sort and aggregation fail where they have little room to spill in, and its windows count nothing.
//! So those nodes keep their places in the plan, but are run by operators of ours. All others draw on
//! the budget through `memory_pool`, and fail when that is refused.

use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result as DfResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PhysicalExpr, PlanProperties,
    replace_children_if_necessary,
};
use futures::{StreamExt, TryStreamExt, stream};

use super::aggregate::{self, Aggregation};
use super::context::Compiled;
use super::footprint::value_bytes;
use super::memory::{Reservation, lock};
use super::sort::Sorter;
use super::{Batches, window};
use crate::error::{EngineResult, Error, Result};

type Physical = Arc<dyn ExecutionPlan>;

/// `filters_windows` says whether a window function in the plan has a FILTER, which its node does not tell.
pub(super) fn with_own_operators(
    plan: Physical,
    filters_windows: bool,
    memory: Reservation,
) -> Result<Physical> {
    let memory = Arc::new(memory);
    let rewritten = plan.transform_up(|node| {
        let memory = memory.clone();
        Ok(Transformed::yes(if node.is::<SortExec>() {
            RunBy::over(node, move |node, context| sort(node, context, memory.another()))
        } else if first_stage(&node).is_some() {
            RunBy::over(node, move |node, context| aggregate(node, context, &memory))
        } else if node.is::<WindowAggExec>() {
            RunBy::over(node, move |node, context| {
                let plan: &WindowAggExec = as_kind(node)?;
                let input = start(plan.input(), context)?;
                Ok(window::by_partition(plan, node.schema(), filters_windows, input, memory.another()))
            })
        } else if node.is::<BoundedWindowAggExec>() {
            RunBy::over(node, move |node, context| running_window(node, context, memory.another()))
        } else {
            return Ok(Transformed::no(node));
        }))
    });
    Ok(rewritten.lift()?.data)
}

fn sort(node: &Physical, context: Arc<TaskContext>, memory: Reservation) -> Result<Batches> {
    let plan: &SortExec = as_kind(node)?;
    let keys = Compiled::of(plan.expr().iter().map(|key| key.expr.clone()).collect());
    let options = plan.expr().iter().map(|key| key.options).collect();
    let sorter = Sorter::new(options, plan.fetch().map(|rows| rows as u64), memory);
    Ok(sorter.sort(start(plan.input(), context)?, move |batch| keys.evaluate(batch)))
}

/// The stage that sees the input's rows, if `node` ends an aggregation that can spill.
fn first_stage(node: &Physical) -> Option<&AggregateExec> {
    let last = node.downcast_ref::<AggregateExec>().filter(|_| node.output_ordering().is_none())?;
    let first = match last.mode() {
        AggregateMode::Single => last,
        AggregateMode::Final => last.input().downcast_ref::<AggregateExec>()?,
        _ => return None,
    };
    aggregate::can_spill(first).then_some(first)
}

fn aggregate(node: &Physical, context: Arc<TaskContext>, memory: &Reservation) -> Result<Batches> {
    let first = first_stage(node).ok_or_else(|| Error::internal("an aggregation has changed its shape"))?;
    let mut aggregation = Aggregation::new(first, memory)?;
    let (mut input, input_plan, node) =
        (start(first.input(), context.clone())?, first.input().clone(), node.clone());
    let results = async move {
        let mut is_empty = true;
        while let Some(batch) = input.try_next().await? {
            is_empty &= batch.num_rows() == 0;
            aggregation.push(&batch)?;
        }
        if !is_empty {
            return aggregation.finish(node.schema()).await;
        }
        // No rows are still a group, where there are no keys. That takes no memory to speak of.
        let nothing: Physical = Arc::new(EmptyExec::new(input_plan.schema()));
        let of_nothing = node.transform_down(|node| match Arc::ptr_eq(&node, &input_plan) {
            true => Ok(Transformed::new(nothing.clone(), true, TreeNodeRecursion::Jump)),
            false => Ok(Transformed::no(node)),
        });
        let config = context.session_config().clone();
        start(&of_nothing.lift()?.data, Arc::new(TaskContext::default().with_session_config(config)))
    };
    Ok(stream::once(results).try_flatten().boxed())
}

/// A window that emits rows as their frames end. It holds those that it has read and not emitted.
fn running_window(node: &Physical, context: Arc<TaskContext>, memory: Reservation) -> Result<Batches> {
    let waiting = Arc::new(Mutex::new((0, memory)));
    let (plan, emitted) = (as_kind::<BoundedWindowAggExec>(node)?, waiting.clone());
    let counted = RunBy::over(plan.input().clone(), move |input, context| {
        let waiting = waiting.clone();
        let batches = start(input, context)?.map(move |batch| {
            let (batch, mut waiting) = (batch?, lock(&waiting));
            let (rows, memory) = &mut *waiting;
            // They are copied each time that more arrive.
            if !memory.try_resize(2 * *rows * value_bytes(&batch) / batch.num_rows().max(1)) {
                return Err(memory.exceeded("the rows in one frame of a window"));
            }
            *rows += batch.num_rows();
            Ok(batch)
        });
        Ok(batches.boxed())
    });
    let batches = start(&replace_children_if_necessary(node.clone(), vec![counted]).lift()?, context)?;
    Ok(batches.inspect_ok(move |batch| lock(&emitted).0 -= batch.num_rows()).boxed())
}

fn start(plan: &Physical, context: Arc<TaskContext>) -> Result<Batches> {
    let batches = datafusion::physical_plan::execute_stream(plan.clone(), context).lift()?;
    Ok(batches.map(EngineResult::lift).boxed())
}

fn as_kind<T: ExecutionPlan>(node: &Physical) -> Result<&T> {
    node.downcast_ref().ok_or_else(|| Error::internal(format!("a plan node has become {}", node.name())))
}

/// A node that is `original` in every way but how it runs.
struct RunBy {
    original: Physical,
    run: Arc<Runner>,
}

type Runner = dyn Fn(&Physical, Arc<TaskContext>) -> Result<Batches> + Send + Sync;

impl RunBy {
    fn over(
        original: Physical,
        run: impl Fn(&Physical, Arc<TaskContext>) -> Result<Batches> + Send + Sync + 'static,
    ) -> Physical {
        Arc::new(Self { original, run: Arc::new(run) })
    }

    fn with(&self, original: Physical) -> Physical {
        Arc::new(Self { original, run: self.run.clone() })
    }
}

impl ExecutionPlan for RunBy {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.original.properties()
    }

    fn children(&self) -> Vec<&Physical> {
        self.original.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> DfResult<TreeNodeRecursion>,
    ) -> DfResult<TreeNodeRecursion> {
        self.original.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Physical>) -> DfResult<Physical> {
        Ok(self.with(replace_children_if_necessary(self.original.clone(), children)?))
    }

    fn reset_state(self: Arc<Self>) -> DfResult<Physical> {
        Ok(self.with(self.original.clone().reset_state()?))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> DfResult<SendableRecordBatchStream> {
        let batches = (self.run)(&self.original, context).map_err(Error::into_engine)?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.map_err(Error::into_engine))))
    }
}

impl DisplayAs for RunBy {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.original.fmt_as(format, f)
    }
}

impl fmt::Debug for RunBy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.original, f)
    }
}
