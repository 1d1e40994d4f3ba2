//! Keeps trees shallow, since whatever clones, compares or drops one recurses.
//!
//! sqlparser bounds parentheses but not chains: `a OR b OR c ...` is as deep as it is long. Chains of
//! AND, OR and UNION are associative and get balanced. Any other excess of depth is an error.

use std::mem;
use std::ops::ControlFlow;

use sqlparser::ast::{
    BinaryOperator, Expr, Query, SetExpr, SetOperator, SetQuantifier, Value, Values, Visit, VisitMut,
    Visitor, VisitorMut,
};

const MAX_DEPTH: usize = 128;

/// Balances the chains in a query or an expression, and tells whether it is then shallow enough.
pub(crate) fn flatten(node: &mut impl VisitMut) -> bool {
    VisitMut::visit(node, &mut Flattener { depth: 0, query_depths: Vec::new() }).is_continue()
}

/// For an expression whose chains have not been balanced.
pub(crate) fn is_too_deep(expr: &Expr) -> bool {
    Visit::visit(expr, &mut Gauge(0)).is_break()
}

struct Gauge(usize);

impl Visitor for Gauge {
    type Break = ();

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 += 1;
        if self.0 > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        self.0 -= 1;
        ControlFlow::Continue(())
    }
}

struct Flattener {
    depth: usize,
    query_depths: Vec<usize>,
}

impl Flattener {
    fn descend(&mut self, levels: usize) -> ControlFlow<()> {
        self.depth += levels;
        if self.depth > MAX_DEPTH { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl VisitorMut for Flattener {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.query_depths.push(self.depth);
        let levels = balance_unions(&mut query.body, MAX_DEPTH);
        self.descend(levels)
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.depth = self.query_depths.pop().unwrap_or(0);
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        balance_conditions(expr);
        self.descend(1)
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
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
