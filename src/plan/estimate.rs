//! Carries histograms up a plan, one node at a time.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use arrow::array::{Array, AsArray};
use arrow::buffer::BooleanBuffer;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};
use datafusion::physical_expr::create_physical_expr;
use ladle_adapters::{CompareOp, Value};

use super::{ColumnId, Join, JoinKind, Node, Plan, PlanRef, Scan, exprs, mapping, values};
use crate::semantics;
use crate::stats::{Estimate, Predicate, RowSample};

/// The share of rows that a condition keeps when nothing is known of it.
const UNKNOWN_EQUALITY: f64 = 0.05;
const UNKNOWN_PATTERN: f64 = 0.1;
const UNKNOWN_CONDITION: f64 = 1.0 / 3.0;

pub(super) fn of_node(node: &Node, inputs: &[PlanRef]) -> Estimate {
    let input = || &inputs[0].estimate;
    let at_most = |rows: f64| input().scaled_to(rows.min(input().rows));
    match node {
        Node::Scan(scan) => scan.estimate.clone(),
        Node::Drawn { estimate, .. } => estimate.clone(),
        Node::Filter(conditions) => filtered(input(), conditions),
        Node::Join(join) if looks_up_row_ids(join, &inputs[1]) => input().clone(),
        Node::Join(join) => joined(join, input(), &inputs[1].estimate),
        Node::Aggregate { groups, .. } if groups.is_empty() => Estimate::new(1.0),
        Node::Aggregate { groups, .. } => {
            let (input, groups) = mapping::restate_all(input(), groups);
            let used: Vec<_> =
                groups.iter().flat_map(|(_, expr)| exprs::columns_of(expr)).map(|id| id.0).collect();
            renamed(input.group(&used), &groups)
        }
        Node::Union { output, branches, .. } => {
            let ids = |columns: &[ColumnId]| columns.iter().map(|id| id.0).collect::<Vec<_>>();
            let parts =
                inputs.iter().zip(branches).map(|(input, columns)| (input.estimate.clone(), ids(columns)));
            Estimate::union(&parts.collect::<Vec<_>>(), &ids(output))
        }
        Node::Stop(stop) => {
            at_most((stop.limit.estimate() as f64).min((input().rows - stop.skip as f64).max(0.0)))
        }
        Node::SortStop { limit, .. } | Node::Reservoir { size: limit, .. } => {
            at_most(limit.estimate() as f64)
        }
        Node::RankJoin(rank) => input().scaled_to(rank.join_rows.min(rank.limit.estimate() as f64)),
        Node::Bernoulli { chance, .. } => at_most(input().rows * chance),
        Node::Engine { template, .. } => Estimate::new(match template.as_ref() {
            LogicalPlan::EmptyRelation(empty) => f64::from(u8::from(empty.produce_one_row)),
            LogicalPlan::Values(values) => values.values.len() as f64,
            _ => inputs.iter().map(|input| input.rows()).fold(1.0, f64::max),
        }),
        // It can pass every row that its Stop holds back.
        Node::Restart => inputs[0].input().estimate.clone(),
        Node::Extend(definitions) => {
            let (input, definitions) = mapping::restate_all(input(), definitions);
            renamed(input, &definitions)
        }
        Node::Series(series) => input().scaled_to(input().rows * series.estimated_length()),
        Node::Sort(_)
        | Node::PercentOf(_)
        | Node::GroupSampleJoin { .. }
        | Node::CountCells { .. }
        | Node::Gather(_)
        | Node::Shuffle(_)
        | Node::Shared { .. } => input().clone(),
        Node::Received { .. } => Estimate::new(0.0),
    }
}

/// Columns that are other columns under a new id get their histograms.
fn renamed(estimate: Estimate, definitions: &[(ColumnId, Expr)]) -> Estimate {
    let copies =
        definitions.iter().filter_map(|(id, expr)| Some((id.0, column(expr).filter(|old| *old != id.0)?)));
    copies.fold(estimate, |estimate, (new, old)| estimate.with_copy(new, old))
}

pub(crate) fn filtered(estimate: &Estimate, conditions: &[Expr]) -> Estimate {
    let (mut tested, mut untested) = (Vec::new(), Vec::new());
    let mut estimate = estimate.clone();
    for condition in conditions {
        let predicate = predicate(&mapping::restate(&mut estimate, condition));
        match estimate.sample().and_then(|sample| test(sample, condition)) {
            Some(passed) => tested.push((predicate, passed)),
            None => untested.push(predicate),
        }
    }
    let estimate = if tested.is_empty() { estimate } else { estimate.filter_tested(&tested) };
    if untested.is_empty() { estimate } else { estimate.filter(&Predicate::And(untested)) }
}

/// The sampled rows that pass. `None` if the condition uses another column or fails on some row.
fn test(sample: &RowSample, condition: &Expr) -> Option<BooleanBuffer> {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(condition);
    sample.test(hash, |batch| {
        let schema = DFSchema::try_from(batch.schema()).ok().filter(|_| !condition.is_volatile())?;
        let planning = PhysicalPlanningContext::default();
        let compiled = create_physical_expr(condition, &schema, &ExecutionProps::new(), &planning).ok()?;
        let truth = compiled.evaluate(batch).ok()?.into_array(batch.num_rows()).ok()?;
        let truth = truth.as_boolean_opt()?;
        Some(truth.nulls().map_or_else(|| truth.values().clone(), |known| known.inner() & truth.values()))
    })
}

fn joined(join: &Join, left: &Estimate, right: &Estimate) -> Estimate {
    use ladle_adapters::JoinKind as Kind;
    let (mut left, mut right) = (left.clone(), right.clone());
    // Any other computed key has no histogram, and neither has this id.
    let id = |side: &mut Estimate, key: &Expr| column(&mapping::restate(side, key)).unwrap_or(u32::MAX);
    let on: Vec<_> = join.keys.iter().map(|(a, b)| (id(&mut left, a), id(&mut right, b))).collect();
    let (left, right) = (&left, &right);
    match join.kind {
        JoinKind::Mark(_) => left.clone(),
        JoinKind::Inner => filtered(&left.join(right, Kind::Inner, &on), &join.filter),
        JoinKind::Anti | JoinKind::NotIn if !join.filter.is_empty() => {
            left.scaled_to(left.join(right, Kind::Anti, &on).rows.max(left.rows * UNKNOWN_CONDITION))
        }
        kind => left.join(right, kind.at_source().unwrap_or(Kind::Anti), &on),
    }
}

/// Casts are taken to keep a column's distribution.
pub(crate) fn column(expr: &Expr) -> Option<u32> {
    match semantics::as_cast(expr) {
        Some((operand, to)) if to.is_numeric() => column(operand),
        _ => ColumnId::of(expr).map(|id| id.0),
    }
}

fn constant(expr: &Expr) -> Option<Value> {
    match expr {
        Expr::Literal(scalar, _) => values::of_scalar(scalar),
        _ => None,
    }
}

pub(crate) fn predicate(condition: &Expr) -> Predicate {
    let not = |predicate| Predicate::Not(Box::new(predicate));
    let negated_if = |negated: bool, predicate| if negated { not(predicate) } else { predicate };
    let is_null =
        |operand: &Expr| column(operand).map_or(Predicate::Opaque(UNKNOWN_EQUALITY), Predicate::IsNull);
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            Predicate::And(vec![predicate(left), predicate(right)])
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Predicate::Or(vec![predicate(left), predicate(right)])
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => comparison(left, *op, right),
        Expr::Not(operand) => not(predicate(operand)),
        Expr::IsTrue(operand) => predicate(operand),
        Expr::IsNull(operand) => is_null(operand),
        Expr::IsNotNull(operand) => not(is_null(operand)),
        Expr::Between(between) => {
            let low = comparison(&between.expr, Operator::GtEq, &between.low);
            let high = comparison(&between.expr, Operator::LtEq, &between.high);
            negated_if(between.negated, Predicate::And(vec![low, high]))
        }
        Expr::InList(list) => {
            let known = column(&list.expr).zip(list.list.iter().map(constant).collect());
            let guess = Predicate::Opaque((UNKNOWN_EQUALITY * list.list.len() as f64).min(0.5));
            negated_if(list.negated, known.map_or(guess, |(column, values)| Predicate::In { column, values }))
        }
        Expr::Like(like) => {
            let prefix = match (column(&like.expr), constant(&like.pattern)) {
                (Some(column), Some(Value::Text(pattern))) if !like.case_insensitive => pattern
                    .strip_suffix('%')
                    .filter(|prefix| !prefix.contains(['%', '_', '\\']))
                    .map(|prefix| Predicate::Prefix { column, prefix: prefix.to_owned() }),
                _ => None,
            };
            negated_if(like.negated, prefix.unwrap_or(Predicate::Opaque(UNKNOWN_PATTERN)))
        }
        Expr::Literal(value, _) => {
            Predicate::Opaque(f64::from(u8::from(*value == ScalarValue::Boolean(Some(true)))))
        }
        _ => match ColumnId::of(condition) {
            Some(id) => Predicate::Compare { column: id.0, op: CompareOp::Eq, value: Value::Bool(true) },
            None => Predicate::Opaque(UNKNOWN_CONDITION),
        },
    }
}

fn comparison(left: &Expr, operator: Operator, right: &Expr) -> Predicate {
    let Some(op) = exprs::compare_op(operator) else {
        return Predicate::Opaque(UNKNOWN_CONDITION);
    };
    match (column(left), constant(right), column(right), operator.swap()) {
        (Some(column), Some(value), ..) => Predicate::Compare { column, op, value },
        (Some(left), None, Some(right), _) => Predicate::Columns { left, op, right },
        (None, None, Some(_), Some(swapped)) if constant(left).is_some() => comparison(right, swapped, left),
        _ => Predicate::Opaque(match op {
            CompareOp::Eq | CompareOp::NotDistinct => UNKNOWN_EQUALITY,
            CompareOp::NotEq => 1.0 - UNKNOWN_EQUALITY,
            _ => UNKNOWN_CONDITION,
        }),
    }
}

/// Whether the join only adds columns to its left rows, by keys that no histogram describes.
fn looks_up_row_ids(join: &Join, right: &Plan) -> bool {
    let identifies = |scan: &Scan| {
        let key: Option<Vec<_>> = join.keys.iter().map(|(_, own)| ColumnId::of(own)).collect();
        let is_unknown = key.iter().flatten().all(|id| scan.estimate.histogram(id.0).is_none());
        is_unknown
            && scan
                .row_identity()
                .is_some_and(|identity| key.and_then(|key| scan.source_exprs(&key)) == Some(identity))
    };
    join.kind == JoinKind::Left && right.as_scan().is_some_and(identifies)
}
