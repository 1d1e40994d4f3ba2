//! Looks up a statement's tables and views, all at once, so that binding itself never waits.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use futures::future::join_all;
use ladle_adapters::Table;
use ladle_grammar::ast::{self, Ident, ObjectName, TableFactor, Visit, Visitor};
use ladle_grammar::{Query, Statement};

use super::scope::same_name;
use crate::catalog::{Catalog, NamePart, Resolved, Source, View};
use crate::error::{Error, Result};

/// The parts of a name, each with whether it was quoted.
pub(super) type Path = Vec<(String, bool)>;

pub(super) enum Found {
    Table(Arc<Source>, Arc<Table>),
    View(Arc<View>, Query),
}

#[derive(Default)]
pub(super) struct Tables {
    /// A failure is reported only if binding reaches the name.
    pub found: HashMap<Path, Result<Found>>,
    /// Without a cast, no scan needs the raw values of its columns.
    pub has_casts: bool,
}

pub(super) fn idents(name: &ObjectName) -> Vec<&Ident> {
    name.0.iter().filter_map(|part| part.as_ident()).collect()
}

pub(super) fn path(name: &ObjectName) -> Path {
    idents(name).into_iter().map(|part| (part.value.clone(), part.quote_style.is_some())).collect()
}

impl Tables {
    /// The tables of a query, less those that some CTE in it is named like.
    pub fn named_in(&mut self, query: &Query) -> Vec<Path> {
        let mut survey = Survey::default();
        let _ = query.ast().visit(&mut survey);
        self.has_casts |= survey.has_casts;
        let is_cte = |path: &Path| matches!(&path[..], [(name, _)] if survey.ctes.iter().any(|cte| same_name(cte, name)));
        survey.tables.iter().filter(|path| !is_cte(path)).cloned().collect()
    }

    pub async fn look_up(&mut self, catalog: &Catalog, mut paths: Vec<Path>) {
        while !paths.is_empty() {
            paths.retain(|path| !self.found.contains_key(path));
            paths.sort();
            paths.dedup();
            let answers = join_all(paths.iter().map(|path| find(catalog, path))).await;
            for (path, found) in std::mem::take(&mut paths).into_iter().zip(answers) {
                if let Ok(Found::View(_, query)) = &found {
                    paths.extend(self.named_in(query));
                }
                self.found.insert(path, found);
            }
        }
    }
}

async fn find(catalog: &Catalog, path: &Path) -> Result<Found> {
    let parts: Vec<_> =
        path.iter().map(|(text, quoted)| NamePart { text: text.clone(), quoted: *quoted }).collect();
    match catalog.resolve(&parts).await? {
        Resolved::Table { source, table } => Ok(Found::Table(source, table)),
        Resolved::View(view) => match ladle_grammar::parse(&view.sql) {
            Ok(Statement::Query(query)) if query.parameter_count() == 0 => Ok(Found::View(view, query)),
            Ok(_) => Err(Error::invalid(format!("view {} is not a query", view.name))),
            Err(error) => Err(Error::invalid(format!("in view {}: {error}", view.name))),
        },
    }
}

#[derive(Default)]
struct Survey {
    tables: Vec<Path>,
    ctes: Vec<String>,
    has_casts: bool,
}

impl Visitor for Survey {
    type Break = ();

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.ctes.extend(ctes.map(|cte| cte.alias.name.value.clone()));
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, args: None, .. } = factor {
            self.tables.push(path(name));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<()> {
        self.has_casts |= matches!(expr, ast::Expr::Cast { .. });
        ControlFlow::Continue(())
    }
}
