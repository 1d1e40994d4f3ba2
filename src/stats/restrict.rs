//! Cuts a histogram down to a set of values.

use ladle_adapters::Value;

use super::histogram::{Bucket, Mass};
use super::value_set::{Cut, Range, ValueSet};
use super::{Histogram, axis, chance};

/// The share of values that pass one bound, when nothing says where they lie.
pub(super) const UNKNOWN_BOUND: f64 = 1.0 / 3.0;

impl Histogram {
    /// The share of rows that have a value in the set, and their histogram.
    pub(super) fn restrict(&self, set: &ValueSet) -> (f64, Self) {
        if !set.ends().all(|value| self.can_place(value)) {
            return self.without_values().restrict(set);
        }
        let mut kept = Self::empty(self.traits);
        kept.null_fraction = if set.on_null == Some(true) { self.null_fraction } else { 0.0 };
        kept.common = self.common.iter().filter(|(value, _)| set.contains(value)).cloned().collect();
        for (index, bucket) in self.buckets.iter().enumerate() {
            let first = set.ranges.partition_point(|range| range.to.precedes(&bucket.low));
            let ranges = set.ranges[first..].iter().take_while(|range| range.from.precedes(&bucket.high));
            let (points, spans): (Vec<_>, Vec<_>) = ranges.partition(|range| range.point().is_some());
            let points = points.into_iter().filter_map(Range::point);
            self.keep_points(points.filter(|v| self.bucket_of(v) == Some(index)), bucket.mass, &mut kept);
            kept.buckets.extend(spans.into_iter().map(|range| self.part_of(bucket, range)));
        }
        if self.unplaced.fraction > 0.0 {
            if set.ranges.iter().all(|range| range.point().is_some()) {
                self.keep_points(set.ranges.iter().filter_map(Range::point), self.unplaced, &mut kept);
            } else {
                kept.unplaced = self.unplaced.part(self.unplaced_share(set));
            }
        }
        kept.common.sort_by(|a, b| axis::compare(&a.0, &b.0));
        kept.coarsen();
        (chance(kept.normalize()), kept)
    }

    /// Each value that is asked for is taken to exist, until the mass has no more.
    fn keep_points<'a>(&self, points: impl Iterator<Item = &'a Value>, mass: Mass, kept: &mut Self) {
        let points: Vec<_> = points.filter(|value| self.common_fraction(value).is_none()).collect();
        let fraction = mass.per_value().min(mass.fraction / points.len() as f64);
        let density =
            |value| self.bucket_of(value).map_or(1.0, |at| self.buckets[at].density_between(value, value));
        kept.common.extend(points.into_iter().map(|value| (value.clone(), fraction * density(value))));
    }

    fn part_of(&self, bucket: &Bucket, range: &Range) -> Bucket {
        let step = i32::from(self.traits.discrete);
        let low = match &range.from {
            cut if cut.precedes(&bucket.low) => bucket.low.clone(),
            Cut::After(value) if axis::compare(value, &bucket.high).is_lt() => axis::step(value, step),
            cut => cut.value().unwrap_or(&bucket.low).clone(),
        };
        let high = match &range.to {
            cut if !cut.precedes(&bucket.high) => bucket.high.clone(),
            Cut::Before(value) if axis::compare(value, &low).is_gt() => axis::step(value, -step),
            cut => cut.value().unwrap_or(&bucket.high).clone(),
        };
        let share = self.share_below(bucket, &range.to) - self.share_below(bucket, &range.from);
        bucket.part(low, high, chance(share))
    }

    /// The share of a bucket's values below a cut.
    fn share_below(&self, bucket: &Bucket, cut: &Cut) -> f64 {
        let value = match cut.value() {
            _ if cut.precedes(&bucket.low) => return 0.0,
            Some(value) if cut.precedes(&bucket.high) => value,
            _ => return 1.0,
        };
        let own = if self.common_fraction(value).is_some() { 0.0 } else { 1.0 / bucket.mass.pool.max(1.0) };
        bucket.position(value) * (1.0 - own) + if matches!(cut, Cut::After(_)) { own } else { 0.0 }
    }

    fn unplaced_share(&self, set: &ValueSet) -> f64 {
        let per_value = 1.0 / self.unplaced.pool.max(1.0);
        let point_share = |value| if self.common_fraction(value).is_some() { 0.0 } else { per_value };
        let gaps = set.clone().negated().ranges;
        if let Some(excluded) = gaps.iter().map(|gap| gap.point().map(point_share)).sum::<Option<f64>>() {
            return chance(1.0 - excluded);
        }
        let range_share = |range: &Range| {
            let bounds = [range.from.value(), range.to.value()].into_iter().flatten().count();
            if range.point().is_some() { per_value } else { UNKNOWN_BOUND.powi(bounds as i32) }
        };
        1.0 - set.ranges.iter().map(|range| 1.0 - range_share(range)).product::<f64>()
    }

    /// The chance that a value of this column is less than an independent one of another, given that
    /// neither is NULL.
    pub(super) fn chance_below(&self, other: &Self) -> Option<f64> {
        const PROBES: usize = 16;
        let placed = |histogram: &Self| histogram.unplaced.fraction == 0.0;
        if !placed(self) || !placed(other) || !self.can_place(other.bounds()?.0) {
            return None;
        }
        let below = (0..PROBES).map(|probe| {
            let value = other.quantile((probe as f64 + 0.5) / PROBES as f64)?;
            Some(self.restrict(&ValueSet::compared(ladle_adapters::CompareOp::Lt, &value)?).0)
        });
        Some(super::share(below.sum::<Option<f64>>()? / PROBES as f64, 1.0 - self.null_fraction))
    }
}
