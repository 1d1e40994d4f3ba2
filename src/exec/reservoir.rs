//! Samples of whatever streams past: the way for plans that have no cells to draw from.

use arrow::array::BooleanArray;
use arrow::compute::filter_record_batch;
use futures::TryStreamExt;
use rand::RngExt;
use rand::distr::Open01;

use super::kept_rows::Kept;
use super::sample::{Random, generator};
use super::{Batches, Task, sort};
use crate::error::Result;
use crate::plan::RowLimit;

pub(super) async fn run(task: &Task, size: RowLimit, seed: Option<u64>) -> Result<()> {
    let statement = &task.cx.statement;
    let wanted = statement.rows_of(size);
    if wanted == 0 {
        return Ok(());
    }
    let mut random = generator(seed);
    let population = match size {
        RowLimit::Percent { id, .. } => statement.percents.get(&id).and_then(|settled| settled.population),
        RowLimit::Rows(_) => None,
    };
    // Whether positions are drawn beforehand decides what a seed picks, so it rests on the limit alone.
    let mut positions = task.reserve();
    let population =
        population.filter(|&rows| Picker::sequential_bytes(wanted, rows) <= positions.limit() / 8);
    if let Some(population) = population {
        positions.resize(Picker::sequential_bytes(wanted, population).min(positions.room()));
    }
    let mut picker = match population {
        Some(population) => Picker::sequential(wanted, population, &mut random),
        None => Picker::reservoir(wanted),
    };
    if population.is_some() {
        task.plan.actual.note("sequential, as the size is known");
    }
    let mut kept = Kept::new(task.reserve(), seed);
    let (mut input, mut passed) = (steady_input(task, seed)?, 0);
    while !picker.is_done()
        && let Some(batch) = input.try_next().await?
    {
        let end = passed + batch.num_rows() as u64;
        let picks = std::iter::from_fn(|| picker.next_before(end, &mut random));
        let picks = picks.map(|(position, slot)| ((position - passed) as u32, slot as usize)).collect();
        kept.add(&batch, picks).await?;
        passed = end;
    }
    drop(input);
    task.forward(kept.finish(&mut random)).await
}

pub(super) async fn bernoulli(task: &Task, chance: f64, seed: Option<u64>) -> Result<()> {
    let (mut input, mut random) = (steady_input(task, seed)?, generator(seed));
    while let Some(batch) = input.try_next().await? {
        let kept: BooleanArray =
            (0..batch.num_rows()).map(|_| Some(random.random::<f64>() < chance)).collect();
        task.emit(filter_record_batch(&batch, &kept)?).await?;
    }
    Ok(())
}

/// A seed gives the same rows only if they arrive in the same order, which no source promises.
fn steady_input(task: &Task, seed: Option<u64>) -> Result<Batches> {
    let order: Vec<_> = task.plan.input().columns.iter().map(|id| id.expr().sort(true, false)).collect();
    if seed.is_none() || order.is_empty() {
        Ok(task.input(0))
    } else {
        sort::sorted(task, task.input(0), &order, None)
    }
}

/// Says which positions of a stream go into which slots of the sample.
enum Picker {
    /// The size is known, so the positions are drawn beforehand. They are in descending order.
    Sequential { positions: Vec<u64>, filled: u64 },
    /// Li's algorithm L, which jumps straight to the next row that enters the reservoir.
    Reservoir { size: u64, next: u64, log_threshold: f64 },
}

impl Picker {
    fn sequential(size: u64, population: u64, random: &mut Random) -> Self {
        let picked = rand::seq::index::sample(random, population as usize, size.min(population) as usize);
        let mut positions: Vec<u64> = picked.into_iter().map(|position| position as u64).collect();
        positions.sort_unstable_by(|a, b| b.cmp(a));
        Self::Sequential { positions, filled: 0 }
    }

    /// The positions, and a list of the population where that is the quicker way to draw them.
    fn sequential_bytes(size: u64, population: u64) -> usize {
        let size = size.min(population);
        let listed = population.min(size.saturating_mul(400));
        size.saturating_mul(16).saturating_add(listed.saturating_mul(4)).try_into().unwrap_or(usize::MAX)
    }

    fn reservoir(size: u64) -> Self {
        Self::Reservoir { size, next: 0, log_threshold: 0.0 }
    }

    fn is_done(&self) -> bool {
        matches!(self, Self::Sequential { positions, .. } if positions.is_empty())
    }

    fn next_before(&mut self, end: u64, random: &mut Random) -> Option<(u64, u64)> {
        match self {
            Self::Sequential { positions, filled } => {
                let position = positions.pop_if(|position| *position < end)?;
                *filled += 1;
                Some((position, *filled - 1))
            }
            Self::Reservoir { next, .. } if *next >= end => None,
            Self::Reservoir { size, next, log_threshold } => {
                let position = *next;
                let slot = if position < *size { position } else { random.random_range(0..*size) };
                *next += 1;
                if *next >= *size {
                    let mut log_uniform = || random.sample::<f64, _>(Open01).ln();
                    *log_threshold += log_uniform() / *size as f64;
                    *next = next.saturating_add((log_uniform() / (-log_threshold.exp_m1()).ln()) as u64);
                }
                Some((position, slot))
            }
        }
    }
}
