//! The interactive prompt.

mod editor;
mod history;

use ladle::{Position, split_script};

use crate::failure::{Failure, Place, note};
use crate::shell::Shell;
use crate::signals::interruptible;
use crate::{blocking, demo};
use editor::Editor;

const HELP: &str = "\
A statement ends with a semicolon and may span lines.

  SELECT ... [ORDER BY ...] LIMIT FIRST n [PERCENT];
  SELECT ... LIMIT SAMPLE n [PERCENT] [REPEATABLE (seed)];
  EXPLAIN [ANALYZE] SELECT ...;
  ATTACH 'url' AS name;            DETACH name;
  SHOW SOURCES;                    SHOW TABLES [FROM source];
  DESCRIBE source.table;           ANALYZE source.table [AT SOURCE];
  CREATE VIEW name AS SELECT ...;  DROP VIEW name;
  SHOW HISTOGRAM source.table.column;
  CREATE FUNCTION f(x) AS ...;     DROP FUNCTION f;  SHOW FUNCTIONS;
  SHOW ALL;                        SET name = value;

  help, \\?     Show this text
  \\q, Ctrl-D   Leave
  Ctrl-C       Cancel the statement, or clear the line
  Ctrl-R       Search the history";

/// An entry that is not SQL, and needs no semicolon.
enum Command {
    Help,
    Quit,
    Unknown,
}

impl Command {
    fn of(entry: &str) -> Option<Self> {
        match entry.trim().trim_end_matches(';').to_lowercase().as_str() {
            "help" | "\\?" | "\\h" | "\\help" => Some(Self::Help),
            "quit" | "exit" | "\\q" | "\\quit" => Some(Self::Quit),
            // The way out also works in the middle of a statement.
            other if other.ends_with("\n\\q") => Some(Self::Quit),
            other => other.starts_with('\\').then_some(Self::Unknown),
        }
    }
}

pub async fn run(shell: &mut Shell, is_demo: bool) -> Result<(), Failure> {
    note(format_args!("Ladle {}. Type help for help, or \\q to leave.", env!("CARGO_PKG_VERSION")));
    if is_demo {
        note(format_args!(
            "\nTry these, or recall them with the up arrow:\n\n{}\n",
            demo::QUERIES.join(";\n\n") + ";"
        ));
    }
    let mut editor = Editor::new(if is_demo { &demo::QUERIES } else { &[] });
    loop {
        let entry;
        (entry, editor) = blocking(move || (editor.read(), editor)).await?;
        let Some(entry) = entry.map_err(|error| Failure::io("cannot read the terminal", error))? else {
            return Ok(());
        };
        match Command::of(&entry) {
            Some(Command::Quit) => return Ok(()),
            Some(Command::Help) => note(HELP),
            Some(Command::Unknown) => note("error: there is no such command; type help for the list"),
            None => {
                let outcome = interruptible(run_entry(shell, &entry)).await;
                match shell.settle().await.and(outcome) {
                    Ok(()) => {}
                    Err(Failure::OutputClosed) => return Err(Failure::OutputClosed),
                    Err(failure) => _ = failure.report(),
                }
            }
        }
    }
}

async fn run_entry(shell: &mut Shell, entry: &str) -> Result<(), Failure> {
    for statement in split_script(entry) {
        let start = Position { line: statement.line, column: statement.column };
        let place = Place { script: None, start, always: false };
        match shell
            .run(statement.text)
            .await
            .map_err(|failure| failure.in_statement(statement.text, &place))?
        {
            Some(1) => note("1 row"),
            Some(rows) => note(format_args!("{rows} rows")),
            None => {}
        }
    }
    Ok(())
}
