//! Awkward names and values from a statement's text to each source and back. The adapters' tests try many more.

use crate::support::{Fixture, SOURCES, SessionExt};

const NAMES: [&str; 3] = ["t'\"`\\ ?;--", "$1\n/* %", "select"];
const VALUES: [&str; 6] = ["'; DROP TABLE t; --", "\\'", "\\", "?$1%_", "/* \"`\n", "é縗😀"];

#[tokio::test(flavor = "multi_thread")]
async fn they_survive_filters_joins_samples_and_statistics() {
    let fixture = Fixture::new().await;
    fixture.run("my", "SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'").await;
    let [table, key, text] = NAMES.map(|name| format!("\"{}\"", name.replace('"', "\"\"")));
    let literals = VALUES.map(|value| format!("'{}'", value.replace('\'', "''")));
    let rows: Vec<_> = literals.iter().enumerate().map(|(n, literal)| format!("({n}, {literal})")).collect();
    let create = format!("CREATE TABLE {table} ({key} int PRIMARY KEY, {text} varchar(40) UNIQUE)");
    fixture.run_on_all(&format!("{create}; INSERT INTO {table} VALUES {}", rows.join(", "))).await;

    let mut session = fixture.session().await;
    for (source, other) in SOURCES.into_iter().zip(SOURCES.into_iter().cycle().skip(1)) {
        session.rows(&format!("ANALYZE {source}.{table} AT SOURCE")).await;
        session.rows(&format!("ANALYZE {source}.{table}")).await;
        assert!(!session.rows(&format!("SHOW HISTOGRAM {source}.{table}.{text}")).await.is_empty());
        session.rows(&format!("CREATE OR REPLACE VIEW {table} AS SELECT * FROM {source}.{table}")).await;
        let join = format!("SELECT r.{text} FROM {table} l JOIN {other}.{table} r USING ({text})");
        for (value, literal) in VALUES.iter().zip(&literals) {
            assert_eq!(
                session.value(&format!("{join} WHERE l.{text} = {literal} LIMIT FIRST 5")).await,
                *value
            );
        }
        let sample = session.rows(&format!("{join} ORDER BY l.{key} LIMIT SAMPLE 6")).await;
        assert_eq!(sample.concat(), VALUES);
    }
}
