//! Estimates against true counts.

mod absurd;
mod bank;
mod builders;
mod correlation;
mod operators;

use std::sync::Arc;

use ladle_adapters::{CompareOp, Value};
use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;

use super::{Choice, ColumnFacts, Estimate, Histogram, Predicate};

fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

fn ints(values: impl IntoIterator<Item = i64>) -> Vec<Value> {
    values.into_iter().map(|value| Value::Int(value.into())).collect()
}

fn facts(values: &[Value]) -> ColumnFacts {
    let discrete = values.iter().all(|value| matches!(value, Value::Int(_) | Value::Date(_) | Value::Null));
    ColumnFacts { discrete, ..ColumnFacts::new(values.len() as f64) }
}

fn sampled(values: &[Value], size: usize, seed: u64, facts: &ColumnFacts) -> Histogram {
    let picks = rand::seq::index::sample(&mut rng(seed), values.len(), size.min(values.len()));
    let sample: Vec<_> = picks.iter().map(|index| values[index].clone()).collect();
    Histogram::from_sample(&sample, None, facts, Choice::default())
}

/// A table of one column, known in full.
fn table(id: u32, values: Vec<Value>) -> Estimate {
    Estimate::new(values.len() as f64).with_column(id, whole(&values, Choice::default()))
}

fn whole(values: &[Value], choice: Choice) -> Arc<Histogram> {
    Arc::new(Histogram::from_sample(values, None, &facts(values), choice))
}

fn compare(column: u32, op: CompareOp, value: i64) -> Predicate {
    Predicate::Compare { column, op, value: Value::Int(value.into()) }
}

#[track_caller]
fn assert_near(estimate: f64, truth: f64, tolerance: f64) {
    assert!((estimate - truth).abs() <= tolerance * truth + 1e-6, "estimated {estimate}, true {truth}");
}
