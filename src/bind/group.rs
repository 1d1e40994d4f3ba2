//! GROUP BY, grouping sets and DISTINCT.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchemaRef, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use ladle_grammar::ast::{self, GroupByExpr, GroupByWithModifier};

use super::expr::Context;
use super::exprs::{as_column, for_each_part, named, replace, substitute};
use super::items::{Item, find_item, has_aggregate};
use super::repeatable::share;
use super::scope::Entry;
use super::select::Outputs;
use super::size::check_columns;
use super::{Binder, Located, build, invalid};
use crate::catalog::quote_if_needed;
use crate::error::{EngineResult, Result};
use crate::semantics::{field_of, type_of};

/// Each set is an aggregate of its own.
const MOST_SETS: usize = 256;

/// The keys of each grouping set.
pub(super) struct Groups(Vec<Vec<Expr>>);

impl Groups {
    pub fn total() -> Self {
        Self::of([])
    }

    pub fn of(keys: impl IntoIterator<Item = Expr>) -> Self {
        Self(vec![keys.into_iter().collect()])
    }

    fn rollup(parts: &[Vec<Expr>]) -> Result<Self> {
        check_sets(parts.len() + 1)?;
        Ok(Self((0..=parts.len()).rev().map(|length| parts[..length].concat()).collect()))
    }

    fn cube(parts: Vec<Vec<Expr>>) -> Result<Self> {
        parts.into_iter().try_fold(Self::total(), |sets, part| sets.times(&Self(vec![part, Vec::new()])))
    }

    fn times(self, other: &Self) -> Result<Self> {
        check_sets(self.0.len() * other.0.len())?;
        Ok(Self(
            self.0.iter().flat_map(|own| other.0.iter().map(|added| [&own[..], added].concat())).collect(),
        ))
    }
}

fn check_sets(count: usize) -> Result<()> {
    match count {
        ..=MOST_SETS => Ok(()),
        _ => invalid(format!("GROUP BY makes more than {MOST_SETS} grouping sets")),
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Grouping {
    Aggregate,
    Distinct,
}

/// Restates expressions over the result of grouping.
struct Regrouper<'a> {
    input: DFSchemaRef,
    entries: &'a [Entry],
    grouping: Grouping,
    /// Keys and aggregates, each with the typed column that holds it.
    keys: Vec<(Expr, Expr)>,
    calls: Vec<(Expr, Expr)>,
    raw_reads: HashMap<Column, Expr>,
}

impl Binder<'_> {
    pub(super) fn groups(&mut self, group_by: &GroupByExpr, context: Context) -> Result<Option<Groups>> {
        let (written, modifiers) = match group_by {
            GroupByExpr::All(modifiers) if modifiers.is_empty() => {
                let keys = context.items.iter().filter(|item| !has_aggregate(&item.value));
                let keys = keys.map(|item| item.used_in(context.clause)).collect::<Result<Vec<_>>>()?;
                return Ok((!keys.is_empty()).then(|| Groups::of(keys)));
            }
            GroupByExpr::All(_) => return invalid("GROUP BY ALL takes no modifier"),
            GroupByExpr::Expressions(written, modifiers) => (written, modifiers),
        };
        check_columns("GROUP BY", written.len())?;
        let mut keys = |keys: &[ast::Expr]| -> Result<Vec<Expr>> {
            check_columns("GROUP BY", keys.len())?;
            keys.iter().map(|key| self.key(key, context.items, context, true)).collect()
        };
        let mut groups = Groups::total();
        for key in written {
            let mut parts =
                |parts: &[Vec<ast::Expr>]| parts.iter().map(|part| keys(part)).collect::<Result<Vec<_>>>();
            let sets = match key {
                ast::Expr::Rollup(list) => Groups::rollup(&parts(list)?).within(key)?,
                ast::Expr::Cube(list) => Groups::cube(parts(list)?).within(key)?,
                ast::Expr::GroupingSets(list) => Groups(parts(list)?),
                ast::Expr::Tuple(list) => Groups::of(keys(list)?),
                _ => Groups::of(keys(std::slice::from_ref(key))?),
            };
            groups = groups.times(&sets).within(key)?;
        }
        let singly = |keys: &[Expr]| keys.iter().map(|key| vec![key.clone()]).collect::<Vec<_>>();
        match (&modifiers[..], &groups.0[..]) {
            ([], _) => Ok((!written.is_empty()).then_some(groups)),
            ([GroupByWithModifier::Rollup], [keys]) => Groups::rollup(&singly(keys)).map(Some),
            ([GroupByWithModifier::Cube], [keys]) => Groups::cube(singly(keys)).map(Some),
            _ => invalid("this GROUP BY modifier is not supported").within(group_by),
        }
    }

    pub(super) fn group(
        &mut self,
        mut plan: LogicalPlan,
        entries: &[Entry],
        Groups(mut sets): Groups,
        grouping: Grouping,
        outputs: &mut Outputs,
    ) -> Result<LogicalPlan> {
        if let ([keys], Grouping::Aggregate) = (&mut sets[..], grouping) {
            self.add_dependent_columns(keys, outputs);
        }
        let input = Arc::clone(plan.schema());
        let mut regrouper = Regrouper {
            input,
            entries,
            grouping,
            keys: Vec::new(),
            calls: Vec::new(),
            raw_reads: HashMap::new(),
        };
        for key in sets.iter().flatten() {
            if regrouper.keys.iter().all(|(known, _)| known != key) {
                // A column keeps its name, by which subqueries in the select list refer to it.
                let own = as_column(key).filter(|column| regrouper.input.has_column(column));
                let column = own.cloned().unwrap_or_else(|| self.names.column("key"));
                let value = Expr::OuterReferenceColumn(
                    Arc::new(Field::new("key", type_of(key)?, true)),
                    column.clone(),
                );
                regrouper.raw_reads.extend(self.raw_reads_from(&column, &value)?);
                regrouper.keys.push((key.clone(), value));
            }
        }
        let items = outputs.items.clone();
        for item in &mut outputs.items {
            let restated = regrouper.restate(std::mem::take(&mut item.value), &[], &mut self.names);
            item.value = restated.at_position(|| item.position)?;
        }
        for expr in outputs.clauses() {
            *expr = regrouper.restate(std::mem::take(expr), &items, &mut self.names)?;
        }

        let mut define = |definitions: &[(Expr, Expr)]| -> Result<Vec<(Expr, Column)>> {
            let definitions =
                definitions.iter().filter_map(|(expr, column)| Some((expr, as_column(column)?)));
            let mut attach = |expr: &Expr| {
                if is_grouping_call(expr) { Ok(expr.clone()) } else { self.attach(&mut plan, expr.clone()) }
            };
            definitions.map(|(expr, column)| Ok((attach(expr)?, column.clone()))).collect()
        };
        let (keys, calls) = (define(&regrouper.keys)?, define(&regrouper.calls)?);
        if sets.len() > 1 {
            self.check_plans(std::iter::repeat_n(&plan, sets.len()))?;
            plan = share(plan, &mut self.names);
        }
        let mut branches = Vec::new();
        for set in &sets {
            let (mut groups, mut aggregates, mut constants) = (Vec::new(), Vec::new(), Vec::new());
            for ((written, value), (key, column)) in regrouper.keys.iter().zip(&keys) {
                match set.contains(written) {
                    true if key.try_as_col() == Some(column) => groups.push(key.clone()),
                    true => groups.push(named(key.clone(), column)),
                    false => constants
                        .push(named(lit(ScalarValue::try_new_null(&type_of(value)?).lift()?), column)),
                }
            }
            for (call, column) in &calls {
                match call {
                    Expr::AggregateFunction(mask) if is_grouping_call(call) => {
                        let bits = mask
                            .params
                            .args
                            .iter()
                            .fold(0i32, |bits, key| bits << 1 | i32::from(!set.contains(key)));
                        constants.push(named(lit(bits), column));
                    }
                    _ => aggregates.push(named(call.clone(), column)),
                }
            }
            branches.push(build::extend(build::aggregate(plan.clone(), groups, aggregates)?, constants)?);
        }
        build::union(branches, &keys.into_iter().chain(calls).map(|(_, column)| column).collect::<Vec<_>>())
    }

    /// Grouping by a table's key settles its other columns, so they may be selected.
    fn add_dependent_columns(&self, keys: &mut Vec<Expr>, outputs: &mut Outputs) {
        let is_grouped = |column: &Column| keys.iter().any(|key| as_column(key) == Some(column));
        let settled: Vec<_> =
            self.keys.iter().filter(|key| key.iter().all(is_grouped)).filter_map(|key| key.first()).collect();
        if settled.is_empty() {
            return;
        }
        for expr in outputs.all() {
            let outside_aggregates = replace(expr.clone(), &mut |part| {
                Ok((matches!(part, Expr::AggregateFunction(_)) || keys.contains(part)).then(Expr::default))
            });
            for_each_part(&outside_aggregates.unwrap_or_default(), |part| {
                if as_column(part)
                    .is_some_and(|column| settled.iter().any(|key| key.relation == column.relation))
                {
                    keys.push(part.clone());
                }
            });
        }
    }
}

fn is_grouping_call(expr: &Expr) -> bool {
    matches!(expr, Expr::AggregateFunction(call) if call.func.name() == "grouping")
}

impl Regrouper<'_> {
    /// A column that is not grouped may be meant as the item of `aliases` with its name.
    fn restate(&mut self, expr: Expr, aliases: &[Item], names: &mut build::Names) -> Result<Expr> {
        // A literal within an expression is left alone, since some functions need theirs.
        if let Some((_, column)) = self.keys.iter().find(|(key, _)| *key == expr) {
            return Ok(column.clone());
        }
        replace(expr, &mut |part| {
            let known = self.keys.iter().chain(&self.calls).find(|(known, _)| known == part);
            match (part, known) {
                (Expr::Literal(..), _) => Ok(None),
                (_, Some((_, column))) => Ok(Some(column.clone())),
                (Expr::AggregateFunction(call), None) => {
                    let mut field = field_of(part)?;
                    if is_grouping_call(part) {
                        if !call.params.args.iter().all(|arg| self.keys.iter().any(|(key, _)| key == arg)) {
                            return invalid("grouping takes only keys of the GROUP BY");
                        }
                        field = Arc::new(Field::new("grouping", DataType::Int32, false));
                    }
                    let column = Expr::OuterReferenceColumn(field, names.column(call.func.name()));
                    self.calls.push((part.clone(), column.clone()));
                    Ok(Some(column))
                }
                (Expr::OuterReferenceColumn(_, column), None) if self.raw_reads.contains_key(column) => {
                    substitute(part.clone(), &self.raw_reads).map(Some)
                }
                (Expr::OuterReferenceColumn(_, column), None) if self.input.has_column(column) => {
                    self.ungrouped(column, aliases, names).map(Some)
                }
                _ => Ok(None),
            }
        })
    }

    fn ungrouped(&mut self, column: &Column, aliases: &[Item], names: &mut build::Names) -> Result<Expr> {
        if self.grouping == Grouping::Distinct {
            return invalid("with DISTINCT, ORDER BY can use only what the select list holds");
        }
        let entry = self.entries.iter().find(|entry| entry.column == *column);
        let name = entry.map_or_else(
            || column.name.rsplit_once('#').map_or(&*column.name, |(name, _)| name),
            |entry| &entry.name,
        );
        match find_item(aliases, name)?.filter(|item| has_aggregate(&item.value)) {
            Some(item) => self.restate(item.value.clone(), &[], names),
            None => invalid(format!(
                "column {} must be in GROUP BY or inside an aggregate",
                quote_if_needed(name)
            )),
        }
    }
}
