//! Which queries can be read in ranges.

use super::Range;
use crate::{Capabilities, Expr, SourceQuery, TableKind};

/// A statement whose rows are those of one stored table, each kept or not by itself, in no order.
pub(crate) struct Division {
    /// The statement, ready for one more condition on its table `t0`.
    opening: String,
    pub is_filtered: bool,
    /// Whether a filter uses the first column of an index, which may serve it better than any scan.
    pub filters_indexed_column: bool,
}

impl Division {
    pub fn of(query: &SourceQuery, statements: &[String]) -> Option<Self> {
        let ([table], [statement]) = (&query.tables[..], statements) else { return None };
        let by_row = Capabilities { filters: true, random_filter: true, ..Capabilities::default() };
        if !by_row.cover(query) || !table.has_row_ids || table.kind == TableKind::View {
            return None;
        }
        let is_filtered = !query.filters.is_empty();
        let has_where = is_filtered || query.keep_chance.is_some_and(|chance| chance < 1.0);
        let is_indexed = |column| table.indexes.iter().any(|index| index.columns.first() == Some(&column));
        Some(Self {
            opening: format!("{statement} {}", if has_where { "AND" } else { "WHERE" }),
            is_filtered,
            filters_indexed_column: query.filters.iter().any(|filter| uses(filter, &is_indexed)),
        })
    }

    /// The statement for one of two or more ranges. `start` gives the first value of `key` in a range.
    pub fn statement(&self, range: &Range, key: &str, start: impl Fn(u64) -> String) -> String {
        let lower = (range.number > 0).then(|| format!("t0.{key} >= {}", start(range.number)));
        let upper = (!range.is_last).then(|| format!("t0.{key} < {}", start(range.number + 1)));
        format!("{} {}", self.opening, lower.into_iter().chain(upper).collect::<Vec<_>>().join(" AND "))
    }
}

fn uses(expr: &Expr, is_wanted: &impl Fn(usize) -> bool) -> bool {
    match expr {
        Expr::Column { column, .. } => is_wanted(*column),
        Expr::RowId { .. } => true,
        _ => expr.operands().into_iter().any(|operand| uses(operand, is_wanted)),
    }
}
