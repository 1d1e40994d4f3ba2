//! Calls of the user's own functions.
//!
//! A function in SQL is inlined: its body is bound anew at each call, with the bound arguments in
//! place of their names. Those are already resolved, and the body sees nothing else of its caller, so
//! no name is ever captured. The optimizer meets only ordinary expressions.

use std::mem::take;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::logical_expr::Expr;
use ladle_grammar::Function;
use ladle_grammar::ast::{self, CastKind, Ident};

use super::cast::data_type;
use super::expr::{Clause, Context};
use super::exprs::contains;
use super::scope::{Relation, same_name};
use super::size::measure;
use super::subquery::has_pending;
use super::tables::Callee;
use super::{Binder, invalid};
use crate::error::{Error, Result};
use crate::function::ScalarFunction;
use crate::semantics::{self, type_name, type_of};

/// Functions that name an argument or each other twice double a statement at each level.
const MOST_INLINED_PARTS: usize = 100_000;
const MOST_NESTED_CALLS: usize = 32;
/// Whatever clones, compares or drops an expression recurses.
pub(super) const MOST_LEVELS: usize = 256;
const TOO_LARGE: &str = "the statement is too large once its functions are expanded: the limit is";

/// The state of inlining in one statement.
#[derive(Default)]
pub(super) struct Inlining {
    /// The call whose body is being bound. A view within that body hides it.
    pub call: Option<Call>,
    /// The names of all calls under way, outermost first.
    stack: Vec<String>,
    parts: usize,
    lookups: Vec<Lookup>,
}

impl Inlining {
    pub fn is_under_way(&self) -> bool {
        !self.stack.is_empty()
    }
}

pub(super) struct Call {
    function: String,
    arguments: Vec<(String, Expr)>,
}

/// A call that holds a subquery. Equal calls share it, so that GROUP BY recognizes them as equal.
struct Lookup {
    function: String,
    arguments: Vec<Expr>,
    rows: DFSchemaRef,
    value: Expr,
}

impl Binder<'_> {
    pub(super) fn user_call(&mut self, callee: &Callee, args: Vec<Expr>, context: Context) -> Result<Expr> {
        match callee {
            Callee::Sql(name, function) => self.sql_call(name, function, args, context),
            Callee::Rust(name, function) => rust_call(name, function, args),
        }
    }

    fn sql_call(
        &mut self,
        name: &str,
        function: &Function,
        args: Vec<Expr>,
        context: Context,
    ) -> Result<Expr> {
        check_count(name, function.arguments.len(), args.len())?;
        let rows = context.from.plan.schema();
        let may_share = context.clause == Clause::GroupBy
            || context.clause != Clause::Window && context.clause.takes_aggregates();
        let is_same = |known: &&Lookup| {
            may_share && known.function == name && Arc::ptr_eq(&known.rows, rows) && known.arguments == args
        };
        if let Some(known) = self.inlining.lookups.iter().find(is_same) {
            return Ok(known.value.clone());
        }
        let mut values = Vec::new();
        for (argument, mut value) in function.arguments.iter().zip(args.iter().cloned()) {
            if let Some(declared) = &argument.data_type {
                let own = type_of(&value)?;
                if !is_passable(&value, &own, &data_type(declared, &own)?) {
                    return Err(wrong_type(name, &argument.name, declared, &own));
                }
                value = self.converted(value, declared)?;
            }
            values.push(self.once(value)?);
        }
        let subqueries = self.pending.len() + self.deferred.len();
        let value = self.inline(name, function, values, context.from).map_err(|error| {
            // Its place in the function's text is dropped. Too much growth is blamed on the outermost call.
            match self.inlining.stack.is_empty() || !self.is_overgrown() {
                true => Error::new(error.kind(), format!("in function {name}: {error}")),
                false => Error::new(error.kind(), error),
            }
        })?;
        if may_share && self.pending.len() + self.deferred.len() > subqueries && !value.is_volatile() {
            let (function, rows) = (name.to_owned(), Arc::clone(rows));
            self.inlining.lookups.push(Lookup { function, arguments: args, rows, value: value.clone() });
        }
        Ok(value)
    }

    pub(super) fn inline(
        &mut self,
        name: &str,
        function: &Function,
        values: Vec<Expr>,
        from: &Relation,
    ) -> Result<Expr> {
        if self.inlining.stack.iter().any(|caller| same_name(caller, name)) {
            return invalid("it is defined in terms of itself");
        }
        if self.inlining.stack.len() == MOST_NESTED_CALLS {
            self.inlining.parts = usize::MAX;
            return invalid(format!("functions call each other more than {MOST_NESTED_CALLS} levels deep"));
        }
        let names = function.arguments.iter().map(|argument| argument.name.text.clone());
        let call = Call { function: name.to_owned(), arguments: names.zip(values).collect() };
        let around = (take(&mut self.ctes), take(&mut self.outer), self.inlining.call.replace(call));
        self.inlining.stack.push(name.to_owned());
        // The rows without their names, so that a cast on an argument still finds its raw reads.
        let rows = Relation { plan: from.plan.clone(), entries: Vec::new() };
        let value = self.expr(&function.body, Context::new(&rows, Clause::Function));
        self.inlining.stack.pop();
        (self.ctes, self.outer, self.inlining.call) = around;
        let value = match &function.returns {
            Some(declared) => self.converted(value?, declared)?,
            None => value?,
        };
        self.count_parts(&value)?;
        Ok(value)
    }

    /// The value of `name` or `function.name`, if it is an argument of the call being inlined.
    pub(super) fn argument(
        &mut self,
        qualifier: &[&Ident],
        name: &str,
        clause: Clause,
    ) -> Result<Option<Expr>> {
        let call = self.inlining.call.as_ref().filter(|call| match qualifier {
            [] => true,
            [only] => same_name(&only.value, &call.function),
            _ => false,
        });
        let Some((_, value)) =
            call.and_then(|call| call.arguments.iter().find(|(own, _)| same_name(own, name)))
        else {
            return Ok(None);
        };
        if clause == Clause::Limit && value.contains_outer() {
            return invalid(format!("a limit cannot refer to a column, such as the argument {name}"));
        }
        // A subquery would compute these for its own rows.
        let is_summary = |part: &Expr| matches!(part, Expr::AggregateFunction(_) | Expr::WindowFunction(_));
        if clause != Clause::Function && (has_pending(value) || contains(value, is_summary)) {
            return invalid(format!(
                "a subquery uses {name}, so it cannot be given an aggregate, a window function, a random \
                 value or a correlated subquery; compute that in FROM first"
            ));
        }
        let value = value.clone();
        self.count_parts(&value)?;
        Ok(Some(value))
    }

    /// A declared type converts the ordinary read of a column, which keeps it within a source's reach.
    fn converted(&mut self, value: Expr, to: &ast::DataType) -> Result<Expr> {
        self.cast_value(value, to, &CastKind::Cast, &DFSchema::empty())
    }

    fn count_parts(&mut self, value: &Expr) -> Result<()> {
        let (parts, levels) = measure(value);
        self.inlining.parts =
            if levels > MOST_LEVELS { usize::MAX } else { self.inlining.parts.saturating_add(parts) };
        if self.is_overgrown() {
            return invalid(match levels > MOST_LEVELS {
                true => format!("{TOO_LARGE} {MOST_LEVELS} levels"),
                false => format!("{TOO_LARGE} {MOST_INLINED_PARTS} parts"),
            });
        }
        Ok(())
    }

    fn is_overgrown(&self) -> bool {
        self.inlining.parts > MOST_INLINED_PARTS || self.growth.is_excessive
    }
}

fn rust_call(name: &str, function: &Arc<ScalarFunction>, args: Vec<Expr>) -> Result<Expr> {
    check_count(name, function.arguments.len(), args.len())?;
    let mut values = Vec::new();
    for (index, (value, declared)) in args.into_iter().zip(&function.arguments).enumerate() {
        let own = type_of(&value)?;
        if !is_passable(&value, &own, declared) {
            return Err(wrong_type(name, &format!("argument {}", index + 1), &type_name(declared), &own));
        }
        values.push(semantics::cast(value, declared)?);
    }
    semantics::call_registered(name, function, values)
}

pub(super) fn check_count(name: &str, wanted: usize, given: usize) -> Result<()> {
    if wanted == given {
        return Ok(());
    }
    let plural = if wanted == 1 { "" } else { "s" };
    invalid(format!("{name} takes {wanted} argument{plural}, and was given {given}"))
}

fn wrong_type(
    function: &str,
    argument: &dyn std::fmt::Display,
    declared: &dyn std::fmt::Display,
    given: &DataType,
) -> Error {
    Error::invalid(format!("{function} takes {declared} as {argument}, not {}: add a CAST", type_name(given)))
}

/// Whether a value becomes an argument of this type without a CAST.
fn is_passable(value: &Expr, own: &DataType, declared: &DataType) -> bool {
    match (own, declared) {
        (DataType::Null, _) | (DataType::Date32 | DataType::Timestamp(..), DataType::Timestamp(..)) => true,
        _ if own.is_string() => declared.is_string() || matches!(value, Expr::Literal(..)),
        _ if declared.is_integer() => {
            own.is_integer() || matches!(own, DataType::Decimal128(_, 0) | DataType::Decimal256(_, 0))
        }
        _ if declared.is_numeric() => own.is_numeric(),
        _ if declared.is_binary() => own.is_binary(),
        _ => std::mem::discriminant(own) == std::mem::discriminant(declared),
    }
}
