//! `CREATE FUNCTION`, `DROP FUNCTION` and `SHOW FUNCTIONS`.

use std::collections::HashSet;
use std::fmt;

use ladle_grammar::{Function, Statement};

use super::describe::sql_type;
use super::show::text_rows;
use crate::bind::{Survey, check_function, check_function_name};
use crate::catalog::{Catalog, Definition, did_you_mean, parse_function};
use crate::error::{Error, Result};
use crate::function::Behavior;
use crate::result::QueryResult;

pub(super) async fn create(
    catalog: &Catalog,
    name: &str,
    function: &Function,
    sql: &str,
    replace: bool,
) -> Result<()> {
    match catalog.find_function(name).map(|old| old.definition) {
        None => check_function_name(name)?,
        Some(Definition::Rust(_)) => return Err(registered(name, "replaced")),
        Some(Definition::Sql(old)) => {
            let differs = |old: Function| old.arguments.len() != function.arguments.len();
            if replace && parse_function(name, &old).is_ok_and(differs) {
                check_unused(catalog, name, "change its number of arguments")?;
            }
        }
    }
    let own = Object::Function(name.to_lowercase());
    if let Some(path) = path_to(catalog, &own, Object::all_in(&Survey::of(&*function.body))) {
        let through = if path.is_empty() { String::new() } else { format!(", through {}", listed(&path)) };
        return Err(Error::invalid(format!("function {name} is defined in terms of itself{through}")));
    }
    check_function(catalog, name, function).await?;
    catalog.add_function(name, sql, replace).await
}

pub(super) async fn remove(catalog: &Catalog, name: &str, if_exists: bool) -> Result<()> {
    match catalog.find_function(name).map(|function| function.definition) {
        None if if_exists => Ok(()),
        None => {
            let hint = did_you_mean(name, catalog.functions().iter().map(|own| own.name.as_str()));
            Err(Error::invalid(format!("there is no function named {name} that CREATE FUNCTION made{hint}")))
        }
        Some(Definition::Rust(_)) => Err(registered(name, "dropped")),
        Some(Definition::Sql(_)) => {
            check_unused(catalog, name, "be dropped")?;
            catalog.remove_function(name).await
        }
    }
}

pub(super) fn show(catalog: &Catalog) -> Result<QueryResult> {
    let rows = catalog.functions().into_iter().map(|function| {
        let (language, definition) = match function.definition {
            Definition::Sql(sql) => ("sql", sql.to_string()),
            Definition::Rust(function) => {
                let arguments = function.arguments.iter().map(sql_type).collect::<Vec<_>>().join(", ");
                let behavior = match function.behavior {
                    Behavior::Volatile => "volatile",
                    Behavior::Deterministic => "deterministic",
                    Behavior::Increasing => "increasing",
                    Behavior::Decreasing => "decreasing",
                };
                ("rust", format!("({arguments}) RETURNS {}, {behavior}", sql_type(&function.result)))
            }
        };
        [function.name, language.to_owned(), definition].map(Some)
    });
    text_rows(["name", "language", "definition"], &rows.collect::<Vec<_>>())
}

fn registered(name: &str, change: &str) -> Error {
    Error::invalid(format!("function {name} was registered by the program, and cannot be {change}"))
}

/// Something that a definition can name, in lower case.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Object {
    Function(String),
    View(String),
}

impl Object {
    /// Built-in functions and tables are among them, and use nothing.
    fn all_in(survey: &Survey) -> Vec<Self> {
        let views = survey.bare_tables().map(|name| Self::View(name.to_lowercase()));
        survey.calls.iter().cloned().map(Self::Function).chain(views).collect()
    }

    fn uses(&self, catalog: &Catalog) -> Vec<Self> {
        let survey = match self {
            Self::Function(name) => match catalog.find_function(name).map(|function| function.definition) {
                Some(Definition::Sql(sql)) => {
                    parse_function(name, &sql).ok().map(|own| Survey::of(&*own.body))
                }
                _ => None,
            },
            Self::View(name) => match catalog.find_view(name).map(|view| ladle_grammar::parse(&view.sql)) {
                Some(Ok(Statement::Query(query))) => Some(Survey::of(query.ast())),
                _ => None,
            },
        };
        survey.as_ref().map(Self::all_in).unwrap_or_default()
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Function(name) => write!(f, "function {name}"),
            Self::View(name) => write!(f, "view {name}"),
        }
    }
}

fn listed(objects: &[Object]) -> String {
    objects.iter().map(Object::to_string).collect::<Vec<_>>().join(", ")
}

/// The objects by which one of `starts` leads to `goal`.
fn path_to(catalog: &Catalog, goal: &Object, starts: Vec<Object>) -> Option<Vec<Object>> {
    let mut waiting: Vec<_> = starts.into_iter().map(|start| (start, Vec::new())).collect();
    let mut seen = HashSet::new();
    while let Some((object, mut path)) = waiting.pop() {
        if object == *goal {
            return Some(path);
        }
        if seen.insert(object.clone()) {
            path.push(object.clone());
            waiting.extend(object.uses(catalog).into_iter().map(|used| (used, path.clone())));
        }
    }
    None
}

fn check_unused(catalog: &Catalog, name: &str, change: &str) -> Result<()> {
    let own = Object::Function(name.to_lowercase());
    let functions = catalog.functions().into_iter().map(|other| Object::Function(other.name.to_lowercase()));
    let views = catalog.views().into_iter().map(|view| Object::View(view.name.to_lowercase()));
    let users: Vec<_> =
        functions.chain(views).filter(|user| *user != own && user.uses(catalog).contains(&own)).collect();
    if users.is_empty() {
        return Ok(());
    }
    Err(Error::invalid(format!("function {name} cannot {change}, since it is used by {}", listed(&users))))
}
