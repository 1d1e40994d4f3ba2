//! A histogram from a source's catalog, whose contents may be anything at all.

use std::collections::BTreeMap;

use ladle_adapters::{CatalogBucket, CatalogHistogram, Value};

use super::{ColumnFacts, merged_if_even};
use crate::stats::histogram::{Bucket, Mass};
use crate::stats::{Histogram, Origin, axis, chance, count, share};

/// About the sampling error of the 30,000 rows that PostgreSQL analyzes.
const CATALOG_NOISE: f64 = 0.01;

impl Histogram {
    /// `None` if the catalog says nothing usable about where the values lie.
    pub fn from_catalog(catalog: &CatalogHistogram, facts: &ColumnFacts, origin: Origin) -> Option<Self> {
        let facts = ColumnFacts {
            distinct: catalog.distinct.or(facts.distinct),
            width: catalog.width.or(facts.width),
            ..*facts
        };
        let mut histogram = Self::empty(facts.traits(origin));
        histogram.null_fraction = catalog.null_fraction.map_or(0.0, chance);
        let (common, buckets) = usable_parts(catalog);
        if common.is_empty() && buckets.is_empty() {
            return (histogram.null_fraction == 1.0).then_some(histogram);
        }
        histogram.common = common.into_iter().collect();
        histogram.buckets = buckets;

        let listed: f64 = histogram.common.iter().map(|(_, fraction)| fraction).sum();
        let unlisted = 1.0 - histogram.null_fraction - listed;
        if histogram.buckets.is_empty() && unlisted > 1e-4 {
            histogram.unplaced.fraction = unlisted;
        }
        histogram.normalize();
        histogram.spread_distinct(&facts);
        if facts.discrete {
            histogram.separate_ends();
            if catalog.buckets.iter().all(|bucket| bucket.distinct.is_none())
                && let Some(whole) = merged_if_even(&histogram.buckets, CATALOG_NOISE)
            {
                histogram.buckets = vec![whole];
            }
        }
        Some(histogram.finish())
    }

    /// Shares the column's distinct values among the buckets that have no count of their own.
    fn spread_distinct(&mut self, facts: &ColumnFacts) {
        let rows = count(facts.rows);
        let known = facts.known_distinct(rows * (1.0 - self.null_fraction));
        let left = known.map(|known| known - self.distinct());
        let mut masses: Vec<_> = self.buckets.iter_mut().map(|bucket| &mut bucket.mass).collect();
        masses.extend((self.unplaced.fraction > 0.0).then_some(&mut self.unplaced));
        let uncounted: f64 = masses.iter().filter(|mass| mass.distinct == 0.0).map(|m| m.fraction).sum();
        for mass in masses {
            let most = mass.fraction * rows;
            let distinct = match left {
                _ if facts.unique => most,
                _ if mass.distinct > 0.0 => mass.distinct,
                Some(left) => left * share(mass.fraction, uncounted),
                None => most,
            };
            *mass = Mass::new(mass.fraction, distinct.min(most).max(1.0));
        }
        self.traits.guessed = known.is_none() && uncounted > 0.0;
    }

    /// Gives a whole number that ends one bucket and starts the next to the first.
    fn separate_ends(&mut self) {
        for index in 1..self.buckets.len() {
            let next = axis::step(&self.buckets[index - 1].high, 1);
            let bucket = &mut self.buckets[index];
            if bucket.low < next && next <= bucket.high {
                bucket.low = next;
            }
        }
    }
}

/// The common values and the ascending buckets that make sense. A distinct count of 0 is unknown.
fn usable_parts(catalog: &CatalogHistogram) -> (BTreeMap<Value, f64>, Vec<Bucket>) {
    let values = catalog.buckets.iter().map(|b| &b.low).chain(catalog.common.iter().map(|(value, _)| value));
    let model = values.into_iter().find(|value| !value.is_null());
    let fits = |value: &Value| model.is_some_and(|model| axis::same_kind(model, value));

    let mut common = BTreeMap::new();
    let mut add_common = |value: &Value, fraction: f64| {
        if fits(value) && chance(fraction) > 0.0 {
            *common.entry(value.clone()).or_default() += chance(fraction);
        }
    };
    catalog.common.iter().for_each(|(value, fraction)| add_common(value, *fraction));
    let mut buckets = Vec::new();
    for CatalogBucket { low, high, fraction, distinct, .. } in &catalog.buckets {
        if low == high {
            add_common(low, *fraction);
        } else if fits(low) && fits(high) && chance(*fraction) > 0.0 {
            let mass = Mass::new(chance(*fraction), distinct.map_or(0.0, count));
            buckets.push(Bucket::new(low.clone(), high.clone(), mass));
        }
    }
    buckets.sort_by(|a, b| a.low.cmp(&b.low));
    let ascending = buckets.iter().all(|bucket| bucket.low < bucket.high)
        && buckets.windows(2).all(|pair| pair[0].high <= pair[1].low);
    (common, if ascending { buckets } else { reordered(buckets) })
}

/// Buckets in another order than ours say nothing of what lies between their ends. The ends are
/// still an evenly drawn sample of the values, so new buckets run from each to the next in our order.
fn reordered(buckets: Vec<Bucket>) -> Vec<Bucket> {
    let mut ends: BTreeMap<Value, f64> = BTreeMap::new();
    for Bucket { low, high, mass, .. } in buckets {
        *ends.entry(low).or_default() += mass.fraction / 2.0;
        *ends.entry(high).or_default() += mass.fraction / 2.0;
    }
    let ends: Vec<_> = ends.into_iter().collect();
    let weight = |index: usize| ends[index].1 * if index == 0 || index == ends.len() - 1 { 1.0 } else { 0.5 };
    (1..ends.len())
        .map(|index| Bucket {
            low: ends[index - 1].0.clone(),
            high: ends[index].0.clone(),
            mass: Mass::new(weight(index - 1) + weight(index), 0.0),
            tilt: 0.0,
        })
        .collect()
}
