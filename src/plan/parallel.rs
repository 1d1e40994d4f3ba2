//! Work in partitions, on one machine or on workers.

use std::sync::Arc;

use datafusion::logical_expr::Expr;
use ladle_adapters::Expr as SourceExpr;
use serde::{Deserialize, Serialize};

use super::Join;

/// A hash join whose inputs are dealt into partitions, each of which is joined by itself.
#[derive(Debug, Clone)]
pub(crate) struct Partitioned {
    pub partitions: usize,
    pub build_left: bool,
    pub table: Arc<SplitTable>,
}

impl Partitioned {
    /// By plain hashing, until it is balanced.
    pub fn new(partitions: usize) -> Self {
        Self { partitions, build_left: false, table: Arc::default() }
    }
}

/// Where the rows of a join's heavy keys go. All other keys are hashed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct SplitTable {
    pub heavy: Vec<HeavyKey>,
}

/// A key is known by its hash. Another with the same hash goes the same way, which changes no answer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HeavyKey {
    pub hash: u64,
    /// The input whose rows take turns over `places`. Each row of the other goes to all of them.
    pub spread_input: usize,
    /// The partition of each of its virtual processors.
    pub places: Vec<usize>,
}

/// Which partitions get a row.
#[derive(Debug, Clone)]
pub(crate) enum Route {
    ByKey {
        key: Vec<Expr>,
        /// If not, a row with a NULL in its key may go anywhere.
        nulls_match: bool,
        /// Which input of a join this is, for `table`.
        input: usize,
        table: Arc<SplitTable>,
    },
    ToAll,
    ToAny,
}

impl Route {
    pub fn hashing(key: Vec<Expr>, nulls_match: bool) -> Self {
        Self::ByKey { key, nulls_match, input: 0, table: Arc::default() }
    }

    pub fn of_join(join: &Join, input: usize, table: &Arc<SplitTable>) -> Self {
        Self::ByKey { key: join.key_of(input), nulls_match: join.nulls_match, input, table: table.clone() }
    }
}

/// A worker, as it has described itself.
#[derive(Debug, Clone)]
pub(crate) struct WorkerProfile {
    pub address: String,
    pub cores: usize,
    /// In lower case.
    pub sources: Vec<String>,
}

/// Where the plan below a Gather runs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Crew {
    pub addresses: Vec<String>,
    /// A worker runs one task of each stage. A lone worker runs two, since datafusion-distributed would keep a
    /// plan of single tasks on the coordinator.
    pub tasks: usize,
    pub partitions_per_task: usize,
}

impl Crew {
    pub fn partitions(&self) -> usize {
        self.tasks * self.partitions_per_task
    }

    #[cfg(feature = "cluster")]
    pub fn worker_of(&self, task: usize) -> usize {
        task % self.addresses.len()
    }
}

/// The workers that read a scan, by their positions in the [`Crew`].
#[derive(Debug, Clone)]
pub(crate) struct Readers {
    pub workers: Vec<usize>,
    /// With several, the column of which each reads a range.
    pub key: Option<SourceExpr>,
}
