//! Gets statistics from sources, and caches them.
//!
//! [`load`] takes each column's histogram from the first of: the cache, the source's catalog, a
//! bounded random sample, and the trivial histogram. [`analyze`] replaces them all, and may scan.

mod column;
mod keyed;
mod positions;
mod rows;
mod survey;

use std::collections::HashMap;
use std::sync::Arc;

use ladle_adapters::{CatalogStatistics, SourceErrorKind, SourceQuery, SourceResult, Table, Traffic};
use serde::{Deserialize, Serialize};

use crate::catalog::Source;
use crate::error::Result;
use crate::stats::{Histogram, Origin};
pub(crate) use keyed::{MAX_KEY_VALUES, load_keyed};
pub(crate) use positions::PositionSpace;
use survey::{Findings, Surveyor};

/// The size of a table or view that nothing can be learnt about cheaply. It is large because a plan
/// for many rows does little harm on few.
const UNKNOWN_ROWS: f64 = 1e6;
const SIZE_SUBJECT: &str = "rows";

#[derive(Debug, Clone)]
pub(crate) struct TableStatistics {
    pub rows: f64,
    /// False if `rows` is only a default.
    pub rows_known: bool,
    /// By position in the table.
    pub columns: HashMap<usize, Arc<Histogram>>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Size {
    rows: f64,
    known: bool,
}

/// The size of a table and the histograms of these columns. It never scans a large table, and fails
/// only if the source cannot be reached.
pub(crate) async fn load(
    source: &Arc<Source>,
    table: &Arc<Table>,
    columns: &[usize],
    traffic: &Arc<Traffic>,
) -> Result<TableStatistics> {
    let recall = |&column: &usize| Some((column, source.recall(&table.name, &subject(table, column))?));
    let mut histograms: HashMap<usize, Arc<Histogram>> = columns.iter().filter_map(recall).collect();
    let mut missing: Vec<_> = columns.iter().copied().filter(|c| !histograms.contains_key(c)).collect();
    missing.sort_unstable();
    missing.dedup();
    let size = match source.recall::<Size>(&table.name, SIZE_SUBJECT).map(|size| *size) {
        Some(size) if missing.is_empty() => size,
        cached => {
            let (size, built) =
                gather(source, table, &missing, cached, traffic).await.map_err(|e| source.error(e))?;
            histograms.extend(built);
            size
        }
    };
    for (column, histogram) in &histograms {
        let (column, origin, built) = (&table.columns[*column].name, histogram.origin(), histogram.built());
        tracing::debug!(source = source.name, table = %table.name, column, ?origin, ?built, "using a histogram");
    }
    Ok(TableStatistics { rows: size.rows, rows_known: size.known, columns: histograms })
}

/// Replaces all statistics of a table: with an exact count and a new sample, or with `at_source`
/// from the source's own new analysis as far as that goes.
pub(crate) async fn analyze(source: &Arc<Source>, table: &Arc<Table>, at_source: bool) -> Result<()> {
    refresh(source, table, at_source).await.map_err(|error| source.error(error))
}

type Built = Vec<(usize, Arc<Histogram>)>;

/// Builds and caches what the cache lacks.
async fn gather(
    source: &Source,
    table: &Arc<Table>,
    columns: &[usize],
    cached: Option<Size>,
    traffic: &Arc<Traffic>,
) -> SourceResult<(Size, Built)> {
    let catalog = read_catalog(source, table, columns).await?;
    let listed_rows = catalog.rows.filter(|rows| rows.is_finite() && *rows > 0.0);
    // A source that has analyzed a table has counted it well. Otherwise its figure is a rough guess.
    let analyzed = catalog.columns.get(&0).is_some_and(|column| column.null_fraction.is_some());
    let settled = cached.or(listed_rows.filter(|_| analyzed).map(|rows| Size { rows, known: true }));

    let unlisted = column::to_sample(table, columns, &catalog);
    let mut findings = Some(Findings::default());
    // A table whose size an earlier glance could not tell will not yield a sample either.
    if settled.is_none_or(|size| size.known && !unlisted.is_empty()) {
        let mut surveyor = Surveyor::open(source, table, traffic).await?;
        findings = tolerate(surveyor.glance(&unlisted, listed_rows).await)?;
    }
    let (failed, findings) = (findings.is_none(), findings.unwrap_or_default());
    let rows = findings.rows.or(listed_rows);
    let size = settled.unwrap_or(Size { rows: rows.unwrap_or(UNKNOWN_ROWS), known: rows.is_some() });
    let built = column::histograms(table, columns, size.rows, &catalog, Origin::Catalog, findings);
    // The cause of a failure, such as a lock, may be gone by the next statement.
    if !failed {
        remember(source, table, cached.is_none().then_some(size), &built);
    }
    Ok((size, built))
}

async fn refresh(source: &Source, table: &Arc<Table>, at_source: bool) -> SourceResult<()> {
    let columns: Vec<_> = (0..table.columns.len()).collect();
    let mut catalog = CatalogStatistics::default();
    if at_source {
        source.adapter.analyze_at_source(table).await?;
        catalog = read_catalog(source, table, &columns).await?;
    }
    let mut surveyor = Surveyor::open(source, table, &Arc::default()).await?;
    let findings = surveyor.study(&column::to_sample(table, &columns, &catalog)).await?;
    let size = Size { rows: findings.rows.unwrap_or(UNKNOWN_ROWS), known: findings.rows.is_some() };
    source.forget(&table.name);
    for (subject, histogram) in keyed::of_all_pairs(table, &findings.values) {
        source.remember(&table.name, &subject, Arc::new(histogram));
    }
    let built = column::histograms(table, &columns, size.rows, &catalog, Origin::SourceAnalysis, findings);
    remember(source, table, Some(size), &built);
    Ok(())
}

/// Always asks about the first column too, which tells whether the table was ever analyzed.
async fn read_catalog(source: &Source, table: &Table, columns: &[usize]) -> SourceResult<CatalogStatistics> {
    let first = (!table.columns.is_empty() && !columns.contains(&0)).then_some(0);
    let columns: Vec<_> = first.into_iter().chain(columns.iter().copied()).collect();
    Ok(tolerate(source.adapter.statistics(table, &columns).await)?.unwrap_or_default())
}

/// A query must not fail for want of statistics, say on a column that its user may not read. Only a
/// source that cannot be reached, which would fail the query too, is an error.
fn tolerate<T>(result: SourceResult<T>) -> SourceResult<Option<T>> {
    match result {
        Err(error)
            if !matches!(error.kind(), SourceErrorKind::Unavailable | SourceErrorKind::Authentication) =>
        {
            tracing::debug!(%error, "going without statistics");
            Ok(None)
        }
        result => result.map(Some),
    }
}

fn remember(source: &Source, table: &Table, size: Option<Size>, built: &Built) {
    if let Some(size) = size {
        source.remember(&table.name, SIZE_SUBJECT, Arc::new(size));
    }
    for (column, histogram) in built {
        source.remember(&table.name, &subject(table, *column), histogram.clone());
    }
}

/// By name and type, so that a kept histogram does not pass to another column after ALTER TABLE.
fn subject(table: &Table, column: usize) -> String {
    let column = &table.columns[column];
    format!("histogram {} {}", column.name, column.source_type)
}

fn runs(source: &Source, query: &SourceQuery) -> bool {
    source.adapter.capabilities().cover(query) && source.adapter.accepts(query)
}
