//! The select list, and the clauses that refer to it by name or number.

use std::ops::ControlFlow;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr};
use ladle_grammar::ast::{
    self, ExcludeSelectItem, Ident, OrderByKind, SelectItem, SelectItemQualifiedWildcardKind, VisitMut,
    VisitorMut, WildcardAdditionalOptions,
};

use super::call::sort_key;
use super::expr::{Clause, Context};
use super::exprs::contains;
use super::scope::{Relation, called, spell};
use super::size::{Size, check_columns};
use super::tables::idents;
use super::{Binder, Located, invalid, position};
use crate::error::{Position, Result};

#[derive(Clone)]
pub(super) struct Item {
    pub name: String,
    pub value: Expr,
    pub position: Option<Position>,
}

impl Item {
    pub fn all_of(relation: &Relation) -> Result<Vec<Self>> {
        let items = relation.entries.iter().zip(relation.values()?);
        Ok(items.map(|(entry, value)| Self { name: entry.name.clone(), value, position: None }).collect())
    }

    pub fn used_in(&self, clause: Clause) -> Result<Expr> {
        let held = match () {
            () if !clause.takes_windows() && has_window(&self.value) => "a window function",
            () if !clause.takes_aggregates() && has_aggregate(&self.value) => "an aggregate",
            () => return Ok(self.value.clone()),
        };
        invalid(format!("{} holds {held}, which is not allowed in {}", self.name, clause.name()))
    }
}

pub(super) fn has_aggregate(expr: &Expr) -> bool {
    contains(expr, |part| matches!(part, Expr::AggregateFunction(_)))
}

fn has_window(expr: &Expr) -> bool {
    contains(expr, |part| matches!(part, Expr::WindowFunction(_)))
}

pub(super) fn find_item<'a>(items: &'a [Item], name: &str) -> Result<Option<&'a Item>> {
    let found = called(name, items.iter().enumerate(), |(_, item)| &item.name);
    if found.iter().all(|(_, item)| item.value == found[0].1.value) {
        return Ok(found.first().map(|(_, item)| *item));
    }
    let numbers: Vec<_> = found.iter().map(|(index, _)| (index + 1).to_string()).collect();
    invalid(format!("{name} is ambiguous: it could be result column {}", numbers.join(" or ")))
}

impl Binder<'_> {
    pub(super) fn items(&mut self, list: &[SelectItem], context: Context) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        for item in list {
            match item {
                SelectItem::UnnamedExpr(expr) => items.push(self.item(expr, None, context)?),
                SelectItem::ExprWithAlias { expr, alias } => {
                    items.push(self.item(expr, Some(alias), context)?)
                }
                SelectItem::Wildcard(options) => {
                    items.extend(self.wildcard(&[], options, context).within(item)?)
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(table),
                    options,
                ) => {
                    items.extend(self.wildcard(&idents(table), options, context).within(item)?);
                }
                _ => return invalid("this kind of item is not supported in the select list").within(item),
            }
            check_columns("the select list", items.len()).within(item)?;
        }
        self.grow(Size::of_columns(items.len()))?;
        Ok(items)
    }

    pub(super) fn use_item(&mut self, item: &Item, clause: Clause) -> Result<Expr> {
        self.count_copies(&item.value, 1)?;
        item.used_in(clause)
    }

    fn item(&mut self, expr: &ast::Expr, alias: Option<&Ident>, context: Context) -> Result<Item> {
        let value = self.expr(expr, context)?;
        let name = alias.map_or_else(|| default_name(expr, context.from), |alias| alias.value.clone());
        Ok(Item { name, value: self.once(value)?, position: position(expr) })
    }

    fn wildcard(
        &mut self,
        table: &[&Ident],
        options: &WildcardAdditionalOptions,
        context: Context,
    ) -> Result<Vec<Item>> {
        let entries = context.from.within(table);
        let written = spell(table.iter().map(|part| &part.value));
        match entries.first() {
            None if table.is_empty() => return invalid("* needs a table in FROM"),
            None => return invalid(format!("nothing in FROM is called {written}")),
            Some(first)
                if !table.is_empty()
                    && let Some(other) = entries.iter().find(|other| other.table != first.table) =>
            {
                let (a, b) = (spell(first.table.iter()), spell(other.table.iter()));
                return invalid(format!("table {written} is ambiguous: it could be {a} or {b}"));
            }
            Some(_) => {}
        }
        let position = position(&options.wildcard_token.0);
        let mut items = Vec::new();
        for entry in entries {
            items.push(Item { name: entry.name.clone(), value: context.from.typed(entry)?, position });
        }
        let indices =
            |items: &[Item], name: &Ident| match called(&name.value, items.iter().enumerate(), |(_, item)| {
                &item.name
            }) {
                found if found.is_empty() => invalid(format!("unknown column {name}")),
                found => Ok(found.into_iter().map(|(index, _)| index).collect::<Vec<_>>()),
            };
        let excluded = match &options.opt_exclude {
            Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
            Some(ExcludeSelectItem::Multiple(names)) => names,
            None => &[],
        };
        if excluded.iter().any(|name| name.0.len() > 1) {
            return invalid("EXCLUDE takes column names without a table");
        }
        let excepted = options
            .opt_except
            .iter()
            .flat_map(|list| [&list.first_element].into_iter().chain(&list.additional_elements));
        for name in excluded.iter().flat_map(idents).chain(excepted) {
            for index in indices(&items, name)?.into_iter().rev() {
                items.remove(index);
            }
        }
        for replacement in options.opt_replace.iter().flat_map(|list| &list.items) {
            for index in indices(&items, &replacement.column_name)? {
                items[index].value =
                    self.item(&replacement.expr, Some(&replacement.column_name), context)?.value;
            }
        }
        if items.is_empty() { invalid("no column is left") } else { Ok(items) }
    }

    /// A bare name is a result column first, unless `prefers_input`.
    pub(super) fn order_by(
        &mut self,
        order: Option<&ast::OrderBy>,
        items: &[Item],
        context: Context,
        prefers_input: bool,
    ) -> Result<Vec<SortExpr>> {
        match order.map(|order| &order.kind) {
            Some(OrderByKind::Expressions(keys)) => {
                check_columns("ORDER BY", keys.len())?;
                let bind = |key: &ast::OrderByExpr| {
                    Ok(sort_key(self.key(&key.expr, items, context, prefers_input)?, key.options))
                };
                keys.iter().map(bind).collect()
            }
            Some(OrderByKind::All(options)) => {
                Ok(items.iter().map(|item| sort_key(item.value.clone(), *options)).collect())
            }
            None => Ok(Vec::new()),
        }
    }

    /// A key of ORDER BY, GROUP BY or DISTINCT ON.
    pub(super) fn key(
        &mut self,
        key: &ast::Expr,
        items: &[Item],
        context: Context,
        prefers_input: bool,
    ) -> Result<Expr> {
        if let ast::Expr::Identifier(name) = key
            && !prefers_input
            && let Some(item) = find_item(items, &name.value).within(key)?
        {
            return self.use_item(item, context.clause).within(key);
        }
        let value = self.expr(key, context)?;
        let is_number =
            matches!(key, ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(..), .. }));
        match value {
            Expr::Literal(ScalarValue::Int64(Some(number)), _) if is_number => {
                match usize::try_from(number - 1).ok().and_then(|index| items.get(index)) {
                    Some(item) => self.use_item(item, context.clause),
                    None => invalid(format!("there is no result column {number}")),
                }
                .within(key)
            }
            _ => self.once(value),
        }
    }

    pub(super) fn attach_order(
        &mut self,
        plan: &mut LogicalPlan,
        order: Vec<SortExpr>,
    ) -> Result<Vec<SortExpr>> {
        let keys = order.into_iter().filter(|key| !matches!(key.expr, Expr::Literal(..)));
        keys.map(|key| Ok(SortExpr { expr: self.attach(plan, key.expr)?, ..key })).collect()
    }
}

/// A column keeps its own spelling, and anything else is called what was written.
fn default_name(expr: &ast::Expr, from: &Relation) -> String {
    let parts = match expr {
        ast::Expr::Nested(inner) => return default_name(inner, from),
        ast::Expr::Identifier(name) => std::slice::from_ref(name),
        ast::Expr::CompoundIdentifier(parts) => parts,
        _ => &[],
    };
    if let Some((name, qualifier)) = parts.split_last() {
        let entry = from.find(&qualifier.iter().collect::<Vec<_>>(), &name.value).ok().flatten();
        return entry.map_or(&name.value, |entry| &entry.name).clone();
    }
    let mut tidied = expr.clone();
    let _ = tidied.visit(&mut Tidier);
    tidied.to_string()
}

struct Tidier;

impl VisitorMut for Tidier {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        let subquery = || ast::Expr::Identifier(Ident::new("subquery"));
        match expr {
            ast::Expr::Function(call) => {
                call.name = vec![Ident::new(call.name.to_string().to_lowercase())].into()
            }
            ast::Expr::Subquery(_) => *expr = subquery(),
            ast::Expr::Exists { negated, .. } => {
                *expr = ast::Expr::Identifier(Ident::new(if *negated { "not exists" } else { "exists" }));
            }
            ast::Expr::InSubquery { expr: operand, negated, .. } => {
                *expr =
                    ast::Expr::InList { expr: operand.clone(), list: vec![subquery()], negated: *negated };
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
