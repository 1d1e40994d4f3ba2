//! Sockets that count their bytes, logging in, and cancel requests.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{CancelToken, Client};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::config::{Address, Config};
use super::tls::TlsMode;
use crate::pool::{cannot_connect, root_cause};
use crate::url::invalid_url;
use crate::{SourceError, SourceErrorKind, SourceResult, Traffic};

/// Whose account a connection's bytes go to at the moment.
#[derive(Clone, Default)]
pub(super) struct Meter(Arc<Mutex<Option<Arc<Traffic>>>>);

impl Meter {
    pub fn set(&self, traffic: Option<&Arc<Traffic>>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = traffic.cloned();
    }

    fn count(&self, add: fn(&Traffic, u64), bytes: usize) {
        if let Some(traffic) = self.0.lock().unwrap_or_else(PoisonError::into_inner).as_ref() {
            add(traffic, bytes as u64);
        }
    }
}

/// Logs in, with or without TLS in the order that `sslmode` says. The task drives the socket.
pub(super) async fn log_in(config: &Config, meter: &Meter) -> SourceResult<(Client, JoinHandle<()>)> {
    let (first, second) = match (&config.address, config.tls.mode) {
        (Address::Socket(_), _) | (_, TlsMode::Disable) => (SslMode::Disable, None),
        (_, TlsMode::Allow) => (SslMode::Disable, Some(SslMode::Require)),
        (_, TlsMode::Prefer) => (SslMode::Prefer, Some(SslMode::Disable)),
        _ => (SslMode::Require, None),
    };
    let attempt = async |mode| {
        let socket = Socket::open(config, meter.clone(), false).await?;
        SourceResult::Ok(config.login.clone().ssl_mode(mode).connect_raw(socket, connector(config)?).await)
    };
    let mut outcome = attempt(first).await?;
    if let (Err(error), Some(mode)) = (&outcome, second)
        && error.code().map_or(error.to_string().contains("TLS"), |code| code.code() == "28000")
        && let Ok(connected) = attempt(mode).await?
    {
        outcome = Ok(connected);
    }
    let (client, connection) = outcome.map_err(|error| refusal(config, &error))?;
    // The client sees the connection's failure as its own.
    Ok((client, tokio::spawn(async { drop(connection.await) })))
}

fn refusal(config: &Config, error: &tokio_postgres::Error) -> SourceError {
    let denied = |message: &str| SourceError::new(SourceErrorKind::Authentication, message);
    let cause = root_cause(error);
    match error.as_db_error() {
        Some(error)
            if error.code().code().starts_with("28") || error.message().contains("authentication") =>
        {
            denied(error.message())
        }
        Some(error) => cannot_connect(&config.address.to_string(), error.message()),
        None if cause.contains("password missing") => {
            denied("the server wants a password; give one in the URL, in PGPASSWORD or in ~/.pgpass")
        }
        None => cannot_connect(&config.address.to_string(), cause),
    }
}

/// Asks the server to cancel, and returns once it has passed the request on.
pub(super) async fn cancel(config: &Config, token: CancelToken, meter: Meter) {
    if let (Ok(socket), Ok(connector)) = (Socket::open(config, meter, true).await, connector(config)) {
        let _ = token.cancel_query_raw(socket, connector).await;
    }
}

fn connector(config: &Config) -> SourceResult<<MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect> {
    let host = if let Address::Tcp(host, _) = &config.address { host } else { "localhost" };
    MakeTlsConnect::<Socket>::make_tls_connect(&mut MakeRustlsConnect::new(config.tls.client.clone()), host)
        .map_err(|_| invalid_url("the host is neither a name nor an address"))
}

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

struct Socket {
    stream: Box<dyn Duplex>,
    meter: Meter,
    /// Whether shutting down means waiting for the server to hang up, its only answer to a cancel.
    lingers: bool,
}

impl Socket {
    async fn open(config: &Config, meter: Meter, lingers: bool) -> SourceResult<Self> {
        let failed = |error| cannot_connect(&config.address.to_string(), root_cause(&error));
        Ok(Self { stream: Self::stream(&config.address).await.map_err(failed)?, meter, lingers })
    }

    async fn stream(address: &Address) -> io::Result<Box<dyn Duplex>> {
        match address {
            Address::Tcp(host, port) => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                let keepalive = socket2::TcpKeepalive::new().with_time(crate::pool::KEEPALIVE);
                socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
                Ok(Box::new(stream))
            }
            #[cfg(unix)]
            Address::Socket(path) => Ok(Box::new(tokio::net::UnixStream::connect(path).await?)),
            #[cfg(not(unix))]
            Address::Socket(_) => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        self.meter.count(Traffic::add_received, buf.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(cx, buf))?;
        self.meter.count(Traffic::add_sent, written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.lingers {
            let mut bytes = [0; 512];
            let mut buf = ReadBuf::new(&mut bytes);
            ready!(Pin::new(&mut self.stream).poll_read(cx, &mut buf))?;
            self.lingers = !buf.filled().is_empty();
        }
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
