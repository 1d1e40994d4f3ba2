//! The first rows by a score that draws on several tables or fragments. docs/top-k.md has the argument.

use datafusion::logical_expr::{Expr, SortExpr};

use super::{ColumnId, RowLimit, Scan};

/// Its input `i` yields the whole join, and is planned for a selective bound on term `i`. Rows with a
/// NULL term are left to other nodes.
#[derive(Debug, Clone)]
pub(crate) struct RankJoin {
    /// The first key is the score.
    pub order: Vec<SortExpr>,
    pub limit: RowLimit,
    pub terms: Vec<Term>,
    /// The score is monotone only while these parts of it are not negative.
    pub not_negative: Vec<Expr>,
    /// The estimated rows of the whole join.
    pub join_rows: f64,
}

/// A column that the score is monotone in.
#[derive(Debug, Clone)]
pub(crate) struct Term {
    pub column: ColumnId,
    /// Whether a greater value makes a row rank earlier.
    pub greater_is_better: bool,
    /// Where its values come from: one table, or the fragments of a union.
    pub fragments: Vec<Fragment>,
}

#[derive(Debug, Clone)]
pub(crate) struct Fragment {
    /// One table, with its filters.
    pub scan: Scan,
    /// The scan's column that becomes the term.
    pub column: ColumnId,
    /// The position in the table of a join key with few values, for a two-dimensional histogram.
    pub key: Option<usize>,
}
