//! Why a run ends early, and how that is shown.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use ladle::Position;
use nu_ansi_term::{Color, Style};
use unicode_width::UnicodeWidthStr;

use crate::format::printable;
use crate::screen::has_colour;
use crate::secrets::{hide_passwords, hide_passwords_of_arguments, may_hold_password};

/// How many characters of a long line are shown on each side of the caret.
const CONTEXT: usize = 70;
const SIGINT: u8 = 2;

pub enum Failure {
    Ladle(ladle::Error),
    Message(String),
    /// A message that still lacks the place of its command or statement.
    Command(String),
    /// `\q`
    Quit,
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

    pub fn of_stdout(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::io("cannot write to standard output", error),
        }
    }

    pub fn unless_quit(self) -> Result<(), Self> {
        if matches!(self, Self::Quit) { Ok(()) } else { Err(self) }
    }

    /// For a statement that is not the text before the user's eyes.
    pub fn without_position(self, sql: &str) -> Self {
        let Self::Ladle(error) = self else { return self };
        Self::Command(hide_passwords(&error.to_string(), sql))
    }

    /// Adds the place and the line with a caret, unless the statement may hold a password.
    pub fn in_statement(self, sql: &str, place: &Place) -> Self {
        let (message, position) = match self {
            Self::Ladle(error) => (error.to_string(), error.position()),
            Self::Command(message) => (message, None),
            other => return other,
        };
        let mut message = hide_passwords(&message, sql);
        let at = position.map_or(place.start, |within| offset(place.start, within));
        if let Some(script) = place.script.filter(|_| place.always || position.is_some()) {
            message += &format!("\n --> {script}:{}:{}", at.line, at.column);
        }
        if let Some(within) = position.filter(|_| !may_hold_password(sql)) {
            message += &excerpt(sql, within, at.line);
        }
        Self::Message(message)
    }

    /// Prints it and gives the exit status.
    pub fn report(self) -> ExitCode {
        let message = match self {
            Self::Ladle(error) => error.to_string(),
            Self::Message(message) | Self::Command(message) => message,
            Self::OutputClosed | Self::Quit => return ExitCode::SUCCESS,
            Self::Interrupted => {
                note("cancelled");
                return ExitCode::from(128 + SIGINT);
            }
            Self::Terminated(signal) => return ExitCode::from(128 + signal),
        };
        let message = printable_lines(&hide_passwords_of_arguments(&message));
        let _ =
            io::stderr().write_all(format!("{} {message}", painted(Color::Red.bold(), "error:")).as_bytes());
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
    let _ = io::stderr().write_all(printable_lines(&message.to_string()).as_bytes());
}

/// Prints one line on standard error, in a style if there are colours.
pub fn note_in(style: Style, line: &str) {
    let _ = io::stderr().write_all((painted(style, &printable(line)) + "\n").as_bytes());
}

/// Each line is ended.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(|line| printable(line) + "\n").collect()
}

fn painted(style: Style, text: &str) -> String {
    if has_colour() { style.paint(text).to_string() } else { text.to_owned() }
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
