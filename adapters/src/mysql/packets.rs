//! MySQL's packets, and the encodings within them.

use std::io;

use bytes::BufMut;

use crate::wire::{Wire, malformed, take};

/// A length and a sequence number.
const HEADER_BYTES: usize = 4;
/// A packet of this length goes on in the next one.
const FULL_LENGTH: usize = 0xff_ffff;
pub(super) const LARGEST_PAYLOAD: usize = 1 << 30;

/// The first bytes of the payloads that are not rows.
pub(super) const OK: u8 = 0x00;
pub(super) const END: u8 = 0xfe;
pub(super) const ERROR: u8 = 0xff;
const NULL: u8 = 0xfb;

pub(super) struct Packets {
    pub wire: Wire,
    /// The number of the next packet in this exchange.
    pub sequence: u8,
    /// A payload that came in several packets.
    joined: Vec<u8>,
}

impl Packets {
    pub fn new(wire: Wire, sequence: u8) -> Self {
        Self { wire, sequence, joined: Vec::new() }
    }

    pub fn queue(&mut self, payload: &[u8]) {
        let closing = payload.len().is_multiple_of(FULL_LENGTH).then_some(&payload[..0]);
        for part in payload.chunks(FULL_LENGTH).chain(closing) {
            self.wire.request.put_u32_le(part.len() as u32 | (u32::from(self.sequence) << 24));
            self.wire.request.put_slice(part);
            self.sequence = self.sequence.wrapping_add(1);
        }
    }

    pub async fn send(&mut self, payload: &[u8]) -> io::Result<()> {
        self.queue(payload);
        self.wire.send().await
    }

    pub async fn receive(&mut self) -> io::Result<&[u8]> {
        self.joined = Vec::new();
        loop {
            let header = self.wire.fill(HEADER_BYTES).await?;
            let (length, sequence) = (length_of([header[0], header[1], header[2]]), header[3]);
            self.sequence = sequence.wrapping_add(1);
            self.wire.fill(HEADER_BYTES + length).await?;
            if length < FULL_LENGTH && self.joined.is_empty() {
                return Ok(&self.wire.take(HEADER_BYTES + length)[HEADER_BYTES..]);
            }
            if self.joined.len() > LARGEST_PAYLOAD {
                return Err(malformed("packet"));
            }
            self.joined.extend_from_slice(&self.wire.take(HEADER_BYTES + length)[HEADER_BYTES..]);
            if length < FULL_LENGTH {
                return Ok(&self.joined);
            }
        }
    }

    /// Gives `each` the rows that have arrived whole, until it says anything but `true`. A scan spends its
    /// time in this loop.
    #[inline]
    pub fn receive_buffered_rows<E>(
        &mut self,
        each: &mut impl FnMut(&[u8]) -> Result<bool, E>,
    ) -> Result<bool, E> {
        let unread = self.wire.unread();
        let (mut rest, mut goes_on) = (unread, Ok(true));
        while let Ok(true) = goes_on {
            let Some(([a, b, c, _], after)) = rest.split_first_chunk() else { break };
            match after.split_at_checked(length_of([*a, *b, *c])) {
                Some((row @ [..END, ..], after)) if row.len() < FULL_LENGTH => {
                    (goes_on, rest) = (each(row), after)
                }
                _ => break,
            }
        }
        let consumed = unread.len() - rest.len();
        self.wire.take(consumed);
        goes_on
    }
}

#[inline(always)]
fn length_of([a, b, c]: [u8; 3]) -> usize {
    u32::from_le_bytes([a, b, c, 0]) as usize
}

/// Takes a length-encoded integer.
#[inline(always)]
pub(super) fn take_number(raw: &mut &[u8]) -> Option<u64> {
    Some(match take(raw)? {
        [small @ ..=0xfa] => small.into(),
        [0xfc] => u16::from_le_bytes(take(raw)?).into(),
        [0xfd] => length_of(take(raw)?) as u64,
        [0xfe] => u64::from_le_bytes(take(raw)?),
        _ => return None,
    })
}

/// Takes bytes that follow their length.
#[inline(always)]
pub(super) fn take_bytes<'a>(raw: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_number(raw)?).ok()?;
    raw.split_off(..length)
}

/// Takes one value of a text row. The inner `None` is a NULL.
#[inline(always)]
pub(super) fn take_value<'a>(row: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    if let [NULL, rest @ ..] = *row {
        *row = rest;
        return Some(None);
    }
    take_bytes(row).map(Some)
}

pub(super) struct ServerError {
    pub code: u16,
    /// Empty before the handshake has settled the protocol.
    pub state: String,
    pub message: String,
}

pub(super) enum Failure {
    Io(io::Error),
    Server(ServerError),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// Passes any payload but an error's.
pub(super) fn unless_error(payload: &[u8]) -> Result<&[u8], Failure> {
    match payload {
        [ERROR, low, high, rest @ ..] => {
            let stated = rest.strip_prefix(b"#").and_then(|rest| rest.split_at_checked(5));
            let (state, message) = stated.unwrap_or((&[], rest));
            let [state, message] = [state, message].map(|text| String::from_utf8_lossy(text).into_owned());
            Err(Failure::Server(ServerError { code: u16::from_le_bytes([*low, *high]), state, message }))
        }
        [] | [ERROR, ..] => Err(malformed("packet").into()),
        _ => Ok(payload),
    }
}
