//! Aggregation within the memory limit, with DataFusion's plan and its accumulators.
//!
//! `count(DISTINCT x)` would keep a set for each group, and a set cannot spill. Here the distinct pairs
//! of a group and an `x` are groups of a second table, which can. They are counted at the end.

mod groups;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::record_batch::RecordBatch;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateMode, PhysicalGroupBy, aggregate_expressions, evaluate_group_by,
};
use futures::{StreamExt, TryStreamExt};

use super::Batches;
use super::batches::assemble;
use super::context::Compiled;
use super::memory::Reservation;
use crate::error::{EngineResult, Result};
use groups::{Arguments, Groups};

/// Whether there is anything that could spill. Other aggregates without groups are one state each.
pub(super) fn can_spill(plan: &AggregateExec) -> bool {
    !plan.group_expr().is_true_no_grouping() || plan.aggr_expr().iter().any(|call| is_over_a_set(call))
}

fn is_over_a_set(call: &AggregateFunctionExpr) -> bool {
    call.is_distinct()
        && matches!(call.fun().name(), "count" | "sum" | "avg")
        && call.expressions().len() == 1
        && call.order_bys().is_empty()
}

pub(super) struct Aggregation {
    group_by: PhysicalGroupBy,
    calls: Vec<Call>,
    groups: Groups,
}

struct Call {
    arguments: Compiled,
    types: Vec<DataType>,
    filter: Option<Compiled>,
    /// The distinct rows of a group's keys and the argument.
    distinct: Option<Groups>,
}

impl Call {
    /// Rows that this call is to pass over, though it must learn of their groups.
    fn passing_over(&self, rows: usize) -> Arguments {
        let values = self.types.iter().map(|data_type| new_null_array(data_type, rows)).collect();
        Arguments { values, filter: Some(all_false(rows)) }
    }
}

impl Aggregation {
    /// `plan` is the stage that sees the input's own rows.
    pub fn new(plan: &AggregateExec, memory: &Reservation) -> Result<Self> {
        let input = plan.input().schema();
        let keys = plan.group_expr().group_schema(&input).lift()?;
        let arguments = aggregate_expressions(plan.aggr_expr(), &AggregateMode::Single, 0).lift()?;
        let (mut calls, mut functions) = (Vec::new(), Vec::new());
        for ((function, arguments), filter) in plan.aggr_expr().iter().zip(arguments).zip(plan.filter_expr())
        {
            let types: Vec<_> =
                arguments.iter().map(|argument| argument.data_type(&input).lift()).collect::<Result<_>>()?;
            let mut distinct = None;
            if is_over_a_set(function) {
                let plain = AggregateExprBuilder::new(Arc::new(function.fun().clone()), arguments.clone());
                functions.push(Arc::new(plain.schema(input.clone()).alias(function.name()).build().lift()?));
                distinct = Some(Groups::new(with_field(&keys, &types[0]), Vec::new(), memory.another())?);
            } else {
                functions.push(function.clone());
            }
            let filter = filter.clone().map(|filter| Compiled::of(vec![filter]));
            calls.push(Call { arguments: Compiled::of(arguments), types, filter, distinct });
        }
        let keys = if keys.fields().is_empty() { with_field(&keys, &DataType::Boolean) } else { keys };
        Ok(Self {
            group_by: plan.group_expr().clone(),
            calls,
            groups: Groups::new(keys, functions, memory.another())?,
        })
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let rows = batch.num_rows();
        let grouping_sets = match self.group_by.is_true_no_grouping() {
            true => vec![Vec::new()],
            false => evaluate_group_by(&self.group_by, batch).lift()?,
        };
        let mut arguments = Vec::new();
        for call in &mut self.calls {
            let passes = call.filter.as_ref().map(|filter| filter.evaluate(batch)).transpose()?;
            let passes = passes.map(|passes| passes[0].as_boolean().clone());
            let values = match &passes {
                Some(passes) => call.arguments.evaluate_where(batch, passes)?,
                None => call.arguments.evaluate(batch)?,
            };
            let Some(distinct) = &mut call.distinct else {
                arguments.push(Arguments { values, filter: passes });
                continue;
            };
            let passing =
                |array: &ArrayRef| passes.as_ref().map_or(Ok(array.clone()), |passes| filter(array, passes));
            for keys in &grouping_sets {
                distinct
                    .update(&keys.iter().chain(&values).map(passing).collect::<Result<Vec<_>, _>>()?, &[])?;
            }
            arguments.push(call.passing_over(rows));
        }
        // Every group will come out of a table of distinct rows, and there is nothing else to add up.
        if !self.calls.is_empty()
            && self.calls.iter().all(|call| call.distinct.is_some() && call.filter.is_none())
        {
            return Ok(());
        }
        grouping_sets
            .into_iter()
            .try_for_each(|keys| self.groups.update(&or_one_group(keys, rows), &arguments))
    }

    pub async fn finish(mut self, schema: SchemaRef) -> Result<Batches> {
        for position in 0..self.calls.len() {
            let Some(mut distinct) = self.calls[position].distinct.take().map(Groups::finish) else {
                continue;
            };
            while let Some(batch) = distinct.try_next().await? {
                let (rows, mut keys) = (batch.num_rows(), batch.columns().to_vec());
                let mut arguments: Vec<_> = self.calls.iter().map(|call| call.passing_over(rows)).collect();
                arguments[position] = Arguments { values: keys.split_off(keys.len() - 1), filter: None };
                self.groups.update(&or_one_group(keys, rows), &arguments)?;
                crate::exec::yielding::pause().await;
            }
        }
        let results = self.groups.finish().map(move |batch| {
            let batch = batch?;
            let own = &batch.columns()[batch.num_columns() - schema.fields().len()..];
            assemble(schema.clone(), own.to_vec(), batch.num_rows())
        });
        Ok(results.boxed())
    }
}

/// Without keys, all rows get the same one.
fn or_one_group(keys: Vec<ArrayRef>, rows: usize) -> Vec<ArrayRef> {
    if keys.is_empty() { vec![Arc::new(all_false(rows))] } else { keys }
}

fn all_false(rows: usize) -> BooleanArray {
    BooleanArray::new(BooleanBuffer::new_unset(rows), None)
}

fn with_field(schema: &Schema, data_type: &DataType) -> SchemaRef {
    let added = Arc::new(Field::new("added", data_type.clone(), true));
    Arc::new(Schema::new(schema.fields().iter().cloned().chain([added]).collect::<Vec<_>>()))
}
