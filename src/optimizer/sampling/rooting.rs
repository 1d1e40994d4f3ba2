//! Hangs the leaves of a shape from one of them, as a tree.

use std::collections::HashMap;

use datafusion::logical_expr::Expr;
use ladle_adapters::JoinKind;

use super::shape::Shape;
use crate::plan::{ColumnId, Columns, Edge, Node, Plan, PlanRef};
use crate::stats::Estimate;

#[derive(Clone)]
pub(super) struct Rooted {
    /// The root first, and every leaf after its parent.
    pub plans: Vec<PlanRef>,
    pub edges: Vec<Option<Edge>>,
    /// The estimated rows of the join of each leaf with all before it.
    pub rows_so_far: Vec<f64>,
    /// Of the whole tree.
    pub estimate: Estimate,
    /// The estimated rows that also pass the sieve.
    pub result_rows: f64,
    /// The conditions that the edges enforce. Those that close a cycle are not among them.
    pub is_edge: Vec<Expr>,
}

impl Rooted {
    /// `None` if the leaf is the side of a left join that may be missing.
    pub fn at(shape: &Shape, root: usize, columns: &Columns) -> Option<Self> {
        let root_plan = Some(&shape.leaves[root]).filter(|leaf| leaf.outer_key.is_none())?.plan.clone();
        let equalities = shape.equalities(columns);
        let mut equal = Partition::default();
        equalities.iter().for_each(|equality| equal.join(equality.columns));
        let (mut placed, mut enforced) = (vec![root], Partition::default());
        let mut tree = Self {
            rows_so_far: vec![root_plan.rows()],
            estimate: root_plan.estimate.clone(),
            plans: vec![root_plan],
            edges: vec![None],
            result_rows: 0.0,
            is_edge: Vec::new(),
        };
        while placed.len() < shape.leaves.len() {
            let rest = (0..shape.leaves.len()).filter(|leaf| !placed.contains(leaf));
            let candidates = rest.filter_map(|leaf| {
                let edge = tree.edge_to(shape, leaf, &placed, &equal)?;
                let on: Vec<_> =
                    edge.parent_key.iter().zip(&edge.key).map(|(parent, own)| (parent.0, own.0)).collect();
                let kind = if edge.optional { JoinKind::Left } else { JoinKind::Inner };
                let estimate = tree.estimate.join(&shape.leaves[leaf].plan.estimate, kind, &on);
                Some((leaf, edge, estimate))
            });
            // The joins that drop most rows come first, so that later ones look fewer keys up.
            let rank = |(_, edge, estimate): &(usize, Edge, Estimate)| {
                (edge.key.is_empty(), estimate.rows / edge.fanout)
            };
            let (leaf, edge, estimate) = candidates
                .min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(std::cmp::Ordering::Equal))?;
            if !edge.optional {
                edge.parent_key
                    .iter()
                    .zip(&edge.key)
                    .for_each(|(parent, own)| enforced.join((*parent, *own)));
            }
            placed.push(leaf);
            tree.plans.push(shape.leaves[leaf].plan.clone());
            tree.edges.push(Some(edge));
            tree.rows_so_far.push(estimate.rows);
            tree.estimate = estimate;
        }
        // `x = x` is no edge: it still has to drop NULLs.
        let holds = |(left, right): (ColumnId, ColumnId)| left != right && enforced.are_equal(left, right);
        tree.is_edge = equalities
            .iter()
            .filter(|equality| holds(equality.columns))
            .map(|equality| equality.condition.clone())
            .collect();
        let columns = tree.plans.iter().flat_map(|plan| plan.columns.iter().copied()).collect();
        let joined = Plan::new(Node::Drawn { columns, estimate: tree.estimate.clone() }, Vec::new());
        tree.result_rows = shape.sieve(joined, &tree.is_edge).rows().min(tree.estimate.rows);
        Some(tree)
    }

    /// The edge from the placed leaf that shares most key columns with `leaf`, nearest the root.
    /// A leaf that shares none is joined to the root on the empty key.
    fn edge_to(&self, shape: &Shape, leaf: usize, placed: &[usize], equal: &Partition) -> Option<Edge> {
        let own = &shape.leaves[leaf];
        let (parent, pairs) = match &own.outer_key {
            Some(key) => {
                (placed.iter().position(|parent| Some(*parent) == shape.leaf_of(key[0].0))?, key.clone())
            }
            None => {
                let shared_with = |parent: &PlanRef| {
                    let partner = |column: &ColumnId| {
                        parent.columns.iter().find(|other| equal.are_equal(**other, *column)).copied()
                    };
                    own.plan
                        .columns
                        .iter()
                        .filter_map(|column| Some((partner(column)?, *column)))
                        .collect::<Vec<_>>()
                };
                let options = self.plans.iter().map(shared_with).enumerate();
                options.min_by_key(|(_, pairs)| std::cmp::Reverse(pairs.len()))?
            }
        };
        let mut pairs = pairs;
        // Edges on the same parent columns must list them alike to share their heavy keys.
        pairs.sort_unstable();
        let (parent_key, key): (Vec<_>, Vec<ColumnId>) = pairs.into_iter().unzip();
        let distinct = own.plan.estimate.distinct(&key.iter().map(|id| id.0).collect::<Vec<_>>());
        let fanout = (own.plan.rows() / distinct.max(1.0)).max(1.0);
        Some(Edge { parent, parent_key, key, optional: own.outer_key.is_some(), fanout })
    }
}

/// Sets of columns that are equal.
#[derive(Default)]
struct Partition(HashMap<ColumnId, ColumnId>);

impl Partition {
    fn leader(&self, mut column: ColumnId) -> ColumnId {
        while let Some(next) = self.0.get(&column) {
            column = *next;
        }
        column
    }

    fn join(&mut self, (left, right): (ColumnId, ColumnId)) {
        if !self.are_equal(left, right) {
            self.0.insert(self.leader(left), self.leader(right));
        }
    }

    fn are_equal(&self, left: ColumnId, right: ColumnId) -> bool {
        self.leader(left) == self.leader(right)
    }
}
