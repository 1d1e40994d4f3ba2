//! Rewrites a plan so that sources do what they can and send as little as they must.
//!
//! Each rule has a file or a directory, and [`RULES`] has their order. Every rule keeps the answer. Statistics
//! only decide between plans that are all right.

mod aggregate_calls;
mod choose_strategies;
mod cost;
mod distribute;
mod find_icebergs;
mod fold_aggregates;
mod fold_joins;
mod hish;
mod imply_filters;
mod key_shipping;
mod order_joins;
mod partial_aggregates;
mod partition_joins;
mod place_stops;
mod plan_percent;
mod plan_ramj;
mod plan_rank_joins;
mod plan_samples;
mod price_bytes;
mod prune_columns;
mod push_filters;
mod push_tablesample;
mod ramj_inputs;
mod region;
mod row_samples;
mod sampling;
mod split_mapped_unions;
mod statistics;
mod to_source;
mod unmap_orders;

#[cfg(feature = "cluster")]
pub(crate) use distribute::MOST_REGION_LEVELS;
pub(crate) use distribute::distribute;
pub(crate) use hish::balance;
pub(crate) use statistics::{load_statistics, needs_statistics};

use crate::plan::{ColumnId, Columns, PlanRef};
use crate::settings::Settings;

struct Optimizer<'a> {
    columns: &'a mut Columns,
    settings: &'a Settings,
    /// The columns of the result.
    output: &'a [ColumnId],
    icebergs: Vec<find_icebergs::Iceberg>,
}

type Rule = fn(&mut Optimizer, &PlanRef) -> PlanRef;

const RULES: &[Rule] = &[
    prune_columns::apply,
    price_bytes::apply,
    push_tablesample::apply,
    imply_filters::apply,
    push_filters::apply,
    unmap_orders::apply,
    // These four come before joins are folded, since they work on single tables.
    plan_percent::apply,
    plan_samples::apply,
    split_mapped_unions::apply,
    plan_rank_joins::apply,
    fold_joins::apply,
    find_icebergs::apply,
    partial_aggregates::apply,
    // Columns that only a source's own filters use must not count as moved.
    prune_columns::apply,
    order_joins::apply,
    choose_strategies::apply,
    place_stops::apply,
    partition_joins::apply,
    prune_columns::apply,
];

/// What is left under `SET pushdown = off`: sources scan the needed columns and nothing more.
const PLAIN_RULES: &[Rule] =
    &[prune_columns::apply, plan_percent::apply, partition_joins::apply, prune_columns::apply];

pub(crate) fn optimize(
    plan: PlanRef,
    output: &[ColumnId],
    columns: &mut Columns,
    settings: &Settings,
) -> PlanRef {
    let mut optimizer = Optimizer { columns, settings, output, icebergs: Vec::new() };
    let rules = if settings.pushdown { RULES } else { PLAIN_RULES };
    rules.iter().fold(plan, |plan, rule| rule(&mut optimizer, &plan))
}
