//! Replaces a reservoir over a whole result by draws from its cells, where that is cheaper.

use super::key_shipping::shippable;
use super::{Optimizer, cost, fold_joins, order_joins, sampling};
use crate::plan::{JoinMethod, Node, Plan, PlanRef, RowLimit, Streaming};

/// With this many rows fetched for each that is kept, wide columns wait until the end.
const WASTE_TO_DEFER: f64 = 4.0;
/// Below this many wasted rows that is not worth a round trip.
const ROWS_TO_DEFER: f64 = 500.0;

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    plan.rewrite_up(&mut |plan| match plan.node {
        Node::Reservoir { size, seed } if size != RowLimit::ALL => {
            Some(sample(optimizer, plan.input(), size, seed))
        }
        _ => None,
    })
}

fn sample(optimizer: &mut Optimizer, input: &PlanRef, size: RowLimit, seed: Option<u64>) -> PlanRef {
    // Columns that are only computed, `random()` among them, can wait for the sample.
    if let Node::Extend(definitions) = &input.node {
        return sample(optimizer, input.input(), size, seed).extended(definitions.clone());
    }
    let wanted = size.estimate().max(1) as f64;
    let (plan, waste) = cheapest(optimizer, input, size, seed);
    if waste < WASTE_TO_DEFER || waste * wanted < ROWS_TO_DEFER {
        return plan;
    }
    let (narrow, lookups) = sampling::defer_wide_columns(input, optimizer.columns);
    if lookups.is_empty() {
        return plan;
    }
    lookups.into_iter().fold(cheapest(optimizer, &narrow, size, seed).0, |sample, (join, wide)| {
        let key: Vec<_> = join.keys.iter().map(|(_, own)| own.clone()).collect();
        let (wide, shipping) = shippable(&wide, &key, optimizer.columns, f64::INFINITY)
            .map_or((wide.clone(), None), |(keyed, costs)| (keyed, Some(costs)));
        // The sample's order is random, and must stay so.
        let streaming = Streaming { shipping, limited: false, keep_order: true, first_batch: usize::MAX };
        Plan::join(join.with_method(JoinMethod::Stream(streaming)), sample, wide)
    })
}

/// The plan, and the rows that it fetches for each that it keeps.
fn cheapest(optimizer: &mut Optimizer, input: &PlanRef, size: RowLimit, seed: Option<u64>) -> (PlanRef, f64) {
    let wanted = size.estimate().max(1) as f64;
    let reservoir = Node::Reservoir { size, seed };
    let repeatable = sampling::share_unrepeatable(input);
    let whole_cost =
        whole_cost(optimizer, input) + if seed.is_some() { input.rows() * cost::HOLD_ROW } else { 0.0 };
    match sampling::design(optimizer, &repeatable, wanted, seed.is_some(), false) {
        Some(design) if sampling::is_forced(optimizer) || design.cost < whole_cost => {
            let waste = design.waste;
            (
                design.into_plan(
                    |space| Node::GroupSampleJoin { space, size, seed },
                    repeatable.under(reservoir),
                    whole_cost,
                ),
                waste,
            )
        }
        _ => (input.under(reservoir), input.rows() / wanted),
    }
}

/// The cost of computing all of `plan` in the ordinary way.
pub(super) fn whole_cost(optimizer: &mut Optimizer, plan: &PlanRef) -> f64 {
    let folded = fold_joins::apply(optimizer, plan);
    order_joins::cost_of(&folded, optimizer.columns)
}
