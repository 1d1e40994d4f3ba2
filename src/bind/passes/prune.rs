//! Drops the columns, aggregates and sorts that nothing above them needs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, TableScanBuilder};

use crate::bind::build::{self, JoinKind};
use crate::bind::exprs::unaliased;
use crate::bind::nodes::{Bernoulli, Shared, SourceTable, Take, TakeKind, as_node, extension};
use crate::bind::repeatable::sees_order;
use crate::error::{EngineResult, Result};

type Needs = HashSet<Column>;

/// What the uses of each [`Shared`] in a statement need between them.
#[derive(Default)]
pub(in crate::bind) struct SharedUses {
    counts: HashMap<u64, usize>,
    needs: HashMap<u64, Needs>,
}

impl SharedUses {
    pub fn of(plans: &[&LogicalPlan]) -> Result<Self> {
        let mut uses = Self::default();
        for plan in plans {
            let count = |node: &LogicalPlan| {
                if let Some(shared) = as_node::<Shared>(node) {
                    *uses.counts.entry(shared.id).or_default() += 1;
                }
                Ok(TreeNodeRecursion::Continue)
            };
            plan.apply(count).lift()?;
        }
        // Pruning notes each use's needs, which can add to those of a shared plan within it.
        let mut known = None;
        while uses.counts.values().any(|count| *count > 1)
            && known.replace(uses.total()) != Some(uses.total())
        {
            for plan in plans {
                uses.prune_to(LogicalPlan::clone(plan), plan.schema().columns())?;
            }
        }
        Ok(uses)
    }

    fn total(&self) -> usize {
        self.needs.values().map(HashSet::len).sum()
    }

    pub(super) fn is_repeated(&self, id: u64) -> bool {
        self.counts.get(&id).is_some_and(|count| *count > 1)
    }

    /// The plan with exactly these columns.
    pub(super) fn prune_to(&mut self, plan: LogicalPlan, columns: Vec<Column>) -> Result<LogicalPlan> {
        let plan = self.prune(Arc::new(plan), columns.iter().cloned().collect(), true)?;
        build::project(plan, columns.into_iter().map(Expr::Column).collect())
    }

    /// `ordered` tells whether anything above can see the order of the rows.
    #[recursive::recursive]
    fn prune(&mut self, plan: Arc<LogicalPlan>, mut needs: Needs, ordered: bool) -> Result<LogicalPlan> {
        let is_needed: Vec<bool> =
            plan.schema().columns().iter().map(|column| needs.contains(column)).collect();
        // The last columns of a node are those that it defines.
        let needed = |exprs: Vec<Expr>| -> Vec<Expr> {
            let flags = &is_needed[is_needed.len() - exprs.len()..];
            exprs.into_iter().zip(flags).filter_map(|(expr, is_needed)| is_needed.then_some(expr)).collect()
        };
        if let Some(shared) = as_node::<Shared>(&plan) {
            let columns = plan.schema().columns().into_iter();
            let all_needs = self.needs.entry(shared.id).or_default();
            all_needs.extend(columns.clone().filter(|column| needs.contains(column)));
            let columns = columns.filter(|column| all_needs.contains(column)).collect();
            return Ok(extension(Shared {
                id: shared.id,
                input: self.prune_to(shared.input.clone(), columns)?,
            }));
        }
        match Arc::unwrap_or_clone(plan) {
            LogicalPlan::TableScan(scan) if SourceTable::of(&scan).is_some() => {
                let kept = (0..is_needed.len()).filter(|index| is_needed[*index]).collect();
                TableScanBuilder::from(scan)
                    .with_projection(Some(kept))
                    .build()
                    .map(LogicalPlan::TableScan)
                    .lift()
            }
            LogicalPlan::Projection(node) => {
                let exprs = needed(node.expr);
                build::project(self.prune(node.input, used_by(&exprs), ordered)?, exprs)
            }
            LogicalPlan::Filter(node) => {
                needs.extend(used_by([&node.predicate]));
                build::filter(self.prune(node.input, needs, ordered)?, vec![node.predicate])
            }
            LogicalPlan::Sort(node) if !ordered => self.prune(node.input, needs, false),
            LogicalPlan::Sort(node) => {
                needs.extend(used_by(node.expr.iter().map(|key| &key.expr)));
                build::sort(self.prune(node.input, needs, false)?, node.expr)
            }
            LogicalPlan::Aggregate(node) => {
                let calls = needed(node.aggr_expr);
                let needs = used_by(node.group_expr.iter().chain(&calls));
                let input = self.prune(node.input, needs, calls.iter().any(sees_order))?;
                build::aggregate(input, node.group_expr, calls)
            }
            LogicalPlan::Window(node) => {
                let calls = needed(node.window_expr);
                needs.extend(used_by(&calls));
                let keeps_order = calls.iter().all(|call| {
                    matches!(unaliased(call), Expr::WindowFunction(call) if call.params.order_by.is_empty())
                });
                let ordered = keeps_order && (ordered || calls.iter().any(sees_order));
                build::window(self.prune(node.input, needs, ordered)?, calls)
            }
            LogicalPlan::Join(node) => {
                needs.extend(used_by(
                    node.on.iter().flat_map(|(left, right)| [left, right]).chain(&node.filter),
                ));
                let kind = JoinKind::of(&node);
                let (left, right) =
                    (self.prune(node.left, needs.clone(), false)?, self.prune(node.right, needs, false)?);
                let Join { left, right, schema, .. } = build::join(left, &kind, right, Vec::new())?;
                Ok(LogicalPlan::Join(Join { left, right, schema, ..node }))
            }
            LogicalPlan::Union(node) => {
                let columns: Vec<_> =
                    node.schema.columns().into_iter().filter(|column| needs.contains(column)).collect();
                let inputs = node.inputs.into_iter().map(|input| self.prune(input, needs.clone(), false));
                build::union(inputs.collect::<Result<_>>()?, &columns)
            }
            plan if plan.inputs().is_empty() => Ok(plan),
            plan @ LogicalPlan::RecursiveQuery(_) => {
                let inputs = plan
                    .inputs()
                    .into_iter()
                    .map(|input| self.prune_to(input.clone(), input.schema().columns()));
                build::with_inputs(&plan, inputs.collect::<Result<_>>()?)
            }
            plan => {
                needs.extend(used_by(&plan.expressions()));
                let ordered = match as_node::<Take>(&plan) {
                    Some(take) => matches!(&take.kind, TakeKind::First { order } if order.is_empty()),
                    None => ordered || as_node::<Bernoulli>(&plan).is_none(),
                };
                let input = self.prune(Arc::new(plan.inputs()[0].clone()), needs, ordered)?;
                build::with_inputs(&plan, vec![input])
            }
        }
    }
}

fn used_by<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Needs {
    exprs.into_iter().flat_map(Expr::column_refs).cloned().collect()
}
