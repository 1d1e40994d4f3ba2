//! Expressions. Each node is bound after its operands, and [`semantics`] settles its types.

use std::ops::ControlFlow;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{Expr, Operator, lit};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use ladle_grammar::ast::{self, BinaryOperator, Ident, UnaryOperator, Value, VisitMut, VisitorMut};

use super::call::coerce_call;
use super::exprs::{all_of, any_of};
use super::items::{Item, find_item};
use super::scope::Relation;
use super::size::Size;
use super::state::Functions;
use super::{Binder, Located, build, invalid};
use crate::error::{EngineResult, Error, Result};
use crate::semantics::{self, binary, coerce, type_of};

/// Longer rows are compared by halves, since a chain is as deep as it is long.
const LONGEST_CHAINED_ROW: usize = 16;

/// Where an expression stands, which decides what it may hold.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Clause {
    Select,
    On,
    Where,
    GroupBy,
    Having,
    Qualify,
    OrderBy,
    SetOrder,
    Limit,
    Values,
    Aggregate,
    Window,
    /// The body of a function, outside its subqueries.
    Function,
}

impl Clause {
    pub fn takes_windows(self) -> bool {
        matches!(self, Self::Select | Self::Qualify | Self::OrderBy)
    }

    pub fn takes_aggregates(self) -> bool {
        self.takes_windows() || matches!(self, Self::Having | Self::Window)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Select => "the select list",
            Self::On => "ON",
            Self::Where => "WHERE",
            Self::GroupBy => "GROUP BY",
            Self::Having => "HAVING",
            Self::Qualify => "QUALIFY",
            Self::OrderBy => "ORDER BY",
            Self::SetOrder => "the ORDER BY of a set operation",
            Self::Limit => "a limit",
            Self::Values => "VALUES or a table function",
            Self::Aggregate => "an aggregate",
            Self::Window => "a window function",
            Self::Function => "a function",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub from: &'a Relation,
    pub clause: Clause,
    /// The select list, whose names stand in for columns that FROM does not have.
    pub items: &'a [Item],
    pub windows: &'a [ast::NamedWindowDefinition],
}

impl<'a> Context<'a> {
    pub fn new(from: &'a Relation, clause: Clause) -> Self {
        Self { from, clause, items: &[], windows: &[] }
    }

    pub fn in_clause(self, clause: Clause) -> Self {
        Self { clause, ..self }
    }
}

impl Binder<'_> {
    pub(super) fn condition(&mut self, expr: &ast::Expr, context: Context) -> Result<Expr> {
        self.expect_type(expr, &arrow::datatypes::DataType::Boolean);
        semantics::condition(self.expr(expr, context)?).within(expr)
    }

    pub(super) fn expr(&mut self, expr: &ast::Expr, context: Context) -> Result<Expr> {
        self.grow(Size::of_node(expr))?;
        self.tables.room().run(|| match self.inferred {
            Some(_) => self.inferring(expr, context),
            None => self.node(expr, context).within(expr),
        })
    }

    pub(super) fn exprs(&mut self, exprs: &[ast::Expr], context: Context) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.expr(expr, context)).collect()
    }

    pub(super) fn node(&mut self, expr: &ast::Expr, context: Context) -> Result<Expr> {
        use ast::Expr as Sql;
        let negated_if = |negated: bool, test: Expr| if negated { !test } else { test };
        match expr {
            Sql::Identifier(name) => self.column(&[], name, context),
            Sql::CompoundIdentifier(parts) => match parts.split_last() {
                Some((name, qualifier)) => self.column(&qualifier.iter().collect::<Vec<_>>(), name, context),
                None => invalid("expected a column"),
            },
            Sql::Value(value) => self.literal(&value.value),
            Sql::Nested(inner) => self.expr(inner, context),
            Sql::UnaryOp { op: UnaryOperator::Minus, expr: operand } => match &**operand {
                Sql::Value(ast::ValueWithSpan { value: Value::Number(digits, _), .. }) => {
                    semantics::number(&format!("-{digits}")).map(lit)
                }
                _ => coerce(-self.expr(operand, context)?),
            },
            Sql::UnaryOp { op: UnaryOperator::Not, expr: operand } => Ok(!self.condition(operand, context)?),
            Sql::BinaryOp { left, op, right } if let Some(op) = operator(op) => {
                self.binary(left, op, right, context)
            }
            Sql::IsDistinctFrom(left, right) => self.binary(left, Operator::IsDistinctFrom, right, context),
            Sql::IsNotDistinctFrom(left, right) => {
                self.binary(left, Operator::IsNotDistinctFrom, right, context)
            }
            Sql::IsNull(operand) => Ok(self.expr(operand, context)?.is_null()),
            Sql::IsNotNull(operand) => Ok(self.expr(operand, context)?.is_not_null()),
            Sql::IsTrue(operand) => Ok(self.condition(operand, context)?.is_true()),
            Sql::IsNotTrue(operand) => Ok(self.condition(operand, context)?.is_not_true()),
            Sql::IsFalse(operand) => Ok(self.condition(operand, context)?.is_false()),
            Sql::IsNotFalse(operand) => Ok(self.condition(operand, context)?.is_not_false()),
            Sql::Between { expr, negated, low, high } => {
                Ok(negated_if(*negated, self.between(expr, low, high, context)?))
            }
            Sql::InList { expr, list, negated } => {
                Ok(negated_if(*negated, self.in_list(expr, list, context)?))
            }
            Sql::Case { operand, conditions, else_result, .. } => {
                self.case(operand.as_deref(), conditions, else_result.as_deref(), context)
            }
            Sql::Cast { kind, expr, data_type, .. } => self.cast(expr, data_type, kind, context),
            Sql::TypedString(typed) => {
                super::cast::typed_literal(self.literal(&typed.value.value)?, &typed.data_type)
            }
            Sql::AtTimeZone { timestamp, time_zone } => {
                super::cast::at_time_zone(self.expr(timestamp, context)?, &self.expr(time_zone, context)?)
            }
            Sql::Function(call) => self.call(call, context),
            Sql::Subquery(query) => self.scalar_subquery(query, context),
            Sql::Exists { subquery, negated } => Ok(negated_if(*negated, self.exists(subquery, context)?)),
            Sql::InSubquery { expr, subquery, negated } => {
                Ok(negated_if(*negated, self.any(expr, Operator::Eq, subquery, context)?))
            }
            Sql::AnyOp { left, compare_op, right, .. } | Sql::AllOp { left, compare_op, right }
                if let Sql::Subquery(query) = &**right =>
            {
                // ALL holds when no row has the opposite.
                let is_all = matches!(expr, Sql::AllOp { .. });
                let ops = operator(compare_op).and_then(|op| Some((op, op.negate()?)));
                let (op, opposite) = ops.ok_or_else(|| Error::invalid("ANY and ALL need a comparison"))?;
                Ok(negated_if(is_all, self.any(left, if is_all { opposite } else { op }, query, context)?))
            }
            Sql::Tuple(_) => invalid("a row of values can only be compared with another"),
            Sql::SimilarTo { .. } => {
                invalid("SIMILAR TO is not supported: use LIKE, or ~ with a regular expression")
            }
            _ => self.in_list_parameter(expr, context)?.map_or_else(|| self.delegate(expr, context), Ok),
        }
    }

    fn column(&mut self, qualifier: &[&Ident], name: &Ident, context: Context) -> Result<Expr> {
        if let Some(entry) = context.from.find(qualifier, &name.value)? {
            return context.from.typed(entry);
        }
        if qualifier.is_empty()
            && let Some(item) = find_item(context.items, &name.value)?
        {
            return self.use_item(item, context.clause);
        }
        let is_shadowed = !qualifier.is_empty() && !context.from.within(qualifier).is_empty();
        let found = match self.outer_column(qualifier, &name.value)? {
            None => self.argument(qualifier, &name.value, context.clause)?,
            column => column,
        };
        match found {
            Some(column) if !is_shadowed => Ok(column),
            _ if context.clause == Clause::Limit => {
                invalid(format!("a limit cannot refer to a column, such as {name}"))
            }
            _ => self.unknown_column(context.from, qualifier, &name.value),
        }
    }

    fn literal(&self, value: &Value) -> Result<Expr> {
        match value {
            Value::Number(digits, _) => semantics::number(digits).map(lit),
            Value::Null => Ok(lit(ScalarValue::Null)),
            Value::Boolean(truth) => Ok(lit(*truth)),
            Value::Placeholder(name) => {
                let index =
                    name.strip_prefix('$').and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
                match index.and_then(|index| self.parameters.get(index)) {
                    Some(value) => Ok(lit(value.clone())),
                    None => invalid(format!("a parameter is written ? or $1, not {name}")),
                }
            }
            Value::SingleQuotedString(text)
            | Value::EscapedStringLiteral(text)
            | Value::UnicodeStringLiteral(text)
            | Value::NationalStringLiteral(text) => Ok(lit(text)),
            _ => by_engine(ast::Expr::value(value.clone()), &DFSchema::empty()),
        }
    }

    fn binary(
        &mut self,
        left: &ast::Expr,
        op: Operator,
        right: &ast::Expr,
        context: Context,
    ) -> Result<Expr> {
        match (left, right) {
            (ast::Expr::Tuple(left), ast::Expr::Tuple(right)) => {
                let left = self.copyable(left, 1, context)?;
                compare_rows(&left, op, &self.copyable(right, 1, context)?)
            }
            _ if op.is_logic_operator() => {
                binary(self.condition(left, context)?, op, self.condition(right, context)?)
            }
            _ => binary(self.expr(left, context)?, op, self.expr(right, context)?),
        }
    }

    fn copyable(&mut self, values: &[ast::Expr], copies: usize, context: Context) -> Result<Vec<Expr>> {
        let values = self.exprs(values, context)?.into_iter();
        values.map(|value| self.count_copies(&value, copies).and_then(|()| self.once(value))).collect()
    }

    fn between(
        &mut self,
        operand: &ast::Expr,
        low: &ast::Expr,
        high: &ast::Expr,
        context: Context,
    ) -> Result<Expr> {
        let operand = self.expr(operand, context)?;
        self.count_copies(&operand, 1)?;
        let operand = self.once(operand)?;
        let above = binary(operand.clone(), Operator::GtEq, self.expr(low, context)?)?;
        Ok(above.and(binary(operand, Operator::LtEq, self.expr(high, context)?)?))
    }

    fn in_list(&mut self, operand: &ast::Expr, list: &[ast::Expr], context: Context) -> Result<Expr> {
        let ast::Expr::Tuple(row) = operand else {
            return coerce(self.expr(operand, context)?.in_list(self.exprs(list, context)?, false));
        };
        let row = self.copyable(row, list.len().saturating_sub(1), context)?;
        let matches = list.iter().map(|other| match other {
            ast::Expr::Tuple(other) => compare_rows(&row, Operator::Eq, &self.exprs(other, context)?),
            _ => invalid("a row of values can only be compared with another"),
        });
        Ok(any_of(matches.collect::<Result<_>>()?).unwrap_or(lit(false)))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[ast::CaseWhen],
        otherwise: Option<&ast::Expr>,
        context: Context,
    ) -> Result<Expr> {
        let mut bind = |expr: &ast::Expr| self.expr(expr, context).map(Box::new);
        let operand = operand.map(&mut bind).transpose()?;
        let branches = branches.iter().map(|branch| Ok((bind(&branch.condition)?, bind(&branch.result)?)));
        let branches = branches.collect::<Result<_>>()?;
        coerce(Expr::Case(Case::new(operand, branches, otherwise.map(bind).transpose()?)))
    }

    /// Leaves one node's syntax, such as LIKE, EXTRACT or an interval, to DataFusion's planner, with a
    /// column in the place of each operand.
    fn delegate(&mut self, expr: &ast::Expr, context: Context) -> Result<Expr> {
        let (outline, operands) = match expr {
            // A long chain of `||` would be copied at each level.
            ast::Expr::BinaryOp { left, op, right } => {
                let operands = vec![self.expr(left, context)?, self.expr(right, context)?];
                let (left, right) = (Box::new(operand_column(0)), Box::new(operand_column(1)));
                (ast::Expr::BinaryOp { left, op: op.clone(), right }, operands)
            }
            ast::Expr::Interval(_) => (expr.clone(), Vec::new()),
            _ => {
                let (mut outline, mut operands) = (expr.clone(), Operands { depth: 0, taken: Vec::new() });
                let _ = outline.visit(&mut operands);
                (outline, self.exprs(&operands.taken, context)?)
            }
        };
        let fields = operands.iter().enumerate().map(|(index, operand)| {
            Ok(build::field(&Column::new_unqualified(index.to_string()), type_of(operand)?, true))
        });
        let planned = by_engine(outline, &*build::schema(fields.collect::<Result<Vec<_>>>()?)?)?;
        let operand = |column: &Column| operands.get(column.name.parse::<usize>().ok()?).cloned();
        let bound = planned.transform_up(|part| {
            let settled = part.try_as_col().and_then(operand).map_or_else(|| coerce_call(part), Ok);
            settled.map(Transformed::yes).map_err(Error::into_engine)
        });
        Ok(bound.lift()?.data)
    }
}

pub(super) fn by_engine(expr: ast::Expr, schema: &DFSchema) -> Result<Expr> {
    let planned = SqlToRel::new(&Functions).sql_to_expr(expr, schema, &mut PlannerContext::new());
    planned.map_err(|error| match error.find_root() {
        // Its message would show the syntax tree.
        datafusion::common::DataFusionError::NotImplemented(_) => {
            Error::invalid("this expression is not supported")
        }
        _ => Error::invalid(Error::from_engine(error)),
    })
}

fn operand_column(position: usize) -> ast::Expr {
    ast::Expr::Identifier(Ident::new(position.to_string()))
}

/// Takes the direct operands out of a node.
struct Operands {
    depth: usize,
    taken: Vec<ast::Expr>,
}

impl VisitorMut for Operands {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        if self.depth > 0 {
            self.taken.push(std::mem::replace(expr, operand_column(self.taken.len())));
        }
        self.depth += 1;
        ControlFlow::Continue(())
    }
}

fn operator(op: &BinaryOperator) -> Option<Operator> {
    Some(match op {
        BinaryOperator::And => Operator::And,
        BinaryOperator::Or => Operator::Or,
        BinaryOperator::Eq => Operator::Eq,
        BinaryOperator::NotEq => Operator::NotEq,
        BinaryOperator::Lt => Operator::Lt,
        BinaryOperator::LtEq => Operator::LtEq,
        BinaryOperator::Gt => Operator::Gt,
        BinaryOperator::GtEq => Operator::GtEq,
        BinaryOperator::Plus => Operator::Plus,
        BinaryOperator::Minus => Operator::Minus,
        BinaryOperator::Multiply => Operator::Multiply,
        BinaryOperator::Divide => Operator::Divide,
        BinaryOperator::Modulo => Operator::Modulo,
        _ => return None,
    })
}

/// The first pair of values that differs decides an order.
fn compare_rows(left: &[Expr], op: Operator, right: &[Expr]) -> Result<Expr> {
    if left.len() != right.len() {
        return invalid(format!("cannot compare rows of {} and {} values", left.len(), right.len()));
    }
    let pairs = |op| {
        left.iter().zip(right).map(|(a, b)| binary(a.clone(), op, b.clone())).collect::<Result<Vec<_>>>()
    };
    let compared = match op {
        Operator::Eq | Operator::IsNotDistinctFrom => all_of(pairs(op)?),
        Operator::NotEq | Operator::IsDistinctFrom => any_of(pairs(op)?),
        Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq => {
            let strict =
                if matches!(op, Operator::Lt | Operator::LtEq) { Operator::Lt } else { Operator::Gt };
            if left.len() > LONGEST_CHAINED_ROW {
                let ((a, later_a), (b, later_b)) =
                    (left.split_at(left.len() / 2), right.split_at(left.len() / 2));
                let later = compare_rows(a, Operator::Eq, b)?.and(compare_rows(later_a, op, later_b)?);
                return Ok(compare_rows(a, strict, b)?.or(later));
            }
            let earlier = pairs(strict)?.into_iter().zip(pairs(Operator::Eq)?).rev().skip(1);
            pairs(op)?
                .pop()
                .map(|last| earlier.fold(last, |later, (decides, ties)| decides.or(ties.and(later))))
        }
        _ => None,
    };
    compared.ok_or_else(|| Error::invalid(format!("cannot apply {op} to rows")))
}
