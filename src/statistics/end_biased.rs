//! Gets and caches the end-biased histogram of a join key, from a sample large enough to show its heavy values.

use std::sync::Arc;

use ladle_adapters::{CatalogStatistics, Table, TableKind, Traffic};

use super::survey::Surveyor;
use super::{can_sample, column, subject, tolerate};
use crate::catalog::Source;
use crate::error::Result;
use crate::stats::{Choice, Histogram, Kind, MAX_BUCKETS};

const END_BIASED: Choice = Choice { kind: Some(Kind::EndBiased), buckets: Some(MAX_BUCKETS) };

/// It may scan the table, which has about so many `rows`. `None` for a unique column, or a view's.
pub(crate) async fn load_end_biased(
    source: &Source,
    table: &Arc<Table>,
    column: usize,
    rows: f64,
    traffic: &Arc<Traffic>,
) -> Result<Option<Arc<Histogram>>> {
    let is_stored = matches!(table.kind, TableKind::Table | TableKind::MaterializedView);
    if !is_stored || !can_sample(table, column) || table.unique_keys.iter().any(|key| key[..] == [column]) {
        return Ok(None);
    }
    let (subject, _waiting) = (subject("end-biased histogram", table, column), source.waiting());
    if let Some(histogram) = source.recall(&table.name, &subject) {
        return Ok(Some(histogram));
    }
    let sample = async {
        tolerate(Surveyor::open(source, table, traffic).await?.large_sample(&[column], Some(rows)).await)
    };
    let Some(findings) = sample.await.map_err(|error| source.error(error))? else { return Ok(None) };
    let facts = column::facts(table, column, findings.rows.unwrap_or(rows), &CatalogStatistics::default());
    let histogram = findings
        .values
        .get(&column)
        .map(|values| Arc::new(Histogram::from_sample(values, None, &facts, END_BIASED)));
    Ok(histogram.inspect(|histogram| source.remember(&table.name, &subject, histogram.clone())))
}
