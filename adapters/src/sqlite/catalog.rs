//! Tables, columns and keys from `sqlite_schema` and the pragmas.

use std::collections::HashSet;

use arrow::datatypes::DataType;
use rusqlite::{Connection, OptionalExtension, Params, Result, Row};

use super::reading::Reading;
use super::types::{declared_decimal, declared_type, sample};
use crate::storage::{RowIds, digest};
use crate::view_text::{Token, has_one_answer, tokens};
use crate::{Column, Index, Table, TableEntry, TableKind, TableName};

pub(super) fn rows<T: for<'r> TryFrom<&'r Row<'r>, Error = rusqlite::Error>>(
    database: &Connection,
    sql: &str,
    parameters: impl Params,
) -> Result<Vec<T>> {
    database.prepare_cached(sql)?.query_map(parameters, |row| T::try_from(row))?.collect()
}

pub(super) fn list_tables(database: &Connection) -> Result<Vec<TableEntry>> {
    let sql = "SELECT name, type = 'view' FROM sqlite_schema WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'";
    let entry = |(name, is_view): (String, bool)| {
        TableEntry::new(TableName::bare(name), if is_view { TableKind::View } else { TableKind::Table })
    };
    Ok(rows(database, sql, [])?.into_iter().map(entry).collect())
}

/// A column's name, declared type, NOT NULL, place in the primary key, and whether it is generated.
type Declaration = (String, String, bool, u32, bool);

fn declarations(database: &Connection, table: &str) -> Result<Vec<Declaration>> {
    rows(
        database,
        "SELECT name, type, \"notnull\", pk, hidden > 1 FROM pragma_table_xinfo(?) WHERE hidden <> 1",
        [table],
    )
}

/// A digest of a table's definition with its indexes, or of a view's with its columns as they now are.
pub(super) fn signature(database: &Connection, table: &str) -> Result<Option<String>> {
    let sql = "SELECT sql FROM sqlite_schema WHERE tbl_name = ? COLLATE NOCASE AND type <> 'trigger' AND sql NOT NULL ORDER BY name";
    let definitions: Vec<(String,)> = rows(database, sql, [table])?;
    if definitions.is_empty() {
        return Ok(None);
    }
    let columns =
        declarations(database, table)?.into_iter().map(|(name, declared, ..)| name + " " + &declared);
    Ok(Some(digest(&definitions.into_iter().map(|(sql,)| sql).chain(columns).collect::<Vec<_>>().join(";"))))
}

pub(super) fn describe(database: &mut Connection, name: &TableName) -> Result<Option<Table>> {
    let Some(signature) = signature(database, &name.table)? else { return Ok(None) };
    let sql = "SELECT type, wr, strict FROM pragma_table_list(?) WHERE schema = 'main'";
    let Some((kind, without_rowid, is_strict)) =
        rows::<(String, bool, bool)>(database, sql, [&name.table])?.pop()
    else {
        return Ok(None);
    };
    let is_stored = matches!(kind.as_str(), "table" | "shadow");
    let declarations = declarations(database, &name.table)?;
    let untyped = declarations.iter().filter(|(_, declared, ..)| declared_type(declared).is_none());
    let mut seen =
        sample(database, &name.table, &untyped.map(|(name, ..)| name.as_str()).collect::<Vec<_>>())?
            .into_iter();

    let sql = "SELECT name, \"unique\", origin = 'pk' FROM pragma_index_list(?) WHERE NOT partial ORDER BY 3 DESC, 1";
    let indexes: Vec<(String, bool, bool)> = rows(database, sql, [&name.table])?;
    // A primary key with no index of its own is the rowid.
    let row_id_alias = declarations
        .iter()
        .position(|(.., key, _)| *key > 0)
        .filter(|_| is_stored && !indexes.iter().any(|i| i.2));

    let mut table = Table::new(name.clone(), Vec::new());
    for (position, (column, declared, not_null, _, is_generated)) in declarations.iter().enumerate() {
        let typed = declared_type(declared);
        let data_type = typed.clone().unwrap_or_else(|| seen.next().unwrap_or_default().data_type(declared));
        let is_row_id = row_id_alias == Some(position);
        let is_enforced = is_row_id || (is_strict && !is_generated && !declared.eq_ignore_ascii_case("ANY"));
        let is_bytes = matches!(data_type, DataType::Utf8 | DataType::Binary);
        let mut column = Column::new(
            column,
            data_type,
            !(is_row_id || is_stored && *not_null && (is_enforced || is_bytes)),
        );
        column.source_type = declared.clone();
        column.loosely_typed = !is_enforced;
        column.free_scale =
            matches!(column.data_type, DataType::Decimal256(..)) && declared_decimal(declared).is_none();
        // A view reports one arm's type for a compound whose other arms may yield numbers.
        column.storage.exact_equality = match column.data_type {
            DataType::Utf8 => is_stored && typed.is_some(),
            DataType::Binary => true,
            _ => is_enforced,
        };
        if is_stored && column.data_type == DataType::Utf8 {
            let collation =
                database.column_metadata(Some("main"), name.table.as_str(), column.name.as_str())?.1;
            column.collation = collation.map(|name| name.to_string_lossy().to_ascii_uppercase());
        }
        table.columns.push(column);
    }
    table.storage.signature = signature;
    table.storage.other_encoding =
        database.query_row("PRAGMA encoding", [], |row| row.get::<_, String>(0))? != "UTF-8";
    if let Some(position) = row_id_alias {
        table.unique_keys.push(vec![position]);
        table.indexes.push(Index { clustered: true, ..Index::new("rowid", vec![position]) });
    }
    for (index, is_unique, is_primary) in indexes {
        add_index(database, &mut table, index, is_unique, is_primary && without_rowid)?;
    }
    let is_free = |id: &&str| !table.columns.iter().any(|column| column.name.eq_ignore_ascii_case(id));
    if let Some(id) =
        ["rowid", "_rowid_", "oid"].into_iter().find(is_free).filter(|_| is_stored && !without_rowid)
    {
        (table.has_row_ids, table.storage.row_ids) = (true, RowIds::Named(id.to_owned()));
    }
    if kind == "view" {
        (table.kind, table.repeatable) = (TableKind::View, view_is_repeatable(database, &name.table)?);
    }
    Ok(Some(table))
}

fn add_index(
    database: &Connection,
    table: &mut Table,
    name: String,
    is_unique: bool,
    clustered: bool,
) -> Result<()> {
    let parts: Vec<(Option<String>, String)> = rows(
        database,
        "SELECT name, upper(coll) FROM pragma_index_xinfo(?) WHERE key ORDER BY seqno",
        [&name],
    )?;
    let position = |(name, _): &(Option<String>, String)| {
        table.columns.iter().position(|c| Some(&c.name) == name.as_ref())
    };
    let leading: Vec<usize> = parts.iter().map_while(position).collect();
    let Some(first) = leading.first().map(|position| &table.columns[*position]) else { return Ok(()) };
    // A date has several spellings, and an untyped 1 reads like '1'.
    let compares_as_read = |column: &Column| matches!(Reading::of(column), r if r.is_number() || r == Reading::Text || r == Reading::Blob);
    let is_key = is_unique
        && leading.len() == parts.len()
        && leading.iter().all(|c| compares_as_read(&table.columns[*c]));
    if is_key && !table.unique_keys.contains(&leading) {
        table.unique_keys.push(leading.clone());
    }
    let collation = parts[0].1.as_str();
    let is_bytewise = collation == "BINARY";
    let ordered = is_bytewise
        && compares_as_read(first)
        && !(table.storage.other_encoding && first.data_type == DataType::Utf8);
    if is_bytewise
        || (matches!(collation, "NOCASE" | "RTRIM") && first.collation.as_deref() == Some(collation))
    {
        table.indexes.push(Index { ordered, clustered, ..Index::new(name, leading) });
    }
    Ok(())
}

/// Follows every name in a view that is also the name of a view.
fn view_is_repeatable(database: &Connection, view: &str) -> Result<bool> {
    let mut definition = database
        .prepare_cached("SELECT sql FROM sqlite_schema WHERE type = 'view' AND name = ? COLLATE NOCASE")?;
    let (mut names, mut seen) = (vec![view.to_owned()], HashSet::new());
    while let Some(name) = names.pop() {
        let Some(sql) = definition.query_row([name], |row| row.get::<_, String>(0)).optional()? else {
            continue;
        };
        let all = tokens(&sql, false);
        let query = &all
            [all.iter().position(|token| matches!(token, Token::Word(word) if word == "as")).unwrap_or(0)..];
        if !has_one_answer(query) {
            return Ok(false);
        }
        for token in query {
            if let Token::Word(name) | Token::Quoted(name) | Token::Text(name) = token
                && seen.insert(name.clone())
            {
                names.push(name.clone());
            }
        }
    }
    Ok(true)
}
