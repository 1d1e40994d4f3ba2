//! Joins, and the ways to run them.

use std::sync::Arc;

use datafusion::logical_expr::Expr;
use serde::{Deserialize, Serialize};

use super::{ColumnId, Partitioned, Ramj};

#[derive(Debug, Clone)]
pub(crate) struct Join {
    pub kind: JoinKind,
    /// Pairs of a left and a right expression, of the same type, that must be equal.
    pub keys: Vec<(Expr, Expr)>,
    /// Further conditions on a pair of rows.
    pub filter: Vec<Expr>,
    /// Whether a NULL key matches a NULL key, as in INTERSECT.
    pub nulls_match: bool,
    pub method: JoinMethod,
}

/// Right joins do not exist: their inputs are swapped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum JoinKind {
    Inner,
    Left,
    Full,
    Semi,
    Anti,
    /// An anti join in which a NULL on either side may be a match.
    NotIn,
    /// Every left row, with a column that says whether it has a match.
    Mark(ColumnId),
}

#[derive(Debug, Clone)]
pub(crate) enum JoinMethod {
    /// Reads one input whole, then the other.
    Hash {
        build_left: bool,
    },
    Partitioned(Partitioned),
    /// Pulls the left input only as its rows are needed.
    Stream(Streaming),
    /// Reads both inputs by ranges of the key.
    Ramj(Arc<Ramj>),
}

#[derive(Debug, Clone)]
pub(crate) struct Streaming {
    /// Set if the left keys can be sent to the scans on the right.
    pub shipping: Option<Shipping>,
    /// Whether a limit above may end the join early. If so a Stop can go into its left input.
    pub limited: bool,
    /// Whether the result must be in the order of the left input.
    pub keep_order: bool,
    /// How many left rows the first batch of keys comes from.
    pub first_batch: usize,
}

/// The estimated costs by which a join decides, as it runs, to stop shipping keys and scan.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shipping {
    pub per_batch: f64,
    pub per_key: f64,
    pub per_row: f64,
    /// The source passes over its tables, without sending them.
    pub source_scan: f64,
    pub full_scan: f64,
    /// Whether bytes are so dear that rows must not be fetched in vain.
    pub is_priced: bool,
}

impl Join {
    pub fn new(kind: JoinKind, keys: Vec<(Expr, Expr)>, filter: Vec<Expr>) -> Self {
        Self { kind, keys, filter, nulls_match: false, method: JoinMethod::Hash { build_left: false } }
    }

    pub fn with_method(&self, method: JoinMethod) -> Self {
        Self { method, ..self.clone() }
    }

    pub fn columns(&self, left: &[ColumnId], right: &[ColumnId]) -> Vec<ColumnId> {
        match self.kind {
            JoinKind::Inner | JoinKind::Left | JoinKind::Full => [left, right].concat(),
            JoinKind::Semi | JoinKind::Anti | JoinKind::NotIn => left.to_vec(),
            JoinKind::Mark(mark) => [left, &[mark]].concat(),
        }
    }

    /// The key of the left input, which is 0, or of the right.
    pub fn key_of(&self, input: usize) -> Vec<Expr> {
        self.keys.iter().map(|(left, right)| if input == 0 { left } else { right }).cloned().collect()
    }

    /// The keys as equalities, then the filter.
    pub fn conditions(&self) -> Vec<Expr> {
        let equal = |(left, right): &(Expr, Expr)| left.clone().eq(right.clone());
        self.keys.iter().map(equal).chain(self.filter.iter().cloned()).collect()
    }

    pub fn is_volatile(&self) -> bool {
        self.keys.iter().any(|(left, right)| left.is_volatile() || right.is_volatile())
            || self.filter.iter().any(Expr::is_volatile)
    }

    /// Whether its conditions could as well be filters over a cross product.
    pub fn is_plain_inner(&self) -> bool {
        self.kind == JoinKind::Inner && !self.nulls_match && !self.is_volatile()
    }

    /// Whether each left row's result can be known without the other left rows.
    pub fn can_stream(&self) -> bool {
        match self.kind {
            JoinKind::Full => false,
            JoinKind::NotIn => self.keys.len() == 1 && self.filter.is_empty(),
            _ => true,
        }
    }

    pub fn streaming(&self) -> Option<&Streaming> {
        match &self.method {
            JoinMethod::Stream(streaming) => Some(streaming),
            JoinMethod::Hash { .. } | JoinMethod::Partitioned(_) | JoinMethod::Ramj(_) => None,
        }
    }

    pub fn ships_keys(&self) -> bool {
        self.streaming().is_some_and(|streaming| streaming.shipping.is_some())
    }

    /// Whether something above counts on how the left rows stream through.
    pub fn is_paced(&self) -> bool {
        self.streaming().is_some_and(|streaming| streaming.limited || streaming.keep_order)
    }

    /// Whether rows with different keys can be joined apart. Under NOT IN, one NULL bears on all.
    pub fn can_partition(&self) -> bool {
        !self.keys.is_empty() && self.kind != JoinKind::NotIn && !self.is_volatile()
    }

    /// Whether the rows of `input` can be in several partitions, each with a part of the other input. A row that
    /// is in the result with no partner, or with any one, would be there too often.
    pub fn can_multicast(&self, input: usize) -> bool {
        self.kind == JoinKind::Inner || (input == 1 && self.kind != JoinKind::Full)
    }
}

impl JoinKind {
    /// The same kind in a source query, if there is one.
    pub fn at_source(self) -> Option<ladle_adapters::JoinKind> {
        Some(match self {
            Self::Inner => ladle_adapters::JoinKind::Inner,
            Self::Left => ladle_adapters::JoinKind::Left,
            Self::Full => ladle_adapters::JoinKind::Full,
            Self::Semi => ladle_adapters::JoinKind::Semi,
            Self::Anti => ladle_adapters::JoinKind::Anti,
            Self::NotIn | Self::Mark(_) => return None,
        })
    }
}
