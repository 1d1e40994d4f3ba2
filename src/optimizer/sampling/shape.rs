//! Takes a plan apart into tables to join, and steps that keep or drop each joined row.

use std::collections::HashMap;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Case, Expr, lit};

use crate::optimizer::key_shipping::shippable;
use crate::optimizer::push_filters::filtered_scan;
use crate::optimizer::{Optimizer, fold_joins, to_source};
use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Pace, Plan, PlanRef, exprs, values};

/// Joining unions multiplies their branches. Past this, a union is read whole instead.
const MAX_BRANCHES: usize = 512;
/// Each left join that is split doubles the branches.
pub(super) const MAX_SPLIT_JOINS: usize = 4;

/// The cross product of the leaves, passed through the steps in order.
#[derive(Clone)]
pub(super) struct Shape {
    pub leaves: Vec<Leaf>,
    steps: Vec<Step>,
    /// Computed columns that have the value of a leaf's column.
    aliases: HashMap<ColumnId, ColumnId>,
}

#[derive(Clone)]
pub(super) struct Leaf {
    pub plan: PlanRef,
    /// If it is the right side of a left join: the other side's key columns, each with its own.
    pub outer_key: Option<Vec<(ColumnId, ColumnId)>>,
}

#[derive(Clone)]
enum Step {
    Filter(Vec<Expr>),
    Extend(Vec<(ColumnId, Expr)>),
    /// A join that yields at most one row for each.
    Join(Join, PlanRef),
}

/// An equality of two leaves' columns, and the condition that it comes from.
pub(super) struct Equality<'a> {
    pub columns: (ColumnId, ColumnId),
    pub condition: &'a Expr,
}

/// One shape for each branch of the unions in `plan`.
pub(super) fn of(optimizer: &mut Optimizer, plan: &PlanRef) -> Vec<Shape> {
    split(optimizer, plan).unwrap_or_else(|| {
        let plan = fold_joins::apply(optimizer, plan);
        let (plan, local) = match filtered_scan(&plan) {
            Some((scan, local)) => (Plan::scan(scan.clone()), local.to_vec()),
            None => (plan, Vec::new()),
        };
        let leaves = vec![Leaf { plan, outer_key: None }];
        vec![Shape { leaves, steps: vec![Step::Filter(local)], aliases: HashMap::new() }]
    })
}

/// `plan` with each left join as a union of its matches and its unmatched rows. Any left join can be
/// drawn from that way, and its matches can be rooted on the right.
pub(super) fn without_left_joins(plan: &PlanRef, columns: &Columns) -> PlanRef {
    let within = |input: &PlanRef| without_left_joins(input, columns);
    match &plan.node {
        Node::Join(join) if join.kind == JoinKind::Left && !join.nulls_match && !join.keys.is_empty() => {
            let (left, right) = (within(plan.input()), &plan.inputs[1]);
            let null =
                |id: &ColumnId| Some((*id, lit(ScalarValue::try_new_null(columns.data_type(*id)).ok()?)));
            let Some(nulls) = right.columns.iter().map(null).collect() else {
                return plan.clone();
            };
            let as_kind =
                |kind, right| Plan::join(Join { kind, ..join.as_ref().clone() }, left.clone(), right);
            let parts = vec![
                as_kind(JoinKind::Inner, within(right)),
                as_kind(JoinKind::Anti, right.clone()).extended(nulls),
            ];
            let output = plan.columns.clone();
            Plan::new(Node::Union { branches: vec![output.clone(); 2], output, pace: Pace::Together }, parts)
        }
        Node::Join(join) if join.kind != JoinKind::Full && !join.is_plain_inner() => {
            plan.with_inputs(vec![within(plan.input()), plan.inputs[1].clone()])
        }
        Node::Join(join) if join.is_plain_inner() => plan.map_inputs(within),
        Node::Filter(_) | Node::Extend(_) | Node::Union { .. } => plan.map_inputs(within),
        _ => plan.clone(),
    }
}

fn split(optimizer: &mut Optimizer, plan: &PlanRef) -> Option<Vec<Shape>> {
    let with_step = |shapes: Vec<Shape>, step: Step, columns: &Columns| {
        shapes.into_iter().map(|shape| shape.then(step.clone(), columns)).collect()
    };
    match &plan.node {
        // A HAVING condition goes to the source with its grouping.
        Node::Filter(conditions) if !matches!(plan.input().node, Node::Aggregate { .. }) => {
            Some(with_step(of(optimizer, plan.input()), Step::Filter(conditions.clone()), optimizer.columns))
        }
        Node::Extend(definitions) => {
            Some(with_step(of(optimizer, plan.input()), Step::Extend(definitions.clone()), optimizer.columns))
        }
        Node::Sort(_) => Some(of(optimizer, plan.input())),
        Node::Union { output, branches, .. } => {
            let mut shapes = Vec::new();
            for (input, own) in plan.inputs.iter().zip(branches) {
                let renamed = output.iter().zip(own).filter(|(new, old)| new != old);
                let renaming = renamed.map(|(new, old)| (*new, old.expr())).collect();
                shapes.extend::<Vec<_>>(with_step(
                    of(optimizer, input),
                    Step::Extend(renaming),
                    optimizer.columns,
                ));
            }
            (shapes.len() <= MAX_BRANCHES).then_some(shapes)
        }
        Node::Join(join) if join.is_plain_inner() => {
            let (lefts, rights) = (of(optimizer, &plan.inputs[0]), of(optimizer, &plan.inputs[1]));
            let pairs = lefts.iter().flat_map(|left| rights.iter().map(|right| left.beside(right)));
            (lefts.len() * rights.len() <= MAX_BRANCHES)
                .then(|| with_step(pairs.collect(), Step::Filter(join.conditions()), optimizer.columns))
        }
        Node::Join(join) if join.kind == JoinKind::Left => {
            let right = fold_joins::apply(optimizer, &plan.inputs[1]);
            let lefts = of(optimizer, &plan.inputs[0]);
            lefts.into_iter().map(|left| left.left_joined(join, &right, optimizer.columns)).collect()
        }
        Node::Join(join) if !matches!(join.kind, JoinKind::Inner | JoinKind::Full) => {
            let right = fold_joins::apply(optimizer, &plan.inputs[1]);
            let key: Vec<_> = join.keys.iter().map(|(_, own)| own.clone()).collect();
            // What cannot be looked up is read once, not in every round.
            let takes_keys = join.can_stream() && shippable(&right, &key, optimizer.columns, 0.0).is_some();
            let step = Step::Join(join.as_ref().clone(), if takes_keys { right } else { right.shared() });
            Some(with_step(of(optimizer, plan.input()), step, optimizer.columns))
        }
        _ => None,
    }
}

impl Shape {
    fn then(mut self, step: Step, columns: &Columns) -> Self {
        if let Step::Extend(definitions) = &step {
            let aliases: Vec<_> = definitions
                .iter()
                .filter_map(|(id, expr)| Some((*id, self.key_column(expr, columns)?)))
                .collect();
            self.aliases.extend(aliases);
        }
        self.steps.push(step);
        self
    }

    fn beside(&self, other: &Self) -> Self {
        let mut both = self.clone();
        both.leaves.extend(other.leaves.iter().cloned());
        both.steps.extend(other.steps.iter().cloned());
        both.aliases.extend(&other.aliases);
        both
    }

    fn left_joined(mut self, join: &Join, right: &PlanRef, columns: &Columns) -> Option<Self> {
        let pair = |(left, own): &(Expr, Expr)| {
            let own = exprs::underlying_column(own, columns)
                .filter(|own| values::is_key_type(columns.data_type(*own)))?;
            Some((self.key_column(left, columns)?, own))
        };
        let key = join.keys.iter().map(pair).collect::<Option<Vec<_>>>().filter(|key| {
            let one_parent = key.iter().all(|(left, _)| self.leaf_of(*left) == self.leaf_of(key[0].0));
            !key.is_empty() && one_parent && join.filter.is_empty() && !join.nulls_match
        });
        // Computing a view's columns after the join leaves a table that can be asked for single keys.
        if let (Some(pairs), Node::Extend(definitions)) = (&key, &right.node)
            && right.node.is_repeatable()
            && pairs.iter().all(|(_, own)| right.input().columns.contains(own))
        {
            let matched = Box::new(pairs[0].1.expr().is_not_null());
            let if_matched = |(id, value): &(ColumnId, Expr)| {
                (*id, Expr::Case(Case::new(None, vec![(matched.clone(), Box::new(value.clone()))], None)))
            };
            let step = Step::Extend(definitions.iter().map(if_matched).collect());
            return Some(self.left_joined(join, right.input(), columns)?.then(step, columns));
        }
        if key.is_some() {
            self.leaves.push(Leaf { plan: right.clone(), outer_key: key });
            return Some(self);
        }
        let (scan, _) = filtered_scan(right)?;
        let translate =
            |(_, own): &(Expr, Expr)| to_source::expr(exprs::without_widening(own, columns), scan, columns);
        let at_most_one = !join.nulls_match
            && scan.is_unique_on(&join.keys.iter().filter_map(translate).collect::<Vec<_>>());
        at_most_one.then(|| self.then(Step::Join(join.clone(), right.clone()), columns))
    }

    pub fn leaf_of(&self, column: ColumnId) -> Option<usize> {
        self.leaves.iter().position(|leaf| leaf.plan.columns.contains(&column))
    }

    /// The leaf's column that has the value of `expr`, if it can be a key.
    fn key_column(&self, expr: &Expr, columns: &Columns) -> Option<ColumnId> {
        let column = exprs::underlying_column(expr, columns)?;
        let column = self.aliases.get(&column).copied().unwrap_or(column);
        (self.leaf_of(column).is_some() && values::is_key_type(columns.data_type(column))).then_some(column)
    }

    /// The conditions that can be edges between leaves that are never missing.
    pub fn equalities(&self, columns: &Columns) -> Vec<Equality<'_>> {
        let conditions = self.steps.iter().flat_map(|step| match step {
            Step::Filter(conditions) => conditions.as_slice(),
            _ => &[],
        });
        let inner = |expr| {
            let column = self.key_column(expr, columns)?;
            self.leaves[self.leaf_of(column)?].outer_key.is_none().then_some(column)
        };
        let equality = |condition| {
            let (left, right) = exprs::as_equality(condition)?;
            Some(Equality { columns: (inner(left)?, inner(right)?), condition })
        };
        conditions.filter_map(equality).collect()
    }

    /// The steps over `joined`, without the conditions that its rows are known to pass.
    pub fn sieve(&self, joined: PlanRef, passed: &[Expr]) -> PlanRef {
        self.steps.iter().fold(joined, |plan, step| match step {
            Step::Filter(conditions) => plan.filtered(
                conditions.iter().filter(|condition| !passed.contains(condition)).cloned().collect(),
            ),
            Step::Extend(definitions) => plan.extended(definitions.clone()),
            Step::Join(join, right) => Plan::join(join.clone(), plan, right.clone()),
        })
    }
}
