//! Functions: those of `CREATE FUNCTION`, which are saved, and those that a Rust program registers.

use std::sync::Arc;

use ladle_grammar::Statement;

use super::saved::Edit;
use super::{Catalog, fold, lock, put};
use crate::error::{Error, Result};
use crate::function::ScalarFunction;

#[derive(Debug, Clone)]
pub(crate) struct Function {
    pub name: String,
    pub definition: Definition,
}

#[derive(Debug, Clone)]
pub(crate) enum Definition {
    /// What follows the name in `CREATE FUNCTION`, as the user wrote it.
    Sql(Arc<str>),
    Rust(Arc<ScalarFunction>),
}

pub(crate) fn parse_function(name: &str, sql: &str) -> Result<ladle_grammar::Function> {
    match ladle_grammar::parse(&format!("CREATE FUNCTION f {sql}")) {
        Ok(Statement::CreateFunction { function, .. }) => Ok(function),
        Ok(_) => Err(Error::internal(format!("function {name} is not a function"))),
        Err(error) => Err(Error::invalid(format!("in function {name}: {error}"))),
    }
}

impl Catalog {
    /// In order of name.
    pub fn functions(&self) -> Vec<Function> {
        lock(&self.functions).values().cloned().collect()
    }

    pub fn find_function(&self, name: &str) -> Option<Function> {
        lock(&self.functions).get(&fold(name)).cloned()
    }

    pub async fn add_function(&self, name: &str, sql: &str, replace: bool) -> Result<()> {
        let edit = Edit::SaveFunction { name: name.to_owned(), sql: sql.to_owned(), replace };
        let function = Function { name: name.to_owned(), definition: Definition::Sql(sql.into()) };
        if self.save(edit, None).await?.unwrap_or_else(|| put(&self.functions, name, function, replace)) {
            return Ok(());
        }
        Err(Error::invalid(format!("function {name} already exists; use CREATE OR REPLACE FUNCTION")))
    }

    /// It takes the place of an earlier registration, but never of a function in SQL.
    pub fn register_function(&self, name: &str, function: ScalarFunction) -> Result<()> {
        let mut functions = lock(&self.functions);
        if let Some(Function { name, definition: Definition::Sql(_) }) = functions.get(&fold(name)) {
            return Err(Error::invalid(format!("function {name} is defined in SQL; DROP FUNCTION it first")));
        }
        let definition = Definition::Rust(Arc::new(function));
        functions.insert(fold(name), Function { name: name.to_owned(), definition });
        Ok(())
    }

    pub async fn remove_function(&self, name: &str) -> Result<()> {
        if self.save(Edit::DeleteFunction(name.to_owned()), None).await?.is_none() {
            lock(&self.functions).remove(&fold(name));
        }
        Ok(())
    }
}
