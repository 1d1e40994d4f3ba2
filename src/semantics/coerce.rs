//! Gives one expression node, whose operands are settled, its meaning.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRewriter};
use datafusion::logical_expr::expr::{Case, InList, Like, ScalarFunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, binary_expr, lit};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;

use super::arithmetic::arithmetic;
use super::cast::cast;
use super::float::with_canonical_result;
use super::types::{Meeting, NO_COLUMNS, is_dated, read_text_literals, type_name, type_of, unify};
use super::typing::with_shallow_operands;
use crate::error::{EngineResult, Error, Result};

const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub(crate) fn coerce(expr: Expr) -> Result<Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => binary(*left, op, *right),
        Expr::Not(operand) => Ok(!condition(*operand)?),
        Expr::Negative(operand) if type_of(&operand)?.is_integer() => {
            arithmetic(lit(0i64), Operator::Minus, *operand)
        }
        Expr::Negative(operand) if type_of(&operand)?.is_floating() => {
            arithmetic(cast(lit(0i64), &type_of(&operand)?)?, Operator::Minus, *operand)
        }
        Expr::InList(InList { expr, list, negated }) => {
            let mut list = unify([*expr].into_iter().chain(list).collect(), Meeting::Comparison)?;
            Ok(list.remove(0).in_list(list, negated))
        }
        Expr::Case(choice) => case(choice),
        Expr::Like(like) => engine_rules(Expr::Like(with_backslash_escapes(like)?)),
        Expr::ScalarFunction(call) if call.name() == "round" && call.args.len() == 2 => round(call),
        Expr::ScalarFunction(call) => engine_rules(Expr::ScalarFunction(with_exact_arguments(call)?)),
        Expr::Alias(alias) => Ok(*alias.expr),
        other => engine_rules(other),
    }
}

pub(crate) fn binary(left: Expr, op: Operator, right: Expr) -> Result<Expr> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, Minus, NotEq, StringConcat};
    if op.is_logic_operator() {
        return Ok(binary_expr(condition(left)?, op, condition(right)?));
    }
    let (a, b) = (type_of(&left)?, type_of(&right)?);
    let is_number = |data_type: &DataType| data_type.is_numeric() || data_type.is_null();
    let (left, right) = match op {
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
            let (left, right) = both(unify(vec![left, right], Meeting::Comparison)?)?;
            return Ok(binary_expr(left, op, right));
        }
        _ if op.is_numerical_operators() && is_number(&a) && is_number(&b) => {
            return arithmetic(left, op, right);
        }
        _ if op.is_numerical_operators()
            && (a.is_string() || b.is_string())
            && (a.is_numeric() || b.is_numeric()) =>
        {
            let (left, right) = both(read_text_literals(vec![left, right], Meeting::Comparison)?)?;
            if type_of(&left)?.is_string() || type_of(&right)?.is_string() {
                return Err(Error::invalid(format!("cannot apply {op} to text: add a CAST")));
            }
            return arithmetic(left, op, right);
        }
        Minus if is_dated(&a) && (is_dated(&b) || b.is_string()) => {
            both(unify(vec![left, right], Meeting::Comparison)?)?
        }
        // Arrow would drop the hours.
        _ if a == DataType::Date32 && has_time_of_day(&right, &b) => (cast(left, &TIMESTAMP)?, right),
        _ if b == DataType::Date32 && has_time_of_day(&left, &a) => (left, cast(right, &TIMESTAMP)?),
        StringConcat if [&a, &b].iter().all(|side| !side.is_nested() && !side.is_binary()) => {
            (cast(left, &DataType::Utf8)?, cast(right, &DataType::Utf8)?)
        }
        _ => (left, right),
    };
    engine_rules(binary_expr(left, op, right))
        .map_err(|_| Error::invalid(format!("cannot apply {op} to {} and {}", type_name(&a), type_name(&b))))
}

/// Whether it is an interval that may not be a whole number of days.
fn has_time_of_day(value: &Expr, data_type: &DataType) -> bool {
    match value.as_literal() {
        Some(ScalarValue::IntervalMonthDayNano(Some(interval))) => interval.nanoseconds != 0,
        _ => matches!(data_type, DataType::Interval(_) | DataType::Duration(_)),
    }
}

/// A value where a truth value is needed. An integer is true unless it is zero.
pub(crate) fn condition(expr: Expr) -> Result<Expr> {
    match type_of(&expr)? {
        DataType::Boolean | DataType::Null => cast(expr, &DataType::Boolean),
        whole if whole.is_integer() => binary(expr, Operator::NotEq, lit(0i64)),
        other => {
            Err(Error::invalid(format!("expected a condition, found a value of type {}", type_name(&other))))
        }
    }
}

fn both(values: Vec<Expr>) -> Result<(Expr, Expr)> {
    <[Expr; 2]>::try_from(values).map(Into::into).map_err(|_| Error::internal("an operator lost an operand"))
}

/// DataFusion's own coercion, with its result brought back to the types that sources are read as.
fn engine_rules(expr: Expr) -> Result<Expr> {
    let expr = with_shallow_operands(expr, |expr| {
        Ok(TypeCoercionRewriter::new(&NO_COLUMNS).f_up(expr).lift()?.data)
    })?;
    let usual = match type_of(&expr)? {
        DataType::Utf8View | DataType::LargeUtf8 => DataType::Utf8,
        DataType::BinaryView | DataType::LargeBinary => DataType::Binary,
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone),
        DataType::Time32(_) | DataType::Time64(_) => DataType::Time64(TimeUnit::Microsecond),
        DataType::UInt64 if is_count(&expr) => DataType::Int64,
        DataType::Float32 | DataType::Float64 => return Ok(with_canonical_result(expr)),
        _ => return Ok(expr),
    };
    cast(expr, &usual)
}

fn is_count(expr: &Expr) -> bool {
    let name = match expr {
        Expr::WindowFunction(call) => call.fun.name(),
        Expr::AggregateFunction(call) => call.func.name(),
        Expr::ScalarFunction(call) => call.name(),
        _ => return false,
    };
    [
        "row_number",
        "rank",
        "dense_rank",
        "ntile",
        "approx_distinct",
        "regr_count",
        "cardinality",
        "array_length",
    ]
    .contains(&name)
}

fn case(choice: Case) -> Result<Expr> {
    let (tests, mut results): (Vec<_>, Vec<_>) =
        choice.when_then_expr.into_iter().map(|(test, result)| (*test, *result)).unzip();
    let (operand, tests) = match choice.expr {
        Some(operand) => {
            let mut tests = unify([*operand].into_iter().chain(tests).collect(), Meeting::Comparison)?;
            (Some(Box::new(tests.remove(0))), tests)
        }
        None => {
            // DataFusion studies each WHEN several times to learn whether the result can be NULL, which
            // multiplies where WHENs nest. It leaves those of `CASE TRUE WHEN ...` alone.
            let are_nested = tests.iter().any(|test| has_nested_cases(test, 2));
            (
                are_nested.then(|| Box::new(lit(true))),
                tests.into_iter().map(condition).collect::<Result<_>>()?,
            )
        }
    };
    results.extend(choice.else_expr.map(|otherwise| *otherwise));
    let mut results = unify(results, Meeting::Result)?.into_iter().map(Box::new);
    let branches = tests.into_iter().map(Box::new).zip(results.by_ref()).collect();
    Ok(Expr::Case(Case::new(operand, branches, results.next())))
}

/// Whether it holds this many CASEs, each in a WHEN of the one before.
fn has_nested_cases(expr: &Expr, levels: usize) -> bool {
    let starts_nest = |part: &Expr| match part {
        Expr::Case(case) => case.when_then_expr.iter().any(|(test, _)| has_nested_cases(test, levels - 1)),
        _ => false,
    };
    levels == 0 || expr.exists(|part| Ok(starts_nest(part))).unwrap_or(false)
}

/// Arrow's LIKE knows no other escape character.
fn with_backslash_escapes(like: Like) -> Result<Like> {
    let Some(escape) = like.escape_char.filter(|escape| *escape != '\\') else {
        return Ok(Like { escape_char: None, ..like });
    };
    let Expr::Literal(ScalarValue::Utf8(Some(written)), _) = &*like.pattern else {
        // The same change, made to each value of the pattern.
        let special = format!(r"(?s)\x{{{:x}}}(.)|(\\)", u32::from(escape));
        let arguments =
            vec![cast(*like.pattern, &DataType::Utf8)?, lit(special), lit(r"\${1}${2}"), lit("g")];
        let pattern = engine_rules(datafusion::functions::regex::regexp_replace().call(arguments))?;
        return Ok(Like { pattern: Box::new(pattern), escape_char: None, ..like });
    };
    let mut pattern = String::new();
    let mut chars = written.chars();
    while let Some(ch) = chars.next() {
        match ch {
            _ if ch == escape => {
                let escaped =
                    chars.next().ok_or_else(|| Error::invalid("the pattern ends with its escape"))?;
                pattern.extend(['\\', escaped]);
            }
            '\\' => pattern.push_str("\\\\"),
            _ => pattern.push(ch),
        }
    }
    Ok(Like { pattern: Box::new(lit(pattern)), escape_char: None, ..like })
}

/// A rounded decimal has fewer decimals if the digits are a literal, so its type must not be left to
/// change when they are folded into one.
fn round(mut call: ScalarFunction) -> Result<Expr> {
    let is_literal = call.args[1].as_literal().is_some_and(|digits| digits.data_type().is_integer());
    if is_literal {
        call.args[1] = cast(std::mem::take(&mut call.args[1]), &DataType::Int32)?;
    }
    let rounded = engine_rules(Expr::ScalarFunction(call))?;
    let data_type = type_of(&rounded)?;
    Ok(if is_literal || !data_type.is_decimal() {
        rounded
    } else {
        datafusion::logical_expr::cast(rounded, data_type)
    })
}

/// Settles the arguments that DataFusion would round, overflow or move to nanoseconds.
fn with_exact_arguments(ScalarFunction { func, args }: ScalarFunction) -> Result<ScalarFunction> {
    let cast_where = |args: Vec<Expr>, applies: fn(&DataType) -> bool, to: DataType| {
        args.into_iter().map(|arg| if applies(&type_of(&arg)?) { cast(arg, &to) } else { Ok(arg) }).collect()
    };
    let args = match func.name() {
        "coalesce" | "nvl" => unify(args, Meeting::Result),
        "greatest" | "least" | "nullif" => unify(args, Meeting::Comparison),
        "power" | "log" => cast_where(args, DataType::is_numeric, DataType::Float64),
        "abs" => cast_where(args, DataType::is_signed_integer, DataType::Int64),
        "concat" | "concat_ws" => cast_where(args, |own| own.is_decimal() || is_dated(own), DataType::Utf8),
        "date_trunc" | "date_bin" => cast_where(args, |own| *own == DataType::Date32, TIMESTAMP),
        _ => Ok(args),
    }?;
    Ok(ScalarFunction { func, args })
}
