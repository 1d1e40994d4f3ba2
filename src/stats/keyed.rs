//! A two-dimensional histogram: join key by score.
//!
//! It tells whether the rows that score best have the keys that most rows have. The score's bins are
//! shares of the rows, narrow at both ends since top-k queries look only there. Keys are grouped by a
//! hash, so that the groups of any two tables line up.

use ladle_adapters::Value;
use serde::{Deserialize, Serialize};

/// A prime, so that integer keys with a common step still spread over all groups.
pub(crate) const KEY_GROUPS: usize = 61;
/// The share of the rows, from the least score, at which each bin ends.
const BIN_ENDS: [f64; 10] =
    [1.0 / 256.0, 1.0 / 64.0, 1.0 / 16.0, 0.25, 0.5, 0.75, 15.0 / 16.0, 63.0 / 64.0, 255.0 / 256.0, 1.0];
/// How many sampled rows the next bin inwards counts for, where a bin has few of its own.
const SMOOTHING: f64 = 16.0;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeyedHistogram {
    /// Sampled rows by bin and key group. Empty if there was no sample.
    counts: Vec<Vec<u32>>,
}

impl KeyedHistogram {
    pub fn from_sample(keys: &[Value], scores: &[Value]) -> Self {
        let rows = scores.iter().zip(keys).filter(|(score, key)| !score.is_null() && !key.is_null());
        let mut rows: Vec<_> = rows.map(|(score, key)| (score, group_of(key))).collect();
        // The sample's own order breaks ties, so that a tied score does not seem to favour some keys.
        rows.sort_by_key(|(score, _)| *score);
        let mut counts = vec![vec![0; KEY_GROUPS]; if rows.is_empty() { 0 } else { BIN_ENDS.len() }];
        for (rank, (_, group)) in rows.iter().enumerate() {
            counts[bin_at((rank as f64 + 0.5) / rows.len() as f64)][*group] += 1;
        }
        Self { counts }
    }

    /// How the rows at this share from the least score divide among the key groups.
    pub fn key_shares(&self, position: f64) -> Vec<f64> {
        let mut shares = vec![1.0 / KEY_GROUPS as f64; KEY_GROUPS];
        let (bin, middle) = (bin_at(position), BIN_ENDS.len() / 2);
        let outwards: Vec<_> =
            if bin < middle { (bin..middle).rev().collect() } else { (middle..=bin).collect() };
        for counts in outwards.into_iter().filter_map(|bin| self.counts.get(bin)) {
            let rows: f64 = counts.iter().map(|&count| f64::from(count)).sum();
            for (share, &count) in shares.iter_mut().zip(counts) {
                *share = (f64::from(count) + SMOOTHING * *share) / (rows + SMOOTHING);
            }
        }
        shares
    }
}

fn bin_at(position: f64) -> usize {
    BIN_ENDS.partition_point(|end| *end < position).min(BIN_ENDS.len() - 1)
}

/// Consecutive integers get different groups. Other keys go by FNV-1a with a final mix: groups are
/// stored in the catalog, so it cannot be the standard library's hash.
fn group_of(key: &Value) -> usize {
    if let Value::Int(key) = key {
        return key.rem_euclid(KEY_GROUPS as i128) as usize;
    }
    let text = serde_json::to_string(key).unwrap_or_default();
    let hash = text
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % KEY_GROUPS
}
