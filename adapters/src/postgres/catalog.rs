//! Tables, columns and keys from `pg_catalog`.

use std::ops::RangeInclusive;

use arrow::datatypes::DataType;

use super::decode::LEAF_SHIFT;
use super::layout::layout_sql;
use super::literal::{quote_table, regclass};
use super::types::{binary_type, declared_decimal, list_type};
use super::{PostgresAdapter, TextRow, flag, number, text};
use crate::storage::{ColumnStorage, RowIds};
use crate::unreadable::no_such_table;
use crate::{Column, Index, SourceErrorKind, SourceResult, Table, TableEntry, TableKind, TableName};

const LIST_TABLES: &str = "
    SELECT n.nspname, c.relname, c.relkind, array_position(current_schemas(false), n.nspname) - 1
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname <> 'information_schema' AND left(n.nspname, 3) <> 'pg_'";

/// A block's header, and a tuple's header with its line pointer. Dead pointers can fill a block up to
/// this limit however wide the rows are.
const BLOCK_HEADER_BYTES: u32 = 24;
const LEAST_SLOT_BYTES: u32 = 28;

fn kind(relkind: &str) -> Option<TableKind> {
    match relkind {
        "r" | "p" => Some(TableKind::Table),
        "v" => Some(TableKind::View),
        "m" => Some(TableKind::MaterializedView),
        "f" => Some(TableKind::Foreign),
        _ => None,
    }
}

pub(super) async fn list_tables(adapter: &PostgresAdapter) -> SourceResult<Vec<TableEntry>> {
    let entry = |row: &TextRow| {
        let name = TableName::in_schema(text(row, 0), text(row, 1));
        Some(TableEntry { name, kind: kind(text(row, 2))?, search_rank: number(row, 3) })
    };
    Ok(adapter.ask_rows(LIST_TABLES.to_owned()).await?.iter().filter_map(entry).collect())
}

/// A common table expression `family`: a table and all that inherit from it or partition it.
pub(super) fn family_sql(name: &TableName) -> String {
    format!(
        "WITH RECURSIVE family(id) AS (SELECT {}::oid \
         UNION SELECT i.inhrelid FROM pg_catalog.pg_inherits i JOIN family ON i.inhparent = family.id)",
        regclass(name)
    )
}

/// All that answers rest on, as one hash. It runs in each snapshot, so it has no joins.
pub(super) fn signature_sql(name: &TableName) -> String {
    let id = regclass(name);
    format!(
        "hashtextextended(concat(ARRAY(SELECT (attname, atttypid, atttypmod, attnotnull, attcollation) FROM pg_catalog.pg_attribute \
         WHERE attrelid = {id} AND attnum > 0 ORDER BY attnum), \
         ARRAY(SELECT indexrelid FROM pg_catalog.pg_index WHERE indrelid = {id} AND indisunique AND indisvalid ORDER BY 1), \
         (SELECT (oid, relhassubclass) FROM pg_catalog.pg_class WHERE oid = {id})) COLLATE \"C\", 0)"
    )
}

fn table_sql(name: &TableName) -> String {
    format!(
        "{} SELECT c.relkind, {}, current_setting('server_encoding') <> 'UTF8', current_setting('block_size'),
            (SELECT count(*) > 1 FROM family),
            EXISTS (SELECT FROM family JOIN pg_catalog.pg_class m ON m.oid = family.id WHERE m.relkind = 'f'),
            has_table_privilege(c.oid, 'SELECT'), scale(0::money::numeric),
            (SELECT d.datcollate IN ('C', 'POSIX') AND coalesce(to_jsonb(d) ->> 'datlocprovider', 'c') = 'c'
             FROM pg_catalog.pg_database d WHERE d.datname = current_database())
         FROM pg_catalog.pg_class c WHERE c.oid = {}",
        family_sql(name),
        signature_sql(name),
        regclass(name)
    )
}

/// The columns, with each domain followed down to its base type.
fn columns_sql(name: &TableName) -> String {
    let id = regclass(name);
    format!(
        "WITH RECURSIVE base(num, typ, modifier, dims) AS (
            SELECT attnum, atttypid, atttypmod, attndims::int4 FROM pg_catalog.pg_attribute
            WHERE attrelid = {id} AND attnum > 0 AND NOT attisdropped
            UNION ALL SELECT num, t.typbasetype, t.typtypmod, t.typndims
            FROM base JOIN pg_catalog.pg_type t ON t.oid = typ AND t.typtype = 'd')
         SELECT a.attnum, a.attname, format_type(a.atttypid, a.atttypmod),
            a.attnotnull AND NOT EXISTS (SELECT FROM pg_catalog.pg_constraint k WHERE k.conrelid = {id}
                AND k.contype = 'n' AND NOT k.convalidated AND a.attnum = ANY (k.conkey)),
            CASE WHEN t.typnamespace = 'pg_catalog'::regnamespace THEN t.typname::text
                ELSE t.typnamespace::regnamespace::text || '.' || quote_ident(t.typname) END,
            modifier, t.typinput = 'array_in'::regproc AND dims < 2, l.collname, l.collisdeterministic
         FROM base JOIN pg_catalog.pg_type t ON t.oid = typ AND t.typtype <> 'd'
         JOIN pg_catalog.pg_attribute a ON a.attrelid = {id} AND a.attnum = num
         LEFT JOIN pg_catalog.pg_collation l ON l.oid = a.attcollation ORDER BY 1"
    )
}

fn indexes_sql(name: &TableName) -> String {
    format!(
        "SELECT c.relname, i.indkey, i.indnkeyatts, i.indisunique, m.amname = 'btree',
            coalesce(i.indcollation[0] = a.attcollation, false), o.opcdefault, i.indoption[0] IN (0, 3)
         FROM pg_catalog.pg_index i JOIN pg_catalog.pg_class c ON c.oid = i.indexrelid
         JOIN pg_catalog.pg_am m ON m.oid = c.relam JOIN pg_catalog.pg_opclass o ON o.oid = i.indclass[0]
         LEFT JOIN pg_catalog.pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
         WHERE i.indrelid = {} AND i.indisvalid AND i.indpred IS NULL AND m.amname IN ('btree', 'hash')
         ORDER BY i.indisprimary DESC, i.indnkeyatts, c.relname",
        regclass(name)
    )
}

/// Searches the parse trees of a view, and of the views beneath it, for what allows several answers:
/// limits, windows, samples, volatile or opaque functions, sums of floats, and order-dependent aggregates.
fn unrepeatable_sql(name: &TableName) -> String {
    format!(
        "WITH RECURSIVE beneath(id) AS (SELECT {}::oid UNION
            SELECT d.refobjid FROM beneath JOIN pg_catalog.pg_class v ON v.oid = id AND v.relkind = 'v'
            JOIN pg_catalog.pg_rewrite r ON r.ev_class = id
            JOIN pg_catalog.pg_depend d ON d.objid = r.oid AND d.classid = 'pg_rewrite'::regclass
                AND d.refclassid = 'pg_class'::regclass)
         SELECT FROM beneath JOIN pg_catalog.pg_class c ON c.oid = id
         LEFT JOIN pg_catalog.pg_rewrite r ON r.ev_class = id AND c.relkind = 'v' AND r.ev_type = '1'
         WHERE c.relkind IN ('f', 'S')
            OR r.ev_action::text ~ ':limit(Count|Offset) [{{]|:has(DistinctOn|WindowFuncs) true|TABLESAMPLECLAUSE|:aggtype 70[01] '
            OR EXISTS (SELECT FROM regexp_matches(r.ev_action::text, ':(?:funcid|opfuncid|aggfnoid) ([0-9]+)', 'g') f
                JOIN pg_catalog.pg_proc p ON p.oid = f[1]::oid
                WHERE p.provolatile = 'v' OR p.proname ~ '^(statement_timestamp$|pg_)'
                    OR (p.oid >= 16384 AND p.provolatile = 's')
                    OR (p.prokind = 'a' AND p.proname NOT IN ('count', 'sum', 'avg', 'min', 'max', 'bool_and', 'bool_or', 'every')))",
        regclass(name)
    )
}

pub(super) async fn describe(adapter: &PostgresAdapter, name: &TableName) -> SourceResult<Table> {
    if quote_table(name).contains('\0') {
        return Err(no_such_table(name));
    }
    // The signature is read first, so a change in between makes it stale rather than the columns.
    let parts = [table_sql, columns_sql, indexes_sql, layout_sql].map(|sql| sql(name));
    let sql = format!("SET LOCAL jit = off; {}", parts.join("; "));
    let answer = adapter.ask(sql).await.map_err(|error| match error.kind() {
        SourceErrorKind::NotFound => no_such_table(name),
        _ => error,
    })?;
    let [facts, columns, indexes, layout] = &answer[..] else { return Err(no_such_table(name)) };
    let facts = facts.first().ok_or_else(|| no_such_table(name))?;
    let (has_children, has_foreign_rows) = (flag(facts, 4), flag(facts, 5));
    let is_partitioned = text(facts, 0) == "p";
    let database = Database {
        is_utf8: !flag(facts, 2),
        money_scale: number(facts, 7).unwrap_or(2),
        is_bytewise: flag(facts, 8),
    };
    // Neither a foreign table nor an inheriting one is held to the constraints.
    let is_constrained = !has_foreign_rows && (is_partitioned || !has_children);

    let mut table =
        Table::new(name.clone(), columns.iter().map(|row| column(row, &database, is_constrained)).collect());
    table.kind = kind(text(facts, 0)).ok_or_else(|| no_such_table(name))?;
    table.storage.signature = text(facts, 1).to_owned();
    table.storage.other_encoding = !database.is_utf8;
    table.has_row_ids = table.kind != TableKind::View && !has_foreign_rows && flag(facts, 6);
    if table.has_row_ids {
        let slots_per_block = (number(facts, 3).unwrap_or(8192) - BLOCK_HEADER_BYTES) / LEAST_SLOT_BYTES;
        table.storage.row_ids =
            RowIds::Positions { slots_per_block, has_children: has_children || is_partitioned };
    }
    for row in indexes {
        let key = text(row, 1).split(' ').take(number(row, 2).unwrap_or(0));
        let positions = key.map(|attnum| columns.iter().position(|column| text(column, 0) == attnum));
        if let Some(key) = positions.clone().collect::<Option<Vec<_>>>()
            && flag(row, 3)
            && is_constrained
            && !table.unique_keys.contains(&key)
        {
            table.unique_keys.push(key);
        }
        let leading: Vec<usize> = positions.map_while(|position| position).collect();
        // Lookups go by the column's collation. A parent's index does not cover those that inherit from it.
        if let Some(first) = leading.first().filter(|_| flag(row, 5) && is_constrained) {
            let ordered =
                flag(row, 4) && flag(row, 6) && flag(row, 7) && table.columns[*first].storage.exact_order;
            table.indexes.push(Index { ordered, ..Index::new(text(row, 0), leading) });
        }
    }
    if let Some(layout) = layout.first() {
        adapter.pool.config.layouts.note(&table, layout);
    }
    table.repeatable = match table.kind {
        TableKind::View => {
            adapter.ask_rows(format!("SET LOCAL jit = off; {}", unrepeatable_sql(name))).await?.is_empty()
        }
        _ => !has_foreign_rows,
    };
    Ok(table)
}

struct Database {
    is_utf8: bool,
    money_scale: i8,
    /// Whether the default collation is "C".
    is_bytewise: bool,
}

fn column(row: &TextRow, database: &Database, is_constrained: bool) -> Column {
    let (base_type, modifier) = (text(row, 4), number(row, 5).unwrap_or(-1));
    let binary = binary_type(base_type, modifier);
    let data_type = match base_type {
        "oid" => DataType::UInt32,
        "money" => DataType::Decimal128(19, database.money_scale),
        _ if flag(row, 6) => list_type(base_type.trim_start_matches('_'), modifier),
        _ => binary.clone().unwrap_or(DataType::Utf8),
    };
    let collation = row[7].clone();
    let is_bytewise = matches!(text(row, 7), "C" | "POSIX" | "ucs_basic")
        || (text(row, 7) == "default" && database.is_bytewise);
    let (exact_equality, exact_order) = match base_type {
        "text" | "varchar" => (flag(row, 8), is_bytewise && database.is_utf8),
        "bpchar" => (flag(row, 8), false),
        "uuid" => (true, true),
        "interval" => (false, false),
        _ => (binary.is_some(), binary.is_some()),
    };
    let element = base_type.strip_prefix('_').filter(|_| flag(row, 6)).unwrap_or(base_type);
    Column {
        source_type: text(row, 2).to_owned(),
        collation,
        loosely_typed: matches!(base_type, "numeric" | "interval") || flag(row, 6),
        free_scale: element == "numeric" && declared_decimal(modifier).is_none(),
        storage: ColumnStorage {
            base_type: base_type.to_owned(),
            exact_equality,
            exact_order,
            ..Default::default()
        },
        ..Column::new(text(row, 1), data_type, !(flag(row, 3) && is_constrained))
    }
}

/// The true size of each leaf. Rows of a snapshot that has begun lie in blocks that exist by now.
pub(super) fn leaf_sizes_sql(table: &Table) -> String {
    format!(
        "{} SELECT c.oid, pg_relation_size(c.oid) / current_setting('block_size')::int8,
            c.relam = (SELECT oid FROM pg_catalog.pg_am WHERE amname = 'heap')
         FROM family JOIN pg_catalog.pg_class c ON c.oid = id WHERE c.relkind <> 'p' ORDER BY 1",
        family_sql(&table.name)
    )
}

pub(super) fn row_id_ranges(table: &Table, leaves: &[TextRow]) -> Option<Vec<RangeInclusive<i128>>> {
    let RowIds::Positions { slots_per_block, has_children } = table.storage.row_ids else { return None };
    if !leaves.iter().all(|leaf| flag(leaf, 2)) || (!has_children && leaves.len() != 1) {
        return None;
    }
    let range = |leaf: &TextRow| {
        let first = if has_children { number::<i128>(leaf, 0)? << LEAF_SHIFT } else { 0 };
        Some(first..=first + number::<i128>(leaf, 1)? * i128::from(slots_per_block) - 1)
    };
    leaves.iter().map(range).filter(|range| range.as_ref().is_none_or(|range| !range.is_empty())).collect()
}
