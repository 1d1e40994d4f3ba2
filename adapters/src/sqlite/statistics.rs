//! Row counts from the shape of a table's tree, `sqlite_stat1`, `sqlite_stat4`, and ANALYZE.

use std::path::Path;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, Result};
use tokio_util::sync::CancellationToken;

use super::catalog::rows;
use super::connection::{failure, open, row_id_span};
use super::literal::quote_name;
use super::reading::Reading;
use crate::{
    CatalogBucket, CatalogHistogram, CatalogStatistics, Index, SourceResult, Table, TableKind, Value, batch,
};

/// A table smaller than this is simply counted.
const COUNTED_ROWS: f64 = 1000.0;

pub(super) fn analyze(path: &Path, table: &str, dropped: CancellationToken) -> SourceResult<()> {
    const STEPS_BETWEEN_LOOKS: i32 = 10_000;
    let mut database = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    database.progress_handler(STEPS_BETWEEN_LOOKS, Some(move || dropped.is_cancelled())).map_err(failure)?;
    database.execute_batch(&format!("ANALYZE main.{}", quote_name(table))).map_err(failure)
}

pub(super) fn read(database: &Connection, table: &Table, columns: &[usize]) -> Result<CatalogStatistics> {
    if table.kind == TableKind::View {
        return Ok(CatalogStatistics::default());
    }
    // The statistics tables exist only after an ANALYZE.
    let sql = "SELECT coalesce(idx, ''), stat FROM sqlite_stat1 WHERE tbl = ?";
    let analyzed: Vec<(String, String)> = rows(database, sql, [&table.name.table]).unwrap_or_default();
    let count = analyzed.iter().filter_map(|(_, stat)| numbers(stat).next()).reduce(f64::max);
    let mut statistics =
        CatalogStatistics { rows: Some(row_count(database, table, count)?), ..Default::default() };
    for index in table.indexes.iter().filter(|index| columns.contains(&index.columns[0])) {
        // The primary key of a WITHOUT ROWID table goes by the table's name.
        let name = if index.clustered { &table.name.table } else { &index.name };
        let stat = analyzed
            .iter()
            .find(|(analyzed, _)| analyzed == name)
            .map(|(_, stat)| numbers(stat).collect::<Vec<_>>());
        if let Some(&[total, per_value, ..]) =
            stat.as_deref().filter(|_| !statistics.columns.contains_key(&index.columns[0]))
        {
            let mut histogram =
                CatalogHistogram { distinct: Some(total / per_value.max(1.0)), ..Default::default() };
            add_samples(database, table, index, name, total, &mut histogram);
            statistics.columns.insert(index.columns[0], histogram);
        }
    }
    Ok(statistics)
}

fn numbers(list: &str) -> impl Iterator<Item = f64> {
    list.split(' ').map_while(|number| number.parse().ok())
}

fn row_count(database: &Connection, table: &Table, analyzed: Option<f64>) -> Result<f64> {
    let sql = format!(
        "SELECT count(*) FROM (SELECT 1 FROM {} LIMIT {COUNTED_ROWS})",
        quote_name(&table.name.table)
    );
    let counted: f64 = database.query_row(&sql, [], |row| row.get(0))?;
    if counted < COUNTED_ROWS {
        return Ok(counted);
    }
    // The pages come root first, so the first few are one path to a leaf.
    let sql =
        "SELECT pagetype = 'leaf', ncell FROM dbstat WHERE name = ? AND pagetype <> 'overflow' LIMIT 12";
    let path: Vec<(bool, f64)> = rows(database, sql, [&table.name.table]).unwrap_or_default();
    let depth = path.iter().position(|(is_leaf, _)| *is_leaf).map_or(0, |leaf| leaf + 1);
    let by_tree = path[..depth].iter().map(|(_, cells)| cells + 1.0).product::<f64>().max(counted);
    let span = row_id_span(database, table)?.map(|span| (span.end() - span.start() + 1) as f64);
    let is_plausible = |rows: &f64| (by_tree / 3.0..by_tree * 3.0).contains(rows);
    Ok(span.filter(is_plausible).or(analyzed.filter(is_plausible)).unwrap_or(by_tree))
}

/// Each sample tells how many rows equal it, how many are less, and how many values are less.
fn add_samples(
    database: &Connection,
    table: &Table,
    index: &Index,
    name: &str,
    total: f64,
    histogram: &mut CatalogHistogram,
) -> Option<()> {
    let column = &table.columns[index.columns[0]];
    let read = |stored: ValueRef| {
        batch::to_value(&Reading::of(column).cell(stored, &mut String::new())?, &column.data_type)
    };
    let sql = "SELECT neq, nlt, ndlt, sample FROM sqlite_stat4 WHERE tbl = ? AND idx = ?";
    let stored: Vec<(String, String, String, Vec<u8>)> =
        rows(database, sql, [&table.name.table, name]).ok()?;
    let mut samples = Vec::new();
    for (equal, less, values_less, record) in stored.iter().filter(|_| index.ordered && total > 0.0) {
        let [equal, less, values_less] =
            [equal, less, values_less].map(|list| numbers(list).next().unwrap_or(0.0));
        samples.extend(first_field(record).and_then(read).map(|value| (less, equal, values_less, value)));
    }
    samples.sort_by(|a, b| a.0.total_cmp(&b.0));
    samples.dedup_by(|a, b| a.0 == b.0);
    // In a descending index "less" means greater.
    (!samples.is_empty() && samples.is_sorted_by_key(|sample| &sample.3)).then_some(())?;
    let end = |function: &str| {
        let (name, table) = (quote_name(&column.name), quote_name(&table.name.table));
        let sql = format!("SELECT {function}({name} COLLATE BINARY) FROM {table}");
        database
            .query_row(&sql, [], |row| Ok(read(row.get_ref(0)?)))
            .ok()
            .flatten()
            .filter(|value| !value.is_null())
    };
    let (mut low, mut rows_seen, mut values_seen) = (end("min"), 0.0, 0.0);
    histogram.null_fraction = Some(0.0);
    for (less, equal, values_less, value) in samples {
        if value.is_null() {
            histogram.null_fraction = Some(equal / total);
        } else {
            let bucket = CatalogBucket::new(
                low.unwrap_or_else(|| value.clone()),
                value.clone(),
                (less - rows_seen) / total,
            );
            histogram.buckets.push(CatalogBucket { distinct: Some(values_less - values_seen), ..bucket });
            histogram.common.push((value.clone(), equal / total));
            low = Some(value);
        }
        (rows_seen, values_seen) = (less + equal, values_less + 1.0);
    }
    let high: Option<Value> = end("max").max(low.clone());
    histogram.buckets.push(CatalogBucket::new(low?, high?, (total - rows_seen) / total));
    histogram.buckets.retain(|bucket| bucket.fraction > 0.0 && bucket.low <= bucket.high);
    Some(())
}

/// The first value of a record in SQLite's file format.
fn first_field(record: &[u8]) -> Option<ValueRef<'_>> {
    let mut header = record.iter();
    let mut varint = || {
        let mut value = 0usize;
        for byte in header.by_ref().take(4) {
            value = value << 7 | usize::from(byte & 0x7f);
            if byte & 0x80 == 0 {
                return Some(value);
            }
        }
        None
    };
    let (body, serial_type) = (record.get(varint()?..)?, varint()?);
    Some(match serial_type {
        0 => ValueRef::Null,
        1..=6 => {
            let (first, rest) = body.get(..[1, 2, 3, 4, 6, 8][serial_type - 1])?.split_first()?;
            ValueRef::Integer(
                rest.iter().fold(i64::from(*first as i8), |int, byte| int << 8 | i64::from(*byte)),
            )
        }
        7 => ValueRef::Real(f64::from_be_bytes(*body.first_chunk()?)),
        8 | 9 => ValueRef::Integer(serial_type as i64 - 8),
        _ if serial_type % 2 == 0 => ValueRef::Blob(body.get(..serial_type.checked_sub(12)? / 2)?),
        _ => ValueRef::Text(body.get(..serial_type.checked_sub(13)? / 2)?),
    })
}
