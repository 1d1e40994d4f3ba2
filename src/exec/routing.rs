//! Deals rows into the partitions of a parallel join or aggregation.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use arrow::record_batch::RecordBatch;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;

use super::Context;
use super::batches::take;
use super::context::Compiled;
use super::spill_parts::scramble;
use crate::error::{EngineResult, Result};
use crate::plan::{ColumnId, Route, SplitTable};

/// 2^64 over the golden ratio.
const GOLDEN: u64 = 0x9e37_79b9_7f4a_7c15;
/// Not one that spilling uses, so that it can part the rows of a partition again.
const SEED: u64 = 0x1ad1e;

/// Whole numbers and dates are multiplied by the golden ratio, which spreads a dense run of them more evenly than chance would.
pub(crate) fn key_hashes(key: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    if let [only] = key
        && (only.data_type().is_integer()
            || matches!(only.data_type(), DataType::Date32 | DataType::Decimal128(..=18, 0)))
        && *only.data_type() != DataType::UInt64
    {
        let numbers = cast(only, &DataType::Int64)?;
        let numbers = numbers.as_primitive::<Int64Type>().iter();
        return Ok(numbers.map(|number| number.unwrap_or(0).cast_unsigned().wrapping_mul(GOLDEN)).collect());
    }
    let key: Vec<_> = key.iter().map(normalize_float_zero).collect();
    let mut hashes = vec![0; rows];
    create_hashes(&key, &RandomState::with_seed(SEED), &mut hashes).lift()?;
    Ok(hashes.into_iter().map(scramble).collect())
}

pub(crate) fn partition_of(hash: u64, partitions: usize) -> usize {
    (((hash >> 32) * partitions as u64) >> 32) as usize
}

pub(crate) struct Router {
    way: Way,
    partitions: usize,
    /// Counts the rows that may go anywhere.
    turn: usize,
}

enum Way {
    ByKey { key: Compiled, nulls_match: bool, heavy: HashMap<u64, Targets, RandomState> },
    ToAll,
    ToAny,
}

/// The partitions of a heavy key.
enum Targets {
    InTurn { places: Vec<usize>, turn: usize },
    Each(Vec<usize>),
}

impl Router {
    /// Routers of the same rows have different numbers, so that they do not all start with the same partition.
    pub fn new(
        route: &Route,
        cx: &Context,
        columns: &[ColumnId],
        partitions: usize,
        number: usize,
    ) -> Result<Self> {
        let way = match route {
            Route::ByKey { key, nulls_match, input, table } => Way::ByKey {
                key: cx.compile(key, columns)?,
                nulls_match: *nulls_match,
                heavy: targets(table, *input, number),
            },
            Route::ToAll => Way::ToAll,
            Route::ToAny => Way::ToAny,
        };
        Ok(Self { way, partitions, turn: number })
    }

    /// The partitions that get rows of `batch`, each with those rows.
    pub fn deal(&mut self, batch: RecordBatch) -> Result<Vec<(usize, RecordBatch)>> {
        let Self { way, partitions, turn } = self;
        let mut next_turn = || {
            *turn += 1;
            *turn % *partitions
        };
        let (key, nulls_match, heavy) = match way {
            Way::ToAll => return Ok((0..*partitions).map(|partition| (partition, batch.clone())).collect()),
            Way::ToAny => return Ok(vec![(next_turn(), batch)]),
            Way::ByKey { key, nulls_match, heavy } => (key.evaluate(&batch)?, *nulls_match, heavy),
        };
        let unmatchable = key.iter().filter(|_| !nulls_match).map(|part| part.logical_nulls());
        let unmatchable = unmatchable.fold(None, |all, own| NullBuffer::union(all.as_ref(), own.as_ref()));
        let mut rows = vec![Vec::new(); *partitions];
        for (hash, row) in key_hashes(&key, batch.num_rows())?.into_iter().zip(0u32..) {
            if unmatchable.as_ref().is_some_and(|nulls| nulls.is_null(row as usize)) {
                rows[next_turn()].push(row);
                continue;
            }
            match heavy.get_mut(&hash) {
                None => rows[partition_of(hash, *partitions)].push(row),
                Some(Targets::Each(places)) => places.iter().for_each(|place| rows[*place].push(row)),
                Some(Targets::InTurn { places, turn }) => {
                    *turn += 1;
                    rows[places[*turn % places.len()]].push(row);
                }
            }
        }
        let dealt = rows.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty());
        dealt.map(|(partition, rows)| Ok((partition, take(&batch, &UInt32Array::from(rows))?))).collect()
    }
}

fn targets(table: &Arc<SplitTable>, input: usize, turn: usize) -> HashMap<u64, Targets, RandomState> {
    let of_each = table.heavy.iter().map(|key| {
        let mut places = key.places.clone();
        if key.spread_input == input {
            return (key.hash, Targets::InTurn { places, turn });
        }
        places.sort_unstable();
        places.dedup();
        (key.hash, Targets::Each(places))
    });
    of_each.collect()
}
