//! How one level cuts the keys into buckets: numbers by equal widths, and texts by their first characters.
//!
//! A composite key has an axis for each part, and a bucket is a cell of them all.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use ladle_adapters::{ArithmeticOp, Expr as SourceExpr, ScalarFunction, Value};

use super::side::Side;
use crate::plan::values;

/// A number axis is cut into this many parts at a level, or into fewer beside another axis.
const FANOUT: i128 = 16;
const SHARED_FANOUT: i128 = 4;
/// More would multiply the buckets beyond what their counts can save.
const MAX_AXES_CUT_AT_ONCE: usize = 2;
/// With more digits, the distance between two values could overflow.
const MAX_DIGITS: u8 = 36;

/// A bucket's place on each axis: a number's quotient by the width, a text's prefix, or NULL if uncut.
pub(super) type Label = Vec<Value>;

#[derive(Clone)]
pub(super) struct Grid {
    pub axes: Vec<Axis>,
    /// Whether the key has no part beside the axes.
    is_whole_key: bool,
}

#[derive(Clone)]
pub(super) struct Axis {
    /// The position in the key.
    pub part: usize,
    /// `Int64`, `Decimal128` or `Utf8`.
    data_type: DataType,
    /// A bucket's width in units of the last digit, or the characters of its prefix. Widths are powers
    /// of two, so each bucket lies within one of the level before.
    pub step: Option<i128>,
}

/// What one source says of a bucket.
pub(super) struct Tally {
    pub rows: u64,
    pub keys: Option<u64>,
    /// The least and the greatest value on each axis, if they were asked for.
    pub bounds: Vec<(Value, Value)>,
}

/// Keys at which both sources have rows.
#[derive(Clone)]
pub(super) struct Bucket {
    pub label: Label,
    pub rows: [u64; 2],
    /// The distinct keys, where they were counted.
    pub keys: [Option<u64>; 2],
    pub extents: Vec<Extent>,
    /// How many different keys it could hold.
    pub room: f64,
}

/// The values on one axis at which a bucket can have a match.
#[derive(Clone)]
pub(super) enum Extent {
    Numbers(i128, i128),
    Texts { shared_chars: usize, is_single: bool, bounds: Option<(String, String)> },
}

pub(super) struct Level {
    pub grid: Grid,
    /// In the order of their labels.
    pub buckets: Vec<Bucket>,
    pub pruned: usize,
    /// Pruned buckets included.
    pub tallies: [BTreeMap<Label, Tally>; 2],
}

pub(crate) fn can_be_bucketed(key_type: &DataType) -> bool {
    axis_type(key_type).is_some()
}

fn axis_type(key_type: &DataType) -> Option<DataType> {
    match key_type {
        DataType::UInt64 => Some(DataType::Decimal128(20, 0)),
        DataType::Utf8 | DataType::Decimal128(..=MAX_DIGITS, 0..) => Some(key_type.clone()),
        _ => key_type.is_integer().then_some(DataType::Int64),
    }
}

impl Grid {
    /// One bucket of all keys, with an axis for each part that both sources can count by.
    pub fn whole(sides: &[Side; 2]) -> Self {
        let types = &sides[0].key_types;
        let axis = |(part, key_type): (usize, &DataType)| {
            let cut = Axis { part, data_type: axis_type(key_type)?, step: Some(2) };
            sides.iter().all(|side| side.can_count_by(&cut)).then_some(Axis { step: None, ..cut })
        };
        let axes: Vec<_> = types.iter().enumerate().filter_map(axis).collect();
        Self { is_whole_key: axes.len() == types.len(), axes }
    }

    /// The grid that splits these buckets of its own.
    pub fn finer(&self, buckets: &[Bucket]) -> Self {
        let open = |axis: &usize| buckets.iter().any(|bucket| bucket.extents[*axis].can_be_cut());
        let open: Vec<_> = (0..self.axes.len()).filter(open).take(MAX_AXES_CUT_AT_ONCE).collect();
        let mut finer = self.clone();
        for &axis in &open {
            let steps =
                buckets.iter().map(|bucket| &bucket.extents[axis]).filter(|extent| extent.can_be_cut());
            let steps = steps.map(|extent| extent.step_to_cut(open.len()));
            let Axis { data_type, step, .. } = &mut finer.axes[axis];
            *step = match data_type {
                DataType::Utf8 => steps.min(),
                _ => steps.max().map(|width| step.map_or(width, |old| width.min((old / 2).max(1)))),
            };
        }
        finer
    }

    /// Keeps the buckets in which both sources have rows, and enough of them.
    pub fn pair_up(
        &self,
        tallies: [BTreeMap<Label, Tally>; 2],
        parents: &[Bucket],
        least_pairs: u64,
    ) -> Level {
        let hull = |axis: usize| {
            let ranges = parents.iter().filter_map(|parent| parent.extents[axis].numbers());
            ranges.reduce(|(low, high), (a, b)| (low.min(a), high.max(b))).unwrap_or((i128::MIN, i128::MAX))
        };
        let hulls: Vec<_> = (0..self.axes.len()).map(hull).collect();
        let pair = |(label, left): (&Label, &Tally)| {
            let right =
                tallies[1].get(label).filter(|right| right.rows.saturating_mul(left.rows) >= least_pairs)?;
            let extent = |(position, axis): (usize, &Axis)| {
                let bounds = match left.bounds.get(position).zip(right.bounds.get(position)) {
                    Some(((a, b), (c, d))) if a > d || c > b => return None,
                    // Only the first level is read within its bounds. Elsewhere a finer cut meets all rows.
                    Some(((a, b), (c, d))) if parents.is_empty() => Some((a.max(c), b.min(d))),
                    Some(((a, b), (c, d))) => Some((a.min(c), b.max(d))),
                    None => None,
                };
                axis.extent(&label[position], hulls[position], bounds)
            };
            let extents: Vec<Extent> = self.axes.iter().enumerate().map(extent).collect::<Option<_>>()?;
            let room =
                if self.is_whole_key { extents.iter().map(Extent::room).product() } else { f64::INFINITY };
            let (rows, keys) = ([left.rows, right.rows], [left.keys, right.keys]);
            Some(Bucket { label: label.clone(), rows, keys, extents, room })
        };
        let buckets: Vec<_> = tallies[0].iter().filter_map(pair).collect();
        let only_right = tallies[1].keys().filter(|label| !tallies[0].contains_key(*label)).count();
        Level { grid: self.clone(), pruned: tallies[0].len() + only_right - buckets.len(), buckets, tallies }
    }
}

impl Bucket {
    /// The axes that refining it would cut, each with about how many parts it would get.
    pub fn cuts(&self) -> Vec<(usize, f64)> {
        let open = self.extents.iter().enumerate().filter(|(_, extent)| extent.can_be_cut());
        let open: Vec<_> = open.take(MAX_AXES_CUT_AT_ONCE).collect();
        let parts = |extent: &Extent| match extent {
            Extent::Numbers(..) => extent.room().min(fanout(open.len()) as f64),
            Extent::Texts { .. } => FANOUT as f64,
        };
        open.iter().map(|(axis, extent)| (*axis, parts(extent))).collect()
    }
}

fn fanout(axes: usize) -> i128 {
    if axes > 1 { SHARED_FANOUT } else { FANOUT }
}

impl Extent {
    pub fn numbers(&self) -> Option<(i128, i128)> {
        if let Self::Numbers(low, high) = self { Some((*low, *high)) } else { None }
    }

    fn room(&self) -> f64 {
        match self {
            Self::Numbers(low, high) => high.abs_diff(*low) as f64 + 1.0,
            Self::Texts { is_single: true, .. } => 1.0,
            Self::Texts { .. } => f64::INFINITY,
        }
    }

    fn can_be_cut(&self) -> bool {
        self.room() > 1.0
    }

    fn step_to_cut(&self, axes: usize) -> i128 {
        match self {
            Self::Texts { shared_chars, .. } => *shared_chars as i128 + 1,
            // Rounding down keeps the width within the key's type.
            Self::Numbers(low, high) => 1 << ((high - low + 1) * 3 / 2 / fanout(axes)).max(1).ilog2(),
        }
    }
}

impl Axis {
    fn scale(&self) -> u8 {
        if let DataType::Decimal128(_, scale) = self.data_type { scale.unsigned_abs() } else { 0 }
    }

    /// A number in units of the last digit.
    fn units(&self, value: &Value) -> Option<i128> {
        let (digits, scale) = match value {
            Value::Int(digits) => (*digits, 0),
            Value::Decimal(digits, scale) => (*digits, *scale),
            _ => return None,
        };
        digits.checked_mul(10i128.checked_pow(self.scale().checked_sub(scale)?.into())?)
    }

    pub fn number(&self, units: i128) -> Value {
        Value::decimal(units, self.scale())
    }

    pub fn literal(&self, value: Value) -> SourceExpr {
        SourceExpr::Literal { value, data_type: self.data_type.clone() }
    }

    /// A side's part of the key, in the type of the axis.
    pub fn value_at(&self, side: &Side) -> SourceExpr {
        let part = side.plan.key[self.part].clone();
        let data_type = side.scan.query.type_of(&part);
        if data_type != self.data_type && values::widens(&data_type, &self.data_type) {
            return SourceExpr::Cast { operand: Box::new(part), data_type: self.data_type.clone() };
        }
        part
    }

    /// What a source groups by. Division and remainder cannot overflow, as subtracting a bound could.
    pub fn label_at(&self, side: &Side) -> Option<SourceExpr> {
        let (value, step, data_type) = (self.value_at(side), self.step?, self.data_type.clone());
        let apply = |op, left: &SourceExpr, right: SourceExpr| SourceExpr::Arithmetic {
            op,
            left: Box::new(left.clone()),
            right: Box::new(right),
            data_type: self.data_type.clone(),
        };
        let count = |count| SourceExpr::Literal { value: Value::Int(count), data_type: DataType::Int64 };
        Some(match data_type {
            DataType::Utf8 => {
                let arguments = vec![value, count(1), count(step)];
                SourceExpr::Function { function: ScalarFunction::Substring, arguments, data_type }
            }
            _ if step == 1 => value,
            DataType::Int64 => apply(ArithmeticOp::Divide, &value, count(step)),
            // Sources round a quotient of decimals, each in its own way.
            _ => {
                let excess = apply(ArithmeticOp::Remainder, &value, self.literal(self.number(step)));
                apply(ArithmeticOp::Subtract, &value, excess)
            }
        })
    }

    /// The label for a value of [`Self::label_at`]. `None` for NULL, which matches nothing.
    pub fn read_label(&self, value: Value) -> Option<Value> {
        match (&self.data_type, value) {
            (DataType::Decimal128(..), value) => Some(Value::Int(self.units(&value)? / self.step?)),
            (_, value) => (!value.is_null()).then_some(value),
        }
    }

    /// The reverse of [`Self::read_label`].
    pub fn write_label(&self, label: &Value) -> Value {
        match (&self.data_type, label, self.step) {
            (DataType::Decimal128(..), Value::Int(quotient), Some(width)) => self.number(quotient * width),
            _ => label.clone(),
        }
    }

    /// `None` if nothing with this label lies within `hull` and `bounds`.
    fn extent(&self, label: &Value, hull: (i128, i128), bounds: Option<(&Value, &Value)>) -> Option<Extent> {
        if self.data_type == DataType::Utf8 {
            return Some(self.text_extent(label, bounds));
        }
        let (mut low, mut high) = hull;
        if let (Value::Int(quotient), Some(width)) = (label, self.step) {
            // Division truncates, so bucket 0 reaches out on both sides of zero.
            let (start, reach) = (quotient * width, width - 1);
            low = low.max(if *quotient > 0 { start } else { start - reach });
            high = high.min(if *quotient < 0 { start } else { start + reach });
        }
        if let Some((least, greatest)) = bounds {
            (low, high) = (low.max(self.units(least)?), high.min(self.units(greatest)?));
        }
        (low <= high).then_some(Extent::Numbers(low, high))
    }

    fn text_extent(&self, label: &Value, bounds: Option<(&Value, &Value)>) -> Extent {
        let prefix_chars = if let Value::Text(prefix) = label { prefix.chars().count() } else { 0 };
        // A text that is shorter than the prefix is its own label.
        let is_whole = self.step.is_some_and(|step| (prefix_chars as i128) < step);
        match bounds {
            Some((Value::Text(low), Value::Text(high))) => Extent::Texts {
                shared_chars: low.chars().zip(high.chars()).take_while(|(a, b)| a == b).count(),
                is_single: low == high,
                bounds: Some((low.clone(), high.clone())),
            },
            _ => Extent::Texts { shared_chars: prefix_chars, is_single: is_whole, bounds: None },
        }
    }
}
