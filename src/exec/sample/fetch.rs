//! The queries that a sample sends to a source.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::Int64Type;
use arrow::record_batch::RecordBatch;
use futures::TryStreamExt;
use ladle_adapters::{Expr as SourceExpr, Output, Slots, SourceQuery, Value};

use crate::error::{Error, ErrorKind, Result};
use crate::exec::Task;
use crate::exec::batches::{arrays, assemble, canonical_order};
use crate::exec::context::Statement;
use crate::exec::footprint::value_bytes;
use crate::exec::key_batch::key_list;
use crate::exec::memory::Reservation;
use crate::plan::values::{self, Key};
use crate::plan::{ColumnId, Scan, counts_query};

pub(super) fn can_count_keys(scan: &Scan, key: Vec<SourceExpr>) -> bool {
    let mut query = counts_query(&scan.query, key.clone());
    query.keys = Some(key_list(&query, key.clone(), std::iter::empty()));
    scan.accepts(&query) && scan.accepts_keys(key)
}

/// What a key of so many parts takes while its cells are listed, beside its text.
pub(super) fn listed_bytes(parts: usize) -> usize {
    128 + parts * size_of::<Value>()
}

/// `memory` is for a query that can have any number of rows.
pub(super) async fn read_counts(
    statement: &Statement,
    scan: &Scan,
    query: &SourceQuery,
    mut memory: Option<&mut Reservation>,
) -> Result<Vec<(Key, u64)>> {
    let mut counts = Vec::new();
    let mut batches = read(statement, scan, query).await?;
    while let Some(batch) = batches.try_next().await? {
        if let Some((rows, key)) = batch.columns().split_last() {
            if let Some(memory) = &mut memory {
                memory.require(
                    value_bytes(&batch) + batch.num_rows() * listed_bytes(key.len()),
                    "counts of keys",
                )?;
            }
            let rows = rows.as_primitive::<Int64Type>().values().iter().map(|&rows| rows as u64);
            counts.extend(keys_in(key, batch.num_rows())?.into_iter().zip(rows));
        }
    }
    Ok(counts)
}

async fn read(statement: &Statement, scan: &Scan, query: &SourceQuery) -> Result<crate::exec::Batches> {
    if query.keys.as_ref().is_some_and(|keys| keys.values.is_empty()) {
        return Ok(Box::pin(futures::stream::empty()));
    }
    statement.snapshot(&scan.source).read(query).await
}

pub(super) fn keys_of(batch: &RecordBatch, columns: &[ColumnId]) -> Result<Vec<Key>> {
    keys_in(&arrays(batch, columns)?, batch.num_rows())
}

fn keys_in(parts: &[ArrayRef], rows: usize) -> Result<Vec<Key>> {
    (0..rows).map(|row| values::key_at(parts, row)).collect::<Option<_>>().ok_or_else(|| {
        let message =
            "a join key has more than 38 digits; SET sample_weights = 'reservoir' to sample this join";
        Error::new(ErrorKind::Data, message)
    })
}

/// Rows of one scan, and for each request the row that answers it.
pub(super) struct Fetched {
    pub rows: RecordBatch,
    pub found: Vec<Option<u32>>,
}

/// Looks rows of a scan up by the values of some expressions.
pub(super) struct Lookup<'a> {
    pub task: &'a Task,
    /// The position of the scan among the task's inputs.
    pub input: usize,
    pub scan: &'a Scan,
    pub key: Vec<SourceExpr>,
}

impl Lookup<'_> {
    /// Fetches whole groups. They are put in an order of their values alone, so a slot names the same
    /// row each time; rows that are equal in all fetched columns can stand for each other.
    /// `slot` is given each request's position and the size of its group.
    pub async fn in_groups(
        &self,
        requests: &[&Key],
        mut slot: impl FnMut(usize, u64) -> u64,
    ) -> Result<Fetched> {
        let mut query = self.scan.query.clone();
        let key_outputs: Vec<usize> = self.key.iter().map(|expr| output_of(&mut query, expr)).collect();
        query.keys = Some(key_list(&query, self.key.clone(), requests.iter().map(|key| (*key).clone())));
        let batch = self.read(&query).await?;
        let keys = keys_in(batch.project(&key_outputs)?.columns(), batch.num_rows())?;
        let mut order = canonical_order(&batch)?;
        order.sort_by_key(|&row| &keys[row as usize]);
        let group = |key: &Key| {
            let rest = &order[order.partition_point(|&row| keys[row as usize] < *key)..];
            &rest[..rest.iter().take_while(|&&row| keys[row as usize] == *key).count()]
        };
        let answer = |(position, key): (usize, &&Key)| {
            let group = group(key);
            group.get(slot(position, group.len() as u64) as usize).copied()
        };
        let found = requests.iter().enumerate().map(answer).collect();
        Ok(Fetched { rows: self.own_columns(&batch)?, found })
    }

    pub fn can_pick_slots(&self) -> bool {
        self.scan.accepts(&self.slots_query(&[]))
    }

    /// Has the source pick the rows out of their groups.
    pub async fn at_slots(&self, requests: &[(&Key, u64)]) -> Result<Fetched> {
        let query = self.slots_query(requests);
        let batch = self.read(&query).await?;
        let (Some(keys), Some(slots), Some(answers)) = (&query.keys, &query.slots, batch.columns().last())
        else {
            return Err(Error::internal("a query for slots has none"));
        };
        let answers = answers.as_primitive::<Int64Type>();
        let answered = (0..answers.len()).filter_map(|row| {
            let (key, slot) = slots.wanted.get(answers.value(row) as usize)?;
            Some(((&keys.values[*key], *slot), row as u32))
        });
        let rows: BTreeMap<_, _> = answered.collect();
        let found = requests.iter().map(|request| rows.get(request).copied()).collect();
        Ok(Fetched { rows: self.own_columns(&batch)?, found })
    }

    fn slots_query(&self, requests: &[(&Key, u64)]) -> SourceQuery {
        let mut query = self.scan.query.clone();
        let keys = key_list(&query, self.key.clone(), requests.iter().map(|(key, _)| (*key).clone()));
        let position = |(key, slot): &(&Key, u64)| Some((keys.values.binary_search(key).ok()?, *slot));
        let mut wanted: Vec<_> = requests.iter().filter_map(position).collect();
        wanted.sort_unstable();
        wanted.dedup();
        let all_outputs = || query.outputs.iter().map(|output| output.expr.clone()).collect();
        query.slots = Some(Slots::new(self.scan.row_identity().unwrap_or_else(all_outputs), wanted));
        query.keys = Some(keys);
        query
    }

    pub async fn read(&self, query: &SourceQuery) -> Result<RecordBatch> {
        let batches = read(&self.task.cx.statement, self.scan, query).await?;
        let batch = crate::exec::batches::collect(batches, &query.schema()).await?;
        let actual = &self.task.plan.inputs[self.input].actual;
        actual.runs.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        actual.rows.fetch_add(batch.num_rows() as u64, std::sync::atomic::Ordering::Relaxed);
        Ok(batch)
    }

    /// The scan's columns, without those added for the lookup.
    pub fn own_columns(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let own = batch.columns()[..self.scan.columns.len()].to_vec();
        assemble(self.task.cx.columns.schema(&self.scan.columns), own, batch.num_rows())
    }
}

fn output_of(query: &mut SourceQuery, expr: &SourceExpr) -> usize {
    let output = Output::from(expr.clone());
    query.outputs.iter().position(|known| *known == output).unwrap_or_else(|| {
        query.outputs.push(output);
        query.outputs.len() - 1
    })
}
