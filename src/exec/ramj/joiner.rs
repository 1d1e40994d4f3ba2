//! Turns what the first reads gave into joined rows, and fetches by key whatever they left out.

use std::collections::HashSet;

use arrow::array::{BooleanArray, UInt32Array};
use arrow::compute::filter_record_batch;
use arrow::record_batch::RecordBatch;
use futures::TryStreamExt;

use super::blocks::Blocks;
use super::region::Region;
use super::side::Side;
use crate::error::Result;
use crate::exec::Task;
use crate::exec::batches::{side_by_side, take};
use crate::exec::context::Condition;
use crate::exec::hash_table::{HashTable, Keyed};
use crate::plan::{Join, JoinKind, Ramj};

/// A block of each side, the rows fetched for them, and the sets of their keys.
const BLOCKS_HELD: usize = 4;
/// Larger blocks would save no more round trips worth counting.
const MAX_BLOCK_BYTES: usize = 32 << 20;

pub(super) struct Joiner<'a> {
    task: &'a Task,
    pub sides: [Side<'a>; 2],
    pub is_semi: bool,
    filter: Option<Condition>,
}

impl<'a> Joiner<'a> {
    pub fn new(task: &'a Task, join: &Join, ramj: &'a Ramj) -> Result<Self> {
        let memory = (task.reserve().share() / BLOCKS_HELD).min(MAX_BLOCK_BYTES);
        let (left_key, right_key): (Vec<_>, Vec<_>) = join.keys.iter().cloned().unzip();
        let side = |position: usize, key| Side::new(task, position, &ramj.sides[position], key, memory);
        let columns = [task.plan.inputs[0].columns.as_slice(), &task.plan.inputs[1].columns].concat();
        Ok(Self {
            task,
            sides: [side(0, &left_key)?, side(1, &right_key)?],
            is_semi: join.kind == JoinKind::Semi,
            filter: task.cx.compile_all_of(&join.filter, &columns)?,
        })
    }

    /// Reads one side's part of a region, which its counts say fits in memory, and ships its keys.
    pub async fn ship_region(&self, from: usize, region: &Region) -> Result<()> {
        let side = &self.sides[from];
        // The rows may be wider than was thought. But a key that came in two blocks would give the
        // left rows of a semi join twice.
        let can_split = !self.is_semi || from == 0 || side.reads_distinct_keys();
        let bytes = if can_split { side.memory } else { usize::MAX };
        let mut blocks = Blocks::new(self.task, side.first_read(region, false).await?, bytes);
        while let Some(block) = blocks.next().await? {
            self.ship(from, side.keyed_first(block)?).await?;
        }
        Ok(())
    }

    /// Joins a block of each side's first read.
    pub async fn join_blocks(&self, [left, right]: [RecordBatch; 2]) -> Result<()> {
        if left.num_rows() == 0 || right.num_rows() == 0 {
            return Ok(());
        }
        let blocks = [self.sides[0].keyed_first(left)?, self.sides[1].keyed_first(right)?];
        let Some(late) = (0..2).find(|side| self.sides[*side].plan.late) else {
            let [left, right] = blocks;
            return self.emit_matches(1, &HashTable::new(right), &left).await;
        };
        // Only the keys that both sides have are worth their rows.
        let (near, matched) = (1 - late, among(&blocks[1 - late], &key_set(&blocks[late]))?);
        self.ship(near, self.sides[near].keyed_first(matched)?).await
    }

    /// Joins a part of one side's first read with all that the other side has for its keys.
    async fn ship(&self, from: usize, first: Keyed) -> Result<()> {
        if !self.sides[from].plan.late {
            return self.look_up(from, first).await;
        }
        let other = &self.sides[1 - from];
        let mut blocks = Blocks::new(self.task, other.rows_matching(&first)?, other.memory);
        let mut unanswered = key_set(&first);
        while let Some(block) = blocks.next().await? {
            let mut block = other.keyed_rows(block)?;
            if self.is_semi && from == 0 {
                // A left row is given once, though its matches may span blocks.
                block = other.keyed_rows(among(&block, &unanswered)?)?;
                for key in key_set(&block) {
                    unanswered.remove(&key);
                }
            }
            self.look_up(1 - from, block).await?;
        }
        Ok(())
    }

    /// Holds some rows of one side, while their matches stream past.
    async fn look_up(&self, held_side: usize, held: Keyed) -> Result<()> {
        let other = &self.sides[1 - held_side];
        let mut matches = other.rows_matching(&held)?;
        let table = HashTable::new(held);
        let mut found = HashSet::new();
        while let Some(batch) = matches.try_next().await? {
            let batch = other.keyed_rows(batch)?;
            if self.is_semi && held_side == 0 {
                found.extend(key_set(&batch));
            } else {
                self.emit_matches(held_side, &table, &batch).await?;
            }
        }
        if found.is_empty() { Ok(()) } else { self.task.emit(among(&table.rows, &found)?).await }
    }

    /// In a semi join, the table is of the right side.
    async fn emit_matches(&self, table_side: usize, table: &HashTable, probe: &Keyed) -> Result<()> {
        for (probe_rows, table_rows) in table.matches(probe, self.is_semi) {
            let rows = probe_rows.len();
            let probed = take(&probe.batch, &UInt32Array::from(probe_rows))?;
            if self.is_semi {
                self.task.emit(probed).await?;
                continue;
            }
            let held = take(&table.rows.batch, &UInt32Array::from(table_rows))?;
            let pairs = side_by_side(&if table_side == 0 { [held, probed] } else { [probed, held] }, rows)?;
            match &self.filter {
                Some(filter) => self.task.emit(filter_record_batch(&pairs, &filter.test(&pairs)?)?).await?,
                None => self.task.emit(pairs).await?,
            }
        }
        Ok(())
    }
}

fn key_set(rows: &Keyed) -> HashSet<Vec<u8>> {
    (0..rows.batch.num_rows()).filter_map(|row| rows.key(row)).map(<[u8]>::to_vec).collect()
}

/// The rows that have one of these keys.
fn among(rows: &Keyed, keys: &HashSet<Vec<u8>>) -> Result<RecordBatch> {
    let is_kept = |row| Some(rows.key(row).is_some_and(|key| keys.contains(key)));
    Ok(filter_record_batch(&rows.batch, &(0..rows.batch.num_rows()).map(is_kept).collect::<BooleanArray>())?)
}
