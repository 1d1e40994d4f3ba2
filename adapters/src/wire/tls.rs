//! TLS with as much checking of the server as a URL asks for.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};

use crate::SourceResult;
use crate::pool::root_cause;
use crate::url::invalid_url;

/// With no `trusted` authorities any server will do. `identity` is the files of our certificate and its key.
pub(crate) fn client_config(
    trusted: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    identity: Option<(PathBuf, PathBuf)>,
) -> SourceResult<ClientConfig> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds without CMake")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().flatten().cloned());
    let verifier =
        Verifier { trusted, roots, checks_name, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(invalid_url)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let Some((certificate, path)) = identity else { return Ok(builder.with_no_client_auth()) };
    let unusable = |error: String| invalid_url(format!("cannot use the key {}: {error}", path.display()));
    let bytes = read(&path)?;
    let key = match PrivateKeyDer::from_pem_slice(&bytes) {
        Err(pem::Error::NoItemsFound) => {
            PrivateKeyDer::try_from(bytes).map_err(|error| unusable(error.to_string()))
        }
        parsed => parsed.map_err(|error| unusable(error.to_string())),
    };
    builder
        .with_client_auth_cert(read_certificates(&certificate)?, key?)
        .map_err(|error| unusable(error.to_string()))
}

fn read(path: &Path) -> SourceResult<Vec<u8>> {
    std::fs::read(path)
        .map_err(|error| invalid_url(format!("cannot read {}: {}", path.display(), root_cause(&error))))
}

/// The certificates in a PEM file, or the one in a DER file.
pub(crate) fn read_certificates(path: &Path) -> SourceResult<Vec<CertificateDer<'static>>> {
    let bytes = read(path)?;
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&bytes).collect();
    let problem = match parsed {
        Ok(certificates) if !certificates.is_empty() => return Ok(certificates),
        Ok(_) if Certificate::from_der(&bytes).is_ok() => return Ok(vec![bytes.into()]),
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
