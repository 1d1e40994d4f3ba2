//! Passes a histogram through a monotone mapping, by its bucket boundaries and common values.

use std::sync::Arc;

use ladle_adapters::Value;

use super::estimate::Column;
use super::histogram::{Bucket, Mass, Traits};
use super::{Estimate, Histogram, axis};

impl Estimate {
    /// Adds a column that is a function of `original`. `map` gets ascending values, none of them
    /// NULL, and returns the result for each. The column has no histogram unless the results rise or
    /// fall. NULL is taken to map to NULL.
    pub fn with_mapped(
        mut self,
        id: u32,
        original: u32,
        map: impl FnOnce(&[Value]) -> Option<Vec<Value>>,
    ) -> Self {
        let column = self.find(original).and_then(|original| {
            let histogram = Arc::new(original.histogram.mapped(map)?);
            Some(Column { id, class: id, histogram, ..*original })
        });
        let columns = Arc::make_mut(&mut self.columns);
        columns.retain(|column| column.id != id);
        columns.extend(column);
        self
    }
}

impl Histogram {
    fn mapped(&self, map: impl FnOnce(&[Value]) -> Option<Vec<Value>>) -> Option<Self> {
        let ends = self.buckets.iter().flat_map(|bucket| [&bucket.low, &bucket.high]);
        let mut from: Vec<_> = self.common.iter().map(|(value, _)| value).chain(ends).cloned().collect();
        from.sort_by(axis::compare);
        from.dedup();
        from.first()?;
        let to = map(&from).filter(|to| to.len() == from.len())?;
        let rising = to.is_sorted();
        if !(rising || to.iter().rev().is_sorted())
            || to.iter().any(|value| value.is_null() || !axis::same_kind(value, &to[0]))
        {
            return None;
        }
        let image = |value: &Value| {
            to[from.partition_point(|known| axis::compare(known, value).is_lt()).min(to.len() - 1)].clone()
        };

        // A whole result of a fraction, such as a price doubled, says nothing of the values between.
        let whole = to.iter().all(|value| axis::steps(value, value).is_some());
        let discrete = whole && (self.traits.discrete || to.len() > 8);
        let mut mapped = Self::empty(Traits { discrete, keyed: false, width: None, ..self.traits });
        (mapped.null_fraction, mapped.unplaced) = (self.null_fraction, self.unplaced);
        mapped.common = self.common.iter().map(|(value, fraction)| (image(value), *fraction)).collect();
        for bucket in &self.buckets {
            let (low, high) = if rising { (&bucket.low, &bucket.high) } else { (&bucket.high, &bucket.low) };
            let mut bucket = Bucket { low: image(low), high: image(high), ..*bucket };
            bucket.tilt *= if rising { 1.0 } else { -1.0 };
            if bucket.low == bucket.high {
                mapped.common.push((bucket.low, bucket.mass.fraction));
                continue;
            }
            if let Some(room) = bucket.room().filter(|room| discrete && *room < bucket.mass.pool) {
                bucket.mass = Mass { distinct: bucket.mass.distinct.min(room), pool: room, ..bucket.mass };
            }
            mapped.buckets.push(bucket);
        }
        if !rising {
            mapped.buckets.reverse();
        }
        mapped.common.sort_by(|a, b| a.0.cmp(&b.0));
        mapped.common.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 += if same { next.1 } else { 0.0 };
            same
        });
        Some(mapped)
    }
}
