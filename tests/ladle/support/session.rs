//! Results as text, for assertions.

use futures::TryStreamExt;
use ladle::arrow::array::Array;
use ladle::arrow::util::display::{ArrayFormatter, FormatOptions};
use ladle::{Metrics, Session, Value};

/// A statement that ran to its end.
#[derive(Debug)]
pub struct Outcome {
    /// NULL is `NULL`, and decimals have no trailing zeros.
    pub rows: Vec<Vec<String>>,
    pub metrics: Metrics,
    pub notices: Vec<String>,
}

/// All but `try_outcome` panic with the statement if it fails.
pub trait SessionExt {
    async fn try_outcome(&mut self, sql: &str) -> ladle::Result<Outcome>;

    async fn outcome(&mut self, sql: &str) -> Outcome {
        self.try_outcome(sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"))
    }

    async fn rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.outcome(sql).await.rows
    }

    /// The only value of the only row.
    async fn value(&mut self, sql: &str) -> String {
        let mut cells = self.rows(sql).await.concat();
        assert_eq!(cells.len(), 1, "{sql}");
        cells.remove(0)
    }

    async fn metrics(&mut self, sql: &str) -> Metrics {
        self.outcome(sql).await.metrics
    }

    /// The text of `EXPLAIN <query>`. The query may start with `ANALYZE`.
    async fn explain(&mut self, query: &str) -> String {
        self.rows(&format!("EXPLAIN {query}")).await.concat().join("\n")
    }

    /// What `EXPLAIN ANALYZE` says, as JSON.
    async fn analyzed(&mut self, query: &str) -> serde_json::Value {
        serde_json::from_str(&self.explain(&format!("(ANALYZE, FORMAT JSON) {query}")).await).unwrap()
    }

    async fn sorted_rows(&mut self, sql: &str) -> Vec<Vec<String>> {
        let mut rows = self.rows(sql).await;
        rows.sort();
        rows
    }

    /// A clone with these settings, each as `name = value`.
    async fn with(&self, settings: &[&str]) -> Self
    where
        Self: Clone,
    {
        let mut session = self.clone();
        for setting in settings {
            session.rows(&format!("SET {setting}")).await;
        }
        session
    }

    async fn estimated_rows(&mut self, query: &str) -> f64 {
        let plan: serde_json::Value =
            serde_json::from_str(&self.explain(&format!("(FORMAT JSON) {query}")).await).unwrap();
        plan["estimated_rows"].as_f64().unwrap_or_else(|| panic!("no estimate in {plan}"))
    }
}

impl SessionExt for Session {
    async fn try_outcome(&mut self, sql: &str) -> ladle::Result<Outcome> {
        let mut result = self.run(sql).await?;
        let mut rows = Vec::new();
        while let Some(batch) = result.try_next().await? {
            let cells = |row| batch.columns().iter().map(|column| cell(column, row)).collect();
            rows.extend((0..batch.num_rows()).map(cells));
        }
        Ok(Outcome { rows, metrics: result.metrics(), notices: result.notices() })
    }
}

/// The steps of a plan in JSON that have this operator, from the top down.
pub fn steps<'a>(plan: &'a serde_json::Value, operator: &str) -> Vec<&'a serde_json::Value> {
    let below = plan["children"].as_array().unwrap().iter().flat_map(|child| steps(child, operator));
    (plan["operator"] == operator).then_some(plan).into_iter().chain(below).collect()
}

fn cell(array: &dyn Array, row: usize) -> String {
    match Value::from_array(array, row) {
        Some(Value::Date(i32::MAX) | Value::Timestamp(i64::MAX)) => return "infinity".into(),
        Some(Value::Date(i32::MIN) | Value::Timestamp(i64::MIN)) => return "-infinity".into(),
        _ => {}
    }
    let options = FormatOptions::new().with_null("NULL");
    let text = ArrayFormatter::try_new(array, &options).unwrap().value(row).to_string();
    if array.data_type().is_numeric() && text.contains('.') && !text.contains('e') {
        return text.trim_end_matches('0').trim_end_matches('.').to_owned();
    }
    text
}
