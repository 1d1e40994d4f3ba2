//! One SELECT, in its order of evaluation: FROM, WHERE, GROUP BY, HAVING, windows, DISTINCT, ORDER BY,
//! the limit. Under LIMIT FIRST and LIMIT SAMPLE, aggregates that have no GROUP BY come after those.

use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr, lit};
use ladle_grammar::ast::{self, Distinct};

use super::expr::{Clause, Context};
use super::exprs::{as_column, named, replace, unaliased};
use super::group::{Grouping, Groups};
use super::items::{Item, has_aggregate};
use super::limit::Limit;
use super::scope::{Entry, Relation};
use super::size::Size;
use super::{Binder, build, invalid};
use crate::error::Result;
use crate::semantics::field_of;

/// Each can build on the one before.
const MOST_WINDOWS: usize = 1_000;

/// The expressions that later stages compute. Each stage restates them over its own result.
pub(super) struct Outputs {
    pub items: Vec<Item>,
    pub having: Option<Expr>,
    pub qualify: Option<Expr>,
    pub distinct_on: Vec<Expr>,
    pub order: Vec<SortExpr>,
}

impl Outputs {
    /// All but the items.
    pub fn clauses(&mut self) -> impl Iterator<Item = &mut Expr> {
        let order = self.order.iter_mut().map(|key| &mut key.expr);
        self.having.iter_mut().chain(&mut self.qualify).chain(&mut self.distinct_on).chain(order)
    }

    pub fn all(&mut self) -> impl Iterator<Item = &mut Expr> {
        let Self { items, having, qualify, distinct_on, order } = self;
        let (items, order) =
            (items.iter_mut().map(|item| &mut item.value), order.iter_mut().map(|key| &mut key.expr));
        items.chain(having).chain(qualify).chain(distinct_on).chain(order)
    }
}

impl Binder<'_> {
    pub(super) fn select(
        &mut self,
        select: &ast::Select,
        order_by: Option<&ast::OrderBy>,
        mut limit: Option<Limit>,
    ) -> Result<Relation> {
        self.grow(Size::RELATION)?;
        if select.named_window.len() > MOST_WINDOWS {
            return invalid(format!("WINDOW defines too many windows: the limit is {MOST_WINDOWS}"));
        }
        let mut from = self.from(&select.from)?;
        if let Some(condition) = &select.selection {
            let condition = self.condition(condition, Context::new(&from, Clause::Where))?;
            from.plan = self.restrict(from.plan, vec![condition])?;
        }
        let context = Context { windows: &select.named_window, ..Context::new(&from, Clause::Select) };
        let items = self.items(&select.projection, context)?;
        let context = Context { items: &items, ..context };
        let groups = self.groups(&select.group_by, context.in_clause(Clause::GroupBy))?;
        let mut condition = |written: &Option<ast::Expr>, clause| {
            written.as_ref().map(|condition| self.condition(condition, context.in_clause(clause))).transpose()
        };
        let (having, qualify) =
            (condition(&select.having, Clause::Having)?, condition(&select.qualify, Clause::Qualify)?);
        let is_total =
            groups.is_none() && (having.is_some() || items.iter().any(|item| has_aggregate(&item.value)));
        let early_limit = limit.take_if(|limit| is_total && limit.precedes_totals());
        let context = context.in_clause(Clause::OrderBy);
        let order = self.order_by(order_by, &items, context, early_limit.is_some())?;
        let distinct_on = match &select.distinct {
            Some(Distinct::On(keys)) => {
                keys.iter().map(|key| self.key(key, &items, context, false)).collect::<Result<_>>()?
            }
            _ => Vec::new(),
        };

        let mut outputs = Outputs { items, having, qualify, distinct_on, order };
        let Relation { mut plan, entries } = from;
        if early_limit.is_some() {
            // An aggregate is the same for all rows, so it does not order them.
            let mut order = std::mem::take(&mut outputs.order);
            order.retain(|key| !has_aggregate(&key.expr));
            plan = self.windows(plan, order.iter_mut().map(|key| &mut key.expr))?;
            let order = self.attach_order(&mut plan, order)?;
            plan = self.limited(plan, order, early_limit)?;
        }
        if is_total || groups.is_some() || outputs.all().any(|expr| has_aggregate(expr)) {
            plan = self.group(
                plan,
                &entries,
                groups.unwrap_or_else(Groups::total),
                Grouping::Aggregate,
                &mut outputs,
            )?;
            plan = self.restrict(plan, outputs.having.take().into_iter().collect())?;
        }
        plan = self.windows(plan, outputs.all())?;
        plan = self.restrict(plan, outputs.qualify.take().into_iter().collect())?;
        if !outputs.distinct_on.is_empty() {
            plan = self.first_of_each(plan, &mut outputs)?;
        } else if select.distinct == Some(Distinct::Distinct) {
            let groups = Groups::of(outputs.items.iter().map(|item| item.value.clone()));
            plan = self.group(plan, &entries, groups, Grouping::Distinct, &mut outputs)?;
        }
        self.finish(plan, outputs, limit)
    }

    /// Computes the select list last, for only the rows that the limit keeps.
    fn finish(&mut self, mut plan: LogicalPlan, outputs: Outputs, limit: Option<Limit>) -> Result<Relation> {
        let (mut entries, mut computed) = (Vec::new(), Vec::new());
        for Item { name, value, .. } in outputs.items {
            let column = match self.attach(&mut plan, value)? {
                Expr::Column(column) => column,
                value => {
                    let column = self.names.column(&name);
                    computed.push(named(value, &column));
                    column
                }
            };
            entries.push(Entry::new(name, column));
        }
        let order = self.attach_order(&mut plan, outputs.order)?;
        Ok(Relation { plan: build::extend(self.limited(plan, order, limit)?, computed)?, entries })
    }

    /// Computes the window functions in `exprs`, and puts their columns in their place.
    fn windows<'e>(
        &mut self,
        mut plan: LogicalPlan,
        exprs: impl Iterator<Item = &'e mut Expr>,
    ) -> Result<LogicalPlan> {
        let mut calls: Vec<(Expr, Expr)> = Vec::new();
        for expr in exprs {
            *expr = replace(std::mem::take(expr), &mut |part| {
                let Expr::WindowFunction(call) = part else { return Ok(None) };
                if !calls.iter().any(|(known, _)| known == part) {
                    let column = self.names.column(call.fun.name());
                    calls.push((part.clone(), Expr::OuterReferenceColumn(field_of(part)?, column)));
                }
                Ok(calls.iter().find(|(known, _)| known == part).map(|(_, column)| column.clone()))
            })?;
        }
        let mut waiting = Vec::new();
        for (call, column) in calls {
            waiting.extend(
                as_column(&column)
                    .zip(Some(self.attach(&mut plan, call)?))
                    .map(|(column, call)| named(call, column)),
            );
        }
        let window_of = |call: &Expr| match unaliased(call) {
            Expr::WindowFunction(call) => {
                Some((call.params.partition_by.clone(), call.params.order_by.clone()))
            }
            _ => None,
        };
        while let Some(window) = waiting.first().map(window_of) {
            plan = build::window(plan, waiting.extract_if(.., |call| window_of(call) == window).collect())?;
        }
        Ok(plan)
    }

    /// DISTINCT ON keeps the first row of each key, in the order of the ORDER BY.
    fn first_of_each(&mut self, plan: LogicalPlan, outputs: &mut Outputs) -> Result<LogicalPlan> {
        let mut number = WindowFunction::new(row_number_udwf(), Vec::new());
        number.params.partition_by = std::mem::take(&mut outputs.distinct_on);
        number.params.order_by.clone_from(&outputs.order);
        let mut number = number.into();
        let plan = self.windows(plan, [&mut number].into_iter())?;
        build::filter(plan, vec![number.eq(lit(1u64))])
    }
}
