//! Estimates of UNION ALL.

use std::collections::BTreeMap;
use std::sync::Arc;

use ladle_adapters::Value;

use super::estimate::Column;
use super::histogram::{Bucket, Mass, Traits};
use super::{Estimate, Histogram, axis, chance, count, share};

const MIXED_AT_ONCE: usize = 4;

impl Estimate {
    /// Whether one is a copy of the other.
    pub fn is_copy_of(&self, other: &Self) -> bool {
        self.rows == other.rows && Arc::ptr_eq(&self.columns, &other.columns)
    }

    /// All rows of the inputs. Each comes with its ids for the columns of `output`, in that order.
    pub fn union(inputs: &[(Self, Vec<u32>)], output: &[u32]) -> Self {
        // Mixing takes time in the square of the inputs, so many are mixed a few at a time.
        if inputs.len() > MIXED_AT_ONCE {
            let parts = inputs.chunks(inputs.len().div_ceil(MIXED_AT_ONCE));
            let parts: Vec<_> = parts.map(|part| (Self::union(part, output), output.to_vec())).collect();
            return Self::union(&parts, output);
        }
        let mut union = Self::new(inputs.iter().map(|(input, _)| count(input.rows)).sum());
        for (position, id) in output.iter().enumerate() {
            let columns = inputs.iter().filter_map(|(input, ids)| Some((input, *ids.get(position)?)));
            if columns.clone().any(|(input, id)| input.find(id).is_some()) {
                let parts = columns.map(|(input, id)| (input.column(id), share(input.rows, union.rows)));
                let histogram = mixture(&parts.collect::<Vec<_>>());
                union = union.with_column(*id, Arc::new(histogram));
            }
        }
        union
    }
}

/// Mixes one or more columns, each with its share of the rows. Where their ranges overlap, one's
/// values are taken to be among the other's.
fn mixture(parts: &[(Column, f64)]) -> Histogram {
    let histograms = || parts.iter().map(|(column, _)| &column.histogram);
    let widths = parts.iter().map(|(column, weight)| Some(column.histogram.width()? * weight));
    let mut mixed = Histogram::empty(Traits {
        discrete: histograms().all(|histogram| histogram.traits.discrete),
        keyed: histograms().all(|histogram| histogram.traits.keyed),
        guessed: histograms().any(|histogram| histogram.traits.guessed),
        width: widths.sum(),
        ..parts[0].0.histogram.traits
    });
    let lows: Vec<_> = histograms().filter_map(|histogram| Some(histogram.bounds()?.0)).collect();
    let placed = lows.windows(2).all(|pair| axis::same_kind(pair[0], pair[1]))
        && histograms().all(|histogram| histogram.unplaced.fraction == 0.0);

    let mut common: BTreeMap<&Value, f64> = BTreeMap::new();
    let mut buckets = Vec::new();
    for (column, weight) in parts {
        let (histogram, present) = (&column.histogram, column.side().present);
        let weighted =
            |mass: Mass| Mass { fraction: mass.fraction * weight, distinct: mass.distinct * present, ..mass };
        mixed.null_fraction += histogram.null_fraction * weight;
        if placed {
            histogram.common().iter().for_each(|(value, f)| *common.entry(value).or_default() += f * weight);
            buckets.extend(histogram.buckets.iter().map(|bucket| (bucket, weighted(bucket.mass))));
        } else {
            mixed.unplaced = overlaid(mixed.unplaced, weighted(histogram.without_values().unplaced));
        }
    }
    mixed.common = common.into_iter().map(|(value, fraction)| (value.clone(), fraction)).collect();
    mixed.buckets = overlay(&buckets);
    mixed.normalize();
    mixed.coarsen();
    mixed
}

fn overlaid(a: Mass, b: Mass) -> Mass {
    Mass { fraction: a.fraction + b.fraction, distinct: a.distinct.max(b.distinct), pool: a.pool.max(b.pool) }
}

/// Cuts buckets at each other's ends, and adds up what falls between each two.
fn overlay(buckets: &[(&Bucket, Mass)]) -> Vec<Bucket> {
    let mut ends: Vec<_> = buckets.iter().flat_map(|(bucket, _)| [&bucket.low, &bucket.high]).collect();
    ends.sort();
    ends.dedup();
    let between = |pair: &[&Value]| Bucket {
        low: pair[0].clone(),
        high: pair[pair.len() - 1].clone(),
        mass: Mass::default(),
        tilt: 0.0,
    };
    let mut cut: Vec<_> = ends.windows(ends.len().clamp(1, 2)).map(between).collect();
    for (bucket, mass) in buckets {
        let first = cut.partition_point(|piece| piece.high <= bucket.low).min(cut.len() - 1);
        if bucket.low >= bucket.high {
            cut[first].mass = cut[first].mass.plus(*mass);
            continue;
        }
        for piece in cut[first..].iter_mut().take_while(|piece| piece.low < bucket.high) {
            let part = chance(bucket.position(&piece.high) - bucket.position(&piece.low));
            let mut mass = mass.part(part);
            mass.fraction *= bucket.density_between(&piece.low, &piece.high);
            piece.mass = overlaid(piece.mass, mass);
        }
    }
    cut
}
