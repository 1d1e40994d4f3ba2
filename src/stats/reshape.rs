//! Changes a column's histogram where a condition on other columns favours some of its values.
//!
//! The common values and slices of the buckets are cells. Each has its own share of sampled rows that
//! pass, which is drawn toward the overall share as far as chance explains the cells' differences.

use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use ladle_adapters::Value;

use super::estimate::{Column, survival};
use super::histogram::{Bucket, Mass};
use super::{Histogram, SampledColumn, axis, chance, share};

/// The slices that a column's buckets are cut into, if they are fewer.
const SLICES: f64 = 32.0;
/// The standard deviations by which cells must differ.
const SIGNIFICANT: f64 = 3.0;
/// The most values of a table that was read whole that are listed one by one.
const MOST_LISTED: usize = 256;
/// The rows of a value that is known to have none. Leaving it out would return it to its bucket.
const ABSENT: f64 = 1e-6;

/// The sampled rows that were left before some conditions, and after them.
pub(super) struct Tallies<'a> {
    pub before: &'a BooleanBuffer,
    pub after: &'a BooleanBuffer,
    pub sampled: f64,
}

#[derive(Clone, Copy, Default)]
struct Cell {
    tried: f64,
    passed: f64,
}

impl Tallies<'_> {
    /// The column when `rows` rows are left. `None` if they seem a random part.
    pub fn reshape(&self, column: &Column, sample: &SampledColumn, rows: f64) -> Option<Column> {
        let old = &column.histogram;
        let size = sample.values.len();
        if self.before.slice(0, size) == self.after.slice(0, size) || old.unplaced.fraction > 0.0 {
            return None;
        }
        let histogram = match self.exactly(old, sample) {
            Some(histogram) => histogram,
            None => self.reweighed(column, sample, rows)?,
        };
        Some(Column { histogram: Arc::new(histogram), rows, kept: 1.0, ..*column })
    }

    /// The values that are left, if the sample is the table and they are few.
    fn exactly(&self, old: &Histogram, sample: &SampledColumn) -> Option<Histogram> {
        if self.sampled < 1.0 {
            return None;
        }
        let mut exact = Histogram::empty(old.traits);
        let left = sample.order().iter().map(|row| *row as usize).filter(|row| self.after.value(*row));
        for value in left.map(|row| &sample.values[row]) {
            match exact.common.last_mut() {
                _ if value.is_null() => exact.null_fraction += 1.0,
                Some((last, rows)) if last == value => *rows += 1.0,
                _ => exact.common.push((value.clone(), 1.0)),
            }
            if exact.common.len() > MOST_LISTED {
                return None;
            }
        }
        (exact.normalize() > 0.0).then_some(exact)
    }

    fn reweighed(&self, column: &Column, sample: &SampledColumn, rows: f64) -> Option<Histogram> {
        let old = &column.histogram;
        let value = |row: &u32| &sample.values[*row as usize];
        let nulls = sample.order().partition_point(|row| value(row).is_null());
        let order = &sample.order()[nulls..];
        if !old.can_place(value(order.first()?)) {
            return None;
        }
        let span = |low: &Value, high: &Value| {
            order.partition_point(|row| axis::compare(value(row), low).is_lt())
                ..order.partition_point(|row| axis::compare(value(row), high).is_le())
        };
        let mut taken = vec![false; order.len()];
        let mut take = |span: Range<usize>| {
            self.tally(span.filter(|at| !std::mem::replace(&mut taken[*at], true)).map(|at| order[at]))
        };
        let depth = old.uncommon().fraction / SLICES;
        let slices: Vec<_> =
            old.buckets.iter().flat_map(|bucket| sliced(bucket, depth, old.traits.discrete)).collect();
        let mut cells = vec![self.tally(sample.order()[..nulls].iter().copied())];
        cells[0] = if old.null_fraction > 0.0 { cells[0] } else { Cell::default() };
        cells.extend(old.common.iter().map(|(value, _)| take(span(value, value))));
        cells.extend(slices.iter().map(|slice| take(span(&slice.low, &slice.high))));

        // Heavy values may differ among themselves, or from the rest, where the slices do not.
        let (listed, unlisted) = cells.split_at(1 + old.common.len());
        let rest = total(unlisted);
        let by_value = shrunk(&[listed, &[rest]].concat(), self.sampled);
        let by_slice = shrunk(unlisted, self.sampled);
        if by_value.is_none() && by_slice.is_none() {
            return None;
        }
        let by_value = by_value.unwrap_or_else(|| vec![1.0; listed.len() + 1]);
        let mut new = Histogram {
            buckets: if by_slice.is_some() { slices } else { old.buckets.clone() },
            ..Histogram::empty(old.traits)
        };
        new.null_fraction = old.null_fraction * by_value[0];
        new.common =
            old.common.iter().zip(&by_value[1..]).map(|((value, f), w)| (value.clone(), f * w)).collect();
        let before: Vec<_> = new.buckets.iter().map(|bucket| bucket.mass.fraction * column.rows).collect();
        for (index, bucket) in new.buckets.iter_mut().enumerate() {
            bucket.mass.fraction *= by_value[listed.len()] * by_slice.as_ref().map_or(1.0, |w| w[index]);
        }
        let all =
            new.null_fraction + new.common.iter().map(|(_, f)| f).sum::<f64>() + new.uncommon().fraction;
        for (bucket, before) in new.buckets.iter_mut().zip(before) {
            bucket.mass.thin(before, share(bucket.mass.fraction, all) * rows);
        }
        (new.normalize() > 0.0).then_some(new)
    }

    fn tally(&self, rows: impl Iterator<Item = u32>) -> Cell {
        rows.fold(Cell::default(), |cell, row| Cell {
            tried: cell.tried + f64::from(u8::from(self.before.value(row as usize))),
            passed: cell.passed + f64::from(u8::from(self.after.value(row as usize))),
        })
    }
}

fn total(cells: &[Cell]) -> Cell {
    Cell {
        tried: cells.iter().map(|cell| cell.tried).sum(),
        passed: cells.iter().map(|cell| cell.passed).sum(),
    }
}

/// Each cell's chance to pass as a multiple of the overall one, by the beta-binomial model that has
/// the cells' variance. `None` if chance explains that variance.
fn shrunk(cells: &[Cell], sampled: f64) -> Option<Vec<f64>> {
    let all = total(cells);
    let overall = share(all.passed, all.tried);
    let (mut chi_square, mut freedom, mut variance, mut squares) = (0.0, -1.0, 0.0, 0.0);
    for cell in cells.iter().filter(|cell| cell.tried > 0.0) {
        let expected = cell.tried * overall * (1.0 - overall);
        chi_square += (cell.passed - cell.tried * overall).powi(2) / expected;
        (freedom, variance) = (freedom + 1.0, variance + 2.0 + 1.0 / expected);
        squares += cell.tried.powi(2);
    }
    let excess = chi_square - freedom;
    if !excess.is_finite() || freedom < 1.0 || excess <= SIGNIFICANT * f64::sqrt(variance) {
        return None;
    }
    let correlation = share(excess, all.tried - squares / all.tried - freedom).max(1e-9);
    // The sampled rows that the overall chance counts for.
    let prior = (1.0 / correlation - 1.0).max(0.5);
    let weight = |cell: &Cell| {
        let unseen = (cell.passed + prior * overall) / (cell.tried + prior);
        let seen = if cell.tried > 0.0 { cell.passed / cell.tried } else { unseen };
        (sampled * seen + (1.0 - sampled) * unseen).max(ABSENT * overall) / overall
    };
    Some(cells.iter().map(weight).collect())
}

/// A bucket in slices of equal width, each with about `depth` of the rows.
fn sliced(bucket: &Bucket, depth: f64, discrete: bool) -> Vec<Bucket> {
    let slices = (bucket.mass.fraction / depth).min(SLICES).min(bucket.mass.pool / 4.0) as usize;
    let (mut low, mut reached, mut parts) = (bucket.low.clone(), 0.0, Vec::new());
    for slice in 1..slices {
        let high = axis::interpolate(&bucket.low, &bucket.high, slice as f64 / slices as f64);
        let next = axis::step(&high, discrete.into());
        if low < high && next < bucket.high {
            let position = f64::midpoint(bucket.position(&high), bucket.position(&next));
            parts.push(bucket.part(std::mem::replace(&mut low, next), high, position - reached));
            reached = position;
        }
    }
    parts.push(bucket.part(low, bucket.high.clone(), 1.0 - reached));
    parts
}

impl Mass {
    /// Lowers the distinct count for a random part of the rows. The pool stays.
    fn thin(&mut self, rows_before: f64, rows_after: f64) {
        let per_value = (rows_before / self.distinct).max(1.0);
        self.distinct *= chance(survival(per_value, share(rows_after, rows_before)));
    }
}

impl Column {
    /// A unique key of which `rows` rows are left, given whether each of these ascending values is.
    pub(super) fn with_known_rows(&self, known: &[(&Value, bool)], rows: f64) -> Self {
        let old = &self.histogram;
        let is_known =
            |value: &Value| known.binary_search_by(|(known, _)| axis::compare(known, value)).is_ok();
        let mut new = Histogram {
            null_fraction: old.null_fraction,
            unplaced: old.unplaced,
            ..Histogram::empty(old.traits)
        };
        new.common = old.common.iter().filter(|(value, _)| !is_known(value)).cloned().collect();
        new.buckets = old.buckets.clone();
        for (value, _) in known.iter().filter(|(value, _)| old.common_fraction(value).is_none()) {
            if let Some(mass) = old.bucket_of(value).map(|index| &mut new.buckets[index].mass) {
                *mass = mass.part(chance(1.0 - 1.0 / mass.pool));
            }
        }
        let others =
            new.null_fraction + new.common.iter().map(|(_, f)| f).sum::<f64>() + new.uncommon().fraction;
        let present = known.iter().filter(|(_, is_left)| *is_left).count() as f64;
        let scale = share((rows - present).max(ABSENT), rows) / others.max(ABSENT);
        for mass in new.buckets.iter_mut().map(|bucket| &mut bucket.mass).chain([&mut new.unplaced]) {
            mass.thin(mass.fraction * self.rows, mass.fraction * scale * rows);
        }
        new.fractions().for_each(|fraction| *fraction *= scale);
        let fraction = |is_left| share(if is_left { 1.0 } else { ABSENT }, rows);
        new.common.extend(known.iter().map(|(value, is_left)| ((*value).clone(), fraction(*is_left))));
        new.common.sort_by(|a, b| axis::compare(&a.0, &b.0));
        new.normalize();
        Self { histogram: Arc::new(new), rows, kept: 1.0, ..*self }
    }
}
