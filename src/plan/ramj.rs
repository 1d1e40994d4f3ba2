//! Joins that read their inputs by ranges of the key. docs/slow-links.md has the method.

use arrow::datatypes::DataType;
use ladle_adapters::{CompareOp, Expr as SourceExpr, Output, SortKey, SourceQuery, Support, Value};

use super::Scan;
use crate::settings::RamjEstimate;

/// An inner or semi join of two inputs that each come from one scan.
#[derive(Debug, Clone)]
pub(crate) struct Ramj {
    pub sides: [RamjSide; 2],
    /// How the cost of refining a bucket is guessed. `None` makes it a block-merge join of everything.
    pub estimate: Option<RamjEstimate>,
    /// A key that gives fewer pairs of rows than this is dropped further up in any case.
    pub least_pairs: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct RamjSide {
    /// The join key at the source, perhaps in narrower types.
    pub key: Vec<SourceExpr>,
    /// Late projection: its distinct keys are read first, and then only the rows of those that match.
    pub late: bool,
    /// Whether that first read can come in the key's order.
    pub sorts: bool,
    /// A key with fewer rows than this in the source's tables adds nothing to the answer.
    pub least_rows: u64,
    /// What one of its bytes costs.
    pub weight: f64,
    /// The estimated bytes of a row, of a key as a row, and of a key in a list.
    pub row_bytes: f64,
    pub key_bytes: f64,
    pub listed_key_bytes: f64,
}

impl RamjSide {
    /// The rows of the scan's tables that its own are made from, or more, with no outputs yet.
    pub fn table_rows(scan: &Scan) -> SourceQuery {
        let mut query = scan.query.clone();
        (query.group_by, query.having, query.outputs) = (None, Vec::new(), Vec::new());
        let all = query.clone();
        query.filters.retain(|filter| scan.source.adapter.condition_support(&all, filter) == Support::Exact);
        query
    }

    /// The condition on a group of rows that may hold a key with enough of them.
    pub fn has_enough_rows(&self) -> Option<SourceExpr> {
        let least =
            SourceExpr::Literal { value: Value::Int(self.least_rows.into()), data_type: DataType::Int64 };
        (self.least_rows > 1).then(|| SourceExpr::count_rows().compare(CompareOp::GtEq, least))
    }

    /// Each key that may match, once.
    pub fn keys_query(&self, scan: &Scan) -> SourceQuery {
        let mut query = Self::table_rows(scan);
        query.outputs = self.key.iter().cloned().map(Output::from).collect();
        if self.least_rows > 1 || scan.query.group_by.is_some() || !scan.is_unique_on(&self.key) {
            query.group_by = Some(self.key.clone());
            query.having.extend(self.has_enough_rows());
        }
        query
    }

    /// Whether the scan gives one row for each key, by grouping.
    pub fn is_grouped_by_key(&self, scan: &Scan) -> bool {
        scan.query.group_by.is_some() && scan.is_unique_on(&self.key)
    }

    pub fn key_order(&self) -> Vec<SortKey> {
        self.key.iter().map(|part| SortKey::new(part.clone(), false, false)).collect()
    }

    /// The bytes of a row of its first read.
    pub fn first_bytes(&self) -> f64 {
        if self.late { self.key_bytes } else { self.row_bytes }
    }
}
