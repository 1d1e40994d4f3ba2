//! Chooses how each column gets its histogram.

use std::sync::Arc;
use std::time::SystemTime;

use arrow::datatypes::DataType;
use ladle_adapters::{CatalogStatistics, Table};

use super::Built;
use super::survey::Findings;
use crate::stats::{ColumnFacts, Histogram, Origin};

/// The columns that the catalog has no histogram of, and whose values are worth reading.
pub(super) fn to_sample(table: &Table, columns: &[usize], catalog: &CatalogStatistics) -> Vec<usize> {
    let wanted = |column: &usize| {
        let data_type = &table.columns[*column].data_type;
        let small = data_type.is_primitive() || matches!(data_type, DataType::Boolean | DataType::Utf8);
        let listed = catalog.columns.get(column);
        small
            && listed
                .and_then(|c| Histogram::from_catalog(c, &ColumnFacts::new(1.0), Origin::Catalog))
                .is_none()
    };
    columns.iter().copied().filter(wanted).collect()
}

/// `origin` is that of the histograms which the catalog has.
pub(super) fn histograms(
    table: &Table,
    columns: &[usize],
    rows: f64,
    catalog: &CatalogStatistics,
    origin: Origin,
    mut findings: Findings,
) -> Built {
    let build = |&column: &usize| {
        let facts = facts(table, column, rows, catalog);
        let histogram = match findings.values.remove(&column) {
            Some(values) => {
                Histogram::from_sample(values, &ColumnFacts { rows: findings.rows.unwrap_or(rows), ..facts })
            }
            None => (catalog.columns.get(&column))
                .and_then(|listed| Histogram::from_catalog(listed, &facts, origin))
                .unwrap_or_else(|| Histogram::trivial(&facts)),
        };
        (column, Arc::new(histogram))
    };
    columns.iter().map(build).collect()
}

fn facts(table: &Table, position: usize, rows: f64, catalog: &CatalogStatistics) -> ColumnFacts {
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
