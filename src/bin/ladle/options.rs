//! The command line.

use std::collections::HashSet;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{ArgMatches, CommandFactory, FromArgMatches};

use crate::demo;
use crate::failure::note;
use crate::format::Format;
use crate::secrets::hide_passwords_of_arguments;

const USAGE_STATUS: u8 = 2;
const LARGEST_SCALE: f64 = 1_000.0;

pub struct Options {
    pub sources: Vec<NamedSource>,
    pub catalog: Option<PathBuf>,
    /// In the order of the command line.
    pub inputs: Vec<Input>,
    pub format: Format,
    pub null: Option<String>,
    pub output: Option<PathBuf>,
    pub timing: bool,
    pub demo_scale: Option<f64>,
    #[cfg(feature = "cluster")]
    pub workers: crate::cluster::Workers,
    pub role: Role,
}

pub enum Role {
    Shell,
    #[cfg(feature = "server")]
    Server(crate::serve::Arguments),
    #[cfg(feature = "cluster")]
    Worker(crate::cluster::WorkerArguments),
}

pub struct NamedSource {
    pub name: String,
    pub url: String,
}

pub enum Input {
    /// A `-c`, and which one it is, from 1.
    Command(String, usize),
    File(PathBuf),
    Stdin,
}

/// One SQL query over PostgreSQL, MySQL/MariaDB and SQLite.
#[derive(clap::Parser)]
#[command(name = "ladle", version, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
#[command(after_help = "With no -c or -f, runs standard input as a script, or opens a prompt on a terminal.")]
struct CommandLine {
    #[command(subcommand)]
    subcommand: Option<Subcommand>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    /// Print the script with which a shell completes ladle's options
    Completions { shell: clap_complete::Shell },
    /// Try Ladle on generated bank data, with no server
    Demo {
        /// The size of the data: 250,000 customers at scale 1
        #[arg(long, value_name = "N", default_value = "1", value_parser = scale, allow_negative_numbers = true)]
        scale: f64,
        #[command(flatten)]
        common: Common,
    },
    /// Answer psql and PostgreSQL's drivers
    #[cfg(feature = "server")]
    Serve {
        #[command(flatten)]
        databases: Databases,
        #[cfg(feature = "cluster")]
        #[command(flatten)]
        workers: crate::cluster::Workers,
        #[command(flatten)]
        server: crate::serve::Arguments,
    },
    /// Run parts of large statements for other Ladles, which name it in --workers
    #[cfg(feature = "cluster")]
    Worker {
        #[command(flatten)]
        databases: Databases,
        #[command(flatten)]
        worker: crate::cluster::WorkerArguments,
    },
}

#[derive(clap::Args)]
struct Databases {
    /// Attach a database: postgres://..., mysql://..., mariadb://..., sqlite://PATH or a SQLite file
    #[arg(long = "source", value_name = "NAME=URL")]
    sources: Vec<String>,
    /// Keep sources (without passwords), views, functions and statistics in this file, or at this postgres:// URL
    #[arg(long, value_name = "FILE|URL")]
    catalog: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    databases: Databases,
    #[cfg(feature = "cluster")]
    #[command(flatten)]
    workers: crate::cluster::Workers,
    /// Run these statements
    #[arg(short = 'c', value_name = "SQL", allow_hyphen_values = true)]
    commands: Vec<String>,
    /// Run this script; - is standard input
    #[arg(short = 'f', value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How to write results
    #[arg(long, value_name = "F", default_value = "table", ignore_case = true)]
    format: Format,
    /// How to write NULL [default: empty, and an empty string is then ""]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Option<String>,
    /// Write results to this file, which is replaced only if all statements succeed
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Print each statement's time on standard error
    #[arg(long)]
    timing: bool,
}

impl Options {
    /// Prints the help, the version or the usage error if that is all there is to do.
    pub fn parse() -> Result<Self, ExitCode> {
        if let Ok(CommandLine { subcommand: Some(Subcommand::Completions { shell }), .. }) =
            clap::Parser::try_parse()
        {
            return Err(print_completions(shell));
        }
        Self::read().map_err(|error| {
            if error.use_stderr() {
                note(hide_passwords_of_arguments(error.to_string().trim_end()));
                ExitCode::from(USAGE_STATUS)
            } else {
                let _ = error.print();
                ExitCode::SUCCESS
            }
        })
    }

    fn read() -> Result<Self, clap::Error> {
        let matches = CommandLine::command().try_get_matches()?;
        let line = CommandLine::from_arg_matches(&matches)?;
        let (common, demo_scale, role) = match line.subcommand {
            Some(Subcommand::Demo { scale, common }) => (common, Some(scale), Role::Shell),
            #[cfg(feature = "server")]
            Some(Subcommand::Serve {
                databases,
                #[cfg(feature = "cluster")]
                workers,
                server,
            }) => (
                Common {
                    databases,
                    #[cfg(feature = "cluster")]
                    workers,
                    ..line.common
                },
                None,
                Role::Server(server),
            ),
            #[cfg(feature = "cluster")]
            Some(Subcommand::Worker { databases, worker }) => {
                (Common { databases, ..line.common }, None, Role::Worker(worker))
            }
            Some(Subcommand::Completions { .. }) | None => (line.common, None, Role::Shell),
        };
        if common.format.is_binary() && common.output.is_none() && io::stdout().is_terminal() {
            return Err(usage(
                "arrow and parquet are binary: give --output FILE, or redirect standard output",
            ));
        }
        let own_matches = matches.subcommand_matches("demo").unwrap_or(&matches);
        Ok(Self {
            sources: sources(
                &common.databases.sources,
                if demo_scale.is_some() { &demo::SOURCES } else { &[] },
            )?,
            catalog: common.databases.catalog,
            inputs: inputs(own_matches, common.commands, common.files),
            format: common.format,
            null: common.null,
            output: common.output,
            timing: common.timing,
            demo_scale,
            #[cfg(feature = "cluster")]
            workers: common.workers,
            role,
        })
    }
}

/// Not a clap value parser, whose errors repeat the value and so the password.
fn sources(arguments: &[String], taken: &[&str]) -> Result<Vec<NamedSource>, clap::Error> {
    let mut names: HashSet<String> = taken.iter().map(|&name| name.to_owned()).collect();
    let source = |argument: &String| {
        // A URL with no name may still have an `=`, among its parameters.
        let (name, url) = argument
            .split_once('=')
            .filter(|(name, url)| !name.is_empty() && !name.contains([':', '/', '@']) && !url.is_empty())
            .ok_or_else(|| usage("--source takes NAME=URL, as in --source crm=postgres://localhost/crm"))?;
        if !names.insert(name.to_lowercase()) {
            return Err(usage(&format!("there are two sources named {name}")));
        }
        Ok(NamedSource { name: name.to_owned(), url: url.to_owned() })
    };
    arguments.iter().map(source).collect()
}

fn inputs(matches: &ArgMatches, commands: Vec<String>, files: Vec<PathBuf>) -> Vec<Input> {
    let places = |id| matches.indices_of(id).into_iter().flatten();
    let commands = commands.into_iter().zip(1..).map(|(sql, number)| Input::Command(sql, number));
    let files =
        files.into_iter().map(|path| if path.as_os_str() == "-" { Input::Stdin } else { Input::File(path) });
    let mut placed: Vec<_> = places("commands").zip(commands).chain(places("files").zip(files)).collect();
    placed.sort_by_key(|(place, _)| *place);
    placed.into_iter().map(|(_, input)| input).collect()
}

fn scale(text: &str) -> Result<f64, String> {
    let scale = text.parse().ok().filter(|&scale| scale > 0.0 && scale <= LARGEST_SCALE);
    scale.ok_or_else(|| format!("it takes a number above 0 and up to {LARGEST_SCALE}"))
}

fn print_completions(shell: clap_complete::Shell) -> ExitCode {
    // clap_complete panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut CommandLine::command(), "ladle", &mut script);
    match io::Write::write_all(&mut io::stdout(), &script) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            note(format_args!("error: cannot write to standard output: {error}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn usage(message: &str) -> clap::Error {
    CommandLine::command().error(ErrorKind::InvalidValue, message)
}
