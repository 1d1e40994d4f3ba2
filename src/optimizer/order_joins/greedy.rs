//! Join trees for regions that are too large for dynamic programming, or need a cross join.

use super::Costed;
use crate::optimizer::region::Region;
use crate::plan::{Columns, Plan};

/// The leaves after `driver`: each time, the connected one that gives the fewest rows.
pub(super) fn sequence(region: &Region, leaves: &[Costed], driver: usize, columns: &Columns) -> Vec<usize> {
    let (mut joined, mut sequence) = (leaves[driver].plan.clone(), Vec::new());
    loop {
        let rest = (0..leaves.len()).filter(|leaf| *leaf != driver && !sequence.contains(leaf));
        let mut joins: Vec<_> =
            rest.map(|leaf| (leaf, region.join_between(&joined, &leaves[leaf].plan, columns))).collect();
        if joins.iter().any(|(_, join)| !join.keys.is_empty()) {
            joins.retain(|(_, join)| !join.keys.is_empty());
        }
        let results = joins
            .into_iter()
            .map(|(leaf, join)| (leaf, Plan::join(join, joined.clone(), leaves[leaf].plan.clone())));
        let Some((leaf, result)) = results.min_by(|a, b| a.1.rows().total_cmp(&b.1.rows())) else {
            return sequence;
        };
        sequence.push(leaf);
        joined = result;
    }
}
