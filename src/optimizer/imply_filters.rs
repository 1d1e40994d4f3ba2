//! Copies a condition on a join key to the columns that the key is joined to.
//!
//! `c.id = a.owner AND c.id < 100` implies `a.owner < 100`, also through a third table and where the
//! two columns are numbers of different types. Only comparisons with constants are copied: they
//! cannot fail on a row that the join would have dropped.

use datafusion::logical_expr::Expr;

use super::Optimizer;
use super::push_filters::filtered_scan;
use super::region::Region;
use crate::plan::{ColumnId, Columns, Node, PlanRef, exprs, values};

pub(super) fn apply(optimizer: &mut Optimizer, plan: &PlanRef) -> PlanRef {
    let Some(mut region) = Region::of(plan, optimizer.columns) else {
        return plan.map_inputs(|input| apply(optimizer, input));
    };
    region.leaves = region.leaves.iter().map(|leaf| apply(optimizer, leaf)).collect();
    let known = region.leaves.iter().flat_map(|leaf| match &leaf.node {
        Node::Filter(conditions) => conditions.clone(),
        _ => Vec::new(),
    });
    for condition in known.collect::<Vec<_>>() {
        let [column] = exprs::columns_of(&condition)[..] else {
            continue;
        };
        let equal = region
            .classes
            .iter()
            .filter(|class| class.members.contains(&column))
            .flat_map(|class| &class.members);
        for &other in equal.filter(|other| **other != column) {
            let leaf = region.leaves.iter_mut().find(|leaf| leaf.columns.contains(&other));
            if let Some((leaf, implied)) = leaf.zip(restate(&condition, other, optimizer.columns))
                && filtered_scan(leaf).is_some_and(|(_, conditions)| !conditions.contains(&implied))
            {
                *leaf = match &leaf.node {
                    Node::Filter(conditions) => {
                        leaf.input().filtered([conditions.clone(), vec![implied]].concat())
                    }
                    _ => leaf.filtered(vec![implied]),
                };
            }
        }
    }
    region.rejoin(optimizer.columns)
}

/// The same test on another column, if it compares a column with constants.
fn restate(condition: &Expr, other: ColumnId, columns: &Columns) -> Option<Expr> {
    let operand = match condition {
        Expr::BinaryExpr(binary)
            if exprs::compare_op(binary.op).is_some() && binary.right.as_literal().is_some() =>
        {
            &binary.left
        }
        Expr::InList(list) if list.list.iter().all(|item| item.as_literal().is_some()) => &list.expr,
        Expr::Like(like) if like.pattern.as_literal().is_some() => &like.expr,
        Expr::BinaryExpr(binary) if binary.op.is_logic_operator() => {
            let (left, right) =
                (restate(&binary.left, other, columns)?, restate(&binary.right, other, columns)?);
            return Some(datafusion::logical_expr::binary_expr(left, binary.op, right));
        }
        _ => return None,
    };
    exprs::underlying_column(operand, columns)?;
    let (compared_as, other_type) = (columns.type_of(operand), columns.data_type(other));
    if values::widens(&compared_as, other_type) {
        Some(exprs::rewrite(condition, |part| match part {
            Expr::Literal(value, _) => Some(Expr::Literal(value.cast_to(other_type).ok()?, None)),
            Expr::Column(_) | Expr::Cast(_) | Expr::TryCast(_) => Some(other.expr()),
            _ => None,
        }))
    } else {
        let widened = values::widens(other_type, &compared_as)
            .then(|| exprs::cast_to(other.expr(), &compared_as, columns))?;
        Some(exprs::rewrite(condition, |part| {
            matches!(part, Expr::Column(_) | Expr::Cast(_) | Expr::TryCast(_)).then(|| widened.clone())
        }))
    }
}
