//! RAMJ and the other join strategies: the same rows as plain scans give, and fewer bytes.

mod answers;
mod bytes;

use ladle::Session;

use crate::support::{Fixture, SessionExt};

async fn create(fixture: &Fixture, source: &str, table: &str, columns: &str, rows: &[String]) {
    let insert = format!("INSERT INTO {table} VALUES ({})", rows.join("), ("));
    fixture.run(source, &format!("CREATE TABLE {table} ({columns}); {insert}")).await;
}

/// Replaces all settings by these, which are separated by semicolons.
async fn set(session: &mut Session, settings: &str) {
    session.rows("RESET ALL").await;
    for setting in settings.split_terminator(';') {
        session.rows(&format!("SET {setting}")).await;
    }
}

async fn sorted_rows(session: &mut Session, sql: &str) -> Vec<Vec<String>> {
    let mut rows = session.rows(sql).await;
    rows.sort();
    rows
}

/// The number after `name` in the text of an analyzed plan, or 0.
fn counter(plan: &str, name: &str) -> u64 {
    let after = plan.split_once(&format!(", {name} ")).map_or("", |(_, after)| after);
    after.split(|c: char| !c.is_ascii_digit()).next().and_then(|digits| digits.parse().ok()).unwrap_or(0)
}
