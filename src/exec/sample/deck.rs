//! Draws cells without replacement, in random order.

use std::collections::HashMap;

use rand::RngExt;
use rand::distr::Open01;
use rand::seq::SliceRandom;

use super::Random;
use super::fetch::Lookup;
use super::tree::{Tree, scan_of};
use super::weights::{Address, Place};
use crate::error::Result;
use crate::exec::Task;
use crate::exec::batches::{canonical_order, take};

/// Below this chance, the gaps between chosen cells are too long for a float to count exactly.
const MIN_CHANCE: f64 = 1e-13;

pub(super) struct Draw {
    pub tree: usize,
    pub address: Address,
    /// Whether it is one of the root's open cells.
    pub open: bool,
}

pub(super) enum Deck {
    /// All cells: a Fisher-Yates shuffle that stores only the entries it has moved.
    Whole { size: u128, dealt: u128, moved: HashMap<u128, u128> },
    /// Each cell with the same chance, shuffled. It is the way when roots cannot be numbered.
    Thinned { chance: f64, size: usize, draws: Vec<Draw> },
}

impl Deck {
    /// `None` if there are too many cells to number.
    pub fn whole(trees: &[Tree]) -> Option<Self> {
        let size = trees.iter().map(numbered_cells).fold(0, u128::saturating_add);
        (size < u128::MAX).then(|| Self::Whole { size, dealt: 0, moved: HashMap::new() })
    }

    /// `None` if it would hold more than `most` cells.
    pub async fn thinned(
        task: &Task,
        trees: &mut [Tree<'_>],
        chance: f64,
        most: usize,
        random: &mut Random,
    ) -> Result<Option<Self>> {
        if chance < MIN_CHANCE || Self::whole(trees).is_none() {
            return Ok(None);
        }
        let mut draws = Vec::new();
        for (position, tree) in trees.iter_mut().enumerate() {
            let chosen = chosen_cells(0, numbered_cells(tree), chance, random).take(most + 1 - draws.len());
            draws.extend(chosen.filter_map(|cell| numbered_draw(position, tree, cell)));
            if let Some(row_cells) =
                tree.open.as_ref().filter(|open| open.positions.is_none()).map(|open| open.row_cells)
            {
                for row in 0..filter_root(task, tree, row_cells, chance, most).await? {
                    let cells = at_least_one(row_cells, chance, random).take(most + 1 - draws.len());
                    draws.extend(cells.map(|cell| Draw {
                        tree: position,
                        address: Address { place: Place::Loaded(row), cell },
                        open: true,
                    }));
                }
            }
            if draws.len() > most {
                return Ok(None);
            }
        }
        draws.shuffle(random);
        Ok(Some(Self::Thinned { chance, size: draws.len(), draws }))
    }

    pub fn remaining(&self) -> u128 {
        match self {
            Self::Whole { size, dealt, .. } => size - dealt,
            Self::Thinned { draws, .. } => draws.len() as u128,
        }
    }

    /// At most.
    pub fn cells_held(&self) -> usize {
        match self {
            Self::Whole { dealt, .. } => *dealt as usize,
            Self::Thinned { size, .. } => *size,
        }
    }

    /// Whether every cell of the space is in it.
    pub fn is_complete(&self) -> bool {
        !matches!(self, Self::Thinned { chance, .. } if *chance < 1.0)
    }

    /// The cells of the space: exactly for a complete deck, else as far as its size tells.
    pub fn space_size(&self) -> f64 {
        match self {
            Self::Whole { size, .. } => *size as f64,
            Self::Thinned { chance, size, .. } => *size as f64 / chance,
        }
    }

    pub fn deal(&mut self, count: usize, trees: &[Tree], random: &mut Random) -> Vec<Draw> {
        match self {
            Self::Thinned { draws, .. } => draws.split_off(draws.len().saturating_sub(count)),
            Self::Whole { size, dealt, moved } => {
                let ends = trees.iter().scan(0, |end, tree| {
                    *end += numbered_cells(tree);
                    Some(*end)
                });
                let starts: Vec<u128> = std::iter::once(0).chain(ends).collect();
                let end = (*dealt + count as u128).min(*size);
                let draws = (*dealt..end).filter_map(|top| {
                    let (picked, top_cell) =
                        (random.random_range(top..*size), moved.remove(&top).unwrap_or(top));
                    let cell = if picked == top {
                        top_cell
                    } else {
                        moved.insert(picked, top_cell).unwrap_or(picked)
                    };
                    let tree = starts.partition_point(|start| *start <= cell) - 1;
                    numbered_draw(tree, &trees[tree], cell - starts[tree])
                });
                let draws = draws.collect();
                *dealt = end;
                draws
            }
        }
    }
}

/// The listed cells, then the open ones if the root has positions.
fn numbered_cells(tree: &Tree) -> u128 {
    let open = tree
        .open
        .as_ref()
        .and_then(|open| Some(open.positions.as_ref()?.len().saturating_mul(open.row_cells)));
    tree.listed_cells().saturating_add(open.unwrap_or(0))
}

fn numbered_draw(position: usize, tree: &Tree, cell: u128) -> Option<Draw> {
    let Some(cell) = cell.checked_sub(tree.listed_cells()) else {
        return Some(Draw {
            tree: position,
            address: tree.members[0].weights.locate(Vec::new(), cell)?,
            open: false,
        });
    };
    let open = tree.open.as_ref()?;
    let place = Place::Position(open.positions.as_ref()?.value_at(cell / open.row_cells));
    Some(Draw { tree: position, address: Address { place, cell: cell % open.row_cells }, open: true })
}

/// The chance that at least one of `cells` is chosen.
fn chance_of_any(cells: u128, chance: f64) -> f64 {
    -(cells as f64 * (-chance).ln_1p()).exp_m1()
}

/// Loads the root rows that have at least one chosen cell, and returns how many there are.
async fn filter_root(
    task: &Task,
    tree: &mut Tree<'_>,
    row_cells: u128,
    chance: f64,
    most: usize,
) -> Result<u32> {
    if row_cells == 0 {
        return Ok(0);
    }
    let root = &tree.branch.members[0];
    let lookup = Lookup { task, input: root.input, scan: scan_of(task, root)?, key: Vec::new() };
    let mut query = lookup.scan.query.clone();
    query.keep_chance = (chance < 1.0).then(|| chance_of_any(row_cells, chance));
    // One row more than `most` is enough to know that the deck is too large.
    query.limit = Some(most as u64 + 1);
    if !lookup.scan.accepts(&query) {
        query.limit = None;
    }
    let rows = lookup.own_columns(&lookup.read(&query).await?)?;
    Ok(tree.members[0].loaded.insert(take(&rows, &canonical_order(&rows)?.into())?).num_rows() as u32)
}

/// Each of the cells from `start` up to `end` with the same chance, by jumping over the others.
fn chosen_cells(mut start: u128, end: u128, chance: f64, random: &mut Random) -> impl Iterator<Item = u128> {
    std::iter::from_fn(move || {
        let gap = random.sample::<f64, _>(Open01).ln() / (-chance).ln_1p();
        let cell = start.saturating_add(gap as u128);
        start = cell.saturating_add(1);
        (cell < end).then_some(cell)
    })
}

/// Like [`chosen_cells`], given that at least one is chosen.
fn at_least_one(cells: u128, chance: f64, random: &mut Random) -> impl Iterator<Item = u128> {
    let gap = (-random.random::<f64>() * chance_of_any(cells, chance)).ln_1p() / (-chance).ln_1p();
    let first = (gap as u128).min(cells - 1);
    std::iter::once(first).chain(chosen_cells(first + 1, cells, chance, random))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passing_a_root_and_then_choosing_its_cells_gives_each_cell_the_chance() {
        let (mut random, chance, roots) = (super::super::generator(Some(1)), 0.1, 100_000);
        let (mut chosen, mut first_two) = ([0.0_f64; 5], 0.0_f64);
        for _ in 0..roots {
            if random.random_bool(chance_of_any(5, chance)) {
                let cells: Vec<_> = at_least_one(5, chance, &mut random).collect();
                cells.iter().for_each(|&cell| chosen[cell as usize] += 1.0);
                first_two += f64::from(cells.starts_with(&[0, 1]));
            }
        }
        assert!(chosen.iter().all(|count| (count - 10_000.0).abs() < 400.0), "{chosen:?}");
        assert!((first_two - 1_000.0).abs() < 130.0, "{first_two}");
    }

    #[test]
    fn a_chance_of_one_chooses_every_cell() {
        let cells: Vec<_> = at_least_one(4, 1.0, &mut super::super::generator(Some(1))).collect();
        assert_eq!(cells, [0, 1, 2, 3]);
    }
}
