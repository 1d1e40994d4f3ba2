//! Queries, set operations and VALUES.

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, Values, binary_expr};
use ladle_grammar::ast::{self, SetExpr, SetOperator, SetQuantifier};

use super::build::{self, JoinKind};
use super::expr::{Clause, Context};
use super::exprs::named;
use super::items::Item;
use super::scope::{Entry, Relation};
use super::size::check_columns;
use super::{Binder, Located, invalid};
use crate::error::Result;
use crate::semantics::{Meeting, cast, common_type, field_of, unify};

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Relation> {
        let ctes_in_sight = self.ctes.len();
        let bound =
            self.tables.room().run(|| self.with(query.with.as_ref()).and_then(|()| self.ordered_body(query)));
        self.ctes.truncate(ctes_in_sight);
        bound
    }

    fn ordered_body(&mut self, query: &ast::Query) -> Result<Relation> {
        let limit = self.row_limit(query)?;
        if let SetExpr::Select(select) = &*query.body {
            return self.select(select, query.order_by.as_ref(), limit);
        }
        let mut body = self.body(&query.body)?;
        let items = Item::all_of(&body)?;
        let order =
            self.order_by(query.order_by.as_ref(), &items, Context::new(&body, Clause::SetOrder), false)?;
        let order = self.attach_order(&mut body.plan, order)?;
        Ok(Relation { plan: self.limited(body.plan, order, limit)?, entries: body.entries })
    }

    pub(super) fn body(&mut self, body: &SetExpr) -> Result<Relation> {
        self.tables.room().run(|| self.kind_of_body(body))
    }

    fn kind_of_body(&mut self, body: &SetExpr) -> Result<Relation> {
        match body {
            SetExpr::Select(select) => self.select(select, None, None),
            SetExpr::Query(query) => self.query(query),
            SetExpr::Values(values) => self.values(values).within(values),
            SetExpr::SetOperation { left, op, set_quantifier, right } => {
                let keeps_copies = keeps_copies(*set_quantifier).within(&**right)?;
                let mut operands = vec![&**left, &**right];
                if *op == SetOperator::Union {
                    operands.clear();
                    union_operands(body, *set_quantifier, &mut operands);
                }
                self.set_operation(*op, keeps_copies, &operands)
            }
            _ => invalid("sources are read-only"),
        }
    }

    fn set_operation(
        &mut self,
        op: SetOperator,
        keeps_copies: bool,
        operands: &[&SetExpr],
    ) -> Result<Relation> {
        let inputs = operands.iter().map(|operand| self.body(operand)).collect::<Result<Vec<_>>>()?;
        let names: Vec<_> = inputs[0].entries.iter().map(|entry| entry.name.clone()).collect();
        let values = inputs.iter().map(Relation::values).collect::<Result<Vec<_>>>()?;
        if let Some(odd) = values.iter().position(|row| row.len() != names.len()) {
            let counts = format!("{} and {}", names.len(), values[odd].len());
            return invalid(format!("the sides of {op} have {counts} columns")).within(operands[odd]);
        }
        let mut types = Vec::new();
        for index in 0..names.len() {
            let column: Vec<_> = values.iter().map(|row| row[index].clone()).collect();
            types.push(common_type(&column, Meeting::Result).within(operands[1])?);
        }
        let columns = self.columns_named(&names);
        let right_columns =
            if op == SetOperator::Union { columns.clone() } else { self.columns_named(&names) };
        let mut plans = Vec::new();
        for (input, row) in inputs.into_iter().zip(values) {
            let targets = types.iter().zip(if plans.is_empty() { &columns } else { &right_columns });
            let exprs =
                row.into_iter().zip(targets).map(|(value, (to, column))| Ok(named(cast(value, to)?, column)));
            plans.push(build::project(input.plan, exprs.collect::<Result<_>>()?)?);
        }
        let plan = match op {
            SetOperator::Union => build::union(plans, &columns)?,
            _ => {
                let kind = if op == SetOperator::Intersect { JoinKind::Semi } else { JoinKind::Anti };
                self.matching_rows(plans.remove(0), &kind, plans.remove(0), keeps_copies)?
            }
        };
        let plan = if keeps_copies { plan } else { build::distinct(plan)? };
        Ok(Relation {
            plan,
            entries: names.into_iter().zip(columns).map(|(name, column)| Entry::new(name, column)).collect(),
        })
    }

    /// Under ALL, the nth copy of a row matches only the other side's nth copy.
    fn matching_rows(
        &mut self,
        left: LogicalPlan,
        kind: &JoinKind,
        right: LogicalPlan,
        all: bool,
    ) -> Result<LogicalPlan> {
        let mut keyed = |plan: LogicalPlan| -> Result<_> {
            let mut keys = build::columns(&plan);
            if !all {
                return Ok((plan, keys));
            }
            let (plan, copy) = build::number_rows(plan, keys.clone(), Vec::new(), &mut self.names)?;
            keys.push(copy);
            Ok((plan, keys))
        };
        let is_nullable = |plan: &LogicalPlan| plan.schema().fields().iter().any(|field| field.is_nullable());
        let op = if is_nullable(&left) && is_nullable(&right) {
            Operator::IsNotDistinctFrom
        } else {
            Operator::Eq
        };
        let ((left, left_keys), (right, right_keys)) = (keyed(left)?, keyed(right)?);
        let on = left_keys.into_iter().zip(right_keys).map(|(a, b)| binary_expr(a, op, b)).collect();
        build::joined(left, kind, right, on)
    }

    pub(super) fn columns_named(&mut self, names: &[String]) -> Vec<Column> {
        names.iter().map(|name| self.names.column(name)).collect()
    }

    fn values(&mut self, values: &ast::Values) -> Result<Relation> {
        let nothing = Relation::one_row();
        let width = values.rows.first().map_or(0, |row| row.len());
        check_columns("VALUES", width)?;
        let mut by_column = vec![Vec::new(); width];
        for row in &values.rows {
            if row.len() != width || width == 0 {
                return invalid("the rows of VALUES need the same number of values, and at least one");
            }
            for (column, value) in by_column.iter_mut().zip(row.iter()) {
                column.push(self.expr(value, Context::new(&nothing, Clause::Values))?);
            }
        }
        let names: Vec<_> = (1..=width).map(|number| format!("column{number}")).collect();
        let columns = self.columns_named(&names);
        let (mut rows, mut fields) = (vec![Vec::new(); values.rows.len()], Vec::new());
        for (cells, column) in by_column.into_iter().zip(&columns) {
            let cells = unify(cells, Meeting::Result)?;
            fields.push(build::field(column, field_of(&cells[0])?.data_type().clone(), true));
            rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
        }
        let plan = if rows.iter().flatten().all(|cell| matches!(cell, Expr::Literal(..))) {
            LogicalPlan::Values(Values { schema: build::schema(fields)?, values: rows })
        } else {
            let rows = rows.into_iter().map(|row| self.computed_row(row, &columns)).collect::<Result<_>>()?;
            build::union(rows, &columns)?
        };
        Ok(Relation {
            plan,
            entries: names.into_iter().zip(columns).map(|(name, column)| Entry::new(name, column)).collect(),
        })
    }

    pub(super) fn computed_row(&mut self, row: Vec<Expr>, columns: &[Column]) -> Result<LogicalPlan> {
        let mut plan = build::one_row();
        let cells = row
            .into_iter()
            .zip(columns)
            .map(|(cell, column)| Ok(named(self.attach(&mut plan, cell)?, column)));
        let cells = cells.collect::<Result<_>>()?;
        build::project(plan, cells)
    }
}

pub(super) fn keeps_copies(quantifier: SetQuantifier) -> Result<bool> {
    match quantifier {
        SetQuantifier::All => Ok(true),
        SetQuantifier::Distinct | SetQuantifier::None => Ok(false),
        _ => invalid("set operations match columns by position, not BY NAME"),
    }
}

fn union_operands<'q>(body: &'q SetExpr, quantifier: SetQuantifier, operands: &mut Vec<&'q SetExpr>) {
    match body {
        SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right }
            if *set_quantifier == quantifier =>
        {
            union_operands(left, quantifier, operands);
            union_operands(right, quantifier, operands);
        }
        _ => operands.push(body),
    }
}
