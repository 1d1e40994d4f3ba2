//! Histograms and estimation: pure functions, with no I/O.
//!
//! A builder in `build` makes a [`Histogram`] of a stored column. An [`Estimate`] holds a row count
//! and such histograms, and carries them through a plan: `filter` cuts them down to a set of values,
//! `join` aligns the buckets of two, `union` mixes them. A [`RowSample`] corrects it where columns
//! are correlated. Estimates choose plans and prove nothing.

mod align;
mod axis;
mod build;
mod estimate;
mod filter;
mod histogram;
mod join;
mod keyed;
mod keys;
mod ladder;
mod listing;
mod mapped;
mod reshape;
mod restrict;
mod row_sample;
mod score_bound;
#[cfg(test)]
mod tests;
mod union;
mod value_set;

pub(crate) use build::{Choice, ColumnFacts, Counts, Kind, MAX_BUCKETS};
pub(crate) use estimate::Estimate;
pub(crate) use filter::Predicate;
pub(crate) use histogram::{Histogram, Origin};
pub(crate) use keyed::KeyedHistogram;
pub(crate) use ladder::{Bin, Ladder, Profile};
pub(crate) use listing::Entry;
pub(crate) use row_sample::{Referred, RowSample, SampledColumn};
pub(crate) use score_bound::{Access, Grid, Proposal, for_each_combination};

/// A number forced into 0..=1, with NaN as 0.
fn chance(number: f64) -> f64 {
    if number > 0.0 { number.min(1.0) } else { 0.0 }
}

/// A number forced to be a count so far below overflow that two can be multiplied, with NaN as 0.
fn count(number: f64) -> f64 {
    if number > 0.0 { number.min(1e100) } else { 0.0 }
}

/// `part / whole` as a chance, and 0 of nothing.
fn share(part: f64, whole: f64) -> f64 {
    if whole > 0.0 { chance(part / whole) } else { 0.0 }
}
