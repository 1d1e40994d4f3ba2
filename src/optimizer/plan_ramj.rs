//! Prepares a join to run as RAMJ or as a block-merge join, and says whether RAMJ would win.

use datafusion::logical_expr::Expr;
use ladle_adapters::{Expr as SourceExpr, SourceQuery, Value};

use super::ramj_inputs::Input;
use super::{Optimizer, cost, find_icebergs};
use crate::exec::can_be_bucketed;
use crate::plan::{Join, JoinKind, Plan, QUERY_BYTES, Ramj, RamjSide, estimate, exprs};

/// Estimates take each key of the sparser side to have a match, which is an upper bound. Where that is in
/// doubt this share of them is assumed: looking first loses little if all match, and saves much if few do.
const SHARE_IN_DOUBT: f64 = 0.5;
/// What RAMJ usually asks of a source to find its buckets.
const USUAL_LEVELS: f64 = 3.0;
const USUAL_QUERIES: f64 = 8.0;
const USUAL_COUNT_BYTES: f64 = 2000.0;
/// RAMJ has to promise this much, since histograms may be off and its own counts are then in vain.
const MOST_OF_PLAIN_COST: f64 = 0.95;

pub(super) struct Candidate<'a> {
    join: &'a Join,
    inputs: [Input<'a>; 2],
    sides: [RamjSide; 2],
    overlaps: [Overlap; 2],
    least_pairs: u64,
}

/// An input's estimated size, and how much of it the join needs.
struct Overlap {
    rows: f64,
    keys: f64,
    /// The share that is left once buckets are pruned.
    share: f64,
    /// The share that has a match.
    matching: f64,
}

impl<'a> Candidate<'a> {
    pub fn of(optimizer: &Optimizer, plan: &'a Plan, join: &'a Join) -> Option<Self> {
        let inputs = Input::both(plan, optimizer.columns)?;
        let iceberg = optimizer.icebergs.iter().find(|iceberg| iceberg.is_about(join));
        let least_rows = [0, 1].map(|side| {
            let above = iceberg.map_or(1, |iceberg| iceberg.least_rows_of(&plan.inputs[side]));
            above.max(find_icebergs::least_rows_in_group(inputs[side].scan))
        });
        // No more keys than this can have enough rows.
        let most_keys = (0..2)
            .filter(|side| least_rows[*side] > 1)
            .map(|side| inputs[side].scan.table_rows.iter().sum::<f64>() / least_rows[side] as f64)
            .fold(f64::INFINITY, f64::min);
        let overlaps = [0, 1].map(|side| overlap(plan, join, &inputs[side], side, most_keys));
        let sides = [0, 1].map(|side| {
            let weight = optimizer.settings.cost_per_byte.of(&inputs[side].scan.source.name);
            prepare(&inputs[side], &overlaps[side], least_rows[side], weight)
        });
        let least_pairs = iceberg.map_or(1, |iceberg| iceberg.least_pairs);
        Some(Self { join, inputs, sides, overlaps, least_pairs })
    }

    pub fn block_merge(self) -> Option<Ramj> {
        let sorts = self.sides.iter().all(|side| side.sorts);
        sorts.then_some(Ramj { sides: self.sides, estimate: None, least_pairs: self.least_pairs })
    }

    pub fn ramj(self, optimizer: &Optimizer) -> Option<Ramj> {
        let can_count = |input: &Input| {
            let mut counts = RamjSide::table_rows(input.scan);
            (counts.group_by, counts.outputs) = (Some(Vec::new()), vec![SourceExpr::count_rows().into()]);
            input.scan.accepts(&counts) && input.scan.accepts_keys(input.key.clone())
        };
        let estimate = Some(optimizer.settings.ramj_estimate);
        let is_possible = self.inputs.iter().all(can_count);
        is_possible.then_some(Ramj { sides: self.sides, estimate, least_pairs: self.least_pairs })
    }

    /// Whether RAMJ should cost clearly less than the method that the join has.
    pub fn wins(&self, optimizer: &Optimizer) -> bool {
        let has_buckets =
            self.join.keys.iter().any(|(part, _)| can_be_bucketed(&optimizer.columns.type_of(part)));
        has_buckets && self.ramj_cost() < MOST_OF_PLAIN_COST * self.plain_cost()
    }

    fn plain_cost(&self) -> f64 {
        let [left, right] = &self.overlaps;
        let [left_scan, right_scan] = self.inputs.each_ref().map(|input| cost::full_scan(input.scan));
        let shipped = self.join.streaming().and_then(|streaming| streaming.shipping).map(|costs| {
            let matched = self.inputs[1].scan.estimate.rows * right.matching;
            costs.per_batch + left.keys * costs.per_key + matched * costs.per_row
        });
        left_scan + shipped.map_or(right_scan, |shipped| shipped.min(right_scan))
    }

    /// Both sides send the rows that may match, and the cheaper one is sent their keys.
    fn ramj_cost(&self) -> f64 {
        let (mut total, mut shipping) = (0.0, f64::INFINITY);
        for ((input, side), overlap) in self.inputs.iter().zip(&self.sides).zip(&self.overlaps) {
            let scan = input.scan;
            total += USUAL_LEVELS * (scan.work + scan.estimate.rows * cost::GROUP_ROW)
                + USUAL_QUERIES * (cost::ROUND_TRIP + QUERY_BYTES * scan.byte_price)
                + USUAL_COUNT_BYTES * scan.byte_price
                + overlap.bytes(side, side.late).min(overlap.bytes(side, false)) / side.row_bytes
                    * cost::move_row(scan);
            shipping =
                shipping.min(overlap.keys * overlap.matching * side.listed_key_bytes * scan.byte_price);
        }
        total + shipping
    }
}

fn overlap(plan: &Plan, join: &Join, input: &Input, side: usize, most_keys: f64) -> Overlap {
    let (own, other) = (&plan.inputs[side], &plan.inputs[1 - side]);
    let turned = |(left, right): (Expr, Expr)| if side == 0 { (left, right) } else { (right, left) };
    let pairs: Vec<_> = join.keys.iter().cloned().map(turned).collect();
    let rows = input.scan.estimate.rows;
    let is_known = |(a, b): &(Expr, Expr)| bounds(own, a).is_some() && bounds(other, b).is_some();
    if !pairs.iter().all(is_known) {
        let share = SHARE_IN_DOUBT * (other.rows().min(most_keys) / own.rows().max(1.0)).min(1.0);
        return Overlap { rows, keys: own.rows().max(1.0), share, matching: share };
    }
    let keys = distinct(own, pairs.iter().map(|(own, _)| own));
    // Integers that fill their range leave a key nowhere to miss.
    let density = match (&pairs[..], bounds(other, &pairs[0].1)) {
        ([(_, key)], Some((Value::Int(low), Value::Int(high)))) => {
            distinct(other, [key]) / (high.abs_diff(*low) as f64 + 1.0)
        }
        _ => 0.0,
    };
    let matched = Plan::join(Join::new(JoinKind::Semi, pairs, Vec::new()), own.clone(), other.clone()).rows();
    let share = (matched / own.rows().max(1.0)).min(most_keys / keys).min(1.0);
    Overlap { rows, keys, share, matching: share * density.clamp(SHARE_IN_DOUBT, 1.0) }
}

fn bounds<'a>(plan: &'a Plan, part: &Expr) -> Option<(&'a Value, &'a Value)> {
    plan.estimate.histogram(estimate::column(part)?)?.bounds()
}

fn distinct<'a>(plan: &Plan, key: impl IntoIterator<Item = &'a Expr>) -> f64 {
    let ids: Vec<_> = key.into_iter().flat_map(exprs::columns_of).map(|id| id.0).collect();
    plan.estimate.distinct(&ids).max(1.0)
}

impl Overlap {
    /// What a side moves for the buckets that are left, with and without late projection.
    fn bytes(&self, side: &RamjSide, late: bool) -> f64 {
        let all_rows = self.rows * side.row_bytes;
        if !late {
            return self.share * all_rows;
        }
        self.share * self.keys * side.key_bytes
            + self.matching * (self.keys * side.listed_key_bytes + all_rows)
    }
}

fn prepare(input: &Input, overlap: &Overlap, least_rows: u64, weight: f64) -> RamjSide {
    let scan = input.scan;
    let mut side = RamjSide {
        key: input.key.clone(),
        late: false,
        sorts: false,
        least_rows,
        weight,
        row_bytes: scan.row_bytes(),
        key_bytes: scan.bytes_of(&input.key),
        listed_key_bytes: scan.listed_key_bytes(&input.key),
    };
    // Buckets are not pruned in a block-merge join, nor keys that are spread evenly among the others'.
    let unpruned = Overlap { share: 1.0, ..*overlap };
    let saves_bytes =
        side.row_bytes > side.key_bytes && unpruned.bytes(&side, true) < unpruned.bytes(&side, false);
    // Only a grouping by key lets the source drop the keys that have too few rows.
    let must_count = least_rows > 1 && scan.query.having.is_empty() && !side.is_grouped_by_key(scan);
    side.late = (saves_bytes || must_count)
        && scan.accepts(&side.keys_query(scan))
        && scan.accepts_keys(input.key.clone());
    let mut sorted: SourceQuery = if side.late { side.keys_query(scan) } else { scan.query.clone() };
    sorted.order_by = side.key_order();
    side.sorts = (side.late || !input.is_regrouped) && scan.accepts(&sorted);
    side
}
