//! Connection settings: the URL's, then libpq's environment variables and files.

use std::path::PathBuf;
use std::time::Duration;

use tokio_postgres::config::ChannelBinding;

use super::layout::Layouts;
use super::passfile;
use super::tls::{Tls, TlsMode};
use crate::SourceResult;
use crate::url::{ServerUrl, invalid_url};
use crate::wire::Address;

const PARAMETERS: &str = "host, port, dbname, user, password, passfile, sslmode, sslrootcert, sslcert, sslkey, \
                          channel_binding, connect_timeout, application_name or options";
const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub(crate) struct Config {
    pub address: Address,
    pub login: tokio_postgres::Config,
    pub tls: Tls,
    pub connect_timeout: Duration,
    pub layouts: Layouts,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

impl Config {
    pub fn new(mut url: ServerUrl) -> SourceResult<Self> {
        let connect_timeout = url.take_connect_timeout()?;
        let mut setting =
            |parameter: &str, fallback: &str| url.take(parameter).or_else(|| variable(fallback));
        let in_home = |name: &str| Some(std::env::home_dir()?.join(name)).filter(|path| path.exists());
        let mut file = |parameter, fallback, default| {
            setting(parameter, fallback).map(PathBuf::from).or_else(|| in_home(default))
        };
        let passfile = file("passfile", "PGPASSFILE", ".pgpass");
        let root = file("sslrootcert", "PGSSLROOTCERT", ".postgresql/root.crt");
        let certificate = file("sslcert", "PGSSLCERT", ".postgresql/postgresql.crt");
        let key = file("sslkey", "PGSSLKEY", ".postgresql/postgresql.key");
        let mode = setting("sslmode", "PGSSLMODE").as_deref().map(TlsMode::parse).transpose()?;
        let tls = Tls::new(mode, root, certificate, key)?;

        let mut login = tokio_postgres::Config::new();
        login.application_name(setting("applicationname", "PGAPPNAME").as_deref().unwrap_or("ladle"));
        if let Some(options) = setting("options", "PGOPTIONS") {
            login.options(options);
        }
        login.channel_binding(match setting("channelbinding", "PGCHANNELBINDING").as_deref() {
            None | Some("prefer") => ChannelBinding::Prefer,
            Some("disable") => ChannelBinding::Disable,
            Some("require") => ChannelBinding::Require,
            Some(_) => return Err(invalid_url("channel_binding is one of disable, prefer and require")),
        });
        url.refuse_other_parameters(PARAMETERS)?;

        let port = url.port.or_else(|| variable("PGPORT")?.parse().ok()).unwrap_or(5432);
        let host = url.host.or_else(|| variable("PGHOST"));
        let user = url.user.or_else(|| variable("PGUSER")).or_else(|| whoami::username().ok());
        let user = user.ok_or_else(|| invalid_url("it names no user"))?;
        let database = url.database.or_else(|| variable("PGDATABASE")).unwrap_or_else(|| user.clone());
        let passfile_host =
            host.as_deref().filter(|host| !SOCKET_DIRECTORIES.contains(host)).unwrap_or("localhost");
        let password = (url.password.or_else(|| variable("PGPASSWORD")))
            .or_else(|| passfile::find(&passfile?, [passfile_host, &port.to_string(), &database, &user]));
        login.user(user).dbname(database);
        if let Some(password) = password {
            login.password(password);
        }
        Ok(Self { address: address(host, port), login, tls, connect_timeout, layouts: Layouts::default() })
    }
}

fn address(host: Option<String>, port: u16) -> Address {
    let socket = |directory: &str| PathBuf::from(directory).join(format!(".s.PGSQL.{port}"));
    match host {
        Some(directory) if directory.starts_with('/') => Address::Socket(socket(&directory)),
        Some(host) => Address::Tcp(host, port),
        None => (SOCKET_DIRECTORIES.into_iter().map(socket).find(|path| path.exists()))
            .map_or_else(|| Address::Tcp("localhost".to_owned(), port), Address::Socket),
    }
}
