//! What a worker is sent: the part of a plan between two shuffles. Sources are in it by name alone.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, SortExpr};
use ladle_adapters::{Expr as SourceExpr, SharedSnapshot, SourceQuery, Table};
use serde::{Deserialize, Serialize};

use super::portable::{self, Portable};
use crate::error::{Error, Result};
use crate::optimizer::MOST_REGION_LEVELS;
use crate::plan::{
    ColumnId, Columns, Crew, Join, JoinKind, JoinMethod, Node, Pace, Partitioned, Route, RowLimit, SplitTable,
};
use crate::stack::Room;

/// For encoding, decoding and running any stage.
pub(super) fn room() -> Room {
    Room::for_levels(2 * MOST_REGION_LEVELS, 2 * portable::MOST_LEVELS)
}

/// What the stages below one Gather have in common.
#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub crew: Crew,
    /// Of each column, by id.
    pub types: Vec<DataType>,
    /// The operators that share the memory limit on one worker.
    pub holders: usize,
    pub sources: Vec<JobSource>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct JobSource {
    pub name: String,
    /// The workers that read it.
    pub readers: Vec<usize>,
    pub tables: Vec<Arc<Table>>,
    pub snapshot: Option<SharedSnapshot>,
}

impl Job {
    pub fn columns(&self) -> Columns {
        let mut columns = Columns::default();
        for data_type in &self.types {
            columns.add("", data_type.clone());
        }
        columns
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Stage {
    pub job: Arc<Job>,
    pub root: Step,
    /// What its [`Operator::Received`] steps read.
    pub feeds: Vec<Inflow>,
    /// Which of its columns go to which of so many partitions.
    pub columns: Vec<ColumnId>,
    pub route: StageRoute,
    pub destinations: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Inflow {
    Scan(Box<SharedScan>),
    /// The node's child at this position.
    Shuffle {
        child: usize,
        columns: Vec<ColumnId>,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) struct SharedScan {
    pub source: String,
    pub query: SourceQuery,
    pub columns: Vec<ColumnId>,
    pub portions: Vec<Portion>,
}

/// The rows of a scan that one worker reads.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Portion {
    pub worker: usize,
    pub filters: Vec<SourceExpr>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Step {
    /// Its place among the nodes of the Gather.
    pub number: usize,
    pub operator: Operator,
    pub columns: Vec<ColumnId>,
    pub inputs: Vec<Step>,
}

type Definitions = Vec<(ColumnId, Portable)>;

/// The kinds of [`Node`] that run on workers.
#[derive(Serialize, Deserialize)]
pub(super) enum Operator {
    Received {
        feed: usize,
        sources: Vec<String>,
    },
    Filter(Vec<Portable>),
    Extend(Definitions),
    Join {
        kind: JoinKind,
        keys: [Vec<Portable>; 2],
        filter: Vec<Portable>,
        nulls_match: bool,
        build_left: bool,
    },
    Aggregate {
        groups: Definitions,
        aggregates: Definitions,
    },
    Union {
        output: Vec<ColumnId>,
        branches: Vec<Vec<ColumnId>>,
    },
    /// Each key is followed by whether it ascends and whether NULLs come first.
    SortStop {
        order: Vec<(Portable, bool, bool)>,
        rows: u64,
    },
}

impl Operator {
    pub fn of(node: &Node) -> Result<Self> {
        let defined = |all: &[(ColumnId, Expr)]| {
            all.iter().map(|(id, expr)| Ok((*id, Portable::of(expr)?))).collect::<Result<_>>()
        };
        Ok(match node {
            Node::Filter(conditions) => Self::Filter(Portable::of_all(conditions)?),
            Node::Extend(definitions) => Self::Extend(defined(definitions)?),
            Node::Join(join) => Self::Join {
                kind: join.kind,
                keys: [Portable::of_all(&join.key_of(0))?, Portable::of_all(&join.key_of(1))?],
                filter: Portable::of_all(&join.filter)?,
                nulls_match: join.nulls_match,
                build_left: matches!(
                    join.method,
                    JoinMethod::Hash { build_left: true }
                        | JoinMethod::Partitioned(Partitioned { build_left: true, .. })
                ),
            },
            Node::Aggregate { groups, aggregates } => {
                Self::Aggregate { groups: defined(groups)?, aggregates: defined(aggregates)? }
            }
            Node::Union { output, branches, .. } => {
                Self::Union { output: output.clone(), branches: branches.clone() }
            }
            Node::SortStop { order, limit: RowLimit::Rows(rows), presorted: 0 } => {
                let order = order.iter().map(|key| Ok((Portable::of(&key.expr)?, key.asc, key.nulls_first)));
                Self::SortStop { order: order.collect::<Result<_>>()?, rows: *rows }
            }
            _ => return Err(Error::internal("workers were given an operator that they cannot run")),
        })
    }

    pub fn node(&self, columns: &[ColumnId]) -> Result<Node> {
        let defined =
            |all: &Definitions| all.iter().map(|(id, expr)| Ok((*id, expr.expr()?))).collect::<Result<_>>();
        Ok(match self {
            Self::Received { feed, sources } => {
                Node::Received { feed: *feed, columns: columns.to_vec(), sources: sources.clone() }
            }
            Self::Filter(conditions) => Node::Filter(Portable::all_exprs(conditions)?),
            Self::Extend(definitions) => Node::Extend(defined(definitions)?),
            Self::Join { kind, keys: [left, right], filter, nulls_match, build_left } => {
                Node::Join(Box::new(Join {
                    kind: *kind,
                    keys: Portable::all_exprs(left)?.into_iter().zip(Portable::all_exprs(right)?).collect(),
                    filter: Portable::all_exprs(filter)?,
                    nulls_match: *nulls_match,
                    method: JoinMethod::Hash { build_left: *build_left },
                }))
            }
            Self::Aggregate { groups, aggregates } => {
                Node::Aggregate { groups: defined(groups)?, aggregates: defined(aggregates)? }
            }
            Self::Union { output, branches } => {
                Node::Union { output: output.clone(), branches: branches.clone(), pace: Pace::Together }
            }
            Self::SortStop { order, rows } => {
                let order = order.iter().map(|(key, ascends, nulls_first)| {
                    Ok(SortExpr::new(key.expr()?, *ascends, *nulls_first))
                });
                Node::SortStop {
                    order: order.collect::<Result<_>>()?,
                    limit: RowLimit::Rows(*rows),
                    presorted: 0,
                }
            }
        })
    }
}

/// A [`Route`].
#[derive(Serialize, Deserialize)]
pub(super) enum StageRoute {
    ByKey { key: Vec<Portable>, nulls_match: bool, input: usize, table: Arc<SplitTable> },
    ToAll,
    ToAny,
}

impl StageRoute {
    pub fn of(route: &Route) -> Result<Self> {
        Ok(match route.clone() {
            Route::ByKey { key, nulls_match, input, table } => {
                Self::ByKey { key: Portable::of_all(&key)?, nulls_match, input, table }
            }
            Route::ToAll => Self::ToAll,
            Route::ToAny => Self::ToAny,
        })
    }

    pub fn route(&self) -> Result<Route> {
        Ok(match self {
            Self::ByKey { key, nulls_match, input, table } => Route::ByKey {
                key: Portable::all_exprs(key)?,
                nulls_match: *nulls_match,
                input: *input,
                table: table.clone(),
            },
            Self::ToAll => Route::ToAll,
            Self::ToAny => Route::ToAny,
        })
    }
}
