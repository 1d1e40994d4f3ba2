//! HISH (Poosala and Ioannidis, section 5): balances partitioned joins by the histograms of their two keys.
//!
//! Hashing gives all rows of a key to one partition. If a tenth of all orders are one customer's, that partition
//! has more than twice the mean load of sixteen, and the join waits for it. So `heavy_keys` weighs the keys that
//! the histograms list, and `split_table` spreads them over the partitions.

mod heavy_keys;
mod split_table;

use std::sync::Arc;

use super::prune_columns::prune;
use crate::error::Result;
use crate::exec::Statement;
use crate::plan::{ColumnId, Columns, Join, JoinMethod, Node, Partitioned, Plan, PlanRef, Route};
use heavy_keys::Histograms;

/// The skew below which frequencies count as equal.
const NO_SKEW: f64 = 0.1;
/// An input that has this many times fewer rows is built whatever its skew.
const MUCH_SMALLER: f64 = 4.0;
/// Of a value without a fixed size or a histogram, and of a row's place in a hash table.
const USUAL_BYTES: f64 = 24.0;

/// Gives each partitioned join its split table and its build side.
pub(crate) async fn balance(
    plan: PlanRef,
    output: &[ColumnId],
    columns: &Columns,
    statement: &Statement,
) -> Result<PlanRef> {
    let joins: Vec<_> = plan.nodes().into_iter().filter(|plan| as_partitioned(plan).is_some()).collect();
    if joins.is_empty() {
        return Ok(plan);
    }
    let is_split = |join: &Join| statement.settings.split_table && join.can_multicast(1);
    let mut histograms = Histograms::default();
    for plan in joins {
        if let Some((join, parts)) = as_partitioned(plan).filter(|(join, _)| is_split(join)) {
            histograms.load_for(plan, join, parts.partitions, &statement.report).await?;
        }
    }
    let balanced = plan.rewrite_up(&mut |plan| {
        let (join, &Partitioned { partitions, .. }) = as_partitioned(plan)?;
        let skews = [0, 1].map(|input| histograms.skew(plan, join, input));
        let is_skewed = skews.iter().any(|skew| *skew > NO_SKEW);
        let split = || {
            split_table::build(
                plan,
                join,
                &histograms.listed_keys(plan, join, columns),
                columns,
                partitions,
                is_skewed,
            )
        };
        let table = Arc::new(is_split(join).then(split).flatten().unwrap_or_default());
        let smaller = usize::from(plan.inputs[1].rows() <= plan.inputs[0].rows());
        let (small, large) = (&plan.inputs[smaller], &plan.inputs[1 - smaller]);
        let fits = 2.0 * bytes(small, columns) <= statement.settings.memory_limit.bytes() as f64;
        // A heavy key cannot be spilled in parts, so the more skewed input is better probed.
        let built = match !is_skewed || fits || small.rows() * MUCH_SMALLER <= large.rows() {
            true => smaller,
            false => usize::from(skews[1] <= skews[0]),
        };
        let [left, right] = [0, 1].map(|input| match &plan.inputs[input] {
            shuffle if matches!(shuffle.node, Node::Shuffle(_)) => {
                shuffle.input().under(Node::Shuffle(Route::of_join(join, input, &table)))
            }
            local => local.clone(),
        });
        let method = JoinMethod::Partitioned(Partitioned { partitions, build_left: built == 0, table });
        Some(Plan::join(join.with_method(method), left, right))
    });
    Ok(prune(&balanced, &output.iter().copied().collect()))
}

fn as_partitioned(plan: &Plan) -> Option<(&Join, &Partitioned)> {
    match &plan.node {
        Node::Join(join) if let JoinMethod::Partitioned(parts) = &join.method => Some((join, parts)),
        _ => None,
    }
}

fn bytes(plan: &Plan, columns: &Columns) -> f64 {
    let widths = plan.columns.iter().map(|id| {
        let fixed = columns.data_type(*id).primitive_width().map(|bytes| bytes as f64);
        fixed.or_else(|| plan.estimate.histogram(id.0)?.width()).unwrap_or(USUAL_BYTES)
    });
    plan.rows() * (USUAL_BYTES + widths.sum::<f64>())
}
