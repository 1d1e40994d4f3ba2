//! Estimates of conditions. Those on different columns are taken to be independent.

use std::sync::Arc;

use ladle_adapters::{CompareOp, Value};

use super::align::{Counting, align};
use super::estimate::Column;
use super::restrict::UNKNOWN_BOUND;
use super::value_set::ValueSet;
use super::{Estimate, chance, count, share};

/// A condition, as far as estimation understands it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Predicate {
    Compare {
        column: u32,
        op: CompareOp,
        value: Value,
    },
    In {
        column: u32,
        values: Vec<Value>,
    },
    IsNull(u32),
    /// Text that starts with `prefix`.
    Prefix {
        column: u32,
        prefix: String,
    },
    Columns {
        left: u32,
        op: CompareOp,
        right: u32,
    },
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    Not(Box<Predicate>),
    /// Anything else, with the share of rows that it is thought to keep.
    Opaque(f64),
}

/// A predicate with its negations pushed down, and its conditions on one column merged.
enum Condition {
    Within(u32, ValueSet),
    Columns { left: u32, op: CompareOp, right: u32, negated: bool },
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Chance(f64),
}

impl Condition {
    fn new(predicate: &Predicate, negated: bool) -> Self {
        let within =
            |column: &u32, set: ValueSet| Self::Within(*column, if negated { set.negated() } else { set });
        match predicate {
            Predicate::Compare { column, op, value } => match ValueSet::compared(*op, value) {
                Some(set) => within(column, set),
                None => Self::Chance(if value.is_null() { 0.0 } else { UNKNOWN_BOUND }),
            },
            Predicate::In { values, .. } if negated && values.iter().any(Value::is_null) => Self::Chance(0.0),
            Predicate::In { column, values } => within(column, ValueSet::listed(values)),
            Predicate::IsNull(column) => within(column, ValueSet::null()),
            Predicate::Prefix { column, prefix } => within(column, ValueSet::prefixed(prefix)),
            &Predicate::Columns { left, op, right } => Self::Columns { left, op, right, negated },
            Predicate::And(parts) => Self::combine(parts, negated, !negated),
            Predicate::Or(parts) => Self::combine(parts, negated, negated),
            Predicate::Not(inner) => Self::new(inner, !negated),
            Predicate::Opaque(kept) => {
                Self::Chance(if negated { 1.0 - chance(*kept) } else { chance(*kept) })
            }
        }
    }

    fn combine(parts: &[Predicate], negated: bool, all: bool) -> Self {
        let mut sets: Vec<(u32, Vec<ValueSet>)> = Vec::new();
        let mut merged = Vec::new();
        let mut pending: Vec<_> = parts.iter().rev().map(|part| Self::new(part, negated)).collect();
        while let Some(condition) = pending.pop() {
            match condition {
                Self::All(inner) if all => pending.extend(inner),
                Self::Any(inner) if !all => pending.extend(inner),
                Self::Within(column, set) => match sets.iter_mut().find(|(id, _)| *id == column) {
                    Some((_, list)) => list.push(set),
                    None => sets.push((column, vec![set])),
                },
                other => merged.push(other),
            }
        }
        let merge = |list| if all { ValueSet::all(list) } else { ValueSet::any(list) };
        merged.splice(..0, sets.into_iter().map(|(column, list)| Self::Within(column, merge(list))));
        match (merged.len(), all) {
            (1, _) => merged.remove(0),
            (_, true) => Self::All(merged),
            (_, false) => Self::Any(merged),
        }
    }
}

impl Estimate {
    /// The rows that pass. Statistics cannot show that there are none, so at least one is expected.
    pub fn filter(&self, predicate: &Predicate) -> Self {
        let mut passed = self.clone();
        passed.apply(&Condition::new(predicate, false));
        passed.rows = count(passed.rows).max(count(self.rows).min(1.0));
        passed
    }

    fn apply(&mut self, condition: &Condition) {
        match condition {
            Condition::Within(id, set) => {
                let column = self.column(*id);
                let (kept, histogram) = column.histogram.restrict(set);
                self.thin(kept);
                let state = Column { histogram: Arc::new(histogram), rows: column.rows * kept, ..column };
                self.replace(&[column.class], &state);
            }
            &Condition::Columns { left, op, right, negated } => {
                self.compare_columns(left, op, right, negated)
            }
            Condition::All(parts) => parts.iter().for_each(|part| self.apply(part)),
            Condition::Any(parts) => {
                let missed = |part| {
                    let mut passed = self.clone();
                    passed.apply(part);
                    1.0 - share(passed.rows, self.rows)
                };
                self.thin(1.0 - parts.iter().map(missed).product::<f64>());
            }
            Condition::Chance(kept) => self.thin(*kept),
        }
    }

    fn compare_columns(&mut self, left: u32, op: CompareOp, right: u32, negated: bool) {
        let (left, right) = (self.column(left), self.column(right));
        let (a, b) = (&left.histogram, &right.histogram);
        let same = left.class == right.class;
        let known = (1.0 - a.null_fraction()) * if same { 1.0 } else { 1.0 - b.null_fraction() };
        let alignment = align(left.side(), right.side(), Counting::Pairs);
        let equal = if same { known } else { alignment.selectivity };
        let below = |a: &super::Histogram, b| match same {
            true => 0.0,
            false => known * a.chance_below(b).unwrap_or(UNKNOWN_BOUND),
        };
        let (passing, decided) = match op {
            CompareOp::Eq => (equal, known),
            CompareOp::NotEq => (known - equal, known),
            CompareOp::Lt => (below(a, b), known),
            CompareOp::LtEq => (below(a, b) + equal, known),
            CompareOp::Gt => (below(b, a), known),
            CompareOp::GtEq => (below(b, a) + equal, known),
            CompareOp::NotDistinct if same => (1.0, 1.0),
            CompareOp::NotDistinct => (equal + a.null_fraction() * b.null_fraction(), 1.0),
            _ => (UNKNOWN_BOUND, 1.0),
        };
        self.thin(chance(if negated { decided - passing } else { passing }));
        if op == CompareOp::Eq && !negated && !same {
            self.equate(&left, &right, alignment.histogram);
        }
    }
}
