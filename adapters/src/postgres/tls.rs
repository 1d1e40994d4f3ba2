//! libpq's `sslmode`.

use std::path::{Path, PathBuf};

use rustls::ClientConfig;

use crate::SourceResult;
use crate::url::invalid_url;
use crate::wire::tls::{client_config, read_certificates};

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum TlsMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl TlsMode {
    pub fn parse(text: &str) -> SourceResult<Self> {
        Ok(match text {
            "disable" => Self::Disable,
            "allow" => Self::Allow,
            "prefer" => Self::Prefer,
            "require" => Self::Require,
            "verify-ca" => Self::VerifyCa,
            "verify-full" => Self::VerifyFull,
            _ => {
                return Err(invalid_url(
                    "sslmode is one of disable, allow, prefer, require, verify-ca and verify-full",
                ));
            }
        })
    }
}

pub(crate) struct Tls {
    pub mode: TlsMode,
    pub client: ClientConfig,
}

impl Tls {
    pub fn new(
        mode: Option<TlsMode>,
        root: Option<PathBuf>,
        certificate: Option<PathBuf>,
        key: Option<PathBuf>,
    ) -> SourceResult<Self> {
        let system = root.as_deref() == Some(Path::new("system"));
        let mode = mode.unwrap_or(if system { TlsMode::VerifyFull } else { TlsMode::Prefer });
        let trusted = match root {
            _ if mode == TlsMode::Disable => None,
            Some(path) if !system => Some(read_certificates(&path)?),
            _ if mode == TlsMode::VerifyFull => Some(rustls_native_certs::load_native_certs().certs),
            // Anyone can get a certificate from a public authority, so only the name makes one a proof.
            _ if system || mode == TlsMode::VerifyCa => {
                return Err(invalid_url(
                    "this sslmode needs sslrootcert=FILE; the system's CAs need verify-full",
                ));
            }
            _ => None,
        };
        let identity = match (certificate.filter(|_| mode != TlsMode::Disable), key) {
            (None, _) => None,
            (Some(_), None) => return Err(invalid_url("sslcert needs sslkey")),
            (Some(certificate), Some(key)) => Some((certificate, key)),
        };
        Ok(Self { mode, client: client_config(trusted, mode == TlsMode::VerifyFull, identity)? })
    }
}
