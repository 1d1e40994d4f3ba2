//! Why a run ends early, and how that is shown.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use ladle::Position;
use unicode_width::UnicodeWidthStr;

use crate::format::printable;
use crate::secrets::{hide_passwords, hide_passwords_of_arguments, may_hold_password};

/// How many characters of a long line are shown on each side of the caret.
const CONTEXT: usize = 70;
const SIGINT: u8 = 2;

pub enum Failure {
    Ladle(ladle::Error),
    Message(String),
    /// The reader of the results has gone, as `head` does.
    OutputClosed,
    Interrupted,
    Terminated(u8),
}

/// Where a statement stands.
pub struct Place<'a> {
    /// The script's name; a prompt has none.
    pub script: Option<&'a str>,
    pub start: Position,
    /// Whether to say where the statement starts when the error has no position of its own.
    pub always: bool,
}

impl Failure {
    pub fn io(attempt: impl Display, error: impl Display) -> Self {
        Self::Message(format!("{attempt}: {error}"))
    }

    /// Adds the place and the line with a caret, unless the statement may hold a password.
    pub fn in_statement(self, sql: &str, place: &Place) -> Self {
        let Self::Ladle(error) = self else { return self };
        let mut message = hide_passwords(&error.to_string(), sql);
        let at = error.position().map_or(place.start, |within| offset(place.start, within));
        if let Some(script) = place.script.filter(|_| place.always || error.position().is_some()) {
            message += &format!("\n --> {script}:{}:{}", at.line, at.column);
        }
        if let Some(within) = error.position().filter(|_| !may_hold_password(sql)) {
            message += &excerpt(sql, within, at.line);
        }
        Self::Message(message)
    }

    /// Prints it and gives the exit status.
    pub fn report(self) -> ExitCode {
        let message = match self {
            Self::Ladle(error) => error.to_string(),
            Self::Message(message) => message,
            Self::OutputClosed => return ExitCode::SUCCESS,
            Self::Interrupted => {
                note("cancelled");
                return ExitCode::from(128 + SIGINT);
            }
            Self::Terminated(signal) => return ExitCode::from(128 + signal),
        };
        note(format_args!("error: {}", hide_passwords_of_arguments(&message)));
        ExitCode::FAILURE
    }
}

impl From<ladle::Error> for Failure {
    fn from(error: ladle::Error) -> Self {
        Self::Ladle(error)
    }
}

impl From<tokio::task::JoinError> for Failure {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::io("internal error", error)
    }
}

/// Prints on standard error. Unlike `eprintln!`, it does not panic when that is closed, and names or
/// values from a source cannot send commands to the terminal.
pub fn note(message: impl Display) {
    let lines: String = message.to_string().split('\n').map(|line| printable(line) + "\n").collect();
    let _ = io::stderr().write_all(lines.as_bytes());
}

/// A position within text that begins at `start`, as one in the whole.
pub fn offset(start: Position, within: Position) -> Position {
    let column = if within.line == 1 { start.column + within.column - 1 } else { within.column };
    Position { line: start.line + within.line - 1, column }
}

fn excerpt(sql: &str, at: Position, line_number: u64) -> String {
    let Some(line) = sql.lines().nth(at.line.saturating_sub(1) as usize) else { return String::new() };
    let line: Vec<char> = line.chars().map(|c| if c == '\t' { ' ' } else { c }).collect();
    let caret = (at.column.saturating_sub(1) as usize).min(line.len());
    let (from, to) = (caret.saturating_sub(CONTEXT), line.len().min(caret + CONTEXT));
    let dots = |cut: bool| if cut { "..." } else { "" };
    let before = format!("{}{}", dots(from > 0), printable(&String::from_iter(&line[from..caret])));
    let after = format!("{}{}", String::from_iter(&line[caret..to]), dots(to < line.len()));
    let margin = " ".repeat(line_number.to_string().len());
    format!("\n{line_number} | {before}{after}\n{margin} | {}^", " ".repeat(before.width()))
}
