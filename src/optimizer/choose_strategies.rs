//! Gives a join the strategy that `join_strategy` forces, or RAMJ where bytes are dear and it saves some.
//!
//! The order of the joins is settled by now. A join that cannot run as asked keeps the method it has.

use std::sync::Arc;

use super::key_shipping::{shippable, without_keys};
use super::plan_ramj::Candidate;
use super::{Optimizer, cost};
use crate::plan::{Join, JoinKind, JoinMethod, Node, Plan, PlanRef, Ramj, Streaming};
use crate::settings::JoinStrategy;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    if optimizer.settings.join_strategy == JoinStrategy::Auto && !cost::is_priced(plan) {
        return plan.clone();
    }
    visit(optimizer, plan)
}

/// No keys are shipped into `plan` from above.
fn visit(optimizer: &Optimizer, plan: &PlanRef) -> PlanRef {
    match &plan.node {
        // These narrow the scans below them in ways of their own.
        Node::RankJoin(_) | Node::GroupSampleJoin { .. } | Node::CountCells { .. } => plan.clone(),
        // The same seed must meet the rows in the same order, which a source's sort does not promise.
        Node::Reservoir { seed: Some(_), .. } | Node::Bernoulli { seed: Some(_), .. } => plan.clone(),
        Node::Scan(scan) if !scan.keyed.is_empty() => without_keys(plan),
        Node::Join(join) => {
            let plan = choose(optimizer, plan, join).unwrap_or_else(|| plan.clone());
            let (left, right) = (&plan.inputs[0], &plan.inputs[1]);
            let ships = matches!(&plan.node, Node::Join(join) if join.ships_keys());
            let right = if ships { right.clone() } else { visit(optimizer, right) };
            plan.with_inputs(vec![visit(optimizer, left), right])
        }
        _ => plan.map_inputs(|input| visit(optimizer, input)),
    }
}

fn choose(optimizer: &Optimizer, plan: &PlanRef, join: &Join) -> Option<PlanRef> {
    let candidate = || Candidate::of(optimizer, plan, join);
    let by_ranges = |ramj: Ramj| JoinMethod::Ramj(Arc::new(ramj));
    let (left, right) = (&plan.inputs[0], &plan.inputs[1]);
    let method = match optimizer.settings.join_strategy {
        JoinStrategy::KeyShipping => return shipping_all_keys(optimizer, join, left, right),
        JoinStrategy::Hash => match join.streaming()? {
            paced if join.is_paced() => JoinMethod::Stream(Streaming { shipping: None, ..paced.clone() }),
            _ => JoinMethod::Hash { build_left: left.rows() < right.rows() },
        },
        JoinStrategy::BlockMerge => by_ranges(candidate()?.block_merge()?),
        JoinStrategy::Ramj => by_ranges(candidate()?.ramj(optimizer)?),
        // Under a limit, a join that streams ends long before counts of whole tables would pay.
        JoinStrategy::Auto if join.is_paced() || !cost::is_priced(plan) => {
            return None;
        }
        JoinStrategy::Auto => {
            by_ranges(candidate().filter(|candidate| candidate.wins(optimizer))?.ramj(optimizer)?)
        }
    };
    Some(Plan::join(join.with_method(method), left.clone(), right.clone()))
}

/// The paper's ship-data-as-queries join: the smaller input sends all its keys, whatever they cost.
fn shipping_all_keys(optimizer: &Optimizer, join: &Join, left: &PlanRef, right: &PlanRef) -> Option<PlanRef> {
    let ship = |join: &Join, left: &PlanRef, right: &PlanRef| {
        let (right, costs) = shippable(right, &join.key_of(1), optimizer.columns, f64::INFINITY)?;
        let unpaced =
            Streaming { shipping: None, limited: false, keep_order: false, first_batch: usize::MAX };
        let streaming = Streaming { shipping: Some(costs), ..join.streaming().cloned().unwrap_or(unpaced) };
        Some(Plan::join(join.with_method(JoinMethod::Stream(streaming)), left.clone(), right))
    };
    let straight = || join.can_stream().then(|| ship(join, left, right))?;
    let turned = || {
        let keys = join.keys.iter().map(|(left, right)| (right.clone(), left.clone())).collect();
        let can_turn = join.kind == JoinKind::Inner && !join.is_paced();
        can_turn.then(|| ship(&Join { keys, ..join.clone() }, right, left))?
    };
    if join.ships_keys() || left.rows() <= right.rows() {
        straight().or_else(turned)
    } else {
        turned().or_else(straight)
    }
}
