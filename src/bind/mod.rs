//! From a parsed query to a typed, tidied logical plan.
//!
//! [`bind`] looks up the tables that the query names (`tables`), and a [`Binder`] walks the tree:
//! `query` for CTEs and limits, `select` for one SELECT, `from` for its joins, `expr` for each value.
//! Subqueries become joins as they are met (`subquery`, `decorrelate`), except uncorrelated scalar
//! ones. Those wait in `deferred` until [`BoundQuery::optimize`] has them evaluated, and then runs
//! the `passes`.

mod build;
mod call;
mod cast;
mod cte;
mod decorrelate;
mod deferred;
mod definition;
mod expr;
mod exprs;
mod from;
mod function;
mod group;
mod infer;
mod items;
mod limit;
mod list_parameter;
mod nodes;
mod passes;
mod percent;
mod query;
mod repeatable;
mod scope;
mod select;
mod size;
mod state;
mod subquery;
mod subquery_joins;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::common::{Column, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use ladle_grammar::ast::Spanned;
use ladle_grammar::{Query, ast};

pub(crate) use definition::{check_function, check_function_name};
pub(crate) use infer::describe;
pub(crate) use nodes::{Amount, Bernoulli, Shared, SourceTable, Take, TakeKind};
pub(crate) use percent::Percent;
pub(crate) use state::built_in_functions;
#[cfg(feature = "cluster")]
pub(crate) use state::state as session_state;
pub(crate) use tables::Survey;

use crate::catalog::{Catalog, Source};
use crate::error::{EngineResult, Error, Position, Result};
use crate::semantics;
use crate::stack::{Room, Roomy};
use passes::{SharedUses, Simplifier};
use scope::Relation;
use tables::Tables;

/// Set to `true` on a result field whose trailing zeros mean nothing.
pub(crate) const FREE_SCALE: &str = "ladle.free_scale";

/// Runs the subqueries whose values the rest of a statement is planned with.
#[async_trait]
pub(crate) trait Evaluator: Send + Sync {
    async fn rows(&self, plan: LogicalPlan, state: &Arc<SessionState>) -> Result<Vec<RecordBatch>>;
}

pub(crate) struct BoundQuery {
    plans: Roomy<(LogicalPlan, Vec<deferred::Deferred>)>,
    schema: SchemaRef,
    /// The source of each table that it names.
    pub sources: Vec<Arc<Source>>,
}

/// A plan without subqueries. Its columns are those of `schema`, by position.
pub(crate) struct Optimized {
    pub plan: LogicalPlan,
    pub schema: SchemaRef,
    pub state: Arc<SessionState>,
}

pub(crate) async fn bind(catalog: &Catalog, query: &Query, parameters: &[ScalarValue]) -> Result<BoundQuery> {
    let (wanted, given) = (query.parameter_count(), parameters.len());
    if wanted != given {
        let plural = if wanted == 1 { "" } else { "s" };
        return Err(Error::invalid(format!(
            "the statement takes {wanted} parameter{plural}, and was given {given}"
        )));
    }
    let mut tables = Tables::default();
    let mut names = tables.named_in(catalog, query.ast());
    loop {
        tables.look_up(catalog, names).await;
        let attempt = || {
            let mut binder = Binder::new(&tables, parameters);
            (binder.statement(query.ast()), binder.missing_table)
        };
        match tables.room().run(attempt) {
            (_, Some(name)) => names = vec![name],
            // A column that is missing may have been added since its table was described.
            (bound @ Err(_), None) => {
                names = tables.forget_altered().await;
                if names.is_empty() {
                    return bound;
                }
            }
            (bound, None) => return bound,
        }
    }
}

impl BoundQuery {
    /// The result as users see it. Its names need not be distinct.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    /// The stack that it takes to optimize, plan and run it.
    pub fn room(&self) -> Room {
        self.plans.room()
    }

    pub async fn optimize(self, evaluator: &dyn Evaluator) -> Result<Optimized> {
        let (plan, deferred) = self.plans.into_inner();
        let deferred = deferred::needed_by(&plan, deferred);
        let plans: Vec<_> = deferred.iter().filter_map(deferred::Deferred::plan).chain([&plan]).collect();
        let mut shared = SharedUses::of(&plans)?;
        let mut simplifier = Simplifier::new();
        for value in deferred {
            value.evaluate(&mut simplifier, &mut shared, evaluator).await?;
        }
        let plan = passes::optimize(plan, &simplifier, &mut shared)?;
        Ok(Optimized { plan, schema: self.schema, state: Arc::clone(state::state()) })
    }
}

/// The state of binding one statement.
struct Binder<'a> {
    tables: &'a Tables,
    parameters: &'a [ScalarValue],
    /// The parameters' types so far, if the statement is only being described.
    inferred: Option<Vec<Option<DataType>>>,
    names: build::Names,
    /// A table that was taken for a CTE and not looked up. Binding starts again once it is.
    missing_table: Option<tables::Path>,
    growth: size::Growth,

    /// The CTEs and the enclosing queries in sight, innermost last.
    ctes: Vec<cte::Cte>,
    outer: Vec<Relation>,
    /// The views being expanded, and where the statement names the outermost.
    views: Vec<String>,
    view_position: Option<Position>,
    inlining: function::Inlining,

    pending: Vec<subquery::Pending>,
    deferred: Vec<deferred::Deferred>,
    raw_reads: HashMap<Column, cast::RawReads>,
    /// The columns of a scan's key, for each key without NULLs.
    keys: Vec<Vec<Column>>,
    free_scale: HashSet<Column>,
}

impl<'a> Binder<'a> {
    fn new(tables: &'a Tables, parameters: &'a [ScalarValue]) -> Self {
        Self {
            tables,
            parameters,
            inferred: None,
            names: build::Names::default(),
            missing_table: None,
            growth: size::Growth::default(),
            ctes: Vec::new(),
            outer: Vec::new(),
            views: Vec::new(),
            view_position: None,
            inlining: function::Inlining::default(),
            pending: Vec::new(),
            deferred: Vec::new(),
            raw_reads: HashMap::new(),
            keys: Vec::new(),
            free_scale: HashSet::new(),
        }
    }

    fn statement(&mut self, query: &ast::Query) -> Result<BoundQuery> {
        let Relation { plan, entries } = self.query(query)?;
        let (mut fields, mut exprs) = (Vec::new(), Vec::new());
        for entry in entries {
            let own = plan.schema().field(plan.schema().index_of_column(&entry.column).lift()?);
            let mut field = Field::new(&entry.name, own.data_type().clone(), own.is_nullable());
            if semantics::is_free_scale(own.data_type()) || self.free_scale.contains(&entry.column) {
                field.metadata_mut().insert(FREE_SCALE.to_owned(), "true".to_owned());
            }
            fields.push(field);
            exprs.push(exprs::named(Expr::Column(entry.column), &self.names.column(&entry.name)));
        }
        let schema = Arc::new(Schema::new(fields));
        let (plan, deferred) = (build::project(plan, exprs)?, std::mem::take(&mut self.deferred));
        let room = self.check_plans(deferred.iter().filter_map(deferred::Deferred::plan).chain([&plan]))?;
        // A limit's expression is in no plan.
        let room = room.max(Room::for_levels(0, self.tables.expression_levels()));
        Ok(BoundQuery { plans: room.around((plan, deferred)), schema, sources: self.tables.sources() })
    }

    /// Where the statement's text has a node, or the view that holds it. A function's text has no place.
    fn position(&self, node: &impl Spanned) -> Option<Position> {
        self.view_position.or_else(|| position(node).filter(|_| !self.inlining.is_under_way()))
    }
}

fn position(node: &impl Spanned) -> Option<Position> {
    let start = node.span().start;
    (start.line > 0).then_some(Position { line: start.line, column: start.column })
}

/// Points an error that has no place yet at a node of the SQL.
trait Located: Sized {
    fn at_position(self, position: impl FnOnce() -> Option<Position>) -> Self;

    fn within(self, node: &impl Spanned) -> Self {
        self.at_position(|| position(node))
    }
}

impl<T> Located for Result<T> {
    fn at_position(self, position: impl FnOnce() -> Option<Position>) -> Self {
        self.map_err(|error| match error.position().or_else(position) {
            Some(position) => error.at(position),
            None => error,
        })
    }
}

fn invalid<T>(message: impl std::fmt::Display) -> Result<T> {
    Err(Error::invalid(message))
}
