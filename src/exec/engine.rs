//! The ordinary operators, which DataFusion plans: a hash join that fits in memory, aggregation, windows.
//!
//! Each run plans one small DataFusion plan whose leaves are our own streams.

use std::fmt;
use std::sync::{Arc, Mutex};

use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinConstraint, JoinType, NullEquality};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{self as logical, Expr, LogicalPlan};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::{StreamExt, TryStreamExt, stream};

use super::batches::assemble;
use super::memory::{Reservation, lock};
use super::{Batches, Context, Request, Task, budgeted, execute, memory_pool, relabel, select};
use crate::error::{EngineResult, Error, Result};
use crate::plan::exprs::conjunction;
use crate::plan::{ColumnId, InputSlot, Join, JoinKind};
use crate::semantics::{canonical, with_ordered_extremes};

/// The caller has reserved the memory for `build`.
pub(super) fn hash_join(
    task: &Task,
    join: &Join,
    build_left: bool,
    build: Batches,
    probe: Batches,
) -> Result<Batches> {
    // DataFusion builds on its left input.
    let swap = !build_left;
    let pick = |plain, swapped| if swap { swapped } else { plain };
    let join_type = match join.kind {
        JoinKind::Inner => JoinType::Inner,
        JoinKind::Full => JoinType::Full,
        JoinKind::Left => pick(JoinType::Left, JoinType::Right),
        JoinKind::Semi => pick(JoinType::LeftSemi, JoinType::RightSemi),
        JoinKind::Anti | JoinKind::NotIn => pick(JoinType::LeftAnti, JoinType::RightAnti),
        JoinKind::Mark(_) => pick(JoinType::LeftMark, JoinType::RightMark),
    };
    let (left, right) = (&task.plan.inputs[0].columns, &task.plan.inputs[1].columns);
    let output = match join.kind {
        JoinKind::Inner | JoinKind::Left | JoinKind::Full if swap => join.columns(right, left),
        _ => join.columns(left, right),
    };
    let keys =
        join.keys.iter().cloned().map(|(left, right)| if swap { (right, left) } else { (left, right) });
    let plan = logical::Join::try_new(
        slot(task, usize::from(swap))?,
        slot(task, usize::from(!swap))?,
        keys.collect(),
        conjunction(join.filter.iter().cloned()).map(super::yielding::checked),
        join_type,
        JoinConstraint::On,
        if join.nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing },
        join.kind == JoinKind::NotIn,
    );
    let inputs = if swap { vec![once(probe), once(build)] } else { vec![once(build), once(probe)] };
    Ok(run(&task.cx, LogicalPlan::Join(plan.lift()?), inputs, &output, None))
}

pub(super) async fn aggregate(
    task: &Task,
    groups: &[(ColumnId, Expr)],
    aggregates: &[(ColumnId, Expr)],
) -> Result<()> {
    let named = |definitions: &[(ColumnId, Expr)]| {
        definitions.iter().map(|(id, expr)| expr.clone().alias(id.name())).collect::<Vec<_>>()
    };
    let mut calls = named(aggregates);
    if groups.is_empty() && calls.is_empty() {
        // It is still one row, but DataFusion refuses an aggregate that computes nothing.
        calls.push(datafusion::functions_aggregate::count::count_all());
    }
    let plan = logical::Aggregate::try_new(slot(task, 0)?, named(groups), calls).lift()?;
    let inputs = vec![opener(task, 0, &task.plan.input().columns)];
    let output = task.plan.node.columns(&task.plan.inputs);
    task.forward(run(&task.cx, LogicalPlan::Aggregate(plan), inputs, &output, Some(task.reserve()))).await
}

pub(super) async fn template(
    task: &Task,
    template: &LogicalPlan,
    input_columns: &[Vec<ColumnId>],
    output: &[ColumnId],
) -> Result<()> {
    let inputs = input_columns.iter().enumerate().map(|(i, columns)| opener(task, i, columns)).collect();
    task.forward(run(&task.cx, template.clone(), inputs, output, Some(task.reserve()))).await
}

/// Starts an input. A recursive query does so once per step.
type Opener = Arc<dyn Fn() -> Batches + Send + Sync>;

fn opener(task: &Task, position: usize, columns: &[ColumnId]) -> Opener {
    let (input, cx, columns) = (task.plan.inputs[position].clone(), task.cx.clone(), columns.to_vec());
    let request = Request { limit: None, ..task.request.clone() };
    Arc::new(move || {
        let columns = columns.clone();
        execute(&input, &cx, request.clone()).map(move |batch| select(&batch?, &columns)).boxed()
    })
}

fn once(input: Batches) -> Opener {
    let input = Mutex::new(Some(input));
    Arc::new(move || {
        lock(&input).take().unwrap_or_else(|| failed(Error::internal("a join read its input twice")))
    })
}

fn slot(task: &Task, position: usize) -> Result<Arc<LogicalPlan>> {
    let schema = task.cx.logical_schema(&task.plan.inputs[position].columns)?;
    Ok(Arc::new(InputSlot::scan(position, Arc::new(schema))))
}

fn failed(error: Error) -> Batches {
    stream::once(async { Err(error) }).boxed()
}

/// Without `memory`, the plan is left as DataFusion makes it, and nothing is counted.
fn run(
    cx: &Context,
    template: LogicalPlan,
    inputs: Vec<Opener>,
    output: &[ColumnId],
    memory: Option<Reservation>,
) -> Batches {
    let (state, schema) = (cx.state.clone(), cx.columns.schema(output));
    let start = async move {
        let only_moves_rows = matches!(template, LogicalPlan::Join(_));
        let filters_windows = template.exists(|node| Ok(has_filtered_window(node))).lift()?;
        let plan = plug_in(template, &inputs)?;
        let mut plan =
            DefaultPhysicalPlanner::default().create_physical_plan(&plan, state.as_ref()).await.lift()?;
        if let Some(memory) = &memory {
            plan = budgeted::with_own_operators(plan, filters_windows, memory.another())?;
        }
        let batches = execute_stream(plan, memory_pool::task_context(&state, memory)?).lift()?;
        Ok::<_, Error>(batches.map(move |batch| {
            let batch = relabel(&batch.lift()?, &schema)?;
            if only_moves_rows {
                return Ok(batch);
            }
            assemble(batch.schema(), batch.columns().iter().map(canonical).collect(), batch.num_rows())
        }))
    };
    stream::once(start).try_flatten().boxed()
}

fn has_filtered_window(node: &LogicalPlan) -> bool {
    let is_filtered =
        |part: &Expr| Ok(matches!(part, Expr::WindowFunction(call) if call.params.filter.is_some()));
    matches!(node, LogicalPlan::Window(window) if window.window_expr.iter().any(|call| call.exists(is_filtered).unwrap_or(true)))
}

fn plug_in(template: LogicalPlan, inputs: &[Opener]) -> Result<LogicalPlan> {
    let plugged = template.transform_up(|mut node| {
        if let LogicalPlan::Aggregate(aggregate) = &mut node {
            for call in &mut aggregate.aggr_expr {
                *call = with_ordered_extremes(call.clone(), aggregate.input.schema())?;
            }
        }
        let LogicalPlan::TableScan(mut scan) = node else {
            return Ok(Transformed::no(node));
        };
        if let Some(slot) = scan.source.downcast_ref::<InputSlot>() {
            let schema = scan.source.schema();
            let input = Input { schema: schema.clone(), open: inputs[slot.position].clone() };
            scan.source =
                provider_as_source(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(input)])?));
        }
        Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
    });
    Ok(plugged.lift()?.data)
}

struct Input {
    schema: SchemaRef,
    open: Opener,
}

impl PartitionStream for Input {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let schema = self.schema.clone();
        let batches = (self.open)().map(move |batch| relabel(&batch?, &schema)).map_err(Error::into_engine);
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Input")
    }
}
