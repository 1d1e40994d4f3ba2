//! `pg_stats`, ANALYZE and the change marker.

use arrow::datatypes::DataType;

use super::catalog::family_sql;
use super::literal::{parse_array, quote_table, quote_text, regclass};
use super::{PostgresAdapter, TextRow, flag, number, text};
use crate::statistics::{no_analysis_of_views, value_from_text};
use crate::{
    CatalogBucket, CatalogHistogram, CatalogStatistics, ChangeMarker, Column, SourceError, SourceErrorKind,
    SourceResult, Table, TableKind, Value,
};

/// A tuple's header and line pointer.
const ROW_OVERHEAD_BYTES: f64 = 28.0;

pub(super) async fn read(
    adapter: &PostgresAdapter,
    table: &Table,
    columns: &[usize],
) -> SourceResult<CatalogStatistics> {
    if table.kind == TableKind::View {
        return planner_estimate(adapter, table).await;
    }
    let wanted = || columns.iter().filter_map(|position| Some((*position, table.columns.get(*position)?)));
    let names: String = wanted().map(|(_, column)| format!(", {}", quote_text(&column.name))).collect();
    // The statistics that include child tables come last, and so win.
    let histograms = format!(
        "SELECT attname, null_frac, n_distinct, avg_width, most_common_vals::text, most_common_freqs::text,
            histogram_bounds::text
         FROM pg_catalog.pg_stats WHERE schemaname = {} AND tablename = {} AND attname IN (''{names}) ORDER BY inherited",
        quote_text(table.name.schema.as_deref().unwrap_or_default()),
        quote_text(&table.name.table)
    );
    let sql = format!(
        "SET LOCAL DateStyle = ISO; SET LOCAL TimeZone = UTC; SET LOCAL bytea_output = hex; SET LOCAL jit = off;
         {} SELECT reltuples, relpages, pg_relation_size(c.oid), current_setting('block_size'),
            pg_stat_get_live_tuples(c.oid), relkind = 'f'
         FROM family JOIN pg_catalog.pg_class c ON c.oid = id WHERE relkind <> 'p'; {}",
        family_sql(&table.name),
        if columns.is_empty() { "" } else { &histograms }
    );
    let answer = adapter.ask(sql).await?;
    let rows = answer
        .iter()
        .take(1)
        .flatten()
        .map(|leaf| leaf_rows(leaf, table))
        .try_fold(0.0, |sum, rows| Some(sum + rows?));
    let mut statistics = CatalogStatistics { rows, ..Default::default() };
    for row in answer.iter().skip(1).flatten() {
        if let Some((position, column)) = wanted().find(|(_, column)| column.name == text(row, 0)) {
            statistics.columns.insert(position, histogram(row, column, rows));
        }
    }
    Ok(statistics)
}

async fn planner_estimate(adapter: &PostgresAdapter, view: &Table) -> SourceResult<CatalogStatistics> {
    let plan = adapter.ask_rows(format!("EXPLAIN SELECT * FROM {}", quote_table(&view.name))).await;
    let top = plan.unwrap_or_default().first().map(|row| text(row, 0).to_owned()).unwrap_or_default();
    let rows = top.rsplit_once(" rows=").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    Ok(CatalogStatistics { rows, ..Default::default() })
}

/// The density at the last analysis times the size now, as the planner reckons.
fn leaf_rows(leaf: &TextRow, table: &Table) -> Option<f64> {
    let [tuples, pages, bytes, block_bytes, live] =
        [0, 1, 2, 3, 4].map(|i| number::<f64>(leaf, i).unwrap_or(0.0));
    if flag(leaf, 5) {
        return (tuples > 0.0).then_some(tuples);
    }
    let width = |column: &Column| column.data_type.primitive_width().unwrap_or(24).min(24) as f64;
    let by_width = bytes / (ROW_OVERHEAD_BYTES + table.columns.iter().map(width).sum::<f64>());
    // The counters lag behind a load, so they count only where the size bears them out.
    Some(
        match () {
            () if tuples > 0.0 && pages > 0.0 => tuples / pages * bytes / block_bytes,
            () if live > 0.0 && (live * 10.0 > by_width || bytes <= block_bytes) => live,
            () => by_width,
        }
        .round(),
    )
}

fn histogram(row: &TextRow, column: &Column, rows: Option<f64>) -> CatalogHistogram {
    let values = |cell: usize| parse_array(text(row, cell)).into_iter().map(|text| value(&text, column));
    let null_fraction = number::<f64>(row, 1);
    let frequencies: Vec<f64> =
        parse_array(text(row, 5)).iter().filter_map(|text| text.parse().ok()).collect();
    let common: Vec<(Value, f64)> =
        values(4).zip(frequencies).filter_map(|(value, share)| Some((value?, share))).collect();
    let rest = 1.0 - null_fraction.unwrap_or(0.0) - common.iter().map(|(_, share)| share).sum::<f64>();
    let bounds: Vec<Value> = values(6).flatten().collect();
    let share = rest.max(0.0) / bounds.len().saturating_sub(1).max(1) as f64;
    CatalogHistogram {
        null_fraction,
        // A negative number is a share of the rows, and 0 means unknown.
        distinct: number::<f64>(row, 2)
            .filter(|n| *n != 0.0)
            .and_then(|n| if n < 0.0 { Some(-n * rows?) } else { Some(n) }),
        width: number(row, 3),
        common,
        buckets: bounds
            .windows(2)
            .map(|ends| CatalogBucket::new(ends[0].clone(), ends[1].clone(), share))
            .collect(),
    }
}

fn value(text: &str, column: &Column) -> Option<Value> {
    match (&column.data_type, text) {
        (DataType::Date32, "infinity") => Some(Value::Date(i32::MAX)),
        (DataType::Date32, "-infinity") => Some(Value::Date(i32::MIN)),
        (DataType::Timestamp(..), "infinity") => Some(Value::Timestamp(i64::MAX)),
        (DataType::Timestamp(..), "-infinity") => Some(Value::Timestamp(i64::MIN)),
        (DataType::Binary, _) => crate::statistics::unhex(text.strip_prefix("\\x")?).map(Value::Bytes),
        _ if column.storage.base_type == "bpchar" => Some(Value::Text(text.trim_end_matches(' ').to_owned())),
        _ => value_from_text(text, &column.data_type),
    }
}

pub(super) async fn analyze(adapter: &PostgresAdapter, table: &Table) -> SourceResult<()> {
    if table.kind == TableKind::View {
        return Err(no_analysis_of_views(&table.name));
    }
    // Without the right, ANALYZE only warns.
    let may = format!(
        "SELECT pg_has_role(c.relowner, 'USAGE') OR pg_has_role(d.datdba, 'USAGE')
            OR CASE WHEN current_setting('server_version_num')::int >= 170000 THEN has_table_privilege(c.oid, 'MAINTAIN') END
         FROM pg_catalog.pg_class c, pg_catalog.pg_database d WHERE c.oid = {} AND d.datname = current_database()",
        regclass(&table.name)
    );
    if !adapter.ask_rows(may).await?.iter().any(|row| flag(row, 0)) {
        let message = format!("permission denied: only the owner of {} can analyze it", table.name);
        return Err(SourceError::new(SourceErrorKind::Query, message));
    }
    adapter.ask(format!("ANALYZE {}", quote_table(&table.name))).await.map(drop)
}

/// The server's snapshot, which changes when any writing transaction ends, beside what tells one life of
/// one server from another: a crash resets the statistics even where the postmaster survives.
///
/// A standby's snapshot leaves out the transactions in flight. Unlogged and foreign tables change without
/// a transaction, and row security can hide rows by the clock.
pub(super) async fn change_marker(
    adapter: &PostgresAdapter,
    table: &Table,
) -> SourceResult<Option<ChangeMarker>> {
    if !matches!(table.kind, TableKind::Table | TableKind::MaterializedView) {
        return Ok(None);
    }
    let sql = format!(
        "SET LOCAL jit = off;
         {} SELECT concat_ws(' ', txid_current_snapshot(), extract(epoch FROM pg_postmaster_start_time()),
            extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()), current_setting('port'), current_database(), {}::oid)
         WHERE NOT pg_is_in_recovery() AND NOT EXISTS (SELECT FROM family JOIN pg_catalog.pg_class c ON c.oid = id
            WHERE c.relkind IN ('f', 'v') OR c.relpersistence <> 'p' OR c.relrowsecurity)",
        family_sql(&table.name),
        regclass(&table.name)
    );
    Ok(adapter.ask_rows(sql).await?.first().map(|row| ChangeMarker(format!("postgres {}", text(row, 0)))))
}
