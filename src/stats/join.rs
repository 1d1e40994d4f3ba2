//! Estimates of joins.

use std::sync::Arc;

use ladle_adapters::JoinKind;

use super::align::{Alignment, Counting, align};
use super::estimate::Column;
use super::{Estimate, Histogram, count, share};

/// One equality of a join.
struct Equality {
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
        let (left_ids, right_ids): (Vec<_>, Vec<_>) = on.iter().copied().unzip();
        let unique = [self.unique_key(&left_ids), other.unique_key(&right_ids)];
        let referred = unique.iter().flatten().map(|key| key.values).reduce(f64::max);
        let mut pairs = count(left_rows * right_rows * selectivity(&keys, referred));
        // A row has at most one partner on a side whose key is unique.
        for (key, rows) in unique.iter().zip([right_rows, left_rows]) {
            pairs = if key.is_some() { pairs.min(rows) } else { pairs };
        }
        let matched = |side: usize, rows: f64| {
            let by_keys = keys.iter().map(|key| key.alignment.matched[side]).fold(1.0, f64::min);
            by_keys.min(share(pairs, rows))
        };
        let (left_matched, right_matched) = (matched(0, left_rows), matched(1, right_rows));
        let (left_alone, right_alone) =
            (left_rows * (1.0 - left_matched), right_rows * (1.0 - right_matched));

        let (mut left, mut right) = (self.clone(), other.clone());
        if !matches!(kind, JoinKind::Semi | JoinKind::Anti) {
            for (side, partner) in [&mut right, &mut left].into_iter().zip(unique) {
                if partner.is_none() || kind == JoinKind::Full {
                    side.repeat_rows();
                }
            }
        }
        left.sample = None;
        let mut joined = match kind {
            JoinKind::Semi => {
                left.thin(left_matched);
                for Equality { left: column, alignment, .. } in keys {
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
            let stored = left.stored.min(right.stored);
            self.replace(&classes, &Column { stored, ..Column::new(class, Arc::new(histogram), self.rows) });
        }
    }

    /// Leaves out an equality that follows from an earlier one.
    fn keys(&self, other: &Self, on: &[(u32, u32)], counting: Counting) -> Vec<Equality> {
        let mut keys: Vec<Equality> = Vec::with_capacity(on.len());
        for &(left, right) in on {
            let (left, right) = (self.column(left), other.column(right));
            if !keys.iter().any(|key| key.left.class == left.class && key.right.class == right.class) {
                let alignment = align(left.side(), right.side(), counting);
                keys.push(Equality { left, right, alignment });
            }
        }
        keys
    }

    fn beside(mut self, other: &Self, rows: f64) -> Self {
        Arc::make_mut(&mut self.columns).extend(other.columns.iter().cloned());
        if !other.keys.is_empty() {
            Arc::make_mut(&mut self.keys).extend(other.keys.iter().cloned());
        }
        Self { rows: count(rows), ..self }
    }

    fn pad(&mut self, nulls: f64) {
        // Many rows now share the key NULL.
        if nulls > 0.0 {
            self.repeat_rows();
            for column in Arc::make_mut(&mut self.columns) {
                column.histogram = Arc::new(column.histogram.padded(nulls));
                column.rows = count(column.rows / (1.0 - nulls));
            }
        }
    }
}

/// The parts of a composite key are seldom independent: together they tell apart no more than the
/// rows of the table that they refer to, which is the smaller one unless a unique key tells.
fn selectivity(keys: &[Equality], referred_rows: Option<f64>) -> f64 {
    let each = keys.iter().map(|key| key.alignment.selectivity);
    let smaller = || keys.iter().map(|key| key.left.stored.min(key.right.stored)).fold(1.0, f64::max);
    let referred_rows = referred_rows.unwrap_or_else(smaller).max(1.0);
    each.clone().product::<f64>().max(each.fold(1.0 / referred_rows, f64::min))
}
