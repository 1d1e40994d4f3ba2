//! Restates an expression over a scan's columns for its source.
//!
//! This only says what the expression is. Whether the source evaluates it with the engine's meaning
//! is for the adapter to say.

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::{Case, InList, Like, ScalarFunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, SortExpr};
use ladle_adapters::{self as source, ArithmeticOp, CompareOp, Expr as SourceExpr, SortKey, Value};

use crate::plan::{ColumnId, Columns, Scan, exprs, values};
use crate::semantics;

const MOST_SUBJECT_PARTS: usize = 48;

pub(super) fn expr(expr: &Expr, scan: &Scan, columns: &Columns) -> Option<SourceExpr> {
    Translator { scan, columns }.expr(expr)
}

pub(super) fn sort_key(key: &SortExpr, scan: &Scan, columns: &Columns) -> Option<SortKey> {
    Some(SortKey::new(
        expr(exprs::without_widening(&key.expr, columns), scan, columns)?,
        !key.asc,
        key.nulls_first,
    ))
}

struct Translator<'a> {
    scan: &'a Scan,
    columns: &'a Columns,
}

impl Translator<'_> {
    fn expr(&self, expr: &Expr) -> Option<SourceExpr> {
        let data_type = || self.columns.type_of(expr);
        if let Some((left, op, right)) = semantics::as_arithmetic(expr) {
            return self.arithmetic(left, op, right, data_type());
        }
        if let Some((operand, _)) = semantics::as_strict_cast(expr) {
            return self.cast(operand, data_type());
        }
        Some(match expr {
            Expr::Column(_) => self.scan.source_expr(ColumnId::of(expr)?)?.clone(),
            Expr::Literal(scalar, _) => {
                SourceExpr::Literal { value: values::of_scalar(scalar)?, data_type: data_type() }
            }
            Expr::BinaryExpr(binary) => self.binary(binary)?,
            Expr::Not(operand) => not(self.expr(operand)?),
            Expr::IsNull(operand) | Expr::IsUnknown(operand) => SourceExpr::IsNull(self.boxed(operand)?),
            Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => {
                not(SourceExpr::IsNull(self.boxed(operand)?))
            }
            Expr::IsTrue(operand) => self.is(operand, true)?,
            Expr::IsFalse(operand) => self.is(operand, false)?,
            Expr::IsNotTrue(operand) => not(self.is(operand, true)?),
            Expr::IsNotFalse(operand) => not(self.is(operand, false)?),
            Expr::Between(between) => {
                let bound = |op, bound: &Expr| Some(self.expr(&between.expr)?.compare(op, self.expr(bound)?));
                let within =
                    vec![bound(CompareOp::GtEq, &between.low)?, bound(CompareOp::LtEq, &between.high)?];
                not_if(between.negated, SourceExpr::And(within))
            }
            Expr::InList(list) => not_if(list.negated, self.in_list(list)?),
            Expr::Like(like) => not_if(like.negated, self.like(like)?),
            Expr::TryCast(cast) if values::widens(&self.columns.type_of(&cast.expr), &data_type()) => {
                self.cast(&cast.expr, data_type())?
            }
            Expr::Case(case) => self.case(case, data_type())?,
            Expr::ScalarFunction(call) => self.function(call, data_type())?,
            _ => return None,
        })
    }

    fn boxed(&self, expr: &Expr) -> Option<Box<SourceExpr>> {
        self.expr(expr).map(Box::new)
    }

    fn binary(&self, binary: &BinaryExpr) -> Option<SourceExpr> {
        let BinaryExpr { left, op, right } = binary;
        Some(match op {
            Operator::And => SourceExpr::And(vec![self.expr(left)?, self.expr(right)?]),
            Operator::Or => SourceExpr::Or(vec![self.expr(left)?, self.expr(right)?]),
            Operator::IsDistinctFrom => not(self.compare(left, CompareOp::NotDistinct, right)?),
            _ => self.compare(left, exprs::compare_op(*op)?, right)?,
        })
    }

    fn compare(&self, left: &Expr, op: CompareOp, right: &Expr) -> Option<SourceExpr> {
        let same_type = self.columns.type_of(left) == self.columns.type_of(right);
        same_type.then_some(self.expr(left)?.compare(op, self.expr(right)?))
    }

    fn arithmetic(&self, left: &Expr, op: Operator, right: &Expr, data_type: DataType) -> Option<SourceExpr> {
        let op = match op {
            Operator::Plus => ArithmeticOp::Add,
            Operator::Minus => ArithmeticOp::Subtract,
            Operator::Multiply => ArithmeticOp::Multiply,
            Operator::Divide => ArithmeticOp::Divide,
            Operator::Modulo => ArithmeticOp::Remainder,
            _ => return None,
        };
        let numeric = [left, right].iter().all(|operand| self.columns.type_of(operand).is_numeric());
        numeric.then_some(SourceExpr::Arithmetic {
            op,
            left: self.boxed(left)?,
            right: self.boxed(right)?,
            data_type,
        })
    }

    fn is(&self, operand: &Expr, truth: bool) -> Option<SourceExpr> {
        let truth = SourceExpr::Literal { value: Value::Bool(truth), data_type: DataType::Boolean };
        Some(self.expr(operand)?.compare(CompareOp::NotDistinct, truth))
    }

    fn cast(&self, operand: &Expr, data_type: DataType) -> Option<SourceExpr> {
        if self.columns.type_of(operand) == data_type {
            return self.expr(operand);
        }
        Some(SourceExpr::Cast { operand: self.boxed(operand)?, data_type })
    }

    fn in_list(&self, list: &InList) -> Option<SourceExpr> {
        let data_type = self.columns.type_of(&list.expr);
        let constant = |item: &Expr| match item {
            Expr::Literal(scalar, _) if scalar.data_type() == data_type => values::of_scalar(scalar),
            _ => None,
        };
        let (nulls, values): (Vec<_>, Vec<_>) =
            list.list.iter().map(constant).collect::<Option<Vec<_>>>()?.into_iter().partition(Value::is_null);
        let found = (!values.is_empty())
            .then_some(SourceExpr::InList { operand: self.boxed(&list.expr)?, values })?;
        let unknown = SourceExpr::Literal { value: Value::Null, data_type: DataType::Boolean };
        Some(if nulls.is_empty() { found } else { SourceExpr::Or(vec![found, unknown]) })
    }

    fn like(&self, like: &Like) -> Option<SourceExpr> {
        let plain = !like.case_insensitive && like.escape_char.is_none_or(|escape| escape == '\\');
        match self.expr(&like.pattern)? {
            SourceExpr::Literal { value: Value::Text(pattern), .. } if plain => {
                Some(SourceExpr::Like { operand: self.boxed(&like.expr)?, pattern })
            }
            _ => None,
        }
    }

    fn case(&self, case: &Case, data_type: DataType) -> Option<SourceExpr> {
        // Each branch gets a copy of the subject, so a CASE in the subject of a CASE would multiply.
        if case.when_then_expr.len() > 1
            && case.expr.as_ref().is_some_and(|subject| exprs::is_larger(subject, MOST_SUBJECT_PARTS))
        {
            return None;
        }
        let branch = |(when, then): &(Box<Expr>, Box<Expr>)| {
            let condition = match &case.expr {
                Some(subject) => self.compare(subject, CompareOp::Eq, when)?,
                None => self.expr(when)?,
            };
            Some((condition, self.cast(then, data_type.clone())?))
        };
        let branches = case.when_then_expr.iter().map(branch).collect::<Option<_>>()?;
        let otherwise = match &case.else_expr {
            Some(otherwise) => Some(Box::new(self.cast(otherwise, data_type.clone())?)),
            None => None,
        };
        Some(SourceExpr::Case { branches, otherwise, data_type })
    }

    fn function(&self, call: &ScalarFunction, data_type: DataType) -> Option<SourceExpr> {
        use source::ScalarFunction as Function;
        let mut arguments =
            call.args.iter().map(|argument| self.expr(argument)).collect::<Option<Vec<_>>>()?;
        let at_least = |argument: &SourceExpr, least: i128| matches!(argument, SourceExpr::Literal { value: Value::Int(number), .. } if *number >= least);
        let function = match (call.name(), &arguments[..]) {
            ("coalesce", _) => Function::Coalesce,
            ("abs", _) => Function::Abs,
            ("character_length", _) => Function::CharLength,
            ("substr", [_, start]) if at_least(start, 1) => Function::Substring,
            ("substr", [_, start, length]) if at_least(start, 1) && at_least(length, 0) => {
                Function::Substring
            }
            ("starts_with", [text, SourceExpr::Literal { value: Value::Text(prefix), .. }]) => {
                let escaped = prefix.replace('\\', "\\\\").replace('%', "\\%").replace('_', "\\_");
                return Some(SourceExpr::Like { operand: Box::new(text.clone()), pattern: escaped + "%" });
            }
            ("date_part", [SourceExpr::Literal { value: Value::Text(part), .. }, _]) => {
                let function = match part.to_ascii_lowercase().as_str() {
                    "year" => Function::Year,
                    "month" => Function::Month,
                    "day" => Function::Day,
                    _ => return None,
                };
                arguments.remove(0);
                function
            }
            _ => return None,
        };
        Some(SourceExpr::Function { function, arguments, data_type })
    }
}

fn not(operand: SourceExpr) -> SourceExpr {
    SourceExpr::Not(Box::new(operand))
}

fn not_if(negated: bool, operand: SourceExpr) -> SourceExpr {
    if negated { not(operand) } else { operand }
}
