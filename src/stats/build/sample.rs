//! A histogram from rows: the heavy values, and buckets of about equal depth for the rest.

use ladle_adapters::Value;

use super::{ColumnFacts, merged_if_even};
use crate::stats::histogram::{Bucket, Mass};
use crate::stats::{Histogram, Origin, axis, count, share};

const MOST_COMMON: usize = 256;
const BUCKETS: usize = 64;
/// The outermost buckets are halved down to this many rows, since top-n bounds and selective
/// filters fall in the tails.
const TAIL_ROWS: usize = 4;

/// A value and how often the sample has it.
struct Run {
    value: Value,
    rows: usize,
}

impl Histogram {
    /// From the values of a simple random sample of rows. With `facts.rows` or more of them it is
    /// the whole table, and the counts are exact.
    pub fn from_sample(mut values: Vec<Value>, facts: &ColumnFacts) -> Self {
        if values.is_empty() && facts.rows > 0.0 {
            return Self::trivial(facts);
        }
        let size = values.len() as f64;
        let sampled = size / count(facts.rows).max(size).max(1.0);
        values.retain(|value| !value.is_null());
        let width = facts.width.or_else(|| average_width(&values));
        let mut histogram = Self::empty(ColumnFacts { width, ..*facts }.traits(Origin::Sample));
        histogram.null_fraction = share(size - values.len() as f64, size);
        if values.is_empty() {
            return histogram.finish();
        }

        let known = facts.known_distinct(values.len() as f64 / sampled);
        let (common, rest) = split_common(runs(values), sampled);
        let known = known.map(|known| known - common.len() as f64);
        histogram.common = common.into_iter().map(|run| (run.value, run.rows as f64 / size)).collect();

        let tally = Tally::of(&rest);
        let unseen = tally.distinct(sampled, known, facts.unique) - tally.seen;
        let mut cuts = Vec::new();
        cut(&rest, (tally.rows as usize).div_ceil(BUCKETS), (true, true), &mut cuts);
        for runs in cuts {
            let part = Tally::of(runs);
            // Values that the sample missed are like those that it met only once.
            let missed = unseen * share(part.once, tally.once);
            let low = match histogram.buckets.last() {
                Some(previous) if unseen >= 1.0 => axis::step(&previous.high, facts.discrete.into()),
                _ => runs[0].value.clone(),
            };
            let high = runs[runs.len() - 1].value.clone();
            histogram.buckets.push(Bucket {
                low,
                high,
                mass: Mass::new(part.rows / size, part.seen + missed),
            });
        }
        // Kolmogorov's bound, which an even spread passes 999 times in 1,000.
        let noise = 1.95 * ((1.0 - sampled) / tally.rows).sqrt() + 1.5 / tally.seen;
        if facts.discrete
            && let Some(whole) = merged_if_even(&histogram.buckets, noise)
        {
            histogram.buckets = vec![whole];
        }
        histogram.list_single_values();
        histogram.finish()
    }

    /// Turns each bucket of one value into a common value.
    fn list_single_values(&mut self) {
        let single = self.buckets.extract_if(.., |bucket| bucket.low == bucket.high);
        self.common.extend(single.map(|bucket| (bucket.low, bucket.mass.fraction)));
        self.common.sort_by(|a, b| a.0.cmp(&b.0));
    }
}

fn average_width(values: &[Value]) -> Option<f64> {
    let length = |value: &Value| match value {
        Value::Text(text) => Some(text.len()),
        Value::Bytes(bytes) => Some(bytes.len()),
        _ => None,
    };
    let total: usize = values.iter().map(length).sum::<Option<_>>()?;
    (!values.is_empty()).then(|| total as f64 / values.len() as f64)
}

fn runs(mut values: Vec<Value>) -> Vec<Run> {
    values.sort_unstable();
    let mut runs: Vec<Run> = Vec::new();
    for value in values {
        match runs.last_mut() {
            Some(run) if run.value == value => run.rows += 1,
            _ => runs.push(Run { value, rows: 1 }),
        }
    }
    runs
}

/// Lists every value if they are few and all were met, else those more frequent than chance explains.
fn split_common(runs: Vec<Run>, sampled: f64) -> (Vec<Run>, Vec<Run>) {
    let tally = Tally::of(&runs);
    if runs.len() <= MOST_COMMON && (sampled == 1.0 || tally.once == 0.0) {
        return (runs, Vec::new());
    }
    let mut counts: Vec<usize> = runs.iter().map(|run| run.rows).collect();
    counts.sort_unstable_by(|a, b| b.cmp(a));
    let mut least_common = usize::MAX;
    let mut rows_left = tally.rows;
    for (index, &rows) in counts.iter().enumerate().take(MOST_COMMON) {
        let average = rows_left / (counts.len() - index) as f64;
        if rows as f64 <= 1.25 * average + 3.0 * (average * (1.0 - sampled)).sqrt() {
            break;
        }
        (least_common, rows_left) = (rows, rows_left - rows as f64);
    }
    let too_many = counts.get(MOST_COMMON).copied().unwrap_or(0);
    runs.into_iter().partition(|run| run.rows >= least_common && run.rows > too_many)
}

/// Halves runs until each part is shallow enough. `outer` says which of its ends are the column's.
fn cut<'a>(runs: &'a [Run], depth: usize, outer: (bool, bool), parts: &mut Vec<&'a [Run]>) {
    let rows: usize = runs.iter().map(|run| run.rows).sum();
    // Halving leaves parts a little above the depth, which are not worth another cut.
    let deepest = if outer.0 || outer.1 { TAIL_ROWS } else { depth + depth / 2 };
    if rows <= deepest || runs.len() < 4 {
        parts.extend((!runs.is_empty()).then_some(runs));
        return;
    }
    let mut below = 0;
    let lower_half = runs.iter().take_while(|run| {
        below += run.rows;
        below <= rows / 2
    });
    let (lower, upper) = runs.split_at(lower_half.count().clamp(2, runs.len() - 2));
    cut(lower, depth, (outer.0, false), parts);
    cut(upper, depth, (false, outer.1), parts);
}

/// How many rows some runs have, how many values, and how many of those have one row, and two.
struct Tally {
    rows: f64,
    seen: f64,
    once: f64,
    twice: f64,
}

impl Tally {
    fn of(runs: &[Run]) -> Self {
        Self {
            rows: runs.iter().map(|run| run.rows).sum::<usize>() as f64,
            seen: runs.len() as f64,
            once: runs.iter().filter(|run| run.rows == 1).count() as f64,
            twice: runs.iter().filter(|run| run.rows == 2).count() as f64,
        }
    }

    /// The distinct values of the table, of whose rows this share was sampled.
    ///
    /// The first-order jackknife and Chao's estimator are both right for equally frequent values and
    /// too low under skew, so the greater is taken. Once most values were met only once, they rest on
    /// a few chance repeats, and the source's own count is the better one.
    fn distinct(&self, sampled: f64, known: Option<f64>, unique: bool) -> f64 {
        let novelty = share(self.once, self.rows);
        let estimate = match known {
            Some(known) if unique || novelty > 0.5 => known,
            _ if self.once == 0.0 || sampled == 1.0 => self.seen,
            _ => {
                let jackknife = self.seen / (1.0 - (1.0 - sampled) * novelty);
                let odds = sampled / (1.0 - sampled);
                jackknife.max(self.seen + self.once.powi(2) / (2.0 * self.twice + odds * self.once))
            }
        };
        estimate.min(self.seen + self.rows / sampled - self.rows).max(self.seen)
    }
}
