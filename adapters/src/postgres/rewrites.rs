//! Notices a table that was rewritten after the snapshot began.
//!
//! `TRUNCATE`, and an `ALTER TABLE` that rewrites, give a table a new file, in which an older snapshot
//! sees no rows at all. That snapshot also sees the old definition, so the signature alone would pass.
//! But it sees the old file's number too, while `pg_relation_filenode` tells the present one.

use super::catalog::{family_sql, signature_sql};
use super::literal::regclass;
use crate::storage::RowIds;
use crate::{Table, TableKind};

/// The table's signature, or NULL if the snapshot can no longer read its rows.
pub(super) fn readable_signature_sql(table: &Table) -> String {
    let id = regclass(&table.name);
    let stored = match (table.kind, &table.storage.row_ids) {
        (TableKind::View, _) => format!(
            "ANY(ARRAY(WITH RECURSIVE used(id) AS (SELECT {id}::oid UNION SELECT d.refobjid FROM used \
             JOIN pg_catalog.pg_rewrite r ON r.ev_class = used.id JOIN pg_catalog.pg_depend d \
             ON d.classid = r.tableoid AND d.objid = r.oid AND d.refclassid = 'pg_catalog.pg_class'::regclass) \
             SELECT id FROM used))"
        ),
        (_, RowIds::Positions { has_children: false, .. }) => id,
        _ => format!("ANY(ARRAY({} SELECT id FROM family))", family_sql(&table.name)),
    };
    format!(
        "(SELECT {} FROM pg_catalog.pg_class WHERE oid = {stored} \
         HAVING every(relfilenode IN (0, pg_relation_filenode(oid))))",
        signature_sql(&table.name)
    )
}
