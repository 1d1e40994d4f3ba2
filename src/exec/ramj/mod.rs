//! RAMJ, the recursive and adaptive mobile join: a join that compares counts before it moves rows.
//!
//! For `crm.customers JOIN shop.visitors USING (email)` over a metered link, the plain plans move at
//! least one table whole. Here both sources count their rows in buckets of the key. A bucket that is
//! empty at one is pruned. Each other is joined directly, has its sparser side's keys shipped to the
//! other source, or is refined into smaller buckets, whichever should cost the fewest bytes. All buckets
//! of a level that get the same treatment share their queries.
//!
//! The counts are read in the statement's snapshots, and they alone prune. Estimates only choose.

mod blocks;
mod choice;
mod grid;
mod joiner;
mod merge;
mod region;
mod side;

use futures::future::try_join;

pub(crate) use grid::can_be_bucketed;
pub(super) use side::Part;

use super::Task;
use crate::error::Result;
use crate::plan::{Join, Ramj};
use choice::{Action, Chooser};
use grid::{Bucket, Grid, Level};
use joiner::Joiner;
use region::Region;

/// Keeps a query's text well within every source's limits.
const MAX_BUCKETS_PER_QUERY: usize = 1024;
/// Each level costs a pass over the tables, so keys that resist all this refining are just joined.
const MAX_LEVELS: u64 = 12;
/// With so few buckets for each one refined, the keys lie close together. The next level then asks
/// where, rather than close in on them step by step.
const POOR_SPLIT: usize = 4;

/// Buckets that are to be split by a finer grid.
struct Refinement {
    parents: Region,
    grid: Grid,
    level: u64,
    with_bounds: bool,
    /// What joining the parents as they are would cost.
    cost: f64,
}

pub(super) async fn run(task: &Task, join: &Join, ramj: &Ramj) -> Result<()> {
    let joiner = Joiner::new(task, join, ramj)?;
    let grid = Grid::whole(&joiner.sides);
    let everything = Region { grid: grid.clone(), buckets: Vec::new() };
    let Some(estimate) = ramj.estimate else {
        return merge::run(&joiner, &everything).await;
    };
    let chooser = Chooser { sides: &joiner.sides, estimate };
    let actual = &task.plan.actual;
    for counter in ["levels", "buckets pruned", "buckets joined", "buckets shipped", "buckets refined"] {
        actual.count(counter, 0);
    }
    let mut pending = vec![Refinement { parents: everything, grid, level: 0, with_bounds: true, cost: 0.0 }];
    let mut deepest = 0;
    while let Some(refinement) = pending.pop() {
        let level = count(&joiner, &refinement, ramj.least_pairs).await?;
        actual.count("levels", refinement.level.saturating_sub(deepest));
        deepest = deepest.max(refinement.level);
        actual.count("buckets pruned", level.pruned as u64);
        let is_poor = refinement.level > 0
            && level.pruned + level.buckets.len() <= POOR_SPLIT * refinement.parents.buckets.len();
        let actions = match refinement.level {
            0 => chooser.for_whole(&level),
            depth => chooser.for_level(&level, refinement.cost, depth < MAX_LEVELS),
        };
        for action in Action::ALL {
            let chosen = level.buckets.iter().zip(&actions).filter(|(_, chosen)| **chosen == action);
            let chosen: Vec<Bucket> = chosen.map(|(bucket, _)| bucket.clone()).collect();
            for buckets in chooser.batches(action, chosen) {
                let (region, size) =
                    (Region { grid: level.grid.clone(), buckets: buckets.clone() }, buckets.len() as u64);
                match action {
                    Action::Join => {
                        actual.count("buckets joined", size);
                        merge::run(&joiner, &region).await?;
                    }
                    Action::Ship(from) => {
                        actual.count("buckets shipped", size);
                        joiner.ship_region(from, &region).await?;
                    }
                    Action::Refine => {
                        actual.count("buckets refined", if refinement.level > 0 { size } else { 0 });
                        pending.push(Refinement {
                            grid: level.grid.finer(&buckets),
                            cost: chooser.cost_as_they_are(&buckets),
                            parents: region,
                            level: refinement.level + 1,
                            with_bounds: is_poor,
                        });
                    }
                }
            }
        }
    }
    Ok(())
}

/// Asks both sources at once for their counts, and pairs them up.
async fn count(joiner: &Joiner<'_>, refinement: &Refinement, least_pairs: u64) -> Result<Level> {
    let Refinement { parents, grid, with_bounds, .. } = refinement;
    let [left, right] = &joiner.sides;
    let tallies = try_join(left.count(parents, grid, *with_bounds), right.count(parents, grid, *with_bounds));
    Ok(grid.pair_up(tallies.await?.into(), &parents.buckets, least_pairs))
}
