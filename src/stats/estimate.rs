//! The size of an intermediate result, and the distributions of its columns.

use std::sync::Arc;

use super::align::Side;
use super::keys::Key;
use super::row_sample::Sampled;
use super::{ColumnFacts, Histogram, count, share};

/// What a result is expected to hold. Columns are named by ids that the caller chooses, and one that
/// has no histogram gets defaults.
#[derive(Debug, Clone)]
pub(crate) struct Estimate {
    pub rows: f64,
    pub(super) columns: Arc<Vec<Column>>,
    pub(super) keys: Arc<Vec<Key>>,
    pub(super) sample: Option<Sampled>,
}

/// A histogram, and what has happened to its rows since. An operator that drops rows whatever their
/// value in this column only lowers `kept`, so it takes no time per bucket.
#[derive(Debug, Clone)]
pub(super) struct Column {
    pub id: u32,
    /// Columns that a join has made equal share this.
    pub class: u32,
    pub histogram: Arc<Histogram>,
    /// The rows that the histogram was made of.
    pub rows: f64,
    /// The share of them that are left.
    pub kept: f64,
    /// The rows of the table that it came from, or of the smallest after a join.
    pub stored: f64,
}

impl Column {
    pub fn new(id: u32, histogram: Arc<Histogram>, rows: f64) -> Self {
        Self { id, class: id, histogram, rows, kept: 1.0, stored: rows }
    }

    /// The distinct values that still have a row.
    pub fn distinct(&self) -> f64 {
        self.distinct_after(self.kept)
    }

    pub fn side(&self) -> Side<'_> {
        let present = if self.kept < 1.0 { share(self.distinct(), self.distinct_after(1.0)) } else { 1.0 };
        Side { histogram: &self.histogram, present, rows: self.rows }
    }

    fn distinct_after(&self, kept: f64) -> f64 {
        // The tolerance keeps a value with exactly one row from losing a part of it to rounding.
        let common =
            self.histogram.common().iter().map(|(_, f)| survival(f * self.rows * (1.0 + 1e-9), kept));
        let rest = self.histogram.uncommon();
        let rows_per_value = (rest.fraction * self.rows / rest.distinct).max(1.0);
        common.sum::<f64>() + count(rest.distinct * survival(rows_per_value, kept))
    }
}

/// The chance that a value with so many rows has one left, when each is kept with this chance.
pub(super) fn survival(rows: f64, kept: f64) -> f64 {
    match () {
        () if rows <= 1.0 + 1e-6 => rows.min(1.0) * kept,
        () if kept == 1.0 || rows * kept > 20.0 => 1.0,
        () => -(rows * (-kept).ln_1p()).exp_m1(),
    }
}

impl Estimate {
    pub fn new(rows: f64) -> Self {
        Self { rows: count(rows), columns: Arc::default(), keys: Arc::default(), sample: None }
    }

    /// Adds or replaces a column, whose histogram describes all of these rows.
    pub fn with_column(mut self, id: u32, histogram: Arc<Histogram>) -> Self {
        let column = Column::new(id, histogram, count(self.rows));
        let columns = Arc::make_mut(&mut self.columns);
        columns.retain(|column| column.id != id);
        columns.push(column);
        self
    }

    /// Adds a column that has the same values as `original`.
    pub fn with_copy(mut self, id: u32, original: u32) -> Self {
        if let Some(original) = self.find(original).cloned() {
            Arc::make_mut(&mut self.columns).push(Column { id, ..original });
        }
        self
    }

    /// A column's distribution. Its distinct counts do not shrink with conditions on other columns:
    /// ask [`Self::distinct`] for those.
    pub fn histogram(&self, id: u32) -> Option<&Histogram> {
        self.find(id).map(|column| column.histogram.as_ref())
    }

    /// The number of distinct combinations of these columns, with NULL as a value.
    pub fn distinct(&self, ids: &[u32]) -> f64 {
        let rows = count(self.rows);
        if self.unique_key(ids).is_some() {
            return rows;
        }
        let ids = self.independent(ids);
        let mut classes = Vec::new();
        let (mut combinations, mut most) = (1.0, 1f64);
        for column in ids.iter().map(|id| self.column(*id)) {
            if !classes.contains(&column.class) {
                classes.push(column.class);
                let distinct =
                    (column.distinct() + (column.histogram.null_fraction * rows).min(1.0)).max(1.0);
                (combinations, most) = (count(combinations * distinct), most.max(distinct));
            }
        }
        let combinations = (combinations * self.allowed_share(&ids)).max(1.0);
        // Each row falls on one of the combinations at random.
        let occupied = combinations * -(-rows / combinations).exp_m1();
        occupied.max(most).min(rows)
    }

    /// One row for each combination of these columns, or a single row for none.
    pub fn group(&self, ids: &[u32]) -> Self {
        if ids.is_empty() {
            return Self::new(1.0);
        }
        let rows = self.distinct(ids);
        let mut columns: Vec<_> = self.columns.iter().filter(|c| ids.contains(&c.id)).cloned().collect();
        for column in &mut columns {
            // A column that alone tells most groups apart has about one row for each value.
            if 2.0 * self.distinct(&[column.id]) > rows {
                let histogram = Arc::new(column.histogram.deduplicated(column.side().present));
                *column = Column { histogram, rows, kept: 1.0, ..*column };
            }
        }
        Self { columns: Arc::new(columns), ..Self::new(rows) }.with_key(&self.independent(ids))
    }

    /// A random subset of the rows, or the same values more often.
    pub fn scaled_to(&self, rows: f64) -> Self {
        let mut scaled = self.clone();
        scaled.thin(share(count(rows), self.rows));
        if rows > self.rows {
            scaled.repeat_rows();
        }
        scaled.rows = count(rows);
        scaled
    }

    pub(super) fn find(&self, id: u32) -> Option<&Column> {
        self.columns.iter().find(|column| column.id == id)
    }

    /// The column, or a default for it.
    pub(super) fn column(&self, id: u32) -> Column {
        let rows = count(self.rows);
        let default = || Column::new(id, Arc::new(Histogram::trivial(&ColumnFacts::new(rows))), rows);
        self.find(id).cloned().unwrap_or_else(default)
    }

    /// Keeps each row with this chance.
    pub(super) fn thin(&mut self, chance: f64) {
        self.rows = count(self.rows * chance);
        if chance < 1.0 {
            Arc::make_mut(&mut self.columns).iter_mut().for_each(|column| column.kept *= chance);
        }
    }

    /// Gives a new state to all columns of these classes.
    pub(super) fn replace(&mut self, classes: &[u32], state: &Column) {
        for column in Arc::make_mut(&mut self.columns).iter_mut().filter(|c| classes.contains(&c.class)) {
            *column = Column { id: column.id, ..state.clone() };
        }
    }
}
