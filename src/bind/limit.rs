//! LIMIT, FETCH and TABLESAMPLE.

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, SortExpr, lit};
use ladle_grammar::{RowLimit, Size, TableSample, ast};

use super::deferred::Role;
use super::exprs::{named, retype};
use super::nodes::{Draw, DrawMethod, extension};
use super::{Binder, build};
use crate::error::Result;
use crate::semantics::{binary, cast};

/// A row limit whose numbers are literals, or placeholders for values that are not known yet.
pub(super) struct Limit {
    form: Form,
    skip: Option<Expr>,
    size: Option<Expr>,
    is_percent: bool,
    seed: Expr,
}

#[derive(Clone, Copy, PartialEq)]
enum Form {
    First,
    Sample,
    Standard,
}

impl Limit {
    /// Whether it comes before aggregates that have no GROUP BY.
    pub fn precedes_totals(&self) -> bool {
        self.form != Form::Standard
    }
}

impl Binder<'_> {
    pub(super) fn row_limit(&mut self, query: &ast::Query) -> Result<Option<Limit>> {
        let (form, skip, size, seed) = match RowLimit::of(query) {
            Some(RowLimit::First { size }) => (Form::First, None, Some(size), None),
            Some(RowLimit::Sample { size, seed }) => (Form::Sample, None, Some(size), seed),
            Some(RowLimit::Standard { offset, size }) => (Form::Standard, offset, size, None),
            None => return Ok(None),
        };
        let role = |size: Size| match form {
            _ if size.percent => Role::Percent,
            Form::Standard => Role::RowsOrAll,
            _ => Role::Rows,
        };
        Ok(Some(Limit {
            form,
            is_percent: size.is_some_and(|size| size.percent),
            size: size.map(|size| self.limit_value(size.value, role(size))).transpose()?,
            skip: skip.map(|skip| self.limit_value(skip, Role::Offset)).transpose()?,
            seed: self.seed(seed)?,
        }))
    }

    fn seed(&mut self, seed: Option<&ast::Expr>) -> Result<Expr> {
        seed.map_or(Ok(lit(ScalarValue::Null)), |seed| self.limit_value(seed, Role::Seed))
    }

    pub(super) fn table_sample(&mut self, input: LogicalPlan, sample: TableSample) -> Result<LogicalPlan> {
        let size = self.limit_value(sample.percent, Role::Percent)?;
        let seed = self.seed(sample.seed.cloned().map(ast::Expr::Value).as_ref())?;
        Ok(extension(Draw { input, method: DrawMethod::Bernoulli, size, seed, order: Vec::new() }))
    }

    /// Applies an ORDER BY and the limit that follows it.
    pub(super) fn limited(
        &mut self,
        input: LogicalPlan,
        order: Vec<SortExpr>,
        limit: Option<Limit>,
    ) -> Result<LogicalPlan> {
        let Some(Limit { form, skip, size, is_percent, seed }) = limit else {
            return build::sort(input, order);
        };
        let ranking = |order: Vec<SortExpr>| if order.is_empty() { build::order_of(&input) } else { order };
        match (size, skip) {
            (Some(size), _) if form == Form::Sample => build::sort(
                extension(Draw { input, method: DrawMethod::Sample, size, seed, order: Vec::new() }),
                order,
            ),
            (Some(size), None) if is_percent => {
                let order = ranking(order);
                Ok(extension(Draw { input, method: DrawMethod::First, size, seed, order }))
            }
            (Some(percent), Some(skip)) if is_percent => {
                let order = ranking(order);
                self.percent_after(input, order, skip, percent)
            }
            (size, skip) => Ok(build::limit(build::sort(input, order)?, skip, size)),
        }
    }

    /// The percentage is of all rows, the skipped ones too. Row k after them is among the first
    /// ceil(N * p / 100) exactly when (k - 1) * 100 < N * p.
    fn percent_after(
        &mut self,
        input: LogicalPlan,
        order: Vec<SortExpr>,
        skip: Expr,
        percent: Expr,
    ) -> Result<LogicalPlan> {
        let total = self.names.column("rows");
        let counted = build::window(
            input,
            vec![named(WindowFunction::new(count_udaf(), vec![lit(1i64)]).into(), &total)],
        )?;
        let (plan, number) = build::number_rows(counted, Vec::new(), order, &mut self.names)?;
        let (number, total) = (retype(number, plan.schema())?, retype(total.into(), plan.schema())?);
        let earlier = cast(number.clone() - skip.clone() - lit(1i64), &DataType::Decimal128(19, 0))?;
        let reached = binary(earlier, Operator::Multiply, lit(100i64))?;
        let is_within = binary(reached, Operator::Lt, binary(total, Operator::Multiply, percent)?)?;
        build::sort(
            build::filter(plan, vec![number.clone().gt(skip), is_within])?,
            vec![number.sort(true, false)],
        )
    }
}
