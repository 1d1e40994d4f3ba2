//! Keeps statements within what a source takes. A query that would not fit stays with the engine, and a
//! key list gets the room that the rest of its statement leaves.

use super::{Purpose, Renderer, contains, is_shallow};
use crate::{Expr, JoinKind, Relation, Value};

/// For a source whose own limit is greater.
const MOST_STATEMENT_BYTES: usize = 256 << 20;
/// For what a connection sends along with a statement, such as BEGIN.
const MOST_RESERVED_BYTES: usize = 64 << 10;
/// Sources take longer to plan more conditions than the engine takes to apply them.
const MOST_FILTERS: usize = 1000;
/// PostgreSQL counts every column of each joined table, selected or not.
const MOST_JOINED_COLUMNS: usize = 32_000;
/// SQLite allows 1,000.
const MOST_SUMMED_DEPTH: usize = 900;

impl<'q> Renderer<'q> {
    /// The size of the longest statement.
    pub(super) fn statement_room(&self) -> usize {
        let bytes = self.traits.max_statement_bytes.unwrap_or(usize::MAX).min(MOST_STATEMENT_BYTES);
        bytes - MOST_RESERVED_BYTES.min(bytes / 8)
    }

    /// The most that a statement may take without its keys.
    fn unkeyed_room(&self) -> usize {
        self.statement_room() / 4 * 3
    }

    /// What is left of a statement for its keys.
    pub(super) fn key_room(&self) -> usize {
        let rest =
            self.parts().map(|expr| self.most_bytes(expr)).sum::<usize>() + 512 * self.query.tables.len();
        self.statement_room() - rest.min(self.unkeyed_room())
    }

    /// Whether the query's filters, with this one, leave room for the rest of a statement.
    pub(super) fn has_room_for(&self, filter: &Expr) -> bool {
        let (filters, room) = (self.query.filters.iter().chain([filter]), self.statement_room() / 2);
        let written = |filter| self.to_run().filter(filter).map_or(0, |narrowing| narrowing.sql.len() + 8);
        self.query.filters.len() < MOST_FILTERS
            && (filters.clone().map(|filter| self.most_bytes(filter)).sum::<usize>() <= room
                || filters.map(written).sum::<usize>() <= room)
    }

    /// Whether the source takes the statements, which are `shown` with their lists cut short.
    pub(super) fn fits(&self, shown: &[String]) -> bool {
        let query = self.query;
        let are_short = |statements: &[String], hidden: usize| {
            statements.iter().all(|statement| statement.len() + hidden <= self.unkeyed_room())
        };
        let is_list = |part: &Expr| matches!(part, Expr::InList { .. });
        let lists = self.parts().filter(|expr| contains(expr, &is_list)).map(|expr| self.most_bytes(expr));
        // At worst, each `min` or `max` is a SELECT of its own, with another that checks it.
        let selects = if query.group_by.is_some() { 2 * query.outputs.len().max(1) } else { 1 };
        let are_short_in_full = || {
            let statements = self.to_run().selects(None);
            statements.is_some_and(|statements| are_short(&statements, 0))
        };
        // The engine has no other way to read a table.
        query.as_plain_scan().is_some()
            || self.is_narrow()
                && self.subqueries_are_shallow()
                && (are_short(shown, selects * lists.sum::<usize>()) || are_short_in_full())
    }

    /// Sort and grouping keys take places in the select list too.
    fn is_narrow(&self) -> bool {
        let query = self.query;
        let is_unselected = |key: &&Expr| !query.outputs.iter().any(|output| output.expr == **key);
        let groups = query.group_by.iter().flatten();
        let slot_parts = query.slots.iter().zip(&query.keys);
        let slot_columns: usize =
            slot_parts.map(|(slots, keys)| 2 * (slots.order.len() + keys.exprs.len()) + 1).sum();
        let columns = query.outputs.len() + 2 * query.order_by.len() + query.having.len() + slot_columns;
        // Text is grouped by one form and selected as another, so only numbers are sure to share a place.
        let is_apart = |key: &&Expr| !query.type_of(key).is_integer() || is_unselected(key);
        let joined: usize = query.tables.iter().map(|table| table.columns.len()).sum();
        columns + groups.filter(is_apart).count() <= self.traits.max_columns && joined <= MOST_JOINED_COLUMNS
    }

    /// SQLite adds up the depths of the conditions around a subquery, each of which holds the next.
    fn subqueries_are_shallow(&self) -> bool {
        let nesting = subquery_nesting(&self.query.from) + 1;
        // One level of ours can be three in SQL.
        let depth = (MOST_SUMMED_DEPTH / nesting).saturating_sub(2 * nesting) / 3;
        nesting == 1 || self.parts().all(|expr| is_shallow(expr, depth))
    }

    fn to_run(&self) -> Self {
        Self::new(self.dialect, self.query, Purpose::Run)
    }

    /// Every expression of the query, with those of its joins.
    fn parts(&self) -> impl Iterator<Item = &'q Expr> + use<'q> {
        let (mut conditions, mut waiting) = (Vec::new(), vec![&self.query.from]);
        while let Some(relation) = waiting.pop() {
            if let Relation::Join { left, right, on, .. } = relation {
                conditions.extend(on);
                waiting.extend([&**left, &**right]);
            }
        }
        conditions.into_iter().chain(self.exprs())
    }

    /// An upper bound on the size of an expression's SQL, which is cheaper than writing it.
    fn most_bytes(&self, expr: &Expr) -> usize {
        let own = match expr {
            // A date column is named six times, once to narrow and five times to test that the day exists.
            Expr::Column { table, column } => {
                16 * self.query.tables[*table].columns[*column].name.len() + 256
            }
            Expr::Literal { value, .. } => spelled_size(std::slice::from_ref(value)),
            Expr::InList { values, .. } => spelled_size(values),
            Expr::Like { pattern, .. } => 6 * pattern.len() + 256,
            _ => 0,
        };
        64 + own + expr.operands().into_iter().map(|operand| self.most_bytes(operand)).sum::<usize>()
    }
}

fn subquery_nesting(relation: &Relation) -> usize {
    let Relation::Join { kind, left, right, .. } = relation else { return 0 };
    let own = usize::from(matches!(kind, JoinKind::Semi | JoinKind::Anti));
    subquery_nesting(left).max(own + subquery_nesting(right))
}

/// An upper bound on the share of a statement that values take: each may be in hexadecimal, and twice.
pub(super) fn spelled_size(values: &[Value]) -> usize {
    let size = |value: &Value| match value {
        Value::Int(int) => int.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 4,
        Value::Text(text) => 2 * text.len() + 56,
        Value::Bytes(bytes) => 2 * bytes.len() + 16,
        Value::Decimal(_, scale) => 44 + usize::from(*scale),
        _ => 44,
    };
    2 * values.iter().map(size).sum::<usize>()
}
