//! Calls of scalar, aggregate and window functions.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::planner::ContextProvider;
use datafusion::logical_expr::{Expr, Operator, SortExpr, WindowFrame, WindowFunctionDefinition, lit};
use ladle_grammar::ast::{
    self, DuplicateTreatment, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArguments, Ident,
    NamedWindowExpr, WindowSpec, WindowType,
};

use super::expr::{Clause, Context};
use super::exprs::{as_column, contains};
use super::scope::called;
use super::state::{BOUND_HERE, Functions};
use super::{Binder, invalid};
use crate::catalog::suggestion;
use crate::error::{EngineResult, Error, Result};
use crate::semantics::{binary, cast, coerce, sum_udaf, type_name, type_of};

/// They become a CASE that names an argument twice.
const COPYING_FUNCTIONS: &[&str] = &["coalesce", "nvl", "ifnull"];

impl Binder<'_> {
    pub(super) fn call(&mut self, call: &ast::Function, context: Context) -> Result<Expr> {
        let name = match &call.name.0[..] {
            [only] if let Some(only) = only.as_ident() => only.value.to_lowercase(),
            _ => return invalid(format!("unknown function {}", call.name)),
        };
        let (args, clauses, distinct) = match &call.args {
            FunctionArguments::List(list) => (
                &list.args[..],
                &list.clauses[..],
                list.duplicate_treatment == Some(DuplicateTreatment::Distinct),
            ),
            FunctionArguments::Subquery(_) => {
                return invalid(format!("{name} cannot take a query: use array_agg"));
            }
            FunctionArguments::None => match &call.name.0[0].as_ident() {
                // Words such as USER parse as calls, and may be columns.
                Some(word) if Functions.get_function_meta(&name).is_none() => {
                    return self.expr(&ast::Expr::Identifier(Ident::clone(word)), context);
                }
                _ => (&[][..], &[][..], false),
            },
        };
        // A saved function keeps its name, even if a later Ladle has a built-in one like it.
        let own = self.tables.functions.get(&name);
        if call.over.is_some() || own.is_none() && Functions.get_aggregate_meta(&name).is_some() {
            return self.summary(call, &name, args, clauses, distinct, context);
        }
        if own.is_none() && Functions.get_window_meta(&name).is_some() {
            return invalid(format!("{name} is a window function, and needs OVER"));
        }
        if distinct
            || !clauses.is_empty()
            || call.filter.is_some()
            || !call.within_group.is_empty()
            || call.null_treatment.is_some()
        {
            return invalid(format!("{name} is not an aggregate, and takes only plain arguments"));
        }
        let mut args = self.arguments(args, context)?;
        if let Some(callee) = own {
            return self.user_call(callee.as_ref().map_err(Error::clone)?, args, context);
        }
        if name == "unnest" && args.len() == 1 && context.clause == Clause::Select {
            return self.element(args.remove(0));
        }
        self.scalar_call(&name, args)
    }

    pub(super) fn arguments(&mut self, args: &[FunctionArg], context: Context) -> Result<Vec<Expr>> {
        let bind = |arg: &FunctionArg| match arg {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => self.expr(value, context),
            FunctionArg::Unnamed(_) => invalid("only count takes * as its argument"),
            _ => invalid("arguments go by position, not by name"),
        };
        args.iter().map(bind).collect()
    }

    pub(super) fn scalar_call(&mut self, name: &str, mut args: Vec<Expr>) -> Result<Expr> {
        if name == "mod" && args.len() == 2 {
            return binary(args.remove(0), Operator::Modulo, args.remove(0));
        }
        let known_as = if name == "sign" { "signum" } else { name };
        let function = Functions
            .get_function_meta(known_as)
            .ok_or_else(|| unknown_function(name, &self.tables.function_names))?;
        if COPYING_FUNCTIONS.contains(&name) {
            args = args.into_iter().map(|arg| self.once(arg)).collect::<Result<_>>()?;
        }
        let types = argument_types(&args)?;
        coerce(function.call(args)).map_err(|error| wrong_arguments(name, &types, error))
    }

    /// An aggregate or a window function.
    fn summary(
        &mut self,
        call: &ast::Function,
        name: &str,
        args: &[FunctionArg],
        clauses: &[FunctionArgumentClause],
        distinct: bool,
        outside: Context,
    ) -> Result<Expr> {
        let (is_allowed, kind, inside) = match call.over {
            Some(_) => (outside.clause.takes_windows(), "a window function", Clause::Window),
            None => (outside.clause.takes_aggregates(), "an aggregate", Clause::Aggregate),
        };
        if !is_allowed {
            return invalid(format!("{kind} such as {name} is not allowed in {}", outside.clause.name()));
        }
        let context = outside.in_clause(inside);
        let mut args = match args {
            [] | [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] if name == "count" => vec![lit(1i64)],
            [_, _, ..] if name == "count" => return invalid("count takes one argument"),
            _ => self.arguments(args, context)?,
        };
        let filter =
            call.filter.as_ref().map(|filter| self.condition(filter, context).map(Box::new)).transpose()?;
        let (mut order, mut nulls) = (self.sort_keys(&call.within_group, context)?, call.null_treatment);
        args.splice(..0, order.iter().map(|key| key.expr.clone()));
        for clause in clauses {
            match clause {
                FunctionArgumentClause::OrderBy(keys) if order.is_empty() => {
                    order = self.sort_keys(keys, context)?
                }
                FunctionArgumentClause::IgnoreOrRespectNulls(treatment) => nulls = Some(*treatment),
                _ => return invalid(format!("{name} cannot take {clause} here")),
            }
        }
        let (types, aggregate) = (argument_types(&args)?, Functions.get_aggregate_meta(name));
        let nulls = nulls.map(Into::into);
        let summary = match (&call.over, Functions.get_window_meta(name), aggregate) {
            (None, _, Some(function)) => {
                if nulls.is_some() && !function.supports_null_handling_clause() {
                    return invalid(format!("{name} takes no IGNORE NULLS or RESPECT NULLS"));
                }
                if !call.within_group.is_empty()
                    && (order.len() > 1 || !function.supports_within_group_clause())
                {
                    return invalid(format!("{name} does not take this WITHIN GROUP"));
                }
                let has = |is_own| {
                    args.iter().any(|arg| {
                        uses_column(arg, |column| context.from.plan.schema().has_column(column) == is_own)
                    })
                };
                if has(false) && !has(true) {
                    return invalid(format!(
                        "{name} over an enclosing query's columns belongs in that query"
                    ));
                }
                Expr::AggregateFunction(AggregateFunction::new_udf(
                    function, args, distinct, filter, order, nulls,
                ))
            }
            (Some(_), ..) if !order.is_empty() => {
                return invalid("a window function takes its order from OVER");
            }
            (Some(over), window, aggregate) => {
                if window.is_some() && (distinct || filter.is_some()) {
                    return invalid(format!("{name} takes no DISTINCT or FILTER with OVER"));
                }
                let function = window.map(WindowFunctionDefinition::from).or(aggregate.map(Into::into));
                let mut window = WindowFunction::new(
                    function.ok_or_else(|| unknown_function(name, &self.tables.function_names))?,
                    args,
                );
                (window.params.distinct, window.params.filter, window.params.null_treatment) =
                    (distinct, filter, nulls);
                self.over(&mut window, over, context)?;
                window.into()
            }
            (None, _, None) => return Err(unknown_function(name, &self.tables.function_names)),
        };
        match &types[..] {
            [own] if matches!(name, "avg" | "mean") && (own.is_integer() || own.is_decimal()) => {
                exact_average(summary, own)
            }
            _ if name == "grouping" => Ok(summary),
            _ => coerce(summary).map_err(|error| wrong_arguments(name, &types, error)),
        }
    }

    fn over(&mut self, window: &mut WindowFunction, over: &WindowType, context: Context) -> Result<()> {
        let spec = match over {
            WindowType::WindowSpec(spec) => complete(spec, context.windows)?,
            WindowType::NamedWindow(name) => named_window(name, context.windows)?,
        };
        let params = &mut window.params;
        params.partition_by = self.exprs(&spec.partition_by, context)?;
        params.partition_by.retain(|key| !matches!(key, Expr::Literal(..)));
        params.order_by = self.sort_keys(&spec.order_by, context)?;
        params.window_frame = match spec.window_frame {
            Some(frame) => WindowFrame::try_from(frame).lift()?,
            None => WindowFrame::new((!params.order_by.is_empty()).then_some(false)),
        };
        params.window_frame.regularize_order_bys(&mut params.order_by).lift()
    }

    fn sort_keys(&mut self, keys: &[ast::OrderByExpr], context: Context) -> Result<Vec<SortExpr>> {
        keys.iter().map(|key| Ok(sort_key(self.expr(&key.expr, context)?, key.options))).collect()
    }
}

/// NULLs sort as if they were the largest values.
pub(super) fn sort_key(expr: Expr, options: ast::OrderByOptions) -> SortExpr {
    let ascending = options.asc.unwrap_or(true);
    expr.sort(ascending, options.nulls_first.unwrap_or(!ascending))
}

fn uses_column(expr: &Expr, test: impl Fn(&datafusion::common::Column) -> bool) -> bool {
    contains(expr, |part| as_column(part).is_some_and(&test))
}

/// A window can build only on those defined before it, so none is defined in terms of itself.
#[recursive::recursive]
fn named_window(name: &Ident, windows: &[ast::NamedWindowDefinition]) -> Result<WindowSpec> {
    match called(&name.value, windows.iter().enumerate(), |(_, window)| &window.0.value)[..] {
        [(index, window)] => match &window.1 {
            NamedWindowExpr::NamedWindow(other) => named_window(other, &windows[..index]),
            NamedWindowExpr::WindowSpec(spec) => complete(spec, &windows[..index]),
        },
        [] => invalid(format!("unknown window {name}")),
        _ => invalid(format!("window {name} is defined twice")),
    }
}

#[recursive::recursive]
fn complete(spec: &WindowSpec, windows: &[ast::NamedWindowDefinition]) -> Result<WindowSpec> {
    let Some(name) = &spec.window_name else { return Ok(spec.clone()) };
    let mut base = named_window(name, windows)?;
    if !spec.partition_by.is_empty() || (!spec.order_by.is_empty() && !base.order_by.is_empty()) {
        return invalid(format!("a window can add to {name}, but not change it"));
    }
    base.order_by.extend(spec.order_by.iter().cloned());
    Ok(WindowSpec { window_frame: spec.window_frame.clone().or(base.window_frame), ..base })
}

/// The average of exact numbers is their exact sum over their count. Both can be computed in parts,
/// at several sources, with the same result.
fn exact_average(average: Expr, own: &DataType) -> Result<Expr> {
    let with_function = |function, summed_as: &DataType| {
        let mut call = average.clone();
        let args = match &mut call {
            Expr::AggregateFunction(call) => {
                call.func = function;
                &mut call.params.args
            }
            Expr::WindowFunction(call) => {
                call.fun = WindowFunctionDefinition::AggregateUDF(function);
                &mut call.params.args
            }
            _ => return Err(Error::internal("an average is not a call")),
        };
        args[0] = cast(std::mem::take(&mut args[0]), summed_as)?;
        coerce(call)
    };
    let summed_as = if *own == DataType::Int64 { &DataType::Decimal128(19, 0) } else { own };
    let (sum, count) = (with_function(sum_udaf(), summed_as)?, with_function(count_udaf(), own)?);
    binary(if own.is_integer() { cast(sum, &DataType::Float64)? } else { sum }, Operator::Divide, count)
}

/// As [`coerce`], for a node that may be a call which syntax such as EXTRACT has made.
pub(super) fn coerce_call(node: Expr) -> Result<Expr> {
    let Expr::ScalarFunction(call) = &node else { return coerce(node) };
    let (name, types) = (call.name().to_owned(), argument_types(&call.args)?);
    coerce(node).map_err(|error| wrong_arguments(&name, &types, error))
}

fn argument_types(args: &[Expr]) -> Result<Vec<DataType>> {
    args.iter().map(type_of).collect()
}

fn wrong_arguments(name: &str, types: &[DataType], error: Error) -> Error {
    let message = error.to_string();
    let is_about_types = ["No function matches", "coerce", "coercion", "Internal", "internal", "expect"];
    if !is_about_types.iter().any(|sign| message.contains(sign)) {
        return error;
    }
    Error::invalid(format!(
        "{name} cannot take ({})",
        types.iter().map(type_name).collect::<Vec<_>>().join(", ")
    ))
}

/// `name` is in lower case.
pub(super) fn is_built_in(name: &str) -> bool {
    BOUND_HERE.contains(&name)
        || Functions.get_function_meta(name).is_some()
        || Functions.get_aggregate_meta(name).is_some()
        || Functions.get_window_meta(name).is_some()
}

pub(super) fn unknown_function(name: &str, own: &[String]) -> Error {
    let mut known =
        [Functions.udf_names(), Functions.udaf_names(), Functions.udwf_names(), own.to_vec()].concat();
    known.sort();
    Error::invalid(match suggestion(name, known.iter().map(|known| (known.as_str(), known))) {
        Some(same) if same == name => format!("{name} is not a window function"),
        Some(near) => format!("unknown function {name}; did you mean {near}?"),
        None => format!("unknown function {name}"),
    })
}
