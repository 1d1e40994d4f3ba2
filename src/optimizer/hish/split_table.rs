//! Cuts each heavy key into pieces the size of a virtual processor, which take turns over the partitions. One input's
//! rows are spread over a key's pieces, and the other's go to all of them.

use std::collections::HashSet;

use super::heavy_keys::Listed;
use crate::exec::{key_hashes, partition_of};
use crate::plan::{Columns, HeavyKey, Join, Plan, SplitTable};
use crate::statistics::array_of;

/// For each partition. The paper finds no gain in more.
const VIRTUAL_PROCESSORS: f64 = 60.0;
/// A key with less than this part of a virtual processor's load is left to the hash.
const LIGHTEST: f64 = 0.25;
/// By how much the busiest partition may exceed the mean under plain hashing, with skew and without. A few
/// dozen equal keys do not hash evenly either.
const TOLERATED: (f64, f64) = (1.05, 1.2);

/// `None` if plain hashing will do. `listed` has the heaviest first.
pub(super) fn build(
    plan: &Plan,
    join: &Join,
    listed: &[Listed],
    columns: &Columns,
    partitions: usize,
    is_skewed: bool,
) -> Option<SplitTable> {
    let parts = join.keys.iter().enumerate().map(|(position, (part, _))| {
        array_of(listed.iter().map(|listed| &listed.key[position]), &columns.type_of(part))
    });
    let hashes = key_hashes(&parts.collect::<Option<Vec<_>>>()?, listed.len()).ok()?;
    let mut keys: Vec<_> =
        listed.iter().zip(hashes).map(|(listed, hash)| (listed.load(join), listed.rows, hash)).collect();

    let of_listed: f64 = keys.iter().map(|(load, ..)| load).sum();
    let total = of_listed.max(plan.rows() + plan.inputs[0].rows() + plan.inputs[1].rows());
    let mean = total / partitions as f64;
    let mut hashed = vec![(total - of_listed) / partitions as f64; partitions];
    keys.iter().for_each(|(load, _, hash)| hashed[partition_of(*hash, partitions)] += load);
    let tolerated = if is_skewed { TOLERATED.0 } else { TOLERATED.1 };
    if hashed.iter().all(|load| *load <= tolerated * mean) {
        return None;
    }

    let capacity = mean / VIRTUAL_PROCESSORS;
    let (mut loads, mut seen) = (vec![0.0; partitions], HashSet::new());
    keys.retain(|(load, _, hash)| *load >= LIGHTEST * capacity && seen.insert(*hash));
    let heavy = keys.into_iter().map(|(load, rows, hash)| {
        let spread_input = usize::from(rows[1] > rows[0] && join.can_multicast(0));
        let places = place(load, rows[spread_input], rows[1 - spread_input], capacity, &mut loads);
        HeavyKey { hash, spread_input, places }
    });
    Some(SplitTable { heavy: heavy.collect() })
}

/// Gives each piece of a key to the least loaded partition, which for equal pieces is round robin.
fn place(load: f64, spread_rows: f64, multicast_rows: f64, capacity: f64, loads: &mut [f64]) -> Vec<usize> {
    let divisible = load - multicast_rows;
    // A piece must be worth the rows that are multicast for it.
    let pieces = (divisible / capacity.max(multicast_rows)).min(spread_rows).round().max(1.0);
    let mut places: Vec<usize> = Vec::new();
    for _ in 0..pieces as usize {
        let least = (0..loads.len()).min_by(|a, b| loads[*a].total_cmp(&loads[*b])).unwrap_or(0);
        loads[least] += divisible / pieces + if places.contains(&least) { 0.0 } else { multicast_rows };
        places.push(least);
    }
    places
}
