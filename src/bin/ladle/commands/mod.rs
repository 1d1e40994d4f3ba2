//! Backslash commands, at the prompt and in scripts.

pub mod help;
mod listing;
mod split;

use std::io::{self, Write};
use std::path::PathBuf;

use clap::ValueEnum;

use crate::failure::{Failure, note, printable_lines};
use crate::format::{Expanded, Format};
use crate::lexer::unquoted;
use crate::lookup::did_you_mean;
use crate::options::Input;
use crate::script;
use crate::shell::Shell;
pub use split::{interruption, is_complete, split};

const DEEPEST_SCRIPT: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Commands,
    Help,
    Quit,
    Sources,
    Describe,
    Tables,
    Views,
    Functions,
    Expanded,
    Format,
    Null,
    Pager,
    MaxRows,
    Timing,
    Output,
    Include,
    Edit,
    Go,
    GoExpanded,
    Reset,
    Echo,
}

/// Each with its names, its argument and its help.
pub const COMMANDS: &[(Action, &str, &str, &str)] = &[
    (Action::Sources, "\\l \\sources \\list", "", "List the sources"),
    (Action::Describe, "\\d", "[name]", "Describe a table or a view, or list them all"),
    (Action::Tables, "\\dt", "[pattern]", "List tables, as in \\dt crm or \\dt *.cust*"),
    (Action::Views, "\\dv", "[pattern]", "List views"),
    (Action::Functions, "\\df", "[pattern]", "List your functions, and built-in ones that match"),
    (Action::Expanded, "\\x", "[on|off|auto]", "Show rows as records; auto: if they do not fit"),
    (Action::Format, "\\format", "[name]", "Set the format, such as table, csv or json"),
    (Action::Null, "\\null", "[text]", "Set how NULL is shown"),
    (Action::Pager, "\\pager", "[on|off]", "Page long results"),
    (Action::MaxRows, "\\maxrows", "[n]", "Without a pager, stop after n rows; 0: never"),
    (Action::Timing, "\\timing", "[on|off]", "Print the time of each statement"),
    (Action::Output, "\\o \\out", "[file]", "Write results to a file, or stop doing so"),
    (Action::Include, "\\i \\include", "file", "Run a script"),
    (Action::Edit, "\\e \\edit", "[file]", "Edit this or the last statement in $EDITOR"),
    (Action::Go, "\\g", "", "Run this or the last statement"),
    (Action::GoExpanded, "\\gx \\G", "", "The same, with its rows as records"),
    (Action::Reset, "\\r \\reset", "", "Drop the unfinished statement"),
    (Action::Echo, "\\echo", "[text]", "Print text"),
    (Action::Help, "\\h \\help", "[topic]", "Explain a statement or a function"),
    (Action::Commands, "\\?", "", "Show this list"),
    (Action::Quit, "\\q \\quit", "", "Leave, as do quit, exit and Ctrl-D"),
];

/// A command as it was typed.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// With its backslash.
    pub name: &'a str,
    pub argument: &'a str,
}

impl<'a> Call<'a> {
    pub fn of(text: &'a str) -> Self {
        let (name, argument) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        Self { name, argument: argument.trim() }
    }

    /// As in psql, a `+` may follow a name.
    pub fn action(&self) -> Option<Action> {
        let is_named = |names: &str| names.split(' ').any(|name| name == self.name.trim_end_matches('+'));
        let exact = COMMANDS.iter().find(|(_, names, ..)| is_named(names)).map(|(action, ..)| *action);
        exact.or_else(|| self.name.eq_ignore_ascii_case("\\q").then_some(Action::Quit))
    }

    pub fn path(&self) -> Option<PathBuf> {
        (!self.argument.is_empty()).then(|| with_home(&unquoted(self.argument)))
    }

    /// The new state of a switch, which flips without an argument.
    fn switch(&self, now: bool, choices: &str) -> Result<bool, Failure> {
        match self.argument.to_lowercase().as_str() {
            "" => Ok(!now),
            "on" | "true" | "yes" | "1" => Ok(true),
            "off" | "false" | "no" | "0" => Ok(false),
            _ => Err(self.takes(choices)),
        }
    }

    fn takes(&self, what: &str) -> Failure {
        Failure::Command(format!("{} takes {what}", self.name))
    }

    pub fn without_argument(&self) -> Result<(), Failure> {
        if self.argument.is_empty() { Ok(()) } else { Err(self.takes("no argument")) }
    }
}

pub fn with_home(path: &str) -> PathBuf {
    path.strip_prefix("~/").zip(std::env::home_dir()).map_or(path.into(), |(rest, home)| home.join(rest))
}

pub fn names() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().flat_map(|(_, names, ..)| names.split(' '))
}

pub fn format_names() -> Vec<String> {
    Format::value_variants().iter().map(|format| format_name(*format)).collect()
}

fn format_name(format: Format) -> String {
    format.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

pub async fn run(shell: &mut Shell, call: Call<'_>) -> Result<(), Failure> {
    let Some(action) = call.action() else { return unknown(shell, call).await };
    match action {
        Action::Quit => Err(Failure::Quit),
        Action::Commands => print(shell, &help::commands()),
        Action::Help => print(shell, &help::topic(call.argument)?),
        Action::Echo => print(shell, &unquoted(call.argument)),
        Action::Sources => {
            call.without_argument()?;
            shell.run_for_command("SHOW SOURCES", None).await
        }
        Action::Describe | Action::Tables | Action::Views => {
            listing::tables(shell, action, call.argument).await
        }
        Action::Functions => listing::functions(shell, call.argument).await,
        Action::Include => include(shell, call.path().ok_or_else(|| call.takes("the name of a file"))?).await,
        Action::Output if call.argument.starts_with('|') => Err(call.takes("a file, and not a command")),
        Action::Output => shell.redirect(call.path()).await,
        Action::Go | Action::GoExpanded => {
            let none = || Failure::Command("there is no statement to run again".to_owned());
            let sql = shell.last_statement.clone().ok_or_else(none)?;
            shell.run_ended_by(&sql, Some(call)).await.map_err(|failure| failure.without_position(&sql))
        }
        Action::Reset => Ok(()),
        Action::Edit => Err(Failure::Command(format!("{} works only at the prompt", call.name))),
        Action::Expanded
        | Action::Format
        | Action::Null
        | Action::Pager
        | Action::MaxRows
        | Action::Timing => {
            let state = set(shell, action, call)?;
            if shell.is_interactive {
                note(state);
            }
            Ok(())
        }
    }
}

/// psql's `\pset format csv` is `\format csv` here.
async fn unknown(shell: &mut Shell, call: Call<'_>) -> Result<(), Failure> {
    if call.name == "\\pset" {
        let Call { name: option, argument } = Call::of(call.argument);
        let name = match option {
            "expanded" | "x" => "\\x",
            "format" => "\\format",
            "null" => "\\null",
            "pager" => "\\pager",
            _ => return Err(call.takes("expanded, format, null or pager")),
        };
        return Box::pin(run(shell, Call { name, argument })).await;
    }
    let hint = match call.name {
        "\\c" | "\\connect" => "; add a database with ATTACH 'url' AS name".to_owned(),
        "\\copy" => "; write a file with COPY (query) TO 'file'".to_owned(),
        name => did_you_mean(name, names()),
    };
    let hint = if hint.is_empty() { "; \\? lists the commands" } else { &hint };
    Err(Failure::Command(format!("there is no command {}{hint}", call.name)))
}

/// Changes how results are shown, and says how it stands now.
fn set(shell: &mut Shell, action: Action, call: Call) -> Result<String, Failure> {
    let word = |is_on| if is_on { "on" } else { "off" };
    let (look, is_given) = (&mut shell.look, !call.argument.is_empty());
    Ok(match action {
        Action::Expanded if call.argument.eq_ignore_ascii_case("auto") => {
            look.expanded = Expanded::Auto;
            "Expanded display is used automatically.".to_owned()
        }
        Action::Expanded => {
            let is_on = call.switch(look.expanded == Expanded::On, "on, off or auto")?;
            look.expanded = if is_on { Expanded::On } else { Expanded::Off };
            format!("Expanded display is {}.", word(is_on))
        }
        Action::Format => {
            if is_given {
                look.format = format_named(call)?;
            }
            format!("The format is {}.", format_name(look.format))
        }
        Action::Null => {
            if is_given {
                look.null = Some(unquoted(call.argument));
            }
            format!("NULL is shown as \"{}\".", shell.null_text())
        }
        Action::Pager => {
            look.pager = call.switch(look.pager, "on or off")?;
            format!("The pager is {}.", word(look.pager))
        }
        Action::MaxRows => {
            if is_given {
                let rows = call.argument.parse().map_err(|_| call.takes("a number of rows, or 0 for all"))?;
                look.max_rows = Some(rows).filter(|rows| *rows > 0);
            }
            let rows = look.max_rows.map_or("all".to_owned(), |rows| format!("up to {rows}"));
            format!("Without a pager, {rows} rows are shown.")
        }
        _ => {
            shell.timing = call.switch(shell.timing, "on or off")?;
            format!("Timing is {}.", word(shell.timing))
        }
    })
}

fn format_named(call: Call) -> Result<Format, Failure> {
    let name = if call.argument == "aligned" { "table" } else { call.argument };
    Format::from_str(name, true).map_err(|_| {
        let names = format_names();
        call.takes(&format!(
            "one of {}{}",
            names.join(", "),
            did_you_mean(name, names.iter().map(|name| &**name))
        ))
    })
}

async fn include(shell: &mut Shell, path: PathBuf) -> Result<(), Failure> {
    if shell.script_depth >= DEEPEST_SCRIPT {
        return Err(Failure::Command(format!("scripts include each other more than {DEEPEST_SCRIPT} deep")));
    }
    shell.script_depth += 1;
    let outcome = Box::pin(script::run(shell, &Input::File(path))).await;
    shell.script_depth -= 1;
    outcome.map(drop).or_else(Failure::unless_quit)
}

/// At the prompt, standard output is kept for results.
fn print(shell: &Shell, text: &str) -> Result<(), Failure> {
    if shell.is_interactive {
        note(text);
        return Ok(());
    }
    io::stdout().write_all(printable_lines(text).as_bytes()).map_err(Failure::of_stdout)
}
