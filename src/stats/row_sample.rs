//! Estimates of a table's conditions from some of its rows, which show how columns go together.
//!
//! The caller evaluates the conditions. Their results on a random sample correct the histograms'
//! selectivity, and reshape the columns that are joined or grouped later. Their results on the rows
//! that other tables refer to most tell whether those rows, which dominate a skewed join, are left.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use arrow::buffer::BooleanBuffer;
use arrow::record_batch::RecordBatch;
use ladle_adapters::Value;
use serde::{Deserialize, Serialize};

use super::estimate::Column;
use super::reshape::Tallies;
use super::{Estimate, Predicate, count, share};

/// How many standard deviations from a sample's count the histograms are believed.
const BELIEF: f64 = 0.7;

/// One column of a random sample.
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct SampledColumn {
    pub values: Vec<Value>,
    #[serde(skip)]
    order: OnceLock<Vec<u32>>,
}

impl SampledColumn {
    pub fn new(values: Vec<Value>) -> Self {
        Self { values, order: OnceLock::new() }
    }

    /// The rows in ascending order of their values.
    pub(super) fn order(&self) -> &[u32] {
        self.order.get_or_init(|| {
            let mut order: Vec<u32> = (0..self.values.len() as u32).collect();
            order.sort_unstable_by_key(|row| &self.values[*row as usize]);
            order
        })
    }
}

/// Rows of one table reference.
#[derive(Debug)]
pub(crate) struct RowSample {
    /// The columns that conditions use: first the random rows, then the rows of each of `referred`.
    batch: RecordBatch,
    size: usize,
    /// The share of the table that the random rows are.
    sampled: f64,
    /// The columns to reshape, with their values in the random rows.
    shaped: Vec<(u32, Arc<SampledColumn>)>,
    referred: Vec<Referred>,
    /// A plan asks about the same condition many times.
    results: Mutex<HashMap<u64, Option<BooleanBuffer>>>,
    filtered: Mutex<Vec<Filtered>>,
}

/// An earlier call of [`Estimate::filter_tested`]. Neither estimate has its sample, which would own itself.
#[derive(Debug)]
struct Filtered {
    input: Estimate,
    conditions: Vec<(Predicate, BooleanBuffer)>,
    output: Estimate,
}

/// The values of a unique key that are heavy in the columns which it is joined to.
#[derive(Debug)]
pub(crate) struct Referred {
    pub key: u32,
    /// Ascending, each with its row in the batch if the table has one.
    pub rows: Vec<(Value, Option<usize>)>,
}

/// A sample, and which of its rows the conditions so far have left.
#[derive(Debug, Clone)]
pub(super) struct Sampled {
    rows: Arc<RowSample>,
    left: BooleanBuffer,
}

impl RowSample {
    pub fn new(
        batch: RecordBatch,
        size: usize,
        table_rows: f64,
        mut shaped: Vec<(u32, Arc<SampledColumn>)>,
        referred: Vec<Referred>,
    ) -> Self {
        shaped.retain(|(_, column)| column.values.len() == size);
        let sampled = share(size as f64, table_rows);
        Self { batch, size, sampled, shaped, referred, results: Mutex::default(), filtered: Mutex::default() }
    }

    /// Which rows pass the condition that has this hash, if `evaluate` can tell.
    pub fn test(
        &self,
        hash: u64,
        evaluate: impl FnOnce(&RecordBatch) -> Option<BooleanBuffer>,
    ) -> Option<BooleanBuffer> {
        let mut results = self.results.lock().unwrap_or_else(PoisonError::into_inner);
        let evaluate = || evaluate(&self.batch).filter(|passed| passed.len() == self.batch.num_rows());
        results.entry(hash).or_insert_with(evaluate).clone()
    }
}

impl Estimate {
    pub fn with_sample(mut self, sample: RowSample) -> Self {
        let left = BooleanBuffer::new_set(sample.batch.num_rows());
        self.sample = Some(Sampled { rows: Arc::new(sample), left });
        self
    }

    /// The sample of a table that has only been filtered so far.
    pub fn sample(&self) -> Option<&RowSample> {
        self.sample.as_ref().map(|sample| sample.rows.as_ref())
    }

    /// As [`Self::filter`] for all of these, each with its result from [`RowSample::test`].
    pub fn filter_tested(&self, conditions: &[(Predicate, BooleanBuffer)]) -> Self {
        let Some(Sampled { rows: sample, left: before }) = &self.sample else {
            return self.filter(&all_of(conditions));
        };
        let after = conditions.iter().fold(before.clone(), |left, (_, passed)| &left & passed);
        let mut filtered = sample.filtered.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same = |earlier: &&Filtered| {
            Arc::ptr_eq(&earlier.input.columns, &self.columns)
                && earlier.input.rows == self.rows
                && earlier.conditions == conditions
        };
        let output =
            filtered.iter().find(is_same).map(|earlier| earlier.output.clone()).unwrap_or_else(|| {
                let input = Self { sample: None, ..self.clone() };
                let output = input.corrected(conditions, sample, before, &after);
                filtered.push(Filtered { input, conditions: conditions.to_vec(), output: output.clone() });
                output
            });
        Self { sample: Some(Sampled { rows: sample.clone(), left: after }), ..output }
    }

    /// The histograms' estimate, corrected by the rows that were left `before` and `after` the conditions.
    fn corrected(
        &self,
        conditions: &[(Predicate, BooleanBuffer)],
        sample: &RowSample,
        before: &BooleanBuffer,
        after: &BooleanBuffer,
    ) -> Self {
        let all = all_of(conditions);
        let mut passed = self.filter(&all);
        let [tried, hits] = [before, after].map(|rows| rows.slice(0, sample.size).count_set_bits() as f64);

        // A histogram knows its own column at least as well as the sample does.
        let is_first = tried == sample.size as f64;
        if tried > 0.0 && !(is_first && all.only_column().is_some()) {
            let expected = share(passed.rows, self.rows) * tried;
            let belief = if all.is_guess() { 0.0 } else { BELIEF };
            let mut rows = self.rows * reconcile(expected, hits, sample.sampled, belief) / tried;
            // A rare value that happens to be in the sample is still rare.
            if is_first && sample.sampled < 1.0 && hits < 10.0 {
                let known = conditions.iter().filter(|(predicate, _)| predicate.only_column().is_some());
                rows = known.map(|(predicate, _)| self.filter(predicate).rows).fold(rows, f64::min);
            }
            passed.resize(rows.max(self.rows.min(1.0)));
        }
        let is_left = |row: &Option<usize>| row.is_some_and(|row| after.value(row));
        let certain =
            sample.referred.iter().map(|key| key.rows.iter().filter(|(_, row)| is_left(row)).count());
        if let Some(certain) = certain.max().filter(|certain| *certain as f64 > passed.rows) {
            passed.resize((certain as f64).min(self.rows));
        }
        let tallies = Tallies { before, after, sampled: sample.sampled };
        for (id, values) in &sample.shaped {
            passed.revise(*id, |column, rows| tallies.reshape(column, values, rows));
        }
        for Referred { key, rows: referred } in &sample.referred {
            let known: Vec<_> = referred.iter().map(|(value, row)| (value, is_left(row))).collect();
            passed.revise(*key, |column, rows| Some(column.with_known_rows(&known, rows)));
        }
        passed
    }

    /// Corrects the number of rows that conditions have left.
    fn resize(&mut self, rows: f64) {
        let factor = count(rows / self.rows);
        for column in Arc::make_mut(&mut self.columns) {
            column.kept = (column.kept * factor).max(share(rows, column.rows)).min(1.0);
            column.rows = column.rows.max(rows);
        }
        self.rows = rows;
    }

    fn revise(&mut self, id: u32, revise: impl FnOnce(&Column, f64) -> Option<Column>) {
        if let Some(column) = self.find(id).and_then(|column| revise(column, self.rows)) {
            self.replace(&[column.class], &column);
        }
    }
}

fn all_of(conditions: &[(Predicate, BooleanBuffer)]) -> Predicate {
    Predicate::And(conditions.iter().map(|(predicate, _)| predicate.clone()).collect())
}

/// The count nearest to the histograms' that a sample with so many hits leaves plausible. With many
/// hits that is the sample's own, and with none it is the histograms' up to half a row.
fn reconcile(expected: f64, hits: f64, sampled: f64, belief: f64) -> f64 {
    if hits == 0.0 {
        return expected.min(0.5 * (1.0 - sampled));
    }
    let slack = (belief * ((1.0 - sampled) / hits).sqrt()).exp();
    expected.clamp(hits / slack, hits * slack)
}

impl Predicate {
    /// The one column that it compares with constants, if it does nothing else.
    pub fn only_column(&self) -> Option<u32> {
        match self {
            Self::Compare { column, .. }
            | Self::In { column, .. }
            | Self::IsNull(column)
            | Self::Prefix { column, .. } => Some(*column),
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().map(Self::only_column).reduce(|a, b| a.filter(|_| a == b))?
            }
            Self::Not(inner) => inner.only_column(),
            Self::Columns { .. } | Self::Opaque(_) => None,
        }
    }

    fn is_guess(&self) -> bool {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().any(Self::is_guess),
            Self::Not(inner) => inner.is_guess(),
            other => matches!(other, Self::Opaque(_)),
        }
    }
}
