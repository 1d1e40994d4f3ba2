//! Folds constants, and brings conditions to the form `column op literal` that sources can use.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, ScalarValue};
use datafusion::logical_expr::expr::{Case, InList, Like, ScalarFunction};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Limit, LogicalPlan, Operator, binary_expr, lit,
};
use datafusion::physical_expr::create_physical_expr;

use super::SharedUses;
use crate::bind::exprs::{all_of, any_of, conjuncts, disjuncts, is_never_true, map_operands, size, truth};
use crate::bind::nodes::{Draw, Shared, as_node};
use crate::bind::state::state;
use crate::error::{EngineResult, Error, Result};
use crate::semantics::{Pick, as_cast, convert_scalar, is_lossless};

/// Their own rewrites ignore NULL and invalid arguments.
const UNSOUND_REWRITES: &[&str] = &["log", "power"];

/// `coalesce` becomes a CASE that names each argument twice, so nesting would double it at each level.
const MOST_COPIED_PARTS: usize = 64;

/// A constant of more bytes or elements than this is left for the rows that need it.
const MOST_FOLDED: usize = 1 << 20;

/// Their results can be as large as the product of their arguments' sizes.
const GROWING_FUNCTIONS: &[&str] = &[
    "array_repeat",
    "array_resize",
    "array_to_string",
    "lpad",
    "regexp_replace",
    "repeat",
    "replace",
    "rpad",
];

/// Whole numbers below this are exact as 64-bit floats.
const EXACT_FLOATS: f64 = (1u64 << 53) as f64;

pub(in crate::bind) struct Simplifier {
    /// Holds the one moment at which the statement runs.
    context: SimplifyContext,
    /// The value of each placeholder evaluated so far.
    pub values: HashMap<String, ScalarValue>,
}

impl Simplifier {
    pub fn new() -> Self {
        let context = SimplifyContext::builder().with_config_options(Arc::clone(state().config_options()));
        Self { context: context.with_current_time().build(), values: HashMap::new() }
    }

    /// Also settles limits, and drops a [`Shared`] that has only one use.
    pub(super) fn plan(&self, plan: LogicalPlan, shared: &SharedUses) -> Result<LogicalPlan> {
        let simplified = plan.transform_up(|node| {
            let schema = match &node.inputs()[..] {
                [] => Arc::new(DFSchema::empty()),
                [left, right, ..] if matches!(node, LogicalPlan::Join(_)) => {
                    Arc::new(left.schema().join(right.schema())?)
                }
                [input, ..] => Arc::clone(input.schema()),
            };
            let simplify = |expr| self.expr(expr, &schema).map(Transformed::yes).map_err(Error::into_engine);
            let node = node.map_expressions(simplify)?.data;
            settle(node, shared).map(Transformed::yes).map_err(Error::into_engine)
        });
        Ok(simplified.lift()?.data)
    }

    pub fn expr(&self, expr: Expr, schema: &DFSchemaRef) -> Result<Expr> {
        let expr = match expr {
            Expr::Column(_) | Expr::Literal(..) => return Ok(expr),
            Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. }) => {
                return self.and(conjuncts(expr), schema);
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => return self.or(disjuncts(expr), schema),
            _ => map_operands(expr, |operand| self.expr(operand, schema))?,
        };
        Ok(match fold(expr) {
            Expr::Placeholder(placeholder) => match self.values.get(&placeholder.id) {
                Some(value) => lit(value.clone()),
                None => return Err(Error::internal("a subquery was not evaluated")),
            },
            Expr::ScalarFunction(call) => self.call(call, schema)?,
            Expr::Not(operand) => negate(*operand),
            Expr::BinaryExpr(binary) => comparison(binary, schema)?,
            Expr::InList(list) => in_list(list, schema)?,
            Expr::Case(case) => drop_settled_branches(case, schema)?,
            Expr::Like(like) => plain_pattern(like),
            other => other,
        })
    }

    /// Some functions, such as `now` and `coalesce`, exist only as their rewrites.
    fn call(&self, ScalarFunction { func, args }: ScalarFunction, schema: &DFSchemaRef) -> Result<Expr> {
        if UNSOUND_REWRITES.contains(&func.name()) {
            return Ok(Expr::ScalarFunction(ScalarFunction { func, args }));
        }
        if matches!(func.name(), "coalesce" | "nvl") && args.iter().any(|arg| size(arg) > MOST_COPIED_PARTS) {
            return Ok(Pick::FirstNotNull { of: args.len() }
                .function(args[0].get_type(schema).lift()?)
                .call(args));
        }
        let context = SimplifyContext::builder()
            .with_config_options(Arc::clone(self.context.config_options()))
            .with_query_execution_start_time(self.context.query_execution_start_time())
            .with_schema(Arc::clone(schema));
        match func.simplify(args.clone(), &context.build()).lift()? {
            ExprSimplifyResult::Simplified(Expr::ScalarFunction(same)) if same.func == func => {
                Ok(Expr::ScalarFunction(same))
            }
            ExprSimplifyResult::Simplified(rewritten) => self.expr(rewritten, schema),
            ExprSimplifyResult::Original(_) => Ok(Expr::ScalarFunction(ScalarFunction { func, args })),
        }
    }

    fn and(&self, parts: Vec<Expr>, schema: &DFSchemaRef) -> Result<Expr> {
        let mut kept = Vec::new();
        for part in parts {
            let part = self.expr(part, schema)?;
            match truth(&part) {
                Some(false) => return Ok(part),
                Some(true) => {}
                None => kept.extend(conjuncts(part)),
            }
        }
        Ok(all_of(kept).unwrap_or(lit(true)))
    }

    /// `(a AND b) OR (a AND c)` becomes `a AND (b OR c)`, which can reveal a join key.
    fn or(&self, parts: Vec<Expr>, schema: &DFSchemaRef) -> Result<Expr> {
        let mut arms = Vec::new();
        for part in parts {
            let part = self.expr(part, schema)?;
            match truth(&part) {
                Some(true) => return Ok(part),
                Some(false) => {}
                None => arms.push(conjuncts(part)),
            }
        }
        let is_common = |part: &&Expr| !part.is_volatile() && arms.iter().all(|arm| arm.contains(part));
        let mut common: Vec<_> = arms.first().into_iter().flatten().filter(is_common).cloned().collect();
        let rests = arms
            .into_iter()
            .map(|arm| all_of(arm.into_iter().filter(|part| !common.contains(part)).collect()));
        if let Some(rests) = rests.collect::<Option<Vec<_>>>() {
            common.extend(any_of(rests));
        }
        Ok(all_of(common).unwrap_or(lit(false)))
    }

    /// The value of an expression without columns, volatile or not.
    pub fn evaluate(&self, expr: Expr) -> Result<ScalarValue> {
        evaluate(&self.expr(expr, &Arc::new(DFSchema::empty()))?)
    }
}

fn settle(node: LogicalPlan, shared: &SharedUses) -> Result<LogicalPlan> {
    if let Some(draw) = as_node::<Draw>(&node) {
        return draw.clone().settle();
    }
    if let Some(Shared { input, .. }) = as_node(&node).filter(|node: &&Shared| !shared.is_repeated(node.id)) {
        return Ok(input.clone());
    }
    let LogicalPlan::Limit(Limit { skip, fetch, input }) = node else { return Ok(node) };
    let (skip, fetch) =
        (skip.filter(|skip| **skip != lit(0i64)), fetch.filter(|fetch| **fetch != lit(i64::MAX)));
    Ok(match (&skip, &fetch) {
        (None, None) => Arc::unwrap_or_clone(input),
        _ => LogicalPlan::Limit(Limit { skip, fetch, input }),
    })
}

fn evaluate(expr: &Expr) -> Result<ScalarValue> {
    let schema = DFSchema::empty();
    let options = RecordBatchOptions::new().with_row_count(Some(1));
    let row = RecordBatch::try_new_with_options(Arc::clone(schema.inner()), Vec::new(), &options)?;
    let physical =
        create_physical_expr(expr, &schema, state().execution_props(), &PhysicalPlanningContext::default());
    let value = physical.and_then(|physical| physical.evaluate(&row)?.into_array(1));
    value.and_then(|value| ScalarValue::try_from_array(&value, 0)).lift()
}

/// What fails is left for the rows that reach it, since a CASE may guard it.
fn fold(expr: Expr) -> Expr {
    let mut is_constant = !expr.is_volatile_node()
        && !matches!(
            expr,
            Expr::Alias(_) | Expr::AggregateFunction(_) | Expr::WindowFunction(_) | Expr::Placeholder(_)
        );
    let _ = expr.apply_children(|operand| {
        is_constant &= matches!(operand, Expr::Literal(..));
        Ok(TreeNodeRecursion::Continue)
    });
    if !is_constant || may_be_huge(&expr) {
        return expr;
    }
    evaluate(&expr).ok().filter(|value| value.size() <= MOST_FOLDED).map_or(expr, lit)
}

/// Whether a call on literals could give far more than they hold.
fn may_be_huge(expr: &Expr) -> bool {
    let Expr::ScalarFunction(call) = expr else { return false };
    let size = |value: &ScalarValue| match (value.try_as_str(), value.data_type().is_integer()) {
        (Some(text), _) => text.map_or(0, str::len),
        (_, true) => match value.cast_to(&DataType::UInt32) {
            Ok(ScalarValue::UInt32(count)) => count.unwrap_or(0) as usize,
            _ => usize::MAX,
        },
        _ => value.size(),
    };
    let sizes = call.args.iter().filter_map(Expr::as_literal).map(|value| size(value).max(1));
    matches!(call.name(), "generate_series" | "range")
        || GROWING_FUNCTIONS.contains(&call.name()) && sizes.fold(1, usize::saturating_mul) > MOST_FOLDED
}

#[recursive::recursive]
fn negate(expr: Expr) -> Expr {
    match expr {
        Expr::Not(operand) => *operand,
        Expr::IsNull(operand) => Expr::IsNotNull(operand),
        Expr::IsNotNull(operand) => Expr::IsNull(operand),
        Expr::InList(list) => Expr::InList(InList { negated: !list.negated, ..list }),
        Expr::Like(like) => Expr::Like(Like { negated: !like.negated, ..like }),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (op, op.negate()) {
            (Operator::And, _) => negate(*left).or(negate(*right)),
            (Operator::Or, _) => negate(*left).and(negate(*right)),
            (_, Some(opposite)) => binary_expr(*left, opposite, *right),
            (_, None) => !binary_expr(*left, op, *right),
        },
        other => fold(!other),
    }
}

fn comparison(BinaryExpr { left, op, right }: BinaryExpr, schema: &DFSchema) -> Result<Expr> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let (operand, op, value) = match (*left, op.swap(), *right) {
        (left, _, right) if !matches!(op, Eq | NotEq | Lt | LtEq | Gt | GtEq) => {
            return Ok(binary_expr(left, op, right));
        }
        (operand, _, Expr::Literal(value, _)) => (operand, op, value),
        (Expr::Literal(value, _), Some(swapped), operand) => (operand, swapped, value),
        (left, _, right) => return Ok(binary_expr(left, op, right)),
    };
    if value.is_null() {
        return Ok(lit(ScalarValue::Boolean(None)));
    }
    let Some((inner, narrowed, rounding)) = narrow(&operand, &value, schema) else {
        return Ok(binary_expr(operand, op, lit(value)));
    };
    // No value of the narrow type lies between the literal and its rounded form.
    let op = match (rounding, op) {
        (Ordering::Equal, _) => op,
        (Ordering::Less, Gt | GtEq) => Gt,
        (Ordering::Less, Lt | LtEq) => LtEq,
        (Ordering::Greater, Gt | GtEq) => GtEq,
        (Ordering::Greater, Lt | LtEq) => Lt,
        _ => return Ok(binary_expr(operand, op, lit(value))),
    };
    comparison(BinaryExpr::new(Box::new(inner.clone()), op, Box::new(lit(narrowed))), schema)
}

/// For a widening cast and a literal: the cast's operand, the literal in its type, and which way
/// that rounded it.
fn narrow<'a>(
    cast: &'a Expr,
    value: &ScalarValue,
    schema: &DFSchema,
) -> Option<(&'a Expr, ScalarValue, Ordering)> {
    let (inner, wide) = as_cast(cast)?;
    let own = inner.get_type(schema).ok()?;
    let is_small_float = matches!(value, ScalarValue::Float64(Some(float)) if float.abs() < EXACT_FLOATS);
    if !(is_lossless(&own, wide) || own.is_integer() && is_small_float) {
        return None;
    }
    let narrowed = convert_scalar(value, &own).ok()?;
    let rounding = match (convert_scalar(&narrowed, wide).ok()?, value) {
        (ScalarValue::Float64(back), ScalarValue::Float64(value)) => back.partial_cmp(value)?,
        (back, value) => back.partial_cmp(value)?,
    };
    Some((inner, narrowed, rounding))
}

fn in_list(InList { expr, mut list, negated }: InList, schema: &DFSchema) -> Result<Expr> {
    if list.len() == 1 {
        let op = if negated { Operator::NotEq } else { Operator::Eq };
        return comparison(BinaryExpr::new(expr, op, Box::new(list.remove(0))), schema);
    }
    let exact = |value: &Expr| match narrow(&expr, value.as_literal()?, schema)? {
        (_, narrowed, Ordering::Equal) => Some(lit(narrowed)),
        _ => None,
    };
    Ok(match as_cast(&expr).zip(list.iter().map(exact).collect::<Option<Vec<_>>>()) {
        Some(((inner, _), narrowed)) => inner.clone().in_list(narrowed, negated),
        None => expr.in_list(list, negated),
    })
}

fn drop_settled_branches(mut case: Case, schema: &DFSchema) -> Result<Expr> {
    if case.expr.is_some() || !case.when_then_expr.iter().any(|(test, _)| matches!(**test, Expr::Literal(..)))
    {
        return Ok(Expr::Case(case));
    }
    let data_type: DataType = case.when_then_expr[0].1.get_type(schema).lift()?;
    case.when_then_expr.retain(|(test, _)| !is_never_true(test));
    if let Some(last) = case.when_then_expr.iter().position(|(test, _)| truth(test) == Some(true)) {
        case.else_expr = case.when_then_expr.drain(last..).next().map(|(_, result)| result);
    }
    match case.else_expr {
        _ if !case.when_then_expr.is_empty() => Ok(Expr::Case(case)),
        Some(otherwise) => Ok(*otherwise),
        None => ScalarValue::try_new_null(&data_type).map(lit).lift(),
    }
}

fn plain_pattern(like: Like) -> Expr {
    match &*like.pattern {
        Expr::Literal(ScalarValue::Utf8(Some(text)), _)
            if !like.case_insensitive && !text.contains(['%', '_', '\\']) =>
        {
            binary_expr(*like.expr, if like.negated { Operator::NotEq } else { Operator::Eq }, *like.pattern)
        }
        _ => Expr::Like(like),
    }
}
