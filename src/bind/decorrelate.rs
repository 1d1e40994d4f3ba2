//! Joins with a subquery that refers to the other side's rows, as ordinary joins.
//!
//! Conditions on the outer row are *lifted* out of the subquery and become the join's. An equality
//! passes an aggregate, a window or a limit by joining its partition. Where nothing else helps, the
//! subquery is *grounded*: joined with the distinct outer values that it uses, which leaves only
//! equalities. This is the method of Neumann and Kemper's "Unnesting Arbitrary Queries".

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchemaRef, JoinType};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, Join, Limit, LogicalPlan, Operator, Projection, SortExpr, binary_expr, lit,
    when,
};

use super::build::{self, JoinKind, Names};
use super::exprs::{
    as_column, conjuncts, contains, localize, map_operands, named, outer_references, substitute, typed,
    unaliased,
};
use super::repeatable::share;
use crate::error::{EngineResult, Error, Result};

/// Joins `outer` with `inner`, which may refer to its columns.
pub(super) fn dependent_join(
    outer: LogicalPlan,
    kind: &JoinKind,
    inner: LogicalPlan,
    on: Vec<Expr>,
    names: &mut Names,
) -> Result<LogicalPlan> {
    let mut lifter = Lifter::new(outer, &inner, names);
    if lifter.used.is_empty() {
        return build::joined(lifter.outer, kind, inner, on);
    }
    match (kind, inner) {
        (JoinKind::Full, _) => Err(unsupported("a FULL JOIN")),
        (JoinKind::Inner, LogicalPlan::Projection(Projection { input, expr, .. })) if has_one_row(&input) => {
            let outer_columns = build::columns(&lifter.outer);
            let below =
                dependent_join(lifter.outer, kind, Arc::unwrap_or_clone(input), Vec::new(), lifter.names)?;
            build::filter(build::project(below, [outer_columns, expr].concat())?, on)
        }
        (JoinKind::Inner, LogicalPlan::Aggregate(node)) if node.group_expr.is_empty() => {
            build::filter(lifter.join_total(node)?, on)
        }
        (_, inner) => {
            let Lifted { plan, conditions } = lifter.lift(inner)?;
            build::joined(lifter.outer, kind, plan, [conditions, on].concat())
        }
    }
}

pub(super) fn has_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(projection) => has_one_row(&projection.input),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(empty) => empty.produce_one_row,
        _ => false,
    }
}

fn unsupported(what: &str) -> Error {
    Error::invalid(format!("{what} cannot refer to an enclosing query"))
}

/// For one outer row, the original's rows are those of `plan` that pass the conditions.
struct Lifted {
    plan: LogicalPlan,
    conditions: Vec<Expr>,
}

/// The column of the subquery that now stands for each outer column.
type StandIns = HashMap<Column, Expr>;

struct Lifter<'a> {
    outer: LogicalPlan,
    schema: DFSchemaRef,
    /// The outer columns that the subquery uses.
    used: Vec<Column>,
    names: &'a mut Names,
}

impl<'a> Lifter<'a> {
    fn new(outer: LogicalPlan, inner: &LogicalPlan, names: &'a mut Names) -> Self {
        let schema = Arc::clone(outer.schema());
        let references = outer_references(inner);
        let used =
            references.iter().filter_map(as_column).filter(|column| schema.has_column(column)).cloned();
        Self { used: used.collect(), outer, schema, names }
    }

    fn depends(&self, expr: &Expr) -> bool {
        contains(
            expr,
            |part| matches!(part, Expr::OuterReferenceColumn(_, column) if self.used.contains(column)),
        )
    }

    #[recursive::recursive]
    fn lift(&mut self, plan: LogicalPlan) -> Result<Lifted> {
        if !outer_references(&plan).iter().any(|reference| self.depends(reference)) {
            return Ok(Lifted { plan, conditions: Vec::new() });
        }
        match plan {
            LogicalPlan::Filter(filter) => {
                let Lifted { plan, conditions } = self.lift(Arc::unwrap_or_clone(filter.input))?;
                let (lifted, kept) =
                    conjuncts(filter.predicate).into_iter().partition(|part| self.depends(part));
                Ok(Lifted { plan: build::filter(plan, kept)?, conditions: [conditions, lifted].concat() })
            }
            LogicalPlan::Projection(projection) => self.lift_projection(projection),
            LogicalPlan::Aggregate(node) if node.group_expr.is_empty() => {
                let (domain, stand_ins, conditions) = self.domain()?;
                let total = with_stand_ins(LogicalPlan::Aggregate(node), &stand_ins)?;
                Ok(Lifted {
                    plan: dependent_join(domain, &JoinKind::Inner, total, Vec::new(), self.names)?,
                    conditions,
                })
            }
            LogicalPlan::Aggregate(node) => self.lift_aggregate(node),
            LogicalPlan::Window(window) => {
                let (input, keys, calls) =
                    self.partition(Arc::unwrap_or_clone(window.input), window.window_expr)?;
                let within_keys = |mut call: Expr| {
                    if let Expr::WindowFunction(call) = &mut call {
                        call.params.partition_by.extend(keys.iter().cloned());
                    }
                    Ok(call)
                };
                let calls =
                    calls.into_iter().map(|call| map_operands(call, within_keys)).collect::<Result<_>>()?;
                Ok(Lifted { plan: build::window(input.plan, calls)?, ..input })
            }
            LogicalPlan::Sort(sort) => {
                let exprs = sort.expr.iter().map(|key| key.expr.clone()).collect();
                let (input, exprs) = self.lift_below(Arc::unwrap_or_clone(sort.input), exprs)?;
                Ok(Lifted { plan: build::sort(input.plan, reorder(&sort.expr, exprs))?, ..input })
            }
            LogicalPlan::Limit(limit) => self.lift_limit(limit),
            LogicalPlan::Join(join) => self.lift_join(join),
            LogicalPlan::Union(union) => self.lift_union(union.inputs, union.schema.columns()),
            LogicalPlan::Unnest(ref unnest) => {
                let input = self.lift(LogicalPlan::clone(&unnest.input))?;
                Ok(Lifted { plan: build::with_inputs(&plan, vec![input.plan])?, ..input })
            }
            LogicalPlan::RecursiveQuery(_) => Err(unsupported("a recursive query")),
            _ => Err(unsupported(
                "a query under LIMIT SAMPLE, PERCENT or TABLESAMPLE, or whose answer must be kept,",
            )),
        }
    }

    /// Lifts the input of a node, and restates the node's expressions without the outer columns.
    fn lift_below(&mut self, input: LogicalPlan, exprs: Vec<Expr>) -> Result<(Lifted, Vec<Expr>)> {
        let input = self.lift(input)?;
        if exprs.iter().any(|expr| self.depends(expr)) {
            self.ground(input, exprs)
        } else {
            Ok((input, exprs))
        }
    }

    /// Likewise, and also returns the keys on whose values the rows of one outer row agree.
    fn partition(&mut self, input: LogicalPlan, exprs: Vec<Expr>) -> Result<(Lifted, Vec<Expr>, Vec<Expr>)> {
        let (mut input, mut exprs) = self.lift_below(input, exprs)?;
        if input
            .conditions
            .iter()
            .any(|condition| condition.any_column_refs() && self.key(condition).is_none())
        {
            (input, exprs) = self.ground(input, exprs)?;
        }
        let keys = input.conditions.iter().filter_map(|condition| self.key(condition)).cloned().collect();
        Ok((input, keys, exprs))
    }

    /// The inner side of an equality between the subquery's row and the outer row.
    fn key<'e>(&self, condition: &'e Expr) -> Option<&'e Expr> {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right }) =
            condition
        else {
            return None;
        };
        [(left, right), (right, left)]
            .into_iter()
            .find(|(inner, outer)| {
                inner.any_column_refs() && !self.depends(inner) && !outer.any_column_refs()
            })
            .map(|(inner, _)| &**inner)
            .filter(|_| !condition.is_volatile())
    }

    fn ground(&mut self, input: Lifted, exprs: Vec<Expr>) -> Result<(Lifted, Vec<Expr>)> {
        let (domain, stand_ins, conditions) = self.domain()?;
        let restate = |exprs: Vec<Expr>| -> Result<Vec<Expr>> {
            exprs.into_iter().map(|expr| localize(substitute(expr, &stand_ins)?, domain.schema())).collect()
        };
        let (on, exprs) = (restate(input.conditions)?, restate(exprs)?);
        Ok((Lifted { plan: build::joined(domain, &JoinKind::Inner, input.plan, on)?, conditions }, exprs))
    }

    /// The distinct values of the used outer columns, and the conditions that tie them to a row.
    fn domain(&mut self) -> Result<(LogicalPlan, StandIns, Vec<Expr>)> {
        self.outer = share(std::mem::take(&mut self.outer), self.names);
        // Earlier subqueries of the same rows add no values, and copying them would double the plan.
        let mut rows = &self.outer;
        while let LogicalPlan::Projection(Projection { input, .. })
        | LogicalPlan::Join(Join {
            left: input, join_type: JoinType::Left | JoinType::LeftMark, ..
        }) = rows
            && self.used.iter().all(|column| input.schema().has_column(column))
        {
            rows = input;
        }
        let copies: Vec<_> = self.used.iter().map(|column| self.names.column(&column.name)).collect();
        let groups =
            self.used.iter().zip(&copies).map(|(column, copy)| named(Expr::Column(column.clone()), copy));
        let domain = build::aggregate(rows.clone(), groups.collect(), Vec::new())?;
        let (mut stand_ins, mut conditions) = (StandIns::new(), Vec::new());
        for (index, (column, copy)) in self.used.iter().zip(copies).enumerate() {
            let op = if domain.schema().field(index).is_nullable() {
                Operator::IsNotDistinctFrom
            } else {
                Operator::Eq
            };
            stand_ins.insert(column.clone(), typed(domain.schema(), &copy)?);
            conditions.push(binary_expr(Expr::Column(copy), op, typed(&self.schema, column)?));
        }
        Ok((domain, stand_ins, conditions))
    }

    fn lift_projection(&mut self, projection: Projection) -> Result<Lifted> {
        let (input, mut exprs) = self.lift_below(Arc::unwrap_or_clone(projection.input), projection.expr)?;
        let mut renamed = HashMap::new();
        for condition in &input.conditions {
            super::exprs::for_each_part(condition, |part| {
                if let Expr::Column(column) = part
                    && !exprs.contains(part)
                    && !renamed.contains_key(column)
                {
                    let copy = self.names.column(&column.name);
                    exprs.push(named(part.clone(), &copy));
                    renamed.insert(column.clone(), Expr::Column(copy));
                }
            });
        }
        let conditions = input.conditions.into_iter().map(|condition| substitute(condition, &renamed));
        Ok(Lifted {
            plan: build::project(input.plan, exprs)?,
            conditions: conditions.collect::<Result<_>>()?,
        })
    }

    fn lift_aggregate(&mut self, node: Aggregate) -> Result<Lifted> {
        let group_count = node.group_expr.len();
        let (input, _, mut groups) =
            self.partition(Arc::unwrap_or_clone(node.input), [node.group_expr, node.aggr_expr].concat())?;
        let calls = groups.split_off(group_count);
        let mut conditions = Vec::new();
        for condition in input.conditions {
            let Some(key) = self.key(&condition).cloned() else {
                conditions.push(condition);
                continue;
            };
            let column = self.names.column(as_column(&key).map_or("key", |column| &column.name));
            let grouped = |side| Ok(if side == key { Expr::Column(column.clone()) } else { side });
            conditions.push(map_operands(condition, grouped)?);
            groups.push(named(key, &column));
        }
        Ok(Lifted { plan: build::aggregate(input.plan, groups, calls)?, conditions })
    }

    /// An aggregate without GROUP BY has a row even for an outer row with no match: its counts are 0.
    fn join_total(&mut self, mut node: Aggregate) -> Result<LogicalPlan> {
        let mut fills = Vec::new();
        for (call, (table, field)) in node.aggr_expr.iter_mut().zip(node.schema.iter()) {
            let Expr::AggregateFunction(function) = unaliased(call) else { continue };
            let empty = function.func.default_value(field.data_type()).lift()?;
            if !empty.is_null() {
                let column = self.names.column(field.name());
                *call = named(unaliased(call).clone(), &column);
                let value = Expr::Column(column);
                let filled = when(value.clone().is_null(), lit(empty)).otherwise(value).lift()?;
                fills.push(named(filled, &Column::from((table, field))));
            }
        }
        let Lifted { plan, conditions } = self.lift_aggregate(node)?;
        build::extend(
            build::joined(std::mem::take(&mut self.outer), &JoinKind::Left, plan, conditions)?,
            fills,
        )
    }

    fn lift_limit(&mut self, limit: Limit) -> Result<Lifted> {
        let order = build::order_of(&limit.input);
        let exprs = order.iter().map(|key| key.expr.clone()).collect();
        let (input, keys, exprs) = self.partition(Arc::unwrap_or_clone(limit.input), exprs)?;
        let order = reorder(&order, exprs);
        let (numbered, mut number) = build::number_rows(input.plan, keys, order.clone(), self.names)?;
        let mut kept = Vec::new();
        if let Some(skip) = limit.skip {
            kept.push(number.clone().gt(Expr::clone(&skip)));
            number = number - *skip;
        }
        kept.extend(limit.fetch.map(|fetch| number.lt_eq(*fetch)));
        Ok(Lifted { plan: build::sort(build::filter(numbered, kept)?, order)?, ..input })
    }

    fn lift_join(&mut self, join: Join) -> Result<Lifted> {
        let kind = JoinKind::of(&join);
        if kind == JoinKind::Full {
            return Err(unsupported("a FULL JOIN"));
        }
        let right = self.lift(Arc::unwrap_or_clone(join.right))?;
        let on = [right.conditions, join.filter.map(conjuncts).unwrap_or_default()].concat();
        if kind != JoinKind::Inner {
            let (left, on) = self.lift_below(Arc::unwrap_or_clone(join.left), on)?;
            return Ok(Lifted { plan: build::joined(left.plan, &kind, right.plan, on)?, ..left });
        }
        let left = self.lift(Arc::unwrap_or_clone(join.left))?;
        let (lifted, on) = on.into_iter().partition(|part| self.depends(part));
        let plan = build::joined(left.plan, &kind, right.plan, on)?;
        Ok(Lifted { plan, conditions: [left.conditions, lifted].concat() })
    }

    fn lift_union(&mut self, inputs: Vec<Arc<LogicalPlan>>, columns: Vec<Column>) -> Result<Lifted> {
        let copies: Vec<_> = self.used.iter().map(|column| self.names.column(&column.name)).collect();
        let outer = self.used.iter().map(|column| typed(&self.schema, column)).collect::<Result<Vec<_>>>()?;
        let mut branches = Vec::new();
        for input in inputs {
            let input = self.lift(Arc::unwrap_or_clone(input))?;
            let (input, stand_ins) = self.ground(input, outer.clone())?;
            let added = stand_ins.into_iter().zip(&copies).map(|(stand_in, copy)| named(stand_in, copy));
            branches.push(build::extend(input.plan, added.collect())?);
        }
        let tie = |(copy, outer): (&Column, Expr)| {
            binary_expr(copy.clone().into(), Operator::IsNotDistinctFrom, outer)
        };
        let conditions = copies.iter().zip(outer).map(tie).collect();
        Ok(Lifted { plan: build::union(branches, &[columns, copies].concat())?, conditions })
    }
}

fn reorder(order: &[SortExpr], exprs: Vec<Expr>) -> Vec<SortExpr> {
    order.iter().zip(exprs).map(|(key, expr)| key.with_expr(expr)).collect()
}

/// Redirects a plan's references to enclosing queries.
fn with_stand_ins(plan: LogicalPlan, stand_ins: &StandIns) -> Result<LogicalPlan> {
    let redirect = |expr: Expr| {
        expr.transform_up(|part| match &part {
            Expr::OuterReferenceColumn(_, column) if stand_ins.contains_key(column) => {
                Ok(Transformed::yes(stand_ins[column].clone()))
            }
            _ => Ok(Transformed::no(part)),
        })
    };
    Ok(plan.transform_up(|node| node.map_expressions(redirect)).lift()?.data)
}
