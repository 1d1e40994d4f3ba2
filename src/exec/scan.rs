//! Scan: runs a query at a source, with the keys and the limit that the operators above ask for.

use futures::TryStreamExt;
use ladle_adapters::{Expr as SourceExpr, KeyList, SourceQuery};

use super::{Request, Task, relabel};
use crate::error::Result;
use crate::plan::Scan;
use crate::plan::values::{self, Key};

pub(super) async fn run(task: &Task, scan: &Scan) -> Result<()> {
    let query = query_for(scan, &task.request);
    let own_limit = query.limit;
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
    if let Some(bounds) = task
        .request
        .bounds
        .as_ref()
        .filter(|_| own_limit.is_none() && query.limit.is_some_and(|cap| rows >= cap))
    {
        bounds.note_cap_met();
    }
    Ok(())
}

fn query_for(scan: &Scan, request: &Request) -> SourceQuery {
    let mut query = scan.query.clone();
    query.limit = request.limit.filter(|&limit| i64::try_from(limit).is_ok());
    if let Some(keys) = request.keys.as_ref().filter(|_| !scan.keyed.is_empty()) {
        let parts = |key: &Key| scan.keyed.iter().map(|part| key[part.position].clone()).collect();
        let exprs = scan.keyed.iter().map(|part| part.expr.clone()).collect();
        query.keys = Some(key_list(&query, exprs, keys.iter().map(parts)));
    }
    query
}

/// The distinct keys, in order, that the source's types can hold. The others cannot match.
pub(super) fn key_list(
    query: &SourceQuery,
    exprs: Vec<SourceExpr>,
    keys: impl Iterator<Item = Key>,
) -> KeyList {
    let types: Vec<_> = exprs.iter().map(|expr| query.type_of(expr)).collect();
    let fitted =
        keys.filter_map(|key| key.iter().zip(&types).map(|(value, to)| values::fit(value, to)).collect());
    let mut values: Vec<Key> = fitted.collect();
    values.sort_unstable();
    values.dedup();
    KeyList::new(exprs, values)
}
