//! What work costs, in rough microseconds on a local network. Only the ratios matter.
//!
//! Where bytes are dearer than that, each scan carries their price, and it is added here.

use ladle_adapters::{Expr as SourceExpr, Index, SourceQuery, TableKind};

use crate::plan::{Node, Plan, Scan, Streaming, exprs, indexes_led_by};
use crate::settings::{OptimizeFor, Settings};

pub(super) const ROUND_TRIP: f64 = 400.0;
/// A source passes over a row in a scan.
pub(super) const SCAN_ROW: f64 = 0.1;
/// A source finds a key in an index.
pub(super) const LOOKUP: f64 = 2.5;
/// A source reads a row that an index led it to.
pub(super) const FETCH_ROW: f64 = 1.5;
/// A row or a key crosses the wire, apart from its bytes.
pub(super) const MOVE_ROW: f64 = 0.2;
const MOVE_BYTE: f64 = 0.005;
/// Under `optimize_for = 'bytes'` a byte costs so much that time does little more than break ties.
const METERED_BYTE: f64 = 1000.0;
/// A source puts a row in its group, or joins it.
pub(super) const GROUP_ROW: f64 = 0.25;
/// The engine puts a row in a hash table or a sort.
pub(super) const HOLD_ROW: f64 = 0.08;
/// The engine passes a row through an operator.
pub(super) const PASS_ROW: f64 = 0.02;

/// What a source's byte costs on top of [`MOVE_BYTE`].
pub(super) fn byte_price(settings: &Settings, source: &str) -> f64 {
    let weight = settings.cost_per_byte.of(source);
    match settings.optimize_for {
        OptimizeFor::Time => MOVE_BYTE * (weight - 1.0).max(0.0),
        OptimizeFor::Bytes => METERED_BYTE * weight,
    }
}

pub(super) fn is_priced(plan: &Plan) -> bool {
    plan.scans().any(|scan| scan.byte_price > 0.0)
}

/// The price of some bytes, which are not worked out where they are free.
fn priced(scan: &Scan, bytes: impl FnOnce() -> f64) -> f64 {
    if scan.byte_price > 0.0 { scan.byte_price * bytes() } else { 0.0 }
}

pub(super) fn full_scan(scan: &Scan) -> f64 {
    ROUND_TRIP + scan.work + scan.estimate.rows * move_row(scan)
}

/// One row of this scan crosses the wire.
pub(super) fn move_row(scan: &Scan) -> f64 {
    let values: f64 = (0..scan.columns.len()).map(|position| scan.output_width(position)).sum();
    MOVE_ROW + MOVE_BYTE * values + priced(scan, || scan.row_bytes())
}

/// An estimated number of rows, raised so that chance alone rarely makes it too few.
pub(super) fn with_margin(rows: f64) -> f64 {
    (1.1 * rows + 3.0 * rows.sqrt() + 2.0).ceil()
}

/// An index that starts with this column.
pub(super) fn index_on<'a>(query: &'a SourceQuery, expr: &SourceExpr) -> Option<&'a Index> {
    match expr {
        SourceExpr::Cast { operand, data_type }
            if crate::plan::values::widens(&query.type_of(operand), data_type) =>
        {
            index_on(query, operand)
        }
        _ => indexes_led_by(query, expr).next(),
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
    let send_key = MOVE_ROW + priced(scan, || scan.listed_key_bytes(key));
    if can_seek(&scan.query, key) {
        let tables = scan.query.tables.len() as f64;
        (ROUND_TRIP, send_key + LOOKUP * tables, FETCH_ROW + move_row(scan))
    } else {
        (ROUND_TRIP + scan.work, send_key + GROUP_ROW, move_row(scan))
    }
}

/// What reading its sources costs a plan, which shipped keys may make less than its scans would.
pub(super) fn reading(plan: &Plan) -> f64 {
    match &plan.node {
        Node::Scan(scan) => full_scan(scan),
        Node::Stop(stop) if stop.at_source => ROUND_TRIP + plan.rows() * MOVE_ROW,
        Node::Join(join) if let Some(Streaming { shipping: Some(costs), .. }) = join.streaming() => {
            let [left_keys, right_keys] = [0, 1].map(|input| {
                let ids: Vec<_> =
                    join.key_of(input).iter().flat_map(exprs::columns_of).map(|id| id.0).collect();
                plan.inputs[input].estimate.distinct(&ids).max(1.0)
            });
            let fetched = plan.inputs[1].rows() * (left_keys / right_keys).min(1.0);
            let shipping = costs.per_batch + left_keys * costs.per_key + fetched * costs.per_row;
            reading(&plan.inputs[0]) + shipping.min(reading(&plan.inputs[1]))
        }
        _ => plan.inputs.iter().map(|input| reading(input)).sum(),
    }
}
