//! Small tools for expressions.
//!
//! While it is being bound, an expression is *typed*: it names each column by an
//! `OuterReferenceColumn`, which carries its field, so that it needs no schema. [`localize`] turns
//! those that a plan supplies into plain columns. What remains refers to an enclosing query.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::utils::{split_binary_owned, split_conjunction_owned};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, binary_expr};

use crate::error::{EngineResult, Error, Result};

pub(super) fn typed(schema: &DFSchema, column: &Column) -> Result<Expr> {
    let field = schema.field(schema.index_of_column(column).lift()?);
    Ok(Expr::OuterReferenceColumn(Arc::clone(field), column.clone()))
}

/// The column that an expression is, typed or not.
pub(super) fn as_column(expr: &Expr) -> Option<&Column> {
    match expr {
        Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => Some(column),
        _ => None,
    }
}

pub(super) fn named(expr: Expr, column: &Column) -> Expr {
    expr.alias_qualified(column.relation.clone(), &column.name)
}

pub(super) fn unaliased(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => &alias.expr,
        other => other,
    }
}

#[recursive::recursive]
pub(super) fn map_operands(expr: Expr, mut change: impl FnMut(Expr) -> Result<Expr>) -> Result<Expr> {
    let changed =
        expr.map_children(|operand| change(operand).map(Transformed::yes).map_err(Error::into_engine));
    Ok(changed.lift()?.data)
}

/// Replaces the outermost parts for which `replacement` has one.
pub(super) fn replace(
    expr: Expr,
    replacement: &mut impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<Expr> {
    match replacement(&expr)? {
        Some(replaced) => Ok(replaced),
        None => map_operands(expr, |operand| replace(operand, replacement)),
    }
}

pub(super) fn substitute(expr: Expr, values: &HashMap<Column, Expr>) -> Result<Expr> {
    replace(expr, &mut |part| Ok(as_column(part).and_then(|column| values.get(column)).cloned()))
}

pub(super) fn localize(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    replace(expr, &mut |part| match part {
        Expr::OuterReferenceColumn(_, column) if schema.has_column(column) => {
            Ok(Some(Expr::Column(column.clone())))
        }
        _ => Ok(None),
    })
}

/// The inverse of [`localize`].
pub(super) fn retype(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    replace(expr, &mut |part| part.try_as_col().map(|column| typed(schema, column)).transpose())
}

pub(super) fn contains(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(false)
}

pub(super) fn for_each_part(expr: &Expr, mut visit: impl FnMut(&Expr)) {
    contains(expr, |part| {
        visit(part);
        false
    });
}

/// How many of its parts are not literals.
pub(super) fn size(expr: &Expr) -> usize {
    let mut parts = 0;
    for_each_part(expr, |part| parts += usize::from(!matches!(part, Expr::Literal(..))));
    parts
}

/// Visits every part of every expression in a plan.
pub(super) fn for_each_part_of_plan(plan: &LogicalPlan, mut visit: impl FnMut(&Expr)) {
    // The visitor never fails.
    let _ = plan.apply(|node| {
        node.apply_expressions(|expr| {
            for_each_part(expr, &mut visit);
            Ok(TreeNodeRecursion::Continue)
        })
    });
}

/// The typed references that a plan makes to enclosing queries.
pub(super) fn outer_references(plan: &LogicalPlan) -> Vec<Expr> {
    let mut found = Vec::new();
    for_each_part_of_plan(plan, |part| {
        if matches!(part, Expr::OuterReferenceColumn(..)) && !found.contains(part) {
            found.push(part.clone());
        }
    });
    found
}

/// Whether all of its plain columns are in `schema`.
pub(super) fn is_within(expr: &Expr, schema: &DFSchema) -> bool {
    !contains(expr, |part| part.try_as_col().is_some_and(|column| !schema.has_column(column)))
}

pub(super) fn conjuncts(expr: Expr) -> Vec<Expr> {
    split_conjunction_owned(expr)
}

pub(super) fn disjuncts(expr: Expr) -> Vec<Expr> {
    split_binary_owned(expr, Operator::Or)
}

pub(super) fn all_of(conditions: Vec<Expr>) -> Option<Expr> {
    balanced(conditions, Operator::And)
}

pub(super) fn any_of(conditions: Vec<Expr>) -> Option<Expr> {
    balanced(conditions, Operator::Or)
}

fn balanced(mut conditions: Vec<Expr>, op: Operator) -> Option<Expr> {
    if conditions.len() <= 1 {
        return conditions.pop();
    }
    let later = conditions.split_off(conditions.len().div_ceil(2));
    Some(binary_expr(balanced(conditions, op)?, op, balanced(later, op)?))
}

pub(super) fn truth(expr: &Expr) -> Option<bool> {
    match expr {
        Expr::Literal(ScalarValue::Boolean(value), _) => *value,
        _ => None,
    }
}

/// Whether it is the constant false or NULL.
pub(super) fn is_never_true(expr: &Expr) -> bool {
    matches!(expr, Expr::Literal(..)) && truth(expr) != Some(true)
}
