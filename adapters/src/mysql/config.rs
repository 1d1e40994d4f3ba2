//! Connection settings, with MySQL's `ssl-mode`.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio_rustls::TlsConnector;

use crate::SourceResult;
use crate::url::{ServerUrl, invalid_url};
use crate::wire::Address;
use crate::wire::tls::{client_config, read_certificates};

const PARAMETERS: &str =
    "host, port, socket, user, password, ssl-mode, ssl-ca, ssl-cert, ssl-key or connect_timeout";
/// Assumed until a server has told its own limit.
const USUAL_PACKET: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum TlsMode {
    Disabled,
    Preferred,
    Required,
    VerifyCa,
    VerifyIdentity,
}

pub(crate) struct Config {
    pub(super) user: String,
    pub(super) password: String,
    pub(super) tls: Option<TlsConnector>,
    pub(super) mode: TlsMode,
    /// Set once a server has shown that its TLS does not work for us, which costs a connection to learn.
    pub(super) lacks_tls: AtomicBool,
    pub address: Address,
    pub database: Option<String>,
    pub connect_timeout: Duration,
    pub max_packet: AtomicUsize,
    /// Known, like the true `max_packet`, once any statement has run.
    pub is_mariadb: OnceLock<bool>,
}

impl Config {
    pub fn new(mut url: ServerUrl) -> SourceResult<Self> {
        let connect_timeout = url.take_connect_timeout()?;
        let socket =
            url.take("socket").or(url.take("unixsocket")).or(url.host.take_if(|host| host.starts_with('/')));
        let (mode, tls) = take_tls(&mut url)?;
        url.refuse_other_parameters(PARAMETERS)?;
        let (host, port) = (url.host.unwrap_or_else(|| "localhost".to_owned()), url.port.unwrap_or(3306));
        Ok(Self {
            user: url.user.or_else(|| whoami::username().ok()).unwrap_or_default(),
            password: url.password.or_else(|| std::env::var("MYSQL_PWD").ok()).unwrap_or_default(),
            // A socket is private already.
            tls: tls.filter(|_| socket.is_none()),
            mode,
            lacks_tls: AtomicBool::new(false),
            address: socket.map_or(Address::Tcp(host, port), |path| Address::Socket(path.into())),
            database: url.database,
            connect_timeout,
            max_packet: AtomicUsize::new(USUAL_PACKET),
            is_mariadb: OnceLock::new(),
        })
    }
}

fn take_tls(url: &mut ServerUrl) -> SourceResult<(TlsMode, Option<TlsConnector>)> {
    let [authority, certificate, key] =
        ["sslca", "sslcert", "sslkey"].map(|name| url.take(name).map(PathBuf::from));
    let mode = match url.take("sslmode").map(|mode| mode.to_ascii_uppercase().replace('-', "_")).as_deref() {
        None if authority.is_some() => TlsMode::VerifyCa,
        None | Some("PREFERRED") => TlsMode::Preferred,
        Some("DISABLED") => return Ok((TlsMode::Disabled, None)),
        Some("REQUIRED") => TlsMode::Required,
        Some("VERIFY_CA") => TlsMode::VerifyCa,
        Some("VERIFY_IDENTITY") => TlsMode::VerifyIdentity,
        Some(_) => {
            return Err(invalid_url(
                "ssl-mode is one of DISABLED, PREFERRED, REQUIRED, VERIFY_CA and VERIFY_IDENTITY",
            ));
        }
    };
    let identity = match (certificate, key) {
        (Some(certificate), Some(key)) => Some((certificate, key)),
        (None, None) => None,
        _ => return Err(invalid_url("ssl-cert and ssl-key go together")),
    };
    let trusted = match (mode, authority) {
        (TlsMode::Preferred | TlsMode::Required, _) => None,
        (_, Some(authority)) => Some(read_certificates(&authority)?),
        (TlsMode::VerifyCa, None) => return Err(invalid_url("ssl-mode=VERIFY_CA needs ssl-ca=FILE")),
        (_, None) => Some(rustls_native_certs::load_native_certs().certs),
    };
    Ok((mode, Some(Arc::new(client_config(trusted, mode == TlsMode::VerifyIdentity, identity)?).into())))
}
