//! Facts about a plan that answers may rest on.

use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::{JoinMethod, Node, Plan};

impl Plan {
    /// Whether running it again in the same statement gives the same rows, in some order.
    pub fn is_repeatable(&self) -> bool {
        matches!(self.node, Node::Shared { .. })
            || self.node.is_repeatable() && self.inputs.iter().all(|input| input.is_repeatable())
    }

    /// Whether a seed is to give the same rows each time, which needs them in the same order.
    pub fn is_seeded(&self) -> bool {
        self.nodes().iter().any(|plan| match &plan.node {
            Node::Reservoir { seed, .. }
            | Node::Bernoulli { seed, .. }
            | Node::GroupSampleJoin { seed, .. }
            | Node::CountCells { seed, .. } => seed.is_some(),
            _ => false,
        })
    }
}

impl Node {
    /// Whether it runs this input once, as it stands: with no keys, bounds or pace of its own.
    pub fn reads_plainly(&self, input: usize) -> bool {
        match self {
            Self::RankJoin(_)
            | Self::GroupSampleJoin { .. }
            | Self::CountCells { .. }
            | Self::Restart
            | Self::Gather(_) => false,
            Self::Engine { template, .. } => {
                !template.exists(|node| Ok(matches!(node, LogicalPlan::RecursiveQuery(_)))).unwrap_or(true)
            }
            Self::Join(join) => match &join.method {
                JoinMethod::Ramj(_) => false,
                JoinMethod::Stream(streaming) if input == 0 => !streaming.limited,
                _ => !join.ships_keys(),
            },
            _ => true,
        }
    }

    /// Whether the same input rows, in any order, give the same rows.
    pub fn is_repeatable(&self) -> bool {
        match self {
            Self::Scan(scan) => scan.is_repeatable(),
            Self::Stop(_)
            | Self::SortStop { .. }
            | Self::RankJoin(_)
            | Self::PercentOf(_)
            | Self::Reservoir { .. }
            | Self::Bernoulli { .. }
            | Self::GroupSampleJoin { .. }
            | Self::CountCells { .. } => false,
            Self::Aggregate { aggregates, .. } if !aggregates.iter().all(|(_, call)| ignores_order(call)) => {
                false
            }
            Self::Engine { template, .. } => !template.exists(|node| Ok(may_vary(node))).unwrap_or(true),
            _ => !self.exprs().into_iter().any(Expr::is_volatile),
        }
    }
}

/// A sum of floats can differ in its last bits, which is no other answer.
fn ignores_order(call: &Expr) -> bool {
    matches!(call, Expr::AggregateFunction(call) if matches!(call.func.name(), "count" | "min" | "max" | "sum" | "avg"))
}

fn may_vary(node: &LogicalPlan) -> bool {
    matches!(
        node,
        LogicalPlan::Window(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Limit(_) | LogicalPlan::Distinct(_)
    ) || node.expressions().iter().any(Expr::is_volatile)
}
