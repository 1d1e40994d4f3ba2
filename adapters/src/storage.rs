//! What the built-in adapters note in a description for their own later use. It travels with the
//! table, so rendering SQL needs no connection.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableStorage {
    /// A digest of the definition, which a reader compares before it trusts the description.
    pub signature: String,
    pub row_ids: RowIds,
    /// Whether the whole database keeps its text in something other than UTF-8.
    pub other_encoding: bool,
    /// Whether the user may read only some columns, so that `SELECT *` fails.
    pub partly_granted: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum RowIds {
    #[default]
    None,
    /// SQLite's rowid, by a name that no column shadows.
    Named(String),
    /// PostgreSQL's ctid, beside the leaf table's oid where there are child tables.
    Positions { slots_per_block: u32, has_children: bool },
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ColumnStorage {
    /// The type without its length, and without any domain around it.
    pub base_type: String,
    /// MySQL's character set.
    pub charset: Option<String>,
    /// Whether the source's `=` on the stored column is the engine's.
    pub exact_equality: bool,
    /// Whether the source's `<` on the stored column is the engine's.
    pub exact_order: bool,
    /// Whether a value can be longer than the prefix that the source sorts by.
    pub long: bool,
}

/// FNV-1a, which unlike the standard hasher stays the same from one build to the next.
pub(crate) fn digest(text: &str) -> String {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    format!("{:016x}", text.bytes().fold(0xcbf2_9ce4_8422_2325, step))
}
