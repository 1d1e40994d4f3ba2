//! The keys that a join sends at one time, and the form in which they go.

use std::ops::RangeInclusive;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, new_null_array};
use arrow::compute::{cast, max, min};
use arrow::datatypes::DataType;
use datafusion::common::HashSet;
use ladle_adapters::{CompareOp, Expr as SourceExpr, KeyList, SourceQuery, Support, Value};

use super::hash_table::Keyed;
use crate::plan::values::{self, Key};
use crate::plan::{JoinKind, Scan, Shipping};

/// Fewer keys than this are cheap to list, and a list fetches no row in vain.
const MIN_KEYS_IN_RANGE: usize = 4096;

pub(super) struct KeyBatch {
    keys: Keys,
    /// How many distinct keys it stands for.
    pub count: usize,
    pub cost: f64,
}

enum Keys {
    List(Vec<Key>),
    /// Sent in place of integers that fill half of their range. The join drops the other rows.
    Range {
        range: RangeInclusive<i128>,
        /// Whether it has so many rows that the source should scan for them.
        prefers_scan: bool,
    },
}

impl KeyBatch {
    /// `None` if a key has no form that can be sent.
    pub fn of(batch: &Keyed, kind: JoinKind, costs: &Shipping) -> Option<Self> {
        // Whether NULL is NOT IN a list depends on the whole list.
        if kind == JoinKind::NotIn && batch.has_null_key() {
            return None;
        }
        let gaps_are_cheap = |(range, count): &(RangeInclusive<i128>, usize)| {
            let gaps = (range.end() - range.start() + 1) as f64 - *count as f64;
            !costs.is_priced || gaps * costs.per_row <= *count as f64 * costs.per_key
        };
        if let Some((range, count)) = integer_keys(batch, kind).and_then(dense_range).filter(gaps_are_cheap) {
            return Some(Self::of_range(range, count, costs));
        }
        let mut seen = HashSet::new();
        let firsts =
            (0..batch.batch.num_rows()).filter(|&row| batch.key(row).is_some_and(|key| seen.insert(key)));
        // Parts of other types are never looked up; see `shippable` in the optimizer.
        let sendable = |part: &ArrayRef| match values::is_key_type(part.data_type()) {
            true => part.clone(),
            false => new_null_array(&DataType::Null, part.len()),
        };
        let parts: Vec<_> = batch.keys.iter().map(sendable).collect();
        let mut keys: Vec<Key> = firsts.map(|row| values::key_at(&parts, row)).collect::<Option<_>>()?;
        // One NULL in its list makes every NOT IN fail, so those are asked for too.
        keys.extend((kind == JoinKind::NotIn).then(|| vec![Value::Null]));
        let count = keys.len();
        Some(Self { keys: Keys::List(keys), count, cost: costs.per_batch + costs.per_key * count as f64 })
    }

    pub fn of_range(range: RangeInclusive<i128>, count: usize, costs: &Shipping) -> Self {
        let lookups = costs.per_key * count as f64;
        let keys = Keys::Range { range, prefers_scan: costs.source_scan < lookups };
        Self { keys, count, cost: costs.per_batch + lookups.min(costs.source_scan) }
    }

    /// Narrows a keyed scan's query to these keys.
    pub fn narrow(&self, scan: &Scan, query: &mut SourceQuery) {
        let exprs: Vec<_> = scan.keyed.iter().map(|part| part.expr.clone()).collect();
        match &self.keys {
            Keys::List(keys) => {
                let parts = |key: &Key| scan.keyed.iter().map(|part| key[part.position].clone()).collect();
                query.keys = Some(key_list(query, exprs, keys.iter().map(parts)));
            }
            Keys::Range { range, prefers_scan } => match exact_range(scan, query, &exprs[0], range) {
                Some(condition) => {
                    query.filters.push(condition);
                    // A scan would pass over a clustered key's whole table for a range that lies together.
                    let is_clustered =
                        crate::plan::indexes_led_by(&scan.query, &exprs[0]).any(|index| index.clustered);
                    query.prefers_scan = *prefers_scan && !is_clustered;
                }
                None => {
                    query.keys = Some(key_list(query, exprs, range.clone().map(|key| vec![Value::Int(key)])))
                }
            },
        }
    }
}

/// Each row's key, if that is one whole number and a NULL need not be looked up.
pub(super) fn integer_keys(batch: &Keyed, kind: JoinKind) -> Option<Decimal128Array> {
    let [key] = &batch.keys[..] else { return None };
    let is_whole = key.data_type().is_integer() || matches!(key.data_type(), DataType::Decimal128(_, 0));
    let seeks_null = kind == JoinKind::NotIn || (key.null_count() > 0 && !batch.has_null_key());
    let whole = (is_whole && !seeks_null).then(|| cast(key, &DataType::Decimal128(38, 0)).ok())??;
    Some(whole.as_primitive().clone())
}

/// The range of the keys and how many are distinct, if they fill half of it.
pub(super) fn dense_range(keys: Decimal128Array) -> Option<(RangeInclusive<i128>, usize)> {
    let (least, greatest) = (min(&keys)?, max(&keys)?);
    let span = usize::try_from(greatest.abs_diff(least)).ok().filter(|span| *span <= 2 * keys.len())?;
    let mut present = vec![false; span + 1];
    keys.iter().flatten().for_each(|key| present[(key - least) as usize] = true);
    let count = present.iter().filter(|present| **present).count();
    (count >= MIN_KEYS_IN_RANGE && span <= 2 * count).then_some((least..=greatest, count))
}

/// The distinct keys, in order, that the source's types can hold. The others cannot match.
pub(super) fn key_list(
    query: &SourceQuery,
    exprs: Vec<SourceExpr>,
    keys: impl Iterator<Item = Key>,
) -> KeyList {
    let types: Vec<_> = exprs.iter().map(|expr| query.type_of(expr)).collect();
    let fit = |mut key: Key| {
        for (value, data_type) in key.iter_mut().zip(&types) {
            *value = values::fit(value, data_type)?;
        }
        Some(key)
    };
    let mut values: Vec<Key> = keys.filter_map(fit).collect();
    values.sort_unstable();
    values.dedup();
    KeyList::new(exprs, values)
}

fn exact_range(
    scan: &Scan,
    query: &SourceQuery,
    key: &SourceExpr,
    range: &RangeInclusive<i128>,
) -> Option<SourceExpr> {
    let bound = |op, end: i128| {
        let data_type = query.type_of(key);
        let value = values::fit(&Value::Int(end), &data_type)?;
        Some(key.clone().compare(op, SourceExpr::Literal { value, data_type }))
    };
    let condition =
        SourceExpr::And(vec![bound(CompareOp::GtEq, *range.start())?, bound(CompareOp::LtEq, *range.end())?]);
    let adapter = &scan.source.adapter;
    (adapter.capabilities().filters && adapter.condition_support(query, &condition) == Support::Exact)
        .then_some(condition)
}
