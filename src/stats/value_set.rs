//! The values that a condition on one column lets through.

use std::cmp::Ordering;

use ladle_adapters::{CompareOp, Value};

use super::axis;

/// A place between values.
#[derive(Debug, Clone)]
pub(super) enum Cut {
    Start,
    Before(Value),
    After(Value),
    End,
}

impl Cut {
    pub fn value(&self) -> Option<&Value> {
        match self {
            Self::Before(value) | Self::After(value) => Some(value),
            Self::Start | Self::End => None,
        }
    }

    /// Whether the cut lies below a value.
    pub fn precedes(&self, value: &Value) -> bool {
        match self {
            Self::Start => true,
            Self::Before(own) => axis::compare(own, value).is_le(),
            Self::After(own) => axis::compare(own, value).is_lt(),
            Self::End => false,
        }
    }

    fn order(&self, other: &Self) -> Ordering {
        let rank = |cut: &Self| match cut {
            Self::Start => 0,
            Self::Before(_) => 1,
            Self::After(_) => 2,
            Self::End => 3,
        };
        let by_value = self.value().zip(other.value()).map_or(Ordering::Equal, |(a, b)| axis::compare(a, b));
        by_value.then(rank(self).cmp(&rank(other)))
    }
}

/// The values between two cuts.
#[derive(Debug, Clone)]
pub(super) struct Range {
    pub from: Cut,
    pub to: Cut,
}

impl Range {
    /// The value, if the range holds just one.
    pub fn point(&self) -> Option<&Value> {
        match (&self.from, &self.to) {
            (Cut::Before(a), Cut::After(b)) if axis::compare(a, b).is_eq() => Some(a),
            _ => None,
        }
    }
}

/// Where a condition on one column is true.
#[derive(Debug, Clone)]
pub(super) struct ValueSet {
    /// Ascending and disjoint. The condition is false for all other values but NULL.
    pub ranges: Vec<Range>,
    /// The condition's result for NULL, which is often unknown.
    pub on_null: Option<bool>,
}

impl ValueSet {
    pub fn null() -> Self {
        Self { ranges: Vec::new(), on_null: Some(true) }
    }

    /// `None` for a comparison with NULL, which is neither true nor false of any value.
    pub fn compared(op: CompareOp, value: &Value) -> Option<Self> {
        if value.is_null() {
            return (op == CompareOp::NotDistinct).then(Self::null);
        }
        let (before, after) = (Cut::Before(value.clone()), Cut::After(value.clone()));
        Some(match op {
            CompareOp::Eq => Self::between(before, after),
            CompareOp::NotDistinct => Self { on_null: Some(false), ..Self::between(before, after) },
            CompareOp::NotEq => Self::between(before, after).negated(),
            CompareOp::Lt => Self::between(Cut::Start, before),
            CompareOp::LtEq => Self::between(Cut::Start, after),
            CompareOp::Gt => Self::between(after, Cut::End),
            CompareOp::GtEq => Self::between(before, Cut::End),
            _ => return None,
        })
    }

    pub fn listed(values: &[Value]) -> Self {
        let points = values.iter().filter_map(|value| Self::compared(CompareOp::Eq, value));
        Self { on_null: None, ..Self::any(points) }
    }

    pub fn prefixed(prefix: &str) -> Self {
        let beyond = Value::Text(format!("{prefix}{}", char::MAX));
        Self::between(Cut::Before(Value::Text(prefix.to_owned())), Cut::After(beyond))
    }

    /// OR.
    pub fn any(sets: impl IntoIterator<Item = Self>) -> Self {
        let mut all = Self { ranges: Vec::new(), on_null: Some(false) };
        for set in sets {
            all.ranges.extend(set.ranges);
            all.on_null = match (all.on_null, set.on_null) {
                (Some(true), _) | (_, Some(true)) => Some(true),
                (Some(false), Some(false)) => Some(false),
                _ => None,
            };
        }
        all.ranges.sort_by(|a, b| a.from.order(&b.from));
        all.ranges.dedup_by(|next, kept| {
            let touches = next.from.order(&kept.to).is_le();
            if touches && next.to.order(&kept.to).is_gt() {
                std::mem::swap(&mut kept.to, &mut next.to);
            }
            touches
        });
        all
    }

    /// AND.
    pub fn all(sets: impl IntoIterator<Item = Self>) -> Self {
        Self::any(sets.into_iter().map(Self::negated)).negated()
    }

    /// NOT.
    pub fn negated(self) -> Self {
        let mut gaps = Vec::with_capacity(self.ranges.len() + 1);
        let mut from = Cut::Start;
        for range in self.ranges {
            gaps.push(Range { from, to: range.from });
            from = range.to;
        }
        gaps.push(Range { from, to: Cut::End });
        gaps.retain(|gap| gap.from.order(&gap.to).is_lt());
        Self { ranges: gaps, on_null: self.on_null.map(|truth| !truth) }
    }

    pub fn contains(&self, value: &Value) -> bool {
        let index = self.ranges.partition_point(|range| range.to.precedes(value));
        self.ranges.get(index).is_some_and(|range| range.from.precedes(value))
    }

    /// The values at which ranges start and end.
    pub fn ends(&self) -> impl Iterator<Item = &Value> {
        self.ranges.iter().flat_map(|range| [range.from.value(), range.to.value()]).flatten()
    }

    fn between(from: Cut, to: Cut) -> Self {
        Self { ranges: vec![Range { from, to }], on_null: None }
    }
}
