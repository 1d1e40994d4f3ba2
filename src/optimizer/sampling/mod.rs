//! Designs the cell space for a plan: which join trees it is made of, where each is rooted and how
//! its keys are weighed. Both samples and PERCENT counts draw from such a space.
//!
//! `shape` takes the plan apart, `rooting` hangs a tree from one table, and `weighing` prices it.
//! Nothing here depends on what is cached, so a seed picks the same rows cold or warm.

mod late_columns;
mod rooting;
mod shape;
mod weighing;

use std::sync::Arc;

use arrow::datatypes::DataType;

pub(super) use late_columns::defer_wide_columns;

use super::Optimizer;
use super::plan_samples::whole_cost;
use crate::plan::{Branch, CellSpace, JoinKind, Node, Plan, PlanRef, Weighting};
use crate::settings::{SampleRoot, SampleWeights};
use rooting::Rooted;
use shape::Shape;
use weighing::{Weighed, Weigher};

/// Every leaf is tried as the root, so the search grows with the fourth power of their number.
const MAX_LEAVES: usize = 48;

pub(super) struct Design {
    space: CellSpace,
    /// The inputs of the node, but for its first.
    inputs: Vec<PlanRef>,
    pub cost: f64,
    /// The cost with exact weights throughout.
    pub exact_cost: f64,
    /// The rows fetched for each that is kept.
    pub waste: f64,
    /// Whether every cell is a row once all weights are exact.
    pub has_no_sieve: bool,
}

impl Design {
    /// The node that draws from this space. Its first input is `fallback`, which costs `fallback_cost`.
    pub fn into_plan(
        mut self,
        node: impl FnOnce(Arc<CellSpace>) -> Node,
        fallback: PlanRef,
        fallback_cost: f64,
    ) -> PlanRef {
        self.space.retry_exact &= self.exact_cost < fallback_cost;
        let next_cost = if self.space.retry_exact { self.exact_cost } else { fallback_cost };
        self.space.draw_budget *= (next_cost / self.cost).max(2.5);
        Plan::new(node(Arc::new(self.space)), std::iter::once(fallback).chain(self.inputs).collect())
    }
}

/// Whether a setting asks for a certain way to draw, whatever it costs.
pub(super) fn is_forced(optimizer: &Optimizer) -> bool {
    optimizer.settings.sample_weights != SampleWeights::Auto
        || optimizer.settings.sample_root != SampleRoot::Auto
}

/// Marks the parts of `plan` that must not be evaluated twice, as a fallback would.
pub(super) fn share_unrepeatable(plan: &PlanRef) -> PlanRef {
    match &plan.node {
        _ if plan.is_repeatable() => plan.clone(),
        Node::Filter(_) | Node::Extend(_) | Node::Join(_) | Node::Union { .. }
            if plan.node.is_repeatable() =>
        {
            plan.map_inputs(share_unrepeatable)
        }
        _ => plan.shared(),
    }
}

/// The cheapest space from which `wanted` rows of the repeatable `plan` can be drawn. `None` if
/// every table would have to be read whole.
pub(super) fn design(
    optimizer: &mut Optimizer,
    plan: &PlanRef,
    wanted: f64,
    seeded: bool,
    counting: bool,
) -> Option<Design> {
    if optimizer.settings.sample_weights == SampleWeights::Reservoir {
        return None;
    }
    let is_left_join = |plan: &&Plan| matches!(&plan.node, Node::Join(join) if join.kind == JoinKind::Left);
    let left_joins = plan.nodes().into_iter().filter(is_left_join).count();
    let split = (1..=shape::MAX_SPLIT_JOINS)
        .contains(&left_joins)
        .then(|| shape::without_left_joins(plan, optimizer.columns));
    let rows = plan.rows().max(1.0);
    let weigher = Weigher { settings: optimizer.settings, share: (wanted / rows).min(1.0), seeded, counting };
    let designs = std::iter::once(plan.clone())
        .chain(split)
        .filter_map(|form| design_as(optimizer, &form, &weigher, wanted, rows));
    designs.min_by(|a, b| a.cost.total_cmp(&b.cost))
}

fn design_as(
    optimizer: &mut Optimizer,
    plan: &PlanRef,
    weigher: &Weigher,
    wanted: f64,
    rows: f64,
) -> Option<Design> {
    let shapes = shape::of(optimizer, plan);
    shapes.iter().all(|shape| shape.leaves.len() <= MAX_LEAVES).then_some(())?;
    let space = CellSpace { branches: Vec::new(), rows, draw_budget: 0.0, retry_exact: false };
    let mut design =
        Design { space, inputs: Vec::new(), cost: 0.0, exact_cost: 0.0, waste: 0.0, has_no_sieve: true };
    for shape in &shapes {
        let roots = (0..shape.leaves.len()).filter_map(|root| Rooted::at(shape, root, optimizer.columns));
        let weighed =
            weighing::choose(roots.flat_map(|rooted| weigher.options(rooted)).collect(), weigher.seeded)?;
        design.add_branch(optimizer, shape, weighed, wanted);
    }
    let members: Vec<_> = design.space.branches.iter().flat_map(|branch| &branch.members).collect();
    let draws = members.iter().any(|member| member.weighting != Weighting::Loaded);
    (draws || (is_forced(optimizer) && (members.len() > 1 || !design.has_no_sieve))).then_some(design)
}

impl Design {
    fn add_branch(&mut self, optimizer: &mut Optimizer, shape: &Shape, weighed: Weighed, wanted: f64) {
        let Weighed { rooted, mut members, root_draw, draws, .. } = weighed;
        for (member, plan) in members.iter_mut().zip(&rooted.plans) {
            self.inputs.push(plan.clone());
            member.input = self.inputs.len();
        }
        let draw_number = optimizer.columns.add("draw", DataType::UInt32);
        let columns =
            rooted.plans.iter().flat_map(|plan| plan.columns.iter().copied()).chain([draw_number]).collect();
        let estimate = rooted.estimate.scaled_to(rooted.estimate.rows * (wanted / self.space.rows).min(1.0));
        let sieve = shape.sieve(Plan::new(Node::Drawn { columns, estimate }, Vec::new()), &rooted.is_edge);
        self.has_no_sieve &=
            sieve.nodes().iter().all(|plan| matches!(plan.node, Node::Drawn { .. } | Node::Extend(_)));
        let sieve_cost = whole_cost(optimizer, &sieve);
        self.inputs.push(sieve);
        self.space.retry_exact |=
            members.iter().any(|member| member.weighting != member.exact_weighting) && members.len() > 1;
        self.space.branches.push(Branch { members, root_draw, sieve: self.inputs.len(), draw_number });
        self.space.draw_budget += draws;
        self.cost += weighed.cost + sieve_cost;
        self.exact_cost += weighed.exact_cost + sieve_cost;
        self.waste += weighed.rows_fetched / wanted.max(1.0);
    }
}
