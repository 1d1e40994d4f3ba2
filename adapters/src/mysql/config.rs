//! Connection settings, and logging in with MySQL's `ssl-mode`.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use mysql_async::{ClientIdentity, Conn, DriverError, Error, IoError, OptsBuilder, SslOpts};

use crate::pool::{KEEPALIVE, cannot_connect, root_cause};
use crate::url::{ServerUrl, invalid_url};
use crate::{SourceError, SourceErrorKind, SourceResult};

const PARAMETERS: &str =
    "host, port, socket, user, password, ssl-mode, ssl-ca, ssl-cert, ssl-key or connect_timeout";
const LARGEST_PACKET: usize = 1 << 30;
/// Assumed until a server has told its own limit.
const USUAL_PACKET: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum TlsMode {
    Disabled,
    Preferred,
    Required,
    VerifyCa,
    VerifyIdentity,
}

pub(crate) struct Config {
    options: OptsBuilder,
    tls: Option<SslOpts>,
    mode: TlsMode,
    /// Set once a server has shown that it has no TLS to prefer, which costs a connection to learn.
    lacks_tls: AtomicBool,
    pub address: String,
    pub database: Option<String>,
    pub connect_timeout: Duration,
    pub max_packet: AtomicUsize,
}

impl Config {
    pub fn new(mut url: ServerUrl) -> SourceResult<Self> {
        let connect_timeout = url.take_connect_timeout()?;
        let socket =
            url.take("socket").or(url.take("unixsocket")).or(url.host.take_if(|host| host.starts_with('/')));
        let (mode, tls) = take_tls(&mut url)?;
        url.refuse_other_parameters(PARAMETERS)?;
        let (host, port) = (url.host.unwrap_or_else(|| "localhost".to_owned()), url.port.unwrap_or(3306));
        let options = OptsBuilder::default()
            .ip_or_hostname(&host)
            .tcp_port(port)
            .socket(socket.as_ref())
            .prefer_socket(false)
            .user(url.user.or_else(|| whoami::username().ok()))
            .pass(url.password.or_else(|| std::env::var("MYSQL_PWD").ok()))
            .db_name(url.database.as_ref())
            .connect_attribute("program_name", "ladle")
            .tcp_keepalive(Some(KEEPALIVE))
            // Stating these two spares the driver a query for them.
            .max_allowed_packet(Some(LARGEST_PACKET))
            .wait_timeout(Some(28_800));
        Ok(Self {
            options,
            // A socket is private already.
            tls: tls.filter(|_| socket.is_none()),
            mode,
            lacks_tls: AtomicBool::new(false),
            address: socket.unwrap_or_else(|| format!("{host}:{port}")),
            database: url.database,
            connect_timeout,
            max_packet: AtomicUsize::new(USUAL_PACKET),
        })
    }

    pub async fn log_in(&self) -> SourceResult<Conn> {
        let attempt = |tls: Option<SslOpts>| Conn::new(self.options.clone().ssl_opts(tls));
        let tls = self.tls.clone().filter(|_| !self.lacks_tls.load(Ordering::Relaxed));
        let outcome = match (attempt(tls.clone()).await, tls, self.mode) {
            (Err(error), Some(_), TlsMode::Preferred) if is_tls_failure(&error) => {
                let plain = attempt(None).await;
                self.lacks_tls.store(plain.is_ok(), Ordering::Relaxed);
                plain
            }
            // The driver cannot be told to skip the name check alone, but it can expect another name.
            (Err(error), Some(tls), TlsMode::VerifyCa) if let Some(name) = presented_name(&error) => {
                attempt(Some(tls.with_danger_tls_hostname_override(Some(name)))).await
            }
            (outcome, ..) => outcome,
        };
        outcome.map_err(|error| match error {
            Error::Server(error) if error.state == "28000" || matches!(error.code, 1044 | 1698) => {
                SourceError::new(SourceErrorKind::Authentication, error.message)
            }
            Error::Server(error) => cannot_connect(&self.address, error.message),
            Error::Driver(DriverError::NoClientSslFlagFromServer) => {
                cannot_connect(&self.address, "server does not support TLS")
            }
            other => cannot_connect(&self.address, root_cause(&other)),
        })
    }
}

fn take_tls(url: &mut ServerUrl) -> SourceResult<(TlsMode, Option<SslOpts>)> {
    let mut file = |parameter: &str| {
        let read = |path| {
            std::fs::read(&path)
                .map_err(|error| invalid_url(format!("cannot read {path}: {}", root_cause(&error))))
        };
        url.take(parameter).map(read).transpose()
    };
    let (authority, certificate, key) = (file("sslca")?, file("sslcert")?, file("sslkey")?);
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
        (Some(certificate), Some(key)) => Some(ClientIdentity::new(certificate.into(), key.into())),
        (None, None) => None,
        _ => return Err(invalid_url("ssl-cert and ssl-key go together")),
    };
    let tls = SslOpts::default().with_client_identity(identity);
    let roots = match (mode, authority) {
        (TlsMode::Preferred | TlsMode::Required, _) => {
            return Ok((mode, Some(tls.with_danger_accept_invalid_certs(true))));
        }
        (_, Some(authority)) => vec![authority.into()],
        (TlsMode::VerifyCa, None) => return Err(invalid_url("ssl-mode=VERIFY_CA needs ssl-ca=FILE")),
        (_, None) => {
            rustls_native_certs::load_native_certs().certs.iter().map(|root| root.to_vec().into()).collect()
        }
    };
    Ok((mode, Some(tls.with_root_certs(roots).with_disable_built_in_roots(true))))
}

fn tls_error(error: &Error) -> Option<&rustls::Error> {
    let Error::Io(IoError::Io(error)) = error else { return None };
    error.get_ref()?.downcast_ref()
}

fn is_tls_failure(error: &Error) -> bool {
    matches!(error, Error::Driver(DriverError::NoClientSslFlagFromServer) | Error::Io(IoError::Tls(_)))
        || tls_error(error).is_some()
}

/// A name for which a certificate is valid, if it was refused only for its name.
fn presented_name(error: &Error) -> Option<String> {
    let rustls::Error::InvalidCertificate(rustls::CertificateError::NotValidForNameContext {
        presented, ..
    }) = tls_error(error)?
    else {
        return None;
    };
    presented.iter().find_map(|name| {
        let name =
            name.strip_prefix("DnsName(").or_else(|| name.strip_prefix("IpAddress("))?.strip_suffix(')')?;
        Some(name.trim_matches('"').replace('*', "any"))
    })
}
