//! The `ladle` binary, run as a user would.

mod commands;
mod copy;
mod demo;
mod errors;
mod output;
mod repl;
mod scripts;
mod signals;

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

pub use signals::send;
use tempfile::TempDir;

/// A directory in which `ladle` runs, and which is also its home and its place for temporary files.
pub struct Workdir(TempDir);

#[derive(Debug)]
pub struct Run {
    pub status: Option<i32>,
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
}

impl Workdir {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn files(&self) -> Vec<String> {
        let entries = self.0.path().read_dir().unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// Runs statements on a SQLite file here, creating it.
    pub fn sqlite(&self, name: &str, sql: &str) {
        rusqlite::Connection::open(self.path(name)).unwrap().execute_batch(sql).unwrap();
    }

    /// Makes `NAME.crt` and `NAME.key` for 127.0.0.1.
    pub fn certificate(&self, name: &str, more_options: &str) {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=127.0.0.1 \
             -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt {more_options}"
        );
        let made =
            Command::new("openssl").args(request.split_whitespace()).current_dir(&self.0).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ladle"));
        command.args(arguments).current_dir(&self.0).env("HOME", self.0.path()).env("TMPDIR", self.0.path());
        for variable in ["XDG_STATE_HOME", "PGPASSWORD", "PGPASSFILE", "MYSQL_PWD"] {
            command.env_remove(variable);
        }
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn spawn(&self, arguments: &[&str]) -> Child {
        self.command(arguments).spawn().unwrap()
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        Run::of(self.spawn(arguments))
    }

    pub fn pipe(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Run {
        let mut child = self.spawn(arguments);
        child.stdin.as_mut().unwrap().write_all(input.as_ref()).unwrap();
        Run::of(child)
    }

    /// The standard output of a run in CSV that must succeed.
    pub fn csv(&self, arguments: &[&str]) -> String {
        self.run(&[arguments, &["--format", "csv"]].concat()).success()
    }
}

/// A server or a worker on loopback, which ends with it.
pub struct Listener {
    pub process: Child,
    pub address: String,
}

impl Listener {
    pub fn start(command: &mut Command) -> Self {
        let mut process = command.spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
        let line = lines.next().unwrap_or_default();
        std::thread::spawn(move || lines.for_each(|line| eprintln!("listener: {line}")));
        let listener = Self { process, address: line.rsplit(' ').next().unwrap().to_owned() };
        assert!(line.starts_with("listening on 127.0.0.1:"), "{line}");
        listener
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Run {
    pub fn of(child: Child) -> Self {
        let Output { status, stdout, stderr } = child.wait_with_output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { status: status.code(), stdout: text(&stdout), stderr: text(&stderr), bytes: stdout }
    }

    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.status, Some(0), "{}", self.stderr);
        self.stdout
    }

    /// The standard error of a run that must fail with `status` and print no result.
    #[track_caller]
    pub fn failure(self, status: i32) -> String {
        assert_eq!((self.status, self.stdout.as_str()), (Some(status), ""), "{}", self.stderr);
        self.stderr
    }
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}

/// The URL of a test server with another password, or with none.
pub fn with_password(url: &str, password: Option<&str>) -> String {
    let (scheme, rest) = url.split_once("://").unwrap();
    let (login, address) = rest.rsplit_once('@').expect("a test server's URL has a user");
    let user = login.split(':').next().unwrap();
    format!(
        "{scheme}://{user}{}@{address}",
        password.map_or(String::new(), |password| format!(":{password}"))
    )
}
