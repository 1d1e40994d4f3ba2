//! Gets statistics from sources, and caches them.
//!
//! [`load`] takes each column's histogram from the first of: the cache, the source's catalog, a
//! bounded random sample, and the trivial histogram. It starts afresh when the table's size has changed
//! a lot. [`analyze`] replaces the statistics, and may scan.
//!
//! What a query gets depends on that query and the data, never on which queries came before it.

mod analysis;
mod arrays;
mod column;
mod end_biased;
mod keyed;
mod positions;
mod referred;
mod rows;
mod sample;
mod size;
mod survey;

use std::collections::HashMap;
use std::sync::Arc;

use ladle_adapters::{CatalogStatistics, SourceErrorKind, SourceResult, Table, Traffic};

use crate::catalog::Source;
use crate::error::Result;
use crate::stats::{Histogram, Origin};
pub(crate) use analysis::{Analysis, analyze};
pub(crate) use arrays::array_of;
pub(crate) use column::can_sample;
use column::{Built, Choices};
pub(crate) use end_biased::load_end_biased;
pub(crate) use keyed::{MAX_KEY_VALUES, load_keyed};
pub(crate) use positions::PositionSpace;
pub(crate) use referred::load_rows_at;
pub(crate) use sample::TableSample;
pub(crate) use size::note_scan;
use size::{Change, Size};
use survey::{Findings, Surveyor};

/// The columns that a query needs statistics of, by position in the table.
#[derive(Debug, Default)]
pub(crate) struct Wanted {
    pub histograms: Vec<usize>,
    pub sample: Vec<usize>,
}

#[derive(Debug)]
pub(crate) struct TableStatistics {
    pub rows: f64,
    /// By position in the table.
    pub columns: HashMap<usize, Arc<Histogram>>,
    pub sample: TableSample,
}

/// It never scans a large table, and fails only if the source cannot be reached.
pub(crate) async fn load(
    source: &Arc<Source>,
    table: &Arc<Table>,
    wanted: &Wanted,
    traffic: &Arc<Traffic>,
) -> Result<TableStatistics> {
    let _waiting = source.waiting();
    let loader = Loader { source, table, traffic };
    let statistics = loader.load(wanted).await.map_err(|error| source.error(error))?;
    for (column, histogram) in &statistics.columns {
        let (column, origin, built) = (&table.columns[*column].name, histogram.origin(), histogram.built());
        tracing::debug!(source = source.name, table = %table.name, column, ?origin, ?built, "using a histogram");
    }
    Ok(statistics)
}

struct Loader<'a> {
    source: &'a Source,
    table: &'a Arc<Table>,
    traffic: &'a Arc<Traffic>,
}

impl Loader<'_> {
    async fn load(&self, wanted: &Wanted) -> SourceResult<TableStatistics> {
        let Self { source, table, .. } = *self;
        let mut size = Size::recall(source, table);
        if let Some(known) = size.clone()
            && let Some(change) = known.change(source, table).await?
        {
            size = self.start_afresh(change).await?.or(size);
        }
        let cached: HashMap<_, _> =
            column::recall(source, table, wanted.histograms.iter().copied()).collect();
        let missing = sorted(wanted.histograms.iter().copied().filter(|column| !cached.contains_key(column)));
        let mut statistics = match (size, sample::recall(source, table, &wanted.sample)) {
            (Some(size), Ok(sample)) if missing.is_empty() => {
                TableStatistics { rows: size.rows, columns: HashMap::new(), sample }
            }
            (size, sample) => self.gather(size, &missing, sample).await?,
        };
        statistics.columns.extend(cached);
        Ok(statistics)
    }

    /// Builds and caches what the cache lacks. `sample` is the cached one, or the columns to read.
    async fn gather(
        &self,
        cached: Option<Arc<Size>>,
        columns: &[usize],
        sample: Result<TableSample, Vec<usize>>,
    ) -> SourceResult<TableStatistics> {
        let Self { source, table, .. } = *self;
        let catalog = read_catalog(source, table, columns).await?;
        // A source that has analyzed a table has counted it well. Otherwise its figure is a rough guess.
        let analyzed = catalog.columns.get(&0).is_some_and(|column| column.null_fraction.is_some());
        let listed = Size::new(None, catalog.rows);
        let settled = cached.clone().or_else(|| (analyzed && listed.known).then(|| Arc::new(listed)));

        let choices = Choices::recall(source, table);
        let outdated = cached.as_ref().is_some_and(|size| size.after_change);
        let unlisted = column::to_sample(table, columns, Some(&catalog).filter(|_| !outdated), &choices);
        let to_read = sorted(unlisted.iter().chain(sample.as_ref().err().into_iter().flatten()).copied());
        let mut findings = Some(Findings::default());
        // A table whose size an earlier glance could not tell will not yield a sample either.
        if settled.as_ref().is_none_or(|size| size.known && !to_read.is_empty()) {
            findings = self.glance(&to_read, &catalog).await?;
        }
        let (failed, mut findings) = (findings.is_none(), findings.unwrap_or_default());
        let size = settled.unwrap_or_else(|| Arc::new(Size::new(findings.rows, catalog.rows)));
        let sample = match sample {
            Ok(sample) => sample,
            Err(_) if failed => TableSample::default(),
            Err(columns) => sample::remember(source, table, &columns, &findings),
        };
        findings.values.retain(|column, _| unlisted.contains(column));
        let built =
            column::histograms(table, columns, size.rows, (&catalog, Origin::Catalog), &findings, &choices);
        // The cause of a failure, such as a lock, may be gone by the next statement.
        if !failed {
            if cached.is_none() {
                size.remember(source, table);
            }
            column::remember(source, table, &built);
        }
        Ok(TableStatistics { rows: size.rows, columns: built.into_iter().collect(), sample })
    }

    /// Drops what is known of a table that has changed, and measures it again. `None` if that failed.
    async fn start_afresh(&self, change: Change) -> SourceResult<Option<Arc<Size>>> {
        let Self { source, table, .. } = *self;
        tracing::debug!(source = source.name, table = %table.name, "refreshing statistics");
        let catalog = read_catalog(source, table, &[]).await?;
        let Some(findings) = self.glance(&[], &catalog).await? else { return Ok(None) };
        // Where no new sample can be had without a scan, old histograms are better than none.
        let kept = 0..if findings.rows.is_none() { table.columns.len() } else { 0 };
        let (kept, choices): (Built, _) =
            (column::recall(source, table, kept).collect(), Choices::recall(source, table));
        source.forget(&table.name);
        choices.remember(source, table);
        column::remember(source, table, &kept);
        let size = Arc::new(Size::new(findings.rows, catalog.rows).after(change));
        size.remember(source, table);
        Ok(Some(size))
    }

    async fn glance(&self, columns: &[usize], catalog: &CatalogStatistics) -> SourceResult<Option<Findings>> {
        let mut surveyor = Surveyor::open(self.source, self.table, self.traffic).await?;
        tolerate(surveyor.glance(columns, catalog.rows.filter(|rows| rows.is_finite() && *rows > 0.0)).await)
    }
}

fn sorted(columns: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut columns: Vec<_> = columns.collect();
    columns.sort_unstable();
    columns.dedup();
    columns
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

/// By name and type, so that what is kept of a column does not pass to another after ALTER TABLE.
fn subject(what: &str, table: &Table, column: usize) -> String {
    let column = &table.columns[column];
    format!("{what} {} {}", column.name, column.source_type)
}
