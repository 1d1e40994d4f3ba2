//! Proved bounds on the number of rows that share a key.
//!
//! A bound that is too low would bias a sample, so histograms never supply one.

use std::sync::Arc;

use ladle_adapters::{Expr as SourceExpr, SourceQuery, Value};
use serde::{Deserialize, Serialize};

use super::fetch::read_counts;
use crate::error::Result;
use crate::exec::context::Statement;
use crate::exec::proofs::{self, Reuse};
use crate::plan::values::Key;
use crate::plan::{Scan, heaviest_keys_query};

/// How many keys get a count of their own.
const HEAVY_KEYS: usize = 1000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct KeyCounts {
    /// The keys that have more rows than the ceiling, in key order.
    pub heavy: Vec<(Key, u64)>,
    /// No other key has more rows.
    pub ceiling: u64,
}

impl KeyCounts {
    pub fn unique() -> Self {
        Self { heavy: Vec::new(), ceiling: 1 }
    }

    /// Keeps the counts of at most `keep` keys. Keys that tie with one left out are left out too, so
    /// the result does not depend on how the source broke ties.
    pub fn heaviest(mut counts: Vec<(Key, u64)>, keep: usize, floor: u64) -> Self {
        counts.sort_unstable_by_key(|(_, rows)| std::cmp::Reverse(*rows));
        let ceiling = counts.get(keep).map_or(floor, |(_, rows)| floor.max(*rows));
        counts.retain(|(_, rows)| *rows > ceiling);
        counts.sort_unstable();
        Self { heavy: counts, ceiling }
    }

    pub fn heavy_rows(&self, key: &[Value]) -> Option<u64> {
        self.heavy
            .binary_search_by(|(heavy, _)| heavy.as_slice().cmp(key))
            .ok()
            .map(|found| self.heavy[found].1)
    }
}

/// Bounds on the rows of `scan` under each value of `key`.
pub(super) async fn prove(
    statement: &Statement,
    scan: &Scan,
    key: Vec<SourceExpr>,
    reuse: Reuse,
) -> Result<Arc<KeyCounts>> {
    let Some(subject) = subject(scan, &key) else {
        return Ok(Arc::new(count(statement, scan, &scan.query, key).await?));
    };
    // Filters only remove rows, so the counts of the whole table serve every query on it.
    let whole_table = SourceQuery::scan(scan.query.tables[0].clone());
    proofs::prove(statement, scan, &subject, reuse, count(statement, scan, &whole_table, key)).await
}

/// The name under which counts are kept, if they are of plain columns of one table.
fn subject(scan: &Scan, key: &[SourceExpr]) -> Option<String> {
    let describe = |part: &SourceExpr| match part {
        SourceExpr::Column { column, .. } if scan.is_single_table() => {
            let column = &scan.query.tables[0].columns[*column];
            Some(format!("{:?} {}", column.name, column.data_type))
        }
        _ => None,
    };
    Some(format!("key counts of {}", key.iter().map(describe).collect::<Option<Vec<_>>>()?.join(", ")))
}

async fn count(
    statement: &Statement,
    scan: &Scan,
    rows: &SourceQuery,
    key: Vec<SourceExpr>,
) -> Result<KeyCounts> {
    // One more than is kept gives the ceiling.
    let query = heaviest_keys_query(rows, key, HEAVY_KEYS as u64 + 1);
    let mut counts = read_counts(statement, scan, &query, None).await?;
    let floor =
        if counts.len() > HEAVY_KEYS { counts.iter().map(|(_, rows)| *rows).min().unwrap_or(0) } else { 0 };
    counts.retain(|(key, _)| !key.iter().any(Value::is_null));
    Ok(KeyCounts::heaviest(counts, HEAVY_KEYS, floor))
}
