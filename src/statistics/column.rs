//! Chooses how each column gets its histogram, and keeps it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use arrow::datatypes::DataType;
use ladle_adapters::{CatalogStatistics, Table};
use serde::{Deserialize, Serialize};

use super::subject;
use super::survey::Findings;
use crate::catalog::Source;
use crate::stats::{Choice, ColumnFacts, Histogram, Origin};

const HISTOGRAM: &str = "histogram";
const CHOICES: &str = "choices";

/// Histograms, each with its column's position.
pub(super) type Built = Vec<(usize, Arc<Histogram>)>;

/// What the last ANALYZE of each column asked for, by its name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Choices(BTreeMap<String, Choice>);

impl Choices {
    pub fn recall(source: &Source, table: &Table) -> Self {
        Arc::unwrap_or_clone(source.recall(&table.name, CHOICES).unwrap_or_default())
    }

    pub fn remember(&self, source: &Source, table: &Table) {
        if !self.0.is_empty() {
            source.remember(&table.name, CHOICES, Arc::new(self.clone()));
        }
    }

    pub fn set(&mut self, table: &Table, column: usize, choice: Choice) {
        let name = &table.columns[column].name;
        if choice == Choice::default() {
            self.0.remove(name);
        } else {
            self.0.insert(name.clone(), choice);
        }
    }

    fn get(&self, table: &Table, column: usize) -> Option<Choice> {
        self.0.get(&table.columns[column].name).copied()
    }
}

pub(super) fn recall(
    source: &Source,
    table: &Table,
    columns: impl Iterator<Item = usize>,
) -> impl Iterator<Item = (usize, Arc<Histogram>)> {
    columns
        .filter_map(|column| Some((column, source.recall(&table.name, &subject(HISTOGRAM, table, column))?)))
}

pub(super) fn remember(source: &Source, table: &Table, built: &Built) {
    for (column, histogram) in built {
        source.remember(&table.name, &subject(HISTOGRAM, table, *column), histogram.clone());
    }
}

/// Whether a column's values are worth reading.
pub(crate) fn can_sample(table: &Table, column: usize) -> bool {
    let data_type = &table.columns[column].data_type;
    data_type.is_primitive() || matches!(data_type, DataType::Boolean | DataType::Utf8)
}

/// The columns that the catalog has no histogram of, or none of the kind that was asked for.
pub(super) fn to_sample(
    table: &Table,
    columns: &[usize],
    catalog: Option<&CatalogStatistics>,
    choices: &Choices,
) -> Vec<usize> {
    let wanted = |column: &usize| {
        let listed = catalog.and_then(|catalog| catalog.columns.get(column));
        let usable = listed.and_then(|c| Histogram::from_catalog(c, &ColumnFacts::new(1.0), Origin::Catalog));
        can_sample(table, *column) && (usable.is_none() || choices.get(table, *column).is_some())
    };
    columns.iter().copied().filter(wanted).collect()
}

/// `origin` is that of the histograms which the catalog has.
pub(super) fn histograms(
    table: &Table,
    columns: &[usize],
    rows: f64,
    (catalog, origin): (&CatalogStatistics, Origin),
    findings: &Findings,
    choices: &Choices,
) -> Built {
    let build = |&column: &usize| {
        let facts = facts(table, column, rows, catalog);
        let histogram = match findings.values.get(&column) {
            Some(values) => {
                let facts = ColumnFacts { rows: findings.rows.unwrap_or(rows), ..facts };
                let choice = choices.get(table, column).unwrap_or_default();
                Histogram::from_sample(values, findings.counts.get(&column), &facts, choice)
            }
            None => (catalog.columns.get(&column))
                .and_then(|listed| Histogram::from_catalog(listed, &facts, origin))
                .unwrap_or_else(|| Histogram::trivial(&facts)),
        };
        (column, Arc::new(histogram))
    };
    columns.iter().map(build).collect()
}

pub(super) fn facts(table: &Table, position: usize, rows: f64, catalog: &CatalogStatistics) -> ColumnFacts {
    let data_type = &table.columns[position].data_type;
    let listed = catalog.columns.get(&position);
    let two_valued = (*data_type == DataType::Boolean).then_some(2.0);
    ColumnFacts {
        rows,
        unique: table.unique_keys.iter().any(|key| key[..] == [position]),
        discrete: data_type.is_integer()
            || matches!(
                data_type,
                DataType::Date32 | DataType::Decimal128(_, 0) | DataType::Decimal256(_, 0)
            ),
        distinct: listed.and_then(|column| column.distinct).or(two_valued),
        null_fraction: listed.and_then(|column| column.null_fraction),
        width: listed
            .and_then(|column| column.width)
            .or(data_type.primitive_width().map(|bytes| bytes as f64)),
        built: SystemTime::now(),
    }
}
