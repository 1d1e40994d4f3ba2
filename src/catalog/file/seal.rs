//! A checksum of the definitions. SQLite checks only its own structures, and one flipped bit in the
//! text of a view can change its answers.
//!
//! Triggers delete the checksum at any change to a definition. So a program that knows nothing of it
//! can still write to the file, which then has none until Ladle next changes a definition.

use rusqlite::{Connection, OptionalExtension};

use super::{Fault, Outcome};

const SEALED_TABLES: [&str; 3] = ["sources", "views", "functions"];

/// Each is one line of text, in a fixed order.
const SEALED_ROWS: &str = "
    SELECT json_array(id, folded_name, name, url) FROM sources
    UNION ALL SELECT json_array(folded_name, name, columns, sql) FROM views
    UNION ALL SELECT json_array(folded_name, name, sql) FROM functions
    ORDER BY 1";

pub(super) fn check(db: &Connection) -> Outcome<()> {
    if !db.table_exists(None, "seal")? {
        return Ok(());
    }
    match db.query_row("SELECT checksum FROM seal", [], |row| row.get::<_, i64>(0)).optional()? {
        Some(saved) if saved != checksum(db)? => {
            Err(Fault::damaged("its sources, views and functions do not match their checksum"))
        }
        _ => Ok(()),
    }
}

pub(super) fn renew(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch("CREATE TABLE IF NOT EXISTS seal (checksum INTEGER NOT NULL) STRICT; DELETE FROM seal")?;
    for table in SEALED_TABLES {
        for event in ["insert", "update", "delete"] {
            db.execute_batch(&format!(
                "CREATE TRIGGER IF NOT EXISTS {table}_{event} AFTER {event} ON {table} \
                 BEGIN DELETE FROM seal; END"
            ))?;
        }
    }
    db.execute("INSERT INTO seal VALUES (?)", [checksum(db)?]).map(drop)
}

/// 64-bit FNV-1a.
fn checksum(db: &Connection) -> rusqlite::Result<i64> {
    let mut statement = db.prepare(SEALED_ROWS)?;
    let mut hash = 0xcbf2_9ce4_8422_2325_u64;
    for row in statement.query_map([], |row| row.get::<_, String>(0))? {
        hash = row?.bytes().fold(hash, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    }
    Ok(hash.cast_signed())
}
