//! What `SET` changes.

use std::time::Duration;

/// The settings of one session.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    /// Off computes everything in the engine from plain scans.
    pub pushdown: bool,
    pub percent_count: PercentCount,
    pub sample_weights: SampleWeights,
    pub sample_root: SampleRoot,
    /// Counted weights younger than this are used even if their table may have changed.
    pub trust_counts_for: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pushdown: true,
            percent_count: PercentCount::Auto,
            sample_weights: SampleWeights::Auto,
            sample_root: SampleRoot::Auto,
            trust_counts_for: Duration::ZERO,
        }
    }
}

/// Where PERCENT gets the size of the whole result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum PercentCount {
    Auto,
    Exact,
    Histogram,
}

/// Forces how a sample weighs the join keys that are not unique.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SampleWeights {
    Auto,
    /// One counted ceiling for all keys.
    Ceiling,
    /// Exact counts for heavy keys and a ceiling for the rest.
    Heavy,
    /// Exact counts for all keys.
    Exact,
    /// No weights: the whole result streams through a reservoir.
    Reservoir,
}

/// Forces how a sample draws rows of its root table, where the table allows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SampleRoot {
    Auto,
    /// Random values of a unique integer key.
    Key,
    /// Random rowids or ctids.
    RowId,
    /// A random filter at the source.
    Bernoulli,
    /// All rows stream through the engine.
    Stream,
}
