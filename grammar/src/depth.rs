//! Keeps trees shallow, since whatever clones, compares or drops one recurses.
//!
//! sqlparser bounds parentheses but not chains: `a OR b OR c ...` is as deep as it is long. Chains of
//! AND, OR and UNION are associative and get balanced. Any other excess of depth is an error.

use std::mem;
use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, Expr, Query, SetExpr, SetOperator, SetQuantifier, TableFactor, Value, Values, VisitMut,
    VisitorMut,
};
use sqlparser::tokenizer::Location;

use crate::dialect::restore_distinct_test;
use crate::error::{Result, SyntaxError};

pub(crate) const MAX_DEPTH: usize = 1000;
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 64 << 10 } else { 8 << 10 };

pub(crate) fn too_deep(at: Location) -> SyntaxError {
    SyntaxError::new(format!("the statement is nested too deeply: the limit is {MAX_DEPTH} levels"), at)
}

/// Balances the chains in a query or an expression that starts at `start`, and returns its depth.
pub(crate) fn flatten(node: &mut impl VisitMut, start: Location) -> Result<usize> {
    let mut flattener = Flattener::default();
    match node.visit(&mut flattener) {
        ControlFlow::Continue(()) => Ok(flattener.deepest),
        ControlFlow::Break(()) => Err(too_deep(start)),
    }
}

/// Runs `work` with the stack to recurse over a tree of this depth.
pub(crate) fn with_room<T>(depth: usize, work: impl FnOnce() -> T) -> T {
    let bytes = (depth + 4) * STACK_PER_LEVEL;
    stacker::maybe_grow(bytes, bytes, work)
}

#[derive(Default)]
struct Flattener {
    /// That of each node on the way to the current one.
    depths: Vec<usize>,
    deepest: usize,
}

impl Flattener {
    fn descend(&mut self, levels: usize) -> ControlFlow<()> {
        let depth = self.depths.last().unwrap_or(&0) + levels;
        self.depths.push(depth);
        self.deepest = self.deepest.max(depth);
        if depth > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn ascend(&mut self) -> ControlFlow<()> {
        self.depths.pop();
        ControlFlow::Continue(())
    }
}

impl VisitorMut for Flattener {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.descend(balance_unions(&mut query.body, MAX_DEPTH))
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.ascend()
    }

    fn pre_visit_table_factor(&mut self, _: &mut TableFactor) -> ControlFlow<()> {
        self.descend(1)
    }

    fn post_visit_table_factor(&mut self, _: &mut TableFactor) -> ControlFlow<()> {
        self.ascend()
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        restore_distinct_test(expr);
        balance_conditions(expr);
        match expr {
            // It is a list here, and one call within another once it is bound.
            Expr::CompoundFieldAccess { access_chain, .. } => self.descend(access_chain.len()),
            _ => self.descend(1),
        }
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<()> {
        self.ascend()
    }
}

fn balance_conditions(expr: &mut Expr) {
    let Expr::BinaryOp { op: op @ (BinaryOperator::And | BinaryOperator::Or), right, .. } = expr else {
        return;
    };
    if matches!(&**right, Expr::BinaryOp { op: inner, .. } if inner == op) {
        return; // Only balancing puts the same operator on the right.
    }
    let chained = op.clone();
    let mut operands = Vec::new();
    let mut rest = Box::new(mem::replace(expr, Expr::value(Value::Null)));
    loop {
        match *rest {
            Expr::BinaryOp { left, op, right } if op == chained => {
                operands.push(right);
                rest = left;
            }
            _ => break operands.push(rest),
        }
    }
    *expr = *pair_up(operands, |left, right| Expr::BinaryOp { left, op: chained.clone(), right });
}

/// Returns the depth, or more than `room` without looking further.
fn balance_unions(body: &mut SetExpr, room: usize) -> usize {
    if room == 0 {
        return 1;
    }
    if let SetExpr::SetOperation { op: SetOperator::Union, set_quantifier, right, .. } = body
        && matches!(set_quantifier, SetQuantifier::All | SetQuantifier::Distinct | SetQuantifier::None)
        && !matches!(**right, SetExpr::SetOperation { op: SetOperator::Union, .. })
    {
        let (op, chained) = (SetOperator::Union, *set_quantifier);
        let nothing = Values { explicit_row: false, value_keyword: false, rows: Vec::new() };
        let mut rest = Box::new(mem::replace(body, SetExpr::Values(nothing)));
        let mut operands = Vec::new();
        loop {
            match *rest {
                SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right }
                    if set_quantifier == chained =>
                {
                    operands.push(right);
                    rest = left;
                }
                _ => break operands.push(rest),
            }
        }
        *body = *pair_up(operands, |left, right| SetExpr::SetOperation {
            left,
            op,
            set_quantifier: chained,
            right,
        });
    }
    match body {
        SetExpr::SetOperation { left, right, .. } => {
            1 + balance_unions(left, room - 1).max(balance_unions(right, room - 1))
        }
        _ => 1,
    }
}

/// Joins operands, given last first, into a balanced tree that keeps their order.
fn pair_up<T>(mut operands: Vec<Box<T>>, join: impl Fn(Box<T>, Box<T>) -> T + Copy) -> Box<T> {
    if operands.len() == 1 {
        return operands.remove(0);
    }
    let earlier = operands.split_off(operands.len() / 2);
    Box::new(join(pair_up(earlier, join), pair_up(operands, join)))
}
