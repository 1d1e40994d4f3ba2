//! From DataFusion's logical plan to ours.
//!
//! Projections leave no node. Each of DataFusion's columns becomes an expression over
//! our columns, which is computed only where a real column is needed. So a filter, a sort key or a
//! join key speaks of the scans' own columns, and no projection stands between a rule and a scan.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, JoinType, NullEquality};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    self as logical, Expr, FetchType, LogicalPlan, SkipType, SortExpr, TableScan, TableSource,
};
use ladle_adapters::{Expr as SourceExpr, Output, SourceQuery};

use super::{
    ColumnId, Columns, Counting, Join, JoinKind, Node, Pace, PercentOf, Placement, Plan, PlanRef, RowLimit,
    Scan, Series, SharedId, Stop, exprs, unique_id,
};
use crate::bind::{Amount, Bernoulli, Shared, SourceTable, Take, TakeKind};
use crate::error::{EngineResult, Error, Result};

/// Larger expressions get a column, or copying them from level to level could grow without bound.
const MAX_INLINED_PARTS: usize = 24;

/// Returns the plan and the columns of its result.
pub(crate) fn convert(plan: &LogicalPlan, columns: &mut Columns) -> Result<(PlanRef, Vec<ColumnId>)> {
    let mut converter = Converter { columns };
    let converted = converter.convert(plan)?;
    Ok(converter.materialize(converted))
}

/// Stands for the input at this position in the template of an `Engine` node.
#[derive(Debug)]
pub(crate) struct InputSlot {
    pub position: usize,
    schema: SchemaRef,
}

impl InputSlot {
    pub fn scan(position: usize, schema: Arc<DFSchema>) -> LogicalPlan {
        LogicalPlan::TableScan(TableScan {
            table_name: format!("input{position}").into(),
            source: Arc::new(Self { position, schema: schema.inner().clone() }),
            projection: None,
            projected_schema: schema,
            filters: Vec::new(),
            fetch: None,
            statistics_requests: Default::default(),
        })
    }
}

impl TableSource for InputSlot {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

struct Converted {
    plan: PlanRef,
    /// The value of each of DataFusion's columns.
    values: Vec<Expr>,
}

impl Converted {
    fn of_columns(plan: PlanRef, columns: &[ColumnId]) -> Self {
        Self { plan, values: columns.iter().map(|id| id.expr()).collect() }
    }

    fn under(self, node: Node) -> Self {
        Self { plan: self.plan.under(node), values: self.values }
    }
}

struct Converter<'a> {
    columns: &'a mut Columns,
}

impl Converter<'_> {
    fn convert(&mut self, plan: &LogicalPlan) -> Result<Converted> {
        match plan {
            LogicalPlan::TableScan(scan) => match SourceTable::of(scan) {
                Some(table) => self.scan(scan, table),
                None => self.engine(plan),
            },
            LogicalPlan::Projection(projection) => {
                let input = self.convert(&projection.input)?;
                let values = resolve_all(&projection.expr, projection.input.schema(), &input.values)?;
                Ok(self.compute(Converted { plan: input.plan, values }, |value| {
                    value.is_volatile() || exprs::is_larger(value, MAX_INLINED_PARTS)
                }))
            }
            LogicalPlan::Filter(filter) => {
                let input = self.convert(&filter.input)?;
                let condition = resolve(&filter.predicate, filter.input.schema(), &input.values)?;
                Ok(input.under(Node::Filter(split_conjunction_owned(condition))))
            }
            LogicalPlan::Join(join) => self.join(join),
            LogicalPlan::Aggregate(aggregate)
                if !matches!(aggregate.group_expr[..], [Expr::GroupingSet(_)]) =>
            {
                self.aggregate(aggregate)
            }
            LogicalPlan::Sort(sort) => {
                let input = self.convert(&sort.input)?;
                let sorted = self.sorted(input, &sort.expr, sort.input.schema())?;
                Ok(match sort.fetch {
                    Some(rows) => {
                        sorted.under(Node::Stop(Stop::new(RowLimit::Rows(rows as u64), Placement::Final)))
                    }
                    None => sorted,
                })
            }
            LogicalPlan::Limit(limit) => {
                match (limit.get_skip_type().lift()?, limit.get_fetch_type().lift()?) {
                    (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                        let rows = fetch.map_or(RowLimit::ALL, |rows| RowLimit::Rows(rows as u64));
                        let stop = Stop { skip: skip as u64, ..Stop::new(rows, Placement::Final) };
                        Ok(self.convert(&limit.input)?.under(Node::Stop(stop)))
                    }
                    _ => Err(Error::invalid("LIMIT and OFFSET cannot depend on the rows of the query")),
                }
            }
            LogicalPlan::Union(union) => self.union(union),
            LogicalPlan::Unnest(unnest) => self.series(unnest)?.map_or_else(|| self.engine(plan), Ok),
            LogicalPlan::Extension(extension) => self.extension(extension),
            _ => self.engine(plan),
        }
    }

    fn scan(&mut self, scan: &TableScan, table: &SourceTable) -> Result<Converted> {
        let mut query = SourceQuery::scan(table.table.clone());
        let mut columns = Vec::new();
        // The binder numbers an alias that is used twice.
        let alias = scan.table_name.table().split('#').next().unwrap_or_default();
        for (i, field) in scan.projected_schema.fields().iter().enumerate() {
            let (column, read_as) =
                table.columns[scan.projection.as_ref().map_or(i, |projection| projection[i])];
            let mut output = Output::from(SourceExpr::Column { table: 0, column });
            output.read_as = read_as;
            query.outputs.push(output);
            let label = format!("{}.{}", alias, table.table.columns[column].name);
            columns.push(self.columns.add(label, field.data_type().clone()));
        }
        let plan = Plan::scan(Scan::of(table.source.clone(), query, columns.clone()));
        Ok(Converted::of_columns(plan, &columns))
    }

    fn join(&mut self, join: &logical::Join) -> Result<Converted> {
        let (mut left, mut right) = (self.convert(&join.left)?, self.convert(&join.right)?);
        // A computed value must become NULL with its row, so it is computed below an outer join.
        let is_computed = |value: &Expr| ColumnId::of(value).is_none();
        if matches!(join.join_type, JoinType::Right | JoinType::Full) {
            left = self.compute(left, is_computed);
        }
        if matches!(join.join_type, JoinType::Left | JoinType::Full) {
            right = self.compute(right, is_computed);
        }
        let mut keys = Vec::new();
        for (left_key, right_key) in &join.on {
            keys.push((
                resolve(left_key, join.left.schema(), &left.values)?,
                resolve(right_key, join.right.schema(), &right.values)?,
            ));
        }
        let both = [left.values.clone(), right.values.clone()].concat();
        let filter = match &join.filter {
            Some(filter) => {
                let schema = join.left.schema().join(join.right.schema()).lift()?;
                split_conjunction_owned(resolve(filter, &schema, &both)?)
            }
            None => Vec::new(),
        };
        if matches!(
            join.join_type,
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark
        ) {
            std::mem::swap(&mut left, &mut right);
            keys = keys.into_iter().map(|(left, right)| (right, left)).collect();
        }
        let (kind, values) = match join.join_type {
            JoinType::Inner => (JoinKind::Inner, both),
            JoinType::Left | JoinType::Right => (JoinKind::Left, both),
            JoinType::Full => (JoinKind::Full, both),
            JoinType::LeftSemi | JoinType::RightSemi => (JoinKind::Semi, left.values),
            JoinType::LeftAnti | JoinType::RightAnti if join.null_aware => (JoinKind::NotIn, left.values),
            JoinType::LeftAnti | JoinType::RightAnti => (JoinKind::Anti, left.values),
            JoinType::LeftMark | JoinType::RightMark => {
                let mark = self.columns.add("matched", arrow::datatypes::DataType::Boolean);
                (JoinKind::Mark(mark), [left.values, vec![mark.expr()]].concat())
            }
        };
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull && !keys.is_empty();
        let join = Join { nulls_match, ..Join::new(kind, keys, filter) };
        Ok(Converted { plan: Plan::join(join, left.plan, right.plan), values })
    }

    fn aggregate(&mut self, aggregate: &logical::Aggregate) -> Result<Converted> {
        let input = self.convert(&aggregate.input)?;
        let mut values = Vec::new();
        let mut define = |calls: &[Expr]| -> Result<Vec<(ColumnId, Expr)>> {
            let mut definitions: Vec<(ColumnId, Expr)> = Vec::new();
            for expr in resolve_all(calls, aggregate.input.schema(), &input.values)? {
                let known = definitions.iter().position(|(_, known)| *known == expr && !expr.is_volatile());
                let position = known.unwrap_or_else(|| {
                    // A grouping column keeps its id, and with it its histogram.
                    definitions.push(
                        ColumnId::of(&expr)
                            .map_or_else(|| self.columns.define(expr.clone()), |id| (id, expr.clone())),
                    );
                    definitions.len() - 1
                });
                values.push(definitions[position].0.expr());
            }
            Ok(definitions)
        };
        let node = Node::Aggregate {
            groups: define(&aggregate.group_expr)?,
            aggregates: define(&aggregate.aggr_expr)?,
        };
        Ok(Converted { plan: input.plan.under(node), values })
    }

    fn sorted(&mut self, input: Converted, order: &[SortExpr], schema: &DFSchema) -> Result<Converted> {
        let mut keys = Vec::new();
        let mut definitions = Vec::new();
        for key in order {
            let mut expr = resolve(&key.expr, schema, &input.values)?;
            if expr.is_volatile() {
                definitions.push(self.columns.define(expr));
                expr = definitions[definitions.len() - 1].0.expr();
            }
            if !exprs::columns_of(&expr).is_empty() {
                keys.push(key.with_expr(expr));
            }
        }
        let input = Converted { plan: input.plan.extended(definitions), values: input.values };
        Ok(if keys.is_empty() { input } else { input.under(Node::Sort(keys)) })
    }

    fn union(&mut self, union: &logical::Union) -> Result<Converted> {
        let output = self.new_columns(&union.schema);
        let (mut inputs, mut branches) = (Vec::new(), Vec::new());
        // A filter on a fragment's constant leaves it empty, and it must not stand in the others' way.
        let all_empty = union.inputs.iter().all(|input| is_empty(input));
        for input in union.inputs.iter().filter(|input| all_empty || !is_empty(input)) {
            let Converted { plan, values } = self.convert(input)?;
            let cast = |(value, id): (Expr, &ColumnId)| {
                exprs::cast_to(value, self.columns.data_type(*id), self.columns)
            };
            let values = values.into_iter().zip(&output).map(cast).collect();
            let (plan, columns) = self.materialize(Converted { plan, values });
            match &plan.node {
                // A view over a sharded view is one list of fragments.
                Node::Union { output: inner, branches: own, .. } => {
                    let positions: Vec<_> =
                        columns.iter().filter_map(|id| inner.iter().position(|own| own == id)).collect();
                    branches.extend(own.iter().map(|branch| positions.iter().map(|&i| branch[i]).collect()));
                    inputs.extend(plan.inputs.iter().cloned());
                }
                _ => {
                    inputs.push(plan);
                    branches.push(columns);
                }
            }
        }
        Ok(Converted::of_columns(
            Plan::new(Node::Union { output: output.clone(), branches, pace: Pace::Together }, inputs),
            &output,
        ))
    }

    /// `None` unless the list that it opens is a series.
    fn series(&mut self, unnest: &logical::Unnest) -> Result<Option<Converted>> {
        let (LogicalPlan::Projection(lists), [(position, _)]) =
            (&*unnest.input, &unnest.list_type_columns[..])
        else {
            return Ok(None);
        };
        let Some((arguments, includes_stop)) = Series::as_call(&lists.expr[*position].clone().unalias())
        else {
            return Ok(None);
        };
        let input = self.convert(&lists.input)?;
        let [start, stop, step] =
            arguments.map(|argument| resolve(&argument, lists.input.schema(), &input.values));
        let column = self.columns.add("series", unnest.schema.field(*position).data_type().clone());
        let series = Series { column, arguments: [start?, stop?, step?], includes_stop };
        let mut values = resolve_all(&lists.expr, lists.input.schema(), &input.values)?;
        values[*position] = column.expr();
        let input = self.compute(Converted { plan: input.plan, values }, |value| value.is_volatile());
        Ok(Some(input.under(Node::Series(Box::new(series)))))
    }

    fn extension(&mut self, extension: &logical::Extension) -> Result<Converted> {
        let [logical_input] = extension.node.inputs()[..] else {
            return Err(Error::internal(format!("unknown plan node {}", extension.node.name())));
        };
        let input = self.convert(logical_input)?;
        let node = extension.node.as_any();
        if let Some(take) = node.downcast_ref::<Take>() {
            self.take(take, input, logical_input.schema())
        } else if let Some(bernoulli) = node.downcast_ref::<Bernoulli>() {
            Ok(input.under(Node::Bernoulli { chance: bernoulli.chance, seed: bernoulli.seed }))
        } else if let Some(shared) = node.downcast_ref::<Shared>() {
            // Uses agree on their columns by position, so each position gets a column of its own.
            let columns = self.new_columns(logical_input.schema());
            let plan = input.plan.extended(columns.iter().copied().zip(input.values).collect());
            let node = Node::Shared { id: SharedId::Cte(shared.id), columns: columns.clone() };
            Ok(Converted::of_columns(plan.under(node), &columns))
        } else {
            Err(Error::internal(format!("unknown plan node {}", extension.node.name())))
        }
    }

    fn take(&mut self, take: &Take, input: Converted, schema: &DFSchema) -> Result<Converted> {
        let id = unique_id();
        let (limit, percent) = match take.amount {
            Amount::Rows(rows) => (RowLimit::Rows(rows), None),
            Amount::Percent(percent) if percent.is_zero() => (RowLimit::Rows(0), None),
            Amount::Percent(percent) if percent.is_all() => (RowLimit::ALL, None),
            Amount::Percent(percent) => {
                (RowLimit::Percent { id, estimate: 0, factor: 1.0, extra: 0 }, Some(percent))
            }
        };
        let (taken, seed) = match &take.kind {
            TakeKind::First { order } => (
                self.sorted(input, order, schema)?.under(Node::Stop(Stop::new(limit, Placement::Final))),
                None,
            ),
            TakeKind::Sample { seed } => (input.under(Node::Reservoir { size: limit, seed: *seed }), *seed),
        };
        Ok(match percent {
            Some(percent) => taken.under(Node::PercentOf(PercentOf {
                id,
                percent,
                counting: Counting::Exact,
                count: None,
                seed,
            })),
            None => taken,
        })
    }

    /// Leaves `plan` to DataFusion, and with it whatever below reads a recursive query's work table.
    fn engine(&mut self, plan: &LogicalPlan) -> Result<Converted> {
        let (mut inputs, mut input_columns) = (Vec::new(), Vec::new());
        let mut is_root = true;
        let template = plan.clone().transform_down(|node| {
            if std::mem::take(&mut is_root) || reads_work_table(&node) {
                return Ok(Transformed::no(node));
            }
            let converted = self.convert(&node).map_err(Error::into_engine)?;
            let (mut input, columns) = self.materialize(converted);
            if matches!(plan, LogicalPlan::RecursiveQuery(_)) {
                input = input.shared();
            }
            inputs.push(input);
            input_columns.push(columns);
            Ok(Transformed::new(
                InputSlot::scan(inputs.len() - 1, node.schema().clone()),
                true,
                TreeNodeRecursion::Jump,
            ))
        });
        let output = self.new_columns(plan.schema());
        let node =
            Node::Engine { template: Arc::new(template.lift()?.data), input_columns, output: output.clone() };
        Ok(Converted::of_columns(Plan::new(node, inputs), &output))
    }

    fn new_columns(&mut self, schema: &DFSchema) -> Vec<ColumnId> {
        schema
            .fields()
            .iter()
            .map(|field| self.columns.add(field.name(), field.data_type().clone()))
            .collect()
    }

    /// Gives the chosen values columns of their own.
    fn compute(&mut self, input: Converted, chosen: impl Fn(&Expr) -> bool) -> Converted {
        let mut definitions = Vec::new();
        let values = input.values.into_iter().map(|value| {
            if !chosen(&value) {
                return value;
            }
            definitions.push(self.columns.define(value));
            definitions[definitions.len() - 1].0.expr()
        });
        let values = values.collect();
        Converted { plan: input.plan.extended(definitions), values }
    }

    fn materialize(&mut self, input: Converted) -> (PlanRef, Vec<ColumnId>) {
        let Converted { plan, values } = self.compute(input, |value| ColumnId::of(value).is_none());
        (plan, values.iter().filter_map(ColumnId::of).collect())
    }
}

fn resolve_all(list: &[Expr], schema: &DFSchema, values: &[Expr]) -> Result<Vec<Expr>> {
    list.iter().map(|expr| resolve(expr, schema, values)).collect()
}

/// Restates an expression over `schema` in terms of our columns.
fn resolve(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let resolved = expr.clone().transform_up(|part| match part {
        Expr::Column(column) => Ok(Transformed::yes(values[schema.index_of_column(&column)?].clone())),
        Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
        Expr::ScalarSubquery(_)
        | Expr::Exists(_)
        | Expr::InSubquery(_)
        | Expr::SetComparison(_)
        | Expr::OuterReferenceColumn(..) => {
            Err(Error::invalid("this form of subquery is not supported here; write it as a join")
                .into_engine())
        }
        other => Ok(Transformed::no(other)),
    });
    Ok(resolved.lift()?.data)
}

fn is_empty(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::EmptyRelation(empty) => !empty.produce_one_row,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Union(_) => {
            plan.inputs().into_iter().all(is_empty)
        }
        _ => false,
    }
}

/// Whether it reads the work table of a recursive query that is not wholly within it.
fn reads_work_table(plan: &LogicalPlan) -> bool {
    fn reads(plan: &LogicalPlan, own: &mut Vec<String>) -> bool {
        match plan {
            LogicalPlan::TableScan(scan) => {
                let is_work_table =
                    datafusion::datasource::source_as_provider(&scan.source).is_ok_and(|provider| {
                        provider
                            .downcast_ref::<datafusion::datasource::cte_worktable::CteWorkTable>()
                            .is_some()
                    });
                is_work_table && !own.iter().any(|name| name == scan.table_name.table())
            }
            LogicalPlan::RecursiveQuery(query) => {
                own.push(query.name.clone());
                plan.inputs().into_iter().any(|input| reads(input, own))
            }
            _ => plan.inputs().into_iter().any(|input| reads(input, own)),
        }
    }
    reads(plan, &mut Vec::new())
}
