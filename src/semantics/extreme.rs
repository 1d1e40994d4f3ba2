//! `min` and `max` of floats by group.
//!
//! DataFusion's start from the largest finite float and let a NaN erase the values before it.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, ExprSchemable, GroupsAccumulator, Signature,
};

/// An aggregate in which any `min` or `max` of floats follows their sort order.
pub(crate) fn with_ordered_extremes(aggregate: Expr, input: &DFSchema) -> Result<Expr> {
    let replaced = aggregate.transform_up(|expr| match expr {
        Expr::AggregateFunction(mut call)
            if matches!(call.func.name(), "min" | "max")
                && call.params.args[0].get_type(input).is_ok_and(|own| own.is_floating()) =>
        {
            call.func = Arc::new(AggregateUDF::new_from_impl(FloatExtreme(call.func)));
            Ok(Transformed::yes(Expr::AggregateFunction(call)))
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(replaced?.data)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatExtreme(Arc<AggregateUDF>);

impl AggregateUDFImpl for FloatExtreme {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let better = if self.0.name() == "min" { Ordering::Less } else { Ordering::Greater };
        Ok(Box::new(GroupExtremes { best: Vec::new(), better, result: args.return_type().clone() }))
    }
}

struct GroupExtremes {
    best: Vec<Option<f64>>,
    better: Ordering,
    result: DataType,
}

fn passing(values: &ArrayRef, filter: Option<&BooleanArray>) -> Result<Vec<Option<f64>>> {
    let passes = |row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
    let floats = cast(values, &DataType::Float64)?;
    let rows = floats.as_primitive::<Float64Type>().iter().enumerate();
    Ok(rows.map(|(row, value)| value.filter(|_| passes(row))).collect())
}

impl GroupsAccumulator for GroupExtremes {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.best.resize(group_count, None);
        for (value, &group) in passing(&values[0], filter)?.into_iter().zip(groups) {
            let best = &mut self.best[group];
            if value.is_some_and(|value| best.is_none_or(|best| value.total_cmp(&best) == self.better)) {
                *best = value;
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        Ok(vec![cast(&Float64Array::from(passing(&values[0], filter)?), &self.result)?])
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.evaluate(emit)?])
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(cast(&Float64Array::from(emit.take_needed(&mut self.best)), &self.result)?)
    }

    fn size(&self) -> usize {
        self.best.capacity() * size_of::<Option<f64>>()
    }
}
