//! What work costs, in rough microseconds on a local network. Only the ratios matter.

use ladle_adapters::{Expr as SourceExpr, Index, SourceQuery, TableKind};

use crate::plan::Scan;

pub(super) const ROUND_TRIP: f64 = 400.0;
/// A source passes over a row in a scan.
pub(super) const SCAN_ROW: f64 = 0.08;
/// A source finds a key in an index.
pub(super) const LOOKUP: f64 = 1.5;
/// A source reads a row that an index led it to.
pub(super) const FETCH_ROW: f64 = 0.7;
/// A row or a key crosses the wire.
pub(super) const MOVE_ROW: f64 = 0.3;
/// A source puts a row in its group, or joins it.
pub(super) const GROUP_ROW: f64 = 0.25;
/// The engine puts a row in a hash table or a sort.
pub(super) const HOLD_ROW: f64 = 0.08;
/// The engine passes a row through an operator.
pub(super) const PASS_ROW: f64 = 0.02;

pub(super) fn full_scan(scan: &Scan) -> f64 {
    ROUND_TRIP + scan.work + scan.estimate.rows * MOVE_ROW
}

/// An index that starts with this column.
pub(super) fn index_on<'a>(query: &'a SourceQuery, expr: &SourceExpr) -> Option<&'a Index> {
    match expr {
        SourceExpr::Column { table, column } => {
            query.tables[*table].indexes.iter().find(|index| index.columns.first() == Some(column))
        }
        SourceExpr::Cast { operand, data_type }
            if crate::plan::values::widens(&query.type_of(operand), data_type) =>
        {
            index_on(query, operand)
        }
        _ => None,
    }
}

/// Whether the source can probably find rows by these values without a scan. A view does not show
/// its indexes, so it gets the benefit of the doubt.
pub(super) fn can_seek(query: &SourceQuery, key: &[SourceExpr]) -> bool {
    key.iter().any(|part| match part {
        SourceExpr::RowId { .. } => true,
        SourceExpr::Column { table, .. } if query.tables[*table].kind == TableKind::View => true,
        _ => index_on(query, part).is_some(),
    })
}

/// The cost of a key list: once per query, for each key, and for each row that it returns.
pub(super) fn key_list(scan: &Scan, key: &[SourceExpr]) -> (f64, f64, f64) {
    if can_seek(&scan.query, key) {
        let tables = scan.query.tables.len() as f64;
        (ROUND_TRIP, MOVE_ROW + LOOKUP * tables, MOVE_ROW + FETCH_ROW)
    } else {
        (ROUND_TRIP + scan.work, MOVE_ROW + GROUP_ROW, MOVE_ROW)
    }
}
