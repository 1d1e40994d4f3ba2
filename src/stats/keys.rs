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

    /// A key that is still unique and lies among these columns.
    pub(super) fn unique_key(&self, ids: &[u32]) -> Option<&Key> {
        self.keys.iter().find(|key| key.unique && self.covers(ids, key))
    }

    /// Columns with the same combinations as these, less those that a key among them determines,
    /// and the most combinations that such a key allows if it is all that is left.
    pub(super) fn independent(&self, ids: &[u32]) -> (Vec<u32>, f64) {
        let (mut ids, mut most) = (ids.to_vec(), f64::MAX);
        for key in self.keys.iter() {
            if ids.len() > 1 && self.covers(&ids, key) {
                let is_part = |id: &&u32| key.columns.iter().any(|part| self.are_equal(**id, *part));
                let parts: Vec<_> = ids.iter().filter(is_part).copied().collect();
                ids.retain(|id| !key.determines.iter().any(|other| self.are_equal(*id, *other)));
                most = if ids.is_empty() { most.min(key.values) } else { most };
                ids.extend(parts);
            }
        }
        (ids, most)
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
