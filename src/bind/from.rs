//! FROM: tables, views, subqueries and joins.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Column, UnnestOptions};
use datafusion::logical_expr::builder::unnest_with_options;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, TableScanBuilder, when};
use ladle_adapters::{ReadAs, Table};
use ladle_grammar::ast::{
    self, FunctionArg, JoinConstraint, JoinOperator, ObjectName, TableAlias, TableFactor,
};
use ladle_grammar::{Query, TableSample};

use super::build::{self, JoinKind};
use super::decorrelate::dependent_join;
use super::expr::{Clause, Context};
use super::exprs::{named, typed};
use super::nodes::SourceTable;
use super::scope::{Entry, Relation, called};
use super::size::{Size, check_joined};
use super::tables::{Found, idents, path};
use super::{Binder, Located, invalid};
use crate::catalog::{Source, View, did_you_mean};
use crate::error::{EngineResult, Error, Result};
use crate::semantics::{self, Meeting, type_name, type_of, unify};

impl Binder<'_> {
    pub(super) fn from(&mut self, items: &[ast::TableWithJoins]) -> Result<Relation> {
        check_joined(items)?;
        let mut joined: Option<Relation> = None;
        for item in items {
            let right = self.joins(item, &joined.iter().collect::<Vec<_>>())?;
            joined = Some(match joined {
                Some(left) => self.join(left, &JoinKind::Inner, false, right, &JoinConstraint::None)?,
                None => right,
            });
        }
        Ok(joined.unwrap_or_else(Relation::one_row))
    }

    /// `before` holds what LATERAL can refer to.
    fn joins(&mut self, item: &ast::TableWithJoins, before: &[&Relation]) -> Result<Relation> {
        use JoinOperator as Op;
        let mut left = self.factor(&item.relation, before)?;
        for join in &item.joins {
            let right = self.factor(&join.relation, &[before, &[&left]].concat())?;
            let (kind, is_swapped, constraint) = match &join.join_operator {
                Op::Join(on) | Op::Inner(on) | Op::CrossJoin(on) | Op::StraightJoin(on) => {
                    (JoinKind::Inner, false, on)
                }
                Op::Left(on) | Op::LeftOuter(on) => (JoinKind::Left, false, on),
                Op::Right(on) | Op::RightOuter(on) => (JoinKind::Left, true, on),
                Op::FullOuter(on) => (JoinKind::Full, false, on),
                Op::Semi(on) | Op::LeftSemi(on) => (JoinKind::Semi, false, on),
                Op::RightSemi(on) => (JoinKind::Semi, true, on),
                Op::Anti(on) | Op::LeftAnti(on) => (JoinKind::Anti, false, on),
                Op::RightAnti(on) => (JoinKind::Anti, true, on),
                _ => return invalid("this kind of join is not supported").within(&join.relation),
            };
            if *constraint == JoinConstraint::None && !matches!(join.join_operator, Op::CrossJoin(_)) {
                return invalid("a JOIN needs ON or USING; CROSS JOIN pairs all rows").within(&join.relation);
            }
            left = self.join(left, &kind, is_swapped, right, constraint).within(&join.relation)?;
        }
        Ok(left)
    }

    fn join(
        &mut self,
        left: Relation,
        kind: &JoinKind,
        is_swapped: bool,
        right: Relation,
        constraint: &JoinConstraint,
    ) -> Result<Relation> {
        let using = using_columns(&left, &right, constraint)?;
        let mut on = Vec::new();
        for (a, b) in &using {
            on.push(semantics::binary(left.typed(a)?, Operator::Eq, right.typed(b)?)?);
        }
        let mut entries = [left.entries, right.entries].concat();
        if let JoinConstraint::On(condition) = constraint {
            let plan = build::joined(left.plan.clone(), &JoinKind::Inner, right.plan.clone(), Vec::new())?;
            let pairs = Relation { plan, entries };
            on.push(self.condition(condition, Context::new(&pairs, Clause::On))?);
            entries = pairs.entries;
        }
        let (mut first, mut second) =
            if is_swapped { (right.plan, left.plan) } else { (left.plan, right.plan) };
        if is_swapped && super::subquery::refers_to(&first, second.schema()) {
            return invalid("a RIGHT JOIN cannot be LATERAL");
        }
        let is_lateral = super::subquery::refers_to(&second, first.schema());
        let mut plan = if *kind == JoinKind::Inner {
            let pairs = dependent_join(first, kind, second, Vec::new(), &mut self.names)?;
            self.restrict(pairs, on)?
        } else {
            let on = on.into_iter().map(|part| self.attach_to_sides(&mut first, &mut second, part));
            let on = on.collect::<Result<_>>()?;
            dependent_join(first, kind, second, on, &mut self.names)?
        };
        if is_lateral {
            self.check_plans([&plan])?;
        }
        if matches!(kind, JoinKind::Semi | JoinKind::Anti) {
            entries.retain(|entry| plan.schema().has_column(&entry.column));
            return Ok(Relation { plan, entries });
        }
        for (index, (a, b)) in using.into_iter().enumerate() {
            for entry in
                entries.iter_mut().filter(|entry| entry.column == a.column || entry.column == b.column)
            {
                entry.is_merged = true;
            }
            let mut column = if is_swapped { b.column.clone() } else { a.column.clone() };
            if *kind == JoinKind::Full {
                let sides = vec![typed(plan.schema(), &a.column)?, typed(plan.schema(), &b.column)?];
                let sides = unify(sides, Meeting::Comparison)?;
                let either =
                    when(sides[0].clone().is_null(), sides[1].clone()).otherwise(sides[0].clone()).lift()?;
                column = self.names.column(&a.name);
                plan = build::extend(plan, vec![named(either, &column)])?;
            }
            entries.insert(index, Entry::new(a.name, column));
        }
        Ok(Relation { plan, entries })
    }

    #[recursive::recursive]
    fn factor(&mut self, factor: &TableFactor, before: &[&Relation]) -> Result<Relation> {
        let in_sight = self.outer.len();
        if matches!(
            factor,
            TableFactor::Derived { lateral: true, .. }
                | TableFactor::Table { args: Some(_), .. }
                | TableFactor::Function { .. }
                | TableFactor::UNNEST { .. }
        ) {
            self.outer.extend(before.iter().copied().cloned());
        }
        let relation = match factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                self.named_table(name, alias.as_ref()).and_then(|table| table.aliased(alias.as_ref()))
            }
            TableFactor::Derived { subquery, alias, .. } => self.query(subquery)?.aliased(alias.as_ref()),
            TableFactor::NestedJoin { table_with_joins, alias } => {
                check_joined(std::slice::from_ref(table_with_joins))?;
                self.joins(table_with_joins, before)?.aliased(alias.as_ref())
            }
            TableFactor::Table {
                name,
                alias,
                args: Some(ast::TableFunctionArgs { args, settings: None }),
                ..
            }
            | TableFactor::Function { name, alias, args, with_ordinality: false, .. } => {
                self.series(name, args, alias.as_ref())
            }
            TableFactor::UNNEST {
                array_exprs, alias, with_offset: false, with_ordinality: false, ..
            } if array_exprs.len() == 1 => {
                let list = self.expr(&array_exprs[0], Context::new(&Relation::one_row(), Clause::Values))?;
                self.elements("unnest", list, alias.as_ref())
            }
            _ => invalid("this kind of item is not supported in FROM"),
        };
        self.outer.truncate(in_sight);
        let mut relation = relation.within(factor)?;
        if let Some(sample) = TableSample::of(factor) {
            relation.plan = self.table_sample(relation.plan, sample)?;
        }
        Ok(relation)
    }

    fn named_table(&mut self, name: &ObjectName, alias: Option<&TableAlias>) -> Result<Relation> {
        self.grow(Size::RELATION)?;
        let path = path(name);
        if let [(name, _)] = &path[..]
            && let Some(cte) = self.use_cte(name)?
        {
            return Ok(cte);
        }
        match self.tables.found.get(&path) {
            Some(Ok(Found::Table(source, table))) => {
                self.scan(source, table, alias.map_or(&table.name.table, |alias| &alias.name.value))
            }
            Some(Ok(Found::View(view, query))) => {
                let mut relation = self.view(view, query, name)?;
                if let [(schema, _), _] = &path[..] {
                    let table: Arc<[String]> = Arc::new([schema.clone(), view.name.clone()]);
                    relation.entries.iter_mut().for_each(|entry| entry.table = Arc::clone(&table));
                }
                Ok(relation)
            }
            Some(Err(error)) => Err(self.unknown_table(&path, error)),
            None => {
                self.missing_table = Some(path);
                Err(Error::internal("a table was not looked up"))
            }
        }
    }

    fn scan(&mut self, source: &Arc<Source>, table: &Arc<Table>, label: &str) -> Result<Relation> {
        self.grow(Size::of_columns(table.columns.len()))?;
        let qualifier = self.names.table(label);
        let path = [Some(&source.name), table.name.schema.as_ref(), Some(&table.name.table)];
        let path: Arc<[String]> = path.into_iter().flatten().cloned().collect();
        let (mut fields, mut columns, mut entries) = (Vec::new(), Vec::new(), Vec::new());
        for (index, own) in table.columns.iter().enumerate() {
            let column = Column::new(Some(qualifier.clone()), &own.name);
            if own.free_scale {
                self.free_scale.insert(column.clone());
            }
            fields.push(Field::new(&own.name, own.data_type.clone(), own.nullable));
            columns.push((index, ReadAs::Typed));
            entries.push(Entry { table: Arc::clone(&path), ..Entry::new(&own.name, column) });
        }
        let has_casts = self.tables.has_casts;
        for (index, own) in table.columns.iter().enumerate().filter(|(_, own)| own.loosely_typed && has_casts)
        {
            for (read_as, field) in self.add_raw_reads(&entries[index].column, &own.data_type) {
                fields.push(field);
                columns.push((index, read_as));
            }
        }
        for key in
            table.unique_keys.iter().filter(|key| key.iter().all(|index| !table.columns[*index].nullable))
        {
            self.keys.push(key.iter().map(|index| entries[*index].column.clone()).collect());
        }
        let schema = Arc::new(Schema::new(fields));
        let source = SourceTable { source: Arc::clone(source), table: Arc::clone(table), columns, schema };
        let scan = TableScanBuilder::new(qualifier, Arc::new(source)).build().lift()?;
        Ok(Relation { plan: LogicalPlan::TableScan(scan), entries })
    }

    /// A view sees none of the CTEs, columns and arguments around its use.
    fn view(&mut self, view: &View, query: &Query, written: &ObjectName) -> Result<Relation> {
        if self.views.contains(&view.name) {
            return invalid(format!("view {} is defined in terms of itself", view.name));
        }
        let position = self.position(written);
        let around = (std::mem::take(&mut self.ctes), std::mem::take(&mut self.outer), self.view_position);
        self.view_position = position;
        let call = self.inlining.call.take();
        self.views.push(view.name.clone());
        let relation =
            self.query(query.ast()).and_then(|relation| relation.renamed(&view.name, view.columns.iter()));
        self.views.pop();
        self.inlining.call = call;
        (self.ctes, self.outer, self.view_position) = around;
        // Too much growth is blamed on the outermost view.
        relation.map_err(|error| match self.views.is_empty() || !self.growth.is_excessive {
            true => Error::new(error.kind(), format!("in view {}: {error}", view.name)),
            false => Error::new(error.kind(), error),
        })
    }

    fn series(
        &mut self,
        name: &ObjectName,
        args: &[FunctionArg],
        alias: Option<&TableAlias>,
    ) -> Result<Relation> {
        let name = name.to_string().to_lowercase();
        if !matches!(name.as_str(), "generate_series" | "range") {
            return invalid(format!("unknown table function {name}"));
        }
        self.infer_series(args)?;
        let args = self.arguments(args, Context::new(&Relation::one_row(), Clause::Values))?;
        // A volatile list would get a column of its own, and so be built whole.
        let args = args.into_iter().map(|arg| self.once(arg)).collect::<Result<_>>()?;
        let list = self.scalar_call(&name, args)?;
        self.elements(&name, list, alias)
    }

    /// One row for each element of a list. An alias with no column names also names the column.
    fn elements(&mut self, name: &str, list: Expr, alias: Option<&TableAlias>) -> Result<Relation> {
        let mut plan = build::one_row();
        let list_type = type_of(&list)?;
        let list = self.attach(&mut plan, list)?;
        let (plan, column) = self.unnest(plan, list, &list_type)?;
        let name = alias.map_or(name, |alias| &alias.name.value);
        Relation { plan, entries: vec![Entry::new(name, column)] }.renamed(name, [].iter())?.aliased(alias)
    }

    pub(super) fn unnest(
        &mut self,
        plan: LogicalPlan,
        list: Expr,
        list_type: &DataType,
    ) -> Result<(LogicalPlan, Column)> {
        if !list_type.is_list() {
            return invalid(format!("unnest takes an array, not {}", type_name(list_type)));
        }
        // DataFusion's node drops the qualifier of the column that it opens.
        let column = Column::new_unqualified(format!("unnest#{}", self.names.id()));
        let mut kept = build::columns(&plan);
        let lists = build::extend(plan, vec![named(list, &column)])?;
        let options = UnnestOptions::new().with_preserve_nulls(false);
        let elements = unnest_with_options(lists, vec![column.clone()], options).lift()?;
        // A column without a qualifier would clash with any qualified copy of it.
        let element = self.names.column("element");
        kept.push(named(Expr::Column(column), &element));
        Ok((build::project(elements, kept)?, element))
    }
}

/// The pairs of columns that USING or NATURAL equates.
fn using_columns(
    left: &Relation,
    right: &Relation,
    constraint: &JoinConstraint,
) -> Result<Vec<(Entry, Entry)>> {
    let pair = |name: &str| {
        let side = |relation: &Relation, side: &str| match relation.find(&[], name)? {
            Some(entry) => Ok(entry.clone()),
            None => {
                let hint = did_you_mean(name, relation.entries.iter().map(|entry| entry.name.as_str()));
                invalid(format!("unknown column {name} on the {side} of the join{hint}"))
            }
        };
        Ok((side(left, "left")?, side(right, "right")?))
    };
    match constraint {
        JoinConstraint::Using(names) => {
            let named = |name| match idents(name)[..] {
                [only] => pair(&only.value),
                _ => invalid("USING takes column names without a table"),
            };
            names.iter().map(|name| named(name).within(name)).collect()
        }
        JoinConstraint::Natural => {
            let is_on_right =
                |entry: &&Entry| !called(&entry.name, right.within(&[]), |other| &other.name).is_empty();
            left.within(&[]).into_iter().filter(is_on_right).map(|entry| pair(&entry.name)).collect()
        }
        _ => Ok(Vec::new()),
    }
}
