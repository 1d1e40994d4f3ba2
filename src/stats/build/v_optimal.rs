//! The v-optimal serial histogram (Ioannidis and Poosala): values are grouped by frequency, wherever
//! they lie, so that the squared error of giving each its group's average is least.
//!
//! The paper tries every grouping. Dynamic programming finds the same one in `O(buckets * n log n)`.
//! A group must name its values, except for one, which becomes the bucket for all other values.

use std::ops::Range;

use super::census::{Census, Run};
use super::spread::Spread;
use crate::stats::Histogram;

/// Values beyond the `most_listed` most frequent all stay in the last group.
pub(super) fn build(census: &Census, buckets: usize, most_listed: usize) -> Histogram {
    let order = census.by_frequency();
    let runs: Vec<_> = order.iter().map(|position| census.runs[*position]).collect();
    let spread = Spread::of(&runs);
    let listable = runs.iter().take(most_listed).take_while(|run| run.is_listable()).count();
    // Parting equal frequencies never helps.
    let steps =
        (1..runs.len()).filter(|&at| at <= listable && runs[at - 1].frequency() > runs[at].frequency());
    let ends: Vec<_> = [0].into_iter().chain(steps).chain([runs.len()]).collect();
    let mut groups = least_error(&spread, &ends, buckets);

    let largest = (0..groups.len()).max_by_key(|group| groups[*group].len());
    groups.remove(largest.filter(|_| listable == runs.len()).unwrap_or(groups.len() - 1));
    let (mut listed, mut positions) = (Vec::new(), Vec::new());
    for group in groups {
        let average = spread.average(group.start, group.end);
        listed.extend(runs[group.clone()].iter().map(|run| Run { rows: average * run.distinct, ..*run }));
        positions.extend(&order[group]);
    }
    census.histogram(listed, [&census.without(&positions)[..]])
}

/// The best way to cut at some of `ends` into at most so many groups.
fn least_error(spread: &Spread, ends: &[usize], groups: usize) -> Vec<Range<usize>> {
    let last = ends.len() - 1;
    // For each number of groups and each end: the least error up to there, and where the last group starts.
    let mut table = vec![ends.iter().map(|end| (spread.error(0, *end), 0)).collect::<Vec<_>>()];
    while table.len() < groups.min(last) {
        let (before, mut row) = (&table[table.len() - 1], vec![(0.0, 0); ends.len()]);
        // The best start never moves left as the end moves right, so each end halves the search.
        let mut pending = vec![(1..last + 1, 0..last)];
        while let Some((wanted, starts)) = pending.pop() {
            if wanted.is_empty() {
                continue;
            }
            let end = wanted.start.midpoint(wanted.end - 1);
            let ways = (starts.start..starts.end.min(end))
                .map(|start| (before[start].0 + spread.error(ends[start], ends[end]), start));
            row[end] = ways.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
            let best = row[end].1;
            pending.extend([
                (wanted.start..end, starts.start..best + 1),
                (end + 1..wanted.end, best..starts.end),
            ]);
        }
        table.push(row);
    }
    let (mut end, mut groups) = (last, Vec::new());
    for row in table.iter().rev() {
        let start = row[end].1;
        groups.extend((start < end).then(|| ends[start]..ends[end]));
        end = start;
    }
    groups.reverse();
    groups
}
