//! Cuts a scan into ranges of a key, with about as many rows in each.

use ladle_adapters::{CompareOp, Expr as SourceExpr, SortKey, SourceQuery, Support};

use super::stage::Portion;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::Statement;
use crate::plan::{Scan, values};
use crate::statistics::{self, Wanted};

/// The first range has no lower end and the last no upper one, so a stale histogram loses no row.
pub(super) async fn portions(scan: &Scan, statement: &Statement) -> Result<Vec<Portion>> {
    let readers = scan.readers.as_ref().ok_or_else(|| Error::internal("a scan was given to no worker"))?;
    let whole = vec![Portion { worker: readers.workers[0], filters: Vec::new() }];
    let Some(key @ &SourceExpr::Column { table, column }) = readers.key.as_ref() else { return Ok(whole) };
    let (wanted, traffic) = (
        Wanted { histograms: vec![column], sample: Vec::new() },
        statement.report.meter(&scan.source.name).traffic.clone(),
    );
    let known = statistics::load(&scan.source, &scan.query.tables[table], &wanted, &traffic).await?;

    let (count, data_type) = (readers.workers.len(), scan.query.type_of(key));
    let quantile = |nth: usize| {
        values::fit(&known.columns.get(&column)?.quantile(nth as f64 / count as f64)?, &data_type)
    };
    let mut cuts: Vec<_> =
        (1..count).filter_map(quantile).filter(|cut| *cut != ladle_adapters::Value::Null).collect();
    cuts.sort();
    cuts.dedup();
    let bound = |op, cut: Option<usize>| {
        let value = cuts.get(cut?)?.clone();
        Some(key.clone().compare(op, SourceExpr::Literal { value, data_type: data_type.clone() }))
    };
    let portions = readers.workers.iter().zip(0..=cuts.len()).map(|(&worker, nth)| {
        let bounds = [bound(CompareOp::GtEq, nth.checked_sub(1)), bound(CompareOp::Lt, Some(nth))];
        Portion { worker, filters: bounds.into_iter().flatten().collect() }
    });
    let portions: Vec<_> = portions.collect();
    let can_split = portions.iter().all(|portion| is_exact(scan, portion))
        && is_readable(scan, table, column, statement).await?;
    Ok(if can_split { portions } else { whole })
}

/// A comparison fails on a value that cannot be read, such as NaN, though the query may not use the key at all. Those
/// values are at the ends of its index.
async fn is_readable(scan: &Scan, table: usize, column: usize, statement: &Statement) -> Result<bool> {
    let table = &scan.query.tables[table];
    if table.columns[column].data_type.is_integer() && !table.columns[column].loosely_typed {
        return Ok(true);
    }
    let key = SourceExpr::Column { table: 0, column };
    for descending in [false, true] {
        let mut end = SourceQuery::scan(table.clone());
        (end.outputs, end.limit) = (vec![key.clone().into()], Some(1));
        end.order_by = vec![SortKey::new(key.clone(), descending, false)];
        if !scan.accepts(&end) {
            return Ok(false);
        }
        match statement.snapshot(&scan.source).read_all(&end).await {
            Err(error) if error.kind() == ErrorKind::Data => return Ok(false),
            outcome => outcome?,
        };
    }
    Ok(true)
}

fn is_exact(scan: &Scan, portion: &Portion) -> bool {
    let mut query = scan.query.clone();
    query.filters.extend(portion.filters.iter().cloned());
    let support = |filter| scan.source.adapter.condition_support(&scan.query, filter);
    scan.accepts(&query) && portion.filters.iter().all(|filter| support(filter) == Support::Exact)
}
