//! Builds a histogram from rows: of the kind that was asked for, or the kind that fits them best.

use ladle_adapters::Value;

use super::census::{Census, Counts, rows_of};
use super::kind::{Choice, Kind, MAX_BUCKETS};
use super::{ColumnFacts, equi};
use crate::stats::{Histogram, axis};

/// The values and buckets that a histogram may have unless more are asked for.
const BUDGET: usize = 350;
/// Another kind must beat the compressed histogram by this factor and this margin.
const CLEARLY_BETTER: (f64, f64) = (0.8, 0.01);
/// The narrow ranges that a histogram is tested on.
const RANGES: usize = 50;
/// So many standard deviations of sampling noise are not counted as an error.
const NOISE: f64 = 3.0;

impl Histogram {
    /// From the values of a simple random sample of rows, in any order. With `facts.rows` or more of
    /// them it is the whole table, and the counts are exact.
    pub fn from_sample(
        sample: &[Value],
        counts: Option<&Counts>,
        facts: &ColumnFacts,
        choice: Choice,
    ) -> Self {
        if sample.is_empty() && facts.rows > 0.0 {
            return Self::trivial(facts);
        }
        let census = Census::new(sample, counts, facts);
        let buckets = choice.buckets.map(|buckets| buckets.clamp(1, MAX_BUCKETS));
        if census.runs.is_empty() {
            return Kind::Trivial.build(&census, None, 0);
        }
        if let Some(kind) = choice.kind {
            return kind.build(&census, buckets, MAX_BUCKETS);
        }
        let budget = buckets.unwrap_or(BUDGET);
        let mut best = Kind::Compressed.build(&census, buckets, budget);
        let mut to_beat = CLEARLY_BETTER.0 * error(&best, &census) - CLEARLY_BETTER.1;
        for kind in Kind::ALL.into_iter().filter(|kind| *kind != Kind::Compressed) {
            if to_beat <= 0.0 {
                break;
            }
            let candidate = kind.build(&census, buckets, budget - 1);
            let error = error(&candidate, &census);
            if error < to_beat {
                (best, to_beat) = (candidate, error);
            }
        }
        best
    }
}

/// The mean logarithmic error on equalities, plus that on ranges. Each row's value is one equality.
/// The ranges are narrow slices of the column, and ever shorter stretches at both its ends.
fn error(histogram: &Histogram, census: &Census) -> f64 {
    let runs = &census.runs;
    // One row of the table is as fine as an estimate needs to be.
    let miss = |estimate: f64, rows: f64, exact: bool| {
        let unit = if exact { census.sampled } else { 1.0 };
        let (estimate, rows) = (estimate * census.size + unit, rows + unit);
        let noise = if exact { 0.0 } else { census.noise(1.0 / estimate.max(rows)) };
        ((estimate / rows).ln().abs() - NOISE * noise).max(0.0)
    };
    let equalities =
        runs.iter().map(|run| run.rows * miss(histogram.fraction_of(run.value), run.frequency(), run.exact));

    let (mut estimated, mut actual) = (vec![0.0], vec![0.0]);
    estimated.extend(cumulative(histogram, runs.iter().map(|run| run.value)));
    runs.iter().for_each(|run| actual.push(actual[actual.len() - 1] + run.rows));
    let mut start = 0;
    let slices = equi::by_depth(runs, RANGES).into_iter().filter(|part| !part.is_empty()).map(|part| {
        start += part.len();
        (start - part.len(), start)
    });
    let lengths = (2..usize::BITS).map(|power| 1 << power).take_while(|length| *length < runs.len());
    let ranges: Vec<_> = slices.chain(lengths.flat_map(|n| [(0, n), (runs.len() - n, runs.len())])).collect();
    let range = |&(from, to): &(usize, usize)| {
        miss((estimated[to] - estimated[from]).max(0.0), actual[to] - actual[from], census.sampled == 1.0)
    };
    equalities.sum::<f64>() / rows_of(runs) + ranges.iter().map(range).sum::<f64>() / ranges.len() as f64
}

/// The share of rows up to and including each of these ascending values.
fn cumulative<'a>(
    histogram: &Histogram,
    values: impl Iterator<Item = &'a Value>,
) -> impl Iterator<Item = f64> {
    let (mut common, mut buckets) = (histogram.common.iter().peekable(), histogram.buckets.iter().peekable());
    let mut passed = 0.0;
    values.map(move |value| {
        while let Some((_, fraction)) = common.next_if(|(common, _)| common <= value) {
            passed += fraction;
        }
        while let Some(bucket) = buckets.next_if(|bucket| &bucket.high <= value) {
            passed += bucket.mass.fraction;
        }
        let within =
            buckets.peek().filter(|bucket| axis::compare(&bucket.low, value).is_le()).map(|bucket| {
                let (position, own) = (bucket.position(value), 1.0 / bucket.mass.pool.max(1.0));
                bucket.mass.fraction * (position * (1.0 - own) + own) * bucket.density(position / 2.0)
            });
        passed + within.unwrap_or(0.0)
    })
}
