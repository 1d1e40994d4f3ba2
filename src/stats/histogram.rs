//! The distribution of one column.

use std::time::SystemTime;

use ladle_adapters::Value;
use serde::{Deserialize, Serialize};

use super::{Kind, axis, chance, share};

/// Common values with their own frequencies, and buckets for the rest. All fractions are of all
/// rows, and sum to 1.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Histogram {
    pub(super) null_fraction: f64,
    /// Ascending. One may lie within a bucket, which does not count it.
    pub(super) common: Vec<(Value, f64)>,
    /// Ascending, sharing at most an end.
    pub(super) buckets: Vec<Bucket>,
    /// Rows whose values could be anywhere. There are none where there are buckets.
    pub(super) unplaced: Mass,
    pub(super) traits: Traits,
}

/// What stays true of a column however its rows are filtered or joined.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Traits {
    /// The values are whole numbers or dates, so a range holds only so many.
    pub discrete: bool,
    /// The pools are the values of a unique key, which other columns may refer to.
    pub keyed: bool,
    /// The number of distinct values is a default, not a measurement.
    pub guessed: bool,
    pub width: Option<f64>,
    pub origin: Origin,
    #[serde(default)]
    pub kind: Kind,
    pub built: SystemTime,
}

/// Where a histogram came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// The source's catalog, as it was.
    Catalog,
    /// The source's catalog, after we had the source analyze the table.
    SourceAnalysis,
    /// Rows that we read: a random sample, or all of a small table.
    Sample,
    /// Nothing but keys and counts.
    Trivial,
}

/// A range of values, both ends included.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Bucket {
    pub low: Value,
    pub high: Value,
    pub mass: Mass,
    /// How much more frequent than average values are at the high end, and less so at the low end.
    /// It is within -1..=1, and 0 except in a T-ACM.
    #[serde(default)]
    pub tilt: f64,
}

/// Rows that are spread evenly over some values.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Mass {
    pub fraction: f64,
    pub distinct: f64,
    /// How many values those are a random choice of. It exceeds `distinct` after a join: customers
    /// with an insurance are still drawn from all customers when they meet their accounts.
    pub pool: f64,
}

impl Mass {
    pub fn new(fraction: f64, distinct: f64) -> Self {
        Self { fraction, distinct, pool: distinct }
    }

    /// The mass of a share of the values.
    pub fn part(self, share: f64) -> Self {
        Self { fraction: self.fraction * share, distinct: self.distinct * share, pool: self.pool * share }
    }

    /// The mass of both, which have no value in common.
    pub fn plus(self, other: Self) -> Self {
        Self {
            fraction: self.fraction + other.fraction,
            distinct: self.distinct + other.distinct,
            pool: self.pool + other.pool,
        }
    }

    /// The share of all rows that one value of the pool has.
    pub fn per_value(self) -> f64 {
        self.fraction / self.pool.max(1.0)
    }
}

impl Bucket {
    pub fn new(low: Value, high: Value, mass: Mass) -> Self {
        Self { low, high, mass, tilt: 0.0 }
    }

    /// The frequency of values at a position, as a multiple of the average.
    pub fn density(&self, position: f64) -> f64 {
        1.0 + self.tilt * (2.0 * position - 1.0)
    }

    /// The same for the values of a range.
    pub fn density_between(&self, low: &Value, high: &Value) -> f64 {
        if self.tilt == 0.0 {
            1.0
        } else {
            self.density(f64::midpoint(self.position(low), self.position(high)))
        }
    }

    /// The part within a range, which has this share of the values.
    pub fn part(&self, low: Value, high: Value, share: f64) -> Self {
        let (mut mass, mut tilt) = (self.mass.part(share), 0.0);
        if self.tilt != 0.0 {
            let density = self.density_between(&low, &high);
            mass.fraction *= density;
            tilt = self.tilt.signum()
                * super::share(self.tilt.abs() * (self.position(&high) - self.position(&low)), density);
        }
        Self { low, high, mass, tilt }
    }

    /// The position that this share of the rows lie below.
    fn position_of(&self, share: f64) -> f64 {
        let start = 1.0 - self.tilt;
        super::share(2.0 * share, start + (start * start + 4.0 * self.tilt * share).max(0.0).sqrt())
    }

    pub fn position(&self, value: &Value) -> f64 {
        axis::position(&self.low, &self.high, value)
    }

    /// How many whole numbers or dates the range holds.
    pub fn room(&self) -> Option<f64> {
        axis::steps(&self.low, &self.high).map(|steps| steps + 1.0)
    }
}

impl Histogram {
    pub fn null_fraction(&self) -> f64 {
        self.null_fraction
    }

    /// The number of distinct values other than NULL.
    pub fn distinct(&self) -> f64 {
        self.common.len() as f64 + self.uncommon().distinct
    }

    /// The average size of a value in bytes.
    pub fn width(&self) -> Option<f64> {
        self.traits.width
    }

    pub fn origin(&self) -> Origin {
        self.traits.origin
    }

    pub fn kind(&self) -> Kind {
        self.traits.kind
    }

    pub fn built(&self) -> SystemTime {
        self.traits.built
    }

    /// The least and greatest value seen. The table may hold values beyond them.
    pub fn bounds(&self) -> Option<(&Value, &Value)> {
        let lows = [self.common.first().map(|(value, _)| value), self.buckets.first().map(|b| &b.low)];
        let highs = [self.common.last().map(|(value, _)| value), self.buckets.last().map(|b| &b.high)];
        let low = lows.into_iter().flatten().min_by(|a, b| axis::compare(a, b))?;
        Some((low, highs.into_iter().flatten().max_by(|a, b| axis::compare(a, b))?))
    }

    /// The share of rows that the most frequent value other than NULL has, as far as is known.
    pub fn top_fraction(&self) -> f64 {
        let masses = self.buckets.iter().map(|bucket| bucket.mass).chain([self.unplaced]);
        let averages = masses.map(|mass| mass.fraction / mass.distinct.max(1.0));
        self.common.iter().map(|(_, fraction)| *fraction).chain(averages).fold(0.0, f64::max)
    }

    /// The share of all rows that a value is expected to have.
    pub fn share_of(&self, value: &Value) -> f64 {
        if self.can_place(value) { self.fraction_of(value) } else { 0.0 }.max(self.unplaced.per_value())
    }

    /// The variance of the values' frequencies over their squared mean, which is 0 if all are equal.
    pub fn skew(&self) -> f64 {
        let masses = self.buckets.iter().map(|bucket| bucket.mass).chain([self.unplaced]);
        let of_rest = masses.map(|mass| mass.fraction.powi(2) / mass.distinct.max(1.0));
        let squares: f64 = self.common.iter().map(|(_, fraction)| fraction.powi(2)).chain(of_rest).sum();
        (self.distinct() * squares / (1.0 - self.null_fraction).powi(2) - 1.0).max(0.0)
    }

    /// The frequent values in ascending order, each with its share of the rows.
    pub fn common(&self) -> &[(Value, f64)] {
        &self.common
    }

    /// The value that this fraction of the values other than NULL do not exceed.
    pub fn quantile(&self, fraction: f64) -> Option<Value> {
        let (_, greatest) = self.bounds()?;
        let mut wanted = chance(fraction) * (1.0 - self.null_fraction - self.unplaced.fraction);
        let mut common = self.common.iter().peekable();
        for bucket in &self.buckets {
            let mut passed = 0.0;
            loop {
                let next = common.next_if(|(value, _)| axis::compare(value, &bucket.high).is_le());
                let reach = next.map_or(1.0, |(value, _)| bucket.position(value));
                let reach = reach * bucket.density(reach / 2.0);
                let stretch = (reach - passed) * bucket.mass.fraction;
                if stretch > 0.0 && wanted <= stretch {
                    let position = bucket.position_of(passed + share(wanted, bucket.mass.fraction));
                    return Some(axis::interpolate(&bucket.low, &bucket.high, position));
                }
                (wanted, passed) = (wanted - stretch, reach);
                let Some((value, fraction)) = next else { break };
                if wanted <= *fraction {
                    return Some(value.clone());
                }
                wanted -= fraction;
            }
        }
        let reached = common.find(|(_, fraction)| {
            wanted -= fraction;
            wanted <= 0.0
        });
        Some(reached.map_or(greatest, |(value, _)| value).clone())
    }

    /// A histogram with no rows yet.
    pub(super) fn empty(traits: Traits) -> Self {
        Self {
            null_fraction: 0.0,
            common: Vec::new(),
            buckets: Vec::new(),
            unplaced: Mass::default(),
            traits,
        }
    }

    /// All rows that are neither NULL nor common.
    pub(super) fn uncommon(&self) -> Mass {
        self.buckets.iter().fold(self.unplaced, |sum, bucket| sum.plus(bucket.mass))
    }

    pub(super) fn common_fraction(&self, value: &Value) -> Option<f64> {
        let found = self.common.binary_search_by(|(common, _)| axis::compare(common, value));
        found.ok().map(|index| self.common[index].1)
    }

    /// The share of rows that have a value, if it is among those that have a place.
    pub(super) fn fraction_of(&self, value: &Value) -> f64 {
        let in_bucket = || self.bucket_of(value).map(|index| &self.buckets[index]);
        self.common_fraction(value).unwrap_or_else(|| {
            in_bucket().map_or(0.0, |bucket| bucket.mass.per_value() * bucket.density_between(value, value))
        })
    }

    /// The position of the first bucket whose range holds a value.
    pub(super) fn bucket_of(&self, value: &Value) -> Option<usize> {
        let index = self.buckets.partition_point(|bucket| axis::compare(&bucket.high, value).is_lt());
        self.buckets.get(index).filter(|bucket| axis::compare(&bucket.low, value).is_le()).map(|_| index)
    }

    /// Whether a value has a place among this histogram's.
    pub(super) fn can_place(&self, value: &Value) -> bool {
        self.bounds().is_none_or(|(low, _)| axis::comparable(low, value))
    }

    /// The same counts with no values.
    pub(super) fn without_values(&self) -> Self {
        let common = Mass::new(self.common.iter().map(|(_, f)| f).sum(), self.common.len() as f64);
        let unplaced = self.uncommon().plus(common);
        Self { null_fraction: self.null_fraction, unplaced, ..Self::empty(self.traits) }
    }

    /// Makes the fractions sum to 1, and returns what they summed to.
    pub(super) fn normalize(&mut self) -> f64 {
        self.common.retain(|(_, fraction)| *fraction > 0.0);
        self.buckets.retain(|bucket| bucket.mass.fraction > 0.0);
        let total = self.fractions().map(|fraction| *fraction).sum();
        self.fractions().for_each(|fraction| *fraction = share(*fraction, total));
        if total <= 0.0 {
            self.unplaced.fraction = 1.0;
        }
        total
    }

    /// The column after an outer join has made this share of the rows NULL.
    pub(super) fn padded(&self, nulls: f64) -> Self {
        let mut padded = self.clone();
        padded.fractions().for_each(|fraction| *fraction *= 1.0 - nulls);
        padded.null_fraction = chance(padded.null_fraction + nulls);
        padded
    }

    /// The column with one row for each value, when only a `present` share of the values are left.
    pub(super) fn deduplicated(&self, present: f64) -> Self {
        let mut flat = self.clone();
        flat.null_fraction = if self.null_fraction > 0.0 { 1.0 } else { 0.0 };
        flat.common.iter_mut().for_each(|(_, fraction)| *fraction = present);
        for mass in flat.buckets.iter_mut().map(|bucket| &mut bucket.mass).chain([&mut flat.unplaced]) {
            mass.distinct *= present;
            mass.fraction = mass.distinct;
        }
        flat.normalize();
        flat
    }

    /// Merges neighbouring buckets, so that a long chain of joins or unions does not multiply them.
    pub(super) fn coarsen(&mut self) {
        const MOST_BUCKETS: usize = 128;
        if self.buckets.len() <= MOST_BUCKETS {
            return;
        }
        let depth = 2.0 * self.uncommon().fraction / MOST_BUCKETS as f64;
        self.buckets.dedup_by(|next, kept| {
            let merge = kept.mass.fraction + next.mass.fraction <= depth;
            if merge {
                (kept.mass, kept.tilt) = (kept.mass.plus(next.mass), 0.0);
                std::mem::swap(&mut kept.high, &mut next.high);
            }
            merge
        });
    }

    pub(super) fn fractions(&mut self) -> impl Iterator<Item = &mut f64> {
        let common = self.common.iter_mut().map(|(_, fraction)| fraction);
        let buckets = self.buckets.iter_mut().map(|bucket| &mut bucket.mass.fraction);
        common.chain(buckets).chain([&mut self.null_fraction, &mut self.unplaced.fraction])
    }
}
