//! MySQL's text rows as cells.

use arrow::datatypes::DataType;
use mysql_async::{Column, Row};

use super::bytes;
use crate::batch::{Batcher, Cell};
use crate::sql::Plan;
use crate::temporal::{MICROS_PER_DAY, days_from_date, parse_time, split_date};
use crate::{SourceResult, decimal};

pub(super) fn push_row(row: &Row, plan: &Plan, batcher: &mut Batcher) -> SourceResult<()> {
    for (column, selected) in plan.selected.iter().enumerate() {
        match bytes(row, column) {
            Some(raw) => batcher
                .push(column, cell(raw, &selected.data_type), || String::from_utf8_lossy(raw).into_owned())?,
            None => batcher.push(column, Some(Cell::Null), String::new)?,
        }
    }
    Ok(())
}

#[inline]
pub(super) fn cell<'a>(raw: &'a [u8], data_type: &DataType) -> Option<Cell<'a>> {
    Some(match data_type {
        DataType::Utf8 | DataType::Binary => Cell::Bytes(raw),
        DataType::Float32 | DataType::Float64 => Cell::Float(str::from_utf8(raw).ok()?.parse().ok()?),
        DataType::Time64(_) => Cell::Int(parse_time(raw)?),
        DataType::Date32 | DataType::Timestamp(..) => {
            let ((year, month, day), time) = split_date(raw)?;
            match days_from_date(year, month, day).filter(|_| year > 0).map(i64::from) {
                // A zero, partial or impossible date.
                None => Cell::Null,
                Some(days) if data_type == &DataType::Date32 => Cell::Int(days),
                Some(days) => Cell::Int(days * MICROS_PER_DAY + time.get(1..).map_or(Some(0), parse_time)?),
            }
        }
        number => {
            let scale = decimal::scale_of(number);
            decimal::parse_short(raw, scale)
                .map(Cell::Int)
                .or_else(|| decimal::parse(raw, scale).map(Cell::Wide))?
        }
    })
}

/// A row's size on the wire, where each value follows its length. The driver does not tell.
pub(super) fn row_size(row: &Row) -> usize {
    let size = |column| bytes(row, column).map_or(1, |raw| raw.len() + if raw.len() < 251 { 1 } else { 3 });
    (0..row.len()).map(size).sum()
}

/// The size of a result's column definitions and its end.
pub(super) fn header_size(columns: &[Column]) -> u64 {
    let names = |c: &Column| {
        [c.schema_ref(), c.table_ref(), c.org_table_ref(), c.name_ref(), c.org_name_ref()].map(<[u8]>::len)
    };
    columns.iter().map(|column| 26 + names(column).iter().sum::<usize>() as u64).sum::<u64>() + 16
}
