//! HISH (Poosala and Ioannidis, section 5): balances a partitioned join by the histograms of its two keys.
//!
//! Hashing gives all rows of a key to one partition. If a tenth of all orders are one customer's, that partition
//! has more than twice the mean load of sixteen, and the join waits for it. So the keys that either histogram
//! lists are weighed, join product included, and cut into pieces the size of a virtual processor. The pieces take
//! turns over the partitions. One input's rows are spread over a key's pieces, and the other's go to all of them.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::Array;
use datafusion::logical_expr::Expr;
use ladle_adapters::Value;

use super::Optimizer;
use crate::exec::{key_hashes, partition_of};
use crate::plan::{Columns, HeavyKey, Join, JoinKind, Partitioned, Plan, SplitTable, estimate, exprs};
use crate::statistics::array_of;
use crate::stats::Histogram;

/// For each partition. The paper finds no gain in more.
const VIRTUAL_PROCESSORS: f64 = 60.0;
/// A key with less than this part of a virtual processor's load is left to the hash.
const LIGHTEST: f64 = 0.25;
/// The [`Histogram::skew`] below which frequencies count as equal.
const NO_SKEW: f64 = 0.1;
/// By how much the busiest partition may exceed the mean under plain hashing, with skew and without. A few
/// dozen equal keys do not hash evenly either.
const TOLERATED: (f64, f64) = (1.05, 1.2);
/// An input that has this many times fewer rows is built whatever its skew.
const MUCH_SMALLER: f64 = 4.0;
/// The heaviest keys that are kept. For a key of several parts, each meets each frequent value of the next.
const MOST_KEYS: usize = 256;
/// Of a value without a fixed size or a histogram, and of a row's place in a hash table.
const USUAL_BYTES: f64 = 24.0;

/// A key that a histogram lists, and its rows in each input.
struct Listed {
    key: Vec<Value>,
    rows: [f64; 2],
}

pub(super) fn partition(optimizer: &Optimizer, plan: &Plan, join: &Join, partitions: usize) -> Partitioned {
    let skews = [0, 1].map(|input| {
        let of_parts =
            join.key_of(input).into_iter().filter_map(|part| Some(histogram(plan, input, &part)?.skew()));
        of_parts.fold(0.0, f64::max)
    });
    let is_skewed = skews.iter().any(|skew| *skew > NO_SKEW);
    let table = (optimizer.settings.split_table && join.can_multicast(1))
        .then(|| split(plan, join, optimizer.columns, partitions, is_skewed))
        .flatten();
    let smaller = usize::from(plan.inputs[1].rows() <= plan.inputs[0].rows());
    let (small, large) = (&plan.inputs[smaller], &plan.inputs[1 - smaller]);
    let fits = 2.0 * bytes(small, optimizer.columns) <= optimizer.settings.memory_limit.bytes() as f64;
    // A heavy key cannot be spilled in parts, so the more skewed input is better probed.
    let built = match !is_skewed || fits || small.rows() * MUCH_SMALLER <= large.rows() {
        true => smaller,
        false => usize::from(skews[1] <= skews[0]),
    };
    Partitioned { partitions, build_left: built == 0, table: Arc::new(table.unwrap_or_default()) }
}

fn histogram<'a>(plan: &'a Plan, input: usize, part: &Expr) -> Option<&'a Histogram> {
    plan.inputs[input].estimate.histogram(estimate::column(part)?)
}

fn bytes(plan: &Plan, columns: &Columns) -> f64 {
    let widths = plan.columns.iter().map(|id| {
        let fixed = columns.data_type(*id).primitive_width().map(|bytes| bytes as f64);
        fixed.or_else(|| plan.estimate.histogram(id.0)?.width()).unwrap_or(USUAL_BYTES)
    });
    plan.rows() * (USUAL_BYTES + widths.sum::<f64>())
}

/// `None` if plain hashing will do.
fn split(
    plan: &Plan,
    join: &Join,
    columns: &Columns,
    partitions: usize,
    is_skewed: bool,
) -> Option<SplitTable> {
    let listed = listed_keys(plan, join, columns);
    let parts = join.keys.iter().enumerate().map(|(position, (part, _))| {
        array_of(listed.iter().map(|listed| &listed.key[position]), &columns.type_of(part))
    });
    let hashes = key_hashes(&parts.collect::<Option<Vec<_>>>()?, listed.len()).ok()?;
    let mut keys: Vec<_> = listed
        .iter()
        .zip(hashes)
        .map(|(listed, hash)| (load(join, listed.rows), listed.rows, hash))
        .collect();
    keys.sort_by(|a, b| b.0.total_cmp(&a.0));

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

/// The paper's W(d). In memory, a row costs about the same to build, to probe and to emit.
fn load(join: &Join, [left, right]: [f64; 2]) -> f64 {
    let result = match join.kind {
        JoinKind::Inner => left * right,
        JoinKind::Left => left * right.max(1.0),
        _ => left,
    };
    left + right + result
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

/// The parts of a key are taken to be independent.
fn listed_keys(plan: &Plan, join: &Join, columns: &Columns) -> Vec<Listed> {
    let mut keys = vec![Listed { key: Vec::new(), rows: [0, 1].map(|input| plan.inputs[input].rows()) }];
    for (left, right) in &join.keys {
        let (parts, data_type) = ([left, right], columns.type_of(left));
        let histograms = [0, 1].map(|input| histogram(plan, input, parts[input]));
        let mut frequent: Vec<_> =
            histograms.iter().flatten().flat_map(|own| own.common()).map(|(value, _)| value).collect();
        frequent.retain(|value| {
            array_of([*value].into_iter(), &data_type).is_some_and(|array| array.is_valid(0))
        });
        frequent.sort_unstable();
        frequent.dedup();
        let average = [0, 1].map(|input| {
            let ids: Vec<_> = exprs::columns_of(parts[input]).iter().map(|id| id.0).collect();
            1.0 / plan.inputs[input].estimate.distinct(&ids).max(1.0)
        });
        let longer = frequent.into_iter().flat_map(|value| {
            let shares =
                [0, 1].map(|input| histograms[input].map_or(average[input], |own| own.share_of(value)));
            keys.iter().map(move |Listed { key, rows }| Listed {
                key: key.iter().chain([value]).cloned().collect(),
                rows: [rows[0] * shares[0], rows[1] * shares[1]],
            })
        });
        keys = longer.collect();
        keys.sort_by(|a, b| load(join, b.rows).total_cmp(&load(join, a.rows)));
        keys.truncate(MOST_KEYS);
    }
    keys
}
