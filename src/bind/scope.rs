//! What users call the columns of a plan. Names match in any letter case, and an exact match wins.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::{Expr, LogicalPlan};
use ladle_grammar::ast::{Ident, TableAlias};

use super::{Binder, Located, build, exprs, invalid};
use crate::catalog::{did_you_mean, quote_if_needed};
use crate::error::Result;

/// A plan, and those of its columns that have names. It may carry others.
#[derive(Clone)]
pub(super) struct Relation {
    pub plan: LogicalPlan,
    pub entries: Vec<Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    /// An alias, or a table's source, schema and name, or nothing.
    pub table: Arc<[String]>,
    pub name: String,
    pub column: Column,
    /// USING has replaced it, so only a qualified name reaches it.
    pub is_merged: bool,
}

impl Entry {
    pub fn new(name: impl Into<String>, column: Column) -> Self {
        Self { table: Arc::new([]), name: name.into(), column, is_merged: false }
    }

    fn is_in(&self, qualifier: &[&Ident], matches: fn(&str, &str) -> bool) -> bool {
        let is = |parts: &[&String]| {
            parts.iter().zip(qualifier).all(|(part, written)| matches(part, &written.value))
        };
        match (qualifier.len(), &self.table[..]) {
            (0, _) => !self.is_merged,
            (1, [.., table]) => is(&[table]),
            (2, [source, table]) => is(&[source, table]),
            (2, [source, schema, table]) => is(&[source, table]) || is(&[schema, table]),
            (3, [source, schema, table]) => is(&[source, schema, table]),
            _ => false,
        }
    }

    fn spelled(&self) -> String {
        spell(self.table.iter().chain([&self.name]))
    }
}

pub(super) fn spell<'a>(parts: impl IntoIterator<Item = &'a String>) -> String {
    parts.into_iter().map(|part| quote_if_needed(part)).collect::<Vec<_>>().join(".")
}

pub(super) fn same_name(a: &str, b: &str) -> bool {
    if a.is_ascii() && b.is_ascii() {
        a.eq_ignore_ascii_case(b)
    } else {
        a.to_lowercase() == b.to_lowercase()
    }
}

/// The candidates that are called `wanted` exactly or, if there are none, in another letter case.
pub(super) fn called<T>(
    wanted: &str,
    candidates: impl IntoIterator<Item = T>,
    name: impl Fn(&T) -> &str,
) -> Vec<T> {
    let alike = candidates.into_iter().filter(|candidate| same_name(name(candidate), wanted)).collect();
    prefer(alike, |candidate| name(candidate) == wanted)
}

fn prefer<T>(mut candidates: Vec<T>, is_exact: impl Fn(&T) -> bool) -> Vec<T> {
    if candidates.iter().any(&is_exact) {
        candidates.retain(is_exact);
    }
    candidates
}

impl Relation {
    pub fn one_row() -> Self {
        Self { plan: build::one_row(), entries: Vec::new() }
    }

    pub fn typed(&self, entry: &Entry) -> Result<Expr> {
        exprs::typed(self.plan.schema(), &entry.column)
    }

    pub fn values(&self) -> Result<Vec<Expr>> {
        self.entries.iter().map(|entry| self.typed(entry)).collect()
    }

    /// The columns of `qualifier.*`, or of `*`.
    pub fn within(&self, qualifier: &[&Ident]) -> Vec<&Entry> {
        let alike = self.entries.iter().filter(|entry| entry.is_in(qualifier, same_name)).collect();
        prefer(alike, |entry| entry.is_in(qualifier, |a, b| a == b))
    }

    pub fn find(&self, qualifier: &[&Ident], name: &str) -> Result<Option<&Entry>> {
        let found = called(name, self.within(qualifier), |entry| &entry.name);
        if found.iter().all(|entry| entry.column == found[0].column) {
            return Ok(found.first().copied());
        }
        let candidates: Vec<_> = found.iter().map(|entry| entry.spelled()).collect();
        invalid(format!(
            "column {} is ambiguous: it could be {}",
            quote_if_needed(name),
            candidates.join(" or ")
        ))
    }

    /// Puts all columns under one table name, and renames the leading ones.
    pub fn renamed<'n>(
        mut self,
        table: &str,
        columns: impl ExactSizeIterator<Item = &'n String>,
    ) -> Result<Self> {
        self.entries.retain(|entry| !entry.is_merged);
        if columns.len() > self.entries.len() {
            let (named, has) = (columns.len(), self.entries.len());
            return invalid(format!("{} names {named} columns, but has only {has}", quote_if_needed(table)));
        }
        self.entries.iter_mut().zip(columns).for_each(|(entry, name)| entry.name.clone_from(name));
        let table: Arc<[String]> = Arc::new([table.to_owned()]);
        self.entries.iter_mut().for_each(|entry| entry.table = Arc::clone(&table));
        Ok(self)
    }

    pub fn aliased(self, alias: Option<&TableAlias>) -> Result<Self> {
        let Some(alias) = alias else { return Ok(self) };
        if alias.at.is_some() || alias.columns.iter().any(|column| column.data_type.is_some()) {
            return invalid("an alias takes only column names").within(alias);
        }
        self.renamed(&alias.name.value, alias.columns.iter().map(|column| &column.name.value)).within(alias)
    }
}

impl Binder<'_> {
    /// A column of the nearest enclosing query that has it.
    pub(super) fn outer_column(&self, qualifier: &[&Ident], name: &str) -> Result<Option<Expr>> {
        for relation in self.outer.iter().rev() {
            if let Some(entry) = relation.find(qualifier, name)? {
                return relation.typed(entry).map(Some);
            }
            if !qualifier.is_empty() && !relation.within(qualifier).is_empty() {
                break;
            }
        }
        Ok(None)
    }

    pub(super) fn unknown_column<T>(
        &self,
        from: &Relation,
        qualifier: &[&Ident],
        name: &String,
    ) -> Result<T> {
        let in_sight = self.outer.iter().chain([from]).flat_map(|relation| relation.within(qualifier));
        let in_sight: Vec<_> = in_sight.collect();
        let written = spell(qualifier.iter().map(|part| &part.value).chain([name]));
        if in_sight.is_empty() && !qualifier.is_empty() {
            let table = spell(qualifier.iter().map(|part| &part.value));
            let entries = self.outer.iter().chain([from]).flat_map(|relation| &relation.entries);
            let owners = entries.filter(|entry| same_name(&entry.name, name));
            let mut owners: Vec<_> = owners.filter_map(|entry| Some(entry.table.last()?.as_str())).collect();
            owners.dedup();
            let hint = did_you_mean(if let [only] = owners[..] { only } else { &table }, owners.clone());
            return invalid(format!("unknown column {written}: nothing in FROM is called {table}{hint}"));
        }
        let hint = did_you_mean(name, in_sight.iter().map(|entry| entry.name.as_str()));
        invalid(format!("unknown column {written}{hint}"))
    }

    /// Runs `bind` with `relation` in sight as an enclosing query.
    pub(super) fn inside<T>(
        &mut self,
        relation: &Relation,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.outer.push(relation.clone());
        let bound = bind(self);
        self.outer.pop();
        bound
    }
}
