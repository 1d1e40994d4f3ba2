//! Scan: runs a query at a source, with the keys and the limit that the operators above ask for.

use futures::TryStreamExt;

use super::{Task, relabel};
use crate::error::Result;
use crate::plan::Scan;

pub(super) async fn run(task: &Task, scan: &Scan) -> Result<()> {
    let mut query = scan.query.clone();
    let own_limit = task.request.limit.filter(|&limit| i64::try_from(limit).is_ok());
    query.limit = own_limit;
    if let Some(keys) = task.request.keys.as_ref().filter(|_| !scan.keyed.is_empty()) {
        keys.narrow(scan, &mut query);
        if query.keys.is_none() {
            task.plan.actual.note("dense keys were sent as a range");
        }
    }
    if let Some(part) = &task.request.part {
        part.narrow(&mut query);
    }
    let Some(query) = (match &task.request.bounds {
        Some(bounds) => bounds.narrow(scan, query),
        None => Some(query),
    }) else {
        return Ok(());
    };
    if query.keys.as_ref().is_some_and(|keys| keys.values.is_empty()) {
        return Ok(());
    }
    let schema = task.cx.columns.schema(&scan.columns);
    task.plan.actual.count("queries", 1);
    let mut batches = task.cx.statement.snapshot(&scan.source).read(&query).await?;
    let mut rows = 0;
    while let Some(batch) = batches.try_next().await? {
        rows += batch.num_rows() as u64;
        task.emit(relabel(&batch, &schema)?).await?;
    }
    crate::statistics::note_scan(&scan.source, &query, rows);
    let met_cap = own_limit.is_none() && query.limit.is_some_and(|cap| rows >= cap);
    if let Some(bounds) = task.request.bounds.as_ref().filter(|_| met_cap) {
        bounds.note_cap_met();
    }
    Ok(())
}
