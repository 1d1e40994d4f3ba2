//! Coordinators with three worker processes on loopback.

mod access;
mod answers;
mod faults;
mod placement;

use std::process::Command;

use ladle::Session;
use ladle::cluster::Credentials;

use crate::cli::{Listener, Workdir};
use crate::support::{Fixture, SOURCES};

const SECRET: &str = "shared secret, with ümlauts";

pub struct Cluster {
    workers: Vec<Listener>,
    here: Workdir,
}

fn with_secret(here: &Workdir, arguments: &[&str]) -> Command {
    let mut command = here.command(arguments);
    command.env("LADLE_CLUSTER_SECRET", SECRET);
    command
}

fn source_options(fixture: &Fixture) -> Vec<String> {
    SOURCES.iter().map(|name| format!("--source={name}={}", fixture.url(name))).collect()
}

impl Cluster {
    pub fn on(fixture: &Fixture) -> Self {
        Self::start(Workdir::new(), &vec![source_options(fixture); 3])
    }

    /// With the options of each worker.
    fn start(here: Workdir, options: &[Vec<String>]) -> Self {
        let start = |options: &Vec<String>| {
            Listener::start(with_secret(&here, &["worker", "--listen", "0"]).args(options))
        };
        Self { workers: options.iter().map(start).collect(), here }
    }

    fn addresses(&self) -> Vec<&str> {
        self.workers.iter().map(|worker| worker.address.as_str()).collect()
    }

    /// A session on a new engine that uses the workers.
    pub async fn session(&self, fixture: &Fixture) -> Session {
        let engine = fixture.engine().await;
        engine.use_workers(&self.addresses(), &Credentials::new(SECRET).unwrap()).await.unwrap();
        engine.session()
    }

    /// `ladle` with these arguments, the sources and the workers.
    fn coordinator(&self, fixture: &Fixture, arguments: &[&str]) -> Command {
        let mut command = with_secret(&self.here, arguments);
        command.args(source_options(fixture)).arg(format!("--workers={}", self.addresses().join(",")));
        command
    }
}
