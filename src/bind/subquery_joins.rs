//! The joins that compute a subquery's value for each outer row, with SQL's meaning for NULLs.

use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::{count, min};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit, when};

use super::Binder;
use super::build::{self, JoinKind};
use super::cte::reads_work_table;
use super::decorrelate::{dependent_join, has_one_row};
use super::exprs::{all_of, any_of, localize, named, outer_references};
use super::repeatable::share;
use crate::error::{EngineResult, Result};
use crate::semantics::{Pick, type_of};

impl Binder<'_> {
    pub(super) fn join_scalar(
        &mut self,
        outer: LogicalPlan,
        mut inner: LogicalPlan,
        mut value: Expr,
    ) -> Result<(LogicalPlan, Expr)> {
        if !has_one_row(&inner) {
            let (rows, only, data_type) =
                (self.names.column("rows"), self.names.column("value"), type_of(&value)?);
            inner = build::aggregate(
                inner,
                Vec::new(),
                vec![named(count(lit(1i64)), &rows), named(min(value), &only)],
            )?;
            value = Pick::OnlyValue.function(data_type).call(vec![rows.into(), only.into()]);
        }
        let plan = dependent_join(outer, &JoinKind::Inner, inner, Vec::new(), &mut self.names)?;
        let value = localize(value, plan.schema())?;
        Ok((plan, value))
    }

    /// True if some row's test holds; else NULL if some row's test is unknown; else false.
    pub(super) fn join_any(
        &mut self,
        outer: LogicalPlan,
        mut inner: LogicalPlan,
        tests: &Comparisons,
        only_truth: bool,
    ) -> Result<(LogicalPlan, Expr)> {
        let holds = self.names.column("matched");
        if only_truth || !tests.can_be_unknown() {
            let plan = dependent_join(
                outer,
                &JoinKind::Mark(holds.clone()),
                inner,
                tests.holding(),
                &mut self.names,
            )?;
            return Ok((plan, holds.into()));
        }
        if outer_references(&inner).is_empty() && !reads_work_table(&inner) {
            inner = share(inner, &mut self.names);
        }
        let plan = dependent_join(
            outer,
            &JoinKind::Mark(holds.clone()),
            inner.clone(),
            tests.holding(),
            &mut self.names,
        )?;
        let mut on = tests.not_failing();
        if let [only] = &tests.0[..] {
            // At most two rows tell whether the subquery has any row, and any NULL.
            let is_null = self.names.column("is_null");
            inner = build::aggregate(inner, vec![named(only.value.clone().is_null(), &is_null)], Vec::new())?;
            on = vec![only.operand.clone().is_null().or(is_null.into())];
        }
        let may_hold = self.names.column("may_match");
        let plan = dependent_join(plan, &JoinKind::Mark(may_hold.clone()), inner, on, &mut self.names)?;
        let truth = when(holds.into(), lit(true))
            .when(may_hold.into(), lit(ScalarValue::Boolean(None)))
            .otherwise(lit(false));
        Ok((plan, truth.lift()?))
    }
}

/// The tests of an ANY, which a row of the subquery must all pass.
pub(super) struct Comparisons(Vec<Comparison>);

struct Comparison {
    operand: Expr,
    op: Operator,
    value: Expr,
    /// Those of the two that can be NULL.
    nullable: Vec<Expr>,
}

impl Comparison {
    fn test(&self) -> Expr {
        binary_expr(self.operand.clone(), self.op, self.value.clone())
    }

    fn is_local(&self) -> bool {
        self.operand.any_column_refs() && !self.operand.contains_outer()
    }
}

impl Comparisons {
    pub fn new(
        operands: Vec<Expr>,
        op: Operator,
        values: Vec<Expr>,
        outer: &LogicalPlan,
        inner: &LogicalPlan,
    ) -> Self {
        let comparisons = operands.into_iter().zip(values).map(|(operand, value)| {
            let sides = [(&operand, outer), (&value, inner)].into_iter();
            let nullable = sides
                .filter(|(side, plan)| side.contains_outer() || side.nullable(plan.schema()).unwrap_or(true));
            Comparison { nullable: nullable.map(|(side, _)| side.clone()).collect(), operand, op, value }
        });
        Self(comparisons.collect())
    }

    /// The join that keeps the outer rows for which every row's test is false.
    pub fn anti_join(&self, inner: &LogicalPlan) -> (JoinKind, Vec<Expr>) {
        match &self.0[..] {
            [only] if only.op == Operator::Eq && only.is_local() && outer_references(inner).is_empty() => {
                (if self.can_be_unknown() { JoinKind::NotIn } else { JoinKind::Anti }, self.holding())
            }
            _ => (JoinKind::Anti, self.not_failing()),
        }
    }

    fn can_be_unknown(&self) -> bool {
        self.0.iter().any(|comparison| !comparison.nullable.is_empty())
    }

    pub fn holding(&self) -> Vec<Expr> {
        self.0.iter().map(Comparison::test).collect()
    }

    fn not_failing(&self) -> Vec<Expr> {
        let not_failing = |own: &Comparison| {
            any_of([own.test()].into_iter().chain(own.nullable.iter().cloned().map(Expr::is_null)).collect())
        };
        all_of(self.0.iter().filter_map(not_failing).collect()).into_iter().collect()
    }
}
