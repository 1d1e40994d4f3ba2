//! Keeps the rows that other tables refer to most. A random sample would miss them, though whether
//! they pass a condition decides the size of a skewed join.

use std::collections::HashMap;
use std::sync::Arc;

use ladle_adapters::{Expr, KeyList, SourceQuery, SourceResult, Table, Traffic, Value};

use super::rows::{self, Keep};
use super::{sorted, subject, tolerate};
use crate::catalog::Source;
use crate::error::Result;

/// One column's values by ascending key, with `None` for a key that has no row.
type ByKey = Vec<(Value, Option<Value>)>;

/// For each of these distinct values of a unique key, its row's values in `columns` if it has a row.
/// `None` if the source cannot look them up.
pub(crate) async fn load_rows_at(
    source: &Source,
    table: &Arc<Table>,
    (key, keys): (usize, &[Value]),
    columns: &[usize],
    traffic: &Arc<Traffic>,
) -> Result<Option<Vec<Option<Vec<Value>>>>> {
    let what = subject("rows by", table, key);
    let recall =
        |column: &usize| source.recall(&table.name, &subject(&what, table, *column)).unwrap_or_default();
    let mut known: Vec<Arc<ByKey>> = columns.iter().map(recall).collect();
    let missing: Vec<_> =
        keys.iter().filter(|key| known.iter().any(|known| find(known, key).is_none())).collect();
    if !missing.is_empty() {
        let read = read(source, table, (key, &missing), columns, traffic).await;
        let Some(mut values) = tolerate(read).map_err(|error| source.error(error))?.flatten() else {
            return Ok(None);
        };
        let found = values.entry(key).or_default().clone();
        let rows: HashMap<_, _> = found.iter().zip(0..).collect();
        for (column, known) in columns.iter().zip(&mut known) {
            let value = |row: &usize| values.get(column).map_or(Value::Null, |values| values[*row].clone());
            let new = missing.iter().map(|key| ((*key).clone(), rows.get(key).map(value)));
            let mut all: ByKey = new.chain(known.iter().cloned()).collect();
            all.sort_by(|a, b| a.0.cmp(&b.0));
            all.dedup_by(|a, b| a.0 == b.0);
            *known = Arc::new(all);
            source.remember(&table.name, &subject(&what, table, *column), known.clone());
        }
    }
    Ok(Some(keys.iter().map(|key| known.iter().map(|known| find(known, key)?.clone()).collect()).collect()))
}

fn find<'a>(known: &'a ByKey, key: &Value) -> Option<&'a Option<Value>> {
    known.binary_search_by(|(known, _)| known.cmp(key)).ok().map(|index| &known[index].1)
}

async fn read(
    source: &Source,
    table: &Arc<Table>,
    (key, keys): (usize, &[&Value]),
    columns: &[usize],
    traffic: &Arc<Traffic>,
) -> SourceResult<Option<HashMap<usize, Vec<Value>>>> {
    let mut query = SourceQuery::scan(table.clone());
    let list = keys.iter().map(|key| vec![(*key).clone()]).collect();
    query.keys = Some(KeyList::new(vec![Expr::Column { table: 0, column: key }], list));
    if !source.accepts(&query) {
        return Ok(None);
    }
    let _waiting = source.waiting();
    let mut reader = source.adapter.reader(traffic.clone()).await?;
    let columns = sorted(columns.iter().copied().chain([key]));
    Ok(Some(rows::read(source, reader.as_mut(), &query, &columns, Keep::UpTo(keys.len())).await?.values))
}
