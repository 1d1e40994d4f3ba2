//! The handshake, with TLS as `ssl-mode` says.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::Ordering;

use mysql_common::collations::CollationId;
use mysql_common::constants::CapabilityFlags as Flags;
use mysql_common::packets::{HandshakeResponse, SslRequest};
use mysql_common::proto::MySerialize;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;

use super::auth::{Method, authenticate};
use super::client::Client;
use super::config::{Config, TlsMode};
use super::packets::{Failure, LARGEST_PAYLOAD, Packets, unless_error};
use crate::pool::{cannot_connect, root_cause};
use crate::wire::{Address, Meter, Socket, Wire, malformed, take, take_terminated};
use crate::{SourceError, SourceErrorKind, SourceResult};

/// Not among them is LOCAL INFILE, by which a server could ask for our files.
const WANTED: Flags = Flags::CLIENT_PROTOCOL_41
    .union(Flags::CLIENT_SECURE_CONNECTION)
    .union(Flags::CLIENT_LONG_PASSWORD)
    .union(Flags::CLIENT_TRANSACTIONS)
    .union(Flags::CLIENT_MULTI_STATEMENTS)
    .union(Flags::CLIENT_MULTI_RESULTS)
    .union(Flags::CLIENT_PS_MULTI_RESULTS)
    .union(Flags::CLIENT_PLUGIN_AUTH);
/// Any version that has utf8mb4, which the response then asks for.
const RECENT_VERSION: (u16, u16, u16) = (8, 0, 0);
const NONCE_BYTES: usize = 20;

struct Greeting {
    id: u32,
    offered: Flags,
    nonce: Vec<u8>,
    method: Method,
}

pub(super) async fn log_in(config: &Config, meter: &Meter) -> SourceResult<Client> {
    let tls = config.tls.as_ref().filter(|_| !config.lacks_tls.load(Ordering::Relaxed));
    let mut outcome = attempt(config, meter, tls).await;
    if config.mode == TlsMode::Preferred && outcome.as_ref().is_err_and(is_tls_failure) {
        outcome = attempt(config, meter, None).await;
        config.lacks_tls.store(outcome.is_ok(), Ordering::Relaxed);
    }
    outcome.map_err(|failure| match failure {
        Failure::Server(error) if error.state == "28000" || matches!(error.code, 1044 | 1698) => {
            SourceError::new(SourceErrorKind::Authentication, error.message)
        }
        Failure::Server(error) => cannot_connect(&config.address.to_string(), error.message),
        Failure::Io(error) => cannot_connect(&config.address.to_string(), root_cause(&error)),
    })
}

fn is_tls_failure(failure: &Failure) -> bool {
    matches!(failure, Failure::Io(error) if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()))
}

async fn attempt(config: &Config, meter: &Meter, tls: Option<&TlsConnector>) -> Result<Client, Failure> {
    let socket = Socket::open(&config.address, meter.clone()).await?;
    let mut packets = Packets::new(Wire::new(Box::new(socket)), 0);
    let greeting =
        Greeting::new(unless_error(packets.receive().await?)?).ok_or_else(|| malformed("greeting"))?;
    let mut flags = WANTED & greeting.offered;
    flags.set(Flags::CLIENT_CONNECT_WITH_DB, config.database.is_some());
    flags.set(Flags::CLIENT_CONNECT_ATTRS, greeting.offered.contains(Flags::CLIENT_CONNECT_ATTRS));
    match tls {
        Some(connector) if greeting.offered.contains(Flags::CLIENT_SSL) => {
            flags |= Flags::CLIENT_SSL;
            packets = start_tls(packets, flags, connector, config.address.host()).await?;
        }
        Some(_) if config.mode != TlsMode::Preferred => {
            return Err(io::Error::other("server does not support TLS").into());
        }
        _ => {}
    }
    let attributes = HashMap::from([("program_name".to_owned(), "ladle".to_owned())]);
    let response = serialized(&HandshakeResponse::new(
        Some(greeting.method.proof(&config.password, &greeting.nonce)),
        RECENT_VERSION,
        Some(config.user.as_bytes()),
        config.database.as_ref().map(String::as_bytes),
        Some(greeting.method.plugin()),
        flags,
        flags.contains(Flags::CLIENT_CONNECT_ATTRS).then_some(attributes),
        LARGEST_PAYLOAD as u32,
    ));
    packets.send(&response).await?;
    let is_private = flags.contains(Flags::CLIENT_SSL) || matches!(config.address, Address::Socket(_));
    authenticate(&mut packets, greeting.method, greeting.nonce, &config.password, is_private).await?;
    // MariaDB 10.2 gave this flag up, to announce its own extensions of the protocol.
    let speaks_mariadb = !greeting.offered.contains(Flags::CLIENT_LONG_PASSWORD);
    Ok(Client::new(packets, greeting.id, speaks_mariadb))
}

async fn start_tls(
    mut packets: Packets,
    flags: Flags,
    connector: &TlsConnector,
    host: &str,
) -> io::Result<Packets> {
    let name = ServerName::try_from(host.to_owned())
        .map_err(|error| io::Error::other(rustls::Error::General(error.to_string())))?;
    let request =
        serialized(&SslRequest::new(flags, LARGEST_PAYLOAD as u32, CollationId::UTF8MB4_GENERAL_CI as u8));
    packets.send(&request).await?;
    let stream = connector.connect(name, Socket::beneath_tls(packets.wire.into_stream())).await?;
    Ok(Packets::new(Wire::new(Box::new(stream)), packets.sequence))
}

fn serialized(packet: &impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}

impl Greeting {
    fn new(payload: &[u8]) -> Option<Self> {
        let [10, rest @ ..] = payload else { return None };
        let mut rest = rest;
        let _version = take_terminated(&mut rest)?;
        let id = u32::from_le_bytes(take(&mut rest)?);
        let [nonce_start @ .., _] = take::<9>(&mut rest)?;
        // The collation and the status lie between the two halves of the flags.
        let [a, b, _, _, _, c, d, nonce_length] = take(&mut rest)?;
        let _reserved: [u8; 10] = take(&mut rest)?;
        let nonce_end =
            rest.split_off(..usize::from(nonce_length).saturating_sub(nonce_start.len()).max(13))?;
        let plugin = rest.split(|byte| *byte == 0).next()?;
        Some(Self {
            id,
            offered: Flags::from_bits_truncate(u32::from_le_bytes([a, b, c, d])),
            nonce: nonce_start.iter().chain(nonce_end).take(NONCE_BYTES).copied().collect(),
            // The server then switches us to the user's own method.
            method: Method::named(plugin).unwrap_or(Method::Native),
        })
    }
}
