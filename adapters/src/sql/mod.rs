//! The one SQL renderer. A source accepts exactly the queries that render in its [`Dialect`].

mod condition;
mod dialect;
mod expression;
mod joins;
mod keys;
mod select;
mod size;
mod slots;

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
pub(crate) use dialect::*;

use crate::batch::can_build;
use crate::ranges::Division;
use crate::{Capabilities, Expr, ReadAs, SourceQuery, Support, Table};

const ALWAYS: &str = "1 = 1";
pub(crate) const NEVER: &str = "1 = 0";
/// Below every source's limit on the depth of an expression, and easy on our own stack.
const MAX_DEPTH: usize = 64;

pub(crate) const CAPABILITIES: Capabilities = Capabilities {
    filters: true,
    joins: true,
    grouping: true,
    ordering: true,
    limit: true,
    key_lists: true,
    slots: true,
    random_filter: true,
    shared_snapshots: false,
};

/// Statements whose rows, one statement after another and cut at `limit`, answer a query.
pub(crate) struct Plan {
    pub tables: Vec<Arc<Table>>,
    pub statements: Vec<String>,
    pub limit: Option<u64>,
    pub schema: SchemaRef,
    /// The statements' leading columns. Any after them are there only to be evaluated.
    pub selected: Vec<Selected>,
    pub access: Access,
    /// Whether there is an equi-join that no index serves.
    pub has_unindexed_join: bool,
    /// Set if the only statement can also be run in ranges of its table.
    pub division: Option<Division>,
}

/// How a plan gets at its rows, which the source's planner may need to be told.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    /// It looks up keys in an index of its only table, or by row id.
    Lookup,
    /// It passes rows on in the order that they are found.
    Stream,
    /// It groups or sorts them.
    Digest,
}

pub(crate) struct Selected {
    /// The type to decode it as, even where it is then read as text.
    pub data_type: DataType,
    pub read_as: ReadAs,
    pub origin: Origin,
    /// The table and column to name if a value cannot be read. With none, that is an overflow.
    pub blamed: Option<(usize, usize)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// [`Dialect::selected`].
    Stored {
        table: usize,
        column: usize,
    },
    RowId {
        table: usize,
    },
    /// An exact form.
    Computed,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Run,
    /// Long lists are cut short, and an empty key list is a placeholder.
    Show,
}

struct Renderer<'q> {
    dialect: &'q dyn Dialect,
    traits: Traits,
    query: &'q SourceQuery,
    purpose: Purpose,
}

pub(crate) fn plan(dialect: &dyn Dialect, query: &SourceQuery) -> Option<Plan> {
    let renderer = Renderer::new(dialect, query, Purpose::Run);
    let statements = renderer.statements()?;
    let selected = query.outputs.iter().map(|output| Selected {
        data_type: query.type_of(&output.expr),
        read_as: output.read_as,
        blamed: blamed_column(query, &output.expr),
        origin: match output.expr {
            Expr::Column { table, column } if query.group_by.is_none() => Origin::Stored { table, column },
            Expr::RowId { table } => Origin::RowId { table },
            _ => Origin::Computed,
        },
    });
    let position = Selected {
        data_type: DataType::Int64,
        read_as: ReadAs::Typed,
        origin: Origin::Computed,
        blamed: None,
    };
    Some(Plan {
        tables: query.tables.clone(),
        division: Division::of(query, &statements),
        statements,
        limit: query.limit,
        schema: query.schema(),
        selected: selected.chain(query.slots.as_ref().map(|_| position)).collect(),
        access: match () {
            () if renderer.is_lookup() => Access::Lookup,
            () if query.group_by.is_none() && query.order_by.is_empty() => Access::Stream,
            () => Access::Digest,
        },
        has_unindexed_join: renderer.has_unindexed_join(&query.from),
    })
}

/// A computed number may overflow, but a computed text is unreadable only if a stored one is.
fn blamed_column(query: &SourceQuery, expr: &Expr) -> Option<(usize, usize)> {
    let is_bytes = |expr: &&Expr| matches!(query.type_of(expr), DataType::Utf8 | DataType::Binary);
    match expr {
        Expr::Column { table, column } => Some((*table, *column)),
        _ => expr.operands().into_iter().filter(is_bytes).find_map(|operand| blamed_column(query, operand)),
    }
}

pub(crate) fn accepts(dialect: &dyn Dialect, query: &SourceQuery) -> bool {
    let renderer = Renderer::new(dialect, query, Purpose::Show);
    renderer.statements().is_some_and(|shown| renderer.fits(&shown))
}

pub(crate) fn condition_support(dialect: &dyn Dialect, query: &SourceQuery, condition: &Expr) -> Support {
    let renderer = Renderer::new(dialect, query, Purpose::Show);
    let fits = is_shallow(condition, MAX_DEPTH) && renderer.has_room_for(condition);
    match fits.then(|| renderer.filter(condition)).flatten() {
        Some(Narrowing { exact: true, .. }) => Support::Exact,
        Some(_) => Support::Superset,
        None => Support::Local,
    }
}

pub(crate) fn explain(dialect: &dyn Dialect, query: &SourceQuery) -> String {
    let statements = Renderer::new(dialect, query, Purpose::Show).statements();
    statements.map_or_else(|| "(a query that this source cannot run)".to_owned(), |all| all.join("; "))
}

impl<'q> Renderer<'q> {
    fn new(dialect: &'q dyn Dialect, query: &'q SourceQuery, purpose: Purpose) -> Self {
        Self { dialect, traits: dialect.traits(), query, purpose }
    }

    /// Those of every clause but FROM.
    fn exprs(&self) -> impl Iterator<Item = &'q Expr> + use<'q> {
        let query = self.query;
        (query.outputs.iter().map(|output| &output.expr).chain(&query.filters).chain(&query.having))
            .chain(query.group_by.iter().flatten())
            .chain(query.order_by.iter().map(|key| &key.expr))
            .chain(query.keys.iter().flat_map(|keys| &keys.exprs))
    }

    fn statements(&self) -> Option<Vec<String>> {
        let query = self.query;
        let renderable = query.tables.len() <= self.traits.max_tables
            && self.exprs().all(|expr| is_shallow(expr, MAX_DEPTH))
            && query.outputs.iter().all(|output| can_build(&query.type_of(&output.expr)));
        if !renderable {
            return None;
        }
        if let Some(slots) = &query.slots {
            return self.slot_statements(query.keys.as_ref()?, slots);
        }
        let mut statements = Vec::new();
        for keys in self.key_conditions()? {
            statements.extend(self.selects(keys.as_ref())?);
        }
        Some(statements)
    }
}

fn is_shallow(expr: &Expr, depth: usize) -> bool {
    depth > 0 && expr.operands().into_iter().all(|operand| is_shallow(operand, depth - 1))
}

fn contains(expr: &Expr, test: &impl Fn(&Expr) -> bool) -> bool {
    test(expr) || expr.operands().into_iter().any(|operand| contains(operand, test))
}

fn is_constant(expr: &Expr) -> bool {
    !contains(expr, &|part| matches!(part, Expr::Column { .. } | Expr::RowId { .. } | Expr::Aggregate { .. }))
}

fn alias(table: usize) -> String {
    format!("t{table}")
}

/// AND. The result binds no looser than AND, as must each condition.
pub(crate) fn all(conditions: Vec<String>) -> String {
    if conditions.is_empty() { ALWAYS.to_owned() } else { balanced(&conditions, " AND ") }
}

fn any(conditions: Vec<String>) -> String {
    match &conditions[..] {
        [] => NEVER.to_owned(),
        [only] => only.clone(),
        _ => format!("({})", balanced(&conditions, " OR ")),
    }
}

/// Parsers make a chain of operators as deep as it is long, so long ones are halved.
fn balanced(conditions: &[String], operator: &str) -> String {
    if conditions.len() <= 12 {
        return conditions.join(operator);
    }
    let (left, right) = conditions.split_at(conditions.len() / 2);
    format!("({}){operator}({})", balanced(left, operator), balanced(right, operator))
}

fn where_clause(conditions: Vec<String>) -> String {
    if conditions.is_empty() { String::new() } else { format!(" WHERE {}", all(conditions)) }
}
