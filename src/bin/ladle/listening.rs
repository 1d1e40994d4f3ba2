//! The options that `ladle serve` and `ladle worker` share: where to listen, and with which certificate.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::failure::Failure;

#[derive(clap::Args)]
pub struct Certificate {
    /// The certificate chain, as PEM. Clients must then use TLS
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Certificate {
    /// Without a certificate, it must be loopback.
    pub async fn address(&self, listen: &str, default_port: u16) -> Result<SocketAddr, Failure> {
        let address = match (listen.parse::<u16>(), listen.parse()) {
            (Ok(port), _) => SocketAddr::from(([127, 0, 0, 1], port)),
            (_, Ok(host)) => SocketAddr::new(host, default_port),
            _ => {
                let failed = |cause: String| Failure::io(format_args!("cannot listen on {listen}"), cause);
                let found =
                    tokio::net::lookup_host(listen).await.map_err(|error| failed(error.to_string()))?;
                found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| failed("it has no address".to_owned()))?
            }
        };
        if !address.ip().to_canonical().is_loopback() && self.tls_cert.is_none() {
            return Err(Failure::Message(format!(
                "{listen} is not a loopback address, and so needs TLS: give --tls-cert and --tls-key"
            )));
        }
        Ok(address)
    }

    /// The chain and the key.
    pub fn read(&self) -> Result<Option<[Vec<u8>; 2]>, Failure> {
        let files = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        files.map(|(chain, key)| Ok([read_pem(chain)?, read_pem(key)?])).transpose()
    }
}

pub fn read_pem(path: &Path) -> Result<Vec<u8>, Failure> {
    std::fs::read(path)
        .map_err(|error| Failure::io(format_args!("cannot set up TLS: {}", path.display()), error))
}
