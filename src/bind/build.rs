//! Builds plan nodes. Each takes typed or local expressions, and localizes them to its input.
//!
//! Every column that a node can see has a name of its own, from [`Names`]. So an expression means the
//! same wherever it is moved, and what users call a column is the scope's business alone.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{
    Column, DFSchema, DFSchemaRef, JoinConstraint, JoinType, NullEquality, TableReference,
};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Aggregate, EmptyRelation, Expr, ExprSchemable, Filter, Join, Limit, LogicalPlan, Projection, Sort,
    SortExpr, Union, Window, cast,
};

use super::exprs::{all_of, is_within, localize, named};
use crate::error::{EngineResult, Result};

/// Hands out the names and ids of one statement.
#[derive(Default)]
pub(super) struct Names {
    last: u64,
    tables: HashSet<String>,
}

impl Names {
    pub fn id(&mut self) -> u64 {
        self.last += 1;
        self.last
    }

    pub fn column(&mut self, label: &str) -> Column {
        Column::new(Some(TableReference::bare(format!("#{}", self.id()))), label)
    }

    /// The label itself, the first time that it is asked for.
    pub fn table(&mut self, label: &str) -> TableReference {
        let is_free = !label.contains('#') && self.tables.insert(label.to_owned());
        TableReference::bare(if is_free { label.to_owned() } else { format!("{label}#{}", self.id()) })
    }
}

type QualifiedField = (Option<TableReference>, FieldRef);

pub(super) fn schema(fields: impl IntoIterator<Item = QualifiedField>) -> Result<DFSchemaRef> {
    DFSchema::new_with_metadata(fields.into_iter().collect(), HashMap::new()).map(Arc::new).lift()
}

pub(super) fn field(column: &Column, data_type: DataType, nullable: bool) -> QualifiedField {
    (column.relation.clone(), Arc::new(Field::new(&column.name, data_type, nullable)))
}

fn fields(plan: &LogicalPlan, force_nullable: bool) -> impl Iterator<Item = QualifiedField> {
    plan.schema().iter().map(move |(table, field)| match force_nullable && !field.is_nullable() {
        true => (table.cloned(), Arc::new(Field::clone(field).with_nullable(true))),
        false => (table.cloned(), Arc::clone(field)),
    })
}

pub(super) fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

fn localize_all(exprs: Vec<Expr>, input: &LogicalPlan) -> Result<Vec<Expr>> {
    exprs.into_iter().map(|expr| localize(expr, input.schema())).collect()
}

pub(super) fn one_row() -> LogicalPlan {
    LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: true, schema: Arc::new(DFSchema::empty()) })
}

pub(super) fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    let exprs = localize_all(exprs, &input)?;
    let known = input.schema();
    let is_unchanged = |(expr, (table, field)): (&Expr, (Option<&TableReference>, &FieldRef))| {
        expr.try_as_col()
            .is_some_and(|column| column.relation.as_ref() == table && column.name == *field.name())
    };
    if exprs.len() == known.fields().len() && exprs.iter().zip(known.iter()).all(is_unchanged) {
        return Ok(input);
    }
    let fields: Result<Vec<_>> = exprs.iter().map(|expr| expr.to_field(known).lift()).collect();
    Projection::try_new_with_schema(exprs, Arc::new(input), schema(fields?)?)
        .map(LogicalPlan::Projection)
        .lift()
}

/// Keeps all columns, and adds named ones.
pub(super) fn extend(input: LogicalPlan, added: Vec<Expr>) -> Result<LogicalPlan> {
    if added.is_empty() {
        return Ok(input);
    }
    let exprs = [columns(&input), added].concat();
    project(input, exprs)
}

pub(super) fn filter(input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match all_of(localize_all(conditions, &input)?) {
        Some(condition) => Filter::try_new(condition, Arc::new(input)).map(LogicalPlan::Filter).lift(),
        None => Ok(input),
    }
}

/// The joins that the binder makes. A right join is a left join with its inputs swapped.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
    /// An anti join on one equality, with the meaning that NOT IN gives to NULLs.
    NotIn,
    /// Adds a column that tells whether the left row has a match.
    Mark(Column),
}

impl JoinKind {
    pub fn of(join: &Join) -> Self {
        match join.join_type {
            JoinType::Left => Self::Left,
            JoinType::Full => Self::Full,
            JoinType::LeftSemi => Self::Semi,
            JoinType::LeftAnti if join.null_aware => Self::NotIn,
            JoinType::LeftAnti => Self::Anti,
            JoinType::LeftMark => {
                Self::Mark(join.schema.qualified_field(join.left.schema().fields().len()).into())
            }
            _ => Self::Inner,
        }
    }
}

/// All conditions go into the join's filter. The filter pass finds the keys among them.
pub(super) fn join(left: LogicalPlan, kind: &JoinKind, right: LogicalPlan, on: Vec<Expr>) -> Result<Join> {
    let filter = all_of(localize_all(localize_all(on, &left)?, &right)?);
    let (join_type, added): (_, Vec<_>) = match kind {
        JoinKind::Inner => (JoinType::Inner, fields(&right, false).collect()),
        JoinKind::Left => (JoinType::Left, fields(&right, true).collect()),
        JoinKind::Full => (JoinType::Full, fields(&right, true).collect()),
        JoinKind::Semi => (JoinType::LeftSemi, Vec::new()),
        JoinKind::Anti | JoinKind::NotIn => (JoinType::LeftAnti, Vec::new()),
        JoinKind::Mark(mark) => (JoinType::LeftMark, vec![field(mark, DataType::Boolean, false)]),
    };
    Ok(Join {
        schema: schema(fields(&left, *kind == JoinKind::Full).chain(added))?,
        left: Arc::new(left),
        right: Arc::new(right),
        on: Vec::new(),
        filter,
        join_type,
        join_constraint: JoinConstraint::On,
        null_equality: NullEquality::NullEqualsNothing,
        null_aware: *kind == JoinKind::NotIn,
    })
}

pub(super) fn joined(
    left: LogicalPlan,
    kind: &JoinKind,
    right: LogicalPlan,
    on: Vec<Expr>,
) -> Result<LogicalPlan> {
    join(left, kind, right, on).map(LogicalPlan::Join)
}

pub(super) fn aggregate(input: LogicalPlan, groups: Vec<Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
    if groups.is_empty() && calls.is_empty() {
        return Ok(one_row());
    }
    let (groups, calls) = (localize_all(groups, &input)?, localize_all(calls, &input)?);
    Aggregate::try_new(Arc::new(input), groups, calls).map(LogicalPlan::Aggregate).lift()
}

pub(super) fn distinct(input: LogicalPlan) -> Result<LogicalPlan> {
    let groups = columns(&input);
    aggregate(input, groups, Vec::new())
}

/// The calls must agree on their partitions and order.
pub(super) fn window(input: LogicalPlan, calls: Vec<Expr>) -> Result<LogicalPlan> {
    if calls.is_empty() {
        return Ok(input);
    }
    Window::try_new(localize_all(calls, &input)?, Arc::new(input)).map(LogicalPlan::Window).lift()
}

/// Numbers the rows of each partition from 1, and returns that number.
pub(super) fn number_rows(
    input: LogicalPlan,
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
    names: &mut Names,
) -> Result<(LogicalPlan, Expr)> {
    let mut call = WindowFunction::new(row_number_udwf(), Vec::new());
    (call.params.partition_by, call.params.order_by) = (partition, order);
    let column = names.column("row_number");
    let plan = window(input, vec![named(call.into(), &column)])?;
    Ok((plan, cast(Expr::Column(column), DataType::Int64)))
}

pub(super) fn localize_order(order: Vec<SortExpr>, input: &LogicalPlan) -> Result<Vec<SortExpr>> {
    order.into_iter().map(|key| Ok(SortExpr { expr: localize(key.expr, input.schema())?, ..key })).collect()
}

pub(super) fn sort(input: LogicalPlan, order: Vec<SortExpr>) -> Result<LogicalPlan> {
    if order.is_empty() {
        return Ok(input);
    }
    Ok(LogicalPlan::Sort(Sort { expr: localize_order(order, &input)?, input: Arc::new(input), fetch: None }))
}

/// The order in which a plan yields its rows, as far as its own columns can state it.
pub(super) fn order_of(plan: &LogicalPlan) -> Vec<SortExpr> {
    let mut node = plan;
    loop {
        node = match node {
            LogicalPlan::Sort(sort) => {
                let is_usable =
                    |key: &SortExpr| is_within(&key.expr, plan.schema()) && !key.expr.is_volatile();
                return if sort.expr.iter().all(is_usable) { sort.expr.clone() } else { Vec::new() };
            }
            LogicalPlan::Projection(Projection { input, .. })
            | LogicalPlan::Filter(Filter { input, .. })
            | LogicalPlan::Limit(Limit { input, .. }) => input,
            _ => return Vec::new(),
        };
    }
}

pub(super) fn limit(input: LogicalPlan, skip: Option<Expr>, fetch: Option<Expr>) -> LogicalPlan {
    LogicalPlan::Limit(Limit { skip: skip.map(Box::new), fetch: fetch.map(Box::new), input: Arc::new(input) })
}

/// All inputs have `columns`, with the same types. Their other columns are dropped.
pub(super) fn union(inputs: Vec<LogicalPlan>, columns: &[Column]) -> Result<LogicalPlan> {
    let exprs: Vec<_> = columns.iter().cloned().map(Expr::Column).collect();
    let mut inputs =
        inputs.into_iter().map(|input| project(input, exprs.clone())).collect::<Result<Vec<_>>>()?;
    if inputs.len() == 1 {
        return Ok(inputs.remove(0));
    }
    let fields = columns.iter().enumerate().map(|(index, column)| {
        let nullable = inputs.iter().any(|input| input.schema().field(index).is_nullable());
        field(column, inputs[0].schema().field(index).data_type().clone(), nullable)
    });
    Ok(LogicalPlan::Union(Union {
        schema: schema(fields)?,
        inputs: inputs.into_iter().map(Arc::new).collect(),
    }))
}

/// The node over new inputs, with its schema brought up to date. The caller rebuilds joins,
/// aggregates, windows and unions itself.
pub(super) fn with_inputs(plan: &LogicalPlan, inputs: Vec<LogicalPlan>) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Unnest(unnest) => {
            let input = inputs.into_iter().next().unwrap_or_default();
            datafusion::logical_expr::builder::unnest_with_options(
                input,
                unnest.exec_columns.clone(),
                unnest.options.clone(),
            )
        }
        _ => plan.with_new_exprs(plan.expressions(), inputs),
    }
    .lift()
}
