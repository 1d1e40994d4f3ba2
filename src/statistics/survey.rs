//! Counts and samples the rows of a table.
//!
//! Which rows are read depends only on the table, never on the columns that are wanted.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::DataType;
use futures::TryStreamExt;
use ladle_adapters::{
    AggregateFunction, Expr, Reader, SortKey, SourceQuery, SourceResult, Table, TableKind, Traffic, Value,
};
use rand::RngExt;

use super::rows::{self, Keep, Rows};
use super::{PositionSpace, tolerate};
use crate::catalog::Source;
use crate::stats::{Counts, MAX_BUCKETS};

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
    /// What the source has counted, by column.
    pub counts: HashMap<usize, Counts>,
}

impl From<Rows> for Findings {
    /// For a read that saw every row.
    fn from(rows: Rows) -> Self {
        Self { rows: Some(rows.seen as f64), values: rows.values, ..Self::default() }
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
        let rows = self.count().await?;
        if rows.is_some() && columns.is_empty() {
            return Ok(Findings { rows, ..Findings::default() });
        }
        self.large_sample(columns, rows).await
    }

    /// Of a table that has so many `rows`, by a scan if there is no other way.
    pub async fn large_sample(&mut self, columns: &[usize], rows: Option<f64>) -> SourceResult<Findings> {
        let scan = SourceQuery::scan(self.table.clone());
        if let Some(size) = rows.filter(|rows| *rows > (TRIES_PER_ROW * STUDY_ROWS) as f64) {
            let mut thinned = scan.clone();
            thinned.keep_chance = Some(STUDY_ROWS as f64 / size);
            let query = match self.dense_positions(STUDY_ROWS).await? {
                Some((space, density)) if density * TRIES_PER_ROW as f64 >= 1.0 => {
                    self.random_rows(&space, tries(&space, density, STUDY_ROWS))
                }
                _ => thinned,
            };
            if self.source.accepts(&query) {
                let sample = self.read(&query, columns, Keep::Reservoir(2 * STUDY_ROWS)).await?;
                return Ok(Findings { rows, values: sample.values, ..Findings::default() });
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
        Ok(Findings {
            rows: Some(listed_rows.filter(plausible).unwrap_or(measured)),
            values: sample.values,
            ..Findings::default()
        })
    }

    /// Reads all rows, unless they are many. The first rows of many are no sample, and are dropped.
    async fn read_if_small(&mut self, columns: &[usize], listed_rows: Option<f64>) -> SourceResult<Findings> {
        let mut query = SourceQuery::scan(self.table.clone());
        query.limit = Some(SMALL_TABLE as u64 + 1);
        if !self.source.accepts(&query) {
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
        Ok(self.answer(&query).await?.first().and_then(|row| number(&row[0])))
    }

    /// Has the source count the distinct and the heaviest values of the columns whose sample leaves
    /// them in doubt. Each costs it two more scans.
    pub async fn count_values(&mut self, findings: &mut Findings) -> SourceResult<()> {
        let stored = matches!(self.table.kind, TableKind::Table | TableKind::MaterializedView);
        for (&column, values) in &findings.values {
            let is_partial = findings.rows.is_some_and(|rows| rows > values.len() as f64);
            if stored && is_partial && is_worth_counting(&self.table.columns[column].data_type, values) {
                let counts = tolerate(self.counts(column).await)?.flatten();
                findings.counts.extend(counts.map(|counts| (column, counts)));
            }
        }
        Ok(())
    }

    async fn counts(&mut self, column: usize) -> SourceResult<Option<Counts>> {
        let column = Expr::Column { table: 0, column };
        let mut query = SourceQuery::scan(self.table.clone());
        query.group_by = Some(Vec::new());
        query.outputs = [false, true]
            .map(|distinct| {
                let (function, argument) = (AggregateFunction::Count, Some(Box::new(column.clone())));
                Expr::Aggregate { function, argument, distinct, data_type: DataType::Int64 }.into()
            })
            .into();
        let totals = self.answer(&query).await?;
        let Some((values, distinct)) = totals.first().and_then(|row| number(&row[0]).zip(number(&row[1])))
        else {
            return Ok(None);
        };
        query.outputs = vec![column.clone().into(), Expr::count_rows().into()];
        query.group_by = Some(vec![column]);
        query.order_by = vec![SortKey::new(Expr::count_rows(), true, false)];
        query.limit = Some(MAX_BUCKETS as u64);
        let rows = self.answer(&query).await?;
        // Which of the values that tie at the limit are returned is up to the source.
        let tied = rows.get(MAX_BUCKETS - 1).and_then(|row| number(&row[1])).unwrap_or(0.0);
        let counted = rows.iter().filter_map(|row| Some((row[0].clone(), number(&row[1])?)));
        let mut heaviest: Vec<_> = counted.filter(|(value, rows)| !value.is_null() && *rows > tied).collect();
        heaviest.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Some(Counts { values, distinct, heaviest }))
    }

    /// The rows of a short result, or none if the source cannot run the query.
    async fn answer(&mut self, query: &SourceQuery) -> SourceResult<Vec<Vec<Value>>> {
        if !self.source.accepts(query) {
            return Ok(Vec::new());
        }
        let batches: Vec<_> = self.reader.read(query).await?.try_collect().await?;
        let rows = batches.iter().flat_map(|batch| {
            (0..batch.num_rows()).filter_map(|row| crate::plan::values::key_at(batch.columns(), row))
        });
        Ok(rows.collect())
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

/// Whether a column could be a key, and its sample has both repeated values and values met only once.
fn is_worth_counting(data_type: &DataType, sample: &[Value]) -> bool {
    let is_cut = |value: &Value| matches!(value, Value::Text(text) if text.len() >= rows::TEXT_PREFIX);
    let mut met: HashMap<&Value, usize> = HashMap::new();
    sample.iter().filter(|value| !value.is_null()).for_each(|value| *met.entry(value).or_default() += 1);
    (data_type.is_integer()
        || matches!(data_type, DataType::Date32 | DataType::Utf8 | DataType::Decimal128(_, 0)))
        && !sample.iter().any(is_cut)
        && met.values().any(|rows| *rows == 1)
        && met.values().any(|rows| *rows > 1)
}

fn number(value: &Value) -> Option<f64> {
    if let Value::Int(number) = value { Some(*number as f64) } else { None }
}

/// How many positions to try for about `wanted` rows.
fn tries(space: &PositionSpace, density: f64, wanted: usize) -> usize {
    let needed = (wanted as f64 / density) as u128;
    needed.min((TRIES_PER_ROW * wanted) as u128).min(space.len()) as usize
}
