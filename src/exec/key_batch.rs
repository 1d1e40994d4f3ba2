//! The keys that a join sends at one time, and the form in which they go.

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::DataType;
use datafusion::common::HashSet;
use ladle_adapters::{CompareOp, Expr as SourceExpr, KeyList, SourceQuery, Support, Value};

use super::hash_table::Keyed;
use crate::plan::values::{self, Key};
use crate::plan::{JoinKind, Scan, Shipping};

/// Fewer keys than this are cheap to list, and a list fetches no row in vain.
const MIN_KEYS_IN_RANGE: usize = 4096;

pub(super) struct KeyBatch {
    /// Distinct.
    pub keys: Vec<Key>,
    pub cost: f64,
    /// Whether they are integers that fill half of their range. The range is then sent in their place,
    /// and the join drops the other rows.
    is_dense: bool,
    /// Whether that range has so many rows that the source should scan for them.
    prefers_scan: bool,
}

impl KeyBatch {
    /// `None` if a key has no form that can be sent.
    pub fn of(batch: &Keyed, kind: JoinKind, costs: &Shipping) -> Option<Self> {
        // Whether NULL is NOT IN a list depends on the whole list.
        if kind == JoinKind::NotIn && batch.has_null_key() {
            return None;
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
        let is_dense =
            keys.len() >= MIN_KEYS_IN_RANGE && span(&keys).is_some_and(|span| span <= 2 * keys.len() as u128);
        let lookups = costs.per_key * keys.len() as f64;
        let prefers_scan = is_dense && costs.source_scan < lookups;
        let cost = costs.per_batch + if prefers_scan { costs.source_scan } else { lookups };
        Some(Self { keys, cost, is_dense, prefers_scan })
    }

    /// Narrows a keyed scan's query to these keys.
    pub fn narrow(&self, scan: &Scan, query: &mut SourceQuery) {
        let parts = |key: &Key| scan.keyed.iter().map(|part| key[part.position].clone()).collect();
        let exprs = scan.keyed.iter().map(|part| part.expr.clone()).collect();
        let list = key_list(query, exprs, self.keys.iter().map(parts));
        let is_exact = |range: &SourceExpr| {
            let adapter = &scan.source.adapter;
            adapter.capabilities().filters && adapter.condition_support(query, range) == Support::Exact
        };
        match self.is_dense.then(|| range_of(&list, query)).flatten().filter(is_exact) {
            Some(range) => {
                query.filters.push(range);
                // A scan would pass over a clustered key's whole table for a range that lies together.
                query.prefers_scan = self.prefers_scan && !is_clustered(scan, &list.exprs[0]);
            }
            None => query.keys = Some(list),
        }
    }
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

/// `None` unless every key is one integer.
fn span(keys: &[Key]) -> Option<u128> {
    let (least, greatest) =
        keys.iter().try_fold((i128::MAX, i128::MIN), |(least, greatest), key| match key[..] {
            [Value::Int(value)] => Some((least.min(value), greatest.max(value))),
            _ => None,
        })?;
    Some(greatest.abs_diff(least))
}

fn range_of(list: &KeyList, query: &SourceQuery) -> Option<SourceExpr> {
    let expr = list.exprs.first()?;
    let bound = |op, key: &Key| {
        expr.clone()
            .compare(op, SourceExpr::Literal { value: key[0].clone(), data_type: query.type_of(expr) })
    };
    Some(SourceExpr::And(vec![
        bound(CompareOp::GtEq, list.values.first()?),
        bound(CompareOp::LtEq, list.values.last()?),
    ]))
}

fn is_clustered(scan: &Scan, key: &SourceExpr) -> bool {
    let SourceExpr::Column { table, column } = key else {
        return false;
    };
    scan.query.tables[*table]
        .indexes
        .iter()
        .any(|index| index.clustered && index.columns.first() == Some(column))
}
