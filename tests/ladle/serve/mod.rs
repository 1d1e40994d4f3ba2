//! `ladle serve`, with real clients.

mod access;
mod drivers;
mod interruptions;
mod protocol;
mod psql;
mod types;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};

use crate::cli::{Run, Workdir};
use crate::support::{Fixture, SOURCES};

const PASSWORD: &str = "open-sesame";

/// A server on a free port, which ends with it.
struct Server {
    process: Child,
    address: String,
}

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
        let mut process = serve(here, arguments).args(["--listen", "127.0.0.1:0"]).spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let line = lines.next().unwrap_or_default();
        std::thread::spawn(move || lines.for_each(|line| eprintln!("server: {line}")));
        let server = Self { process, address: line.rsplit(' ').next().unwrap().to_owned() };
        assert!(line.starts_with("listening on 127.0.0.1:"), "{line}");
        server
    }

    fn on(fixture: &Fixture) -> Self {
        let sources = SOURCES.map(|name| format!("--source={name}={}", fixture.url(name)));
        Self::start(&sources.each_ref().map(String::as_str))
    }

    fn url(&self) -> String {
        format!("postgres://ladle:{PASSWORD}@{}/ladle", self.address)
    }

    async fn client(&self) -> Client {
        connect(&self.url()).await.unwrap()
    }

    /// Runs commands in one session of psql, which goes on after errors.
    fn psql(&self, commands: &[&str]) -> Run {
        psql(&self.url(), commands)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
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
