//! The table names of one source.

use std::collections::BTreeMap;

use ladle_adapters::TableEntry;

use super::names::fold;

/// A source's tables by folded name.
pub(crate) struct Listing(BTreeMap<String, Vec<TableEntry>>);

impl Listing {
    pub(super) fn new(entries: Vec<TableEntry>) -> Self {
        let mut by_name = BTreeMap::<String, Vec<TableEntry>>::new();
        for entry in entries {
            by_name.entry(fold(&entry.name.table)).or_default().push(entry);
        }
        Self(by_name)
    }

    pub fn entries(&self) -> impl Iterator<Item = &TableEntry> {
        self.0.values().flatten()
    }

    /// The tables of this name in any letter case, in every schema.
    pub(super) fn named(&self, table: &str) -> &[TableEntry] {
        self.0.get(&fold(table)).map_or(&[], Vec::as_slice)
    }
}
