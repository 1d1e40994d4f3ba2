//! The options of `ladle serve`, and the checks that come before it listens.

use std::net::SocketAddr;
use std::time::Duration;

use clap::value_parser;
use ladle::{Engine, Session};

use super::login::{Credentials, Tls};
use super::parameters::set_in_session;
use crate::failure::Failure;
use crate::listening::Certificate;

const PASSWORD_VARIABLE: &str = "LADLE_PASSWORD";
const DEFAULT_PORT: u16 = 5433;

#[derive(clap::Args)]
#[command(after_help = "Clients log in as ladle, with the password in LADLE_PASSWORD.")]
pub struct Arguments {
    /// HOST:PORT, or a port on 127.0.0.1; 0 picks a free one. Any address but loopback needs TLS
    #[arg(long, value_name = "ADDR", default_value_t = format!("127.0.0.1:{DEFAULT_PORT}"))]
    listen: String,
    #[command(flatten)]
    certificate: Certificate,
    /// A setting that each client starts with, such as statement_timeout=30s
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = setting)]
    settings: Vec<(String, String)>,
    #[command(flatten)]
    pub(super) limits: Limits,
}

#[derive(clap::Args, Clone, Copy)]
pub(super) struct Limits {
    /// The most clients that are logged in at once
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,
    /// The longest message from a client, in bytes
    #[arg(long, value_name = "N", default_value_t = 16 << 20, value_parser = value_parser!(u32).range(1024..=1_000_000_000))]
    pub max_message_bytes: u32,
    /// The time from connecting to having logged in
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = humantime::parse_duration)]
    pub login_timeout: Duration,
    /// The most named prepared statements of one client
    #[arg(long, value_name = "N", default_value_t = 1000)]
    pub max_prepared_statements: usize,
    /// The most named portals and cursors of one client
    #[arg(long, value_name = "N", default_value_t = 64)]
    pub max_portals: usize,
}

fn setting(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("it takes NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

impl Arguments {
    pub(super) async fn address(&self) -> Result<SocketAddr, Failure> {
        self.certificate.address(&self.listen, DEFAULT_PORT).await
    }

    pub(super) fn credentials(&self) -> Result<Credentials, Failure> {
        let password = std::env::var(PASSWORD_VARIABLE).ok().filter(|password| !password.is_empty());
        let password = password.ok_or_else(|| {
            Failure::Message(format!(
                "set {PASSWORD_VARIABLE} to the password with which clients will log in"
            ))
        })?;
        let tls = self.certificate.read()?.map(|[chain, key]| Tls::new(&chain, &key)).transpose();
        Ok(Credentials::new(&password, tls.map_err(|cause| Failure::io("cannot set up TLS", cause))?))
    }

    pub(super) async fn session(&self, engine: &Engine) -> Result<Session, Failure> {
        let mut session = engine.session();
        for (name, value) in &self.settings {
            set_in_session(&mut session, name, Some(value)).await?;
        }
        Ok(session)
    }
}
