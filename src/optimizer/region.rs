//! A run of inner joins, taken apart so that its inputs can be joined in any order.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::{cost, push_filters};
use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Plan, PlanRef, exprs, values};

pub(super) struct Region {
    pub leaves: Vec<PlanRef>,
    pub classes: Vec<EqualColumns>,
    /// The conditions on several leaves that are not equalities of columns.
    others: Vec<Expr>,
}

/// Columns that are equal in every row of the result, so that any two can be joined.
#[derive(Clone)]
pub(super) struct EqualColumns {
    pub members: Vec<ColumnId>,
    /// A type that holds the values of all of them.
    data_type: DataType,
}

impl Region {
    /// `None` unless `plan` is an inner join, or a filter on one.
    pub fn of(plan: &PlanRef, columns: &Columns) -> Option<Self> {
        if !is_region(plan) {
            return None;
        }
        let (mut leaves, mut conditions) = (Vec::new(), Vec::new());
        flatten(plan, &mut leaves, &mut conditions);
        let mut region = Self { leaves, classes: Vec::new(), others: Vec::new() };
        for condition in conditions {
            match region.leaves.iter_mut().find(|leaf| leaf.provides(&condition)) {
                Some(leaf) => *leaf = push_filters::filter(leaf, &[condition], columns),
                None if merge_into(&mut region.classes, &condition, columns) => {}
                None => region.others.push(condition),
            }
        }
        // A join compares one member from each side, so members within a leaf must already agree.
        for leaf in &mut region.leaves {
            for class in &region.classes {
                let own: Vec<_> =
                    class.members.iter().filter(|member| leaf.columns.contains(member)).collect();
                let equal =
                    |pair: &[&ColumnId]| class.key(*pair[0], columns).eq(class.key(*pair[1], columns));
                if own.len() > 1 {
                    *leaf =
                        push_filters::filter(leaf, &own.windows(2).map(equal).collect::<Vec<_>>(), columns);
                }
            }
        }
        Some(region)
    }

    /// The joins among some of the leaves.
    pub fn with_leaves(&self, leaves: Vec<PlanRef>) -> Self {
        Self { leaves, classes: self.classes.clone(), others: self.others.clone() }
    }

    /// The columns that the leaves are joined on.
    pub fn columns_used(&self) -> HashSet<ColumnId> {
        let equal = self.classes.iter().flat_map(|class| class.members.iter().copied());
        equal.chain(self.others.iter().flat_map(exprs::columns_of)).collect()
    }

    /// The join of two plans that are each made of some of the leaves.
    pub fn join_between(&self, left: &Plan, right: &Plan, columns: &Columns) -> Join {
        let mut keys: Vec<_> = self
            .classes
            .iter()
            .filter_map(|class| {
                let (left, right) = (class.member_in(left)?, class.member_in(right)?);
                let same_type = columns.data_type(left) == columns.data_type(right);
                Some(if same_type {
                    (left.expr(), right.expr())
                } else {
                    (class.key(left, columns), class.key(right, columns))
                })
            })
            .collect();
        let mut filter = Vec::new();
        let is_here = |condition: &Expr| {
            let used = exprs::columns_of(condition);
            used.iter().all(|id| left.columns.contains(id) || right.columns.contains(id))
                && !left.provides(condition)
                && !right.provides(condition)
        };
        for condition in self.others.iter().filter(|condition| is_here(condition)) {
            match exprs::as_equality(condition)
                .filter(|(a, b)| is_hashable(&columns.type_of(a), &columns.type_of(b)))
            {
                Some((a, b)) if left.provides(a) && right.provides(b) => keys.push((a.clone(), b.clone())),
                Some((a, b)) if left.provides(b) && right.provides(a) => keys.push((b.clone(), a.clone())),
                _ => filter.push(condition.clone()),
            }
        }
        Join::new(JoinKind::Inner, keys, filter)
    }

    /// The leaves joined again, each to those before it, with a cross join only where none is connected.
    pub fn rejoin(mut self, columns: &Columns) -> PlanRef {
        let mut rest = std::mem::take(&mut self.leaves);
        let mut plan = rest.remove(0);
        while !rest.is_empty() {
            let connected =
                rest.iter().position(|leaf| !self.join_between(&plan, leaf, columns).keys.is_empty());
            let next = rest.remove(connected.unwrap_or(0));
            plan = Plan::join(self.join_between(&plan, &next, columns), plan.clone(), next);
        }
        plan
    }
}

impl EqualColumns {
    fn key(&self, member: ColumnId, columns: &Columns) -> Expr {
        exprs::cast_to(member.expr(), &self.data_type, columns)
    }

    /// A member that `plan` has: one with an index if possible, so that keys can be looked up in it.
    fn member_in(&self, plan: &Plan) -> Option<ColumnId> {
        let mut own = self.members.iter().copied().filter(|member| plan.columns.contains(member));
        let indexed = |member: &ColumnId| {
            let scan = push_filters::filtered_scan(plan).map(|(scan, _)| scan);
            scan.is_some_and(|scan| {
                scan.source_expr(*member).is_some_and(|expr| cost::index_on(&scan.query, expr).is_some())
            })
        };
        own.clone().find(indexed).or_else(|| own.next())
    }
}

fn is_region(plan: &Plan) -> bool {
    match &plan.node {
        Node::Join(join) => join.is_plain_inner(),
        Node::Filter(conditions) => !conditions.iter().any(Expr::is_volatile) && is_region(plan.input()),
        _ => false,
    }
}

fn flatten(plan: &PlanRef, leaves: &mut Vec<PlanRef>, conditions: &mut Vec<Expr>) {
    match &plan.node {
        Node::Join(join) if is_region(plan) => conditions.extend(join.conditions()),
        Node::Filter(own) if is_region(plan) => conditions.extend(own.iter().cloned()),
        _ => return leaves.push(plan.clone()),
    }
    plan.inputs.iter().for_each(|input| flatten(input, leaves, conditions));
}

fn is_hashable(left: &DataType, right: &DataType) -> bool {
    left == right && datafusion::logical_expr::utils::can_hash(left)
}

/// Records an equality of two columns, if one type holds them and all that they are equal to.
fn merge_into(classes: &mut Vec<EqualColumns>, condition: &Expr, columns: &Columns) -> bool {
    let Some((left, right)) = exprs::as_equality(condition) else {
        return false;
    };
    let compared_as = columns.type_of(left);
    let pair = exprs::underlying_column(left, columns).zip(exprs::underlying_column(right, columns));
    let Some((left, right)) = pair.filter(|_| is_hashable(&compared_as, &columns.type_of(right))) else {
        return false;
    };
    let touched = |class: &EqualColumns| class.members.contains(&left) || class.members.contains(&right);
    let mut members: Vec<_> =
        classes.iter().filter(|class| touched(class)).flat_map(|class| class.members.clone()).collect();
    members.extend([left, right].into_iter().filter(|id| !members.contains(id)).collect::<Vec<_>>());
    let types = classes.iter().filter(|class| touched(class)).map(|class| &class.data_type);
    let holds_all = |wide: &&DataType| members.iter().all(|id| values::widens(columns.data_type(*id), wide));
    let Some(data_type) = types.chain([&compared_as]).find(holds_all).cloned() else {
        return false;
    };
    classes.retain(|class| !touched(class));
    classes.push(EqualColumns { members, data_type });
    true
}
