//! Some buckets of one level, as a short condition for a source.

use ladle_adapters::{CompareOp, Expr as SourceExpr, Value};

use super::grid::{Axis, Bucket, Extent, Grid};
use super::side::Side;

/// A range takes about as many bytes as this many labels in a list.
const LABELS_PER_RANGE: usize = 10;
/// This few runs of buckets are all written as ranges, which an index serves.
const FEW_RUNS: usize = 4;
/// Longer bounds cost more to send than they are likely to save.
const MAX_BOUND_BYTES: usize = 200;

pub(super) struct Region {
    pub grid: Grid,
    /// In the order of their labels. None at all stands for every key.
    pub buckets: Vec<Bucket>,
}

impl Region {
    /// Conditions that keep each row in the buckets that can have a match, and none from other buckets.
    pub fn conditions(&self, side: &Side) -> Vec<SourceExpr> {
        let cut: Vec<_> = self.grid.axes.iter().enumerate().filter(|(_, axis)| axis.step.is_some()).collect();
        if !cut.is_empty() {
            return vec![cells(side, &cut, &self.buckets.iter().collect::<Vec<_>>())];
        }
        // The bounds may come from the other source, and be texts that this one cannot hold.
        let extents = self.buckets.iter().flat_map(|whole| self.grid.axes.iter().zip(&whole.extents));
        let spans = extents.filter_map(|(axis, extent)| span(side, axis, extent));
        let spans: Vec<_> = spans.filter(|span| side.applies_exactly(span)).collect();
        if spans.is_empty() { side.has_key() } else { spans }
    }
}

/// Names each label on the leading axes once, and lists those on the last.
fn cells(side: &Side, axes: &[(usize, &Axis)], buckets: &[&Bucket]) -> SourceExpr {
    let (position, axis) = axes[0];
    if axes.len() == 1 {
        return along(side, position, axis, buckets);
    }
    let rows = buckets.chunk_by(|a, b| a.label[position] == b.label[position]);
    let row = |row: &[&Bucket]| {
        SourceExpr::And(vec![listed(side, position, axis, &row[..1]), cells(side, &axes[1..], row)])
    };
    SourceExpr::Or(rows.map(row).collect())
}

fn along(side: &Side, position: usize, axis: &Axis, buckets: &[&Bucket]) -> SourceExpr {
    let covering = |run: &[&Bucket]| {
        let (low, _) = run.first()?.extents[position].numbers()?;
        let (_, high) = run.last()?.extents[position].numbers()?;
        span(side, axis, &Extent::Numbers(low, high))
    };
    let follows = |a: &&Bucket, b: &&Bucket| match (&a.label[position], &b.label[position]) {
        (Value::Int(a), Value::Int(b)) => a + 1 == *b,
        _ => false,
    };
    let runs: Vec<&[&Bucket]> = buckets.chunk_by(follows).collect();
    let (mut choices, mut scattered) = (Vec::new(), Vec::new());
    for run in &runs {
        match covering(run).filter(|_| runs.len() <= FEW_RUNS || run.len() >= LABELS_PER_RANGE) {
            Some(range) => choices.push(range),
            None => scattered.extend_from_slice(run),
        }
    }
    if !scattered.is_empty() {
        let list = listed(side, position, axis, &scattered);
        choices.push(SourceExpr::And(covering(&scattered).into_iter().chain([list]).collect()));
    }
    SourceExpr::Or(choices)
}

fn listed(side: &Side, position: usize, axis: &Axis, buckets: &[&Bucket]) -> SourceExpr {
    let operand = axis.label_at(side).unwrap_or_else(|| axis.value_at(side));
    let values = buckets.iter().map(|bucket| axis.write_label(&bucket.label[position])).collect();
    SourceExpr::InList { operand: Box::new(operand), values }
}

fn span(side: &Side, axis: &Axis, extent: &Extent) -> Option<SourceExpr> {
    let (low, high) = match extent {
        Extent::Numbers(low, high) => (axis.number(*low), axis.number(*high)),
        Extent::Texts { bounds: Some((low, high)), .. } if low.len() + high.len() <= MAX_BOUND_BYTES => {
            (Value::Text(low.clone()), Value::Text(high.clone()))
        }
        Extent::Texts { .. } => return None,
    };
    let bound = |op, value| axis.value_at(side).compare(op, axis.literal(value));
    Some(SourceExpr::And(vec![bound(CompareOp::GtEq, low), bound(CompareOp::LtEq, high)]))
}
