//! Limits on the number of rows.

use super::ColumnId;
use crate::bind::Percent;

#[derive(Debug, Clone)]
pub(crate) struct Stop {
    /// Rows to pass over first.
    pub skip: u64,
    pub limit: RowLimit,
    pub placement: Placement,
    /// Whether the scan below takes the limit into its query.
    pub at_source: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    /// Where the query has it.
    Final,
    /// Below operators in which every input row provably yields an output row.
    Safe,
    /// Below operators that may drop rows, so the limit is an estimate and a Restart stands above.
    Unsafe,
}

impl Stop {
    pub fn new(limit: RowLimit, placement: Placement) -> Self {
        Self { skip: 0, limit, placement, at_source: false }
    }
}

/// A number of rows that may rest on a PERCENT, which is known only once the statement runs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RowLimit {
    Rows(u64),
    /// `factor` times the rows that the [`PercentOf`] with this id settles on, plus `extra`.
    Percent {
        id: u64,
        estimate: u64,
        factor: f64,
        extra: u64,
    },
}

impl RowLimit {
    pub const ALL: Self = Self::Rows(u64::MAX);

    /// The limit, given the rows that a PERCENT came to.
    pub fn resolve(self, percent_rows: impl FnOnce(u64) -> Option<u64>) -> u64 {
        match self {
            Self::Rows(rows) => rows,
            Self::Percent { id, estimate, factor, extra } => {
                scale(percent_rows(id).unwrap_or(estimate), factor).saturating_add(extra)
            }
        }
    }

    pub fn estimate(self) -> u64 {
        self.resolve(|_| None)
    }

    /// `by` times this limit, plus `more`.
    pub fn widened(self, by: f64, more: u64) -> Self {
        match self {
            Self::Rows(rows) => Self::Rows(scale(rows, by).saturating_add(more)),
            Self::Percent { id, estimate, factor, extra } => Self::Percent {
                id,
                estimate,
                factor: factor * by,
                extra: scale(extra, by).saturating_add(more),
            },
        }
    }
}

/// A factor of 1 is exact even where a float cannot hold the count.
fn scale(rows: u64, factor: f64) -> u64 {
    if factor == 1.0 { rows } else { (rows as f64 * factor).ceil() as u64 }
}

#[derive(Debug, Clone)]
pub(crate) struct PercentOf {
    pub id: u64,
    pub percent: Percent,
    pub counting: Counting,
    /// The column in which its second input yields the count. Histograms need no such input.
    pub count: Option<ColumnId>,
    /// The seed of the sample that this is the size of.
    pub seed: Option<u64>,
}

/// Where the size of a whole result comes from.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Counting {
    Exact,
    /// From the share of random draws that name a row.
    Draws,
    /// This estimate, with no query.
    Histogram(u64),
}
