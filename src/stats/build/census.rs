//! What every builder starts from: a column's values in order, each with its frequency.

use ladle_adapters::Value;

use super::{ColumnFacts, compressed, distinct};
use crate::stats::histogram::{Bucket, Mass};
use crate::stats::{Histogram, Origin, axis, chance, count, share};

/// What the source counted over the whole table.
#[derive(Debug, Clone, Default)]
pub(crate) struct Counts {
    /// The rows that are not NULL.
    pub values: f64,
    pub distinct: f64,
    /// The most frequent values in ascending order, with their rows.
    pub heaviest: Vec<(Value, f64)>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Run<'a> {
    pub value: &'a Value,
    /// In rows of the sample.
    pub rows: f64,
    /// The values that it stands for: itself, and its part of those that the sample missed.
    pub distinct: f64,
    /// Whether `rows` is free of sampling error.
    pub exact: bool,
}

impl Run<'_> {
    pub fn frequency(&self) -> f64 {
        self.rows / self.distinct
    }

    /// Whether its rows are its own value's, so that a histogram can list it.
    pub fn is_listable(&self) -> bool {
        self.distinct < 1.5
    }
}

pub(super) struct Census<'a> {
    /// Ascending, without NULL.
    pub runs: Vec<Run<'a>>,
    /// The share of the table's rows that the sample has.
    pub sampled: f64,
    /// Whether the table seems to have no other values.
    pub complete: bool,
    pub facts: ColumnFacts,
    /// The rows of the sample, and those of them that are NULL.
    pub size: f64,
    nulls: f64,
}

impl<'a> Census<'a> {
    pub fn new(sample: &'a [Value], counts: Option<&'a Counts>, facts: &ColumnFacts) -> Self {
        let size = sample.len() as f64;
        let sampled = size / count(facts.rows).max(size).max(1.0);
        let mut values: Vec<_> = sample.iter().filter(|value| !value.is_null()).collect();
        values.sort_unstable();
        let run = |equal: &[&'a Value]| Run {
            value: equal[0],
            rows: equal.len() as f64,
            distinct: 1.0,
            exact: sampled == 1.0,
        };
        let mut census = Self {
            runs: values.chunk_by(|a, b| a == b).map(run).collect(),
            sampled,
            complete: true,
            facts: ColumnFacts { width: facts.width.or_else(|| average_width(&values)), ..*facts },
            size,
            nulls: size - values.len() as f64,
        };
        match counts {
            Some(counts) => census.correct(counts),
            None => census.add_unseen(census.estimate_unseen()),
        }
        census
    }

    /// The histogram that lists these values with these rows, and has a bucket for each part.
    pub fn histogram<'b>(
        &self,
        listed: impl IntoIterator<Item = Run<'b>>,
        parts: impl IntoIterator<Item = &'b [Run<'b>]>,
    ) -> Histogram {
        let mut histogram = Histogram::empty(self.facts.traits(Origin::Sample));
        histogram.null_fraction = share(self.nulls, self.size);
        histogram.common = listed.into_iter().map(|run| (run.value.clone(), run.rows / self.size)).collect();
        let mut previous: Option<&Value> = None;
        for runs in parts {
            let (Some(first), Some(last)) = (runs.first(), runs.last()) else { continue };
            let distinct = runs.iter().map(|run| run.distinct).sum();
            let mass = Mass::new(rows_of(runs) / self.size, distinct);
            // Values that the sample missed may lie between two buckets too.
            let low = match previous.replace(last.value) {
                Some(previous) if !self.complete && distinct > 1.0 => {
                    axis::step(previous, self.facts.discrete.into())
                }
                _ => first.value.clone(),
            };
            if &low == last.value {
                histogram.common.push((low, mass.fraction));
            } else {
                histogram.buckets.push(Bucket::new(low, last.value.clone(), mass));
            }
        }
        histogram.common.sort_by(|a, b| a.0.cmp(&b.0));
        histogram
    }

    /// The positions of the runs, the most frequent first.
    pub fn by_frequency(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.runs.len()).collect();
        order.sort_by(|a, b| self.runs[*b].frequency().total_cmp(&self.runs[*a].frequency()));
        order
    }

    /// The runs other than those at these positions.
    pub fn without(&self, positions: &[usize]) -> Vec<Run<'a>> {
        let mut kept = vec![true; self.runs.len()];
        positions.iter().for_each(|position| kept[*position] = false);
        self.runs.iter().zip(kept).filter_map(|(run, kept)| kept.then_some(*run)).collect()
    }

    /// The standard deviation that sampling gives a count of about so many rows.
    pub fn noise(&self, rows: f64) -> f64 {
        (rows * (1.0 - self.sampled)).sqrt()
    }

    fn estimate_unseen(&self) -> f64 {
        let heavy = compressed::heavy(self, compressed::MOST_COMMON);
        let known = self.facts.known_distinct((self.size - self.nulls) / self.sampled);
        let known = known.map(|known| known - heavy.len() as f64);
        distinct::unseen(&self.runs, &self.without(&heavy), self.sampled, known, self.facts.unique)
    }

    /// Values that the sample missed are like those that it met least often.
    fn add_unseen(&mut self, unseen: f64) {
        let least = self.runs.iter().filter(|run| !run.exact).map(|run| run.rows).fold(f64::MAX, f64::min);
        let is_rare = |run: &&mut Run| !run.exact && run.rows == least;
        let rare: Vec<_> = self.runs.iter_mut().filter(is_rare).collect();
        let each = count(unseen) / rare.len() as f64;
        rare.into_iter().for_each(|run| run.distinct += each);
        self.complete = count(unseen) < 1.0;
    }

    /// Puts counted frequencies in place of sampled ones, and scales the others to what is left.
    fn correct(&mut self, counts: &'a Counts) {
        let is_counted =
            |run: &Run| counts.heaviest.binary_search_by(|(value, _)| value.cmp(run.value)).is_ok();
        self.runs.retain(|run| !is_counted(run));
        let values = chance(counts.values * self.sampled / self.size) * self.size;
        let counted = counts.heaviest.iter().map(|(value, rows)| Run {
            value,
            rows: rows * self.sampled,
            distinct: 1.0,
            exact: true,
        });
        let counted: Vec<_> = counted.collect();
        let scale = count((values - rows_of(&counted)) / rows_of(&self.runs));
        self.runs.iter_mut().for_each(|run| run.rows *= scale);
        self.runs.extend(counted);
        self.runs.retain(|run| run.rows > 0.0);
        self.runs.sort_by_key(|run| run.value);
        self.nulls = self.size - values;
        self.add_unseen(counts.distinct - self.runs.len() as f64);
    }
}

pub(super) fn rows_of(runs: &[Run]) -> f64 {
    runs.iter().map(|run| run.rows).sum()
}

fn average_width(values: &[&Value]) -> Option<f64> {
    let length = |value: &&Value| match value {
        Value::Text(text) => Some(text.len()),
        Value::Bytes(bytes) => Some(bytes.len()),
        _ => None,
    };
    let total: usize = values.iter().map(length).sum::<Option<_>>()?;
    (!values.is_empty()).then(|| total as f64 / values.len() as f64)
}
