//! Keeps wide columns out of the draws, and fetches them for the rows that were kept.

use std::collections::HashSet;

use arrow::datatypes::DataType;

use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Plan, PlanRef, exprs};

/// Columns narrower than this in all are not worth another round trip.
const MIN_DEFERRED_BYTES: usize = 48;

/// `input` without the wide columns that only the result needs, and the joins that bring them back.
pub(in crate::optimizer) fn defer_wide_columns(
    input: &PlanRef,
    columns: &mut Columns,
) -> (PlanRef, Vec<(Join, PlanRef)>) {
    let used: HashSet<_> =
        input.nodes().into_iter().flat_map(|plan| plan.node.exprs()).flat_map(exprs::columns_of).collect();
    // The right side of a semi join has columns too, but its rows never reach the result.
    let unused = input.columns.iter().copied().filter(|id| !used.contains(id)).collect();
    let mut lookups = Vec::new();
    (narrow(input, &unused, columns, &mut lookups), lookups)
}

fn narrow(
    plan: &PlanRef,
    unused: &HashSet<ColumnId>,
    columns: &mut Columns,
    lookups: &mut Vec<(Join, PlanRef)>,
) -> PlanRef {
    let scan = match &plan.node {
        Node::Filter(_) | Node::Extend(_) | Node::Join(_) => {
            return plan.map_inputs(|input| narrow(input, unused, columns, lookups));
        }
        Node::Scan(scan) => scan,
        _ => return plan.clone(),
    };
    let late: Vec<_> = scan.columns.iter().copied().filter(|id| unused.contains(id)).collect();
    let is_wide = late.iter().map(|id| width(columns.data_type(*id))).sum::<usize>() >= MIN_DEFERRED_BYTES;
    let Some(identity) =
        scan.row_identity().filter(|identity| is_wide && scan.accepts_keys(identity.clone()))
    else {
        return plan.clone();
    };
    let (mut narrow, mut wide) = (scan.as_ref().clone(), scan.as_ref().clone());
    narrow.retain_columns(|id| !late.contains(&id));
    wide.retain_columns(|id| late.contains(&id));
    let mut keys = Vec::new();
    for part in identity {
        let mut add = |scan: &mut crate::plan::Scan| {
            let id = columns.add(format!("row of {}", scan.label()), scan.query.type_of(&part));
            scan.add_output(id, part.clone());
            id.expr()
        };
        keys.push((add(&mut narrow), add(&mut wide)));
    }
    // A left join, since the table may itself be the missing side of one.
    lookups.push((Join::new(JoinKind::Left, keys, Vec::new()), Plan::scan(wide)));
    Plan::scan(narrow)
}

fn width(data_type: &DataType) -> usize {
    data_type.primitive_width().unwrap_or(if *data_type == DataType::Boolean {
        1
    } else {
        MIN_DEFERRED_BYTES
    })
}
