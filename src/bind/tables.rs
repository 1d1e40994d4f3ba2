//! Looks up a statement's tables, views and functions, all at once, so that binding itself never waits.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use futures::future::join_all;
use ladle_adapters::Table;
use ladle_grammar::ast::{self, Ident, ObjectName, TableFactor, Visit, Visitor};
use ladle_grammar::{Function, Query, Statement};

use super::function::MOST_LEVELS;
use super::scope::same_name;
use super::size::Size;
use crate::catalog::{Catalog, Definition, NamePart, Resolved, Source, View, parse_function};
use crate::error::{Error, Result};
use crate::function::ScalarFunction;
use crate::stack::Room;

/// The parts of a name, each with whether it was quoted.
pub(super) type Path = Vec<(String, bool)>;

pub(super) enum Found {
    Table(Arc<Source>, Arc<Table>),
    View(Arc<View>, Query),
}

/// One of the user's functions, with its name.
pub(super) enum Callee {
    Sql(String, Box<Function>),
    Rust(String, Arc<ScalarFunction>),
}

#[derive(Default)]
pub(super) struct Tables {
    /// A failure is reported only if binding reaches the name.
    pub found: HashMap<Path, Result<Found>>,
    /// Those that are called, by their names in lower case.
    pub functions: HashMap<String, Result<Callee>>,
    /// All of the user's functions, to suggest.
    pub function_names: Vec<String>,
    /// Without a cast, no scan needs the raw values of its columns.
    pub has_casts: bool,
    is_refreshed: bool,
    /// The size of the statement's text and that of each view and function, and their greatest depth.
    pub written: Size,
    depth: usize,
}

pub(super) fn idents(name: &ObjectName) -> Vec<&Ident> {
    name.0.iter().filter_map(|part| part.as_ident()).collect()
}

pub(super) fn path(name: &ObjectName) -> Path {
    idents(name).into_iter().map(|part| (part.value.clone(), part.quote_style.is_some())).collect()
}

impl Tables {
    /// Looks up the functions that `node` calls, directly or not. Returns its tables and theirs.
    pub fn named_in(&mut self, catalog: &Catalog, node: &impl Visit) -> Vec<Path> {
        self.function_names = catalog.functions().into_iter().map(|own| own.name.to_lowercase()).collect();
        let (mut surveys, mut paths) = (vec![Survey::of(node)], Vec::new());
        while let Some(survey) = surveys.pop() {
            self.has_casts |= survey.has_casts;
            self.written.add(survey.size);
            self.depth = self.depth.max(survey.deepest);
            paths.extend(survey.tables);
            for call in survey.calls {
                if !self.functions.contains_key(&call)
                    && let Some(own) = catalog.find_function(&call)
                {
                    let callee = match own.definition {
                        Definition::Rust(function) => Ok(Callee::Rust(own.name, function)),
                        Definition::Sql(sql) => parse_function(&own.name, &sql).map(|function| {
                            surveys.push(Survey::of(&*function.body));
                            Callee::Sql(own.name, Box::new(function))
                        }),
                    };
                    self.functions.insert(call, callee);
                }
            }
        }
        paths
    }

    fn stored(&self) -> impl Iterator<Item = (&Path, &Arc<Source>, &Arc<Table>)> {
        self.found.iter().filter_map(|(path, found)| match found {
            Ok(Found::Table(source, table)) => Some((path, source, table)),
            _ => None,
        })
    }

    pub fn sources(&self) -> Vec<Arc<Source>> {
        self.stored().map(|(_, source, _)| source.clone()).collect()
    }

    /// Removes the tables that are no longer as they were described, and returns their names. It asks once.
    pub async fn forget_altered(&mut self) -> Vec<Path> {
        if std::mem::replace(&mut self.is_refreshed, true) {
            return Vec::new();
        }
        let mut checks = Vec::new();
        for (path, source, table) in self.stored() {
            checks.push(async move { source.notice_change(table).await.then(|| path.clone()) });
        }
        let altered: Vec<_> = join_all(checks).await.into_iter().flatten().collect();
        self.found.retain(|path, _| !altered.contains(path));
        altered
    }

    pub fn expression_levels(&self) -> usize {
        self.depth + if self.functions.is_empty() { 0 } else { MOST_LEVELS }
    }

    /// The stack that any one step of binding takes.
    pub fn room(&self) -> Room {
        // Syntax trees have larger frames than bound expressions.
        Room::for_levels(2 * self.written.relations, 2 * self.expression_levels()).for_one_level()
    }

    pub async fn look_up(&mut self, catalog: &Catalog, mut paths: Vec<Path>) {
        while !paths.is_empty() {
            paths.retain(|path| !self.found.contains_key(path));
            paths.sort();
            paths.dedup();
            let answers = join_all(paths.iter().map(|path| find(catalog, path))).await;
            for (path, found) in std::mem::take(&mut paths).into_iter().zip(answers) {
                if let Ok(Found::View(_, query)) = &found {
                    paths.extend(self.named_in(catalog, query.ast()));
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

/// The names that a query or an expression uses.
#[derive(Default)]
pub(crate) struct Survey {
    /// In lower case.
    pub calls: Vec<String>,
    /// Less those that some CTE in it is named like.
    tables: Vec<Path>,
    ctes: Vec<String>,
    has_casts: bool,
    size: Size,
    depth: usize,
    deepest: usize,
}

impl Survey {
    fn descend(&mut self, size: Size) {
        self.size.add(size);
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
    }

    fn ascend(&mut self) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    pub fn of(node: &impl Visit) -> Self {
        let mut survey = Self::default();
        let _ = node.visit(&mut survey);
        let Self { tables, ctes, .. } = &mut survey;
        tables
            .retain(|path| !matches!(&path[..], [(name, _)] if ctes.iter().any(|cte| same_name(cte, name))));
        survey
    }

    /// The names that may be views.
    pub fn bare_tables(&self) -> impl Iterator<Item = &str> {
        self.tables.iter().filter(|path| path.len() == 1).map(|path| path[0].0.as_str())
    }
}

impl Visitor for Survey {
    type Break = ();

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.ctes.extend(ctes.map(|cte| cte.alias.name.value.clone()));
        self.descend(Size::RELATION);
        self.deepest = self.deepest.max(self.depth + set_levels(&query.body));
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<()> {
        self.ascend()
    }

    fn post_visit_table_factor(&mut self, _: &TableFactor) -> ControlFlow<()> {
        self.ascend()
    }

    fn post_visit_expr(&mut self, _: &ast::Expr) -> ControlFlow<()> {
        self.ascend()
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        self.descend(Size::RELATION);
        if let TableFactor::Table { name, args: None, .. } = factor {
            self.tables.push(path(name));
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<()> {
        if let ast::Expr::Function(call) = expr
            && let [name] = idents(&call.name)[..]
        {
            self.calls.push(name.value.to_lowercase());
        }
        self.has_casts |= matches!(expr, ast::Expr::Cast { .. });
        self.descend(Size::of_node(expr));
        if let ast::Expr::CompoundFieldAccess { access_chain, .. } = expr {
            self.deepest = self.deepest.max(self.depth + access_chain.len());
        }
        ControlFlow::Continue(())
    }
}

#[recursive::recursive]
fn set_levels(body: &ast::SetExpr) -> usize {
    match body {
        ast::SetExpr::SetOperation { left, right, .. } => 1 + set_levels(left).max(set_levels(right)),
        _ => 0,
    }
}
