//! What a condition implies.

use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, lit};

use super::Simplifier;
use crate::bind::exprs::{all_of, any_of, conjuncts, disjuncts, is_within};
use crate::error::{EngineResult, Result};
use crate::semantics::{as_arithmetic, as_cast, convert_scalar, is_lossless};

/// Whether a row whose columns in `side` are all NULL cannot pass.
pub(super) fn rejects_nulls(condition: &Expr, side: &DFSchema) -> bool {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            rejects_nulls(left, side) || rejects_nulls(right, side)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            rejects_nulls(left, side) && rejects_nulls(right, side)
        }
        Expr::IsNotNull(operand) | Expr::IsTrue(operand) | Expr::IsFalse(operand) => is_null(operand, side),
        _ => is_null(condition, side),
    }
}

fn is_null(expr: &Expr, side: &DFSchema) -> bool {
    if let Some((left, _, right)) = as_arithmetic(expr) {
        return is_null(left, side) || is_null(right, side);
    }
    match expr {
        Expr::Column(column) => side.has_column(column),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            is_comparison(*op) && (is_null(left, side) || is_null(right, side))
        }
        Expr::Not(operand) | Expr::Negative(operand) => is_null(operand, side),
        Expr::Like(like) => is_null(&like.expr, side),
        Expr::InList(list) => is_null(&list.expr, side),
        _ => as_cast(expr).is_some_and(|(operand, _)| is_null(operand, side)),
    }
}

fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq)
}

/// A weaker condition on `side` alone: `(a1 AND b1) OR (a2 AND b2)` gives `a1 OR a2`.
pub(super) fn weaken_to(condition: &Expr, side: &DFSchema) -> Option<Expr> {
    match condition {
        _ if is_within(condition, side) => condition.any_column_refs().then(|| condition.clone()),
        Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => {
            all_of(conjuncts(condition.clone()).iter().filter_map(|part| weaken_to(part, side)).collect())
        }
        Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => any_of(
            disjuncts(condition.clone()).iter().map(|arm| weaken_to(arm, side)).collect::<Option<_>>()?,
        ),
        _ => None,
    }
}

/// Adds what the equalities in `links` make of the comparisons with constants in `facts`:
/// `a = b` and `a > 5` give `b > 5`.
pub(super) fn spread(
    facts: &mut Vec<Expr>,
    links: &[Expr],
    schema: &DFSchemaRef,
    simplifier: &Simplifier,
) -> Result<()> {
    let mut pairs = Vec::new();
    for link in links {
        if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = link
            && let (Some(a), Some(b)) = (key_column(left, schema), key_column(right, schema))
        {
            pairs.extend([(a, &**right), (b, &**left)]);
        }
    }
    let mut next = 0;
    while next < facts.len() {
        for (column, other) in &pairs {
            let Some(fact) = restate(&facts[next], column, other, schema)? else { continue };
            let fact = simplifier.expr(fact, schema)?;
            if fact.any_column_refs() && !facts.contains(&fact) {
                facts.push(fact);
            }
        }
        next += 1;
    }
    Ok(())
}

/// The column that a key is, perhaps widened.
fn key_column<'a>(key: &'a Expr, schema: &DFSchema) -> Option<&'a Expr> {
    let column = match as_cast(key) {
        Some((inner, wide)) => {
            Some(inner).filter(|inner| inner.get_type(schema).is_ok_and(|own| is_lossless(&own, wide)))?
        }
        None => key,
    };
    matches!(column, Expr::Column(_)).then_some(column)
}

fn restate(fact: &Expr, column: &Expr, other: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let key_type = other.get_type(schema).lift()?;
    let widen = |value: &Expr| convert_scalar(value.as_literal()?, &key_type).ok().map(lit);
    Ok(match fact {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) && **left == *column => {
            widen(right).map(|value| binary_expr(other.clone(), *op, value))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_logic_operator() => {
            let both = restate(left, column, other, schema)?.zip(restate(right, column, other, schema)?);
            both.map(|(left, right)| binary_expr(left, *op, right))
        }
        Expr::InList(list) if *list.expr == *column => {
            let values: Option<Vec<_>> = list.list.iter().map(widen).collect();
            values.map(|values| other.clone().in_list(values, list.negated))
        }
        _ => None,
    })
}
