//! The values of a score's term from the best down, in bins that grow geometrically.
//!
//! Values here are oriented: greater is better, whichever way the column runs.

use super::keyed::{KEY_GROUPS, KeyedHistogram};

/// The share of the rows that a histogram's outermost bucket usually has.
const TAIL: f64 = 0.01;
/// How much each of a fragment's own steps grows. It is finer than any ladder's.
const FINE_GROWTH: f64 = 1.3;

/// What is known of one fragment's values.
pub(crate) struct Profile<'a> {
    pub rows: f64,
    /// Proved, unlike the rest.
    pub best: f64,
    pub worst: f64,
    /// The value that this share of the rows is at least as good as.
    pub quantile: &'a dyn Fn(f64) -> Option<f64>,
    /// With whether its greater scores are the better ones.
    pub keyed: Option<(&'a KeyedHistogram, bool)>,
}

#[derive(Debug, Clone)]
pub(crate) struct Bin {
    /// The worst value in it.
    pub value: f64,
    pub rows: f64,
    /// Its rows by key group. Empty without a two-dimensional histogram.
    pub by_key: Vec<f64>,
}

impl Profile<'_> {
    /// The fragment's bins, best first. Those of several fragments are merged by [`Ladder::new`].
    pub fn bins(&self) -> Vec<Bin> {
        let rows = self.rows.clamp(2.0, 1e15);
        let (mut bins, mut passed, mut value) = (Vec::new(), 0.0, self.best);
        while passed < rows {
            let rank = (passed * FINE_GROWTH).floor().max(passed + 1.0).min(rows);
            value =
                if rank == rows { self.worst } else { self.value_at(rank, rows).min(value).max(self.worst) };
            let by_key = self.keyed.map_or_else(Vec::new, |(histogram, greater_is_better)| {
                let position = (passed + rank) / 2.0 / rows;
                let shares = histogram.key_shares(if greater_is_better { 1.0 - position } else { position });
                shares.into_iter().map(|share| share * (rank - passed)).collect()
            });
            bins.push(Bin { value, rows: rank - passed, by_key });
            passed = rank;
        }
        bins
    }

    fn value_at(&self, rank: f64, rows: f64) -> f64 {
        let evenly = |share: f64| self.best + (self.worst - self.best) * share;
        let quantile = |share: f64| {
            (self.quantile)(share).filter(|value| value.is_finite()).unwrap_or_else(|| evenly(share))
        };
        let tail_rows = (TAIL * rows).max(2.0);
        if rank >= tail_rows {
            return quantile(rank / rows);
        }
        // A last bucket much wider than the one before is a thinning tail, not an even spread.
        let (edge, before) = (quantile(tail_rows / rows), quantile((2.0 * tail_rows / rows).min(1.0)));
        let thins = self.best - edge > 3.0 * (edge - before);
        let way = if thins { rank.ln() / tail_rows.ln() } else { (rank - 1.0) / (tail_rows - 1.0) };
        if thins && edge > 0.0 {
            // Right for a power law, and close to the line below for a lighter tail.
            return self.best * (edge / self.best).powf(way);
        }
        self.best + (edge - self.best) * way
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Ladder {
    /// Best first. The first holds only the best value.
    pub bins: Vec<Bin>,
}

impl Ladder {
    /// Merges the bins of all fragments into at most about `size`.
    pub fn new(mut fine: Vec<Bin>, size: usize) -> Self {
        fine.sort_by(|a, b| b.value.total_cmp(&a.value));
        let total: f64 = fine.iter().map(|bin| bin.rows).sum();
        let growth = total.powf(1.0 / size as f64).max(FINE_GROWTH);
        let keyed = fine.iter().all(|bin| bin.by_key.len() == KEY_GROUPS);
        let (mut bins, mut passed, mut next_cut) = (Vec::<Bin>::new(), 0.0, 0.0);
        for mut bin in fine {
            if !keyed {
                bin.by_key.clear();
            }
            let rows = bin.rows;
            match bins.last_mut().filter(|_| passed < next_cut) {
                Some(open) => {
                    (open.value, open.rows) = (bin.value, open.rows + bin.rows);
                    open.by_key.iter_mut().zip(bin.by_key).for_each(|(sum, rows)| *sum += rows);
                }
                None => {
                    bins.push(bin);
                    next_cut = passed * growth;
                }
            }
            passed += rows;
        }
        Self { bins }
    }

    /// The rows in the first `depth` bins.
    pub fn rows_in(&self, depth: usize) -> f64 {
        self.bins.iter().take(depth).map(|bin| bin.rows).sum()
    }

    pub fn rows(&self) -> f64 {
        self.rows_in(self.bins.len())
    }

    /// About how many rows are at least as good as `value`.
    pub fn rows_down_to(&self, value: f64) -> f64 {
        self.rows_in(self.bins.partition_point(|bin| bin.value >= value) + 1)
    }

    /// The fewest bins that hold so many rows.
    pub fn depth_for(&self, rows: f64) -> usize {
        (1..self.bins.len()).find(|&depth| self.rows_in(depth) >= rows).unwrap_or(self.bins.len())
    }
}
