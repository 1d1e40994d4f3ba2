//! Throwaway servers on loopback, from the installed programs.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::support::eventually;

/// The servers refuse to run as root, so root runs them as `nobody`.
const NOBODY: u32 = 65534;

/// A directory, and the processes that use it and end with it.
pub struct Site {
    directory: tempfile::TempDir,
    is_root: bool,
    servers: Vec<Server>,
}

struct Server {
    process: Child,
    /// Ends it at once, with its children.
    stop_signal: &'static str,
}

fn find(program: &str) -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut directories: Vec<PathBuf> = versions.map(|version| version.path().join("bin")).collect();
    directories.sort_by(|a, b| b.cmp(a));
    directories.extend(std::env::split_paths(&std::env::var_os("PATH")?).chain(["/usr/sbin".into()]));
    directories.into_iter().map(|directory| directory.join(program)).find(|path| path.is_file())
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

impl Site {
    /// A site with an authority `ca.crt`, another `other.crt`, and certificates by the first for the
    /// server `localhost` and the client `carol`.
    pub fn new() -> Self {
        let directory = tempfile::tempdir_in("/tmp").unwrap();
        let is_root = directory.path().metadata().unwrap().uid() == 0;
        if is_root {
            std::os::unix::fs::chown(directory.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let site = Self { directory, is_root, servers: Vec::new() };
        let signed =
            "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost";
        for (name, more) in [("ca", ""), ("other", ""), ("localhost", signed), ("carol", signed)] {
            let key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes";
            site.run(&format!(
                "openssl req -x509 {key} -subj /CN={name} -keyout {name}.key -out {name}.crt {more}"
            ));
        }
        site
    }

    pub fn path(&self) -> &str {
        self.directory.path().to_str().unwrap()
    }

    /// Writes a file that only the servers' user and root can read.
    pub fn write(&self, name: &str, content: &str) {
        let path = self.directory.path().join(name);
        std::fs::write(&path, content).unwrap();
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600)).unwrap();
        if self.is_root {
            std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let program = words.next().unwrap();
        let mut command = Command::new(
            find(program).unwrap_or_else(|| panic!("{program} is not installed; see docs/testing.md")),
        );
        command.args(words).current_dir(self.path()).env("HOME", self.path()).stdin(Stdio::null());
        if self.is_root {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    pub fn run(&self, line: &str) {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Starts a server, and waits until `url` answers.
    pub async fn serve(&mut self, line: &str, url: &str) {
        let path = self.directory.path().join(format!("{}.log", self.servers.len()));
        let log = std::fs::File::create(&path).unwrap();
        let process = self.command(line).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        // PgBouncer has no handler for SIGQUIT, which a shell's background jobs inherit as ignored.
        let stop_signal = if line.starts_with("pgbouncer") { "KILL" } else { "QUIT" };
        self.servers.push(Server { process, stop_signal });
        eventually(&format!("{line} answered"), async || {
            let ended = self.servers.last_mut().unwrap().process.try_wait().unwrap();
            assert!(ended.is_none(), "{line}: {}", std::fs::read_to_string(&path).unwrap());
            ladle_adapters::open(url).unwrap().check_connection().await.is_ok()
        })
        .await;
    }

    /// Stops the server that was started last.
    pub fn stop(&mut self) {
        if let Some(server) = self.servers.last() {
            self.stop_with(server.stop_signal);
        }
    }

    pub fn stop_with(&mut self, signal: &str) {
        if let Some(Server { mut process, .. }) = self.servers.pop() {
            let _ = Command::new("sh").arg("-c").arg(format!("kill -{signal} {}", process.id())).status();
            let _ = process.wait();
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        while !self.servers.is_empty() {
            self.stop();
        }
    }
}
