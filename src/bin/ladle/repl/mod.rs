//! The interactive prompt.

mod complete;
mod editor;
mod external;
mod highlight;
mod history;

use std::io::{self, Write};

use ladle::Position;

use crate::commands::{self, Action, Call};
use crate::failure::{Failure, Place, note};
use crate::lexer::is_among;
use crate::shell::Shell;
use crate::signals::interruptible;
use crate::{demo, screen};
use editor::Editor;

pub async fn run(shell: &mut Shell, is_demo: bool) -> Result<(), Failure> {
    note(format_args!("Ladle {}. Type help for help, or \\q to leave.", env!("CARGO_PKG_VERSION")));
    if is_demo {
        note(format_args!(
            "\nTry these, or recall them with the up arrow:\n\n{}\n",
            demo::QUERIES.join(";\n\n") + ";"
        ));
    }
    let mut editor = Editor::new(&shell.engine, if is_demo { &demo::QUERIES } else { &[] });
    while let Some(entry) = editor.read().await? {
        shell.script_depth = 0;
        let outcome = take(shell, &mut editor, &entry).await;
        if matches!(outcome, Err(Failure::Interrupted)) {
            // The terminal has echoed ^C.
            let _ = io::stderr()
                .write_all(if screen::is_capable() { screen::CLEAR_LINE } else { "\n" }.as_bytes());
        }
        match shell.settle().await.and(outcome) {
            Ok(()) => {}
            Err(Failure::Quit) => break,
            Err(Failure::OutputClosed) => return Err(Failure::OutputClosed),
            Err(failure) => _ = failure.report(),
        }
    }
    Ok(())
}

/// Whether Enter hands the entry over, or begins another line of it.
fn is_complete(entry: &str) -> bool {
    commands::is_complete(entry) || commands::interruption(entry).is_some() || as_command(entry).is_some()
}

/// The command for what people type out of habit: `help`, `quit`, and the dot commands of other shells.
fn as_command(entry: &str) -> Option<String> {
    let Call { name, argument } = Call::of(entry.trim().trim_end_matches(';'));
    let command = match name.to_lowercase().as_str() {
        "help" | ".help" => "h",
        "quit" | "exit" | ".quit" | ".exit" => "q",
        ".tables" => "dt",
        ".schema" => "d",
        ".databases" => "l",
        ".mode" => "format",
        ".read" => "i",
        ".output" => "o",
        ".timer" => "timing",
        other => return other.strip_prefix('.').map(|name| format!("\\{name} {argument}")),
    };
    Some(format!("\\{command} {argument}"))
}

async fn take(shell: &mut Shell, editor: &mut Editor, entry: &str) -> Result<(), Failure> {
    let entry = &as_command(entry).unwrap_or_else(|| entry.to_owned());
    let (draft, call) = match commands::interruption(entry).filter(|_| !commands::is_complete(entry)) {
        Some((draft, call)) => (Some(draft), call),
        None => (None, Call::of(entry.trim().trim_end_matches(';'))),
    };
    match (call.action(), draft) {
        (Some(Action::Edit), _) => {
            let last = shell.last_statement.as_ref().map(|sql| format!("{sql};"));
            let before = draft.map(str::to_owned).or(last).unwrap_or_default();
            // Should the editor fail, nothing that was typed is lost.
            editor.resume(draft.unwrap_or_default());
            let after = external::edit(call.path(), before.trim_end()).await?;
            if after == before.trim_end() || !is_complete(&after) {
                editor.resume(&after);
                return Ok(());
            }
            editor.resume("");
            editor.enter(&after);
            run_entry(shell, editor, &after).await
        }
        (Some(Action::Reset), Some(_)) => Ok(()),
        // As in psql, the statement can go on after the command.
        (_, Some(draft)) => {
            editor.resume(draft);
            interruptible(commands::run(shell, call)).await
        }
        (_, None) => run_entry(shell, editor, entry).await,
    }
}

async fn run_entry(shell: &mut Shell, editor: &Editor, entry: &str) -> Result<(), Failure> {
    let run_all = async {
        for piece in commands::split(entry) {
            if !is_among(Call::of(piece.text).name, "SELECT WITH EXPLAIN") {
                editor.doubt_names();
            }
            let start = Position { line: piece.line, column: piece.column };
            let place = Place { script: None, start, always: false };
            shell.run(piece.text).await.map_err(|failure| failure.in_statement(piece.text, &place))?;
        }
        Ok(())
    };
    interruptible(run_all).await
}
