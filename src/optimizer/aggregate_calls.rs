//! The aggregate calls that can be taken apart, and how to put them together again.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::{count, min_max};
use datafusion::logical_expr::expr::{AggregateFunction, Case};
use datafusion::logical_expr::{AggregateUDF, Expr, lit};
use ladle_adapters::AggregateFunction as Function;

use crate::plan::{ColumnId, Columns, Node, PlanRef, exprs};
use crate::semantics;

#[derive(Debug, Clone)]
pub(super) struct Call {
    pub function: Function,
    /// `None` in `count(*)`.
    pub argument: Option<Expr>,
    pub distinct: bool,
}

impl Call {
    pub fn new(function: Function, argument: Expr) -> Self {
        Self { function, argument: Some(argument), distinct: false }
    }

    pub fn count_rows() -> Self {
        Self { function: Function::Count, argument: None, distinct: false }
    }

    pub fn of(expr: &Expr) -> Option<Self> {
        let (name, argument, distinct) = parts(expr)?;
        let function = match name {
            "count" => Function::Count,
            "sum" => Function::Sum,
            "min" => Function::Min,
            "max" => Function::Max,
            _ => return None,
        };
        let counts_rows = function == Function::Count
            && !distinct
            && argument.as_literal().is_some_and(|value| !value.is_null());
        let distinct = distinct && matches!(function, Function::Count | Function::Sum);
        Some(Self { function, argument: (!counts_rows).then_some(argument), distinct })
    }

    /// Whether repeating a row leaves the result as it is.
    pub fn ignores_duplicates(&self) -> bool {
        self.distinct || matches!(self.function, Function::Min | Function::Max)
    }

    pub fn expr(&self) -> Expr {
        let function: Arc<AggregateUDF> = match self.function {
            Function::Sum => semantics::sum_udaf(),
            Function::Min => min_max::min_udaf(),
            Function::Max => min_max::max_udaf(),
            _ => count::count_udaf(),
        };
        let argument = self.argument.clone().unwrap_or(lit(1i64));
        Expr::AggregateFunction(AggregateFunction::new_udf(
            function,
            vec![argument],
            self.distinct,
            None,
            Vec::new(),
            None,
        ))
    }
}

/// The name, the argument and DISTINCT. A FILTER becomes part of the argument, as a NULL.
fn parts(expr: &Expr) -> Option<(&str, Expr, bool)> {
    let Expr::AggregateFunction(call) = expr else {
        return None;
    };
    let ([argument], []) = (&call.params.args[..], &call.params.order_by[..]) else {
        return None;
    };
    let argument = match &call.params.filter {
        Some(filter) => Expr::Case(Case::new(None, vec![(filter.clone(), Box::new(argument.clone()))], None)),
        None => argument.clone(),
    };
    (!argument.is_volatile()).then(|| (call.func.name(), argument, call.params.distinct))
}

/// An aggregation made of [`Call`]s alone, and what is then computed from them.
pub(super) struct Decomposed {
    pub groups: Vec<(ColumnId, Expr)>,
    pub calls: Vec<(ColumnId, Call)>,
    pub afterwards: Vec<(ColumnId, Expr)>,
}

/// An average of floats becomes a sum and a count, as the binder has made all others.
pub(super) fn decompose(plan: &PlanRef, columns: &mut Columns) -> Option<Decomposed> {
    let Node::Aggregate { groups, aggregates } = &plan.node else {
        return None;
    };
    let (mut calls, mut afterwards) = (Vec::new(), Vec::new());
    for (id, expr) in aggregates {
        if let Some(call) = Call::of(expr) {
            calls.push((*id, call));
            continue;
        }
        let (_, argument, distinct) = parts(expr)
            .filter(|(name, ..)| *name == "avg" && *columns.data_type(*id) == DataType::Float64)?;
        let mut part = |function| {
            let call = Call { distinct, ..Call::new(function, argument.clone()) };
            let (id, _) = columns.define(call.expr());
            calls.push((id, call));
            id
        };
        let (sum, count) = (part(Function::Sum), part(Function::Count));
        afterwards.push((*id, sum.expr() / exprs::cast_to(count.expr(), &DataType::Float64, columns)));
    }
    groups.iter().all(|(_, expr)| !expr.is_volatile()).then(|| Decomposed {
        groups: groups.clone(),
        calls,
        afterwards,
    })
}

/// `value` times a count of rows, in a type wide enough that only the final sum can overflow.
pub(super) fn times(value: Expr, count: Expr, columns: &Columns) -> Option<Expr> {
    let (value_type, count_type) = match columns.type_of(&value) {
        DataType::Float64 => (DataType::Float64, DataType::Float64),
        DataType::Int64 => (DataType::Decimal128(19, 0), DataType::Decimal128(19, 0)),
        narrow @ DataType::Decimal128(..=19, _) => (narrow, DataType::Decimal128(19, 0)),
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            (DataType::Decimal256(precision, scale), DataType::Decimal256(19, 0))
        }
        _ => return None,
    };
    Some(exprs::cast_to(value, &value_type, columns) * exprs::cast_to(count, &count_type, columns))
}
