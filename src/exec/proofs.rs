//! Facts about a table that answers rest on, such as a key's greatest count or a score's maximum.
//!
//! A fact is queried in this statement, or was queried earlier and the table provably has not changed:
//! the change marker read before that query equals one read after this statement's snapshot began.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::{StreamExt, TryStreamExt, stream};
use ladle_adapters::{ChangeMarker, SourceQuery, TableName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::context::{Registry, Statement};
use super::union::MAX_AT_ONCE;
use crate::error::Result;
use crate::plan::{Node, Plan, Scan, Weighting};

/// When a fact from an earlier statement may stand in for a query.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reuse {
    Never,
    IfUnchanged,
    /// Also if it is younger than `trust_counts_for`.
    IfUnchangedOrTrusted,
}

/// A fact as the catalog keeps it.
#[derive(Serialize, Deserialize)]
struct Dated<T> {
    fact: Arc<T>,
    /// Read before the snapshot in which it was queried.
    marker: Option<ChangeMarker>,
    at: SystemTime,
}

type TableId = (String, TableName);

/// What a statement has established so far.
#[derive(Default)]
pub(super) struct Proofs {
    /// Markers read before the statement's snapshot began.
    markers: Registry<TableId, ChangeMarker>,
    facts: Registry<(TableId, String), Arc<dyn Any + Send + Sync>>,
}

/// Runs before a plan does. Without these markers, what it proves could not be used again.
pub(crate) async fn read_change_markers(plan: &Plan, statement: &Statement) -> Result<()> {
    let mut scans = Vec::new();
    for plan in plan.nodes() {
        match &plan.node {
            Node::GroupSampleJoin { space, .. } | Node::CountCells { space, .. } => {
                let members = space.branches.iter().flat_map(|branch| &branch.members);
                let counted = members.filter(|member| member.weighting == Weighting::Counted);
                scans.extend(counted.filter_map(|member| plan.inputs[member.input].as_scan()));
            }
            Node::RankJoin(rank) => {
                let fragments = rank.terms.iter().flat_map(|term| &term.fragments);
                scans.extend(
                    fragments
                        .filter(|fragment| super::rank_join::keeps_extremes(fragment))
                        .map(|fragment| &fragment.scan),
                );
            }
            _ => {}
        }
    }
    scans.retain(|scan| scan.is_single_table() && !statement.has_read(&scan.source));
    scans.sort_by_key(|scan| table_id(scan));
    scans.dedup_by_key(|scan| table_id(scan));
    let mut reads = Vec::new();
    for scan in scans {
        reads.push(async move {
            if let Some(marker) = marker(scan).await? {
                statement.proofs.markers.insert(table_id(scan), marker);
            }
            Ok(())
        });
    }
    stream::iter(reads).buffer_unordered(MAX_AT_ONCE).try_collect().await
}

/// The fact named `subject` about the one table of `scan`. `query` asks the source, if need be.
pub(super) async fn prove<T>(
    statement: &Statement,
    scan: &Scan,
    subject: &str,
    reuse: Reuse,
    query: impl Future<Output = Result<T>>,
) -> Result<Arc<T>>
where
    T: Serialize + DeserializeOwned + Send + Sync + 'static,
{
    let (table, id) = (&scan.query.tables[0].name, (table_id(scan), subject.to_owned()));
    if reuse != Reuse::Never {
        if let Some(fact) = statement.proofs.facts.get(&id).and_then(|fact| fact.downcast().ok()) {
            return Ok(fact);
        }
        if let Some(earlier) = scan.source.recall::<Dated<T>>(table, subject)
            && (is_unchanged(statement, scan, earlier.marker.as_ref()).await?
                || (reuse == Reuse::IfUnchangedOrTrusted && is_trusted(statement, scan, earlier.at)))
        {
            statement.proofs.facts.insert(id, earlier.fact.clone());
            return Ok(earlier.fact.clone());
        }
    }
    let at = SystemTime::now();
    let fact = Arc::new(query.await?);
    let marker = statement.proofs.markers.get(&id.0);
    scan.source.remember(table, subject, Arc::new(Dated { fact: fact.clone(), marker, at }));
    statement.proofs.facts.insert(id, fact.clone());
    Ok(fact)
}

fn table_id(scan: &Scan) -> TableId {
    (scan.source.name.clone(), scan.query.tables[0].name.clone())
}

async fn marker(scan: &Scan) -> Result<Option<ChangeMarker>> {
    let _waiting = scan.source.waiting();
    scan.source.adapter.change_marker(&scan.query.tables[0]).await.map_err(|error| scan.source.error(error))
}

async fn is_unchanged(statement: &Statement, scan: &Scan, earlier: Option<&ChangeMarker>) -> Result<bool> {
    let before = statement.proofs.markers.get(&table_id(scan));
    if earlier.is_none() || before.is_some_and(|before| Some(&before) != earlier) {
        return Ok(false);
    }
    // A snapshot is only sure to have begun once it has read the table.
    let mut touch = SourceQuery::scan(scan.query.tables[0].clone());
    touch.limit = Some(1);
    if !scan.accepts(&touch) {
        return Ok(false);
    }
    statement.snapshot(&scan.source).read_all(&touch).await?;
    Ok(marker(scan).await?.as_ref() == earlier)
}

fn is_trusted(statement: &Statement, scan: &Scan, counted_at: SystemTime) -> bool {
    let age = counted_at.elapsed().unwrap_or(Duration::MAX);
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
