//! Row counts and histograms from the catalog, ANALYZE and the change marker.

use super::catalog::about;
use super::literal::{quote_name, quote_table, quote_text};
use super::{MySqlAdapter, Row, bytes, histogram, number, text};
use crate::pool::is_broken;
use crate::statistics::no_analysis_of_views;
use crate::{CatalogStatistics, ChangeMarker, SourceError, SourceErrorKind, SourceResult, Table, TableKind};

/// InnoDB's count lags a load by seconds, so a table that claims fewer rows is counted up to this many.
const COUNTED_ROWS: u32 = 1000;

pub(super) async fn read(
    adapter: &MySqlAdapter,
    table: &Table,
    columns: &[usize],
) -> SourceResult<CatalogStatistics> {
    if table.kind == TableKind::View {
        return Ok(CatalogStatistics::default());
    }
    let (about, is_mariadb) = (about(&table.name), adapter.is_mariadb().await?);
    // What the server may lack, or the user have no right to, comes last.
    let mut sql = format!(
        "SELECT TABLE_ROWS FROM information_schema.TABLES {about};
         SELECT COLUMN_NAME, CARDINALITY FROM information_schema.STATISTICS {about} AND SEQ_IN_INDEX = 1 AND SUB_PART IS NULL;
         {}",
        head_count_sql(table)
    );
    if !columns.is_empty() {
        sql += &format!("; {}", histograms_sql(table, is_mariadb));
    }
    let (answers, outcome) = adapter.ask_until_refused(sql).await?;
    let [sizes, cardinalities, optional @ ..] = &answers[..] else {
        return outcome.map(|()| CatalogStatistics::default());
    };
    let mut rows = sizes.rows.first().and_then(|row| number::<f64>(row, 0));
    if rows.is_none_or(|rows| rows < COUNTED_ROWS.into()) {
        rows = optional.first().and_then(|head| number(head.rows.first()?, 0)).or(rows);
    }
    let mut statistics = CatalogStatistics { rows, ..Default::default() };
    let position = |row: &Row| {
        columns.iter().copied().find(|c| table.columns.get(*c).is_some_and(|c| c.name == text(row, 0)))
    };
    for row in optional.iter().skip(1).flat_map(|histograms| &histograms.rows) {
        let Some(position) = position(row) else { continue };
        let column = &table.columns[position];
        let found = if is_mariadb {
            Some(of_mariadb(row, column, rows))
        } else {
            histogram::of_mysql(text(row, 1), column)
        };
        statistics.columns.extend(found.map(|histogram| (position, histogram)));
    }
    for row in &cardinalities.rows {
        // A count below 2 is as likely to date from when the table was empty.
        if let (Some(position), Some(distinct)) =
            (position(row), number::<f64>(row, 1).filter(|count| *count > 1.0))
        {
            statistics
                .columns
                .entry(position)
                .or_default()
                .distinct
                .get_or_insert(distinct.min(rows.unwrap_or(distinct)));
        }
    }
    Ok(statistics)
}

fn head_count_sql(table: &Table) -> String {
    if table.kind != TableKind::Table {
        return "SELECT NULL".to_owned();
    }
    format!("SELECT count(*) FROM (SELECT 1 FROM {} LIMIT {COUNTED_ROWS}) AS head", quote_table(&table.name))
}

fn histograms_sql(table: &Table, is_mariadb: bool) -> String {
    let (schema, name) =
        (quote_text(table.name.schema.as_deref().unwrap_or_default()), quote_text(&table.name.table));
    if is_mariadb {
        format!(
            "SELECT column_name, min_value, max_value, nulls_ratio, avg_length, avg_frequency, hist_type, histogram
             FROM mysql.column_stats WHERE db_name = {schema} AND table_name = {name}"
        )
    } else {
        format!(
            "SELECT COLUMN_NAME, HISTOGRAM FROM information_schema.COLUMN_STATISTICS
             WHERE SCHEMA_NAME = {schema} AND TABLE_NAME = {name}"
        )
    }
}

fn of_mariadb(row: &Row, column: &crate::Column, rows: Option<f64>) -> crate::CatalogHistogram {
    let stored = histogram::ColumnStats {
        min: bytes(row, 1),
        max: bytes(row, 2),
        null_fraction: number(row, 3),
        width: number(row, 4),
        rows_per_value: number(row, 5),
        kind: text(row, 6),
        histogram: bytes(row, 7).unwrap_or_default(),
    };
    histogram::of_mariadb(&stored, column, rows)
}

/// The rows of a query on something that the server may lack, or the user have no right to.
async fn optional(adapter: &MySqlAdapter, sql: String) -> SourceResult<Vec<Row>> {
    adapter.ask_rows(sql).await.or_else(|error| if is_broken(&error) { Err(error) } else { Ok(Vec::new()) })
}

pub(super) async fn analyze(adapter: &MySqlAdapter, table: &Table) -> SourceResult<()> {
    if table.kind == TableKind::View {
        return Err(no_analysis_of_views(&table.name));
    }
    let analyze = format!("ANALYZE TABLE {}", quote_table(&table.name));
    let is_mariadb = adapter.is_mariadb().await?;
    let rows = adapter
        .ask_rows(if is_mariadb { format!("{analyze} PERSISTENT FOR ALL") } else { analyze.clone() })
        .await?;
    if let Some(failure) = rows.iter().find(|row| text(row, 2).eq_ignore_ascii_case("error")) {
        return Err(SourceError::new(SourceErrorKind::Query, text(failure, 3)));
    }
    if !is_mariadb {
        // MySQL reports each column that cannot have a histogram in a row of its own, and does the others.
        let columns: Vec<String> = table.columns.iter().map(|column| quote_name(&column.name)).collect();
        adapter.ask(format!("{analyze} UPDATE HISTOGRAM ON {}", columns.join(", "))).await?;
    }
    Ok(())
}

/// InnoDB's log sequence number, which every change and every commit advances, beside what tells one life
/// of one server from another. Other engines write no such log.
pub(super) async fn change_marker(
    adapter: &MySqlAdapter,
    table: &Table,
) -> SourceResult<Option<ChangeMarker>> {
    if table.kind != TableKind::Table {
        return Ok(None);
    }
    let (status, position) = match adapter.is_mariadb().await? {
        true => ("information_schema.GLOBAL_STATUS", "Innodb_lsn_current"),
        false => ("performance_schema.global_status", "Innodb_redo_log_current_lsn"),
    };
    let sql = format!(
        "SELECT @@hostname, @@port, @@datadir, MAX(IF(VARIABLE_NAME = 'Uptime', UNIX_TIMESTAMP() - VARIABLE_VALUE, NULL)),
            MAX(IF(VARIABLE_NAME = '{position}', VARIABLE_VALUE, NULL)),
            (SELECT ENGINE FROM information_schema.TABLES {})
         FROM {status} WHERE VARIABLE_NAME IN ('Uptime', '{position}')",
        about(&table.name)
    );
    let rows = optional(adapter, sql).await?;
    let row = rows.first().filter(|row| text(row, 5) == "InnoDB" && !text(row, 4).is_empty());
    Ok(row
        .map(|row| ChangeMarker(format!("innodb {}", [0, 1, 2, 3, 4].map(|cell| text(row, cell)).join(" ")))))
}
