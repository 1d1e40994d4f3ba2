//! Passes a histogram through a monotone mapping, by its bucket boundaries and common values.

use std::sync::Arc;

use ladle_adapters::Value;

use super::estimate::Column;
use super::histogram::{Bucket, Mass, Traits};
use super::{Estimate, Histogram, axis};

/// A mapping can be curved, so a bucket is cut until no piece has much more than this share of the rows.
const PIECE_FRACTION: f64 = 1.0 / 64.0;
/// Neighbouring pieces may count one value twice, so each must have room for this many.
const LEAST_PIECE_ROOM: f64 = 32.0;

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

impl Bucket {
    /// Equally wide parts that hold its rows between them.
    fn pieces(&self, discrete: bool) -> Vec<Self> {
        let count = (self.mass.fraction / PIECE_FRACTION).min(self.mass.distinct / 2.0).min(64.0) as usize;
        let (mut pieces, mut low, mut passed) = (Vec::new(), self.low.clone(), 0.0);
        for index in 1..count {
            let cut = axis::interpolate(&self.low, &self.high, index as f64 / count as f64);
            if low < cut && cut < self.high {
                let reach = axis::position(&self.low, &self.high, &cut);
                let next = if discrete { axis::step(&cut, 1) } else { cut.clone() };
                pieces.push(self.part(std::mem::replace(&mut low, next), cut, reach - passed));
                passed = reach;
            }
        }
        pieces.push(self.part(low, self.high.clone(), 1.0 - passed));
        pieces
    }
}

impl Histogram {
    fn mapped(&self, map: impl FnOnce(&[Value]) -> Option<Vec<Value>>) -> Option<Self> {
        let pieces: Vec<_> = self.buckets.iter().map(|bucket| bucket.pieces(self.traits.discrete)).collect();
        let ends = pieces.iter().flatten().flat_map(|bucket| [&bucket.low, &bucket.high]);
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
        let buckets = self.buckets.iter().zip(&pieces).flat_map(|(bucket, pieces)| {
            let steps = axis::steps(&image(&bucket.low), &image(&bucket.high)).filter(|_| discrete);
            let is_coarse = steps.is_some_and(|steps| steps.abs() < LEAST_PIECE_ROOM * pieces.len() as f64);
            if is_coarse { std::slice::from_ref(bucket) } else { &pieces[..] }
        });
        for bucket in buckets {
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
