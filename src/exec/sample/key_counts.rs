//! Proved bounds on the number of rows that share a key.
//!
//! A bound that is too low would bias a sample, so histograms never supply one. It is counted at the
//! source in this statement, or was counted earlier and the table provably has not changed: the change
//! marker read before that count equals one read after this statement's snapshot began.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::try_join_all;
use ladle_adapters::{ChangeMarker, Expr as SourceExpr, SourceQuery, TableName, Value};
use serde::{Deserialize, Serialize};

use super::fetch::read_counts;
use crate::error::Result;
use crate::exec::context::{Registry, Statement};
use crate::plan::values::Key;
use crate::plan::{Node, Plan, Scan, Weighting, heaviest_keys_query};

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

/// Counts as the catalog keeps them.
#[derive(Serialize, Deserialize)]
struct Counted {
    counts: Arc<KeyCounts>,
    /// Read before the snapshot in which they were counted.
    marker: Option<ChangeMarker>,
    at: SystemTime,
}

/// What a statement has established so far, by source and table.
#[derive(Default)]
pub(in crate::exec) struct Proofs {
    /// Markers read before the statement's snapshot began.
    markers: Registry<(String, TableName), ChangeMarker>,
    counts: Registry<(String, TableName, String), Arc<KeyCounts>>,
}

/// Runs before a plan does. Without these markers, what it counts could not be used again.
pub(crate) async fn read_change_markers(plan: &Plan, statement: &Statement) -> Result<()> {
    let mut scans = Vec::new();
    for plan in plan.nodes() {
        if let Node::GroupSampleJoin { space, .. } | Node::CountCells { space, .. } = &plan.node {
            let members = space.branches.iter().flat_map(|branch| &branch.members);
            let counted = members.filter(|member| member.weighting == Weighting::Counted);
            scans.extend(counted.filter_map(|member| plan.inputs[member.input].as_scan()));
        }
    }
    let table_of = |scan: &Scan| (scan.source.name.clone(), scan.query.tables[0].name.clone());
    scans.retain(|scan| scan.is_single_table() && !statement.snapshot(&scan.source).has_started());
    scans.sort_by_key(|scan| table_of(scan));
    scans.dedup_by_key(|scan| table_of(scan));
    let markers = try_join_all(scans.iter().map(|scan| marker(scan))).await?;
    for (scan, marker) in scans.into_iter().zip(markers) {
        if let Some(marker) = marker {
            statement.proofs.markers.insert(table_of(scan), marker);
        }
    }
    Ok(())
}

/// Bounds on the rows of `scan` under each value of `key`. `distrust` refuses all earlier counts.
pub(super) async fn prove(
    statement: &Statement,
    scan: &Scan,
    key: Vec<SourceExpr>,
    distrust: bool,
) -> Result<Arc<KeyCounts>> {
    let Some(subject) = subject(scan, &key) else {
        return Ok(Arc::new(count(statement, scan, &scan.query, key).await?));
    };
    let table = &scan.query.tables[0];
    let id = (scan.source.name.clone(), table.name.clone(), subject.clone());
    if !distrust {
        if let Some(counts) = statement.proofs.counts.get(&id) {
            return Ok(counts);
        }
        if let Some(earlier) = scan.source.recall::<Counted>(&table.name, &subject)
            && (is_unchanged(statement, scan, &earlier).await? || is_trusted(statement, scan, &earlier))
        {
            statement.proofs.counts.insert(id, earlier.counts.clone());
            return Ok(earlier.counts.clone());
        }
    }
    // Filters only remove rows, so the counts of the whole table serve every query on it.
    let at = SystemTime::now();
    let counts = Arc::new(count(statement, scan, &SourceQuery::scan(table.clone()), key).await?);
    let marker = statement.proofs.markers.get(&(id.0.clone(), id.1.clone()));
    scan.source.remember(&table.name, &subject, Arc::new(Counted { counts: counts.clone(), marker, at }));
    statement.proofs.counts.insert(id, counts.clone());
    Ok(counts)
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

async fn marker(scan: &Scan) -> Result<Option<ChangeMarker>> {
    scan.source.adapter.change_marker(&scan.query.tables[0]).await.map_err(|error| scan.source.error(error))
}

async fn is_unchanged(statement: &Statement, scan: &Scan, earlier: &Counted) -> Result<bool> {
    let table = &scan.query.tables[0];
    let before = statement.proofs.markers.get(&(scan.source.name.clone(), table.name.clone()));
    if earlier.marker.is_none() || before.is_some_and(|before| Some(before) != earlier.marker) {
        return Ok(false);
    }
    // A snapshot is only sure to have begun once it has read the table.
    let mut touch = SourceQuery::scan(table.clone());
    touch.limit = Some(1);
    statement.snapshot(&scan.source).read_all(&touch).await?;
    Ok(marker(scan).await? == earlier.marker)
}

fn is_trusted(statement: &Statement, scan: &Scan, earlier: &Counted) -> bool {
    let age = earlier.at.elapsed().unwrap_or(Duration::MAX);
    let trusted = age < statement.settings.trust_counts_for;
    if trusted {
        statement.report.notify(format!(
            "used key counts of {} that are {} s old, as trust_counts_for allows; \
             rows added since then may have had too small a chance",
            scan.label(),
            age.as_secs()
        ));
    }
    trusted
}

async fn count(
    statement: &Statement,
    scan: &Scan,
    rows: &SourceQuery,
    key: Vec<SourceExpr>,
) -> Result<KeyCounts> {
    // One more than is kept gives the ceiling.
    let query = heaviest_keys_query(rows, key, HEAVY_KEYS as u64 + 1);
    let mut counts = read_counts(statement, scan, &query).await?;
    let floor =
        if counts.len() > HEAVY_KEYS { counts.iter().map(|(_, rows)| *rows).min().unwrap_or(0) } else { 0 };
    counts.retain(|(key, _)| !key.iter().any(Value::is_null));
    Ok(KeyCounts::heaviest(counts, HEAVY_KEYS, floor))
}
