//! MySQL's protocol after the login: commands, and the results that answer them.

use std::io;

use mysql_common::io::ParseBuf;
use mysql_common::packets::Column;

use super::Row;
use super::packets::{END, Failure, OK, Packets, take_number, take_value, unless_error};
use crate::pool::{connection_lost, is_broken, root_cause};
use crate::wire::{malformed, owed_rollback, take};
use crate::{SourceError, SourceErrorKind, SourceResult};

const QUIT: u8 = 0x01;
const QUERY: u8 = 0x03;
const PREPARE: u8 = 0x16;
const CLOSE_STATEMENT: u8 = 0x19;
/// Executes the statement that MariaDB prepared last, with no cursor, once.
const EXECUTE_LATEST: [u8; 10] = [0x17, 0xff, 0xff, 0xff, 0xff, 0, 1, 0, 0, 0];
const MORE_RESULTS: u16 = 0x0008;
const ROLLBACK: &str = "ROLLBACK AND NO CHAIN NO RELEASE";

pub(super) struct Client {
    packets: Packets,
    pub id: u32,
    /// Whether a statement can be prepared and executed in one round trip.
    pub executes_directly: bool,
    /// The commands whose answers have not been read to their end.
    awaited: usize,
    /// Whether the first of those is a ROLLBACK that nobody waits for.
    owes_rollback: bool,
    is_among_rows: bool,
}

pub(super) struct Answer {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
}

impl Client {
    pub fn new(packets: Packets, id: u32, executes_directly: bool) -> Self {
        Self { packets, id, executes_directly, awaited: 0, owes_rollback: false, is_among_rows: false }
    }

    pub fn is_closed(&self) -> bool {
        self.packets.wire.is_closed()
    }

    /// Whether the server may still be working on a command.
    pub fn is_busy(&self) -> bool {
        self.awaited > 0
    }

    fn queue(&mut self, command: u8, argument: &[u8]) {
        self.packets.sequence = 0;
        self.packets.queue(&[&[command], argument].concat());
    }

    /// Queues any number of statements, whose values come back as text.
    pub fn queue_script(&mut self, sql: &str) {
        self.queue(QUERY, sql.as_bytes());
        self.awaited += 1;
    }

    /// Queues one statement, whose values come back in binary after the answer that `prepared` reads.
    pub fn queue_prepared(&mut self, sql: &str) {
        self.queue(PREPARE, sql.as_bytes());
        self.queue(EXECUTE_LATEST[0], &EXECUTE_LATEST[1..]);
        self.awaited += 2;
    }

    /// Ends the transaction without waiting. The next command learns whether that went well.
    pub async fn roll_back(&mut self) -> SourceResult<()> {
        self.queue_script(ROLLBACK);
        self.owes_rollback = true;
        self.packets.wire.send().await.map_err(lost)
    }

    /// Sends what is queued.
    pub async fn send(&mut self) -> SourceResult<()> {
        self.packets.wire.send().await.map_err(lost)?;
        if std::mem::take(&mut self.owes_rollback) {
            owed_rollback(async { self.header().await.map(drop) }).await?;
        }
        Ok(())
    }

    pub async fn close(mut self) {
        // Hanging up with an answer unread would reset the connection, which the server logs.
        if self.send().await.is_ok() {
            self.queue(QUIT, &[]);
            self.packets.wire.close().await;
        }
    }

    /// The next payload. An error ends the answer to its command.
    async fn payload(&mut self) -> SourceResult<&[u8]> {
        unless_error(self.packets.receive().await.map_err(lost)?).map_err(|failure| {
            (self.awaited, self.is_among_rows) = (self.awaited.saturating_sub(1), false);
            explained(failure)
        })
    }

    fn end_result(&mut self, status: u16) {
        self.is_among_rows = false;
        if status & MORE_RESULTS == 0 {
            self.awaited = self.awaited.saturating_sub(1);
        }
    }

    async fn columns(&mut self, count: u64) -> SourceResult<Vec<Column>> {
        let mut columns = Vec::new();
        for _ in 0..count {
            columns.push(ParseBuf(self.payload().await?).parse(()).map_err(|_| lost(malformed("column")))?);
        }
        if count > 0 && end_status(self.payload().await?).is_none() {
            return Err(lost(malformed("list of columns")));
        }
        Ok(columns)
    }

    /// Starts the next result. One with no columns has ended too.
    pub async fn header(&mut self) -> SourceResult<Vec<Column>> {
        if !self.is_busy() {
            return Err(lost(malformed("answer")));
        }
        let mut payload = self.payload().await?;
        if let [OK, rest @ ..] = payload {
            let status = ok_status(rest).ok_or_else(|| lost(malformed("status")))?;
            self.end_result(status);
            return Ok(Vec::new());
        }
        let count = take_number(&mut payload).filter(|count| *count > 0 && payload.is_empty());
        let columns = self.columns(count.ok_or_else(|| lost(malformed("result")))?).await?;
        self.is_among_rows = true;
        Ok(columns)
    }

    /// Reads the answer to PREPARE, and has the statement closed along with the next command.
    pub async fn prepared(&mut self) -> SourceResult<()> {
        let [OK, a, b, c, d, e, f, g, h, ..] = *self.payload().await? else {
            return Err(lost(malformed("prepared statement")));
        };
        for count in [[g, h], [e, f]] {
            self.columns(u16::from_le_bytes(count).into()).await?;
        }
        self.end_result(0);
        self.queue(CLOSE_STATEMENT, &[a, b, c, d]);
        Ok(())
    }

    /// Gives `each` the rows of the current result until it says `false`, and tells whether they have ended.
    pub async fn receive(&mut self, mut each: impl FnMut(&[u8]) -> SourceResult<bool>) -> SourceResult<bool> {
        while self.is_among_rows {
            if !self.packets.receive_buffered_rows(&mut each)? {
                return Ok(false);
            }
            let payload = self.payload().await?;
            match end_status(payload) {
                Some(status) => self.end_result(status),
                None if each(payload)? => {}
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Reads and drops whatever is left of the awaited answers, none of which may be to PREPARE.
    pub async fn settle(&mut self) -> SourceResult<()> {
        while self.is_busy() {
            let step = match self.is_among_rows {
                true => self.receive(|_| Ok(true)).await.map(drop),
                false => self.header().await.map(drop),
            };
            step.or_else(|error| if is_broken(&error) { Err(error) } else { Ok(()) })?;
        }
        Ok(())
    }

    /// The next result whole.
    pub async fn answer(&mut self) -> SourceResult<Answer> {
        let (columns, mut rows) = (self.header().await?, Vec::new());
        let collect = |mut row: &[u8]| {
            let values = columns.iter().map(|_| Some(take_value(&mut row)?.map(<[u8]>::to_vec)));
            rows.push(values.collect::<Option<Row>>().ok_or_else(|| lost(malformed("row")))?);
            Ok(true)
        };
        self.receive(collect).await?;
        Ok(Answer { columns, rows })
    }

    /// Runs statements in one round trip, up to the first that fails. `answers` gets the result of each
    /// that has columns.
    pub async fn ask(&mut self, sql: &str, answers: &mut Vec<Answer>) -> SourceResult<()> {
        self.queue_script(sql);
        self.send().await?;
        while self.is_busy() {
            answers.extend(Some(self.answer().await?).filter(|answer| !answer.columns.is_empty()));
        }
        Ok(())
    }
}

fn ok_status(mut rest: &[u8]) -> Option<u16> {
    let _affected_rows_and_insert_id = (take_number(&mut rest)?, take_number(&mut rest)?);
    take(&mut rest).map(u16::from_le_bytes)
}

/// A row that starts like this holds a value of 16 MB or more, so it is far longer.
fn end_status(payload: &[u8]) -> Option<u16> {
    let [END, _, _, low, high] = *payload else { return None };
    Some(u16::from_le_bytes([low, high]))
}

pub(super) fn lost(error: io::Error) -> SourceError {
    connection_lost(root_cause(&error))
}

fn explained(failure: Failure) -> SourceError {
    let error = match failure {
        Failure::Io(error) => return lost(error),
        Failure::Server(error) => error,
    };
    match error.code {
        // Shutdown, a killed or timed-out connection, and a deadlock, which ends the snapshot.
        1053 | 1927 | 4031 | 1213 => connection_lost(error.message),
        _ if error.state.starts_with("08") => connection_lost(error.message),
        // An unknown database, column or table, and a table rebuilt since the snapshot began.
        1049 | 1054 | 1146 | 1412 => SourceError::new(SourceErrorKind::NotFound, error.message),
        // A prepared statement that is unknown, not allowed, one too many, or out of date.
        1243 | 1295 | 1461 | 1615 => SourceError::new(SourceErrorKind::Unsupported, error.message),
        1690 => SourceError::new(SourceErrorKind::Query, format!("overflow: {}", error.message)),
        _ => SourceError::new(SourceErrorKind::Query, error.message),
    }
}
