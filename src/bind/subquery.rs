//! Subqueries in expressions.
//!
//! An expression is bound before the plan that will compute it is known, so a subquery first becomes
//! a *marker*: a call whose arguments are the values that it takes from its surroundings.
//! [`Binder::attach`] later joins the subquery to that plan, and replaces the marker by its result.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue, internal_err};
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, TypeSignature, Volatility, lit,
};
use ladle_grammar::ast;

use super::build::{self, JoinKind};
use super::cte::reads_work_table;
use super::decorrelate::dependent_join;
use super::expr::Context;
use super::exprs::{as_column, conjuncts, contains, localize, map_operands, named, outer_references, typed};
use super::scope::Relation;
use super::subquery_joins::Comparisons;
use super::{Binder, invalid};
use crate::error::{EngineResult, Error, Result};
use crate::semantics::{Meeting, type_of, unify};

#[derive(Clone)]
pub(super) struct Pending {
    kind: Kind,
    /// What a value became when it was last attached.
    result: Option<Expr>,
}

#[derive(Clone)]
enum Kind {
    /// The argument, computed once for each row however often the marker is copied.
    Once,
    /// An element of the argument.
    Element,
    Scalar {
        plan: LogicalPlan,
        value: Expr,
    },
    /// Whether the leading arguments stand in `op` to the `values` of some row. EXISTS has no values.
    Any {
        plan: LogicalPlan,
        op: Operator,
        values: Vec<Expr>,
    },
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker {
    index: usize,
    data_type: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &str {
        "subquery"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.data_type.clone())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        internal_err!("a subquery was not attached")
    }
}

fn as_marker(expr: &Expr) -> Option<(usize, &[Expr])> {
    let Expr::ScalarFunction(call) = expr else { return None };
    Some((call.func.inner().downcast_ref::<Marker>()?.index, &call.args))
}

pub(super) fn has_pending(expr: &Expr) -> bool {
    contains(expr, |part| as_marker(part).is_some())
}

pub(super) fn refers_to(plan: &LogicalPlan, schema: &DFSchema) -> bool {
    outer_references(plan).iter().filter_map(as_column).any(|column| schema.has_column(column))
}

impl Binder<'_> {
    fn marker(&mut self, kind: Kind, data_type: DataType, arguments: Vec<Expr>) -> Expr {
        let signature = Signature::one_of(
            vec![TypeSignature::Nullary, TypeSignature::VariadicAny],
            Volatility::Immutable,
        );
        self.pending.push(Pending { kind, result: None });
        ScalarUDF::new_from_impl(Marker { index: self.pending.len() - 1, data_type, signature })
            .call(arguments)
    }

    /// Makes a value safe to copy.
    pub(super) fn once(&mut self, value: Expr) -> Result<Expr> {
        if !value.is_volatile() || as_marker(&value).is_some() {
            return Ok(value);
        }
        Ok(self.marker(Kind::Once, type_of(&value)?, vec![value]))
    }

    pub(super) fn element(&mut self, list: Expr) -> Result<Expr> {
        match type_of(&list)? {
            DataType::List(item) => Ok(self.marker(Kind::Element, item.data_type().clone(), vec![list])),
            _ => invalid("unnest takes an array"),
        }
    }

    fn subquery(
        &mut self,
        query: &ast::Query,
        width: usize,
        context: Context,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let relation = self.inside(context.from, |binder| binder.query(query))?;
        if relation.entries.len() != width {
            return invalid(format!(
                "the subquery has {} columns, and needs {width}",
                relation.entries.len()
            ));
        }
        let values = relation.values()?;
        Ok((relation.plan, values))
    }

    pub(super) fn scalar_subquery(&mut self, query: &ast::Query, context: Context) -> Result<Expr> {
        let (plan, mut values) = self.subquery(query, 1, context)?;
        let (value, references) = (values.remove(0), outer_references(&plan));
        if references.is_empty() && !reads_work_table(&plan) {
            return self.defer_subquery(plan, value, query);
        }
        let data_type = type_of(&value)?;
        Ok(self.marker(Kind::Scalar { plan, value }, data_type, references))
    }

    pub(super) fn exists(&mut self, query: &ast::Query, context: Context) -> Result<Expr> {
        let Relation { mut plan, .. } = self.inside(context.from, |binder| binder.query(query))?;
        let is_some = |rows: &Expr| matches!(rows.as_literal(), Some(ScalarValue::Int64(Some(1..))));
        loop {
            plan = Arc::unwrap_or_clone(match plan {
                LogicalPlan::Projection(node) => node.input,
                LogicalPlan::Sort(node) => node.input,
                LogicalPlan::Limit(node)
                    if node.skip.is_none() && node.fetch.as_deref().is_some_and(is_some) =>
                {
                    node.input
                }
                _ => break,
            });
        }
        let references = outer_references(&plan);
        if references.is_empty() && !reads_work_table(&plan) {
            let found = self.names.column("exists");
            let plan =
                build::project(build::limit(plan, None, Some(lit(1i64))), vec![named(lit(true), &found)])?;
            let value = typed(plan.schema(), &found)?;
            return Ok(self.defer_subquery(plan, value, query)?.is_not_null());
        }
        // The projections that were dropped may have been all that kept its columns' names distinct.
        let plan = build::project(plan, Vec::new())?;
        Ok(self.marker(
            Kind::Any { plan, op: Operator::Eq, values: Vec::new() },
            DataType::Boolean,
            references,
        ))
    }

    /// `operand op ANY (query)`, where the operand may be a row.
    pub(super) fn any(
        &mut self,
        operand: &ast::Expr,
        op: Operator,
        query: &ast::Query,
        context: Context,
    ) -> Result<Expr> {
        let written = match operand {
            ast::Expr::Tuple(row) if op == Operator::Eq => row.as_slice(),
            single => std::slice::from_ref(single),
        };
        let (plan, columns) = self.subquery(query, written.len(), context)?;
        let (mut arguments, mut values) = (Vec::new(), Vec::new());
        for (operand, column) in written.iter().zip(columns) {
            let operand = self.expr(operand, context)?;
            let mut pair = unify(vec![self.once(operand)?, column], Meeting::Comparison)?;
            arguments.push(pair.remove(0));
            values.push(localize(pair.remove(0), plan.schema())?);
        }
        arguments.extend(outer_references(&plan));
        Ok(self.marker(Kind::Any { plan, op, values }, DataType::Boolean, arguments))
    }

    /// Keeps the rows that pass. A condition that is wholly a subquery is a semi or an anti join.
    pub(super) fn restrict(&mut self, plan: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
        let (waiting, plain): (Vec<_>, Vec<_>) =
            conditions.into_iter().flat_map(conjuncts).partition(has_pending);
        let mut plan = build::filter(plan, plain)?;
        let mut rest = Vec::new();
        for condition in waiting {
            let (mut test, mut is_negated) = (&condition, false);
            while let Expr::Not(operand) = test {
                (test, is_negated) = (operand, !is_negated);
            }
            let Some((Kind::Any { plan: inner, op, values }, arguments)) =
                as_marker(test).map(|(index, arguments)| (self.pending[index].kind.clone(), arguments))
            else {
                rest.push(self.attach_where(&mut plan, condition, true)?);
                continue;
            };
            let operands =
                arguments.iter().take(values.len()).map(|operand| self.attach(&mut plan, operand.clone()));
            let tests = Comparisons::new(operands.collect::<Result<_>>()?, op, values, &plan, &inner);
            let (kind, on) =
                if is_negated { tests.anti_join(&inner) } else { (JoinKind::Semi, tests.holding()) };
            plan = dependent_join(plan, &kind, inner, on, &mut self.names)?;
            self.check_plans([&plan])?;
        }
        build::filter(plan, rest)
    }

    /// Extends `plan` with what `expr` waits for, and restates `expr` over it.
    pub(super) fn attach(&mut self, plan: &mut LogicalPlan, expr: Expr) -> Result<Expr> {
        self.attach_where(plan, expr, false)
    }

    /// Under `only_truth`, false may stand for NULL.
    fn attach_where(&mut self, plan: &mut LogicalPlan, expr: Expr, only_truth: bool) -> Result<Expr> {
        let Some((index, _)) = as_marker(&expr) else {
            let is_logic =
                matches!(&expr, Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }));
            return match expr {
                Expr::OuterReferenceColumn(..) => localize(expr, plan.schema()),
                _ => map_operands(expr, |operand| self.attach_where(plan, operand, only_truth && is_logic)),
            };
        };
        let Pending { kind, result } = self.pending[index].clone();
        if let Some(result) = result.filter(|result| super::exprs::is_within(result, plan.schema())) {
            return Ok(result);
        }
        let Expr::ScalarFunction(mut call) = map_operands(expr, |operand| self.attach(plan, operand))? else {
            return Err(Error::internal("a marker changed its shape"));
        };
        let outer = std::mem::take(plan);
        let result;
        (*plan, result) = match kind {
            Kind::Once => {
                let column = self.names.column("value");
                (build::extend(outer, vec![named(call.args.remove(0), &column)])?, column.into())
            }
            Kind::Element => {
                let list_type = call.args[0].get_type(outer.schema()).lift()?;
                let (elements, column) = self.unnest(outer, call.args.remove(0), &list_type)?;
                (elements, column.into())
            }
            Kind::Scalar { plan: inner, value } => {
                let (joined, value) = self.join_scalar(outer, inner, value)?;
                self.check_plans([&joined])?;
                (joined, value)
            }
            Kind::Any { plan: inner, op, values } => {
                let tests = Comparisons::new(call.args, op, values, &outer, &inner);
                let (joined, truth) = self.join_any(outer, inner, &tests, only_truth)?;
                self.check_plans([&joined])?;
                *plan = joined;
                return Ok(truth);
            }
        };
        self.pending[index].result = Some(result.clone());
        Ok(result)
    }

    /// The condition of an outer join is tested on pairs, so each subquery must join one side.
    pub(super) fn attach_to_sides(
        &mut self,
        left: &mut LogicalPlan,
        right: &mut LogicalPlan,
        expr: Expr,
    ) -> Result<Expr> {
        let uses = |side: &LogicalPlan| {
            contains(&expr, |part| as_column(part).is_some_and(|own| side.schema().has_column(own)))
        };
        match as_marker(&expr) {
            None => map_operands(expr, |operand| self.attach_to_sides(left, right, operand)),
            Some(_) if expr.is_volatile() => {
                invalid("in an outer join's ON, compare a random value only once")
            }
            Some(_) if !uses(right) => self.attach(left, expr),
            Some(_) if !uses(left) => self.attach(right, expr),
            Some(_) => invalid("a subquery in an outer join's ON can refer to only one side of the join"),
        }
    }
}
