//! What RAMJ and the block-merge join say of themselves, after their conditions.

use crate::plan::Ramj;
use crate::settings::RamjEstimate;

pub(super) fn detail(ramj: &Ramj) -> String {
    let [left, right] = &ramj.sides;
    let estimate = ramj.estimate.map(|estimate| match estimate {
        RamjEstimate::Linear => ", linear estimate",
        RamjEstimate::Optimistic => ", optimistic estimate",
    });
    let late = match (left.late, right.late) {
        (true, true) => ", late projection of both inputs",
        (true, false) => ", late projection of the first input",
        (false, true) => ", late projection of the second input",
        (false, false) => "",
    };
    let least = ramj.least_pairs.max(left.least_rows).max(right.least_rows);
    let iceberg = if least > 1 { format!(", iceberg of at least {least} rows") } else { String::new() };
    format!("{}{late}{iceberg}", estimate.unwrap_or_default())
}
