//! A connection to a server as bytes. Drivers parse its buffer in place, so a row is copied only into Arrow.

mod gather;
mod socket;
pub(crate) mod tls;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::BytesMut;
pub(crate) use socket::{Address, Meter, Socket};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use crate::SourceResult;
use crate::pool::{connection_lost, is_broken};

const ROLLBACK_PATIENCE: Duration = Duration::from_secs(1);
const FIRST_READ_BYTES: usize = 16 << 10;
/// Enough to make system calls rare, and few enough to stay in the processor's cache.
const READ_BYTES: usize = 256 << 10;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Any of its futures can be dropped without losing a byte.
pub(crate) struct Wire {
    /// The lock is taken only by `is_closed`, whose callers have no more than a shared reference.
    inbox: Mutex<Inbox>,
    /// What the next `send` writes.
    pub request: BytesMut,
}

struct Inbox {
    stream: Box<dyn Duplex>,
    buffer: Vec<u8>,
    /// The part of the buffer that has been received and not consumed.
    start: usize,
    end: usize,
}

impl Wire {
    pub fn new(stream: Box<dyn Duplex>) -> Self {
        let inbox = Inbox { stream, buffer: vec![0; FIRST_READ_BYTES], start: 0, end: 0 };
        Self { inbox: Mutex::new(inbox), request: BytesMut::new() }
    }

    /// Gives the stream back, for TLS to be laid over it. Anything unread is dropped, as it was not protected.
    pub fn into_stream(self) -> Box<dyn Duplex> {
        self.inbox.into_inner().unwrap_or_else(PoisonError::into_inner).stream
    }

    #[inline]
    fn inbox(&mut self) -> &mut Inbox {
        self.inbox.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn send(&mut self) -> io::Result<()> {
        let inbox = self.inbox.get_mut().unwrap_or_else(PoisonError::into_inner);
        if inbox.start == inbox.end && inbox.buffer.len() > READ_BYTES {
            (inbox.buffer, inbox.start, inbox.end) = (vec![0; FIRST_READ_BYTES], 0, 0);
        }
        let is_large = self.request.len() > READ_BYTES;
        inbox.stream.write_all_buf(&mut self.request).await?;
        if is_large {
            self.request = BytesMut::new();
        }
        inbox.stream.flush().await
    }

    /// Sends the last request, and hangs up.
    pub async fn close(mut self) {
        if self.send().await.is_ok() {
            let _ = self.inbox().stream.shutdown().await;
        }
    }

    #[inline]
    pub fn unread(&mut self) -> &[u8] {
        let inbox = self.inbox();
        &inbox.buffer[inbox.start..inbox.end]
    }

    /// Consumes this many unread bytes.
    #[inline]
    pub fn take(&mut self, count: usize) -> &[u8] {
        let inbox = self.inbox();
        let taken = &inbox.buffer[inbox.start..inbox.end][..count];
        inbox.start += count;
        taken
    }

    /// Receives until this many bytes are unread. Memory follows the bytes that arrive, not the count,
    /// which a broken server may have made up.
    pub async fn fill(&mut self, count: usize) -> io::Result<&[u8]> {
        while self.unread().len() < count {
            // A fast server never makes us wait, and Tokio's budget would let 32 MB pass before a cancel.
            if self.inbox().end >= READ_BYTES / 4 {
                tokio::task::yield_now().await;
            }
            poll_fn(|cx| self.inbox().poll_receive(cx, count)).await?;
        }
        Ok(self.unread())
    }

    /// Whether the server is known to have hung up on an idle connection.
    pub fn is_closed(&self) -> bool {
        let mut inbox = self.inbox.lock().unwrap_or_else(PoisonError::into_inner);
        while inbox.end - inbox.start < FIRST_READ_BYTES {
            match inbox.poll_receive(&mut Context::from_waker(Waker::noop()), 0) {
                Poll::Pending => return false,
                Poll::Ready(Ok(())) => {}
                Poll::Ready(Err(_)) => break,
            }
        }
        true
    }
}

impl Inbox {
    fn poll_receive(&mut self, cx: &mut Context<'_>, wanted: usize) -> Poll<io::Result<()>> {
        let was_filled = self.end == self.buffer.len();
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let size = (2 * self.buffer.len()).min(wanted.max(READ_BYTES));
        if was_filled && size > self.buffer.len() {
            self.buffer.reserve_exact(size - self.buffer.len());
            self.buffer.resize(size, 0);
        }
        let mut free = ReadBuf::new(&mut self.buffer[self.end..]);
        let count = match ready!(Pin::new(&mut self.stream).poll_read(cx, &mut free)) {
            // TLS has a long message of its own for this.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            result => result.map(|()| free.filled().len())?,
        };
        if count == 0 {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::UnexpectedEof, "connection closed")));
        }
        self.end += count;
        Poll::Ready(Ok(()))
    }
}

/// Reads the answer to a ROLLBACK that was not waited for. That takes a server no time, so one that is still
/// owed shows a stalled connection, and the work had better start again on another.
pub(crate) async fn owed_rollback(answer: impl Future<Output = SourceResult<()>>) -> SourceResult<()> {
    match tokio::time::timeout(ROLLBACK_PATIENCE, answer).await {
        Ok(Err(error)) if !is_broken(&error) => Err(connection_lost(error)),
        Ok(result) => result,
        Err(_) => Err(connection_lost("the last ROLLBACK was not answered")),
    }
}

/// The error for bytes that break the protocol. Nothing after them can be trusted.
pub(crate) fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("the server sent a malformed {what}"))
}

/// Takes the first bytes of `raw`, if it has that many.
#[inline]
pub(crate) fn take<const N: usize>(raw: &mut &[u8]) -> Option<[u8; N]> {
    let (head, rest) = raw.split_first_chunk()?;
    *raw = rest;
    Some(*head)
}

/// Takes a string that ends in a NUL.
pub(crate) fn take_terminated<'a>(raw: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = raw.iter().position(|byte| *byte == 0)?;
    Some(&raw.split_off(..=length)?[..length])
}
