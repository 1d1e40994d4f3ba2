//! Has the source toss the coins of a TABLESAMPLE BERNOULLI. A source's coins cannot be seeded, so
//! under REPEATABLE the engine keeps them.

use super::Optimizer;
use crate::plan::{Node, Plan, PlanRef};

pub(super) fn apply(_: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| {
        let Node::Bernoulli { chance, seed: None } = plan.node else {
            return None;
        };
        let mut scan = plan.input().as_scan().filter(|scan| scan.is_single_table())?.clone();
        scan.query.keep_chance = Some(chance);
        scan.estimate = plan.estimate.clone();
        scan.accepts(&scan.query).then(|| Plan::scan(scan))
    })
}
