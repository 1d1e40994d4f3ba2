//! Checks a function before it is kept.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::ContextProvider;
use ladle_grammar::ast::{self, FunctionArguments, Ident, ObjectName, SelectItem, SetExpr, Visit, Visitor};
use ladle_grammar::{Function, Statement};

use super::call::{is_built_in, unknown_function};
use super::cast::data_type;
use super::function::check_count;
use super::scope::{Relation, same_name};
use super::state::Functions;
use super::tables::{Callee, Tables, idents, path};
use super::{Binder, Located, invalid};
use crate::catalog::{Catalog, quote_if_needed};
use crate::error::{Error, Result};

/// Refuses a name that already means something before parentheses.
pub(crate) fn check_function_name(name: &str) -> Result<()> {
    if is_built_in(&name.to_lowercase()) {
        return invalid(format!("{name} is a built-in function; choose another name"));
    }
    let sql = format!("SELECT {}(1, 2)", quote_if_needed(name));
    if let Ok(Statement::Query(query)) = ladle_grammar::parse(&sql)
        && let SetExpr::Select(select) = &*query.ast().body
        && let [SelectItem::UnnamedExpr(ast::Expr::Function(_))] = &select.projection[..]
        && !name.is_empty()
    {
        return Ok(());
    }
    invalid(format!("\"{name}\" cannot be the name of a function, since SQL reads it as something else"))
}

/// Checks the names in the body. Its types are checked too if all arguments declare theirs, and
/// otherwise at each call.
pub(crate) async fn check_function(catalog: &Catalog, name: &str, function: &Function) -> Result<()> {
    let mut tables = Tables::default();
    let paths = tables.named_in(catalog, &*function.body);
    tables.look_up(catalog, paths).await;
    let mut checker = NameChecker { name, function, tables: &tables, depth: 0 };
    tables.room().run(|| function.body.visit(&mut checker)).break_value().map_or(Ok(()), Err)?;
    let declared = |declared| data_type(declared, &DataType::Null);
    function.returns.as_ref().map(declared).transpose()?;
    let types =
        function.arguments.iter().map(|argument| argument.data_type.as_ref().map(declared).transpose());
    let Some(types) = types.collect::<Result<Vec<_>>>()?.into_iter().collect::<Option<Vec<_>>>() else {
        return Ok(());
    };
    loop {
        let attempt = || {
            let mut binder = Binder::new(&tables, &[]);
            let unknown = |data_type: &DataType| {
                let field = Arc::new(Field::new("argument", data_type.clone(), true));
                Expr::OuterReferenceColumn(field, binder.names.column("argument"))
            };
            let values = types.iter().map(unknown).collect();
            (binder.inline(name, function, values, &Relation::one_row()).map(drop), binder.missing_table)
        };
        match tables.room().run(attempt) {
            (_, Some(path)) => tables.look_up(catalog, vec![path]).await,
            (bound, None) => return bound,
        }
    }
}

struct NameChecker<'a> {
    name: &'a str,
    function: &'a Function,
    tables: &'a Tables,
    /// How many subqueries enclose the node.
    depth: usize,
}

impl NameChecker<'_> {
    fn value(&self, parts: &[Ident]) -> Result<()> {
        let is_argument =
            |name: &Ident| self.function.arguments.iter().any(|own| same_name(&own.name.text, &name.value));
        match parts {
            _ if self.depth > 0 => Ok(()),
            [name] if is_argument(name) => Ok(()),
            [function, name] if same_name(&function.value, self.name) && is_argument(name) => Ok(()),
            _ => invalid(format!("{} has no argument {}", self.name, ObjectName::from(parts.to_vec()))),
        }
    }

    fn call(&self, call: &ast::Function) -> Result<()> {
        let [written] = idents(&call.name)[..] else {
            return invalid(format!("unknown function {}", call.name));
        };
        let name = written.value.to_lowercase();
        let is_summary = call.over.is_some() || Functions.get_aggregate_meta(&name).is_some();
        match (&call.args, self.tables.functions.get(&name)) {
            (FunctionArguments::List(list), Some(callee)) => match callee.as_ref().map_err(Error::clone)? {
                Callee::Sql(name, function) => check_count(name, function.arguments.len(), list.args.len()),
                Callee::Rust(name, function) => check_count(name, function.arguments.len(), list.args.len()),
            },
            _ if is_summary && self.depth == 0 => {
                invalid(format!("a function works on one row, so it can use {name} only in a subquery"))
            }
            _ if is_built_in(&name) => Ok(()),
            // The grammar states a limit clause as a call that no word can spell.
            _ if written.quote_style.is_none() && quote_if_needed(&name) != name => Ok(()),
            (FunctionArguments::None, _) => self.value(std::slice::from_ref(written)),
            _ => Err(unknown_function(&name, &self.tables.function_names)),
        }
    }
}

impl Visitor for NameChecker<'_> {
    type Break = Error;

    fn pre_visit_query(&mut self, _: &ast::Query) -> ControlFlow<Error> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &ast::Query) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &ObjectName) -> ControlFlow<Error> {
        match self.tables.found.get(&path(name)) {
            Some(Err(error)) => flow(Err(error.clone()).within(name)),
            _ => ControlFlow::Continue(()),
        }
    }

    fn pre_visit_expr(&mut self, expr: &ast::Expr) -> ControlFlow<Error> {
        let checked = match expr {
            ast::Expr::Identifier(name) => self.value(std::slice::from_ref(name)),
            ast::Expr::CompoundIdentifier(parts) => self.value(parts),
            ast::Expr::Function(call) => self.call(call),
            _ => Ok(()),
        };
        flow(checked.within(expr))
    }
}

fn flow(checked: Result<()>) -> ControlFlow<Error> {
    checked.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}
