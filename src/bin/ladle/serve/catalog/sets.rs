//! Rewrites of whole SELECTs in a catalog query.

use std::ops::ControlFlow;

use sqlparser::ast::{
    Expr, GroupByExpr, Ident, JoinOperator, ObjectName, Query, Select, SelectItem, SetExpr, TableFactor,
    TableWithJoins, Value, Visit, Visitor,
};

use super::rewrite::{last_part, table_of};

const AGGREGATES: &str = "array_agg avg bool_and bool_or count every json_agg max min string_agg sum";
/// The place in the arrays that the functions of one select list walk together.
pub const SUBSCRIPT: &str = "pg_set.subscript";

/// Names the result's columns as PostgreSQL does, before their expressions are rewritten.
pub fn name_columns(select: &mut Select) {
    for item in &mut select.projection {
        let (expr, name) = match item {
            SelectItem::UnnamedExpr(Expr::CompoundIdentifier(_)) => continue,
            SelectItem::UnnamedExpr(expr) => {
                (expr.clone(), default_name(expr).unwrap_or("?column?".to_owned()))
            }
            SelectItem::ExprWithAlias { expr, alias } => (expr.clone(), folded(alias)),
            _ => continue,
        };
        *item = SelectItem::ExprWithAlias { expr, alias: Ident::with_quote('"', name) };
    }
}

pub fn folded(name: &Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_lowercase() }
}

pub fn default_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(folded(name)),
        Expr::CompoundIdentifier(parts) => parts.last().map(folded),
        Expr::Function(call) => last_part(&call.name),
        Expr::Cast { expr, .. } | Expr::Nested(expr) | Expr::Collate { expr, .. } => default_name(expr),
        Expr::Exists { .. } => Some("exists".to_owned()),
        Expr::Case { .. } => Some("case".to_owned()),
        _ => None,
    }
}

/// Replaces each SELECT that joins a table which is always empty by one without rows. Clients ask about triggers,
/// policies, defaults and the like with many functions that then need not exist.
pub fn drop_empty_selects(query: &mut Query) {
    if drop_empty(&mut query.body) {
        query.order_by = None;
    }
}

/// Whether nothing is left.
fn drop_empty(body: &mut SetExpr) -> bool {
    let mut is_empty = true;
    let mut pending = vec![body];
    while let Some(body) = pending.pop() {
        match body {
            SetExpr::SetOperation { left, right, .. } => pending.extend([&mut **left, &mut **right]),
            SetExpr::Select(select) if has_no_rows(select) => {
                name_columns(select);
                for item in &mut select.projection {
                    let name = match item {
                        SelectItem::ExprWithAlias { alias, .. } => Some(alias.value.clone()),
                        SelectItem::UnnamedExpr(column) => default_name(column),
                        _ => None,
                    };
                    let alias = Ident::with_quote('"', name.unwrap_or_default());
                    *item = SelectItem::ExprWithAlias { expr: Expr::value(Value::Null), alias };
                }
                (select.from, select.distinct, select.having) = (Vec::new(), None, None);
                select.group_by = GroupByExpr::Expressions(Vec::new(), Vec::new());
                select.selection = Some(Expr::value(Value::Boolean(false)));
            }
            _ => is_empty = false,
        }
    }
    is_empty
}

fn has_no_rows(select: &Select) -> bool {
    let is_empty = |factor: &TableFactor| match factor {
        TableFactor::Table { name, args: None, .. } => {
            table_of(name).is_some_and(|table| table.is_always_empty())
        }
        _ => false,
    };
    let joins_nothing = |from: &TableWithJoins| {
        from.joins.iter().fold(is_empty(&from.relation), |left, join| match join.join_operator {
            JoinOperator::Join(_) | JoinOperator::Inner(_) | JoinOperator::CrossJoin(_) => {
                left || is_empty(&join.relation)
            }
            JoinOperator::Left(_) | JoinOperator::LeftOuter(_) => left,
            _ => false,
        })
    };
    let has_aggregate =
        || select.having.is_some() || select.projection.visit(&mut OwnAggregates { depth: 0 }).is_break();
    let is_grouped = matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if !keys.is_empty());
    let is_value =
        |item: &SelectItem| matches!(item, SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. });
    select.from.iter().any(joins_nothing)
        && select.projection.iter().all(is_value)
        && (is_grouped || !has_aggregate())
}

/// Breaks off at an aggregate that is not in a subquery.
struct OwnAggregates {
    depth: usize,
}

impl Visitor for OwnAggregates {
    type Break = ();

    fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        let is_aggregate = |name: String| AGGREGATES.split(' ').any(|known| known == name);
        match expr {
            Expr::Function(call) if self.depth == 0 && last_part(&call.name).is_some_and(is_aggregate) => {
                ControlFlow::Break(())
            }
            _ => ControlFlow::Continue(()),
        }
    }
}

/// The SQL for a function that gives a row for each element of `array`. In PostgreSQL those of one select list go
/// in step, where Ladle's `unnest` gives every combination.
pub fn element_call(name: &str, array: &str) -> Option<String> {
    match name {
        "unnest" => Some(format!("array_element({array}, {SUBSCRIPT})")),
        "generate_subscripts" => Some(format!("CAST({SUBSCRIPT} AS INT)")),
        "_pg_expandarray" => Some(format!(
            "named_struct('x', array_element({array}, {SUBSCRIPT}), 'n', CAST({SUBSCRIPT} AS INT))"
        )),
        _ => None,
    }
}

/// Adds [`SUBSCRIPT`] to the FROM of a SELECT that walks `arrays`.
pub fn add_subscripts(select: &mut Select, arrays: &[String]) {
    let lengths: Vec<_> = arrays.iter().map(|array| format!("cardinality({array})")).collect();
    let series = format!("generate_series(1, greatest({})) AS pg_set(subscript)", lengths.join(", "));
    let relation = TableFactor::Table {
        name: ObjectName::from(vec![Ident::new(series)]),
        alias: None,
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    };
    select.from.push(TableWithJoins { relation, joins: Vec::new() });
}
