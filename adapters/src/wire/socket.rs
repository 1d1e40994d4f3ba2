//! Sockets that count their bytes.

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;

use super::Duplex;
use super::gather::Gathering;
use crate::Traffic;

/// rustls asks its socket for 4 kB at a time.
const TLS_READ_BYTES: usize = 128 << 10;

pub(crate) enum Address {
    Tcp(String, u16),
    Socket(PathBuf),
}

impl Address {
    /// The name that the server's certificate should have.
    pub fn host(&self) -> &str {
        if let Self::Tcp(host, _) = self { host } else { "localhost" }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Socket(path) => path.display().fmt(f),
        }
    }
}

/// Whose account a connection's bytes go to at the moment.
#[derive(Clone, Default)]
pub(crate) struct Meter(Arc<Mutex<Option<Arc<Traffic>>>>);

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

pub(crate) struct Socket {
    stream: Box<dyn Duplex>,
    meter: Meter,
    /// Whether shutting down means waiting for the server to hang up.
    lingers: bool,
}

impl Socket {
    pub async fn open(address: &Address, meter: Meter) -> io::Result<Self> {
        let stream: Box<dyn Duplex> = match address {
            Address::Tcp(host, port) => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                let keepalive = socket2::TcpKeepalive::new().with_time(crate::pool::KEEPALIVE);
                // The system's own interval would take ten minutes more to find a connection dead.
                #[cfg(any(target_os = "linux", target_os = "macos", windows))]
                let keepalive = keepalive.with_interval(std::time::Duration::from_secs(5));
                socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
                Box::new(Gathering::new(stream))
            }
            #[cfg(unix)]
            Address::Socket(path) => Box::new(tokio::net::UnixStream::connect(path).await?),
            #[cfg(not(unix))]
            Address::Socket(_) => return Err(io::ErrorKind::Unsupported.into()),
        };
        Ok(Self { stream, meter, lingers: false })
    }

    /// For a request whose only answer is that the server hangs up.
    pub fn lingering(self) -> Self {
        Self { lingers: true, ..self }
    }

    /// A stream for TLS to run over.
    pub fn beneath_tls<S: AsyncRead>(stream: S) -> BufReader<S> {
        BufReader::with_capacity(TLS_READ_BYTES, stream)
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
