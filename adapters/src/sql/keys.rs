//! Key lists as conditions, one for each statement that the list is split over.

use std::collections::BTreeMap;

use super::expression::Scope;
use super::size::spelled_size;
use super::{NEVER, Purpose, Renderer, alias, all, any};
use crate::{Expr, KeyList, TableKind, Value};

const SHORT_PART_BYTES: usize = 64;
const ROW_IDS_SHOWN: usize = 10;

pub(super) struct KeyCondition {
    pub sql: String,
    /// Whether any of its keys has a NULL part.
    pub has_nulls: bool,
}

impl<'q> Renderer<'q> {
    /// The key condition of each statement: one `None` for a query with no key list.
    pub(super) fn key_conditions(&self) -> Option<Vec<Option<KeyCondition>>> {
        let Some(keys) = &self.query.keys else { return Some(vec![None]) };
        let whole_groups = |groups: &Vec<Expr>| keys.exprs.iter().all(|expr| groups.contains(expr));
        let can_split =
            self.query.order_by.is_empty() && self.query.group_by.as_ref().is_none_or(whole_groups);
        if !can_split && self.traits.max_statement_bytes.is_some() {
            return None;
        }
        let mut conditions = Vec::new();
        for rows in self.key_runs(keys.values.iter().map(Vec::as_slice), can_split) {
            let has_nulls = rows[0].iter().any(Value::is_null);
            conditions.push(KeyCondition { sql: self.key_condition(keys, rows)?, has_nulls });
        }
        if conditions.is_empty() {
            conditions.push(KeyCondition { sql: self.no_keys(keys)?, has_nulls: false });
        }
        if !can_split {
            let has_nulls = conditions.iter().any(|condition| condition.has_nulls);
            let sql = any(conditions.into_iter().map(|condition| condition.sql).collect());
            conditions = vec![KeyCondition { sql, has_nulls }];
        }
        Some(conditions.into_iter().map(Some).collect())
    }

    /// Sorted runs of keys that have their NULLs in the same parts. Sorted keys meet each page of an
    /// index once, and an OR of different shapes would defeat the index.
    pub(super) fn key_runs(
        &self,
        keys: impl Iterator<Item = &'q [Value]>,
        split: bool,
    ) -> Vec<Vec<&'q [Value]>> {
        let mut shapes: BTreeMap<Vec<bool>, Vec<&[Value]>> = BTreeMap::new();
        let (partial, whole): (Vec<_>, Vec<_>) = keys.partition(|key| key.iter().any(Value::is_null));
        shapes.insert(Vec::new(), whole);
        for key in partial {
            shapes.entry(key.iter().map(Value::is_null).collect()).or_default().push(key);
        }
        let split = split && self.purpose == Purpose::Run;
        // Without an index each statement is a scan, so there should be few.
        let max_keys = if self.keys_are_indexed() { self.traits.max_keys } else { usize::MAX };
        // Slots are listed beside their keys.
        let max_bytes = self.key_room() / if self.query.slots.is_some() { 2 } else { 1 };
        let mut runs = Vec::new();
        for mut keys in shapes.into_values() {
            sort_keys(&mut keys);
            let (mut run, mut bytes) = (Vec::new(), 0);
            for key in keys {
                let size = spelled_size(key);
                if split && !run.is_empty() && (run.len() >= max_keys || bytes + size > max_bytes) {
                    runs.push(std::mem::take(&mut run));
                    bytes = 0;
                }
                run.push(key);
                bytes += size;
            }
            runs.extend((!run.is_empty()).then_some(run));
        }
        runs
    }

    /// Keeps the rows that have a key of one run.
    pub(super) fn key_condition(&self, keys: &KeyList, rows: Vec<&[Value]>) -> Option<String> {
        if let [Expr::RowId { table }] = keys.exprs[..] {
            let id = |row: &&[Value]| crate::decimal::digits_at(&row[0], 0)?.to_i128();
            let ids: Vec<i128> = rows.iter().filter_map(id).collect();
            let shown = if self.purpose == Purpose::Show { ids.len().min(ROW_IDS_SHOWN) } else { ids.len() };
            let sql = self.dialect.row_ids_among(&self.query.tables[table], &alias(table), &ids[..shown])?;
            return Some(if shown < ids.len() {
                format!("{sql} /* and {} more */", ids.len() - shown)
            } else {
                sql
            });
        }
        let (nulls, mut parts): (Vec<_>, Vec<_>) =
            keys.exprs.iter().enumerate().partition(|(i, _)| rows[0][*i].is_null());
        let mut tests: Vec<String> =
            nulls.iter().map(|(_, expr)| self.is_null(expr)).collect::<Option<_>>()?;
        if let [key] = rows[..]
            && self.is_oversized(key)
        {
            parts.retain(|(part, expr)| {
                self.equals_unsent(expr, &key[*part]).map(|test| tests.push(test)).is_none()
            });
        }
        if !parts.is_empty() {
            tests.push(self.membership(&parts, rows, self.is_lookup())?);
        }
        Some(all(tests))
    }

    /// Whether a key is too long for a statement even by itself.
    pub(super) fn is_oversized(&self, key: &[Value]) -> bool {
        let size = spelled_size(key);
        size > self.statement_room() / 8 && size > self.key_room() / 2
    }

    fn equals_unsent(&self, expr: &Expr, value: &Value) -> Option<String> {
        let bytes: &[u8] = match value {
            Value::Text(text) => text.as_bytes(),
            Value::Bytes(bytes) => bytes,
            _ => return None,
        };
        // A short part is sent, since it may be what an index finds.
        (bytes.len() > SHORT_PART_BYTES).then_some(())?;
        self.dialect.equals_unsent(&self.exact(expr, Scope::Rows)?, bytes)
    }

    /// The condition for an empty list, which is `None` if no list could be rendered.
    pub(super) fn no_keys(&self, keys: &KeyList) -> Option<String> {
        let side = |expr: &Expr| match expr {
            Expr::RowId { table } if keys.exprs.len() == 1 => {
                Some(self.dialect.row_id(&self.query.tables[*table], &alias(*table))?.order)
            }
            _ => {
                let exact = self.comparable(expr, Scope::Rows)?.sql;
                Some(self.stored(expr).map_or(exact, |column| column.sql))
            }
        };
        let sides = keys.exprs.iter().map(side).collect::<Option<Vec<_>>>()?.join(", ");
        Some(match self.purpose {
            Purpose::Run => NEVER.to_owned(),
            Purpose::Show if sides.contains(", ") => format!("({sides}) IN (<keys>)"),
            Purpose::Show => format!("{sides} IN (<keys>)"),
        })
    }

    /// Whether looking the keys up is surely the right plan, so that the source need not weigh others.
    pub(super) fn is_lookup(&self) -> bool {
        let is_lone_table = matches!(&self.query.tables[..], [table] if table.kind != TableKind::View);
        is_lone_table && self.query.order_by.is_empty() && self.keys_are_indexed()
    }

    pub(super) fn keys_are_indexed(&self) -> bool {
        self.query.keys.iter().flat_map(|keys| &keys.exprs).any(|expr| {
            let is_probed = |column| self.dialect.probe(&column).is_some() && column.leads_an_index();
            matches!(expr, Expr::RowId { .. }) || self.stored(expr).is_some_and(is_probed)
        })
    }
}

fn sort_keys(keys: &mut [&[Value]]) {
    // Most lists hold single integers, which sort much faster away from their pointers.
    if keys.iter().all(|key| matches!(key, [Value::Int(_)])) {
        keys.sort_by_cached_key(|key| if let [Value::Int(int)] = key { *int } else { 0 });
    } else {
        keys.sort_unstable();
    }
}
