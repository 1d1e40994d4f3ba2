//! The histogram to beat: heavy values, and buckets of about equal depth for the rest.

use super::census::{Census, Run, rows_of};
use super::{equi, merged_if_even};
use crate::stats::Histogram;

pub(super) const MOST_COMMON: usize = 256;
const BUCKETS: f64 = 64.0;
/// The outermost buckets are halved down to this many rows, since top-n bounds and selective
/// filters fall in the tails.
const TAIL_ROWS: f64 = 4.0;
/// A value is worth listing if it has so many times the average rows, or so much of a self-join.
const FAR_ABOVE_AVERAGE: f64 = 8.0;
const SHARE_OF_SELF_JOIN: f64 = 1.0 / 2000.0;

/// `entries` bounds the values and buckets together.
pub(super) fn build(census: &Census, entries: Option<usize>) -> Histogram {
    if census.complete && census.runs.len() <= entries.unwrap_or(MOST_COMMON) {
        return census.histogram(census.runs.iter().copied(), []);
    }
    let heavy = heavy(census, entries.map_or(MOST_COMMON, |entries| entries * 4 / 5));
    let (listed, rest) = (heavy.iter().map(|position| census.runs[*position]), census.without(&heavy));
    if let Some(entries) = entries {
        return census.histogram(listed, equi::by_depth(&rest, entries - heavy.len()));
    }
    let (rows, mut parts) = (rows_of(&rest), Vec::new());
    halve(&rest, (rows / BUCKETS).ceil(), (true, true), &mut parts);
    let mut histogram = census.histogram(listed, parts);
    // Kolmogorov's bound, which an even spread passes 999 times in 1,000.
    let noise = 1.95 * census.noise(rows) / rows + 1.5 / rest.len() as f64;
    if census.facts.discrete
        && let Some(whole) = merged_if_even(&histogram.buckets, noise)
    {
        histogram.buckets = vec![whole];
    }
    histogram
}

/// The positions of the values that are more frequent than chance explains.
pub(super) fn heavy(census: &Census, most: usize) -> Vec<usize> {
    let runs = &census.runs;
    let self_join: f64 = runs.iter().map(|run| run.rows * run.frequency()).sum();
    let mut order = census.by_frequency();
    let (mut rows_left, mut seen) = (rows_of(runs), runs.len() as f64);
    let mut values_left: f64 = runs.iter().map(|run| run.distinct).sum();
    let heavy = order.iter().map(|position| &runs[*position]).take(most).take_while(|run| {
        let average = rows_left / if run.exact { values_left } else { seen };
        (rows_left, seen, values_left) = (rows_left - run.rows, seen - 1.0, values_left - run.distinct);
        let noise = if run.exact { 0.0 } else { census.noise(average) };
        let matters = run.rows > FAR_ABOVE_AVERAGE * average
            || (run.rows - average).powi(2) > SHARE_OF_SELF_JOIN * self_join;
        run.is_listable() && run.rows > 1.25 * average + 3.0 * noise && (matters || !run.exact)
    });
    let heavy = heavy.count();
    // Of equally frequent values, all are listed or none.
    let next = order.get(heavy).map_or(0.0, |position| runs[*position].frequency());
    order.truncate(heavy);
    order.retain(|position| runs[*position].frequency() > next);
    order
}

/// Halves runs until each part is shallow enough. `outer` says which of its ends are the column's.
fn halve<'a>(runs: &'a [Run<'a>], depth: f64, outer: (bool, bool), parts: &mut Vec<&'a [Run<'a>]>) {
    let rows = rows_of(runs);
    // Halving leaves parts a little above the depth, which are not worth another cut.
    let deepest = if outer.0 || outer.1 { TAIL_ROWS } else { 1.5 * depth };
    if rows <= deepest || runs.len() < 4 {
        parts.push(runs);
        return;
    }
    let mut below = 0.0;
    let lower_half = runs.iter().take_while(|run| {
        below += run.rows;
        below <= rows / 2.0
    });
    let (lower, upper) = runs.split_at(lower_half.count().clamp(2, runs.len() - 2));
    halve(lower, depth, (outer.0, false), parts);
    halve(upper, depth, (false, outer.1), parts);
}
