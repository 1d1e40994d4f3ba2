//! Tables as a source describes them.

use std::fmt;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use crate::storage::{ColumnStorage, TableStorage};

/// A table's name at its source, spelled as the source spells it.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableName {
    /// The schema, where the source has them.
    pub schema: Option<String>,
    /// The table.
    pub table: String,
}

impl TableName {
    /// A name in a source without schemas.
    pub fn bare(table: impl Into<String>) -> Self {
        Self { schema: None, table: table.into() }
    }

    /// A name within a schema.
    pub fn in_schema(schema: impl Into<String>, table: impl Into<String>) -> Self {
        Self { schema: Some(schema.into()), table: table.into() }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.table),
            None => f.write_str(&self.table),
        }
    }
}

/// What holds a table's rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TableKind {
    /// Stored rows, perhaps in partitions or child tables.
    Table,
    /// A query.
    View,
    /// A query's stored result.
    MaterializedView,
    /// Rows that the source itself fetches from elsewhere.
    Foreign,
}

/// One line of a source's table listing.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableEntry {
    /// The name.
    pub name: TableName,
    /// The kind.
    pub kind: TableKind,
    /// The schema's place in the source's search path, from 0, which settles a name given without one.
    pub search_rank: Option<u32>,
}

impl TableEntry {
    /// An entry at the head of the search path.
    pub fn new(name: TableName, kind: TableKind) -> Self {
        Self { name, kind, search_rank: Some(0) }
    }
}

/// A table's columns, keys and indexes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Table {
    /// The name.
    pub name: TableName,
    /// The kind.
    pub kind: TableKind,
    /// The columns, in order. Keys, indexes and queries refer to them by position.
    pub columns: Vec<Column>,
    /// Column sets that the source enforces as unique over all rows, the primary key first. Rows with
    /// a NULL in the key are exempt. Answers rest on these, so they must hold for the values as read.
    pub unique_keys: Vec<Vec<usize>>,
    /// Indexes that a key list or an order can use. They only guide the choice of plan.
    pub indexes: Vec<Index>,
    /// Whether queries can use [`Expr::RowId`](crate::Expr::RowId) on this table.
    pub has_row_ids: bool,
    /// Whether two reads in one snapshot give the same rows. A view that calls `random()` or has a
    /// LIMIT does not, and the engine reads it only once per statement.
    pub repeatable: bool,
    #[serde(default)]
    pub(crate) storage: TableStorage,
}

impl Table {
    /// A table with no keys, indexes or row ids.
    pub fn new(name: TableName, columns: Vec<Column>) -> Self {
        Self {
            name,
            kind: TableKind::Table,
            columns,
            unique_keys: Vec::new(),
            indexes: Vec::new(),
            has_row_ids: false,
            repeatable: true,
            storage: TableStorage::default(),
        }
    }
}

/// One column of a table.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Column {
    /// The name, spelled as the source spells it.
    pub name: String,
    /// The type that its values are read as.
    pub data_type: DataType,
    /// Whether it can read as NULL, which some NOT NULL columns can.
    pub nullable: bool,
    /// The type as the source declares it.
    pub source_type: String,
    /// The collation at the source, for text.
    pub collation: Option<String>,
    /// Whether the source can store values that `data_type` cannot hold. The engine uses a
    /// [`ReadAs`](crate::ReadAs) other than `Typed` only on such columns.
    pub loosely_typed: bool,
    /// Whether the decimal scale in `data_type` is only room, so that trailing zeros mean nothing.
    pub free_scale: bool,
    #[serde(default)]
    pub(crate) storage: ColumnStorage,
}

impl Column {
    /// A column whose every value fits `data_type`.
    pub fn new(name: impl Into<String>, data_type: DataType, nullable: bool) -> Self {
        Self {
            name: name.into(),
            source_type: data_type.to_string(),
            data_type,
            nullable,
            collation: None,
            loosely_typed: false,
            free_scale: false,
            storage: ColumnStorage::default(),
        }
    }
}

/// An index over all rows of a table.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Index {
    /// The name.
    pub name: String,
    /// The leading plain columns.
    pub columns: Vec<usize>,
    /// Whether it yields rows in the engine's order of its first column.
    pub ordered: bool,
    /// Whether the table's rows are stored in it.
    pub clustered: bool,
}

impl Index {
    /// An ordered secondary index.
    pub fn new(name: impl Into<String>, columns: Vec<usize>) -> Self {
        Self { name: name.into(), columns, ordered: true, clustered: false }
    }
}
