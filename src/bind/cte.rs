//! WITH. A CTE is bound once, and each use gets the same plan under new column names.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, RecursiveQuery};
use ladle_grammar::ast::{self, SetExpr, SetOperator};

use super::exprs::{named, outer_references};
use super::nodes::SourceTable;
use super::query::keeps_copies;
use super::repeatable::{has_one_answer, share};
use super::scope::{Entry, Relation, called};
use super::size::Size;
use super::tables::Path;
use super::{Binder, Located, build, invalid};
use crate::catalog::did_you_mean;
use crate::error::{EngineResult, Error, Result};
use crate::semantics::{cast, is_free_scale, type_name, type_of};

const LONGEST_CHAIN: usize = 500;

pub(super) struct Cte {
    name: String,
    relation: Relation,
    /// What each use adds to the statement.
    size: Size,
    /// The length of the longest chain of CTEs, each using the one before, that ends in this one.
    chain: usize,
    uses: usize,
    /// Why it cannot be used twice.
    single_use: Option<&'static str>,
    /// How many queries enclose it. A nearer CTE hides one of the same name in any letter case.
    level: usize,
}

impl Binder<'_> {
    pub(super) fn with(&mut self, with: Option<&ast::With>) -> Result<()> {
        let level = self.ctes.len();
        for cte in with.iter().flat_map(|with| &with.cte_tables) {
            let name = cte.alias.name.value.clone();
            if self.ctes[level..].iter().any(|earlier| earlier.name == name) {
                return invalid(format!("WITH defines {name} twice")).within(&cte.alias);
            }
            let (before, outer_chain) = (self.growth.placed, std::mem::take(&mut self.growth.cte_chain));
            let relation = match with.is_some_and(|with| with.recursive) {
                true => self.recursive(cte, level),
                false => self.query(&cte.query),
            };
            let Relation { mut plan, entries } = relation.within(&cte.alias)?.aliased(Some(&cte.alias))?;
            let size = std::mem::replace(&mut self.growth.placed, before).since(before);
            let chain = 1 + std::mem::replace(&mut self.growth.cte_chain, outer_chain);
            if chain > LONGEST_CHAIN {
                return self.too_large(LONGEST_CHAIN, "CTEs that each use the one before").within(&cte.alias);
            }
            // Grouping sets and subqueries copy what they are over.
            self.check_plans([&plan]).within(&cte.alias)?;
            let mut single_use = None;
            if outer_references(&plan).is_empty() && !reads_work_table(&plan) {
                plan = share(plan, &mut self.names);
            } else if !has_one_answer(&plan) {
                single_use = Some("has several valid answers for each row of the enclosing query");
            }
            self.ctes.push(Cte {
                name,
                relation: Relation { plan, entries },
                size,
                chain,
                uses: 0,
                single_use,
                level,
            });
        }
        Ok(())
    }

    /// The catalog's `error` for a name, with a CTE that may have been meant, unless it has a guess itself.
    pub(super) fn unknown_table(&self, path: &Path, error: &Error) -> Error {
        match &path[..] {
            [(name, _)] if !error.to_string().ends_with('?') => {
                let hint = did_you_mean(name, self.ctes.iter().map(|cte| cte.name.as_str()));
                if hint.is_empty() {
                    error.clone()
                } else {
                    Error::new(error.kind(), format!("{error}{hint}"))
                }
            }
            _ => error.clone(),
        }
    }

    pub(super) fn use_cte(&mut self, name: &str) -> Result<Option<Relation>> {
        let alike = self.ctes.iter().enumerate().filter(|(_, cte)| super::scope::same_name(&cte.name, name));
        let nearest = alike.clone().map(|(_, cte)| cte.level).max();
        let index =
            match called(name, alike.filter(|(_, cte)| Some(cte.level) == nearest), |(_, cte)| &cte.name)[..]
            {
                [] => return Ok(None),
                [(index, _)] => index,
                [(_, a), (_, b), ..] => {
                    return invalid(format!("{name} is ambiguous: it could be {} or {}", a.name, b.name));
                }
            };
        let cte = &mut self.ctes[index];
        cte.uses += 1;
        if let Some(reason) = cte.single_use.filter(|_| cte.uses > 1) {
            return invalid(format!("{name} can be used only once here: it {reason}"));
        }
        let (Relation { plan, mut entries }, size) = (cte.relation.clone(), cte.size);
        self.growth.cte_chain = self.growth.cte_chain.max(cte.chain);
        match cte.uses {
            1 => self.growth.placed.add(size),
            _ => self.grow(size)?,
        }
        let mut exprs = Vec::new();
        for entry in &mut entries {
            let old = std::mem::replace(&mut entry.column, self.names.column(&entry.name));
            exprs.extend(self.rename_raw_reads(&old, &entry.column, plan.schema()));
            if self.free_scale.contains(&old) {
                self.free_scale.insert(entry.column.clone());
            }
            exprs.push(named(Expr::Column(old), &entry.column));
        }
        Ok(Some(Relation { plan: build::project(plan, exprs)?, entries }))
    }

    /// `start UNION [ALL] step`, where the step reads the rows that the last round added.
    fn recursive(&mut self, cte: &ast::Cte, level: usize) -> Result<Relation> {
        let query = &*cte.query;
        let SetExpr::SetOperation { left, op: SetOperator::Union, set_quantifier, right } = &*query.body
        else {
            return self.query(query);
        };
        let in_sight = self.ctes.len();
        self.with(query.with.as_ref())?;
        let start = self.body(left)?.aliased(Some(&cte.alias))?;
        let mut fields = Vec::new();
        for (index, value) in start.values()?.iter().enumerate() {
            fields.push(Field::new(format!("c{index}"), with_room(type_of(value)?), true));
        }
        let table = self.names.table(&cte.alias.name.value);
        let work = CteWorkTable::new(table.table(), Arc::new(Schema::new(fields)));
        let scan = LogicalPlanBuilder::scan(table.clone(), provider_as_source(Arc::new(work)), None);
        let scan = scan.and_then(LogicalPlanBuilder::build).lift()?;
        let schema = Arc::clone(scan.schema());
        let entries = start.entries.iter().zip(schema.columns());
        let entries: Vec<_> = entries.map(|(entry, column)| Entry { column, ..entry.clone() }).collect();
        let (name, relation) =
            (cte.alias.name.value.clone(), Relation { plan: scan, entries: entries.clone() });
        self.ctes.push(Cte {
            name,
            relation,
            size: Size::RELATION,
            chain: 0,
            uses: 0,
            single_use: Some("is being defined"),
            level,
        });
        let step = self.body(right)?;
        let is_recursive = self.ctes.last().is_some_and(|own| own.uses > 0);
        self.ctes.truncate(in_sight);
        if !is_recursive {
            return self.query(query);
        }
        if query.order_by.is_some() || ladle_grammar::RowLimit::of(query).is_some() {
            return invalid(
                "a recursive query takes no ORDER BY or LIMIT: put them on the query that uses it",
            );
        }
        if step.entries.len() != entries.len() {
            return invalid(format!(
                "the sides of UNION have {} and {} columns",
                entries.len(),
                step.entries.len()
            ));
        }
        let [static_term, recursive_term] = [start, step].map(|term| {
            let exprs = term.values()?.into_iter().zip(schema.fields().iter().zip(schema.columns()));
            let exprs =
                exprs.map(|(value, (field, column))| Ok(named(fit(value, field.data_type())?, &column)));
            build::project(term.plan, exprs.collect::<Result<_>>()?).map(Arc::new)
        });
        let plan = LogicalPlan::RecursiveQuery(RecursiveQuery {
            name: table.table().to_owned(),
            static_term: static_term?,
            recursive_term: recursive_term?,
            is_distinct: !keeps_copies(*set_quantifier)?,
            schema,
        });
        Ok(Relation { plan, entries })
    }
}

/// The start's types are the result's, and later rounds may need more digits.
fn with_room(data_type: DataType) -> DataType {
    match data_type {
        DataType::Decimal128(_, scale) => DataType::Decimal128(38, scale),
        DataType::UInt64 => data_type,
        _ if data_type.is_integer() => DataType::Int64,
        _ => data_type,
    }
}

fn fit(value: Expr, to: &DataType) -> Result<Expr> {
    let scale = |data_type: &DataType| match data_type {
        DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) if !is_free_scale(data_type) => {
            *scale
        }
        _ if data_type.is_integer() || data_type.is_null() => 0,
        _ => i8::MAX,
    };
    let own = type_of(&value)?;
    if scale(&own) > scale(to) || (to.is_null() && !own.is_null()) {
        let (start, step) = (type_name(to), type_name(&own));
        return invalid(format!(
            "a recursive column starts as {start} and goes on as {step}: CAST both to one type"
        ));
    }
    cast(value, to)
}

/// Whether a plan is part of a recursive step, and so has new rows in each round.
pub(super) fn reads_work_table(plan: &LogicalPlan) -> bool {
    let is_own = |name: &str| {
        plan.exists(|node| Ok(matches!(node, LogicalPlan::RecursiveQuery(own) if own.name == name)))
    };
    let reads = plan.exists(|node| match node {
        LogicalPlan::TableScan(scan) if SourceTable::of(scan).is_none() => {
            Ok(!is_own(scan.table_name.table())?)
        }
        _ => Ok(false),
    });
    reads.unwrap_or(true)
}
