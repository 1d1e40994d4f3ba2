//! The kinds of histogram, and a user's choice among them.

use serde::{Deserialize, Serialize};

use super::census::Census;
use super::{acm, compressed, end_biased, equi, v_optimal};
use crate::stats::Histogram;

/// The most buckets that can be asked for, and the most values that any histogram lists.
pub(crate) const MAX_BUCKETS: usize = 1000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Trivial,
    EquiWidth,
    EquiDepth,
    EndBiased,
    VOptimal,
    RectangularMap,
    TrapezoidalMap,
    /// Heavy values, and buckets of equal depth for the rest.
    #[default]
    Compressed,
}

/// What `ANALYZE ... WITH` asked for. Whatever it leaves open is chosen by measurement.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Choice {
    pub kind: Option<Kind>,
    pub buckets: Option<usize>,
}

impl Kind {
    pub const ALL: [Self; 8] = [
        Self::Trivial,
        Self::EquiWidth,
        Self::EquiDepth,
        Self::EndBiased,
        Self::VOptimal,
        Self::RectangularMap,
        Self::TrapezoidalMap,
        Self::Compressed,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Trivial => "trivial",
            Self::EquiWidth => "equi-width",
            Self::EquiDepth => "equi-depth",
            Self::EndBiased => "end-biased",
            Self::VOptimal => "v-optimal",
            Self::RectangularMap => "r-acm",
            Self::TrapezoidalMap => "t-acm",
            Self::Compressed => "compressed",
        }
    }

    /// `most_listed` bounds the values that a serial histogram may name.
    pub(super) fn build(self, census: &Census, buckets: Option<usize>, most_listed: usize) -> Histogram {
        // A range takes two or three times the room of a listed value.
        let (ranges, values) = (buckets.unwrap_or(128), buckets.unwrap_or(320));
        let mut histogram = match self {
            Self::Trivial => census.histogram([], [&census.runs[..]]),
            Self::EquiWidth => census.histogram([], equi::by_width(&census.runs, ranges)),
            Self::EquiDepth => census.histogram([], equi::by_depth(&census.runs, ranges)),
            Self::EndBiased => end_biased::build(census, values),
            Self::VOptimal => v_optimal::build(census, ranges, most_listed),
            Self::RectangularMap => acm::rectangular(census, ranges),
            Self::TrapezoidalMap => acm::trapezoidal(census, ranges),
            Self::Compressed => compressed::build(census, buckets),
        };
        histogram.traits.kind = self;
        histogram.finish()
    }
}
