//! Gets and caches two-dimensional histograms.

use std::collections::HashMap;
use std::sync::Arc;

use ladle_adapters::{Table, Traffic, Value};

use super::survey::Surveyor;
use super::tolerate;
use crate::catalog::Source;
use crate::error::Result;
use crate::stats::KeyedHistogram;

/// With more values than this, every group of keys has much the same scores, and one dimension is enough.
pub(crate) const MAX_KEY_VALUES: f64 = 2000.0;
/// ANALYZE builds no more than this many. The others are built on first need.
const MAX_ANALYZED_PAIRS: usize = 64;

/// From the cache, or else from a bounded sample.
pub(crate) async fn load_keyed(
    source: &Source,
    table: &Arc<Table>,
    (key, score): (usize, usize),
    traffic: &Arc<Traffic>,
) -> Result<Arc<KeyedHistogram>> {
    if let Some(histogram) = source.recall(&table.name, &subject(table, key, score)) {
        return Ok(histogram);
    }
    let sample =
        async { tolerate(Surveyor::open(source, table, traffic).await?.glance(&[key, score], None).await) };
    let values = sample.await.map_err(|error| source.error(error))?.unwrap_or_default().values;
    let histogram = values
        .get(&key)
        .zip(values.get(&score))
        .map(|(keys, scores)| KeyedHistogram::from_sample(keys, scores));
    let histogram = Arc::new(histogram.unwrap_or_default());
    source.remember(&table.name, &subject(table, key, score), histogram.clone());
    Ok(histogram)
}

/// The histograms of each column that has few values by each number, with their subjects.
pub(super) fn of_all_pairs(
    table: &Table,
    sample: &HashMap<usize, Vec<Value>>,
) -> Vec<(String, KeyedHistogram)> {
    let mut columns: Vec<_> = sample.iter().collect();
    columns.sort_unstable_by_key(|(column, _)| **column);
    let has_few_values = |values: &[Value]| {
        let distinct = values.iter().collect::<std::collections::HashSet<_>>().len();
        distinct > 1 && distinct as f64 <= MAX_KEY_VALUES.min(values.len() as f64 / 2.0)
    };
    let keys = columns.iter().filter(|(_, values)| has_few_values(values));
    let scores = columns.iter().filter(|(column, _)| table.columns[**column].data_type.is_numeric());
    let pairs = keys
        .flat_map(|key| scores.clone().filter(move |score| score.0 != key.0).map(move |score| (key, score)));
    let built = pairs.take(MAX_ANALYZED_PAIRS).map(|((key, keys), (score, scores))| {
        (subject(table, **key, **score), KeyedHistogram::from_sample(keys, scores))
    });
    built.collect()
}

fn subject(table: &Table, key: usize, score: usize) -> String {
    format!("histogram of {:?} by {:?}", table.columns[key].name, table.columns[score].name)
}
