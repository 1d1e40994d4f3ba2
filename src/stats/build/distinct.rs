//! How many values a sample has missed.

use super::census::{Run, rows_of};
use crate::stats::share;

/// Values that a sample has more often than this say nothing of those that it lacks.
const RARE: usize = 16;
/// How far off a catalog's distinct count usually is, as a logarithm.
const CATALOG_ERROR: f64 = 0.5;

/// `light` are those of `all` sampled values that are not heavy, and `known` is the catalog's count of such.
pub(super) fn unseen(all: &[Run], light: &[Run], sampled: f64, known: Option<f64>, unique: bool) -> f64 {
    let (rows, seen) = (rows_of(light), light.len() as f64);
    let mut met = [0.0; RARE];
    for run in all.iter().filter(|run| run.rows <= RARE as f64) {
        met[run.rows as usize - 1] += 1.0;
    }
    let [once, twice, ..] = met;
    let novelty = share(once, rows);
    let distinct = match known {
        Some(known) if unique => known,
        _ if once == 0.0 || sampled == 1.0 => seen,
        _ => {
            // The first-order jackknife and Chao's estimator are right for equally frequent values,
            // and too low otherwise.
            let jackknife = seen / (1.0 - (1.0 - sampled) * novelty);
            let chao = seen + once.powi(2) / (2.0 * twice + sampled / (1.0 - sampled) * once);
            let own = jackknife.max(chao).max(seen + under_power_law(&met, sampled).unwrap_or(0.0));
            // Once most values were met only once, all three rest on a few chance repeats.
            let variance = 1.0 / (seen - once + 0.1) + (0.5 * novelty).powi(2);
            let trust = variance / (variance + CATALOG_ERROR.powi(2));
            // InnoDB calls an index unique, or nearly, that has two or three rows a value.
            let is_refuted = |known: f64| known > 0.75 * rows / sampled && seen - once >= 3.0;
            known
                .filter(|known| novelty > 0.5 && !is_refuted(*known))
                .map_or(own, |known| own * (known.max(seen) / own).powf(trust))
        }
    };
    (distinct - seen).min(rows / sampled - rows).max(0.0)
}

/// The unseen values if frequencies follow a power law, as Zipf's do, or `None` if equal frequencies
/// explain the sample as well. `met[k]` values were met `k + 1` times.
///
/// A value is met a Poisson number of times, whose mean has a Pareto distribution. Each shape and least
/// mean on a grid gives an answer, and the answers are averaged by how likely they make the sample.
fn under_power_law(met: &[f64; RARE], sampled: f64) -> Option<f64> {
    const SHAPES: [f64; 12] = [0.4, 0.55, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5, 1.8, 2.2, 3.0, 5.0];
    const STEP: f64 = 0.1;
    /// The log-likelihood by which a power law must be the better explanation.
    const EVIDENCE: f64 = 4.0;

    let means = (0..).map(|step| 40.0 * (-STEP * f64::from(step)).exp());
    let chances = |mean: f64| {
        let mut chance = (-mean).exp();
        std::array::from_fn::<_, RARE, _>(|index| {
            chance *= mean / (index + 1) as f64;
            chance
        })
    };
    let grid: Vec<_> =
        means.take_while(|mean| *mean > sampled.max(1e-9) / 16.0).map(|m| (m, chances(m))).collect();
    let likelihood = |chances: &[f64; RARE]| {
        let all: f64 = chances.iter().sum();
        met.iter().zip(chances).map(|(met, chance)| met * (chance / all).ln()).sum::<f64>()
    };

    let rare: f64 = met.iter().sum();
    let mut fits = Vec::new();
    for shape in SHAPES {
        let (mut mixed, mut missed) = ([0.0; RARE], 0.0);
        for (mean, chances) in &grid {
            let weight = mean.powf(-shape);
            mixed.iter_mut().zip(chances).for_each(|(sum, chance)| *sum += weight * chance);
            missed += weight * ((-mean).exp() - (-mean / sampled).exp());
            fits.push((likelihood(&mixed), rare * missed / mixed.iter().sum::<f64>()));
        }
    }
    let best = fits.iter().map(|(likelihood, _)| *likelihood).fold(f64::MIN, f64::max);
    let equal = grid.iter().map(|(_, chances)| likelihood(chances)).fold(f64::MIN, f64::max);
    let weighted = fits.iter().map(|(likelihood, unseen)| ((likelihood - best).exp(), unseen.ln_1p()));
    let (weights, sum) =
        weighted.fold((0.0, 0.0), |(all, sum), (weight, log)| (all + weight, sum + weight * log));
    (best > equal + EVIDENCE).then(|| (sum / weights).exp_m1())
}
