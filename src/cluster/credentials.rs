//! What the members of a cluster know each other by.

use std::fmt;

use subtle::ConstantTimeEq;
use tonic::codegen::http::{HeaderMap, HeaderValue, header};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::error::{Error, Result};

pub(super) const SECRET_VARIABLE: &str = "LADLE_CLUSTER_SECRET";

/// The secret that coordinators and workers share, and the certificates for TLS between them.
#[derive(Clone)]
pub struct Credentials {
    proof: HeaderValue,
    authority: Option<Certificate>,
    pub(super) identity: Option<Identity>,
}

impl Credentials {
    /// Whoever has the secret can read all that the workers can. It cannot be empty.
    pub fn new(secret: &str) -> Result<Self> {
        if secret.is_empty() {
            return Err(Error::invalid("a cluster's secret cannot be empty"));
        }
        let digits: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        let mut proof = HeaderValue::try_from(format!("Bearer {digits}")).map_err(Error::internal)?;
        proof.set_sensitive(true);
        Ok(Self { proof, authority: None, identity: None })
    }

    /// With the secret in `LADLE_CLUSTER_SECRET`.
    pub fn from_env() -> Result<Self> {
        let unset = |_| {
            Error::invalid(format!(
                "set {SECRET_VARIABLE} to the secret that the workers and their coordinators share"
            ))
        };
        Self::new(&std::env::var(SECRET_VARIABLE).unwrap_or_default()).map_err(unset)
    }

    /// Checks workers' certificates against these, in PEM, and not against the system's. Loopback addresses are
    /// then reached over TLS too.
    #[must_use]
    pub fn trusting(self, authority: impl AsRef<[u8]>) -> Self {
        Self { authority: Some(Certificate::from_pem(authority)), ..self }
    }

    /// The certificate chain and private key, in PEM, with which a [`Worker`](super::Worker) serves TLS.
    #[must_use]
    pub fn with_certificate(self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        Self { identity: Some(Identity::from_pem(chain, key)), ..self }
    }

    pub(super) fn sign(&self, headers: &mut HeaderMap) {
        headers.insert(header::AUTHORIZATION, self.proof.clone());
    }

    pub(super) fn accepts(&self, headers: &HeaderMap) -> bool {
        headers
            .get(header::AUTHORIZATION)
            .is_some_and(|proof| proof.as_bytes().ct_eq(self.proof.as_bytes()).into())
    }

    pub(super) fn has_authority(&self) -> bool {
        self.authority.is_some()
    }

    pub(super) fn client_tls(&self) -> ClientTlsConfig {
        match self.authority.clone() {
            Some(authority) => ClientTlsConfig::new().ca_certificate(authority),
            None => ClientTlsConfig::new().with_native_roots(),
        }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
