//! `ladle serve`, with real clients.

mod access;
mod drivers;
mod interruptions;
mod protocol;
mod psql;
mod types;

use std::process::{Command, Stdio};

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use crate::cli::{Listener, Run, Workdir};
use crate::support::{Fixture, SOURCES};

const PASSWORD: &str = "open-sesame";

/// A server on a free port.
struct Server(Listener);

fn serve(here: &Workdir, arguments: &[&str]) -> Command {
    let mut command = here.command(&[&["serve"], arguments].concat());
    command.env("LADLE_PASSWORD", PASSWORD);
    command
}

impl Server {
    fn start(arguments: &[&str]) -> Self {
        Self::start_in(&Workdir::new(), arguments)
    }

    fn start_in(here: &Workdir, arguments: &[&str]) -> Self {
        Self(Listener::start(serve(here, arguments).args(["--listen", "127.0.0.1:0"])))
    }

    fn on(fixture: &Fixture) -> Self {
        let sources = SOURCES.map(|name| format!("--source={name}={}", fixture.url(name)));
        Self::start(&sources.each_ref().map(String::as_str))
    }

    fn url(&self) -> String {
        format!("postgres://ladle:{PASSWORD}@{}/ladle", self.0.address)
    }

    async fn client(&self) -> Client {
        connect(&self.url()).await.unwrap()
    }

    /// Runs commands in one session of psql, which goes on after errors.
    fn psql(&self, commands: &[&str]) -> Run {
        psql(&self.url(), commands)
    }
}

async fn connect(url: &str) -> Result<Client, tokio_postgres::Error> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

fn psql(url: &str, commands: &[&str]) -> Run {
    let mut psql = Command::new("psql");
    psql.args(["--no-psqlrc", "--no-password", "--no-align", "--tuples-only", url]).env("LC_ALL", "C");
    run_client(psql.args(commands.iter().flat_map(|command| ["-c", command])))
}

/// A Python that has the drivers which scripts/test installs, and that runs a file of this repository.
fn python(script: &str) -> Command {
    let mut python = Command::new(std::env::var_os("LADLE_TEST_PYTHON").unwrap_or("python3".into()));
    python.args(["-B", script]).current_dir(env!("CARGO_MANIFEST_DIR"));
    python
}

fn run_client(command: &mut Command) -> Run {
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    Run::of(child.expect("a client is missing: run the tests with scripts/test, which installs it"))
}

#[track_caller]
fn state<T>(outcome: Result<T, tokio_postgres::Error>) -> SqlState {
    let error = outcome.err().expect("it should have failed");
    error.code().unwrap_or_else(|| panic!("{error:?} has no SQLSTATE")).clone()
}
