//! The reads of one input: its counts, its keys, and its rows by region or by key.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::record_batch::RecordBatch;
use datafusion::logical_expr::Expr;
use futures::{StreamExt, TryStreamExt, stream};
use ladle_adapters::{
    AggregateFunction, Expr as SourceExpr, KeyList, Output, SortKey, SourceQuery, Support, Value,
};

use super::blocks::held_bytes;
use super::grid::{Axis, Grid, Label, Tally};
use super::region::Region;
use crate::error::{Error, Result};
use crate::exec::context::Compiled;
use crate::exec::hash_table::Keyed;
use crate::exec::key_batch::key_list;
use crate::exec::{Batches, Request, Task, relabel};
use crate::plan::values::{self, Key};
use crate::plan::{Plan, RamjSide, Scan};

/// The part of its rows that the one scan below an input is to read.
#[derive(Default)]
pub(in crate::exec) struct Part {
    filters: Vec<SourceExpr>,
    keys: Option<KeyList>,
    having: Option<SourceExpr>,
    order_by: Vec<SortKey>,
}

impl Part {
    pub fn narrow(&self, query: &mut SourceQuery) {
        query.filters.extend(self.filters.iter().cloned());
        query.keys.clone_from(&self.keys);
        query.having.extend(self.having.clone());
        query.order_by.clone_from(&self.order_by);
    }
}

pub(super) struct Side<'a> {
    pub task: &'a Task,
    position: usize,
    pub plan: &'a RamjSide,
    pub scan: &'a Scan,
    /// The types in which the join compares the key's parts.
    pub key_types: Vec<DataType>,
    key_of_rows: Compiled,
    /// The bytes of its rows that may be held at a time.
    pub memory: usize,
}

impl<'a> Side<'a> {
    pub fn new(
        task: &'a Task,
        position: usize,
        plan: &'a RamjSide,
        key: &[Expr],
        memory: usize,
    ) -> Result<Self> {
        let input = &task.plan.inputs[position];
        let scan = input.nodes().into_iter().find_map(Plan::as_scan);
        Ok(Self {
            task,
            position,
            plan,
            scan: scan.ok_or_else(|| Error::internal("an input of RAMJ has no scan"))?,
            key_types: key.iter().map(|part| task.cx.columns.type_of(part)).collect(),
            key_of_rows: task.cx.compile(key, &input.columns)?,
            memory,
        })
    }

    /// Whether its first read has one row for each key.
    pub fn reads_distinct_keys(&self) -> bool {
        self.plan.late || self.plan.is_grouped_by_key(self.scan)
    }

    /// How many rows of its first read fit in memory.
    pub fn capacity(&self) -> f64 {
        (self.memory / held_bytes(1, self.plan.first_bytes() as usize)).max(1) as f64
    }

    pub fn applies_exactly(&self, condition: &SourceExpr) -> bool {
        let adapter = &self.scan.source.adapter;
        adapter.capabilities().filters
            && adapter.condition_support(&self.scan.query, condition) == Support::Exact
    }

    /// Conditions that leave the rows with a NULL in their key at the source.
    pub fn has_key(&self) -> Vec<SourceExpr> {
        let can_be_null = |part: &&SourceExpr| match (part, &self.scan.query.tables[..]) {
            (SourceExpr::Column { column, .. }, [table]) => table.columns[*column].nullable,
            _ => true,
        };
        let is_present =
            |part: &SourceExpr| SourceExpr::Not(Box::new(SourceExpr::IsNull(Box::new(part.clone()))));
        let conditions = self.plan.key.iter().filter(can_be_null).map(is_present);
        conditions.filter(|condition| self.applies_exactly(condition)).collect()
    }

    pub fn can_count_by(&self, axis: &Axis) -> bool {
        let Some(label) = axis.label_at(self) else { return false };
        let values = vec![axis.write_label(&match self.scan.query.type_of(&label) {
            DataType::Utf8 => Value::Text("a".to_owned()),
            _ => Value::Int(0),
        })];
        self.scan.accepts(&self.counts_query(std::slice::from_ref(axis), true))
            && self.applies_exactly(&SourceExpr::InList { operand: Box::new(label), values })
    }

    /// The labels, the rows, perhaps each axis's least and greatest value, and perhaps the distinct keys.
    fn counts_query(&self, axes: &[Axis], with_bounds: bool) -> SourceQuery {
        let mut query = RamjSide::table_rows(self.scan);
        let of = |function, part: &SourceExpr, distinct: bool| SourceExpr::Aggregate {
            function,
            argument: Some(Box::new(part.clone())),
            distinct,
            data_type: if distinct { DataType::Int64 } else { self.scan.query.type_of(part) },
        };
        let labels: Vec<_> = axes.iter().filter_map(|axis| axis.label_at(self)).collect();
        let mut outputs = [labels.clone(), vec![SourceExpr::count_rows()]].concat();
        for axis in axes.iter().filter(|_| with_bounds) {
            let ends = [AggregateFunction::Min, AggregateFunction::Max];
            outputs.extend(ends.map(|end| of(end, &self.plan.key[axis.part], false)));
        }
        if !labels.is_empty() {
            query.having.extend(self.plan.has_enough_rows());
            let has_repeats = self.scan.query.group_by.is_some() || !self.scan.is_unique_on(&self.plan.key);
            if let [part] = &self.plan.key[..]
                && has_repeats
                && self.reads_distinct_keys()
            {
                outputs.push(of(AggregateFunction::Count, part, true));
            }
        }
        (query.group_by, query.outputs) = (Some(labels), outputs.into_iter().map(Output::from).collect());
        query
    }

    /// The buckets of `grid` within `region` that have enough rows here.
    pub async fn count(
        &self,
        region: &Region,
        grid: &Grid,
        with_bounds: bool,
    ) -> Result<BTreeMap<Label, Tally>> {
        let mut query = self.counts_query(&grid.axes, with_bounds);
        query.filters.extend(region.conditions(self));
        let batch = self.task.cx.statement.snapshot(&self.scan.source).read_all(&query).await?;
        let mut tallies = BTreeMap::new();
        for row in 0..batch.num_rows() {
            let cells = key_at(batch.columns(), row)?;
            let tally = read_tally(cells, &grid.axes, with_bounds);
            tallies.extend(tally.filter(|(_, tally)| tally.rows >= self.plan.least_rows.max(1)));
        }
        Ok(tallies)
    }

    /// The keys in a region under late projection, and else the rows.
    pub async fn first_read(&self, region: &Region, sorted: bool) -> Result<Batches> {
        let order_by = if sorted { self.plan.key_order() } else { Vec::new() };
        let part = Part { filters: region.conditions(self), order_by, ..Part::default() };
        if !self.plan.late {
            return Ok(self.rows(part));
        }
        let (mut query, schema) = (self.plan.keys_query(self.scan), self.first_schema());
        part.narrow(&mut query);
        let keys = self.task.cx.statement.snapshot(&self.scan.source).read(&query).await?;
        Ok(keys.and_then(move |batch| std::future::ready(relabel(&batch, &schema))).boxed())
    }

    /// The rows that have a key of `others`.
    pub fn rows_matching(&self, others: &Keyed) -> Result<Batches> {
        let mut seen = HashSet::new();
        let firsts =
            (0..others.batch.num_rows()).filter(|&row| others.key(row).is_some_and(|key| seen.insert(key)));
        // A decimal too wide for a value cannot be sent, so all rows are read for the join to choose from.
        let keys: Option<Vec<Key>> = firsts.map(|row| values::key_at(&others.keys, row)).collect();
        let keys = keys.map(|keys| key_list(&self.scan.query, self.plan.key.clone(), keys.into_iter()));
        match keys.as_ref().map(|keys| keys.values.len()) {
            Some(0) => return Ok(stream::empty().boxed()),
            sent => self.task.plan.actual.count("keys", sent.unwrap_or(0) as u64),
        }
        Ok(self.rows(Part { keys, ..Part::default() }))
    }

    fn rows(&self, mut part: Part) -> Batches {
        if self.scan.query.having.is_empty() && self.plan.is_grouped_by_key(self.scan) {
            part.having = self.plan.has_enough_rows();
        }
        self.task.input_with(self.position, Request { part: Some(Arc::new(part)), ..Request::default() })
    }

    fn row_schema(&self) -> SchemaRef {
        self.task.cx.columns.schema(&self.task.plan.inputs[self.position].columns)
    }

    pub fn first_schema(&self) -> SchemaRef {
        if !self.plan.late {
            return self.row_schema();
        }
        let field = |data_type: &DataType| Field::new("key", data_type.clone(), true);
        Arc::new(Schema::new(self.key_types.iter().map(field).collect::<Vec<_>>()))
    }

    pub fn keyed_rows(&self, rows: RecordBatch) -> Result<Keyed> {
        let parts = self.key_of_rows.evaluate(&rows)?;
        let parts = parts.iter().zip(&self.key_types).map(|(part, data_type)| cast(part, data_type));
        Keyed::new(rows, &parts.collect::<Result<Vec<_>, _>>()?, false)
    }

    /// A batch of the first read.
    pub fn keyed_first(&self, batch: RecordBatch) -> Result<Keyed> {
        if self.plan.late {
            Keyed::new(batch.clone(), batch.columns(), false)
        } else {
            self.keyed_rows(batch)
        }
    }
}

fn key_at(arrays: &[ArrayRef], row: usize) -> Result<Key> {
    values::key_at(arrays, row).ok_or_else(|| Error::internal("a bucket's counts cannot be read"))
}

/// A row of [`Side::counts_query`]. `None` if it stands for keys that have a NULL.
fn read_tally(cells: Vec<Value>, axes: &[Axis], with_bounds: bool) -> Option<(Label, Tally)> {
    let mut cells = cells.into_iter();
    let mut label = Label::new();
    for axis in axes {
        label.push(if axis.step.is_some() { axis.read_label(cells.next()?)? } else { Value::Null });
    }
    let count = |value: Value| if let Value::Int(count) = value { u64::try_from(count).ok() } else { None };
    let rows = count(cells.next()?)?;
    let mut bounds = Vec::new();
    for _ in axes.iter().filter(|_| with_bounds) {
        bounds.push((cells.next().filter(|least| !least.is_null())?, cells.next()?));
    }
    Some((label, Tally { rows, bounds, keys: cells.next().and_then(count) }))
}
