//! A `sum` that never wraps: totals are kept in 256 bits, and one that does not fit its type is an error.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal256Array, PrimitiveArray};
use arrow::compute::cast;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Decimal128Type, Decimal256Type, DecimalType, Field, FieldRef, Int64Type,
    i256,
};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err, plan_err};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
    Volatility,
};

use super::types::type_name;

/// The type in which partial totals travel. Its scale is that of the values.
const TOTAL: DataType = Decimal256Type::DEFAULT_TYPE;

pub(crate) fn sum_udaf() -> Arc<AggregateUDF> {
    static SUM: LazyLock<Arc<AggregateUDF>> = LazyLock::new(|| {
        let signature = Signature::user_defined(Volatility::Immutable);
        Arc::new(AggregateUDF::new_from_impl(ExactSum { unchecked: Sum::new(), signature }))
    });
    Arc::clone(&SUM)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactSum {
    unchecked: Sum,
    signature: Signature,
}

/// A decimal sum has ten more digits than its values, and cannot wrap unless its width cut them off.
fn can_wrap(result: &DataType) -> bool {
    matches!(result, DataType::Int64 | DataType::Decimal128(38, _) | DataType::Decimal256(76, _))
}

impl AggregateUDFImpl for ExactSum {
    fn name(&self) -> &str {
        "sum"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(vec![match types {
            [DataType::UInt64] => DataType::Decimal128(20, 0),
            [own] if own.is_integer() || own.is_null() => DataType::Int64,
            [own] if own.is_floating() => DataType::Float64,
            [own @ (DataType::Duration(_) | DataType::Interval(_))] => own.clone(),
            [own] if own.is_decimal() => own.clone(),
            _ => return plan_err!("sum takes one number or interval"),
        }])
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.unchecked.return_type(&self.coerce_types(types)?)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        if !can_wrap(args.return_type()) {
            return self.unchecked.state_fields(args);
        }
        let state = if args.is_distinct { DataType::new_list(TOTAL, true) } else { TOTAL };
        Ok(vec![Arc::new(Field::new(format!("{}[sum]", args.name), state, true))])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if can_wrap(args.return_type()) { Ok(Total::boxed(&args)) } else { self.unchecked.accumulator(args) }
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if can_wrap(args.return_type()) || args.return_type().is_decimal() {
            return Ok(Total::boxed(&args));
        }
        self.unchecked.create_sliding_accumulator(args)
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        if !can_wrap(args.return_type()) {
            return self.unchecked.create_groups_accumulator(args);
        }
        Ok(Box::new(GroupTotals { result: args.return_type().clone(), totals: Vec::new() }))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

fn overflow(result: &DataType) -> DataFusionError {
    let kind = if result.is_decimal() { "decimal" } else { "integer" };
    exec_datafusion_err!(
        "{kind} overflow: a sum does not fit {}; CAST its argument to a wider DECIMAL",
        type_name(result)
    )
}

/// Visits each row that is not NULL, with its digits.
fn for_each_value(array: &ArrayRef, mut visit: impl FnMut(usize, i256) -> Result<()>) -> Result<()> {
    fn each<T: ArrowPrimitiveType>(
        array: &dyn Array,
        mut visit: impl FnMut(usize, T::Native) -> Result<()>,
    ) -> Result<()> {
        let mut rows = array.as_primitive::<T>().iter().enumerate();
        rows.try_for_each(|(row, value)| value.map_or(Ok(()), |value| visit(row, value)))
    }
    match array.data_type() {
        DataType::Decimal256(..) => each::<Decimal256Type>(array, visit),
        DataType::Decimal128(..) => {
            each::<Decimal128Type>(array, |row, value| visit(row, i256::from_i128(value)))
        }
        _ => each::<Int64Type>(&cast(array, &DataType::Int64)?, |row, value| visit(row, value.into())),
    }
}

fn narrow(totals: &[Option<i256>], result: &DataType) -> Result<ArrayRef> {
    fn each<T: ArrowPrimitiveType>(
        totals: &[Option<i256>],
        result: &DataType,
        fit: impl Fn(i256) -> Option<T::Native>,
    ) -> Result<ArrayRef> {
        let fitted = totals
            .iter()
            .map(|total| total.map(|total| fit(total).ok_or_else(|| overflow(result))).transpose());
        Ok(Arc::new(fitted.collect::<Result<PrimitiveArray<T>>>()?.with_data_type(result.clone())))
    }
    match *result {
        DataType::Decimal256(precision, _) => each::<Decimal256Type>(totals, result, |total| {
            Decimal256Type::is_valid_decimal_precision(total, precision).then_some(total)
        }),
        DataType::Decimal128(precision, _) => each::<Decimal128Type>(totals, result, |total| {
            total.to_i128().filter(|total| Decimal128Type::is_valid_decimal_precision(*total, precision))
        }),
        _ => each::<Int64Type>(totals, result, |total| total.to_i128()?.try_into().ok()),
    }
}

/// The sum of all rows, of one group's distinct values, or of a window's frame.
#[derive(Debug)]
struct Total {
    result: DataType,
    total: i256,
    values: u64,
    /// How often each value is present, under DISTINCT.
    seen: Option<HashMap<i256, u64>>,
}

impl Total {
    fn boxed(args: &AccumulatorArgs) -> Box<dyn Accumulator> {
        let seen = args.is_distinct.then(HashMap::new);
        Box::new(Self { result: args.return_type().clone(), total: i256::ZERO, values: 0, seen })
    }

    fn current(&self) -> Option<i256> {
        (self.values > 0).then_some(self.total)
    }
}

impl Accumulator for Total {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for_each_value(&values[0], |_, value| {
            let copies =
                self.seen.as_mut().map(|seen| *seen.entry(value).and_modify(|n| *n += 1).or_insert(1));
            if copies.unwrap_or(1) == 1 {
                self.total = self.total.checked_add(value).ok_or_else(|| overflow(&self.result))?;
                self.values += 1;
            }
            Ok(())
        })
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for_each_value(&values[0], |_, value| {
            if let Some(seen) = &mut self.seen
                && let Some(copies @ 2..) = seen.remove(&value)
            {
                seen.insert(value, copies - 1);
                return Ok(());
            }
            self.total = self.total.checked_sub(value).ok_or_else(|| overflow(&self.result))?;
            self.values -= 1;
            Ok(())
        })
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![match &self.seen {
            Some(seen) => {
                let values = Decimal256Array::from_iter_values(seen.keys().copied());
                SingleRowListArrayBuilder::new(Arc::new(values)).build_list_scalar()
            }
            None => ScalarValue::new_primitive::<Decimal256Type>(self.current(), &TOTAL)?,
        }])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        match states[0].as_list_opt::<i32>() {
            Some(lists) => lists.iter().flatten().try_for_each(|values| self.update_batch(&[values])),
            None => self.update_batch(states),
        }
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&narrow(&[self.current()], &self.result)?, 0)
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.seen.as_ref().map_or(0, |seen| seen.capacity() * size_of::<(i256, u64)>())
    }
}

struct GroupTotals {
    result: DataType,
    totals: Vec<Option<i256>>,
}

fn passes(filter: Option<&BooleanArray>, row: usize) -> bool {
    filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row))
}

impl GroupsAccumulator for GroupTotals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.totals.resize(group_count, None);
        for_each_value(&values[0], |row, value| {
            if passes(filter, row) {
                let total = self.totals[groups[row]].get_or_insert(i256::ZERO);
                *total = total.checked_add(value).ok_or_else(|| overflow(&self.result))?;
            }
            Ok(())
        })
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.update_batch(states, groups, None, group_count)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut totals = vec![None; values[0].len()];
        for_each_value(&values[0], |row, value| {
            totals[row] = passes(filter, row).then_some(value);
            Ok(())
        })?;
        Ok(vec![Arc::new(Decimal256Array::from(totals))])
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(Decimal256Array::from(emit.take_needed(&mut self.totals)))])
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        narrow(&emit.take_needed(&mut self.totals), &self.result)
    }

    fn size(&self) -> usize {
        self.totals.capacity() * size_of::<Option<i256>>()
    }
}
