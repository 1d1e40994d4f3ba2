//! What decides whether a table is read in ranges. It may be out of date, which costs only time.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::literal::regclass;
use super::{TextRow, flag, number};
use crate::sql::{Access, Plan};
use crate::{Table, TableName};

/// A few milliseconds of work for the server.
const RANGE_BYTES: u64 = 4 << 20;
const LARGE_TABLE_BYTES: u64 = 4 * RANGE_BYTES;
/// The first version that finds a range of blocks without a scan.
const TID_RANGE_VERSION: u32 = 14;

#[derive(Default)]
pub(crate) struct Layouts(Mutex<HashMap<TableName, Layout>>);

#[derive(Clone, Copy)]
struct Layout {
    bytes: u64,
    block_bytes: u64,
    /// Whether it is one plain heap, which shows the same rows to any session that has our snapshot.
    is_divisible: bool,
    /// Whether it has a partial, expression or other index that its description leaves out.
    has_other_indexes: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Blocks {
    pub ranges: u64,
    pub per_range: u64,
}

/// The true size would wait for a table's lock, so the last analysis's is preferred until a read tells it.
/// A policy may go by the session or the clock. Aurora's replicas cannot export a snapshot.
pub(super) fn layout_sql(name: &TableName) -> String {
    format!(
        "SELECT CASE WHEN c.relkind NOT IN ('r', 'm') THEN 0 WHEN c.relpages = 0 THEN pg_relation_size(c.oid)
                ELSE c.relpages * current_setting('block_size')::int8 END, current_setting('block_size'),
            c.relkind IN ('r', 'm') AND NOT c.relhassubclass AND NOT c.relrowsecurity AND c.relpersistence <> 't'
                AND c.relam = (SELECT oid FROM pg_catalog.pg_am WHERE amname = 'heap')
                AND has_function_privilege('pg_catalog.pg_export_snapshot()', 'EXECUTE')
                AND NOT (pg_is_in_recovery() AND to_regproc('aurora_version') IS NOT NULL),
            (SELECT count(*) FROM pg_catalog.pg_index WHERE indrelid = c.oid)
         FROM pg_catalog.pg_class c WHERE c.oid = {}",
        regclass(name)
    )
}

impl Layouts {
    fn all(&self) -> MutexGuard<'_, HashMap<TableName, Layout>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes in the answer to [`layout_sql`].
    pub(super) fn note(&self, table: &Table, row: &TextRow) {
        let layout = Layout {
            bytes: number(row, 0).unwrap_or(0),
            block_bytes: number(row, 1).unwrap_or(8192),
            is_divisible: flag(row, 2),
            has_other_indexes: number(row, 3) != Some(table.indexes.len()),
        };
        self.all().insert(table.name.clone(), layout);
    }

    pub(super) fn note_size(&self, name: &TableName, bytes: u64) {
        if let Some(layout) = self.all().get_mut(name) {
            layout.bytes = bytes;
        }
    }

    fn large(&self, table: &Table) -> Option<Layout> {
        self.all().get(&table.name).copied().filter(|layout| layout.bytes >= LARGE_TABLE_BYTES)
    }

    /// Whether a plan streams from a large table with no limit.
    pub(super) fn is_bulk(&self, plan: &Plan) -> bool {
        plan.access == Access::Stream
            && plan.limit.is_none()
            && plan.tables.iter().any(|table| self.large(table).is_some())
    }

    /// The ranges for a plan, unless one statement serves it better.
    pub(super) fn blocks(&self, plan: &Plan, version: u32) -> Option<Blocks> {
        let (division, layout) = (plan.division.as_ref()?, self.large(&plan.tables[0])?);
        let may_use_index =
            division.filters_indexed_column || (division.is_filtered && layout.has_other_indexes);
        (layout.is_divisible && version >= TID_RANGE_VERSION && !may_use_index).then(|| Blocks {
            ranges: layout.bytes.div_ceil(RANGE_BYTES),
            per_range: RANGE_BYTES / layout.block_bytes.clamp(1, RANGE_BYTES),
        })
    }
}
