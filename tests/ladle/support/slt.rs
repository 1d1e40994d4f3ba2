//! Runs a sqllogictest script. docs/testing.md describes what scripts can say.

use std::path::Path;
use std::sync::Arc;

use futures::future::{Ready, ready};
use ladle::Session;
use ladle::adapter::async_trait;
use sqllogictest::{
    AsyncDB, Connection, DBOutput, DefaultColumnType, MakeConnection, Normalizer, Record, Runner,
};

use super::direct::Failure;
use super::{Fixture, SOURCES, SessionExt, adapters};

/// The ways in which each record for Ladle runs, which are also labels for `onlyif` and `skipif`.
const PUSHDOWN: &str = "pushdown";
const PLAIN: &str = "plain";
const SCAN_ONLY: &str = "scan-only";
/// Stands for each source in turn.
const EACH_SOURCE: &str = "{s}";

/// Runs a script on new databases, and describes each record that failed.
pub async fn run_file(path: &Path) -> Vec<String> {
    let records = match sqllogictest::parse_file(path) {
        Ok(records) => records,
        Err(error) => return vec![error.to_string()],
    };
    let fixture = Arc::new(Fixture::new().await);
    let mut plain = fixture.session().await;
    plain.rows("SET pushdown = off").await;
    let mut targets = vec![
        (PUSHDOWN, Target::Ladle(fixture.session().await)),
        (PLAIN, Target::Ladle(plain)),
        (SCAN_ONLY, Target::Ladle(fixture.session_through(adapters::scan_only).await)),
    ];
    targets.extend(SOURCES.map(|source| (source, Target::Direct(fixture.clone(), source))));
    let server = if fixture.is_mariadb().await { "mariadb" } else { "mysql" };
    let mut runners = Vec::new();
    for (name, target) in targets {
        let mut runner = Runner::new(target);
        runner.add_label(name);
        runner.add_label(server);
        runner.with_validator(validate);
        runners.push((name, runner));
    }

    let mut failures = Vec::new();
    for record in records.into_iter().take_while(|record| !matches!(record, Record::Halt { .. })) {
        for (name, record) in expand(record) {
            let Some((_, runner)) = runners.iter_mut().find(|(runner, _)| *runner == name) else {
                return vec![format!("connection {name} is none of pg, my, lite and all")];
            };
            let is_statement = matches!(record, Record::Statement { .. });
            if let Err(error) = runner.run_async(record).await {
                failures.push(format!("[{name}] {}", error.display(false)));
                // Whatever follows may rest on it.
                if is_statement {
                    return failures;
                }
            }
        }
    }
    failures
}

/// The records that one record of a script stands for, each with the name of its runner.
fn expand(record: Record<DefaultColumnType>) -> Vec<(String, Record<DefaultColumnType>)> {
    let (Record::Statement { connection, sql, .. } | Record::Query { connection, sql, .. }) = &record else {
        return [PUSHDOWN, PLAIN, SCAN_ONLY].map(|name| (name.to_owned(), record.clone())).into();
    };
    let starts_with = |words: &str| sql.trim_start().to_lowercase().starts_with(words);
    let runners = match connection {
        Connection::Named(name) if name == "all" => SOURCES.to_vec(),
        Connection::Named(name) => vec![name.as_str()],
        Connection::Default if starts_with("explain") || starts_with("set pushdown") => vec![PUSHDOWN],
        Connection::Default => vec![PUSHDOWN, PLAIN, SCAN_ONLY],
    };
    let texts = match connection {
        Connection::Default if sql.contains(EACH_SOURCE) => {
            SOURCES.map(|s| sql.replace(EACH_SOURCE, s)).into()
        }
        _ => vec![sql.clone()],
    };
    let variant = |text: &String| {
        let mut variant = record.clone();
        if let Record::Statement { connection, sql, .. } | Record::Query { connection, sql, .. } =
            &mut variant
        {
            (*connection, *sql) = (Connection::Default, text.clone());
        }
        variant
    };
    runners.iter().flat_map(|name| texts.iter().map(|text| (name.to_string(), variant(text)))).collect()
}

/// Expected lines that all start with `contains:` or `lacks:` are looked for anywhere in the result.
fn validate(normalizer: Normalizer, actual: &[Vec<String>], expected: &[String]) -> bool {
    let text = normalizer(&actual.concat().join(" "));
    let check = |line: &String| match normalizer(line).split_once(": ")? {
        ("contains", part) => Some(text.contains(part)),
        ("lacks", part) => Some(!text.is_empty() && !text.contains(part)),
        _ => None,
    };
    match expected.iter().map(check).collect::<Option<Vec<_>>>() {
        Some(checks) if !checks.is_empty() => checks.into_iter().all(|holds| holds),
        _ => sqllogictest::default_validator(normalizer, actual, expected),
    }
}

#[derive(Clone)]
enum Target {
    Ladle(Session),
    Direct(Arc<Fixture>, &'static str),
}

impl MakeConnection for Target {
    type Conn = Self;
    type MakeFuture = Ready<Result<Self, Failure>>;

    fn make(&mut self) -> Self::MakeFuture {
        ready(Ok(self.clone()))
    }
}

#[async_trait]
impl AsyncDB for Target {
    type Error = Failure;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Failure> {
        let rows = match self {
            Self::Ladle(session) => session.try_outcome(sql).await.map_err(|e| Failure(e.to_string()))?.rows,
            Self::Direct(fixture, source) => fixture.try_run(source, sql).await?,
        };
        let types = vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)];
        Ok(DBOutput::Rows {
            types,
            rows: rows.into_iter().map(|row| row.into_iter().map(visible).collect()).collect(),
        })
    }

    async fn shutdown(&mut self) {}
}

/// Comparison ignores the space around a cell, so text that is empty or ends in space is marked.
fn visible(cell: String) -> String {
    match cell.as_str() {
        "" => "(empty)".to_owned(),
        text if text.ends_with(' ') => format!("'{text}'"),
        _ => cell,
    }
}

#[test]
fn plan_checks_fail_when_they_should() {
    let plan = [vec!["Stop 10".to_owned()], vec!["  Scan   pg.t".to_owned()]];
    let holds = |lines: &[&str]| {
        validate(
            sqllogictest::default_normalizer,
            &plan,
            &lines.iter().map(|line| line.to_string()).collect::<Vec<_>>(),
        )
    };
    assert!(holds(&["contains: Scan pg.t", "lacks: Restart"]));
    assert!(!holds(&["contains: Restart"]));
    assert!(!holds(&["contains: Stop", "lacks: Scan"]));
    assert!(!holds(&[]));
}
