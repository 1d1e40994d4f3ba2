//! The two classic ways to cut a column's range: into equal widths, and into equal numbers of rows.

use super::census::{Run, rows_of};
use crate::stats::axis;

/// Ranges without rows yield no part.
pub(super) fn by_width<'a>(runs: &'a [Run<'a>], buckets: usize) -> Vec<&'a [Run<'a>]> {
    let (Some(first), Some(last)) = (runs.first(), runs.last()) else { return Vec::new() };
    let (mut rest, mut parts) = (runs, Vec::new());
    for bucket in 1..buckets {
        let end = bucket as f64 / buckets as f64;
        let inside = rest.partition_point(|run| axis::position(first.value, last.value, run.value) < end);
        parts.extend(rest.split_off(..inside).filter(|part| !part.is_empty()));
    }
    parts.push(rest);
    parts
}

/// A value is never split, so each bucket ends where it comes nearest to its share of what is left.
pub(super) fn by_depth<'a>(runs: &'a [Run<'a>], buckets: usize) -> Vec<&'a [Run<'a>]> {
    let (mut rest, mut rows_left, mut parts) = (runs, rows_of(runs), Vec::new());
    for left in (2..=buckets).rev() {
        let (depth, mut rows) = (rows_left / left as f64, 0.0);
        let inside = rest.iter().take_while(|run| {
            rows += run.rows;
            rows - run.rows / 2.0 <= depth
        });
        let Some(part) = rest.split_off(..inside.count().max(1)) else { break };
        rows_left -= rows_of(part);
        parts.push(part);
    }
    parts.push(rest);
    parts
}
