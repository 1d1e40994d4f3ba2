//! What the nodes of a plan did when they ran, for EXPLAIN ANALYZE.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Plan;

#[derive(Debug, Default)]
pub(crate) struct Actuals {
    pub runs: AtomicU64,
    pub rows: AtomicU64,
    details: Mutex<Details>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Details {
    pub counters: Vec<(&'static str, u64)>,
    pub notes: Vec<String>,
    /// The [`Plan::load`] of each partition.
    pub loads: Vec<u64>,
    pub shares: Vec<WorkerShare>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct WorkerShare {
    pub address: String,
    pub source_rows: u64,
    /// That of all its joins and aggregations.
    pub load: u64,
}

impl Actuals {
    pub fn count(&self, name: &'static str, amount: u64) {
        let counters = &mut self.lock().counters;
        match counters.iter_mut().find(|(known, _)| *known == name) {
            Some((_, total)) => *total = total.saturating_add(amount),
            None => counters.push((name, amount)),
        }
    }

    pub fn note(&self, note: impl Into<String>) {
        let (note, notes) = (note.into(), &mut self.lock().notes);
        if !notes.contains(&note) {
            notes.push(note);
        }
    }

    pub fn add_load(&self, partition: usize, load: u64) {
        let loads = &mut self.lock().loads;
        loads.resize(loads.len().max(partition + 1), 0);
        loads[partition] += load;
    }

    pub fn details(&self) -> Details {
        self.lock().clone()
    }

    pub fn lock(&self) -> MutexGuard<'_, Details> {
        self.details.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Plan {
    /// The rows that this node has taken in and given out.
    pub fn load(&self) -> u64 {
        let rows = |plan: &Plan| plan.actual.rows.load(Ordering::Relaxed);
        rows(self) + self.inputs.iter().map(|input| rows(input)).sum::<u64>()
    }
}
