//! Expressions in their exact form, with the part of the allow-list that all dialects share.

use arrow::datatypes::{DataType, TimeUnit};

use super::{
    ColumnRef, ListOperand, Renderer, Term, alias, all, any, comparison_sign, contains, is_constant,
};
use crate::decimal::{precision_and_scale, scale_of, widens};
use crate::{AggregateFunction, ArithmeticOp, CompareOp, Expr, ScalarFunction, Value};

/// A constant text of this size counts as long, like a column that can hold one.
const LONG_LITERAL_BYTES: usize = 1000;
/// Up to this many digits, Arrow's division by a power of ten gives the nearest float, as sources do.
const EXACT_FLOAT_DIGITS: u8 = 15;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    Rows,
    /// After GROUP BY, where only grouping expressions and aggregates are left.
    Groups,
}

/// Whether values of this type can be compared and sent as constants.
pub(super) fn is_comparable(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_integer()
        || precision_and_scale(data_type).is_some()
        || matches!(data_type, Boolean | Float32 | Float64 | Utf8 | Binary | Date32)
        || matches!(data_type, Time64(TimeUnit::Microsecond) | Timestamp(TimeUnit::Microsecond, _))
}

fn is_utc(zone: &Option<std::sync::Arc<str>>) -> bool {
    zone.as_deref().is_none_or(|zone| matches!(zone, "+00:00" | "UTC" | "Z"))
}

impl<'q> Renderer<'q> {
    pub(super) fn column(&self, table_position: usize, position: usize) -> ColumnRef<'q> {
        let table = self.query.tables[table_position].as_ref();
        let column = &table.columns[position];
        let sql = format!("{}.{}", alias(table_position), self.dialect.quote_name(&column.name));
        ColumnRef { sql, table_position, position, table, column }
    }

    /// The column that has this expression's value, perhaps in a narrower number type.
    pub(super) fn stored(&self, expr: &Expr) -> Option<ColumnRef<'q>> {
        match expr {
            Expr::Column { table, column } => Some(self.column(*table, *column)),
            Expr::Cast { operand, data_type } => {
                let from = self.query.type_of(operand);
                (&from == data_type || widens(&from, data_type)).then(|| self.stored(operand))?
            }
            _ => None,
        }
    }

    pub(super) fn is_orderable(&self, data_type: &DataType) -> bool {
        is_comparable(data_type) && (self.traits.orders_text || data_type != &DataType::Utf8)
    }

    /// Whether its values may be longer than the prefix by which the source sorts and groups.
    pub(super) fn is_long(&self, expr: &Expr) -> bool {
        matches!(self.query.type_of(expr), DataType::Utf8 | DataType::Binary)
            && contains(expr, &|part| match part {
                Expr::Column { table, column } => self.query.tables[*table].columns[*column].storage.long,
                Expr::Literal { value: Value::Text(text), .. } => text.len() > LONG_LITERAL_BYTES,
                Expr::Literal { value: Value::Bytes(bytes), .. } => bytes.len() > LONG_LITERAL_BYTES,
                _ => false,
            })
    }

    /// A form by which GROUP BY and DISTINCT tell values apart as the engine does.
    pub(super) fn distinct_form(&self, expr: &Expr) -> Option<String> {
        let term = self.comparable(expr, Scope::Rows)?;
        Some(if self.is_long(expr) { self.dialect.fingerprint(&term.sql) } else { term.sql })
    }

    pub(super) fn comparable(&self, expr: &Expr, scope: Scope) -> Option<Term> {
        self.term(expr, scope).filter(|term| is_comparable(&term.data_type))
    }

    fn term(&self, expr: &Expr, scope: Scope) -> Option<Term> {
        let constant = if let Expr::Literal { value, .. } = expr { Some(value.clone()) } else { None };
        Some(Term { sql: self.exact(expr, scope)?, data_type: self.query.type_of(expr), constant })
    }

    /// The exact form, which can stand as an operand without parentheses around it.
    pub(super) fn exact(&self, expr: &Expr, scope: Scope) -> Option<String> {
        if scope == Scope::Groups && self.query.group_by.as_ref()?.contains(expr) && !is_constant(expr) {
            return Some(self.dialect.grouped(self.exact(expr, Scope::Rows)?));
        }
        let each =
            |list: &[Expr]| list.iter().map(|expr| self.exact(expr, scope)).collect::<Option<Vec<_>>>();
        match expr {
            Expr::Column { table, column } if scope == Scope::Rows => {
                Some(self.dialect.exact(&self.column(*table, *column)))
            }
            Expr::Column { .. } | Expr::RowId { .. } => None,
            Expr::Literal { value, data_type } => {
                is_comparable(data_type).then(|| self.dialect.literal(value, data_type))?
            }
            Expr::Compare { op, left, right } => {
                Some(format!("({})", self.comparison(*op, left, right, scope)?))
            }
            Expr::And(list) => Some(format!("({})", all(each(list)?))),
            Expr::Or(list) => Some(format!("({})", any(each(list)?))),
            Expr::Not(operand) => Some(format!("(NOT {})", self.exact(operand, scope)?)),
            Expr::IsNull(operand) => Some(format!("({} IS NULL)", self.exact(operand, scope)?)),
            Expr::InList { operand, values } => {
                let Term { sql, data_type, .. } = self.comparable(operand, scope)?;
                let possible = |row: &&[Value]| self.dialect.literal(&row[0], &data_type).is_some();
                let rows: Vec<&[Value]> = values.chunks(1).filter(possible).collect();
                let operand = ListOperand { sql, data_type, part: 0, stored: None };
                Some(format!("({})", (!rows.is_empty()).then(|| self.among(&[operand], &rows, false))??))
            }
            Expr::Like { operand, pattern } => {
                let operand = self.term(operand, scope).filter(|term| term.data_type == DataType::Utf8)?;
                Some(format!("({})", self.dialect.like(&operand.sql, &normalize_pattern(pattern)?)?))
            }
            Expr::Arithmetic { op, left, right, data_type } => {
                self.arithmetic(*op, &self.term(left, scope)?, &self.term(right, scope)?, data_type)
            }
            Expr::Cast { operand, data_type } => self.cast(self.term(operand, scope)?, data_type),
            Expr::Case { branches, otherwise, data_type } => {
                let result = |expr| self.comparable(expr, scope).filter(|term| &term.data_type == data_type);
                let mut sql = "CASE".to_owned();
                for (when, then) in branches {
                    sql += &format!(" WHEN {} THEN {}", self.exact(when, scope)?, result(then)?.sql);
                }
                if let Some(otherwise) = otherwise {
                    sql += &format!(" ELSE {}", result(otherwise)?.sql);
                }
                (!branches.is_empty()).then(|| sql + " END")
            }
            Expr::Function { function, arguments, data_type } => {
                let arguments = arguments.iter().map(|argument| self.comparable(argument, scope));
                self.function(*function, arguments.collect::<Option<_>>()?, data_type)
            }
            Expr::Aggregate { function, argument, distinct, data_type } => (scope == Scope::Groups)
                .then(|| self.aggregate(*function, argument.as_deref(), *distinct, data_type))?,
        }
    }

    pub(super) fn comparison(
        &self,
        op: CompareOp,
        left: &Expr,
        right: &Expr,
        scope: Scope,
    ) -> Option<String> {
        let (left, right) = (self.comparable(left, scope)?, self.comparable(right, scope)?);
        let is_equality = matches!(op, CompareOp::Eq | CompareOp::NotEq | CompareOp::NotDistinct);
        if left.data_type != right.data_type || !(is_equality || self.is_orderable(&left.data_type)) {
            return None;
        }
        match op {
            CompareOp::NotDistinct => self.dialect.not_distinct(&left, &right),
            _ => Some(format!("{} {} {}", left.sql, comparison_sign(op), right.sql)),
        }
    }

    /// Floats stay in the engine: sources fail where it reaches infinity, or turn NaN into NULL.
    fn arithmetic(&self, op: ArithmeticOp, left: &Term, right: &Term, result: &DataType) -> Option<String> {
        let types = [&left.data_type, &right.data_type, result];
        let (left_scale, right_scale) = (scale_of(&left.data_type), scale_of(&right.data_type));
        let exact_scale = match op {
            ArithmeticOp::Multiply => left_scale.checked_add(right_scale),
            ArithmeticOp::Divide => None,
            _ => Some(left_scale.max(right_scale)),
        };
        let decimals = types.iter().all(|data_type| precision_and_scale(data_type).is_some());
        let allowed = types == [&DataType::Int64; 3] || (decimals && exact_scale == Some(scale_of(result)));
        allowed.then(|| self.dialect.arithmetic(op, left, right, result))?
    }

    fn cast(&self, operand: Term, to: &DataType) -> Option<String> {
        let from = &operand.data_type;
        let allowed = match (from, to) {
            _ if from == to => return Some(operand.sql),
            (_, DataType::Float64) if from.is_integer() => true,
            (DataType::Decimal128(precision, 0..), DataType::Float64) => *precision <= EXACT_FLOAT_DIGITS,
            (DataType::Date32, DataType::Timestamp(TimeUnit::Microsecond, zone)) => is_utc(zone),
            (
                DataType::Timestamp(TimeUnit::Microsecond, old),
                DataType::Timestamp(TimeUnit::Microsecond, new),
            ) => is_utc(old) && is_utc(new),
            _ => widens(from, to),
        };
        allowed.then(|| self.dialect.cast(&operand, to))?
    }

    fn function(&self, function: ScalarFunction, arguments: Vec<Term>, result: &DataType) -> Option<String> {
        let (first, rest) = arguments.split_first()?;
        let is_count = |term: &Term, least: i128| matches!(term.constant, Some(Value::Int(count)) if (least..=i128::from(i32::MAX / 2)).contains(&count));
        let allowed = match (function, &first.data_type, rest) {
            (ScalarFunction::Coalesce, ..) => {
                let parts: Vec<&str> = arguments.iter().map(|term| term.sql.as_str()).collect();
                let allowed = parts.len() <= 100 && arguments.iter().all(|term| &term.data_type == result);
                let sql = if rest.is_empty() {
                    first.sql.clone()
                } else {
                    format!("coalesce({})", parts.join(", "))
                };
                return allowed.then_some(sql);
            }
            (ScalarFunction::Abs, from, []) => from == result && from.is_numeric(),
            (ScalarFunction::CharLength, DataType::Utf8, []) => result.is_integer(),
            (ScalarFunction::Substring, DataType::Utf8, [start]) => is_count(start, 1),
            (ScalarFunction::Substring, DataType::Utf8, [start, length]) => {
                is_count(start, 1) && is_count(length, 0)
            }
            (ScalarFunction::Year | ScalarFunction::Month | ScalarFunction::Day, from, []) => {
                result.is_integer()
                    && (from == &DataType::Date32 || matches!(from, DataType::Timestamp(_, z) if is_utc(z)))
            }
            _ => false,
        };
        allowed.then(|| self.dialect.function(function, &arguments))?
    }

    fn aggregate(
        &self,
        function: AggregateFunction,
        argument: Option<&Expr>,
        distinct: bool,
        result: &DataType,
    ) -> Option<String> {
        let Some(argument) = argument else {
            return (function == AggregateFunction::Count).then(|| "count(*)".to_owned());
        };
        let term = self.term(argument, Scope::Rows)?;
        let from = &term.data_type;
        let allowed = match function {
            AggregateFunction::Count if distinct => {
                return Some(format!("count(DISTINCT {})", self.distinct_form(argument)?));
            }
            AggregateFunction::Count => return Some(format!("count({})", term.sql)),
            AggregateFunction::Sum if from.is_floating() => result == &DataType::Float64,
            AggregateFunction::Sum => {
                from.is_numeric()
                    && result.is_numeric()
                    && !result.is_floating()
                    && scale_of(from) == scale_of(result)
            }
            AggregateFunction::Min | AggregateFunction::Max => from == result && self.is_orderable(from),
        };
        allowed.then(|| self.dialect.aggregate(function, &term, distinct, result))?
    }
}

/// Drops each `\` that escapes an ordinary character. Systems disagree on one at the very end.
fn normalize_pattern(pattern: &str) -> Option<String> {
    let mut normal = String::new();
    let mut chars = pattern.chars();
    while let Some(c) = chars.next() {
        let meant = if c == '\\' { chars.next()? } else { c };
        if c == '\\' && matches!(meant, '%' | '_' | '\\') {
            normal.push('\\');
        }
        normal.push(meant);
    }
    Some(normal)
}
