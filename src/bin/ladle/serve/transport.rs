//! The two directions of a client's socket. Every wait here can be given up without losing a byte.

use bytes::{Buf, BytesMut};
use pgwire::messages::response::{CommandComplete, ErrorResponse, NoticeResponse};
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};

use super::FAREWELL;
use super::error::{
    CONNECTION_FAILURE, LIMIT_EXCEEDED, NOT_IN_ENCODING, PROTOCOL_VIOLATION, PgError, Result, fail,
};

/// How much is read at a time, and how much is gathered before it is sent.
const CHUNK: usize = 32 << 10;

pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Socket for T {}

pub fn split(socket: Box<dyn Socket>, longest: usize) -> (Input, Output) {
    let (reader, writer) = tokio::io::split(socket);
    (Input { reader, buffer: BytesMut::new(), longest }, Output { writer, buffer: BytesMut::new() })
}

pub struct Input {
    reader: ReadHalf<Box<dyn Socket>>,
    buffer: BytesMut,
    /// The most bytes in one message.
    pub longest: usize,
}

impl Input {
    /// The next message, with its type byte and its length. A message that is too long is refused by its header.
    pub async fn frame(&mut self) -> Result<BytesMut> {
        loop {
            if let Some(mut header) = self.buffer.get(1..5) {
                let length = check_length(header.get_u32(), 4, self.longest)?;
                if self.buffer.len() > length {
                    let frame = self.buffer.split_to(1 + length);
                    if length > CHUNK {
                        // Lets go of the room that it took.
                        self.buffer = BytesMut::from(&self.buffer[..]);
                    }
                    return Ok(frame);
                }
            }
            self.read().await?;
        }
    }

    /// Ends when the client has gone. Meanwhile it keeps the messages that the client sends ahead.
    pub async fn closed(&mut self) {
        while self.buffer.len() <= self.longest {
            if self.read().await.is_err() {
                return;
            }
        }
        std::future::pending().await
    }

    async fn read(&mut self) -> Result<()> {
        self.buffer.reserve(CHUNK / 4);
        match self.reader.read_buf(&mut self.buffer).await? {
            0 => fail(CONNECTION_FAILURE, "the client closed the connection"),
            _ => Ok(()),
        }
    }
}

pub fn check_length(length: u32, least: usize, longest: usize) -> Result<usize> {
    match length as usize {
        length if length < least => fail(PROTOCOL_VIOLATION, "invalid message length"),
        length if length > longest => {
            fail(LIMIT_EXCEEDED, format!("a message of {length} bytes is longer than the limit of {longest}"))
        }
        length => Ok(length),
    }
}

/// Decodes a message that comes after the start-up packet.
pub fn decode(mut frame: BytesMut) -> Result<PgWireFrontendMessage> {
    use Part::{Fixed, List, Text, Values};
    let layout: &[Part] = match frame[0] {
        b'Q' => &[Text],
        b'P' => &[Text, Text, List(4)],
        b'B' => &[Text, Text, List(2), Values, List(2)],
        b'D' | b'C' => &[Fixed(1), Text],
        b'E' => &[Text, Fixed(4)],
        b'H' | b'S' | b'X' => &[],
        other => return fail(PROTOCOL_VIOLATION, format!("unexpected message type {:?}", char::from(other))),
    };
    check_layout(&frame[5..], layout)?;
    let mut context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
    (context.awaiting_frontend_ssl, context.awaiting_frontend_startup) = (false, false);
    PgWireFrontendMessage::decode(&mut frame, &context)?.ok_or_else(malformed)
}

pub enum Part {
    Text,
    Fixed(usize),
    /// A count, and as many items of this size.
    List(usize),
    /// A length, or -1, and as many bytes.
    Value,
    /// A count, and as many values.
    Values,
}

/// pgwire panics on a body that ends too soon, and replaces bytes that are not UTF-8.
pub fn check_layout(mut body: &[u8], layout: &[Part]) -> Result<()> {
    layout.iter().try_for_each(|part| skip(&mut body, part))?;
    if body.is_empty() { Ok(()) } else { Err(malformed()) }
}

fn skip(body: &mut &[u8], part: &Part) -> Result<()> {
    let count = |body: &mut &[u8]| body.try_get_u16().map(usize::from).map_err(|_| malformed());
    let length = match part {
        Part::Text => {
            let end = body.iter().position(|byte| *byte == 0).ok_or_else(malformed)?;
            utf8(&body[..end])?.len() + 1
        }
        Part::Fixed(length) => *length,
        Part::List(size) => count(body)? * size,
        Part::Value => match body.try_get_i32().map_err(|_| malformed())? {
            -1 => 0,
            length => usize::try_from(length).map_err(|_| malformed())?,
        },
        Part::Values => return (0..count(body)?).try_for_each(|_| skip(body, &Part::Value)),
    };
    *body = body.get(length..).ok_or_else(malformed)?;
    Ok(())
}

pub fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).or_else(|_| fail(NOT_IN_ENCODING, "invalid byte sequence for encoding \"UTF8\""))
}

pub fn malformed() -> PgError {
    PgError::new(PROTOCOL_VIOLATION, "invalid message format")
}

pub struct Output {
    writer: WriteHalf<Box<dyn Socket>>,
    /// Ends with a whole message.
    pub buffer: BytesMut,
}

impl Output {
    pub fn send(&mut self, message: impl Message) {
        let start = self.buffer.len();
        if let Err(error) = message.encode(&mut self.buffer) {
            self.buffer.truncate(start);
            self.error("ERROR", &error.into());
        }
    }

    pub fn complete(&mut self, tag: impl Into<String>) {
        self.send(CommandComplete::new(tag.into()));
    }

    pub fn error(&mut self, severity: &str, error: &PgError) {
        self.send(ErrorResponse::new(fields(severity, error)));
    }

    pub fn notice(&mut self, message: &str) {
        self.send(NoticeResponse::new(fields("NOTICE", &PgError::new("00000", message))));
    }

    pub fn warning(&mut self, code: &'static str, message: &str) {
        self.send(NoticeResponse::new(fields("WARNING", &PgError::new(code, message))));
    }

    pub async fn flush(&mut self) -> Result<()> {
        let was_large = self.buffer.len() > 4 * CHUNK;
        self.writer.write_all_buf(&mut self.buffer).await?;
        if was_large {
            self.buffer = BytesMut::new();
        }
        Ok(self.writer.flush().await?)
    }

    /// Waits for the client to read, which is what holds a query back.
    pub async fn flush_if_full(&mut self) -> Result<()> {
        if self.buffer.len() < CHUNK { Ok(()) } else { self.flush().await }
    }

    /// Says why the connection ends, unless the client is not reading.
    pub async fn close(mut self, reason: &PgError) {
        if !reason.is_disconnection() {
            self.error("FATAL", reason);
        }
        let farewell = async {
            self.flush().await?;
            Ok::<_, PgError>(self.writer.shutdown().await?)
        };
        let _ = tokio::time::timeout(FAREWELL, farewell).await;
    }
}

fn fields(severity: &str, error: &PgError) -> Vec<(u8, String)> {
    let texts = [(b'S', severity), (b'V', severity), (b'C', error.code), (b'M', &error.message)];
    let position = error.position.map(|position| (b'P', position.to_string()));
    texts.into_iter().map(|(field, text)| (field, without_nul(text))).chain(position).collect()
}

/// The protocol ends names and messages with a zero byte.
pub fn without_nul(text: &str) -> String {
    text.replace('\0', "\u{fffd}")
}
