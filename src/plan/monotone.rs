//! Proves that a score never gets worse as one of its columns gets better.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, Operator};

use crate::plan::{ColumnId, Columns};
use crate::semantics;

#[derive(Default)]
pub(crate) struct Monotone {
    /// Each column, and whether the score rises with it.
    pub terms: Vec<(ColumnId, bool)>,
    /// What must not be negative for the proof to hold. The operator checks it against real extremes.
    pub not_negative: Vec<Expr>,
    /// Whether the score can have a value though a column is NULL.
    pub skips_nulls: bool,
    /// No answer rests on it, so dates and inexact functions will do.
    is_for_estimates: bool,
}

impl Monotone {
    pub fn of(score: &Expr, columns: &Columns) -> Option<Self> {
        let mut proof = Self::default();
        proof.visit(score, true, columns)?;
        Some(proof)
    }

    pub fn for_estimates(value: &Expr, columns: &Columns) -> Option<Self> {
        let mut proof = Self { is_for_estimates: true, ..Self::default() };
        proof.visit(value, true, columns)?;
        Some(proof)
    }

    /// `rising` says whether the whole score rises with `expr`.
    fn visit(&mut self, expr: &Expr, rising: bool, columns: &Columns) -> Option<()> {
        if let Some(column) = ColumnId::of(expr) {
            if !self.terms.contains(&(column, rising)) {
                self.terms.push((column, rising));
            }
            return (!self.terms.contains(&(column, !rising))).then_some(());
        }
        if let Expr::Literal(value, _) = expr {
            return (!value.is_null()).then_some(());
        }
        if let Expr::ScalarFunction(call) = expr
            && matches!(call.name(), "least" | "greatest")
        {
            self.skips_nulls = true;
            return call.args.iter().try_for_each(|operand| self.visit(operand, rising, columns));
        }
        if let Some(operand) = rises_with(expr, columns).filter(|_| self.is_for_estimates) {
            return self.visit(operand, rising, columns);
        }
        let is_number = columns.type_of(expr).is_numeric();
        if let Some((arguments, rises)) = semantics::as_monotone_call(expr)
            && (is_number || self.is_for_estimates)
        {
            return arguments.iter().try_for_each(|argument| self.visit(argument, rising == rises, columns));
        }
        if !is_number {
            return None;
        }
        if let Some((left, op, right)) = semantics::as_arithmetic(expr) {
            return self.arithmetic(left, op, right, rising, columns);
        }
        let operands = match (semantics::as_strict_cast(expr), expr) {
            (Some((operand, _)), _) => std::slice::from_ref(operand),
            (_, Expr::Negative(operand)) => return self.visit(operand, !rising, columns),
            (_, Expr::ScalarFunction(call)) => match call.name() {
                "sqrt" | "floor" | "ceil" if call.args.len() == 1 => &call.args[..],
                "round" if call.args.iter().skip(1).all(|digits| digits.as_literal().is_some()) => {
                    &call.args[..]
                }
                _ => return None,
            },
            _ => return None,
        };
        operands.iter().try_for_each(|operand| {
            columns.type_of(operand).is_numeric().then_some(())?;
            self.visit(operand, rising, columns)
        })
    }

    fn arithmetic(
        &mut self,
        left: &Expr,
        op: Operator,
        right: &Expr,
        rising: bool,
        columns: &Columns,
    ) -> Option<()> {
        if ![left, right].iter().all(|operand| columns.type_of(operand).is_numeric()) {
            return None;
        }
        match (op, is_negative(left), is_negative(right)) {
            (Operator::Multiply | Operator::Divide, _, Some(negative)) => {
                self.visit(left, rising != negative, columns)
            }
            (Operator::Multiply, Some(negative), _) => self.visit(right, rising != negative, columns),
            (Operator::Plus | Operator::Minus | Operator::Multiply | Operator::Divide, ..) => {
                if matches!(op, Operator::Multiply | Operator::Divide) {
                    self.not_negative.extend([left.clone(), right.clone()]);
                }
                self.visit(left, rising, columns)?;
                self.visit(right, rising == matches!(op, Operator::Plus | Operator::Multiply), columns)
            }
            _ => None,
        }
    }
}

/// The operand of a date's or a float's function that keeps its order.
fn rises_with<'e>(expr: &'e Expr, columns: &Columns) -> Option<&'e Expr> {
    let is_dated = |expr: &Expr| matches!(columns.type_of(expr), DataType::Date32 | DataType::Timestamp(..));
    if let Some((operand, _)) = semantics::as_strict_cast(expr) {
        return (is_dated(operand) && is_dated(expr)).then_some(operand);
    }
    if let Some((date, Operator::Plus | Operator::Minus, Expr::Literal(..))) = semantics::as_arithmetic(expr)
    {
        return is_dated(date).then_some(date);
    }
    let Expr::ScalarFunction(call) = expr else { return None };
    match (call.name(), &call.args[..]) {
        ("exp" | "ln" | "log2" | "log10" | "cbrt" | "trunc", [operand])
        | ("date_trunc", [Expr::Literal(..), operand]) => Some(operand),
        ("date_part", [Expr::Literal(part, _), operand]) => {
            matches!(part.try_as_str()??.to_lowercase().as_str(), "year" | "epoch").then_some(operand)
        }
        _ => None,
    }
}

/// `None` unless it is a finite constant.
fn is_negative(expr: &Expr) -> Option<bool> {
    match expr.as_literal()?.cast_to(&DataType::Float64).ok()? {
        datafusion::common::ScalarValue::Float64(Some(number)) if number.is_finite() => Some(number < 0.0),
        _ => None,
    }
}
