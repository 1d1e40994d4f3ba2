//! PostgreSQL's protocol after the login. Requests are queued, sent together, and answered in order.

use std::io;
use std::sync::Arc;

use bytes::BufMut;

use super::TextRow;
use crate::pool::{connection_lost, root_cause};
use crate::unreadable::from_marker;
use crate::wire::{Wire, malformed, owed_rollback, take, take_terminated};
use crate::{SourceError, SourceErrorKind, SourceResult, Table};

/// A message's type and length.
const HEADER_BYTES: usize = 5;
/// The server allocates no more than this at once, in either direction.
const LONGEST_MESSAGE: usize = 1 << 30;

/// Ends the answer to each request, whether it failed or not.
pub(super) const READY: u8 = b'Z';
pub(super) const ROW_DESCRIPTION: u8 = b'T';
pub(super) const DATA_ROW: u8 = b'D';
pub(super) const COPY_DATA: u8 = b'd';
const ERROR: u8 = b'E';

pub(super) struct Client {
    wire: Wire,
    /// The requests whose answers have not been read to their end.
    awaited: usize,
    /// Whether the first of those is a ROLLBACK that nobody waits for.
    owes_rollback: bool,
    /// Whether the transaction was in a failed state at the end of the last answer.
    pub has_failed: bool,
}

struct ServerError {
    is_fatal: bool,
    code: String,
    message: String,
}

impl Client {
    pub fn new(wire: Wire) -> Self {
        Self { wire, awaited: 0, owes_rollback: false, has_failed: false }
    }

    pub fn is_closed(&self) -> bool {
        self.wire.is_closed()
    }

    /// Whether the server may still be working on a request.
    pub fn is_busy(&self) -> bool {
        self.awaited > 0
    }

    fn queue(&mut self, tag: u8, parts: &[&[u8]]) {
        let request = &mut self.wire.request;
        request.put_u8(tag);
        request.put_u32(4 + parts.iter().map(|part| part.len()).sum::<usize>() as u32);
        parts.iter().for_each(|part| request.put_slice(part));
    }

    /// Queues any number of statements, whose values come back as text.
    pub fn queue_script(&mut self, sql: &str) -> SourceResult<()> {
        self.queue(b'Q', &[sendable(sql)?, b"\0"]);
        self.awaited += 1;
        Ok(())
    }

    /// Queues one query, whose values come back in binary after a description of their types.
    pub fn queue_query(&mut self, sql: &str, by_copy: bool) -> SourceResult<()> {
        // All statements and portals are unnamed, and have no parameters.
        self.queue(b'P', &[b"\0", sendable(sql)?, b"\0\0\0"]);
        self.queue(b'D', &[b"S\0"]);
        if by_copy {
            // COPY does not tell its types, so the query was described by itself.
            self.queue(b'P', &[b"\0COPY (", sql.as_bytes(), b") TO STDOUT (FORMAT binary)\0\0\0"]);
        }
        // One format for all results, which is binary.
        self.queue(b'B', &[&[0; 6], &[0, 1, 0, 1]]);
        self.queue(b'E', &[&[0; 5]]);
        self.queue(b'S', &[]);
        self.awaited += 1;
        Ok(())
    }

    /// Ends the transaction without waiting. The next request learns whether that went well.
    pub async fn roll_back(&mut self) -> SourceResult<()> {
        self.queue_script("ROLLBACK")?;
        self.owes_rollback = true;
        self.wire.send().await.map_err(lost)
    }

    /// Sends what is queued.
    pub async fn send(&mut self) -> SourceResult<()> {
        self.wire.send().await.map_err(lost)?;
        if self.owes_rollback { owed_rollback(self.rollback_answer()).await } else { Ok(()) }
    }

    async fn rollback_answer(&mut self) -> SourceResult<()> {
        while self.owes_rollback {
            match self.message().await.map_err(lost)? {
                (READY, _) => self.owes_rollback = false,
                (ERROR, body) => return Err(connection_lost(ServerError::new(body).message)),
                _ => {}
            }
        }
        Ok(())
    }

    pub async fn close(mut self) {
        // Hanging up with an answer unread would reset the connection, which the server logs.
        if self.send().await.is_ok() {
            self.queue(b'X', &[]);
            self.wire.close().await;
        }
    }

    async fn message(&mut self) -> io::Result<(u8, &[u8])> {
        let mut header = self.wire.fill(HEADER_BYTES).await?;
        let (tag, length) = split_header(&mut header).ok_or_else(|| malformed("message"))?;
        self.wire.fill(HEADER_BYTES + length).await?;
        let body = &self.wire.take(HEADER_BYTES + length)[HEADER_BYTES..];
        if tag == READY {
            self.awaited = self.awaited.checked_sub(1).ok_or_else(|| malformed("answer"))?;
            self.has_failed = body == b"E";
        }
        Ok((tag, body))
    }

    /// Gives `each` the messages of the current answer until it says `false`, and tells whether the answer
    /// has ended. An error from the server ends all awaited answers. `tables` are those that it may name.
    pub async fn receive(
        &mut self,
        tables: &[Arc<Table>],
        mut each: impl FnMut(u8, &[u8]) -> SourceResult<bool>,
    ) -> SourceResult<bool> {
        loop {
            if !self.receive_buffered_rows(&mut each)? {
                return Ok(false);
            }
            let error = match self.message().await.map_err(lost)? {
                (READY, _) => return Ok(true),
                (ERROR, body) => ServerError::new(body).explained(tables),
                (tag, body) if each(tag, body)? => continue,
                _ => return Ok(false),
            };
            if !crate::pool::is_broken(&error) {
                self.settle().await?;
            }
            return Err(error);
        }
    }

    /// The loop in which a scan spends its time.
    #[inline]
    fn receive_buffered_rows(
        &mut self,
        each: &mut impl FnMut(u8, &[u8]) -> SourceResult<bool>,
    ) -> SourceResult<bool> {
        let unread = self.wire.unread();
        let (mut rest, mut goes_on) = (unread, Ok(true));
        while let Ok(true) = goes_on {
            let mut after = rest;
            let Some((tag @ (DATA_ROW | COPY_DATA), length)) = split_header(&mut after) else { break };
            let Some((body, after)) = after.split_at_checked(length) else { break };
            (goes_on, rest) = (each(tag, body), after);
        }
        let consumed = unread.len() - rest.len();
        self.wire.take(consumed);
        goes_on
    }

    /// Reads and drops whatever is left of the awaited answers.
    pub async fn settle(&mut self) -> SourceResult<()> {
        self.send().await?;
        while self.is_busy() {
            self.receive_buffered_rows(&mut |_, _| Ok(true))?;
            if let (ERROR, body) = self.message().await.map_err(lost)?
                && let ServerError { is_fatal: true, message, .. } = ServerError::new(body)
            {
                return Err(connection_lost(message));
            }
        }
        Ok(())
    }

    /// The answer to a script: the rows of each statement that has any columns.
    pub async fn answer(&mut self) -> SourceResult<Vec<Vec<TextRow>>> {
        let (mut results, mut width): (Vec<Vec<TextRow>>, _) = (Vec::new(), None);
        let collect = |tag: u8, body: &[u8]| {
            match (tag, results.last_mut()) {
                (ROW_DESCRIPTION, _) => {
                    width = body.first_chunk::<2>().copied();
                    results.push(Vec::new());
                }
                (DATA_ROW, rows) => {
                    let row = text_row(body).filter(|_| body.first_chunk().copied() == width);
                    let (rows, row) = rows.zip(row).ok_or_else(|| lost(malformed("row")))?;
                    rows.push(row);
                }
                _ => {}
            }
            Ok(true)
        };
        self.receive(&[], collect).await?;
        Ok(results)
    }

    /// Runs statements in one round trip.
    pub async fn ask(&mut self, sql: &str) -> SourceResult<Vec<Vec<TextRow>>> {
        self.queue_script(sql)?;
        self.send().await?;
        self.answer().await
    }
}

fn sendable(sql: &str) -> SourceResult<&[u8]> {
    let problem = match () {
        () if sql.len() >= LONGEST_MESSAGE => "the statement is longer than 1 GB",
        () if sql.contains('\0') => "the statement holds a NUL character",
        () => return Ok(sql.as_bytes()),
    };
    Err(SourceError::new(SourceErrorKind::Query, problem))
}

/// Takes a message's type, and the length of its body.
#[inline]
fn split_header(raw: &mut &[u8]) -> Option<(u8, usize)> {
    let [tag, length @ ..] = take::<HEADER_BYTES>(raw)?;
    let length = (u32::from_be_bytes(length) as usize).checked_sub(4)?;
    (length <= LONGEST_MESSAGE).then_some((tag, length))
}

/// Takes one value of a row. The inner `None` is a NULL.
#[inline(always)]
pub(super) fn take_value<'a>(row: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match i32::from_be_bytes(take(row)?) {
        -1 => Some(None),
        length => row.split_off(..usize::try_from(length).ok()?).map(Some),
    }
}

fn text_row(mut row: &[u8]) -> Option<TextRow> {
    let count = u16::from_be_bytes(take(&mut row)?);
    let text = |raw: &[u8]| String::from_utf8_lossy(raw).into_owned();
    (0..count).map(|_| Some(take_value(&mut row)?.map(text))).collect()
}

pub(super) fn lost(error: io::Error) -> SourceError {
    connection_lost(root_cause(&error))
}

impl ServerError {
    fn new(mut fields: &[u8]) -> Self {
        let mut error = Self { is_fatal: false, code: String::new(), message: String::new() };
        while let Some([kind, value @ ..]) = take_terminated(&mut fields) {
            match kind {
                // The severity, in the server's language and in English.
                b'S' | b'V' => error.is_fatal |= matches!(value, b"FATAL" | b"PANIC"),
                b'C' => error.code = String::from_utf8_lossy(value).into_owned(),
                b'M' => error.message = String::from_utf8_lossy(value).into_owned(),
                _ => {}
            }
        }
        error
    }

    fn explained(&self, tables: &[Arc<Table>]) -> SourceError {
        let (code, message) = (self.code.as_str(), self.message.as_str());
        if let Some(unreadable) = from_marker(message.strip_suffix('"').unwrap_or(message), tables) {
            return unreadable;
        }
        match code {
            _ if self.is_fatal || code.starts_with("08") || code.starts_with("57P") => {
                connection_lost(message)
            }
            // An undefined table, column or schema.
            "42P01" | "42703" | "3F000" => SourceError::new(SourceErrorKind::NotFound, message),
            "22003" => SourceError::new(SourceErrorKind::Query, format!("overflow: {message}")),
            _ => SourceError::new(SourceErrorKind::Query, message),
        }
    }
}
