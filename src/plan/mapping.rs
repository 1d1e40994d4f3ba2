//! Gives a monotone function of one column a histogram, by mapping that column's bucket boundaries.
//!
//! The mapped value becomes a column of the estimate. Its id comes from the expression, so what a
//! filter on `amount * 1.1` has learned is still there for a join or a grouping on it.

use std::borrow::Cow;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::create_physical_expr;
use ladle_adapters::Value;

use super::monotone::Monotone;
use super::{ColumnId, Columns, estimate, exprs};
use crate::error::Error;
use crate::semantics;
use crate::stats::Estimate;

/// No real column has this bit.
const MAPPED: u32 = 1 << 31;

/// `expr` with a column in place of each mapped value that it is or compares. Those columns are added
/// to `estimate`.
pub(super) fn restate<'e>(estimate: &mut Estimate, expr: &'e Expr) -> Cow<'e, Expr> {
    if !expr.exists(|part| Ok(is_computed(part))).unwrap_or(false) {
        return Cow::Borrowed(expr);
    }
    if is_computed(expr) {
        return mapped(estimate, expr).map_or(Cow::Borrowed(expr), |id| Cow::Owned(id.expr()));
    }
    let operands =
        expr.clone().map_children(|operand| Ok(Transformed::yes(restate(estimate, &operand).into_owned())));
    operands.map_or(Cow::Borrowed(expr), |restated| Cow::Owned(restated.data))
}

pub(super) fn restate_all(
    estimate: &Estimate,
    definitions: &[(ColumnId, Expr)],
) -> (Estimate, Vec<(ColumnId, Expr)>) {
    let mut estimate = estimate.clone();
    let restated =
        definitions.iter().map(|(id, expr)| (*id, restate(&mut estimate, expr).into_owned())).collect();
    (estimate, restated)
}

fn is_computed(expr: &Expr) -> bool {
    let is_operation = semantics::as_arithmetic(expr).is_some()
        || matches!(expr, Expr::ScalarFunction(_) | Expr::Cast(_) | Expr::Negative(_) | Expr::Case(_));
    is_operation && estimate::column(expr).is_none()
}

fn mapped(estimate: &mut Estimate, expr: &Expr) -> Option<ColumnId> {
    let [original] = exprs::columns_of(expr)[..] else { return None };
    estimate.histogram(original.0)?;
    let id = BuildHasherDefault::<DefaultHasher>::default().hash_one(expr) as u32 | MAPPED;
    if estimate.histogram(id).is_none() {
        *estimate = estimate.clone().with_mapped(id, original.0, |values| images(expr, values));
    }
    estimate.histogram(id).map(|_| ColumnId(id))
}

/// The results of `expr` for these values of its one column, if it is monotone.
fn images(expr: &Expr, values: &[Value]) -> Option<Vec<Value>> {
    // An estimate does not know its columns' types, so the expression is coerced anew for these values.
    let array = array_of(values)?;
    let mut columns = Columns::default();
    let column = columns.add("value", array.data_type().clone());
    let schema = columns.schema(&[column]);
    let typed = Expr::OuterReferenceColumn(schema.fields()[0].clone(), column.name().into());
    let coerced = expr.clone().transform_up(|part| {
        let part = match (semantics::as_arithmetic(&part), semantics::as_strict_cast(&part)) {
            (Some((left, op, right)), _) => semantics::binary(left.clone(), op, right.clone()),
            (_, Some((operand, to))) => semantics::cast(operand.clone(), to),
            _ if matches!(part, Expr::Column(_)) => Ok(typed.clone()),
            _ => semantics::coerce(part),
        };
        part.map(Transformed::yes).map_err(Error::into_engine)
    });
    let expr = exprs::rewrite(&coerced.ok()?.data, |part| (*part == typed).then(|| column.expr()));
    Monotone::for_estimates(&expr, &columns)?;

    let logical = DFSchema::try_from(schema.clone()).ok()?;
    let planning = PhysicalPlanningContext::default();
    let compiled = create_physical_expr(&expr, &logical, &ExecutionProps::new(), &planning).ok()?;
    let results = compiled.evaluate(&RecordBatch::try_new(schema, vec![array]).ok()?).ok()?;
    let results = results.into_array(values.len()).ok()?;
    (0..values.len()).map(|row| Value::from_array(&results, row)).collect()
}

/// In the narrowest type that holds them all.
fn array_of(values: &[Value]) -> Option<ArrayRef> {
    let exact = |value: &Value| match *value {
        Value::Int(digits) => Some((digits, 0)),
        Value::Decimal(digits, scale) => Some((digits, scale)),
        _ => None,
    };
    let Some(numbers) = values.iter().map(exact).collect::<Option<Vec<_>>>() else {
        let scalars =
            values.iter().map(|value| semantics::parameter(value).ok()).collect::<Option<Vec<_>>>()?;
        return ScalarValue::iter_to_array(scalars).ok();
    };
    let scale = numbers.iter().map(|(_, scale)| *scale).max()?;
    let rescaled = |(digits, own): (i128, u8)| digits.checked_mul(10i128.checked_pow((scale - own).into())?);
    let digits = numbers.into_iter().map(rescaled).collect::<Option<Vec<_>>>()?;
    let length =
        digits.iter().map(|digits| digits.unsigned_abs()).max()?.checked_ilog10().unwrap_or(0) as u8 + 1;
    let decimals = arrow::array::Decimal128Array::from(digits);
    let decimals = decimals.with_precision_and_scale(length.max(scale), scale.try_into().ok()?).ok()?;
    match scale == 0 && length < 19 {
        true => arrow::compute::cast(&decimals, &DataType::Int64).ok(),
        false => Some(std::sync::Arc::new(decimals)),
    }
}
