//! The answer to one query as batches. A row looks the same in a DataRow and in binary COPY.

use tokio_postgres::types::Type;

use super::client::{COPY_DATA, Client, DATA_ROW, ROW_DESCRIPTION, lost, take_value};
use super::decode::Decoder;
use crate::SourceResult;
use crate::batch::Batcher;
use crate::ranges::Sink;
use crate::sql::Plan;
use crate::wire::{malformed, take, take_terminated};

/// Binary COPY's signature, and no flags.
const COPY_START: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0";
const COPY_END: &[u8] = &[0xff, 0xff];
const COMMAND_COMPLETE: u8 = b'C';

/// Decodes the rows of the current answer, and leaves the last of them in `batcher`. If the sink is
/// abandoned or a value is unreadable, the rest of the answer is left unread.
pub(super) async fn receive(
    client: &mut Client,
    plan: &Plan,
    batcher: &mut Batcher,
    sink: &impl Sink,
) -> SourceResult<()> {
    let mut rows =
        Rows { plan, decoders: Vec::new(), width: None, count: 0, is_copying: false, is_whole: false };
    while !client.receive(&plan.tables, |tag, body| rows.accept(tag, body, batcher)).await? {
        sink.flush(batcher).await?;
        if sink.is_abandoned() {
            return Ok(());
        }
    }
    if rows.is_whole { Ok(()) } else { Err(lost(malformed("result"))) }
}

struct Rows<'p> {
    plan: &'p Plan,
    /// For the leading columns.
    decoders: Vec<Decoder>,
    /// The number of all columns, once they are described.
    width: Option<u16>,
    count: u64,
    is_copying: bool,
    /// Whether the server has said that it sent as many rows as we have seen.
    is_whole: bool,
}

impl Rows<'_> {
    /// `false` when a batch is due.
    #[inline]
    fn accept(&mut self, tag: u8, body: &[u8], batcher: &mut Batcher) -> SourceResult<bool> {
        let row = match tag {
            DATA_ROW => body,
            COPY_DATA if self.is_copying => body,
            _ => match self.accept_other(tag, body)? {
                Some(row) => row,
                None => return Ok(true),
            },
        };
        if tag == COPY_DATA && row == COPY_END {
            return Ok(true);
        }
        self.count += 1;
        if batcher.is_satisfied() {
            return Ok(true);
        }
        let (mut rest, broken) = (row, || lost(malformed("row")));
        let width = take(&mut rest).map(u16::from_be_bytes).filter(|width| Some(*width) == self.width);
        let width = usize::from(width.ok_or_else(broken)?);
        for (column, decoder) in self.decoders.iter().enumerate() {
            match take_value(&mut rest).ok_or_else(broken)? {
                Some(raw) => decoder.push(raw, column, batcher)?,
                None => batcher.push_null(column),
            }
        }
        if !rest.is_empty() && width == self.decoders.len() {
            return Err(broken());
        }
        Ok(!batcher.end_row(row.len()))
    }

    /// Any message but a further row. COPY's header comes in one message with its first row.
    #[cold]
    fn accept_other<'b>(&mut self, tag: u8, body: &'b [u8]) -> SourceResult<Option<&'b [u8]>> {
        match tag {
            ROW_DESCRIPTION => {
                let types = column_types(body).filter(|types| types.len() >= self.plan.selected.len());
                let types = types.ok_or_else(|| lost(malformed("description")))?;
                (self.decoders, self.width) = (Decoder::all(self.plan, &types)?, Some(types.len() as u16));
            }
            COPY_DATA => {
                self.is_copying = true;
                let mut rest = body.strip_prefix(COPY_START).unwrap_or_default();
                // An extension of the header, which is empty so far.
                take_value(&mut rest).ok_or_else(|| lost(malformed("COPY header")))?;
                return Ok(Some(rest).filter(|row| !row.is_empty()));
            }
            // `SELECT 12` or `COPY 12`.
            COMMAND_COMPLETE => self.is_whole = body.ends_with(format!(" {}\0", self.count).as_bytes()),
            _ => {}
        }
        Ok(None)
    }
}

/// `None` for a type that is not built in.
fn column_types(mut description: &[u8]) -> Option<Vec<Option<Type>>> {
    let count = u16::from_be_bytes(take(&mut description)?);
    let column = |_| {
        take_terminated(&mut description)?;
        let _origin: [u8; 6] = take(&mut description)?;
        let oid = u32::from_be_bytes(take(&mut description)?);
        let _size_modifier_and_format: [u8; 8] = take(&mut description)?;
        Some(Type::from_oid(oid))
    };
    (0..count).map(column).collect()
}
