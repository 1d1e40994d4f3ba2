//! Logging in, and cancel requests.
//!
//! tokio-postgres does the authentication on a stream that we only lend it. Its own way of reading rows
//! allocates for each, so `client` speaks the protocol from there on.

use std::future::{Ready, ready};
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf};
use tokio_postgres::CancelToken;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::config::Config;
use super::tls::TlsMode;
use crate::pool::{cannot_connect, root_cause};
use crate::wire::{Address, Duplex, Meter, Socket, Wire};
use crate::{SourceError, SourceErrorKind, SourceResult};

/// Its length, and the code 1234.5679.
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

pub(super) struct Login {
    pub wire: Wire,
    pub cancel: CancelKey,
    /// The server's major version.
    pub version: u32,
}

#[derive(Clone)]
pub(super) struct CancelKey {
    token: CancelToken,
    is_secure: bool,
}

enum Refusal {
    Socket(io::Error),
    Tls(io::Error),
    Login(tokio_postgres::Error),
}

/// Logs in, with or without TLS in the order that `sslmode` says.
pub(super) async fn log_in(config: &Config, meter: &Meter) -> SourceResult<Login> {
    let (first, second) = match (&config.address, config.tls.mode) {
        (Address::Socket(_), _) | (_, TlsMode::Disable) => (SslMode::Disable, None),
        (_, TlsMode::Allow) => (SslMode::Disable, Some(SslMode::Require)),
        (_, TlsMode::Prefer) => (SslMode::Prefer, Some(SslMode::Disable)),
        _ => (SslMode::Require, None),
    };
    let mut outcome = attempt(config, meter, first).await;
    let is_about_tls = match &outcome {
        Err(Refusal::Tls(_)) => true,
        Err(Refusal::Login(error)) => error.code().is_some_and(|code| code.code() == "28000"),
        _ => false,
    };
    if let Some(mode) = second.filter(|_| is_about_tls)
        && let Ok(login) = attempt(config, meter, mode).await
    {
        outcome = Ok(login);
    }
    outcome.map_err(|refusal| explained(config, &refusal))
}

async fn attempt(config: &Config, meter: &Meter, mode: SslMode) -> Result<Login, Refusal> {
    let socket = Socket::open(&config.address, meter.clone()).await.map_err(Refusal::Socket)?;
    let mut stream = negotiate(config, socket, mode).await?;
    let mut login = config.login.clone();
    // With these two, the driver sends nothing before it calls its connector.
    login.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
    let is_secure = matches!(stream, Negotiated::Secure(_));
    let (token, version) = {
        let connected = login.connect_raw(tokio::io::empty(), Lent(&mut stream)).await;
        let (client, connection) = connected.map_err(Refusal::Login)?;
        let version = connection.parameter("server_version").unwrap_or_default();
        (
            client.cancel_token(),
            version.split(|c: char| !c.is_ascii_digit()).next().and_then(|major| major.parse().ok()),
        )
    };
    let wire = Wire::new(match stream {
        Negotiated::Plain(socket) => Box::new(socket),
        Negotiated::Secure(stream) => stream,
    });
    Ok(Login { wire, cancel: CancelKey { token, is_secure }, version: version.unwrap_or(0) })
}

async fn negotiate(config: &Config, mut socket: Socket, mode: SslMode) -> Result<Negotiated, Refusal> {
    if mode == SslMode::Disable {
        return Ok(Negotiated::Plain(socket));
    }
    socket.write_all(&TLS_REQUEST).await.map_err(Refusal::Socket)?;
    match socket.read_u8().await.map_err(Refusal::Socket)? {
        b'S' => {}
        _ if mode == SslMode::Prefer => return Ok(Negotiated::Plain(socket)),
        _ => return Err(Refusal::Tls(io::Error::other("server does not support TLS"))),
    }
    let mut maker = MakeRustlsConnect::new(config.tls.client.clone());
    let Ok(connector) =
        MakeTlsConnect::<BufReader<Socket>>::make_tls_connect(&mut maker, config.address.host());
    let stream = connector.connect(Socket::beneath_tls(socket)).await.map_err(Refusal::Tls)?;
    Ok(Negotiated::Secure(Box::new(stream)))
}

fn explained(config: &Config, refusal: &Refusal) -> SourceError {
    let denied = |message: &str| SourceError::new(SourceErrorKind::Authentication, message);
    let address = config.address.to_string();
    let error = match refusal {
        Refusal::Socket(error) | Refusal::Tls(error) => return cannot_connect(&address, root_cause(error)),
        Refusal::Login(error) => error,
    };
    let cause = root_cause(error);
    match error.as_db_error() {
        Some(error)
            if error.code().code().starts_with("28") || error.message().contains("authentication") =>
        {
            denied(error.message())
        }
        Some(error) => cannot_connect(&address, error.message()),
        None if cause.contains("password missing") => {
            denied("the server wants a password; give one in the URL, in PGPASSWORD or in ~/.pgpass")
        }
        None => cannot_connect(&address, cause),
    }
}

/// Asks the server to cancel, and returns once it has passed the request on.
pub(super) async fn cancel(config: &Config, key: CancelKey, meter: Meter) {
    let mode = if key.is_secure { SslMode::Require } else { SslMode::Disable };
    if let Ok(socket) = Socket::open(&config.address, meter).await
        && let Ok(mut stream) = negotiate(config, socket.lingering(), mode).await
    {
        let _ = key.token.cancel_query_raw(tokio::io::empty(), Lent(&mut stream)).await;
    }
}

trait Secure: Duplex + TlsStream {}
impl<T: Duplex + TlsStream> Secure for T {}

enum Negotiated {
    Plain(Socket),
    Secure(Box<dyn Secure>),
}

/// A stream in the guise of the driver's TLS connector, which is how it learns of the channel binding.
struct Lent<'a>(&'a mut Negotiated);

impl Lent<'_> {
    fn stream(&mut self) -> Pin<&mut dyn Duplex> {
        let stream: &mut dyn Duplex = match self.0 {
            Negotiated::Plain(socket) => socket,
            Negotiated::Secure(stream) => &mut **stream,
        };
        Pin::new(stream)
    }
}

impl<S> TlsConnect<S> for Lent<'_> {
    type Stream = Self;
    type Error = io::Error;
    type Future = Ready<io::Result<Self>>;

    fn connect(self, _: S) -> Self::Future {
        ready(Ok(self))
    }
}

impl TlsStream for Lent<'_> {
    fn channel_binding(&self) -> ChannelBinding {
        match &*self.0 {
            Negotiated::Plain(_) => ChannelBinding::none(),
            Negotiated::Secure(stream) => stream.channel_binding(),
        }
    }
}

impl AsyncRead for Lent<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(cx, buf)
    }
}

impl AsyncWrite for Lent<'_> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.stream().poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(cx)
    }
}
