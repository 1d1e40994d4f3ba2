//! Estimates of joins.

use std::sync::Arc;

use ladle_adapters::JoinKind;

use super::align::{Alignment, Counting, align};
use super::estimate::Column;
use super::{Estimate, Histogram, count, share};

/// One equality of a join.
struct Key {
    left: Column,
    right: Column,
    alignment: Alignment,
}

impl Estimate {
    /// The join in which each pair of a column of ours and one of `other` is equal. Unless an input
    /// is empty, at least one row is expected.
    pub fn join(&self, other: &Self, kind: JoinKind, on: &[(u32, u32)]) -> Self {
        let counting = if kind == JoinKind::Semi { Counting::LeftRows } else { Counting::Pairs };
        let keys = self.keys(other, on, counting);
        let (left_rows, right_rows) = (count(self.rows), count(other.rows));
        let pairs = count(left_rows * right_rows * selectivity(&keys));
        let matched = |side: usize, rows: f64| {
            let by_keys = keys.iter().map(|key| key.alignment.matched[side]).fold(1.0, f64::min);
            by_keys.min(share(pairs, rows))
        };
        let (left_matched, right_matched) = (matched(0, left_rows), matched(1, right_rows));
        let (left_alone, right_alone) =
            (left_rows * (1.0 - left_matched), right_rows * (1.0 - right_matched));

        let (mut left, mut right) = (self.clone(), other.clone());
        let mut joined = match kind {
            JoinKind::Semi => {
                left.thin(left_matched);
                for Key { left: column, alignment, .. } in keys {
                    let histogram = Arc::new(alignment.histogram);
                    left.replace(
                        &[column.class],
                        &Column { histogram, rows: left.rows, kept: 1.0, ..column },
                    );
                }
                left
            }
            JoinKind::Anti => {
                left.thin(1.0 - left_matched);
                left
            }
            JoinKind::Left => {
                right.thin(right_matched);
                right.pad(share(left_alone, pairs + left_alone));
                left.beside(&right, pairs + left_alone)
            }
            JoinKind::Full => {
                let rows = pairs + left_alone + right_alone;
                left.pad(share(right_alone, rows));
                right.pad(share(left_alone, rows));
                left.beside(&right, rows)
            }
            _ => {
                left.thin(left_matched);
                right.thin(right_matched);
                let mut inner = left.beside(&right, pairs);
                keys.into_iter().for_each(|key| inner.equate(&key.left, &key.right, key.alignment.histogram));
                inner
            }
        };
        let least = if kind == JoinKind::Anti { left_rows } else { left_rows * right_rows.min(1.0) };
        joined.rows = joined.rows.max(least.min(1.0));
        joined
    }

    /// Records that two columns are now equal, and have this histogram.
    pub(super) fn equate(&mut self, left: &Column, right: &Column, histogram: Histogram) {
        // An earlier equality may have moved either column to another class.
        let classes: Vec<_> = [left, right].iter().filter_map(|c| Some(self.find(c.id)?.class)).collect();
        if let Some(&class) = classes.first() {
            self.replace(&classes, &Column::new(class, Arc::new(histogram), self.rows));
        }
    }

    /// Leaves out an equality that follows from an earlier one.
    fn keys(&self, other: &Self, on: &[(u32, u32)], counting: Counting) -> Vec<Key> {
        let mut keys: Vec<Key> = Vec::with_capacity(on.len());
        for &(left, right) in on {
            let (left, right) = (self.column(left), other.column(right));
            if !keys.iter().any(|key| key.left.class == left.class && key.right.class == right.class) {
                let alignment = align(left.side(), right.side(), counting);
                keys.push(Key { left, right, alignment });
            }
        }
        keys
    }

    fn beside(mut self, other: &Self, rows: f64) -> Self {
        Arc::make_mut(&mut self.columns).extend(other.columns.iter().cloned());
        Self { rows: count(rows), ..self }
    }

    fn pad(&mut self, nulls: f64) {
        if nulls > 0.0 {
            for column in Arc::make_mut(&mut self.columns) {
                column.histogram = Arc::new(column.histogram.padded(nulls));
                column.rows = count(column.rows / (1.0 - nulls));
            }
        }
    }
}

/// The parts of a composite key are seldom independent: together they tell apart no more than the
/// rows of the table that they refer to.
fn selectivity(keys: &[Key]) -> f64 {
    let each = keys.iter().map(|key| key.alignment.selectivity);
    let referred_rows = keys.iter().map(|key| key.left.rows.min(key.right.rows)).fold(1.0, f64::max);
    each.clone().product::<f64>().max(each.fold(1.0 / referred_rows, f64::min))
}
