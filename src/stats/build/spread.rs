//! The squared error of giving values of neighbouring frequencies their average.

use super::census::Run;

/// Running sums, from which the error of any stretch follows in constant time.
pub(super) struct Spread {
    /// The values, their frequencies, and the squares of those.
    sums: Vec<[f64; 3]>,
}

impl Spread {
    pub fn of<'a>(runs: impl IntoIterator<Item = &'a Run<'a>>) -> Self {
        let mut sums = vec![[0.0; 3]];
        for run in runs {
            let [values, rows, squares] = sums[sums.len() - 1];
            sums.push([values + run.distinct, rows + run.rows, squares + run.rows * run.frequency()]);
        }
        Self { sums }
    }

    pub fn average(&self, from: usize, to: usize) -> f64 {
        (self.sums[to][1] - self.sums[from][1]) / (self.sums[to][0] - self.sums[from][0])
    }

    pub fn error(&self, from: usize, to: usize) -> f64 {
        let [values, rows, squares] = [0, 1, 2].map(|sum| self.sums[to][sum] - self.sums[from][sum]);
        if from < to { squares - rows * rows / values } else { 0.0 }
    }
}
