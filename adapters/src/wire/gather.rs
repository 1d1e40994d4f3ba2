//! Fewer wake-ups during a long result.
//!
//! Servers write 8 or 16 kB at a time, and a reader that keeps up is woken for each, which costs more than
//! decoding them. So once a result has proved long, the kernel is told to gather more before it wakes us.
//! The end of a result falls short of that mark, and a timer fetches it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep};

/// A result of this size has taken long enough that the timer's delay is a small part.
const LONG_RESULT_BYTES: usize = 3 << 20;
/// After an interruption, this much shows that the stream goes on.
const RESUMED_BYTES: usize = 256 << 10;
const GATHERED_BYTES: usize = 128 << 10;
const PATIENCE: Duration = Duration::from_millis(2);

pub(super) struct Gathering {
    stream: TcpStream,
    /// The bytes to come before gathering starts. `None` while it goes on.
    countdown: Option<usize>,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Gathering {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, countdown: Some(LONG_RESULT_BYTES), timer: None }
    }

    fn interrupt(&mut self) -> io::Result<()> {
        (self.countdown, self.timer) = (Some(RESUMED_BYTES), None);
        // This also wakes us for whatever has been gathered.
        wake_at(&self.stream, 1)
    }
}

impl AsyncRead for Gathering {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        if Pin::new(&mut self.stream).poll_read(cx, buf)?.is_pending() {
            if self.countdown.is_none() {
                ready!(self.timer.get_or_insert_with(|| Box::pin(sleep(PATIENCE))).as_mut().poll(cx));
                self.interrupt()?;
            }
            return Poll::Pending;
        }
        self.timer = None;
        if let Some(left) = self.countdown {
            self.countdown = left.checked_sub(buf.filled().len() - before);
            if self.countdown.is_none() && wake_at(&self.stream, GATHERED_BYTES).is_err() {
                self.countdown = Some(usize::MAX);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Gathering {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        // The answer may be short.
        match self.countdown {
            None => self.interrupt()?,
            Some(_) => self.countdown = Some(LONG_RESULT_BYTES),
        }
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Sets `SO_RCVLOWAT`, which socket2 does not offer.
#[cfg(target_os = "linux")]
fn wake_at(stream: &TcpStream, bytes: usize) -> io::Result<()> {
    use std::os::fd::AsRawFd;
    let bytes = bytes as libc::c_int;
    let (value, size) = ((&raw const bytes).cast(), size_of_val(&bytes) as libc::socklen_t);
    // SAFETY: the descriptor is open while the stream is borrowed, and the option takes one C int.
    match unsafe { libc::setsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, libc::SO_RCVLOWAT, value, size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(target_os = "linux"))]
fn wake_at(_: &TcpStream, _: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
