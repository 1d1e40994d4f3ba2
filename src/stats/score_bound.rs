//! Estimates the k-th best score of a join by rank-joining histogram bins: algorithm 2 of Doulkeridis
//! et al., "Processing of Rank Joins in Highly Distributed Systems".

use super::keyed::KEY_GROUPS;
use super::ladder::Ladder;

/// How many bins are read at a time, after the first batch.
const BATCH: usize = 2;

/// Which input's bins are read next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    /// All in turn.
    Symmetric,
    /// HRJN*: the one whose unread bins could score best.
    MostPromising,
}

/// Every combination of one bin from each ladder is a *cell*, numbered with the last ladder fastest.
pub(crate) struct Grid<'a> {
    pub ladders: &'a [Ladder],
    /// For each cell, the score of its worst values. Greater is better.
    pub scores: &'a [f64],
    pub join_rows: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Proposal {
    /// The cell whose score the wanted rows probably reach.
    pub cell: usize,
    /// How many bins of each ladder were read.
    pub depths: Vec<usize>,
}

impl Grid<'_> {
    pub fn cell(&self, bins: impl IntoIterator<Item = usize>) -> usize {
        self.ladders.iter().zip(bins).fold(0, |cell, (ladder, bin)| cell * ladder.bins.len() + bin)
    }

    /// `None` if the join seems not to have so many rows.
    pub fn propose(&self, wanted: f64, access: Access) -> Option<Proposal> {
        // The first batch is the paper's c: enough that, were all uniform, the bins would join to `wanted` rows.
        let share = (wanted / self.join_rows.max(1.0)).min(1.0).powf(1.0 / self.ladders.len() as f64);
        let first_batch = |ladder: &Ladder| ladder.depth_for(ladder.rows() * share / 4.0);
        let mut depths: Vec<usize> = self.ladders.iter().map(first_batch).collect();
        let (mut read, mut joined) = (vec![0; depths.len()], Vec::new());
        let key_pairs = self.key_matches(&self.ladders.iter().map(totals_by_key).collect::<Vec<_>>());
        loop {
            for_each_combination(&depths, |bins| {
                if bins.iter().zip(&read).any(|(bin, read)| bin >= read) {
                    joined.push((self.cell(bins.iter().copied()), self.joined_rows(bins, key_pairs)));
                }
            });
            read.clone_from(&depths);
            joined.sort_by(|a, b| self.scores[b.0].total_cmp(&self.scores[a.0]));
            let mut rows = 0.0;
            let kth = joined.iter().find(|(_, more)| {
                rows += more;
                rows >= wanted
            });
            let unread = (0..depths.len()).filter(|&input| depths[input] < self.ladders[input].bins.len());
            let reach = |&input: &usize| {
                self.scores[self.cell((0..depths.len()).map(|i| if i == input { depths[i] - 1 } else { 0 }))]
            };
            let promising = unread.clone().max_by(|a, b| reach(a).total_cmp(&reach(b)));
            let next: Vec<_> = match (kth, promising, access) {
                (_, None, _) => Vec::new(),
                (Some((cell, _)), Some(input), _) if self.scores[*cell] >= reach(&input) => Vec::new(),
                (_, _, Access::Symmetric) => unread.collect(),
                (_, Some(input), Access::MostPromising) => vec![input],
            };
            if next.is_empty() {
                return kth.map(|&(cell, _)| Proposal { cell, depths });
            }
            for input in next {
                depths[input] = (depths[input] + BATCH).min(self.ladders[input].bins.len());
            }
        }
    }

    /// The cell's share of the whole join, whose size already allows for filters and other keys.
    fn joined_rows(&self, bins: &[usize], key_pairs: f64) -> f64 {
        let chosen = self.ladders.iter().zip(bins).map(|(ladder, &bin)| (ladder, &ladder.bins[bin]));
        let plain: f64 = chosen
            .clone()
            .filter(|(_, bin)| bin.by_key.is_empty())
            .map(|(ladder, bin)| bin.rows / ladder.rows())
            .product();
        let by_key: Vec<_> = chosen.map(|(_, bin)| &bin.by_key).collect();
        self.join_rows * plain * self.key_matches(&by_key) / key_pairs
    }

    /// The combinations of rows that agree on their key group. Inputs without groups are left out.
    fn key_matches(&self, by_key: &[impl AsRef<[f64]>]) -> f64 {
        if by_key.iter().all(|rows| rows.as_ref().is_empty()) {
            return 1.0;
        }
        (0..KEY_GROUPS)
            .map(|group| by_key.iter().filter_map(|rows| rows.as_ref().get(group)).product::<f64>())
            .sum()
    }
}

fn totals_by_key(ladder: &Ladder) -> Vec<f64> {
    let groups = ladder.bins.first().map_or(0, |bin| bin.by_key.len());
    (0..groups).map(|group| ladder.bins.iter().map(|bin| bin.by_key[group]).sum()).collect()
}

/// Visits all lists with a number below each of `ends`, in the order of cells.
pub(crate) fn for_each_combination(ends: &[usize], mut visit: impl FnMut(&[usize])) {
    let mut digits = vec![0; ends.len()];
    loop {
        visit(&digits);
        let Some(carry) = (0..ends.len()).rfind(|&i| digits[i] + 1 < ends[i]) else {
            return;
        };
        digits[carry] += 1;
        digits[carry + 1..].fill(0);
    }
}

#[cfg(test)]
mod tests {
    use ladle_adapters::Value;

    use super::super::{KeyedHistogram, Profile};
    use super::*;

    fn uniform(rows: f64, width: f64, keyed: Option<&KeyedHistogram>) -> Ladder {
        let keyed = keyed.map(|histogram| (histogram, true));
        Ladder::new(Profile { rows, best: width, worst: 0.0, quantile: &|_| None, keyed }.bins(), 64)
    }

    fn propose(ladders: &[Ladder], join_rows: f64, wanted: f64, access: Access) -> Option<(f64, Vec<f64>)> {
        let mut scores = Vec::new();
        let ends: Vec<_> = ladders.iter().map(|ladder| ladder.bins.len()).collect();
        for_each_combination(&ends, |bins| {
            scores.push(ladders.iter().zip(bins).map(|(l, &b)| l.bins[b].value).sum())
        });
        let proposal = Grid { ladders, scores: &scores, join_rows }.propose(wanted, access)?;
        Some((
            scores[proposal.cell],
            ladders.iter().zip(proposal.depths).map(|(l, depth)| l.rows_in(depth)).collect(),
        ))
    }

    #[test]
    fn the_estimate_is_a_little_below_the_true_kth_score() {
        // A share of d²/2 of all pairs is within d of the best sum.
        let ladders = [uniform(4e5, 1.0, None), uniform(2e5, 1.0, None)];
        let (score, _) = propose(&ladders, 1.6e9, 100.0, Access::MostPromising).unwrap();
        let true_gap = (2.0 * 100.0 / 1.6e9_f64).sqrt();
        assert!((0.9..1.6).contains(&((2.0 - score) / true_gap)), "{score}");
        assert_eq!(propose(&ladders, 50.0, 100.0, Access::Symmetric), None);
    }

    #[test]
    fn hrjn_reads_less_of_the_input_that_weighs_more() {
        let ladders = [uniform(1e5, 100.0, None), uniform(1e5, 1.0, None)];
        let (_, symmetric) = propose(&ladders, 1e8, 100.0, Access::Symmetric).unwrap();
        let (_, promising) = propose(&ladders, 1e8, 100.0, Access::MostPromising).unwrap();
        assert!(promising[0] * 5.0 < symmetric[0], "{promising:?} {symmetric:?}");
    }

    #[test]
    fn two_dimensions_see_that_the_best_rows_have_different_keys() {
        let scores: Vec<_> = (0..3000).map(Value::Int).collect();
        let keys = |key: fn(i128) -> i128| {
            KeyedHistogram::from_sample(&(0..3000).map(|n| Value::Int(key(n))).collect::<Vec<_>>(), &scores)
        };
        let (rising, falling) = (keys(|n| n / 300), keys(|n| 9 - n / 300));
        let score = |other| {
            propose(
                &[uniform(3e3, 1.0, Some(&rising)), uniform(3e3, 1.0, Some(other))],
                9e5,
                500.0,
                Access::MostPromising,
            )
        };
        assert!(score(&rising).unwrap().0 > 1.97);
        assert!(score(&falling).unwrap().0 < 1.8);
    }
}
