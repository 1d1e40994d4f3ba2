//! Tables whose keys follow Zipf's law, and how evenly a join of them is shared out.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;

use super::Fixture;

/// Makes `table (id, k)` with about `rows` rows in random order, where `k` takes `keys` values. A key's rank is
/// the same in all tables with as many keys.
pub async fn create(fixture: &Fixture, table: &str, rows: usize, keys: usize, z: f64) {
    let mut values: Vec<usize> = (1..=keys).collect();
    values.shuffle(&mut ChaCha8Rng::seed_from_u64(1));
    let weights: Vec<f64> = (1..=keys).map(|rank| (rank as f64).powf(-z)).collect();
    let (total, mut reached, mut column) = (weights.iter().sum::<f64>(), 0.0, Vec::new());
    for (value, weight) in values.into_iter().zip(weights) {
        reached += rows as f64 * weight / total;
        column.resize(reached.round() as usize, value);
    }
    column.shuffle(&mut ChaCha8Rng::seed_from_u64(2));
    let (source, name) = table.split_once('.').unwrap();
    fixture.run(source, &format!("CREATE TABLE {name} (id integer PRIMARY KEY, k integer)")).await;
    let rows: Vec<_> = column.iter().enumerate().map(|(id, key)| format!("({id},{key})")).collect();
    for chunk in rows.chunks(20_000) {
        fixture.run(source, &format!("INSERT INTO {name} VALUES {}", chunk.join(","))).await;
    }
}

/// The busiest partition's load over the mean, for a step of `EXPLAIN ANALYZE`.
pub fn imbalance(step: &serde_json::Value) -> f64 {
    let loads: Vec<f64> =
        serde_json::from_value(step["partition_loads"].clone()).unwrap_or_else(|_| panic!("{step:#}"));
    loads.iter().copied().fold(0.0, f64::max) * loads.len() as f64 / loads.iter().sum::<f64>()
}
