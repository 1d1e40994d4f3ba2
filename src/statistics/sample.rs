//! Keeps a small random sample of a table's rows. Each column is a fact of its own, so that a query
//! loads only those that it needs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use arrow::array::ArrayRef;
use ladle_adapters::{Table, Value};
use serde::{Deserialize, Serialize};

use super::survey::Findings;
use super::{array_of, can_sample, rows, sorted, subject};
use crate::catalog::Source;
use crate::stats::{Choice, ColumnFacts, Histogram, Kind, SampledColumn};

const MOST_ROWS: usize = 10_000;
/// A sample of wide rows is cut to about so many bytes, but to no fewer rows than these.
const MOST_BYTES: usize = 4 << 20;
const LEAST_ROWS: usize = 5_000;
const SUBJECT: &str = "sample";

#[derive(Debug, Default)]
pub(crate) struct TableSample {
    /// The rows of the table when it was drawn.
    pub of_rows: f64,
    /// By position in the table. All have the same rows, and a column that cannot be read is left out.
    columns: HashMap<usize, Arc<Stored>>,
}

/// One reading of the table.
#[derive(Default, Serialize, Deserialize)]
struct Draw {
    id: u32,
    of_rows: f64,
    /// The subjects of the columns that were asked for, and whether each could be read.
    columns: HashMap<String, bool>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Stored {
    draw: u32,
    values: Arc<SampledColumn>,
    #[serde(skip)]
    array: OnceLock<Option<ArrayRef>>,
    /// For the lists of columns that start with this one.
    #[serde(skip)]
    combinations: Mutex<HashMap<Vec<usize>, f64>>,
}

impl TableSample {
    pub fn values(&self, column: usize) -> Option<&Arc<SampledColumn>> {
        Some(&self.columns.get(&column)?.values)
    }

    /// How many combinations of values these columns have in the table.
    pub fn combinations(&self, columns: &[usize]) -> Option<f64> {
        let stored: Vec<_> = columns.iter().map(|column| self.columns.get(column)).collect::<Option<_>>()?;
        let mut known = stored.first()?.combinations.lock().unwrap_or_else(PoisonError::into_inner);
        Some(*known.entry(columns.to_vec()).or_insert_with(|| {
            let mut numbers = HashMap::new();
            let rows = (0..stored[0].values.values.len()).map(|row| {
                let (row, next): (Vec<_>, _) =
                    (stored.iter().map(|c| c.values.values.get(row)).collect(), numbers.len());
                Value::Int(*numbers.entry(row).or_insert(next) as i128)
            });
            let choice = Choice { kind: Some(Kind::Trivial), buckets: None };
            Histogram::from_sample(&rows.collect::<Vec<_>>(), None, &ColumnFacts::new(self.of_rows), choice)
                .distinct()
        }))
    }

    pub fn array(&self, table: &Table, column: usize) -> Option<ArrayRef> {
        let Stored { values, array, .. } = self.columns.get(&column)?.as_ref();
        array.get_or_init(|| array_of(values.values.iter(), &table.columns[column].data_type)).clone()
    }
}

/// The sample of these columns, or else the columns to read: those of the last draw too, since the
/// table may have changed and rows must line up.
pub(super) fn recall(source: &Source, table: &Table, wanted: &[usize]) -> Result<TableSample, Vec<usize>> {
    let wanted = sorted(wanted.iter().copied().filter(|column| can_sample(table, *column)));
    if wanted.is_empty() {
        return Ok(TableSample::default());
    }
    let draw: Arc<Draw> = source.recall(&table.name, SUBJECT).unwrap_or_default();
    let mut sample = TableSample { of_rows: draw.of_rows, ..TableSample::default() };
    for &column in &wanted {
        let name = subject(SUBJECT, table, column);
        let stored = source.recall::<Stored>(&table.name, &name).filter(|stored| stored.draw == draw.id);
        match (draw.columns.get(&name), stored) {
            (Some(false), _) => {}
            (Some(true), Some(stored)) => drop(sample.columns.insert(column, stored)),
            _ => {
                let is_drawn = |column: &usize| draw.columns.contains_key(&subject(SUBJECT, table, *column));
                return Err(sorted((0..table.columns.len()).filter(is_drawn).chain(wanted.iter().copied())));
            }
        }
    }
    Ok(sample)
}

pub(super) fn remember(
    source: &Source,
    table: &Table,
    columns: &[usize],
    findings: &Findings,
) -> TableSample {
    let found = findings.values.values().map(Vec::len).max().unwrap_or(0);
    let length = |value: &Value| 16 + if let Value::Text(text) = value { text.len() } else { 0 };
    let bytes: usize = findings.values.values().flatten().map(length).sum();
    let size = (MOST_BYTES * found / bytes.max(1)).clamp(LEAST_ROWS, MOST_ROWS).min(found);
    let picks = rand::seq::index::sample(&mut rows::seeded_rng(), found, size);

    let mut draw =
        Draw { id: rand::random(), of_rows: findings.rows.unwrap_or(0.0), columns: HashMap::new() };
    let mut sample = TableSample { of_rows: draw.of_rows, ..TableSample::default() };
    for &column in columns {
        let name = subject(SUBJECT, table, column);
        let values = findings.values.get(&column).filter(|values| values.len() == found && found > 0);
        if let Some(values) = values {
            let values = Arc::new(SampledColumn::new(picks.iter().map(|row| values[row].clone()).collect()));
            let stored = Arc::new(Stored {
                draw: draw.id,
                values,
                array: OnceLock::new(),
                combinations: Mutex::default(),
            });
            source.remember(&table.name, &name, stored.clone());
            sample.columns.insert(column, stored);
        }
        draw.columns.insert(name, values.is_some());
    }
    source.remember(&table.name, SUBJECT, Arc::new(draw));
    sample
}
