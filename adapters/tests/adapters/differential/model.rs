//! The engine's meaning of a query, computed the plainest way from plain scans.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use chrono::Datelike;
use ladle_adapters::arrow::datatypes::DataType;
use ladle_adapters::{
    AggregateFunction, ArithmeticOp, CompareOp, Expr, JoinKind, Relation, ScalarFunction, SourceQuery, Value,
};

use crate::support::Rows;

const MICROS_PER_DAY: i64 = 86_400_000_000;

/// A row of each table, or none where an outer join found no match.
type Tuple<'a> = Vec<Option<&'a [Value]>>;

/// The result in order and without its limit: each row's sort keys, then its outputs.
pub fn run(query: &SourceQuery, tables: &[&Rows]) -> Vec<(Vec<Value>, Vec<Value>)> {
    let mut tuples = join(&query.from, tables);
    tuples.retain(|tuple| holds(&query.filters, std::slice::from_ref(tuple)));
    let each = |exprs: &[Expr], tuple: &Tuple| {
        exprs.iter().map(|e| value(e, std::slice::from_ref(tuple))).collect::<Vec<_>>()
    };
    if let Some(keys) = &query.keys {
        tuples.retain(|tuple| keys.values.contains(&each(&keys.exprs, tuple)));
    }
    let groups: Vec<Vec<Tuple>> = match &query.group_by {
        None => tuples.into_iter().map(|tuple| vec![tuple]).collect(),
        Some(exprs) if exprs.is_empty() => vec![tuples],
        Some(exprs) => {
            let mut groups = BTreeMap::<_, Vec<_>>::new();
            tuples.into_iter().for_each(|tuple| groups.entry(each(exprs, &tuple)).or_default().push(tuple));
            groups.into_values().collect()
        }
    };
    let row = |group: &Vec<Tuple>| -> (Vec<Value>, Vec<Value>) {
        let keys = query.order_by.iter().map(|key| value(&key.expr, group)).collect();
        (keys, query.outputs.iter().map(|output| value(&output.expr, group)).collect())
    };
    let mut rows: Vec<_> = groups.iter().filter(|group| holds(&query.having, group)).map(row).collect();
    rows.sort_by(|(a, _), (b, _)| {
        let orders = query.order_by.iter().zip(a.iter().zip(b)).map(|(key, (a, b))| {
            let is_reversed = if a.is_null() || b.is_null() { !key.nulls_first } else { key.descending };
            if is_reversed { b.cmp(a) } else { a.cmp(b) }
        });
        orders.fold(Ordering::Equal, Ordering::then)
    });
    rows
}

fn join<'a>(relation: &Relation, tables: &[&'a Rows]) -> Vec<Tuple<'a>> {
    let (kind, left, right, on) = match relation {
        Relation::Table(table) => {
            let tuple =
                |row: &'a Vec<Value>| (0..tables.len()).map(|t| (t == *table).then_some(&row[..])).collect();
            return tables[*table].iter().map(tuple).collect();
        }
        Relation::Join { kind, left, right, on } => (*kind, join(left, tables), join(right, tables), on),
        _ => unimplemented!(),
    };
    let pair = |a: &Tuple<'a>, b: &Tuple<'a>| {
        let tuple: Tuple = a.iter().zip(b).map(|(a, b)| a.or(*b)).collect();
        holds(on, std::slice::from_ref(&tuple)).then_some(tuple)
    };
    let mut result = Vec::new();
    for a in &left {
        let matches: Vec<Tuple> = right.iter().filter_map(|b| pair(a, b)).collect();
        match (kind, matches.is_empty()) {
            (JoinKind::Semi, false) | (JoinKind::Anti | JoinKind::Left | JoinKind::Full, true) => {
                result.push(a.clone())
            }
            (JoinKind::Semi | JoinKind::Anti, _) => {}
            _ => result.extend(matches),
        }
    }
    if kind == JoinKind::Full {
        result.extend(right.iter().filter(|b| left.iter().all(|a| pair(a, b).is_none())).cloned());
    }
    result
}

fn holds(conditions: &[Expr], group: &[Tuple]) -> bool {
    conditions.iter().all(|condition| value(condition, group) == Value::Bool(true))
}

fn value(expr: &Expr, group: &[Tuple]) -> Value {
    let operands = || expr.operands().into_iter().map(|operand| value(operand, group)).collect::<Vec<_>>();
    match expr {
        Expr::Column { table, column } => group[0][*table].map_or(Value::Null, |row| row[*column].clone()),
        Expr::Literal { value, .. } => value.clone(),
        Expr::And(_) | Expr::Or(_) => {
            let (decisive, operands) = (matches!(expr, Expr::Or(_)), operands());
            let found =
                [Value::Bool(decisive), Value::Null].into_iter().find(|value| operands.contains(value));
            found.unwrap_or(Value::Bool(!decisive))
        }
        Expr::IsNull(operand) => Value::Bool(value(operand, group).is_null()),
        Expr::Compare { op: CompareOp::NotDistinct, left, right } => {
            Value::Bool(value(left, group) == value(right, group))
        }
        Expr::Case { branches, otherwise, .. } => {
            let chosen = branches.iter().find(|(when, _)| value(when, group) == Value::Bool(true));
            chosen
                .map(|(_, then)| then)
                .or(otherwise.as_deref())
                .map_or(Value::Null, |expr| value(expr, group))
        }
        Expr::Function { function: ScalarFunction::Coalesce, .. } => {
            operands().into_iter().find(|value| !value.is_null()).unwrap_or(Value::Null)
        }
        Expr::Aggregate { function, argument: Some(argument), distinct, .. } => {
            let values = group.chunks(1).map(|tuple| value(argument, tuple)).filter(|value| !value.is_null());
            let values: Vec<Value> =
                if *distinct { BTreeSet::from_iter(values).into_iter().collect() } else { values.collect() };
            let result = match function {
                AggregateFunction::Count => Some(Value::Int(values.len() as i128)),
                AggregateFunction::Sum => {
                    values.into_iter().reduce(|a, b| arithmetic(ArithmeticOp::Add, &a, &b))
                }
                AggregateFunction::Min => values.into_iter().min(),
                _ => values.into_iter().max(),
            };
            result.unwrap_or(Value::Null)
        }
        Expr::Aggregate { .. } => Value::Int(group.len() as i128),
        _ => Some(operands())
            .filter(|all| !all.contains(&Value::Null))
            .map_or(Value::Null, |all| strict(expr, &all)),
    }
}

/// An expression that is NULL when any operand is, on operands that are not.
fn strict(expr: &Expr, operands: &[Value]) -> Value {
    match (expr, operands) {
        (Expr::Not(_), [Value::Bool(operand)]) => Value::Bool(!operand),
        (Expr::Compare { op, .. }, [a, b]) => Value::Bool(match op {
            CompareOp::Eq => a == b,
            CompareOp::NotEq => a != b,
            CompareOp::Lt => a < b,
            CompareOp::LtEq => a <= b,
            CompareOp::Gt => a > b,
            _ => a >= b,
        }),
        (Expr::InList { values, .. }, [operand]) => Value::Bool(values.contains(operand)),
        (Expr::Like { pattern, .. }, [Value::Text(text)]) => {
            Value::Bool(like(&text.chars().collect::<Vec<_>>(), &pattern.chars().collect::<Vec<_>>()))
        }
        (Expr::Arithmetic { op, .. }, [a, b]) => arithmetic(*op, a, b),
        (
            Expr::Cast { data_type: DataType::Float64, .. },
            [number @ (Value::Int(_) | Value::Decimal(..))],
        ) => Value::Float(digits(number).0 as f64 / 10f64.powi(digits(number).1.into())),
        (Expr::Cast { data_type: DataType::Timestamp(..), .. }, [Value::Date(days)]) => {
            Value::Timestamp(i64::from(*days) * MICROS_PER_DAY)
        }
        (Expr::Cast { .. }, [widened]) => widened.clone(),
        (Expr::Function { function, .. }, _) => match (function, operands) {
            (ScalarFunction::Abs, [number]) => Value::decimal(digits(number).0.abs(), digits(number).1),
            (ScalarFunction::CharLength, [Value::Text(text)]) => Value::Int(text.chars().count() as i128),
            (ScalarFunction::Substring, [Value::Text(text), Value::Int(start), Value::Int(length)]) => {
                Value::Text(text.chars().skip(*start as usize - 1).take(*length as usize).collect())
            }
            (_, [Value::Timestamp(micros)]) => {
                strict(expr, &[Value::Date(micros.div_euclid(MICROS_PER_DAY) as i32)])
            }
            (_, [Value::Date(days)]) => {
                chrono::NaiveDate::from_epoch_days(*days).map_or(Value::Null, |date| {
                    Value::Int(match function {
                        ScalarFunction::Year => date.year().into(),
                        ScalarFunction::Month => date.month().into(),
                        _ => date.day().into(),
                    })
                })
            }
            _ => unimplemented!("{expr:?}"),
        },
        _ => unimplemented!("{expr:?} of {operands:?}"),
    }
}

fn digits(number: &Value) -> (i128, u8) {
    match number {
        Value::Int(int) => (*int, 0),
        Value::Decimal(digits, scale) => (*digits, *scale),
        _ => unimplemented!("{number:?}"),
    }
}

fn arithmetic(op: ArithmeticOp, left: &Value, right: &Value) -> Value {
    let ((a, a_scale), (b, b_scale)) = (digits(left), digits(right));
    let scale = a_scale.max(b_scale);
    let (x, y) = (a * 10i128.pow((scale - a_scale).into()), b * 10i128.pow((scale - b_scale).into()));
    match op {
        ArithmeticOp::Add => Value::decimal(x + y, scale),
        ArithmeticOp::Subtract => Value::decimal(x - y, scale),
        ArithmeticOp::Multiply => Value::decimal(a * b, a_scale + b_scale),
        ArithmeticOp::Divide => Value::Int(x / y),
        _ => Value::decimal(x % y, scale),
    }
}

fn like(text: &[char], pattern: &[char]) -> bool {
    match pattern {
        [] => text.is_empty(),
        ['%', rest @ ..] => (0..=text.len()).any(|skip| like(&text[skip..], rest)),
        ['_', rest @ ..] => !text.is_empty() && like(&text[1..], rest),
        ['\\', wanted, rest @ ..] | [wanted, rest @ ..] => {
            text.first() == Some(wanted) && like(&text[1..], rest)
        }
    }
}
