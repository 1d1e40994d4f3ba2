//! Sessions for callers who may read the sources, and do nothing else.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use ladle_grammar::Statement;

use crate::error::{Error, ErrorKind, Result};
use crate::result::QueryResult;
use crate::session::Session;
use crate::settings::{Setting, Settings};
use crate::statements;

/// Why a source could not be reached, as far as that can be said without saying where it is.
const HARMLESS_CAUSES: [&str; 6] = [
    "the connection was lost",
    "connection refused",
    "timed out",
    "too many connections",
    "no connection came free",
    "locked",
];

impl Session {
    /// This session, made safe to hand to someone who may only read. It cannot be undone, and holds for clones.
    ///
    /// - It runs queries, `EXPLAIN`, `DESCRIBE`, `SHOW`, `SET` and `RESET`. Any other statement fails with
    ///   [`ErrorKind::Forbidden`].
    /// - Results, notices and errors hold no URL, address, user name or file path of a source.
    /// - `RESET` returns to the settings that it has now, and `memory_limit` cannot be raised above them.
    #[must_use]
    pub fn restricted(mut self) -> Self {
        self.baseline.get_or_insert_with(|| Arc::new(self.settings.clone()));
        self
    }

    /// Parses a statement, and refuses one that this session may not run.
    pub(crate) fn admit(&self, sql: &str) -> Result<Statement> {
        let statement = ladle_grammar::parse(sql).map_err(statements::syntax_error)?;
        // A list of what is allowed, so that a statement added later is refused until it is put here.
        let is_allowed = matches!(
            statement,
            Statement::Query(_)
                | Statement::Explain { .. }
                | Statement::Describe(_)
                | Statement::Show { .. }
                | Statement::ShowFunctions
                | Statement::ShowHistogram { .. }
                | Statement::ShowSources
                | Statement::ShowTables { .. }
                | Statement::Set { .. }
                | Statement::Reset { .. }
        );
        if is_allowed || self.baseline.is_none() {
            return Ok(statement);
        }
        Err(forbidden("this session runs only queries, EXPLAIN, DESCRIBE, SHOW, SET and RESET"))
    }

    /// An error as this session's caller may see it.
    pub(crate) fn as_shown(&self, error: Error) -> Error {
        if self.baseline.is_some() { conceal(error) } else { error }
    }

    pub(crate) async fn run_restricted(
        &mut self,
        baseline: &Settings,
        sql: &str,
        parameters: &[ScalarValue],
    ) -> Result<QueryResult> {
        let mut settings = self.settings.clone();
        let result = match self.admit(sql)? {
            Statement::ShowSources => statements::show_source_names(&self.engine.catalog)?,
            Statement::Reset { name } => {
                match name.as_deref().map(Setting::named).transpose()? {
                    Some(setting) => setting.set(&mut settings, &setting.get(baseline))?,
                    None => settings = baseline.clone(),
                }
                QueryResult::without_rows()
            }
            _ => statements::run(&self.engine, &mut settings, sql, parameters).await.map_err(conceal)?,
        };
        if settings.memory_limit.bytes() > baseline.memory_limit.bytes() {
            return Err(forbidden(&format!("memory_limit can be at most {}", baseline.memory_limit)));
        }
        self.settings = settings;
        Ok(result.rewriting(conceal, |notice| without_cause(notice, "it did not answer")))
    }
}

fn forbidden(reason: &str) -> Error {
    Error::new(ErrorKind::Forbidden, format!("permission denied: {reason}"))
}

fn conceal(error: Error) -> Error {
    let message = error.to_string();
    let shown = match error.kind() {
        // These concern the caller's own statement and the data.
        ErrorKind::Invalid if !message.contains("invalid URL") => return error,
        ErrorKind::Data | ErrorKind::Forbidden => return error,
        ErrorKind::Invalid => without_cause(&message, "it is not set up correctly"),
        ErrorKind::Authentication => without_cause(&message, "it refused Ladle's login"),
        ErrorKind::Unavailable => {
            let text = message.to_lowercase();
            match HARMLESS_CAUSES.iter().find(|cause| text.contains(*cause)) {
                Some(cause) => without_cause(&message, &format!("it is unavailable: {cause}")),
                None => without_cause(&message, "it is unavailable"),
            }
        }
        ErrorKind::Catalog => "the catalog cannot be used".to_owned(),
        _ => message,
    };
    Error::new(error.kind(), without_places(&shown))
}

/// Replaces what follows `source NAME: `, which is the source's or the driver's own text.
fn without_cause(message: &str, cause: &str) -> String {
    let end = message.find("source ").and_then(|start| Some(start + message[start..].find(": ")?));
    end.map_or_else(|| message.to_owned(), |end| format!("{}: {cause}", &message[..end]))
}

/// Hides URLs, paths and accounts, as in MySQL's `denied to user 'ann'@'10.0.0.1'`.
fn without_places(message: &str) -> String {
    let mut previous = "";
    let words = message.split(' ').map(|word| {
        let is_name = matches!(std::mem::replace(&mut previous, word), "user" | "role" | "for" | "server")
            && word.starts_with(['"', '\'', '`']);
        let is_place = word.len() > 1 && word.contains(['/', '\\', '@']);
        if is_name || is_place { "***" } else { word }
    });
    words.collect::<Vec<_>>().join(" ")
}
