//! Joins one pair of partitions.
//!
//! The smaller one becomes hash tables, a block at a time, and the other is read once for each block.
//! A row of either side learns that it has no match only when it has met all of the other side.

use std::sync::Arc;

use arrow::array::{BooleanArray, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::record_batch::RecordBatch;
use async_fn_stream::TryStreamEmitter;

use super::spilled::SpilledJoin;
use super::{LEFT, RIGHT, by_side, grow_table, table_bytes};
use crate::error::{Error, Result};
use crate::exec::batches::{BATCH_ROWS, assemble, select, side_by_side, take};
use crate::exec::hash_table::{HashTable, Keyed};
use crate::exec::spill::{Piece, Run};
use crate::plan::JoinKind;

pub(super) struct Pair<'a> {
    pub join: &'a SpilledJoin,
    /// The side that hash tables are made of.
    pub built: usize,
    /// Whether the whole right input has no row.
    pub right_is_empty: bool,
    pub out: &'a TryStreamEmitter<RecordBatch, Error>,
}

/// Rows of the built side, and which of them have found a match.
struct Block {
    table: HashTable,
    matched: Vec<bool>,
}

impl Pair<'_> {
    pub async fn join(&self, runs: [Run; 2]) -> Result<()> {
        let probing = 1 - self.built;
        let (mut unbuilt, probe) = (runs[self.built].pieces.as_slice(), &runs[probing]);
        if unbuilt.is_empty() {
            for piece in probe.pieces.iter().filter(|_| self.has_own_result(probing)) {
                let rows = self.keyed(probing, piece.load().await?)?;
                self.settle(probing, &rows, &vec![false; piece.rows]).await?;
            }
            return Ok(());
        }
        let mut memory = self.join.memory.another();
        // For each piece of the probing side, the rows that matched in earlier blocks.
        let mut earlier: Vec<Option<BooleanBuffer>> = vec![None; probe.pieces.len()];
        while let Some((first, others)) = unbuilt.split_first() {
            let size = |piece: &Piece| table_bytes(piece.bytes, piece.rows);
            memory.resize(size(first));
            let _ = memory.try_grow(probe.rows() / 8);
            let count = 1 + others.iter().take_while(|piece| grow_table(&mut memory, size(piece))).count();
            let mut block = self.block(&unbuilt[..count]).await?;
            unbuilt = &unbuilt[count..];
            for (piece, earlier) in probe.pieces.iter().zip(&mut earlier) {
                let rows = self.keyed(probing, piece.load().await?)?;
                let mut matched =
                    earlier.take().map_or_else(|| vec![false; piece.rows], |bits| bits.iter().collect());
                self.probe(&mut block, &rows, &mut matched).await?;
                if unbuilt.is_empty() {
                    self.settle(probing, &rows, &matched).await?;
                } else {
                    *earlier = Some(matched.into());
                }
            }
            if self.one_match_is_enough() && self.built == LEFT {
                block.share_matches_within_keys();
            }
            self.settle(self.built, &block.table.rows, &block.matched).await?;
        }
        Ok(())
    }

    async fn block(&self, pieces: &[Piece]) -> Result<Block> {
        let mut batches = Vec::new();
        for piece in pieces {
            batches.push(piece.load().await?);
        }
        let rows = concat_batches(batches[0].schema_ref(), &batches)?;
        drop(batches);
        Ok(Block {
            matched: vec![false; rows.num_rows()],
            table: HashTable::new(self.keyed(self.built, rows)?),
        })
    }

    fn keyed(&self, side: usize, batch: RecordBatch) -> Result<Keyed> {
        let keys = self.join.keys[side].evaluate(&batch)?;
        Keyed::new(batch, &keys, self.join.nulls_match)
    }

    fn emits_pairs(&self) -> bool {
        matches!(self.join.kind, JoinKind::Inner | JoinKind::Left | JoinKind::Full)
    }

    fn one_match_is_enough(&self) -> bool {
        !self.emits_pairs() && self.join.filter.is_none()
    }

    /// Whether rows of `side` can be in the result without a partner.
    fn has_own_result(&self, side: usize) -> bool {
        self.join.kind == JoinKind::Full || (side == LEFT && self.join.kind != JoinKind::Inner)
    }

    /// Marks the rows of both sides that match, and emits the pairs if the join has them in its result.
    async fn probe(&self, block: &mut Block, rows: &Keyed, matched: &mut [bool]) -> Result<()> {
        for (probe_rows, block_rows) in block.table.matches(rows, self.one_match_is_enough()) {
            let (probe_rows, block_rows) = (UInt32Array::from(probe_rows), UInt32Array::from(block_rows));
            let mut passing = BooleanBuffer::new_set(probe_rows.len());
            if !self.one_match_is_enough() {
                let parts = (take(&block.table.rows.batch, &block_rows)?, take(&rows.batch, &probe_rows)?);
                let mut pairs = side_by_side(&by_side(self.built, parts.0, parts.1), probe_rows.len())?;
                if let Some(filter) = &self.join.filter {
                    let truth = filter.test(&select(&pairs, &self.join.columns)?)?;
                    passing = truth.iter().map(|passes| passes == Some(true)).collect();
                    pairs = filter_record_batch(&pairs, &truth)?;
                }
                if self.emits_pairs() {
                    self.emit(pairs).await;
                }
            }
            for pair in passing.set_indices() {
                matched[probe_rows.value(pair) as usize] = true;
                block.matched[block_rows.value(pair) as usize] = true;
            }
            crate::exec::yielding::pause().await;
        }
        Ok(())
    }

    /// Emits what is due for rows that have met all of the other side.
    async fn settle(&self, side: usize, rows: &Keyed, matched: &[bool]) -> Result<()> {
        if !self.has_own_result(side) {
            return Ok(());
        }
        let is_kept = |row: usize| match self.join.kind {
            JoinKind::Mark(_) => true,
            JoinKind::Semi => matched[row],
            // NULL is not in an empty list, but may be in any other.
            JoinKind::NotIn => self.right_is_empty || (!matched[row] && rows.key(row).is_some()),
            JoinKind::Inner | JoinKind::Left | JoinKind::Full | JoinKind::Anti => !matched[row],
        };
        for start in (0..matched.len()).step_by(BATCH_ROWS) {
            let range = start..matched.len().min(start + BATCH_ROWS);
            let kept: BooleanArray = range.clone().map(|row| Some(is_kept(row))).collect();
            let kept = filter_record_batch(&rows.batch.slice(start, range.len()), &kept)?;
            let count = kept.num_rows();
            let added = match self.join.kind {
                JoinKind::Mark(_) => {
                    let marks = Arc::new(BooleanArray::from(matched[range].to_vec()));
                    assemble(self.join.mark.clone(), vec![marks], count)?
                }
                JoinKind::Left | JoinKind::Full => {
                    let other = &self.join.schemas[if side == LEFT { RIGHT } else { LEFT }];
                    let nulls = other.fields().iter().map(|field| new_null_array(field.data_type(), count));
                    assemble(other.clone(), nulls.collect(), count)?
                }
                _ => kept.project(&[])?,
            };
            self.emit(side_by_side(&by_side(side, kept, added), count)?).await;
        }
        Ok(())
    }

    async fn emit(&self, batch: RecordBatch) {
        if batch.num_rows() > 0 {
            self.out.emit(batch).await;
        }
    }
}

impl Block {
    /// Where one match was enough, only the first row of each key was marked.
    fn share_matches_within_keys(&mut self) {
        for (rows, firsts) in self.table.matches(&self.table.rows, true) {
            for (row, first) in rows.into_iter().zip(firsts) {
                self.matched[row as usize] = self.matched[first as usize];
            }
        }
    }
}
