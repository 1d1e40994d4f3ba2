//! Samples of whatever streams past: the way for plans that have no cells to draw from.

use arrow::array::{BooleanArray, UInt32Array};
use arrow::compute::{filter_record_batch, interleave_record_batch};
use arrow::datatypes::SchemaRef;
use arrow::record_batch::RecordBatch;
use futures::TryStreamExt;
use rand::RngExt;
use rand::distr::Open01;
use rand::seq::SliceRandom;

use super::batches::{BATCH_ROWS, assemble, take};
use super::sample::{Random, generator};
use super::{Batches, Task, engine};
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
    let mut picker = match population {
        Some(population) => Picker::sequential(wanted, population, &mut random),
        None => Picker::reservoir(wanted),
    };
    if population.is_some() {
        task.plan.actual.note("sequential, as the size is known");
    }
    let mut kept = Kept::new(task.cx.columns.schema(&task.plan.input().columns));
    let (mut input, mut passed) = (steady_input(task, seed), 0);
    while !picker.is_done()
        && let Some(batch) = input.try_next().await?
    {
        let end = passed + batch.num_rows() as u64;
        let picks = std::iter::from_fn(|| picker.next_before(end, &mut random));
        kept.add(&batch, picks.map(|(position, slot)| ((position - passed) as u32, slot as usize)))?;
        passed = end;
    }
    drop(input);
    kept.slots.shuffle(&mut random);
    for slots in kept.slots.chunks(BATCH_ROWS) {
        task.emit(kept.gather(slots)?).await?;
    }
    Ok(())
}

pub(super) async fn bernoulli(task: &Task, chance: f64, seed: Option<u64>) -> Result<()> {
    let (mut input, mut random) = (steady_input(task, seed), generator(seed));
    while let Some(batch) = input.try_next().await? {
        let kept: BooleanArray =
            (0..batch.num_rows()).map(|_| Some(random.random::<f64>() < chance)).collect();
        task.emit(filter_record_batch(&batch, &kept)?).await?;
    }
    Ok(())
}

/// A seed gives the same rows only if they arrive in the same order, which no source promises.
fn steady_input(task: &Task, seed: Option<u64>) -> Batches {
    let order: Vec<_> = task.plan.input().columns.iter().map(|id| id.expr().sort(true, false)).collect();
    if seed.is_none() || order.is_empty() {
        task.input(0)
    } else {
        engine::sorted(task, task.input(0), &order, None)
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

/// The rows of the sample so far. It grows with the rows seen, never with the size asked for.
struct Kept {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    stored_rows: usize,
    /// For each slot, a batch and a row in it.
    slots: Vec<(usize, usize)>,
}

impl Kept {
    fn new(schema: SchemaRef) -> Self {
        Self { schema, batches: Vec::new(), stored_rows: 0, slots: Vec::new() }
    }

    /// Copies the picked rows, so that the rest of `batch` can be freed.
    fn add(&mut self, batch: &RecordBatch, picks: impl Iterator<Item = (u32, usize)>) -> Result<()> {
        let mut rows = Vec::new();
        for (row, slot) in picks {
            let place = (self.batches.len(), rows.len());
            match self.slots.get_mut(slot) {
                Some(replaced) => *replaced = place,
                None => self.slots.push(place),
            }
            rows.push(row);
        }
        if !rows.is_empty() {
            self.stored_rows += rows.len();
            self.batches.push(take(batch, &UInt32Array::from(rows))?);
        }
        if self.stored_rows > 2 * self.slots.len() + BATCH_ROWS {
            self.batches =
                self.slots.chunks(BATCH_ROWS).map(|slots| self.gather(slots)).collect::<Result<_>>()?;
            self.slots = (0..self.slots.len()).map(|slot| (slot / BATCH_ROWS, slot % BATCH_ROWS)).collect();
            self.stored_rows = self.slots.len();
        }
        Ok(())
    }

    fn gather(&self, slots: &[(usize, usize)]) -> Result<RecordBatch> {
        if self.schema.fields().is_empty() {
            return assemble(self.schema.clone(), Vec::new(), slots.len());
        }
        Ok(interleave_record_batch(&self.batches.iter().collect::<Vec<_>>(), slots)?)
    }
}
