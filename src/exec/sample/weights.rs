//! How many cells lie under each key of a join tree's member, and which row a cell belongs to.
//!
//! Sums and products saturate. A saturated one makes the whole space saturate, and it is not used.

use std::ops::Range;
use std::sync::Arc;

use ladle_adapters::Value;

use super::key_counts::KeyCounts;
use crate::plan::values::Key;

/// Groups larger than this stay at the source, which picks the wanted rows out of them.
const LARGE_GROUP: u64 = 32;
const MAX_STRATA: usize = 1000;

/// Where a cell's row is, if it exists.
pub(super) enum Place {
    /// A row of the member's loaded batch.
    Loaded(u32),
    /// The row with this unique key or row id.
    Position(Value),
    /// One of the rows that have `key`, of which there are at most `bound`.
    Slot { key: Key, slot: u64, bound: u64, large: bool },
}

pub(super) struct Address {
    pub place: Place,
    /// The cell's number among those of its row.
    pub cell: u128,
}

pub(super) enum Weights {
    /// Every row is allowed `row_cells`, the most that any can need.
    Bounded {
        counts: Arc<KeyCounts>,
        row_cells: u128,
        typical_rows: f64,
    },
    Listed(Classes),
}

impl Weights {
    /// At least the number of result rows that the member's subtree yields under `key`.
    pub fn of(&self, key: &[Value]) -> u128 {
        match self {
            _ if key.iter().any(Value::is_null) => 0,
            Self::Bounded { counts, row_cells, .. } => {
                row_cells.saturating_mul(counts.heavy_rows(key).unwrap_or(counts.ceiling).into())
            }
            Self::Listed(classes) => classes.cells_in(classes.under(key)),
        }
    }

    pub fn locate(&self, key: Key, cell: u128) -> Option<Address> {
        if cell >= self.of(&key) {
            return None;
        }
        Some(match self {
            Self::Bounded { counts, row_cells, typical_rows } => {
                let heavy = counts.heavy_rows(&key);
                let bound = heavy.unwrap_or(counts.ceiling);
                let likely_full = heavy.is_some() || *typical_rows > 8.0 || bound > 8 * LARGE_GROUP;
                let large = bound > LARGE_GROUP && likely_full;
                Address {
                    place: Place::Slot { key, slot: (cell / row_cells) as u64, bound, large },
                    cell: cell % row_cells,
                }
            }
            Self::Listed(classes) => classes.locate(classes.starts[classes.under(&key).start] + cell),
        })
    }

    /// The keys that have a weight of their own, and the weight of any other.
    fn known(&self) -> (Vec<(&[Value], u128)>, u128) {
        match self {
            Self::Bounded { counts, row_cells, .. } => {
                let cells = |rows: u64| row_cells.saturating_mul(rows.into());
                (
                    counts.heavy.iter().map(|(key, rows)| (key.as_slice(), cells(*rows))).collect(),
                    cells(counts.ceiling),
                )
            }
            Self::Listed(classes) => (classes.by_key(), 0),
        }
    }

    pub fn greatest(&self) -> u128 {
        let (known, rest) = self.known();
        known.iter().map(|(_, weight)| *weight).fold(rest, u128::max)
    }

    /// The keys that outweigh the others enough to deserve strata, and the greatest other weight.
    /// With `eager`, any key above the typical one does.
    pub fn outliers(&self, eager: bool) -> (Vec<Key>, u128) {
        let (mut known, rest) = self.known();
        known.sort_by_key(|(_, weight)| std::cmp::Reverse(*weight));
        let at = |rank: usize| known.get(rank).map_or(0, |(_, weight)| *weight);
        let typical = if rest > 0 { rest } else { at(known.len() / 2) };
        let threshold = typical.saturating_mul(if eager || rest > 0 { 1 } else { 2 }).max(at(MAX_STRATA));
        if !eager && at(0) <= threshold.saturating_mul(2) {
            return (Vec::new(), at(0).max(rest));
        }
        let heavy = known.partition_point(|(_, weight)| *weight > threshold);
        (known[..heavy].iter().map(|(key, _)| key.to_vec()).collect(), at(heavy).max(rest))
    }
}

/// Rows that agree on the join keys that matter, and so own the same number of cells.
pub(super) struct Class {
    /// The key that the parent looks up, then any others that the rows agree on.
    pub key: Key,
    pub rows: Rows,
    pub row_cells: u128,
}

#[derive(Clone, Copy)]
pub(super) enum Rows {
    AtSource(u64),
    Loaded(u32),
}

/// Classes laid end to end, in key order.
pub(super) struct Classes {
    classes: Vec<Class>,
    /// The first cell of each class, then the total.
    starts: Vec<u128>,
    /// How many parts of a class's key the parent looks up.
    lookup_parts: usize,
}

impl Classes {
    pub fn new(mut classes: Vec<Class>, lookup_parts: usize) -> Self {
        classes.retain(|class| class.row_cells > 0 && !class.key[..lookup_parts].iter().any(Value::is_null));
        classes.sort_by(|a, b| a.key.cmp(&b.key));
        let mut starts = vec![0u128];
        for class in &classes {
            let rows = if let Rows::AtSource(rows) = class.rows { rows } else { 1 };
            starts.push(starts[starts.len() - 1].saturating_add(class.row_cells.saturating_mul(rows.into())));
        }
        Self { classes, starts, lookup_parts }
    }

    pub fn total(&self) -> u128 {
        self.starts[self.classes.len()]
    }

    /// `cell` is below the total.
    pub fn locate(&self, cell: u128) -> Address {
        let index = self.starts.partition_point(|start| *start <= cell) - 1;
        let (class, offset) = (&self.classes[index], cell - self.starts[index]);
        let place = match class.rows {
            Rows::Loaded(row) => Place::Loaded(row),
            Rows::AtSource(bound) => Place::Slot {
                key: class.key.clone(),
                slot: (offset / class.row_cells) as u64,
                bound,
                large: bound > LARGE_GROUP,
            },
        };
        Address { place, cell: offset % class.row_cells }
    }

    fn under(&self, key: &[Value]) -> Range<usize> {
        let start = self.classes.partition_point(|class| class.key[..key.len()] < *key);
        let rest = &self.classes[start..];
        // Most keys have one class, so look near before searching far.
        let near = rest.get(1).is_some_and(|next| !next.key.starts_with(key));
        start
            ..start
                + rest[..if near { 1 } else { rest.len() }]
                    .partition_point(|class| class.key.starts_with(key))
    }

    fn cells_in(&self, classes: Range<usize>) -> u128 {
        if self.total() == u128::MAX {
            u128::MAX
        } else {
            self.starts[classes.end] - self.starts[classes.start]
        }
    }

    fn by_key(&self) -> Vec<(&[Value], u128)> {
        let parts = self.lookup_parts;
        let mut start = 0;
        let groups = self.classes.chunk_by(|a, b| a.key[..parts] == b.key[..parts]).map(|group| {
            start += group.len();
            (&group[0].key[..parts], self.cells_in(start - group.len()..start))
        });
        groups.collect()
    }
}
