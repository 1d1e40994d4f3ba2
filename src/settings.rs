//! What `SET` changes.

use std::time::Duration;

use crate::byte_costs::ByteCosts;
use crate::catalog::did_you_mean;
use crate::error::{Error, Result};
use crate::memory_limit::MemoryLimit;

/// The settings of one session.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    /// Off computes everything in the engine from plain scans.
    pub pushdown: bool,
    pub memory_limit: MemoryLimit,
    pub statement_timeout: Timeout,
    pub percent_count: PercentCount,
    pub sample_weights: SampleWeights,
    pub sample_root: SampleRoot,
    pub rank_access: RankAccess,
    pub optimize_for: OptimizeFor,
    pub cost_per_byte: ByteCosts,
    pub join_strategy: JoinStrategy,
    pub ramj_estimate: RamjEstimate,
    pub partitions: Partitions,
    /// Off hashes heavy keys like any other.
    pub split_table: bool,
    pub use_workers: UseWorkers,
    pub split_scans: SplitScans,
    /// Counted weights younger than this are used even if their table may have changed.
    pub trust_counts_for: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            pushdown: true,
            memory_limit: MemoryLimit::default(),
            statement_timeout: Timeout(Duration::ZERO),
            percent_count: PercentCount::Auto,
            sample_weights: SampleWeights::Auto,
            sample_root: SampleRoot::Auto,
            rank_access: RankAccess::Auto,
            optimize_for: OptimizeFor::Time,
            cost_per_byte: ByteCosts::default(),
            join_strategy: JoinStrategy::Auto,
            ramj_estimate: RamjEstimate::Linear,
            partitions: Partitions(None),
            split_table: true,
            use_workers: UseWorkers::Auto,
            split_scans: SplitScans::Snapshot,
            trust_counts_for: Duration::ZERO,
        }
    }
}

/// A limit on time, written as in PostgreSQL. Zero is no limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Timeout(pub Duration);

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

/// Forces a RankJoin wherever one is possible, and how it reads its histograms' bins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RankAccess {
    Auto,
    /// All inputs in turn.
    Symmetric,
    /// HRJN*: the most promising input next.
    Hrjn,
}

/// What the optimizer keeps low.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OptimizeFor {
    Time,
    /// The bytes to and from the sources, each weighted by its cost.
    Bytes,
}

/// Forces how the engine joins, wherever a join can run that way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum JoinStrategy {
    Auto,
    Hash,
    KeyShipping,
    BlockMerge,
    Ramj,
}

/// How RAMJ guesses what a bucket will cost once it is refined.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RamjEstimate {
    /// Its rows are spread by linear interpolation between its neighbours' counts.
    Linear,
    /// All its parts will be pruned.
    Optimistic,
}

/// How many partitions a hash join has. `None` leaves that to the optimizer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Partitions(pub Option<usize>);

/// Each partition that spills keeps files open.
pub(crate) const MAX_PARTITIONS: usize = 256;

/// Which work goes to the workers, if there are any.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum UseWorkers {
    Auto,
    /// All that they can run, however small.
    Always,
    Never,
}

/// Which sources several workers may read in one statement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SplitScans {
    /// Those that can give them one snapshot.
    Snapshot,
    Always,
}

/// A field of [`Settings`] as SQL sees it.
pub(crate) struct Setting {
    pub name: &'static str,
    pub description: &'static str,
    field: fn(&mut Settings) -> &mut dyn SettingValue,
}

macro_rules! settings {
    ($($name:ident: $description:literal,)*) => {
        &[$(Setting { name: stringify!($name), description: $description, field: |all| &mut all.$name }),*]
    };
}

pub(crate) const SETTINGS: &[Setting] = settings! {
    cost_per_byte: "What a byte to or from each source costs, beside one on a local network",
    join_strategy: "How the engine joins, wherever a join can run that way",
    memory_limit: "How much one statement holds in memory before it spills to disk",
    optimize_for: "Whether plans are to take little time or to move few bytes",
    partitions: "How many partitions of a hash join run side by side",
    percent_count: "Where PERCENT gets the size of the whole result",
    pushdown: "Whether sources do more than scan",
    ramj_estimate: "How RAMJ guesses what refining a bucket will save",
    rank_access: "How a RankJoin reads the bins of its histograms",
    sample_root: "How a sample draws rows of its root table",
    sample_weights: "How a sample weighs join keys that are not unique",
    split_scans: "Whether several workers may read a source that cannot share its snapshot",
    split_table: "Whether a partitioned join spreads its heavy keys",
    statement_timeout: "How long a statement may take, its result included; 0 for no limit",
    trust_counts_for: "How long counted weights are used though their table may have changed",
    use_workers: "Which work goes to the workers",
};

impl Setting {
    pub fn named(name: &str) -> Result<&'static Self> {
        SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names: Vec<&str> = SETTINGS.iter().map(|setting| setting.name).collect();
            let (all, hint) = (names.join(", "), did_you_mean(name, names));
            Error::invalid(format!("there is no setting named {name}; the settings are {all}{hint}"))
        })
    }

    pub fn get(&self, settings: &Settings) -> String {
        (self.field)(&mut settings.clone()).show()
    }

    pub fn set(&self, settings: &mut Settings, value: &str) -> Result<()> {
        (self.field)(settings).assign(&value.trim().to_lowercase()).map_err(|expected| {
            Error::invalid(format!("{} cannot be '{value}': it takes {expected}", self.name))
        })
    }

    pub fn reset(&self, settings: &mut Settings) -> Result<()> {
        self.set(settings, &self.get(&Settings::default()))
    }
}

trait SettingValue {
    fn show(&self) -> String;

    /// Reads lower-case text, or says what it takes instead.
    fn assign(&mut self, text: &str) -> Result<(), String>;
}

/// A value that is one of a few words. The first word of each is the one shown.
macro_rules! choices {
    ($type:ty { $($word:literal $(| $synonym:literal)* => $value:path),* }) => {
        impl SettingValue for $type {
            fn show(&self) -> String {
                match *self { $($value => $word.to_owned()),* }
            }

            fn assign(&mut self, text: &str) -> Result<(), String> {
                *self = match text {
                    $($word $(| $synonym)* => $value,)*
                    _ => return Err(format!("one of {}", [$($word),*].join(", "))),
                };
                Ok(())
            }
        }
    };
}

const ON: bool = true;
const OFF: bool = false;

choices!(bool { "on" | "true" | "yes" | "1" => ON, "off" | "false" | "no" | "0" => OFF });
choices!(PercentCount { "auto" => Self::Auto, "exact" => Self::Exact, "histogram" => Self::Histogram });
choices!(RankAccess { "auto" => Self::Auto, "symmetric" => Self::Symmetric, "hrjn" => Self::Hrjn });
choices!(OptimizeFor { "time" => Self::Time, "bytes" => Self::Bytes });
choices!(JoinStrategy {
    "auto" => Self::Auto,
    "hash" | "hash_join" => Self::Hash,
    "key_shipping" | "key-shipping" | "key shipping" | "keyship" | "key_ship" | "ship_keys" | "ship" | "keys"
        | "sdaq" | "semijoin" => Self::KeyShipping,
    "block_merge" | "block-merge" | "block merge" | "blockmerge" | "bmj" | "merge" => Self::BlockMerge,
    "ramj" | "adaptive" => Self::Ramj
});
choices!(RamjEstimate {
    "linear" | "li" | "interpolation" | "linear_interpolation" | "linear interpolation" => Self::Linear,
    "optimistic" | "opt" => Self::Optimistic
});

choices!(UseWorkers {
    "auto" => Self::Auto,
    "always" | "on" | "true" => Self::Always,
    "never" | "off" | "false" => Self::Never
});
choices!(SplitScans { "snapshot" => Self::Snapshot, "always" => Self::Always });

impl SettingValue for Partitions {
    fn show(&self) -> String {
        self.0.map_or_else(|| "auto".to_owned(), |count| count.to_string())
    }

    fn assign(&mut self, text: &str) -> Result<(), String> {
        self.0 = match text.parse() {
            Ok(count @ 1..=MAX_PARTITIONS) => Some(count),
            _ if text == "auto" => None,
            _ => return Err(format!("a whole number from 1 to {MAX_PARTITIONS}, or auto")),
        };
        Ok(())
    }
}

impl SettingValue for ByteCosts {
    fn show(&self) -> String {
        self.to_string()
    }

    fn assign(&mut self, text: &str) -> Result<(), String> {
        *self = Self::parse(text).ok_or(Self::EXPECTED)?;
        Ok(())
    }
}

choices!(SampleWeights {
    "auto" => Self::Auto,
    "ceiling" => Self::Ceiling,
    "heavy" => Self::Heavy,
    "exact" => Self::Exact,
    "reservoir" => Self::Reservoir
});
choices!(SampleRoot {
    "auto" => Self::Auto,
    "key" => Self::Key,
    "rowid" => Self::RowId,
    "bernoulli" => Self::Bernoulli,
    "stream" => Self::Stream
});

impl SettingValue for MemoryLimit {
    fn show(&self) -> String {
        self.to_string()
    }

    fn assign(&mut self, text: &str) -> Result<(), String> {
        *self = Self::parse(text).ok_or(Self::EXPECTED)?;
        Ok(())
    }
}

impl SettingValue for Timeout {
    fn show(&self) -> String {
        if self.0.is_zero() { "0".to_owned() } else { self.0.show() }
    }

    fn assign(&mut self, text: &str) -> Result<(), String> {
        let duration = match text.parse::<f64>() {
            Ok(milliseconds) => Duration::try_from_secs_f64(milliseconds / 1e3).ok(),
            Err(_) => humantime::parse_duration(text).ok(),
        };
        self.0 = duration.ok_or("milliseconds, a duration such as '5s' or '2min', or 0 for no limit")?;
        Ok(())
    }
}

impl SettingValue for Duration {
    fn show(&self) -> String {
        humantime::format_duration(*self).to_string()
    }

    fn assign(&mut self, text: &str) -> Result<(), String> {
        *self = humantime::parse_duration(text).map_err(|_| "a duration such as '30s' or '10 minutes'")?;
        Ok(())
    }
}
