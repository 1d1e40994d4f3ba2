//! A statement's rows as batches.

use futures::executor::block_on;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, Statement};

use super::connection::{failure, message};
use super::reading::{self, Reading};
use crate::batch::Batcher;
use crate::pool::connection_lost;
use crate::ranges::Sink;
use crate::sql::{Origin, Plan};
use crate::unreadable::from_marker;
use crate::{SourceResult, Traffic};

/// Longer statements hold key lists, which never come again.
const LONGEST_CACHED_STATEMENT: usize = 2000;

/// Runs one statement of a plan until its end, the limit, or the sink's abandonment. The last rows stay
/// in `batcher`.
pub(super) fn copy(
    database: &Connection,
    sql: &str,
    plan: &Plan,
    batcher: &mut Batcher,
    sink: &impl Sink,
    traffic: &Traffic,
) -> SourceResult<()> {
    traffic.add_sent(sql.len() as u64);
    let result = if sql.len() <= LONGEST_CACHED_STATEMENT {
        step(&mut *database.prepare_cached(sql).map_err(failure)?, plan, batcher, sink, traffic)
    } else {
        step(&mut database.prepare(sql).map_err(failure)?, plan, batcher, sink, traffic)
    };
    // Some failures roll the transaction back, and a later read would see newer rows.
    result.map_err(|error| if database.is_autocommit() { connection_lost(error) } else { error })
}

fn step(
    statement: &mut Statement,
    plan: &Plan,
    batcher: &mut Batcher,
    sink: &impl Sink,
    traffic: &Traffic,
) -> SourceResult<()> {
    let readings: Vec<Reading> = (plan.selected.iter())
        .map(|selected| match selected.origin {
            Origin::Stored { table, column } => Reading::of(&plan.tables[table].columns[column]),
            Origin::RowId { .. } | Origin::Computed => Reading::exact(&selected.data_type),
        })
        .collect();
    let failed = |error| from_marker(&message(&error), &plan.tables).unwrap_or_else(|| failure(error));
    let (mut rows, mut received, mut scratch) = (statement.raw_query(), 0, String::new());
    while let Some(row) = rows.next().map_err(failed)? {
        let mut size = 0;
        for (column, reading) in readings.iter().enumerate() {
            size += push(*reading, row.get_ref(column).map_err(failed)?, column, batcher, &mut scratch)?;
        }
        received += size as u64;
        if batcher.end_row(size) {
            traffic.add_received(std::mem::take(&mut received));
            block_on(sink.flush(batcher))?;
            if sink.is_abandoned() {
                break;
            }
        }
        if batcher.is_satisfied() {
            break;
        }
    }
    traffic.add_received(received);
    Ok(())
}

/// Adds a value to the current row, and tells its size.
#[inline(always)]
fn push(
    reading: Reading,
    stored: ValueRef,
    column: usize,
    batcher: &mut Batcher,
    scratch: &mut String,
) -> SourceResult<usize> {
    let pushed = match (reading, stored) {
        (Reading::Integer | Reading::ExactNumber, ValueRef::Integer(int)) => batcher.push_int(column, int),
        (Reading::Real | Reading::ExactFloat, ValueRef::Real(real)) => batcher.push_float(column, real),
        (Reading::Text | Reading::Anything, ValueRef::Text(bytes))
        | (Reading::Blob, ValueRef::Blob(bytes)) => batcher.push_bytes(column, bytes),
        (Reading::Decimal { scale, .. }, _) => {
            reading::short_decimal(stored, scale).and_then(|digits| batcher.push_int(column, digits))
        }
        _ => None,
    };
    if pushed.is_none() {
        batcher.push(column, reading.cell(stored, scratch), || reading::text(stored))?;
    }
    Ok(match stored {
        ValueRef::Null => 1,
        ValueRef::Integer(_) | ValueRef::Real(_) => 8,
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.len(),
    })
}
