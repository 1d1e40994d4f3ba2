//! Join trees for regions that are too large for dynamic programming, or need a cross join.

use super::Costed;
use crate::optimizer::region::Region;
use crate::plan::{Columns, Plan};

/// Weighing every leaf at each step would take minutes for hundreds of them.
const MOST_WEIGHED: usize = 24;

/// The leaves after `driver`: each time, the connected one that gives the fewest rows.
pub(super) fn sequence(region: &Region, leaves: &[Costed], driver: usize, columns: &Columns) -> Vec<usize> {
    let (mut joined, mut sequence) = (leaves[driver].plan.clone(), Vec::new());
    loop {
        let rest = (0..leaves.len()).filter(|leaf| *leaf != driver && !sequence.contains(leaf));
        let any = rest.map(|leaf| (leaf, region.join_between(&joined, &leaves[leaf].plan, columns)));
        let mut joins: Vec<_> =
            any.clone().filter(|(_, join)| !join.keys.is_empty()).take(MOST_WEIGHED).collect();
        if joins.is_empty() {
            joins.extend(any.take(MOST_WEIGHED));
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
