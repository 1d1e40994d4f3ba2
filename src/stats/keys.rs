//! Unique keys, as estimates carry them through joins and grouping.

use std::sync::Arc;

use super::Estimate;

#[derive(Debug, Clone)]
pub(super) struct Key {
    columns: Arc<[u32]>,
    /// The columns that have one value for each of the key's.
    determines: Arc<[u32]>,
    /// The most values that the key has.
    pub values: f64,
    /// False once a join may have repeated rows.
    pub unique: bool,
}

impl Estimate {
    /// Declares that no two rows agree on these columns, which so determine all that were added.
    pub fn with_key(mut self, columns: &[u32]) -> Self {
        let determines = self.columns.iter().map(|column| column.id).collect();
        let key = Key { columns: columns.into(), determines, values: self.rows, unique: true };
        Arc::make_mut(&mut self.keys).push(key);
        self
    }

    /// Declares that these columns have only so many combinations, as a key has whose rows are repeated.
    pub fn with_combinations(mut self, columns: &[u32], values: f64) -> Self {
        let key = Key { columns: columns.into(), determines: Arc::default(), values, unique: false };
        Arc::make_mut(&mut self.keys).push(key);
        self
    }

    /// A key that is still unique and lies among these columns.
    pub(super) fn unique_key(&self, ids: &[u32]) -> Option<&Key> {
        self.keys.iter().find(|key| key.unique && self.covers(ids, key))
    }

    /// These columns, less those that a key among them determines.
    pub(super) fn independent(&self, ids: &[u32]) -> Vec<u32> {
        let mut ids = ids.to_vec();
        for key in self.keys.iter() {
            if ids.len() > 1 && self.covers(&ids, key) {
                let is_among =
                    |id: u32, others: &[u32]| others.iter().any(|other| self.are_equal(id, *other));
                ids.retain(|id| is_among(*id, &key.columns) || !is_among(*id, &key.determines));
            }
        }
        ids
    }

    /// The share of the combinations of these columns' values that a composite key among them allows.
    pub(super) fn allowed_share(&self, ids: &[u32]) -> f64 {
        let keys = self.keys.iter().filter(|key| key.columns.len() > 1 && self.covers(ids, key));
        let all =
            |key: &Key| key.columns.iter().map(|id| self.column(*id).distinct().max(1.0)).product::<f64>();
        keys.map(|key| key.values / all(key)).fold(1.0, f64::min)
    }

    /// Records that a join may have repeated any row.
    pub(super) fn repeat_rows(&mut self) {
        if self.keys.iter().any(|key| key.unique) {
            Arc::make_mut(&mut self.keys).iter_mut().for_each(|key| key.unique = false);
        }
    }

    fn covers(&self, ids: &[u32], key: &Key) -> bool {
        key.columns.iter().all(|part| ids.iter().any(|id| self.are_equal(*id, *part)))
    }

    fn are_equal(&self, a: u32, b: u32) -> bool {
        a == b || self.find(a).zip(self.find(b)).is_some_and(|(a, b)| a.class == b.class)
    }
}
