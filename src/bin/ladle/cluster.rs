//! `ladle worker`, and `--workers`.

use std::path::{Path, PathBuf};

use ladle::Engine;
use ladle::cluster::{Credentials, DEFAULT_PORT, Worker};

use crate::failure::{Failure, note};
use crate::listening::{Certificate, read_pem};
use crate::signals::until_stopped;

#[derive(clap::Args)]
pub struct Workers {
    /// Give large joins and aggregations to these workers, whose secret is in LADLE_CLUSTER_SECRET
    #[arg(long, value_name = "ADDR,...", value_delimiter = ',')]
    workers: Vec<String>,
    /// Check the workers' certificates against this PEM file, and not against the system's
    #[arg(long, value_name = "FILE", requires = "workers")]
    cluster_ca: Option<PathBuf>,
}

impl Workers {
    pub async fn put_to_use(&self, engine: &Engine) -> Result<(), Failure> {
        if !self.workers.is_empty() {
            engine.use_workers(&self.workers, &credentials(self.cluster_ca.as_deref())?).await?;
        }
        Ok(())
    }
}

#[derive(clap::Args)]
#[command(after_help = "It accepts coordinators that have the secret in LADLE_CLUSTER_SECRET.")]
pub struct WorkerArguments {
    /// HOST:PORT, or a port on 127.0.0.1; 0 picks a free one. Any address but loopback needs TLS
    #[arg(long, value_name = "ADDR", default_value_t = format!("127.0.0.1:{DEFAULT_PORT}"))]
    listen: String,
    #[command(flatten)]
    certificate: Certificate,
    /// Check the other workers' certificates against this PEM file, and not against the system's
    #[arg(long, value_name = "FILE")]
    cluster_ca: Option<PathBuf>,
}

/// Works until SIGTERM or Ctrl-C. `attach` is not started unless the worker's own options are sound.
pub async fn work(
    arguments: &WorkerArguments,
    attach: impl Future<Output = Result<Engine, Failure>>,
) -> Result<(), Failure> {
    until_stopped(async {
        let address = arguments.certificate.address(&arguments.listen, DEFAULT_PORT).await?;
        let mut credentials = credentials(arguments.cluster_ca.as_deref())?;
        if let Some([chain, key]) = arguments.certificate.read()? {
            credentials = credentials.with_certificate(chain, key);
        }
        let (worker, engine) = (Worker::bind(address, credentials).await?, attach.await?);
        note(format_args!("listening on {}", worker.address()));
        Ok(worker.serve(engine).await?)
    })
    .await
}

fn credentials(authority: Option<&Path>) -> Result<Credentials, Failure> {
    let credentials = Credentials::from_env()?;
    let Some(path) = authority else { return Ok(credentials) };
    let pem = read_pem(path)?;
    // Anything else in the file would be passed over in silence, and leave no worker trusted.
    if !String::from_utf8_lossy(&pem).contains("BEGIN CERTIFICATE") {
        return Err(Failure::io(
            format_args!("cannot set up TLS: {}", path.display()),
            "it holds no certificate",
        ));
    }
    Ok(credentials.trusting(pem))
}
