//! libpq's `sslmode` on rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use crate::SourceResult;
use crate::url::invalid_url;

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
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds without CMake")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().flatten().cloned());
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Verifier { trusted, roots, checks_name: mode == TlsMode::VerifyFull, algorithms };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid_url)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let client = match (certificate.filter(|_| mode != TlsMode::Disable), key) {
            (None, _) => builder.with_no_client_auth(),
            (Some(_), None) => return Err(invalid_url("sslcert needs sslkey")),
            (Some(certificate), Some(path)) => {
                let unusable =
                    |error: String| invalid_url(format!("cannot use the key {}: {error}", path.display()));
                let key = PrivateKeyDer::from_pem_file(&path).map_err(|error| unusable(error.to_string()))?;
                let chain = read_certificates(&certificate)?;
                builder.with_client_auth_cert(chain, key).map_err(|error| unusable(error.to_string()))?
            }
        };
        Ok(Self { mode, client })
    }
}

fn read_certificates(path: &Path) -> SourceResult<Vec<CertificateDer<'static>>> {
    let problem = match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if !certificates.is_empty() => return Ok(certificates),
        Ok(_) => "it holds none in PEM form".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(invalid_url(format!("cannot read certificates from {}: {problem}", path.display())))
}

#[derive(Debug)]
struct Verifier {
    /// `None` encrypts without asking who the server is.
    trusted: Option<Vec<CertificateDer<'static>>>,
    roots: RootCertStore,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trusted) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let parsed = ParsedCertificate::try_from(certificate)?;
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        ) {
            // A self-signed certificate is often its own authority, which libpq allows.
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if trusted.contains(certificate) => {}
            verified => verified?,
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // rustls cannot parse a version 1 certificate, which `openssl x509 -req` makes, but needs only its key.
        let key = Certificate::from_der(certificate)
            .and_then(|parsed| parsed.tbs_certificate.subject_public_key_info.to_der())
            .map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
