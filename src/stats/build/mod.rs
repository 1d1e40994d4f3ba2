//! The ways to make a histogram, one a file. Those that start from rows share a census of them, and
//! `choose` picks among them.

mod acm;
mod catalog;
mod census;
mod choose;
mod compressed;
mod distinct;
mod end_biased;
mod equi;
mod kind;
mod spread;
mod v_optimal;

use std::time::SystemTime;

use super::histogram::{Bucket, Mass, Traits};
use super::{Histogram, Origin, chance, count};
pub(crate) use census::Counts;
pub(crate) use kind::{Choice, Kind, MAX_BUCKETS};

/// With nothing known, equality keeps one row in this many.
const DEFAULT_DISTINCT: f64 = 200.0;

/// What is known of a column apart from its values.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ColumnFacts {
    /// The rows of the table.
    pub rows: f64,
    /// No value but NULL occurs twice.
    pub unique: bool,
    /// The values are whole numbers or dates.
    pub discrete: bool,
    /// The source's own count of distinct values.
    pub distinct: Option<f64>,
    pub null_fraction: Option<f64>,
    pub width: Option<f64>,
    /// The time to record as the histogram's.
    pub built: SystemTime,
}

impl ColumnFacts {
    /// A column of which only the number of rows is known.
    pub fn new(rows: f64) -> Self {
        Self {
            rows,
            unique: false,
            discrete: false,
            distinct: None,
            null_fraction: None,
            width: None,
            built: SystemTime::UNIX_EPOCH,
        }
    }

    fn traits(&self, origin: Origin) -> Traits {
        Traits {
            discrete: self.discrete,
            keyed: self.unique,
            guessed: false,
            width: self.width.filter(|width| width.is_finite() && *width >= 0.0),
            origin,
            kind: if origin == Origin::Trivial { Kind::Trivial } else { Kind::Compressed },
            built: self.built,
        }
    }

    /// The distinct values among so many that are not NULL, where a key or the source tells.
    fn known_distinct(&self, values: f64) -> Option<f64> {
        if self.unique {
            return Some(values);
        }
        self.distinct.filter(|distinct| *distinct >= 1.0).map(|distinct| distinct.min(values))
    }
}

impl Histogram {
    /// Equally frequent values that could be anywhere.
    pub fn trivial(facts: &ColumnFacts) -> Self {
        let mut histogram = Self::empty(facts.traits(Origin::Trivial));
        histogram.null_fraction = facts.null_fraction.map_or(0.0, chance);
        let fraction = 1.0 - histogram.null_fraction;
        let values = count(facts.rows) * fraction;
        let known = facts.known_distinct(values);
        histogram.traits.guessed = known.is_none();
        histogram.unplaced = Mass::new(fraction, known.unwrap_or(values.min(DEFAULT_DISTINCT)));
        histogram
    }

    /// The last step of every builder: no bucket has more distinct values than fit in its range.
    fn finish(mut self) -> Self {
        // A key's buckets are left alone: capping those that a sample made too narrow, and not
        // raising the others, would give a unique value more than one row.
        if self.traits.discrete && !self.traits.keyed {
            for bucket in &mut self.buckets {
                let distinct = bucket.mass.distinct.min(bucket.room().unwrap_or(f64::MAX));
                bucket.mass = Mass::new(bucket.mass.fraction, distinct);
            }
        }
        self.normalize();
        self
    }
}

/// One bucket in place of many, if their share of rows up to any point is within `tolerance` of an
/// even spread. Most join keys are such, and their buckets' differences are only sampling noise.
fn merged_if_even(buckets: &[Bucket], tolerance: f64) -> Option<Bucket> {
    let mass = buckets.iter().fold(Mass::default(), |sum, bucket| sum.plus(bucket.mass));
    let whole = Bucket::new(buckets.first()?.low.clone(), buckets.last()?.high.clone(), mass);
    let mut below = 0.0;
    let even = buckets.iter().all(|bucket| {
        let before = (whole.position(&bucket.low) - below).abs();
        below += bucket.mass.fraction / mass.fraction;
        before.max((whole.position(&bucket.high) - below).abs()) <= tolerance
    });
    even.then_some(whole)
}
