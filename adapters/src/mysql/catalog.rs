//! Tables, columns and keys from `information_schema`.

use std::collections::HashSet;

use arrow::datatypes::{DataType, TimeUnit};
use mysql_common::constants::ColumnFlags;
use mysql_common::packets;

use super::connection::MAX_SORT_BYTES;
use super::literal::{quote_name, quote_table, quote_text};
use super::{MySqlAdapter, Row, number, text};
use crate::decimal::decimal_type;
use crate::storage::{ColumnStorage, digest};
use crate::temporal::UTC;
use crate::unreadable::no_such_table;
use crate::view_text::{Token, has_one_answer, tokens};
use crate::{Column, Index, SourceErrorKind, SourceResult, Table, TableEntry, TableKind, TableName};

const LIST_TABLES: &str = "
    SELECT TABLE_SCHEMA, TABLE_NAME, TABLE_TYPE, TABLE_SCHEMA = DATABASE(), ENGINE FROM information_schema.TABLES
    WHERE TABLE_SCHEMA NOT IN ('information_schema', 'performance_schema', 'mysql', 'sys') OR TABLE_SCHEMA = DATABASE()";

fn kind(table_type: &str, engine: &str) -> TableKind {
    match engine.to_ascii_uppercase().as_str() {
        _ if table_type.contains("VIEW") => TableKind::View,
        "FEDERATED" | "CONNECT" | "SPIDER" | "SPHINX" | "PERFORMANCE_SCHEMA" => TableKind::Foreign,
        _ => TableKind::Table,
    }
}

pub(super) async fn list_tables(adapter: &MySqlAdapter) -> SourceResult<Vec<TableEntry>> {
    let rows = adapter.ask_rows(LIST_TABLES.to_owned()).await?;
    // The server's comparison ignores case, which only a server that folds names is right to do.
    let named =
        adapter.pool.config.database.as_deref().filter(|name| rows.iter().any(|row| text(row, 0) == *name));
    let entry = |row: &Row| TableEntry {
        name: TableName::in_schema(text(row, 0), text(row, 1)),
        kind: kind(text(row, 2), text(row, 4)),
        search_rank: named.map_or(text(row, 3) == "1", |name| text(row, 0) == name).then_some(0),
    };
    Ok(rows.iter().map(entry).collect())
}

/// The WHERE clause for one table's rows in `information_schema`.
pub(super) fn about(name: &TableName) -> String {
    let schema = name.schema.as_deref().map_or_else(|| "DATABASE()".to_owned(), quote_text);
    format!("WHERE TABLE_SCHEMA = {schema} AND TABLE_NAME = {}", quote_text(&name.table))
}

/// A query whose column definitions show a table's shape. It also holds off any ALTER until the snapshot ends.
pub(super) fn shape_sql(table: &Table) -> String {
    let granted =
        || table.columns.iter().map(|column| quote_name(&column.name)).collect::<Vec<_>>().join(", ");
    let columns = if table.storage.partly_granted { granted() } else { "*".to_owned() };
    format!("SELECT {columns} FROM {} LIMIT 0", quote_table(&table.name))
}

pub(super) fn signature(columns: &[packets::Column]) -> String {
    let keys = ColumnFlags::PRI_KEY_FLAG | ColumnFlags::UNIQUE_KEY_FLAG | ColumnFlags::PART_KEY_FLAG;
    let mask = keys | ColumnFlags::NOT_NULL_FLAG | ColumnFlags::UNSIGNED_FLAG | ColumnFlags::BINARY_FLAG;
    let shape = |c: &packets::Column| {
        let flags = (c.flags() & mask).bits();
        format!("{} {} {} {} {flags};", c.name_str(), c.column_type() as u8, c.column_length(), c.decimals())
    };
    digest(&columns.iter().map(shape).collect::<String>())
}

pub(super) async fn describe(adapter: &MySqlAdapter, name: &TableName) -> SourceResult<Table> {
    let mut table = Table::new(name.clone(), Vec::new());
    let about = about(name);
    let definition = format!(
        "SELECT TABLE_TYPE, ENGINE FROM information_schema.TABLES {about};
         SELECT COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, IS_NULLABLE, NUMERIC_PRECISION, NUMERIC_SCALE,
            CHARACTER_MAXIMUM_LENGTH, CHARACTER_SET_NAME, COLLATION_NAME, PRIVILEGES
         FROM information_schema.COLUMNS {about} ORDER BY ORDINAL_POSITION;
         SELECT INDEX_NAME, NON_UNIQUE, COLUMN_NAME, SUB_PART, INDEX_TYPE FROM information_schema.STATISTICS {about}
         ORDER BY INDEX_NAME <> 'PRIMARY', INDEX_NAME, SEQ_IN_INDEX"
    );
    // The shape is read first, so a change in between makes it stale rather than the columns.
    let (answers, denial) = match adapter.ask(format!("{}; {definition}", shape_sql(&table))).await {
        Ok(answers) => (answers, None),
        Err(error) if error.kind() == SourceErrorKind::NotFound => return Err(no_such_table(name)),
        Err(error) if error.kind() == SourceErrorKind::Query => (adapter.ask(definition).await?, Some(error)),
        Err(error) => return Err(error),
    };
    let [.., facts, columns, indexes] = &answers[..] else { return Err(no_such_table(name)) };
    let readable = columns.rows.iter().filter(|row| denial.is_none() || text(row, 9).contains("select"));
    table.columns = readable.map(column).collect();
    let Some(facts) = facts.rows.first().filter(|_| !table.columns.is_empty()) else {
        return Err(denial.unwrap_or_else(|| no_such_table(name)));
    };
    table.storage.partly_granted = denial.is_some();
    table.storage.signature = match denial {
        Some(_) => {
            adapter.ask(shape_sql(&table)).await?.iter().map(|shape| signature(&shape.columns)).collect()
        }
        None => signature(&answers[0].columns),
    };
    let engine = text(facts, 1);
    table.kind = kind(text(facts, 0), engine);
    if table.kind != TableKind::Table {
        table.columns.iter_mut().for_each(|column| column.nullable = true);
    }
    for parts in indexes.rows.chunk_by(|a, b| text(a, 0) == text(b, 0)) {
        add_index(&mut table, parts, engine);
    }
    table.repeatable = match table.kind {
        TableKind::View => view_is_repeatable(adapter, name).await?,
        kind => kind == TableKind::Table,
    };
    Ok(table)
}

fn add_index(table: &mut Table, parts: &[Row], engine: &str) {
    let positions =
        parts.iter().map(|part| table.columns.iter().position(|column| column.name == text(part, 2)));
    let (first, leading) = (&parts[0], positions.map_while(|position| position).collect::<Vec<_>>());
    // Distinct stored values must read as distinct. An ENUM's error value reads like an empty label.
    let reads_distinctly = |position: &usize| {
        let column = &table.columns[*position];
        column.storage.charset.as_deref().is_none_or(converts_both_ways) && !column.source_type.contains("''")
    };
    // A MERGE table enforces a key within each of its tables only.
    let is_enforced = table.kind == TableKind::Table && !engine.to_ascii_uppercase().starts_with("MRG");
    let is_key =
        text(first, 1) == "0" && leading.len() == parts.len() && leading.iter().all(reads_distinctly);
    if is_enforced && is_key && !table.unique_keys.contains(&leading) {
        table.unique_keys.push(leading.clone());
    }
    let is_tree = text(first, 4) == "BTREE";
    if let Some(position) = leading.first().filter(|_| is_tree || engine == "MEMORY") {
        let ordered = is_tree && text(first, 3).is_empty() && table.columns[*position].storage.exact_order;
        let clustered = text(first, 0) == "PRIMARY" && engine == "InnoDB";
        table.indexes.push(Index { ordered, clustered, ..Index::new(text(first, 0), leading) });
    }
}

pub(super) fn is_string(base_type: &str) -> bool {
    matches!(base_type, "char" | "varchar" | "tinytext" | "text" | "mediumtext" | "longtext")
}

pub(super) fn is_geometry(base_type: &str) -> bool {
    base_type.starts_with("geom")
        || ["point", "linestring", "polygon"].iter().any(|shape| base_type.ends_with(shape))
}

/// Whether each character of the set has a Unicode character of its own.
pub(super) fn converts_both_ways(charset: &str) -> bool {
    charset.starts_with("utf")
        || matches!(charset, "ucs2" | "ascii" | "latin1" | "latin2" | "latin5" | "koi8r" | "cp850" | "cp866")
}

fn column(row: &Row) -> Column {
    let (base_type, source_type) = (text(row, 1).to_ascii_lowercase(), text(row, 2));
    let by_sign = |signed, unsigned| if source_type.contains("unsigned") { unsigned } else { signed };
    let precision = number(row, 4).unwrap_or(0);
    let data_type = match base_type.as_str() {
        "tinyint" => by_sign(DataType::Int8, DataType::UInt8),
        "smallint" => by_sign(DataType::Int16, DataType::UInt16),
        "mediumint" | "int" => by_sign(DataType::Int32, DataType::UInt32),
        "bigint" => by_sign(DataType::Int64, DataType::UInt64),
        "bit" if precision <= 8 => DataType::UInt8,
        "bit" if precision <= 32 => DataType::UInt32,
        "bit" => DataType::UInt64,
        "year" => DataType::Int16,
        "decimal" => decimal_type(precision, number(row, 5).unwrap_or(0)).unwrap_or(DataType::Utf8),
        "float" => DataType::Float32,
        "double" => DataType::Float64,
        "date" => DataType::Date32,
        "time" => DataType::Time64(TimeUnit::Microsecond),
        "datetime" => DataType::Timestamp(TimeUnit::Microsecond, None),
        "timestamp" => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
        name if name.ends_with("binary") || name.ends_with("blob") || name == "vector" => DataType::Binary,
        _ => DataType::Utf8,
    };
    let filled = |cell| Some(text(row, cell).to_owned()).filter(|name| !name.is_empty());
    let is_exact = match (base_type.as_str(), &data_type) {
        ("bit" | "year" | "vector", _) | (_, DataType::Utf8) => false,
        // With a number of decimals, floats compare equal within a tolerance.
        ("float" | "double", _) => !source_type.contains('('),
        _ => true,
    };
    let bytes = match (&data_type, number::<u64>(row, 6)) {
        (DataType::Binary, Some(bytes)) => bytes,
        (DataType::Utf8, Some(characters)) => 4 * characters,
        (DataType::Utf8 | DataType::Binary, None)
            if !matches!(base_type.as_str(), "uuid" | "inet4" | "inet6") =>
        {
            u64::MAX
        }
        _ => 0,
    };
    let can_be_zero_date = matches!(data_type, DataType::Date32 | DataType::Timestamp(..));
    // A few bytes of a sort key hold the value's length.
    let long = bytes > MAX_SORT_BYTES - 8;
    Column {
        source_type: source_type.to_owned(),
        collation: filled(8),
        storage: ColumnStorage {
            base_type,
            charset: filled(7),
            exact_equality: is_exact,
            exact_order: is_exact,
            long,
        },
        ..Column::new(text(row, 0), data_type, text(row, 3) == "YES" || can_be_zero_date)
    }
}

/// Follows a view down to its tables. One whose definition is hidden from us does not count as repeatable.
async fn view_is_repeatable(adapter: &MySqlAdapter, view: &TableName) -> SourceResult<bool> {
    let (mut level, mut seen) = (vec![view.clone()], HashSet::new());
    while !level.is_empty() {
        let ask = |about: String| {
            format!(
                "SELECT TABLE_TYPE, ENGINE FROM information_schema.TABLES {about}; \
                 SELECT VIEW_DEFINITION FROM information_schema.VIEWS {about}"
            )
        };
        let sql: Vec<String> = level.drain(..).map(|name| ask(about(&name))).collect();
        for [facts, definition] in adapter.ask(sql.join("; ")).await?.as_chunks().0 {
            let query = definition.rows.first().map(|row| tokens(text(row, 0), true)).unwrap_or_default();
            match facts.rows.first().map(|row| kind(text(row, 0), text(row, 1))) {
                Some(TableKind::Table) => {}
                Some(TableKind::View) if !query.is_empty() && has_one_answer(&query) => {
                    level.extend(tables_read(&query).filter(|name| seen.insert(name.clone())));
                }
                _ => return Ok(false),
            }
        }
    }
    Ok(true)
}

/// The server stores a view with every table qualified and after FROM or JOIN.
fn tables_read(query: &[Token]) -> impl Iterator<Item = TableName> {
    (0..query.len()).filter_map(|start| {
        let [Token::Word(word), rest @ ..] = &query[start..] else { return None };
        (word == "from" || word.ends_with("join")).then_some(())?;
        match &rest[rest.iter().position(|token| token != &Token::Symbol('('))?..] {
            [Token::Quoted(schema), Token::Symbol('.'), Token::Quoted(table), ..] => {
                Some(TableName::in_schema(schema, table))
            }
            _ => None,
        }
    })
}
