//! EXPLAIN: a plan as a tree of [`Step`]s, printed as text or as JSON.

mod describe;
mod parallel;
mod ramj;

use serde_json::{Value as Json, json};

pub(crate) use describe::describe;

use crate::plan::Details;
use crate::report::Metrics;

/// One node, in words.
pub(crate) struct Step {
    operator: &'static str,
    /// The part that it plays for its parent, where that is not plain.
    role: Option<String>,
    detail: String,
    estimated_rows: f64,
    /// What the detail says, for programs.
    facts: Vec<(&'static str, Json)>,
    sql: Option<String>,
    actual: Option<Actual>,
    children: Vec<Step>,
}

struct Actual {
    runs: u64,
    rows: u64,
    details: Details,
}

impl Step {
    /// Adds the plan of a subquery that was evaluated before this one was planned.
    pub fn add_subquery(&mut self, subquery: Step) {
        self.children.push(Step { role: Some("subquery".to_owned()), ..subquery });
    }

    pub fn to_lines(&self, metrics: Option<&Metrics>) -> Vec<String> {
        let mut lines = Vec::new();
        self.write("", "", &mut lines);
        for source in metrics.iter().flat_map(|metrics| &metrics.sources) {
            let queries = if source.queries == 1 { "query" } else { "queries" };
            lines.push(format!(
                "Source {}: {} {queries}, {} rows, {} bytes",
                source.name, source.queries, source.rows, source.bytes
            ));
        }
        if let Some(Metrics { peak_memory, spilled_bytes: spilled @ 1.., .. }) = metrics {
            lines.push(format!("Memory: {peak_memory} bytes at the peak, {spilled} bytes spilled"));
        }
        lines
    }

    fn write(&self, first_prefix: &str, prefix: &str, lines: &mut Vec<String>) {
        let role = self.role.as_ref().map(|role| format!("{role}: ")).unwrap_or_default();
        let heading = format!("{role}{} {}", self.operator, self.detail);
        let actual = match &self.actual {
            None => String::new(),
            Some(Actual { runs: 0, .. }) => ", never run".to_owned(),
            Some(Actual { rows, details, .. }) => {
                let counters = details.counters.iter().map(|(name, count)| format!(", {name} {count}"));
                format!(", actual rows {rows}{}", counters.collect::<String>())
            }
        };
        lines.push(format!(
            "{first_prefix}{}  (estimated rows {:.0}{actual})",
            heading.trim_end(),
            self.estimated_rows
        ));
        let rail = if self.children.is_empty() { "  " } else { "│ " };
        let notes = self
            .actual
            .iter()
            .flat_map(|actual| [parallel::lines(&actual.details), actual.details.notes.clone()].concat());
        lines.extend(self.sql.iter().cloned().chain(notes).map(|text| format!("{prefix}{rail}{text}")));
        for (position, child) in self.children.iter().enumerate() {
            let (branch, below) =
                if position + 1 == self.children.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            child.write(&format!("{prefix}{branch}"), &format!("{prefix}{below}"), lines);
        }
    }

    pub fn to_json(&self, metrics: Option<&Metrics>) -> Json {
        let mut fields = vec![
            ("operator", json!(self.operator)),
            ("detail", json!(self.detail)),
            ("estimated_rows", json!(self.estimated_rows.round() as u64)),
        ];
        fields.extend(self.role.as_ref().map(|role| ("role", json!(role))));
        fields.extend(self.facts.iter().cloned());
        fields.extend(self.sql.as_ref().map(|sql| ("sql", json!(sql))));
        if let Some(Actual { runs, rows, details }) = &self.actual {
            fields.extend([("actual_rows", json!(rows)), ("runs", json!(runs))]);
            fields.extend(details.counters.iter().map(|(name, count)| (*name, json!(count))));
            fields.extend(parallel::facts(details));
            fields.extend((!details.notes.is_empty()).then(|| ("notes", json!(details.notes))));
        }
        fields.extend(metrics.map(|metrics| {
            let sources = metrics.sources.iter().map(|source| {
                json!({ "name": source.name, "queries": source.queries, "rows": source.rows, "bytes": source.bytes })
            });
            ("sources", sources.collect())
        }));
        fields.extend(metrics.map(|metrics| {
            ("memory", json!({ "peak_bytes": metrics.peak_memory, "spilled_bytes": metrics.spilled_bytes }))
        }));
        fields.push(("children", self.children.iter().map(|child| child.to_json(None)).collect()));
        Json::Object(fields.into_iter().map(|(name, value)| (name.replace(' ', "_"), value)).collect())
    }
}
