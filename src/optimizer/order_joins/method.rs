//! Chooses between shipping keys to one input of a join and scanning it.

use datafusion::logical_expr::Expr;

use super::{Costed, Demand};
use crate::optimizer::cost;
use crate::optimizer::key_shipping::shippable;
use crate::plan::{Columns, Join, JoinMethod, Plan, Shipping, Streaming, exprs};
use crate::stats::Estimate;

/// A left input up to this size is held in any case, so the join can wait to see how large it is.
pub(super) const MAX_HELD_ROWS: f64 = 250_000.0;

/// What the cost of one join depends on. Under a limit, the left and result rows are those pulled.
#[derive(Clone, Copy)]
pub(super) struct Sizes {
    pub left_rows: f64,
    pub right_rows: f64,
    pub result_rows: f64,
    /// The cost of all the right rows.
    pub right_cost: f64,
    pub limited: bool,
}

impl Sizes {
    /// The engine's own work, however the right rows are fetched.
    pub fn base_cost(&self) -> f64 {
        (self.left_rows + self.result_rows) * cost::PASS_ROW
    }

    pub fn scan_cost(&self) -> f64 {
        let held = if self.limited { self.right_rows } else { self.left_rows.min(self.right_rows) };
        self.right_cost + held * cost::HOLD_ROW + self.right_rows * cost::PASS_ROW
    }

    /// With so many distinct keys on each side.
    pub fn ship_cost(&self, costs: &Shipping, left_keys: f64, right_keys: f64) -> f64 {
        let keys = left_keys.min(self.left_rows).max(1.0);
        let most = if self.limited { self.result_rows.max(keys) } else { self.right_rows };
        let fetched = (keys * self.right_rows / right_keys.max(1.0)).min(most);
        costs.per_batch + keys * costs.per_key + fetched * costs.per_row
    }
}

pub(super) fn distinct_keys<'a>(estimate: &Estimate, key: impl Iterator<Item = &'a Expr>) -> f64 {
    estimate.distinct(&key.flat_map(exprs::columns_of).map(|id| id.0).collect::<Vec<_>>())
}

/// `demand` is set if a limit above is to stop `left` early.
pub(super) fn choose(
    join: &Join,
    left: Costed,
    right: &Costed,
    demand: Option<&Demand>,
    columns: &Columns,
) -> Costed {
    let hash = JoinMethod::Hash { build_left: left.plan.rows() < right.plan.rows() };
    let hashed = Plan::join(join.with_method(hash), left.plan.clone(), right.plan.clone());
    let share = demand.map_or(1.0, |demand| demand.share);
    let sizes = Sizes {
        left_rows: left.plan.rows() * share,
        right_rows: right.plan.rows(),
        result_rows: hashed.rows() * share,
        right_cost: right.cost,
        limited: demand.is_some(),
    };
    let (base_cost, scan_cost) = (left.cost + sizes.base_cost(), sizes.scan_cost());

    let (left_key, right_key): (Vec<_>, Vec<_>) = join.keys.iter().cloned().unzip();
    let shipping =
        join.can_stream().then(|| shippable(&right.plan, &right_key, columns, scan_cost)).flatten();
    let ship_cost = shipping.as_ref().map_or(f64::INFINITY, |(_, costs)| {
        let left_keys = distinct_keys(&left.plan.estimate.scaled_to(sizes.left_rows), left_key.iter());
        sizes.ship_cost(costs, left_keys, distinct_keys(&right.plan.estimate, right_key.iter()))
    });

    let may_be_selective = shipping.is_some() && sizes.left_rows <= sizes.right_rows.min(MAX_HELD_ROWS);
    if demand.is_none() && ship_cost >= scan_cost && !may_be_selective {
        return Costed { plan: hashed, cost: base_cost + scan_cost };
    }
    let streaming = Streaming {
        shipping: shipping.as_ref().map(|(_, costs)| *costs),
        limited: demand.is_some(),
        keep_order: demand.is_some_and(|demand| !demand.order.is_empty()),
        first_batch: if demand.is_some() { cost::with_margin(sizes.left_rows) as usize } else { usize::MAX },
    };
    let right = shipping.map_or_else(|| right.plan.clone(), |(keyed, _)| keyed);
    let plan = Plan::join(join.with_method(JoinMethod::Stream(streaming)), left.plan, right);
    Costed { plan, cost: base_cost + ship_cost.min(scan_cost) }
}
