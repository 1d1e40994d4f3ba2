//! What the shell asks the engine for its own use.

use ladle::arrow::array::AsArray;
use ladle::arrow::record_batch::RecordBatch;
use ladle::{Engine, Result};

use crate::lexer::{is_among, is_word_part};

/// Words that the parser does not take as a name everywhere.
const RESERVED: &str = "\
    ALL ANALYZE AND ANTI ANY ARRAY AS ASOF BETWEEN CASE CAST CLUSTER CONNECT CROSS CURRENT_DATE \
    CURRENT_TIME CURRENT_TIMESTAMP DISTINCT DISTRIBUTE ELSE END EXCEPT EXCLUDE EXISTS EXPLAIN FALSE FETCH \
    FOR FROM FULL GLOBAL GROUP HAVING ILIKE IN INNER INTERSECT INTERVAL INTO IS JOIN LATERAL LEFT LIKE \
    LIMIT MINUS NATURAL NOT NULL OFFSET ON OR ORDER OUTER PARTITION PIVOT QUALIFY RETURNING RIGHT SELECT \
    SEMI SET SORT STRUCT TABLE TABLESAMPLE THEN TOP TRIM TRUE UNION UNNEST UNPIVOT USING VALUES VIEW WHEN \
    WHERE WINDOW WITH";

/// The rows of a `SHOW` or a `DESCRIBE`, in a session of its own.
pub async fn rows(engine: &Engine, sql: &str) -> Result<Vec<Vec<Option<String>>>> {
    Ok(engine.session().run(sql).await?.collect().await?.iter().flat_map(text_rows).collect())
}

/// The first column of a `SHOW` or a `DESCRIBE`, or nothing if it fails.
pub async fn names(engine: &Engine, sql: &str) -> Vec<String> {
    let rows = rows(engine, sql).await.unwrap_or_default();
    rows.into_iter().filter_map(|row| row.into_iter().next()?).collect()
}

/// A value that is not text counts as NULL.
pub fn text_rows(batch: &RecordBatch) -> Vec<Vec<Option<String>>> {
    let mut rows = vec![vec![None; batch.num_columns()]; batch.num_rows()];
    for (column, values) in batch.columns().iter().enumerate() {
        for (row, value) in rows.iter_mut().zip(values.as_string_opt::<i32>().into_iter().flatten()) {
            row[column] = value.map(str::to_owned);
        }
    }
    rows
}

pub fn is_reserved(word: &str) -> bool {
    is_among(word, RESERVED)
}

/// The name as SQL must spell it.
pub fn spelled(name: &str) -> String {
    let is_word = name.starts_with(|c: char| c.is_alphabetic() || c == '_') && name.chars().all(is_word_part);
    if is_word && !is_reserved(name) { name.to_owned() } else { quoted(name) }
}

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn same_name(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// The end of a message about a word that is not among `choices`. It is empty if none is near.
pub fn did_you_mean<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    let word = word.to_lowercase();
    let distances =
        choices.into_iter().map(|choice| (strsim::osa_distance(&word, &choice.to_lowercase()), choice));
    let near = distances.filter(|(slips, _)| *slips <= word.len() / 3).min_by_key(|(slips, _)| *slips);
    near.map_or_else(String::new, |(_, choice)| format!("; did you mean {choice}?"))
}
