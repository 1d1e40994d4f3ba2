//! The tree that the optimizer rewrites and the executor runs.
//!
//! Every column has a [`ColumnId`] that is unique in the plan and stays the same from its scan up to
//! the result. Expressions name columns by id, so a rule can move or reorder nodes without repairing
//! the ones above.

mod actuals;
mod columns;
mod convert;
pub(crate) mod estimate;
pub(crate) mod exprs;
mod join;
mod limit;
mod mapping;
mod monotone;
mod parallel;
mod properties;
mod ramj;
mod rank;
mod sample;
mod scan;
mod series;
pub(crate) mod values;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::logical_expr::{Expr, LogicalPlan, SortExpr};

pub(crate) use actuals::{Actuals, Details, WorkerShare};
pub(crate) use columns::{ColumnId, Columns};
pub(crate) use convert::{InputSlot, convert};
pub(crate) use join::{Join, JoinKind, JoinMethod, Shipping, Streaming};
pub(crate) use limit::{Counting, PercentOf, Placement, RowLimit, Stop};
pub(crate) use monotone::Monotone;
pub(crate) use parallel::{Crew, HeavyKey, Partitioned, Readers, Route, SplitTable, WorkerProfile};
pub(crate) use ramj::{Ramj, RamjSide};
pub(crate) use rank::{Fragment, RankJoin, Term};
pub(crate) use sample::{Branch, CellSpace, Edge, Member, RootDraw, Weighting};
pub(crate) use scan::{KeyPart, Scan, counts_query, heaviest_keys_query, indexes_led_by};
pub(crate) use series::Series;
pub(crate) use wire::QUERY_BYTES;

use crate::catalog::Source;
use crate::stats::Estimate;

pub(crate) type PlanRef = Arc<Plan>;

#[derive(Debug)]
pub(crate) struct Plan {
    pub node: Node,
    pub inputs: Vec<PlanRef>,
    /// The columns of its batches: those that the node makes, or the part of them that is used.
    pub columns: Vec<ColumnId>,
    pub estimate: Estimate,
    pub actual: Actuals,
}

#[derive(Debug, Clone)]
pub(crate) enum Node {
    Scan(Box<Scan>),
    /// Conditions that all hold.
    Filter(Vec<Expr>),
    /// Adds computed columns to its input's.
    Extend(Vec<(ColumnId, Expr)>),
    Series(Box<Series>),
    Join(Box<Join>),
    Aggregate {
        groups: Vec<(ColumnId, Expr)>,
        aggregates: Vec<(ColumnId, Expr)>,
    },
    Sort(Vec<SortExpr>),
    /// UNION ALL. `branches[i]` are the columns of input `i` that become `output`.
    Union {
        output: Vec<ColumnId>,
        branches: Vec<Vec<ColumnId>>,
        pace: Pace,
    },
    Stop(Stop),
    /// The first rows in an order, from an input already sorted by the first `presorted` keys.
    SortStop {
        order: Vec<SortExpr>,
        limit: RowLimit,
        presorted: usize,
    },
    RankJoin(Box<RankJoin>),
    /// Runs the Stop below it again, with a larger limit, when more rows are pulled.
    Restart,
    /// Works out the row count that a PERCENT means from its last input, then runs its first.
    PercentOf(PercentOf),
    /// A uniform sample of all that its input yields.
    Reservoir {
        size: RowLimit,
        seed: Option<u64>,
    },
    /// Keeps each row with the same chance.
    Bernoulli {
        chance: f64,
        seed: Option<u64>,
    },
    /// A uniform sample of a join, by drawing cells. Its first input is the plan to fall back on.
    GroupSampleJoin {
        space: Arc<CellSpace>,
        size: RowLimit,
        seed: Option<u64>,
    },
    /// The size of a join, from its cells. Its first input is the count to fall back on.
    CountCells {
        space: Arc<CellSpace>,
        counting: Counting,
        seed: Option<u64>,
    },
    /// The rows that a round of draws has found.
    Drawn {
        columns: Vec<ColumnId>,
        estimate: Estimate,
    },
    /// Evaluates its input once per statement, however often and wherever `id` is read.
    Shared {
        id: SharedId,
        columns: Vec<ColumnId>,
    },
    /// Workers run its input, in partitions whose rows together are the result.
    Gather(Crew),
    /// Below a Gather: deals the rows of all partitions out anew.
    Shuffle(Route),
    /// The leaf of one partition's plan: the rows that it is dealt, which come from `sources`.
    Received {
        feed: usize,
        columns: Vec<ColumnId>,
        sources: Vec<String>,
    },
    /// Anything else, left to DataFusion. The leaves of `template` are [`InputSlot`]s.
    Engine {
        template: Arc<LogicalPlan>,
        input_columns: Vec<Vec<ColumnId>>,
        output: Vec<ColumnId>,
    },
}

/// When the inputs of a union start.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Those of different sources all at once.
    Together,
    /// One, then two, then four at a time, since a limit above may need only the first few.
    Widening,
    /// Each when the one before has ended.
    InOrder,
    /// All at once. Each is sorted in this order, and so is the result.
    Merging(Vec<SortExpr>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum SharedId {
    /// A CTE, numbered by the binder.
    Cte(u64),
    /// A subplan that the optimizer uses twice.
    Subplan(u64),
}

/// An id that nothing else in this process has, and so nothing else in the statement.
pub(crate) fn unique_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Plan {
    pub fn new(node: Node, inputs: Vec<PlanRef>) -> PlanRef {
        let columns = node.columns(&inputs);
        let estimate = estimate::of_node(&node, &inputs);
        Arc::new(Self { node, inputs, columns, estimate, actual: Actuals::default() })
    }

    /// A node that is only to be run, and so needs no estimate.
    pub fn to_run(node: Node, inputs: Vec<PlanRef>, columns: Vec<ColumnId>) -> PlanRef {
        Arc::new(Self { node, inputs, columns, estimate: Estimate::new(0.0), actual: Actuals::default() })
    }

    pub fn scan(scan: Scan) -> PlanRef {
        Self::new(Node::Scan(Box::new(scan)), Vec::new())
    }

    pub fn join(join: Join, left: PlanRef, right: PlanRef) -> PlanRef {
        Self::new(Node::Join(Box::new(join)), vec![left, right])
    }

    /// Puts a node on top of this plan.
    pub fn under(self: &PlanRef, node: Node) -> PlanRef {
        Self::new(node, vec![self.clone()])
    }

    pub fn filtered(self: &PlanRef, conditions: Vec<Expr>) -> PlanRef {
        if conditions.is_empty() { self.clone() } else { self.under(Node::Filter(conditions)) }
    }

    pub fn extended(self: &PlanRef, definitions: Vec<(ColumnId, Expr)>) -> PlanRef {
        if definitions.is_empty() { self.clone() } else { self.under(Node::Extend(definitions)) }
    }

    /// This plan, evaluated once however often it is read.
    pub fn shared(self: &PlanRef) -> PlanRef {
        match self.node {
            Node::Shared { .. } => self.clone(),
            _ => {
                self.under(Node::Shared { id: SharedId::Subplan(unique_id()), columns: self.columns.clone() })
            }
        }
    }

    pub fn with_inputs(self: &PlanRef, inputs: Vec<PlanRef>) -> PlanRef {
        let unchanged = inputs.iter().zip(&self.inputs).all(|(new, old)| Arc::ptr_eq(new, old));
        if unchanged {
            return self.clone();
        }
        // Mixing the histograms of many fragments is too slow to repeat for nothing.
        let same_estimates =
            inputs.iter().zip(&self.inputs).all(|(new, old)| new.estimate.is_copy_of(&old.estimate));
        if matches!(self.node, Node::Union { .. }) && same_estimates {
            let (node, estimate) = (self.node.clone(), self.estimate.clone());
            return Arc::new(Self {
                columns: node.columns(&inputs),
                node,
                inputs,
                estimate,
                actual: Actuals::default(),
            });
        }
        Self::new(self.node.clone(), inputs)
    }

    /// This node with every column that it makes, though some were not used.
    pub fn with_all_columns(&self) -> PlanRef {
        Self::new(self.node.clone(), self.inputs.clone())
    }

    pub fn map_inputs(self: &PlanRef, rewrite: impl FnMut(&PlanRef) -> PlanRef) -> PlanRef {
        self.with_inputs(self.inputs.iter().map(rewrite).collect())
    }

    /// Rewrites every node, inputs first. `None` leaves a node as it is.
    pub fn rewrite_up(self: &PlanRef, rewrite: &mut dyn FnMut(&PlanRef) -> Option<PlanRef>) -> PlanRef {
        let plan = self.map_inputs(|input| input.rewrite_up(rewrite));
        rewrite(&plan).unwrap_or(plan)
    }

    /// This node and all below it.
    pub fn nodes(&self) -> Vec<&Plan> {
        let mut nodes = vec![self];
        let mut next = 0;
        while let Some(&node) = nodes.get(next) {
            nodes.extend(node.inputs.iter().map(Arc::as_ref));
            next += 1;
        }
        nodes
    }

    pub fn scans(&self) -> impl Iterator<Item = &Scan> {
        self.nodes().into_iter().filter_map(Self::as_scan)
    }

    /// The source of each scan.
    pub fn sources(&self) -> Vec<Arc<Source>> {
        self.scans().map(|scan| scan.source.clone()).collect()
    }

    /// The sources that its rows come from, also by way of other partitions.
    pub fn source_names(&self) -> impl Iterator<Item = &String> {
        self.nodes().into_iter().flat_map(|plan| match &plan.node {
            Node::Scan(scan) => std::slice::from_ref(&scan.source.name),
            Node::Received { sources, .. } => sources,
            _ => &[],
        })
    }

    pub fn input(&self) -> &PlanRef {
        &self.inputs[0]
    }

    pub fn as_scan(&self) -> Option<&Scan> {
        match &self.node {
            Node::Scan(scan) => Some(scan),
            _ => None,
        }
    }

    pub fn rows(&self) -> f64 {
        self.estimate.rows
    }

    /// Whether it has every column that `expr` uses.
    pub fn provides(&self, expr: &Expr) -> bool {
        exprs::columns_of(expr).iter().all(|column| self.columns.contains(column))
    }
}

impl Node {
    /// All the columns that this node makes from these inputs.
    pub fn columns(&self, inputs: &[PlanRef]) -> Vec<ColumnId> {
        let ids =
            |definitions: &[(ColumnId, Expr)]| definitions.iter().map(|(id, _)| *id).collect::<Vec<_>>();
        match self {
            Self::Scan(scan) => scan.columns.clone(),
            Self::Extend(definitions) => [inputs[0].columns.clone(), ids(definitions)].concat(),
            Self::Series(series) => [&inputs[0].columns[..], &[series.column]].concat(),
            Self::Join(join) => join.columns(&inputs[0].columns, &inputs[1].columns),
            Self::Aggregate { groups, aggregates } => [ids(groups), ids(aggregates)].concat(),
            Self::Union { output: columns, .. }
            | Self::Engine { output: columns, .. }
            | Self::Drawn { columns, .. }
            | Self::Received { columns, .. }
            | Self::Shared { columns, .. } => columns.clone(),
            Self::Filter(_)
            | Self::Sort(_)
            | Self::Stop(_)
            | Self::SortStop { .. }
            | Self::RankJoin(_)
            | Self::Restart
            | Self::Gather(_)
            | Self::Shuffle(_)
            | Self::PercentOf(_)
            | Self::Reservoir { .. }
            | Self::Bernoulli { .. }
            | Self::GroupSampleJoin { .. }
            | Self::CountCells { .. } => inputs[0].columns.clone(),
        }
    }

    /// The expressions that this node evaluates over its inputs.
    pub fn exprs(&self) -> Vec<&Expr> {
        match self {
            Self::Filter(conditions) => conditions.iter().collect(),
            Self::Extend(definitions) => definitions.iter().map(|(_, expr)| expr).collect(),
            Self::Series(series) => series.arguments.iter().collect(),
            Self::Join(join) => {
                join.keys.iter().flat_map(|(left, right)| [left, right]).chain(&join.filter).collect()
            }
            Self::Aggregate { groups, aggregates } => {
                groups.iter().chain(aggregates).map(|(_, expr)| expr).collect()
            }
            Self::Sort(order) | Self::SortStop { order, .. } => order.iter().map(|key| &key.expr).collect(),
            Self::Shuffle(Route::ByKey { key, .. }) => key.iter().collect(),
            Self::RankJoin(rank) => rank.order.iter().map(|key| &key.expr).collect(),
            _ => Vec::new(),
        }
    }
}
