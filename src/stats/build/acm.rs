//! The attribute cardinality maps of Oommen and Thiyagarajah.

use super::census::{Census, Run, rows_of};
use super::equi;
use crate::stats::Histogram;

/// R-ACM: a sector goes on while each frequency is within a tolerance of the running mean. The
/// tolerance is the least that bisection finds to give no more than so many sectors.
pub(super) fn rectangular(census: &Census, most: usize) -> Histogram {
    const BISECTIONS: usize = 20;
    let runs = &census.runs;
    let (mut too_low, mut enough) = (0.0, runs.iter().map(Run::frequency).fold(0.0, f64::max));
    let mut best = vec![&runs[..]];
    for _ in 0..BISECTIONS {
        let tolerance = f64::midpoint(too_low, enough);
        match sectors(runs, tolerance, most) {
            Some(found) => (best, enough) = (found, tolerance),
            None => too_low = tolerance,
        }
    }
    census.histogram([], best)
}

/// `None` if there are more than `most`.
fn sectors<'a>(mut runs: &'a [Run<'a>], tolerance: f64, most: usize) -> Option<Vec<&'a [Run<'a>]>> {
    let mut sectors = Vec::new();
    while !runs.is_empty() && sectors.len() < most {
        let (mut rows, mut values) = (0.0, 0.0);
        let inside = runs.iter().take_while(|run| {
            let fits = values == 0.0 || (run.frequency() - rows / values).abs() <= tolerance;
            (rows, values) = (rows + run.rows, values + run.distinct);
            fits
        });
        sectors.push(runs.split_off(..inside.count())?);
    }
    runs.is_empty().then_some(sectors)
}

/// T-ACM: sectors of equal width, in each of which the frequency follows a line. The line keeps the
/// sector's rows and is otherwise fitted by least squares, as far as it stays above zero.
pub(super) fn trapezoidal(census: &Census, most: usize) -> Histogram {
    let sectors = equi::by_width(&census.runs, most);
    let mut histogram = census.histogram([], sectors.iter().copied());
    for runs in sectors {
        let last = runs.last().and_then(|run| histogram.bucket_of(run.value));
        let Some(bucket) = last.map(|index| &mut histogram.buckets[index]) else { continue };
        let moment: f64 = runs.iter().map(|run| run.rows * (2.0 * bucket.position(run.value) - 1.0)).sum();
        let points = bucket.room().filter(|_| census.facts.discrete).unwrap_or(bucket.mass.distinct).max(2.0);
        let variance = (points + 1.0) / (3.0 * (points - 1.0));
        bucket.tilt = (moment / rows_of(runs) / variance).clamp(-1.0, 1.0);
    }
    histogram
}
