//! `\d`, `\dt`, `\dv` and `\df`: the rows of a `SHOW` that match a pattern.

use std::sync::Arc;

use ladle::BuiltInFunction;
use ladle::arrow::array::{ArrayRef, StringArray};
use ladle::arrow::record_batch::RecordBatch;

use super::Action;
use crate::failure::Failure;
use crate::lexer::{Kind, tokens, unquoted};
use crate::lookup::{self, quoted, same_name, text_rows};
use crate::shell::{Reshape, Shell};

type Row = Vec<Option<String>>;

pub async fn tables(shell: &mut Shell, action: Action, argument: &str) -> Result<(), Failure> {
    let mut pattern = Pattern::of(argument);
    let sources = lookup::names(&shell.engine, "SHOW SOURCES").await;
    let source = pattern.0.first().and_then(|first| sources.iter().find(|name| same_name(name, first)));
    let is_view = shell.engine.view_names().iter().any(|view| same_name(view, &unquoted(argument)));
    let source = source.filter(|_| !is_view);
    if source.is_some() && pattern.0.len() == 1 {
        pattern.0.push("*".to_owned());
    }
    if action == Action::Describe && pattern.is_one_name() {
        let path: Vec<String> = pattern.0.iter().map(|part| lookup::spelled(part)).collect();
        return shell.run_for_command(&format!("DESCRIBE {}", path.join(".")), None).await;
    }

    // A source that is named spares the others.
    let sql = source.map_or("SHOW TABLES".to_owned(), |name| format!("SHOW TABLES FROM {}", quoted(name)));
    let is_wanted = move |row: &Row| {
        let [source, schema, name, kind] = [0, 1, 2, 3].map(|column| row[column].as_deref());
        let is_view = kind.is_some_and(|kind| kind.ends_with("view"));
        (action == Action::Describe || is_view == (action == Action::Views))
            && pattern.admits(source, schema, name)
    };
    shell.run_for_command(&sql, Some(reshape(move |rows| rows.retain(&is_wanted)))).await
}

pub async fn functions(shell: &mut Shell, argument: &str) -> Result<(), Failure> {
    let pattern = Pattern::of(argument);
    let change = move |rows: &mut Vec<Row>| {
        if !pattern.0.is_empty() {
            let row = |one: BuiltInFunction| [one.name, "built-in".to_owned(), one.syntax].map(Some).to_vec();
            rows.extend(BuiltInFunction::all().into_iter().map(row));
        }
        rows.retain(|row| pattern.admits(None, None, row[0].as_deref()));
    };
    shell.run_for_command("SHOW FUNCTIONS", Some(reshape(change))).await
}

fn reshape(change: impl Fn(&mut Vec<Row>) + Send + Sync + 'static) -> Reshape {
    Arc::new(move |batch| {
        let mut rows = text_rows(batch);
        change(&mut rows);
        let column = |column: usize| -> ArrayRef {
            Arc::new(rows.iter().map(|row| row.get(column)?.as_deref()).collect::<StringArray>())
        };
        Ok(RecordBatch::try_new(batch.schema(), (0..batch.num_columns()).map(column).collect())?)
    })
}

/// The parts of a dotted name, in which `*` stands for any characters and `?` for one.
struct Pattern(Vec<String>);

impl Pattern {
    fn of(text: &str) -> Self {
        let mut parts = vec![String::new()];
        for token in tokens(text, 0) {
            let is_quoted = matches!(token.kind, Kind::QuotedName | Kind::Text);
            // Digits and the dot after them are one token.
            let pieces = if is_quoted {
                vec![unquoted(token.text)]
            } else {
                token.text.split('.').map(Into::into).collect()
            };
            let mut pieces = pieces.into_iter();
            parts.last_mut().expect("there is a first part").extend(pieces.next());
            parts.extend(pieces);
        }
        let parts = parts.into_iter().map(|part| if part.is_empty() { "*".to_owned() } else { part });
        Self(if text.is_empty() { Vec::new() } else { parts.collect() })
    }

    fn is_one_name(&self) -> bool {
        !self.0.is_empty() && !self.0.iter().any(|part| part.contains(['*', '?']))
    }

    fn admits(&self, source: Option<&str>, schema: Option<&str>, name: Option<&str>) -> bool {
        match &self.0[..] {
            [] => true,
            [last] => matches(last, name),
            [first, last] => (matches(first, source) || matches(first, schema)) && matches(last, name),
            [first, second, last] => matches(first, source) && matches(second, schema) && matches(last, name),
            _ => false,
        }
    }
}

fn matches(pattern: &str, name: Option<&str>) -> bool {
    let name: Vec<char> = name.unwrap_or_default().to_lowercase().chars().collect();
    // Which beginnings of the name, by their lengths, match the pattern so far.
    let mut reached: Vec<bool> = (0..=name.len()).map(|length| length == 0).collect();
    for wanted in pattern.to_lowercase().chars() {
        let reaches = |length: usize| match wanted {
            '*' => reached[..=length].contains(&true),
            _ => length > 0 && reached[length - 1] && (wanted == '?' || wanted == name[length - 1]),
        };
        reached = (0..=name.len()).map(reaches).collect();
    }
    reached[name.len()]
}
