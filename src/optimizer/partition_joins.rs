//! Runs a large hash join in partitions, side by side. `hish` then balances them.

use super::key_shipping::without_keys;
use super::{Optimizer, cost};
use crate::plan::{Join, JoinMethod, Node, Partitioned, Plan, PlanRef};
use crate::settings::{JoinStrategy, Settings};

/// The rows in and out of a join for which tasks and dealing pay.
const LEAST_LOAD: f64 = 1e6;
/// One task deals the rows and one takes the result, and they keep no more partitions busy.
const MOST_AUTOMATIC: usize = 8;
/// Under `SET partitions`, a join that would ship keys may cost the sources so many times as much instead.
const MORE_COST: f64 = 4.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from).min(MOST_AUTOMATIC);
    let is_large = |plan: &&Plan| matches!(plan.node, Node::Join(_)) && load(plan) >= LEAST_LOAD;
    let partitions = match optimizer.settings.partitions.0 {
        Some(partitions) => partitions,
        None if optimizer.settings.pushdown && plan.nodes().iter().any(is_large) => cores(),
        None => 1,
    };
    if partitions == 1 || plan.is_seeded() { plan.clone() } else { visit(optimizer, plan, partitions) }
}

/// No keys are shipped into `plan` from above.
fn visit(optimizer: &Optimizer, plan: &PlanRef, partitions: usize) -> PlanRef {
    let plan = match &plan.node {
        Node::Scan(scan) if !scan.keyed.is_empty() => return without_keys(plan),
        Node::Join(join) if join.can_partition() && pays(optimizer.settings, plan, join) => {
            let method = JoinMethod::Partitioned(Partitioned::new(partitions));
            Plan::join(join.with_method(method), plan.inputs[0].clone(), plan.inputs[1].clone())
        }
        _ => plan.clone(),
    };
    let inputs = plan.inputs.iter().enumerate().map(|(position, input)| {
        if plan.node.reads_plainly(position) { visit(optimizer, input, partitions) } else { input.clone() }
    });
    plan.with_inputs(inputs.collect())
}

fn pays(settings: &Settings, plan: &Plan, join: &Join) -> bool {
    let with_all_rows = || plan.inputs.iter().map(|input| cost::reading(input)).sum::<f64>();
    can_hash(settings, plan, join)
        && match settings.partitions.0 {
            Some(_) => with_all_rows() <= MORE_COST * cost::reading(plan),
            // A join that ships keys sees how many there really are, which is worth more than cores if the estimate is far off.
            None => !join.ships_keys() && load(plan) >= LEAST_LOAD,
        }
}

fn load(plan: &Plan) -> f64 {
    plan.rows() + plan.inputs.iter().map(|input| input.rows()).sum::<f64>()
}

/// Whether a join may read both inputs whole and give its rows in any order.
pub(super) fn can_hash(settings: &Settings, plan: &Plan, join: &Join) -> bool {
    let must_ship = || settings.join_strategy == JoinStrategy::KeyShipping || cost::is_priced(plan);
    !(matches!(join.method, JoinMethod::Ramj(_)) || join.is_paced() || join.ships_keys() && must_ship())
}
