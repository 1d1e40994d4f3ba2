//! The block-merge join: the sources sort, and the engine holds one block of each.
//!
//! It is RAMJ's direct step, and a strategy of its own. It ends as soon as either side does.

use std::cmp::Ordering;

use arrow::array::{BooleanArray, UInt32Array};
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::record_batch::RecordBatch;
use futures::future::try_join;
use futures::{StreamExt, stream};

use super::blocks::{Blocks, held_bytes};
use super::joiner::Joiner;
use super::region::Region;
use super::side::Side;
use crate::error::{Error, ErrorKind, Result};
use crate::exec::batches::{collect, take};
use crate::exec::footprint::value_bytes;
use crate::exec::hash_table::Keyed;

/// Enough that a block's lookups are worth their round trip, and little enough that rows flow early.
const MAX_BLOCK_BYTES: usize = 4 << 20;

pub(super) async fn run(joiner: &Joiner<'_>, region: &Region) -> Result<()> {
    let [left, right] = &joiner.sides;
    let mut cursors: [Cursor; 2] =
        try_join(Cursor::open(left, region), Cursor::open(right, region)).await?.into();
    loop {
        for cursor in &mut cursors {
            if !cursor.has_rows().await? {
                return Ok(());
            }
        }
        let (low, key) = match cursors.each_ref().map(Cursor::open_key) {
            [None, None] => return joiner.join_blocks(cursors.map(|cursor| cursor.held.batch)).await,
            [Some(left), Some(right)] if right < left => (1, right),
            [Some(left), _] => (0, left),
            [None, Some(right)] => (1, right),
        };
        let high = 1 - low;
        if cursors[high].open_key().as_ref() == Some(&key) {
            // Both may have more rows of this key. Only the side with fewer is held in the end.
            let blocks = [cursors[0].take_before(&key, false)?, cursors[1].take_before(&key, false)?];
            joiner.join_blocks(blocks).await?;
            cursors[usize::from(cursors[1].rows() < cursors[0].rows())].pull().await?;
            continue;
        }
        // The high side has all its rows of this key, and keeps them for those that the low side has left.
        let blocks =
            cursors.each_ref().map(|cursor| cursor.held.batch.slice(0, cursor.rows_before(&key, true)));
        joiner.join_blocks(blocks).await?;
        cursors[low].take_before(&key, true)?;
        cursors[high].take_before(&key, joiner.is_semi && high == 0)?;
    }
}

/// One side's first read, in the order of the keys.
struct Cursor<'a> {
    side: &'a Side<'a>,
    blocks: Blocks,
    /// Rows that are still to be joined. None has a NULL in its key.
    held: Keyed,
    greatest: Vec<u8>,
}

impl<'a> Cursor<'a> {
    async fn open(side: &'a Side<'a>, region: &Region) -> Result<Self> {
        let (mut rows, schema) = (side.first_read(region, side.plan.sorts).await?, side.first_schema());
        if !side.plan.sorts {
            // The region was chosen to fit in memory.
            let all = side.keyed_first(collect(rows, &schema).await?)?;
            let mut order: Vec<u32> = (0..all.batch.num_rows() as u32).collect();
            order.sort_by_key(|row| all.key(*row as usize));
            rows = stream::iter([take(&all.batch, &UInt32Array::from(order))]).boxed();
        }
        let held = side.keyed_first(RecordBatch::new_empty(schema))?;
        let blocks = Blocks::new(side.task, rows, side.memory.min(MAX_BLOCK_BYTES));
        let mut cursor = Self { side, blocks, held, greatest: Vec::new() };
        cursor.pull().await?;
        Ok(cursor)
    }

    fn rows(&self) -> usize {
        self.held.batch.num_rows()
    }

    async fn has_rows(&mut self) -> Result<bool> {
        while self.rows() == 0 && !self.blocks.ended {
            self.pull().await?;
        }
        Ok(self.rows() > 0)
    }

    async fn pull(&mut self) -> Result<()> {
        let Some(block) = self.blocks.next().await? else { return Ok(()) };
        let block = self.side.keyed_first(block)?;
        let keys: Vec<Option<&[u8]>> = (0..block.batch.num_rows()).map(|row| block.key(row)).collect();
        if !std::iter::once(self.greatest.as_slice()).chain(keys.iter().flatten().copied()).is_sorted() {
            let message =
                format!("source {}: it did not sort a join's keys as asked", self.side.scan.source.name);
            return Err(Error::new(ErrorKind::Source, message));
        }
        if let Some(last) = keys.iter().flatten().copied().next_back() {
            self.greatest = last.to_vec();
        }
        let has_key: BooleanArray = keys.iter().map(|key| Some(key.is_some())).collect();
        let rows = [self.held.batch.clone(), filter_record_batch(&block.batch, &has_key)?];
        self.held = self.side.keyed_first(concat_batches(rows[0].schema_ref(), &rows)?)?;
        self.blocks.memory.resize(held_bytes(self.rows(), value_bytes(&self.held.batch)));
        self.side.task.plan.actual.count("blocks", 1);
        Ok(())
    }

    /// The last key that it holds, if more rows may follow.
    fn open_key(&self) -> Option<Vec<u8>> {
        (!self.blocks.ended).then(|| self.greatest.clone())
    }

    fn rows_before(&self, key: &[u8], inclusive: bool) -> usize {
        let is_before = |row: &usize| match self.held.key(*row).cmp(&Some(key)) {
            Ordering::Equal => inclusive,
            order => order.is_lt(),
        };
        (0..self.rows()).take_while(is_before).count()
    }

    fn take_before(&mut self, key: &[u8], inclusive: bool) -> Result<RecordBatch> {
        let (all, taken) = (self.held.batch.clone(), self.rows_before(key, inclusive));
        if taken > 0 {
            self.held = self.side.keyed_first(all.slice(taken, all.num_rows() - taken))?;
        }
        Ok(all.slice(0, taken))
    }
}
