//! Counts and samples the rows of a table.
//!
//! Which rows are read depends only on the table, never on the columns that are wanted.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use ladle_adapters::{Expr, Reader, SourceQuery, SourceResult, Table, TableKind, Traffic, Value};
use rand::RngExt;

use super::rows::{self, Keep, Rows};
use super::{PositionSpace, runs};
use crate::catalog::Source;

/// The rows of a first sample, and of the sample that ANALYZE takes.
const GLANCE_ROWS: usize = 3_000;
const STUDY_ROWS: usize = 30_000;
/// A table of up to this many rows is read whole.
const SMALL_TABLE: usize = 5_000;
/// The positions that are tried to learn how many of them hold a row.
const PROBES: usize = 500;
/// A sample tries at most this many positions for each row that it wants.
const TRIES_PER_ROW: usize = 4;
/// Positions of which fewer hold a row give too small a sample.
const LEAST_DENSITY: f64 = 0.02;
/// A view's first rows may take as long as all of them, and nothing tells beforehand.
const VIEW_PATIENCE: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Findings {
    pub rows: Option<f64>,
    /// The values of a simple random sample, by column.
    pub values: HashMap<usize, Vec<Value>>,
}

impl From<Rows> for Findings {
    /// For a read that saw every row.
    fn from(rows: Rows) -> Self {
        Self { rows: Some(rows.seen as f64), values: rows.values }
    }
}

pub(super) struct Surveyor<'a> {
    source: &'a Source,
    table: &'a Arc<Table>,
    reader: Box<dyn Reader>,
}

impl<'a> Surveyor<'a> {
    pub async fn open(
        source: &'a Source,
        table: &'a Arc<Table>,
        traffic: &Arc<Traffic>,
    ) -> SourceResult<Self> {
        Ok(Self { source, table, reader: source.adapter.reader(traffic.clone()).await? })
    }

    /// What a bounded amount of work shows. `listed_rows` is the size in the source's catalog.
    pub async fn glance(&mut self, columns: &[usize], listed_rows: Option<f64>) -> SourceResult<Findings> {
        if let Some((space, density)) = self.dense_positions(SMALL_TABLE).await? {
            return self.sample_and_size(&space, density, columns, listed_rows).await;
        }
        let stored = matches!(self.table.kind, TableKind::Table | TableKind::MaterializedView);
        if !stored && !self.table.repeatable {
            return Ok(Findings::default());
        }
        let whole = self.read_if_small(columns, listed_rows);
        if stored {
            whole.await
        } else {
            tokio::time::timeout(VIEW_PATIENCE, whole).await.unwrap_or_else(|_| Ok(Findings::default()))
        }
    }

    /// An exact count and a large sample, whatever they cost.
    pub async fn study(&mut self, columns: &[usize]) -> SourceResult<Findings> {
        let scan = SourceQuery::scan(self.table.clone());
        let rows = self.count().await?;
        if rows.is_some() && columns.is_empty() {
            return Ok(Findings { rows, ..Findings::default() });
        }
        if let Some(size) = rows.filter(|rows| *rows > (TRIES_PER_ROW * STUDY_ROWS) as f64) {
            let mut thinned = scan.clone();
            thinned.keep_chance = Some(STUDY_ROWS as f64 / size);
            let query = match self.dense_positions(STUDY_ROWS).await? {
                Some((space, density)) if density * TRIES_PER_ROW as f64 >= 1.0 => {
                    self.random_rows(&space, tries(&space, density, STUDY_ROWS))
                }
                _ => thinned,
            };
            if runs(self.source, &query) {
                let sample = self.read(&query, columns, Keep::Reservoir(2 * STUDY_ROWS)).await?;
                return Ok(Findings { rows, values: sample.values });
            }
        }
        Ok(self.read(&scan, columns, Keep::Reservoir(STUDY_ROWS)).await?.into())
    }

    /// The first space of positions that is worth drawing from, and the share of them that hold a
    /// row. `None` also for a table that surely has no more than `small` rows.
    async fn dense_positions(&mut self, small: usize) -> SourceResult<Option<(PositionSpace, f64)>> {
        for expr in PositionSpace::candidates(self.source, self.table) {
            let Some(space) = PositionSpace::read(self.reader.as_mut(), self.table, expr).await? else {
                continue;
            };
            if space.len() <= small as u128 {
                break;
            }
            let probe = self.random_rows(&space, PROBES);
            let hits = self.read(&probe, &[], Keep::UpTo(PROBES)).await?.seen;
            let density = hits as f64 / PROBES as f64;
            if density >= LEAST_DENSITY {
                return Ok(Some((space, density)));
            }
        }
        Ok(None)
    }

    /// Samples by position. The share of positions that hold a row also gives the table's size.
    async fn sample_and_size(
        &mut self,
        space: &PositionSpace,
        density: f64,
        columns: &[usize],
        listed_rows: Option<f64>,
    ) -> SourceResult<Findings> {
        let positions = space.len() as f64;
        if density * positions < 0.8 * SMALL_TABLE as f64 {
            let whole = self.read_if_small(columns, None).await?;
            if whole.rows.is_some() {
                return Ok(whole);
            }
        }
        if density == 1.0 && columns.is_empty() {
            return Ok(Findings { rows: Some(positions), ..Findings::default() });
        }
        let tries = tries(space, density, GLANCE_ROWS);
        let query = self.random_rows(space, tries);
        let sample = self.read(&query, columns, Keep::UpTo(tries)).await?;
        let (tries, hits) = (tries as f64, sample.seen as f64);
        let measured = if density == 1.0 { positions } else { positions * hits / tries };
        let error = measured * ((1.0 - hits / tries) * (1.0 - tries / positions) / hits).sqrt();
        let plausible = |listed: &f64| density < 1.0 && (listed - measured).abs() < 2.0 * error;
        Ok(Findings { rows: Some(listed_rows.filter(plausible).unwrap_or(measured)), values: sample.values })
    }

    /// Reads all rows, unless they are many. The first rows of many are no sample, and are dropped.
    async fn read_if_small(&mut self, columns: &[usize], listed_rows: Option<f64>) -> SourceResult<Findings> {
        let mut query = SourceQuery::scan(self.table.clone());
        query.limit = Some(SMALL_TABLE as u64 + 1);
        if !runs(self.source, &query) {
            query.limit = None;
        }
        // Counting first spares a table that is said to be large the transfer of its values.
        if listed_rows.is_some_and(|rows| rows > SMALL_TABLE as f64)
            && self.read(&query, &[], Keep::UpTo(SMALL_TABLE)).await?.seen > SMALL_TABLE
        {
            return Ok(Findings::default());
        }
        let rows = self.read(&query, columns, Keep::UpTo(SMALL_TABLE)).await?;
        Ok(if rows.seen > SMALL_TABLE { Findings::default() } else { rows.into() })
    }

    /// `None` if the source cannot count.
    async fn count(&mut self) -> SourceResult<Option<f64>> {
        let mut query = SourceQuery::scan(self.table.clone());
        query.group_by = Some(Vec::new());
        query.outputs = vec![Expr::count_rows().into()];
        if !runs(self.source, &query) {
            return Ok(None);
        }
        let result: Vec<_> = self.reader.read(&query).await?.try_collect().await?;
        let row = result.iter().find(|batch| batch.num_rows() > 0);
        Ok(match row.and_then(|batch| Value::from_array(batch.columns().first()?, 0)) {
            Some(Value::Int(rows)) => Some(rows as f64),
            _ => None,
        })
    }

    /// The query for the rows at so many random positions, of which the space has at least as many.
    fn random_rows(&self, space: &PositionSpace, tries: usize) -> SourceQuery {
        let (mut rng, mut indexes) = (rows::seeded_rng(), BTreeSet::new());
        // Floyd's algorithm: each step adds one index, and every set is equally likely.
        for last in space.len() - tries as u128..space.len() {
            if !indexes.insert(rng.random_range(0..=last)) {
                indexes.insert(last);
            }
        }
        space.rows_at(self.table, indexes)
    }

    async fn read(&mut self, query: &SourceQuery, columns: &[usize], keep: Keep) -> SourceResult<Rows> {
        rows::read(self.source, self.reader.as_mut(), query, columns, keep).await
    }
}

/// How many positions to try for about `wanted` rows.
fn tries(space: &PositionSpace, density: f64, wanted: usize) -> usize {
    let needed = (wanted as f64 / density) as u128;
    needed.min((TRIES_PER_ROW * wanted) as u128).min(space.len()) as usize
}
