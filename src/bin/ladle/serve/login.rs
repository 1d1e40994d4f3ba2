//! From a new socket to a client that has proved that it knows the password.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use pgwire::api::auth::Password;
use pgwire::api::auth::sasl::scram::{SCRAM_ITERATIONS, ScramServerAuth, gen_salted_password};
use pgwire::api::auth::sasl::{SCRAM_SHA_256_METHOD, SCRAM_SHA_256_PLUS_METHOD};
use pgwire::messages::cancel::CancelRequest;
use pgwire::messages::startup::{
    Authentication, GssEncRequest, NegotiateProtocolVersion, SASLInitialResponse, SslRequest, Startup,
};
use pgwire::messages::{DecodeContext, Message};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::error::{INVALID_LOGIN, INVALID_PASSWORD, NOT_SUPPORTED, PROTOCOL_VIOLATION, Result, fail};
use super::transport::{self, Input, Output, Part, Socket, malformed};
use super::{Server, USER};

/// The longest message before login, as in PostgreSQL.
const LONGEST_MESSAGE: usize = 10_000;

pub struct Credentials {
    password: Password,
    tls: Option<Tls>,
}

impl Credentials {
    pub fn new(password: &str, tls: Option<Tls>) -> Self {
        let salt = rand::random::<[u8; 16]>().to_vec();
        let salted = gen_salted_password(password, &salt, SCRAM_ITERATIONS);
        Self { password: Password::new(Some(salt), salted), tls }
    }
}

pub struct Tls {
    acceptor: TlsAcceptor,
    /// SCRAM that is bound to the certificate. Not every kind of signature allows that.
    bound_scram: Option<ScramServerAuth>,
}

impl Tls {
    pub fn new(chain: &[u8], key: &[u8]) -> Result<Self, String> {
        let certificates = CertificateDer::pem_slice_iter(chain).collect::<Result<Vec<_>, _>>().ok();
        let certificates =
            certificates.filter(|all| !all.is_empty()).ok_or("--tls-cert holds no PEM certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| "--tls-key holds no unencrypted PEM key")?;
        #[allow(deprecated, reason = "the adapters use ring too, which builds without CMake")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, key))
            .map_err(|error| error.to_string())?;
        let mut scram = ScramServerAuth::new();
        let bound_scram = scram.configure_certificate(chain).is_ok().then_some(scram);
        Ok(Self { acceptor: Arc::new(config).into(), bound_scram })
    }
}

pub struct Client {
    pub input: Input,
    pub output: Output,
    /// Those of the start-up packet.
    pub parameters: BTreeMap<String, String>,
}

/// `None` if it was refused, or only came to cancel a query.
pub async fn run(server: &Server, socket: TcpStream) -> Option<Client> {
    socket.set_nodelay(true).ok()?;
    let longest = LONGEST_MESSAGE.min(server.limits.max_message_bytes as usize);
    let (mut socket, mut is_encrypted): (Box<dyn Socket>, _) = (Box::new(socket), false);
    let packet = loop {
        match (read_packet(&mut socket, longest).await, &server.credentials.tls) {
            (Ok(packet), Some(tls)) if SslRequest::is_ssl_request_packet(&packet) && !is_encrypted => {
                socket.write_u8(b'S').await.ok()?;
                (socket, is_encrypted) = (Box::new(tls.acceptor.accept(socket).await.ok()?), true);
            }
            (Ok(packet), _)
                if SslRequest::is_ssl_request_packet(&packet)
                    || GssEncRequest::is_gss_enc_request_packet(&packet) =>
            {
                socket.write_u8(b'N').await.ok()?;
            }
            // Most clients send this without TLS.
            (Ok(packet), _) if CancelRequest::is_cancel_request_packet(&packet) => {
                let mut key = &packet[8..];
                server.cancel(key.try_get_i32().ok()?, key.try_get_i32().ok()?);
                return None;
            }
            (packet, _) => break packet,
        }
    };
    let (mut input, mut output) = transport::split(socket, longest);
    let login = async {
        if server.credentials.tls.is_some() && !is_encrypted {
            return fail(INVALID_LOGIN, "this server takes only connections with TLS");
        }
        let parameters = start_up(packet?, &mut output)?;
        let user = parameters.get("user").map_or("", String::as_str);
        authenticate(&server.credentials, user, &mut input, &mut output).await?;
        Ok(parameters)
    };
    match login.await {
        Ok(parameters) => {
            input.longest = server.limits.max_message_bytes as usize;
            Some(Client { input, output, parameters })
        }
        Err(error) => {
            output.close(&error).await;
            None
        }
    }
}

/// Reads no further than the packet, so that nothing sent before TLS can pass for something sent within it.
async fn read_packet(socket: &mut Box<dyn Socket>, longest: usize) -> Result<BytesMut> {
    let length = socket.read_u32().await?;
    let mut packet = BytesMut::new();
    packet.put_u32(length);
    packet.resize(transport::check_length(length, 8, longest)?, 0);
    socket.read_exact(&mut packet[4..]).await?;
    Ok(packet)
}

fn start_up(mut packet: BytesMut, output: &mut Output) -> Result<BTreeMap<String, String>> {
    if (&packet[4..]).get_u16() != 3 {
        return fail(NOT_SUPPORTED, "unsupported frontend protocol: this server speaks version 3.0");
    }
    let startup = Startup::decode(&mut packet, &DecodeContext::default())?.ok_or_else(malformed)?;
    let (extensions, parameters): (BTreeMap<_, _>, _) =
        startup.parameters.into_iter().partition(|(name, _)| name.starts_with("_pq_."));
    if startup.protocol_number_minor > 0 || !extensions.is_empty() {
        output.send(NegotiateProtocolVersion::new(
            Startup::PROTOCOL_VERSION_3_0,
            extensions.into_keys().collect(),
        ));
    }
    Ok(parameters)
}

async fn authenticate(
    credentials: &Credentials,
    user: &str,
    input: &mut Input,
    output: &mut Output,
) -> Result<()> {
    let bound = credentials.tls.as_ref().and_then(|tls| tls.bound_scram.as_ref());
    let methods = bound.map(|_| SCRAM_SHA_256_PLUS_METHOD).into_iter().chain([SCRAM_SHA_256_METHOD]);
    let mut first = ask(Authentication::SASL(methods.map(str::to_owned).collect()), input, output).await?;
    transport::check_layout(&first, &[Part::Text, Part::Value])?;
    let first = SASLInitialResponse::decode_body(&mut first, 0, &DecodeContext::default())?;
    let (method, data) = (first.auth_method.as_str(), first.data.unwrap_or_default());
    let unbound = ScramServerAuth::new();
    // With `y`, a client says that it was offered no binding. If it was, someone has removed the offer.
    let scram = match (method, data.first(), bound) {
        (SCRAM_SHA_256_METHOD, Some(b'n'), _) | (SCRAM_SHA_256_METHOD, Some(b'y'), None) => &unbound,
        (SCRAM_SHA_256_PLUS_METHOD, _, Some(bound)) if data.starts_with(b"p=tls-server-end-point,") => bound,
        _ => return fail(PROTOCOL_VIOLATION, "the client chose a way to log in that was not offered"),
    };
    let (challenge, exchange) = scram.on_client_first_message(&data, credentials.password.clone())?;
    let proof = ask(Authentication::SASLContinue(challenge.into()), input, output).await?;
    match exchange.on_client_final_message(&proof) {
        Ok(signature) if user == USER => output.send(Authentication::SASLFinal(signature.into())),
        _ => return fail(INVALID_PASSWORD, format!("password authentication failed for user \"{user}\"")),
    }
    output.send(Authentication::Ok);
    Ok(())
}

/// The body of the client's answer.
async fn ask(request: Authentication, input: &mut Input, output: &mut Output) -> Result<BytesMut> {
    output.send(request);
    output.flush().await?;
    let mut frame = input.frame().await?;
    match frame[0] {
        b'p' => Ok(frame.split_off(5)),
        _ => fail(PROTOCOL_VIOLATION, "expected a SASL response"),
    }
}
