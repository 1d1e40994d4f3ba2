//! Traces a join's key down to the one scan below each of its inputs.

use datafusion::logical_expr::Expr;
use ladle_adapters::Expr as SourceExpr;

use super::to_source;
use crate::plan::{Columns, JoinKind, Node, Plan, Scan, exprs, values};

/// An input whose rows for some keys can be had by narrowing its scan to those keys.
pub(super) struct Input<'a> {
    pub scan: &'a Scan,
    pub key: Vec<SourceExpr>,
    /// Whether the engine groups the scan's rows, which loses their order.
    pub is_regrouped: bool,
}

impl<'a> Input<'a> {
    /// `None` unless `plan` is a join in which rows without a match give nothing. Its inputs are read
    /// several times, so they must be repeatable.
    pub fn both(plan: &'a Plan, columns: &Columns) -> Option<[Self; 2]> {
        let Node::Join(join) = &plan.node else { return None };
        let fits = (join.kind == JoinKind::Inner || (join.kind == JoinKind::Semi && join.filter.is_empty()))
            && !join.nulls_match
            && !join.keys.is_empty()
            && join.keys.iter().all(|(part, _)| values::is_key_type(&columns.type_of(part)))
            && plan.is_repeatable();
        let (left, right): (Vec<_>, Vec<_>) = fits.then(|| join.keys.iter().cloned().unzip())?;
        Some([Self::of(&plan.inputs[0], left, columns)?, Self::of(&plan.inputs[1], right, columns)?])
    }

    fn of(plan: &'a Plan, key: Vec<Expr>, columns: &Columns) -> Option<Self> {
        match &plan.node {
            Node::Scan(scan) => {
                let at_source = |part: &Expr| {
                    let part =
                        Some(exprs::without_widening(part, columns)).filter(|part| part.any_column_refs())?;
                    let expr = to_source::expr(part, scan, columns)?;
                    scan.query.group_by.as_ref().is_none_or(|groups| groups.contains(&expr)).then_some(expr)
                };
                let key: Vec<_> = key.iter().map(at_source).collect::<Option<_>>()?;
                let is_position = key.iter().any(|part| matches!(part, SourceExpr::RowId { .. }));
                (!is_position).then_some(Self { scan, key, is_regrouped: false })
            }
            Node::Filter(_) => Self::of(plan.input(), key, columns),
            Node::Extend(definitions) | Node::Aggregate { groups: definitions, .. } => {
                let definitions = definitions.iter().cloned().collect();
                let key: Vec<_> = key.iter().map(|part| exprs::substitute(part, &definitions)).collect();
                key.iter().all(|part| plan.input().provides(part)).then_some(())?;
                let mut input = Self::of(plan.input(), key, columns)?;
                input.is_regrouped |= matches!(plan.node, Node::Aggregate { .. });
                Some(input)
            }
            _ => None,
        }
    }
}
