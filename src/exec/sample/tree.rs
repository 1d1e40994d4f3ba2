//! The cells of one join tree.
//!
//! A row owns as many cells as the product of its children's weights under its keys. The tree's
//! cells are those of its root rows, in two parts. The *listed* ones belong to root rows that were
//! counted or loaded. The *open* ones are an equal allowance for every possible root position.

use std::sync::Arc;

use arrow::record_batch::RecordBatch;
use futures::future::try_join_all;
use ladle_adapters::{Expr as SourceExpr, Value};

use super::fetch::{can_count_keys, keys_of, listed_bytes, read_counts};
use super::key_counts::{self, KeyCounts};
use super::weights::{Class, Classes, Rows, Weights};
use crate::error::{Error, Result};
use crate::exec::batches::{canonical_order, take};
use crate::exec::footprint::collect_within;
use crate::exec::key_batch::key_list;
use crate::exec::memory::Reservation;
use crate::exec::proofs::Reuse;
use crate::exec::{Request, Task};
use crate::plan::values::Key;
use crate::plan::{Branch, ColumnId, Edge, Member, Scan, Weighting, counts_query};
use crate::settings::SampleWeights;
use crate::statistics::PositionSpace;

/// Positions this full are taken without looking for better ones.
const DENSE_ENOUGH: f64 = 0.25;

/// A way to weigh and draw. A search tries them in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Planned,
    /// As planned, but with no count from an earlier statement.
    Recount,
    /// As planned, but with a random filter in place of root positions.
    Bernoulli,
    /// Exact counts for all keys of all members.
    Exact,
}

pub(super) struct Tree<'a> {
    pub branch: &'a Branch,
    pub members: Vec<Weighed>,
    pub open: Option<Open>,
    /// For the counts and rows of each member.
    _memory: Vec<Reservation>,
}

pub(super) struct Weighed {
    /// For the root, its listed cells, under the empty key.
    pub weights: Weights,
    /// The columns that the key of a slot has values of.
    pub slot_key: Vec<ColumnId>,
    pub loaded: Option<RecordBatch>,
}

pub(super) struct Open {
    /// `None` if root rows come through a random filter instead.
    pub positions: Option<PositionSpace>,
    pub row_cells: u128,
    /// Root rows with these values of the root's `slot_key` are listed, so their open cells are empty.
    pub heavy_keys: Vec<Key>,
}

/// What a member's source says, before the weights of its children are known.
enum Evidence {
    Bounds(Arc<KeyCounts>),
    Counts(Vec<(Key, u64)>),
    Rows(RecordBatch),
    Positions(Option<PositionSpace>),
}

impl<'a> Tree<'a> {
    pub async fn weigh(task: &Task, branch: &'a Branch, method: Method) -> Result<Self> {
        let mut memory: Vec<_> = branch.members.iter().map(|_| task.reserve()).collect();
        let gathering = memory
            .iter_mut()
            .enumerate()
            .map(|(member, memory)| gather(task, branch, member, method, memory));
        let evidence = try_join_all(gathering.collect::<Vec<_>>()).await?;
        let blank = || Weighed {
            weights: Weights::Listed(Classes::new(Vec::new(), 0)),
            slot_key: Vec::new(),
            loaded: None,
        };
        let mut tree = Self {
            branch,
            members: branch.members.iter().map(|_| blank()).collect(),
            open: None,
            _memory: memory,
        };
        for (member, evidence) in evidence.into_iter().enumerate().rev() {
            match evidence {
                Evidence::Bounds(counts) => tree.bound(member, counts),
                Evidence::Counts(counts) => tree.list_counts(member, counts),
                Evidence::Rows(rows) => tree.list_rows(member, rows)?,
                Evidence::Positions(positions) => tree.open_root(task, positions).await?,
            }
        }
        Ok(tree)
    }

    pub fn listed_cells(&self) -> u128 {
        self.members[0].weights.of(&[])
    }

    /// The cells under a parent's key. A parent that is kept without a match has one for that.
    pub fn edge_weight(&self, child: usize, edge: &Edge, key: &[Value]) -> u128 {
        self.members[child].weights.of(key).max(edge.optional.into())
    }

    fn greatest_weight(&self, child: usize, edge: &Edge) -> u128 {
        self.members[child].weights.greatest().max(edge.optional.into())
    }

    fn own_key(&self, member: usize) -> &[ColumnId] {
        self.branch.members[member].edge.as_ref().map_or(&[], |edge| &edge.key)
    }

    /// The cells of a row of `member` that has these values of these columns.
    fn row_cells(&self, member: usize, columns: &[ColumnId], values: &[Value]) -> u128 {
        let value_of =
            |column: &ColumnId| Some(values[columns.iter().position(|known| known == column)?].clone());
        product(self.branch.children(member).map(|(child, edge)| {
            match edge.parent_key.iter().map(value_of).collect::<Option<Key>>() {
                Some(key) => self.edge_weight(child, edge, &key),
                None => u128::MAX,
            }
        }))
    }

    fn bound(&mut self, member: usize, counts: Arc<KeyCounts>) {
        let row_cells =
            product(self.branch.children(member).map(|(child, edge)| self.greatest_weight(child, edge)));
        let typical_rows = self.branch.members[member].edge.as_ref().map_or(1.0, |edge| edge.fanout);
        let weights = Weights::Bounded { counts, row_cells, typical_rows };
        self.members[member] = Weighed { weights, slot_key: self.own_key(member).to_vec(), loaded: None };
    }

    fn list_counts(&mut self, member: usize, counts: Vec<(Key, u64)>) {
        let slot_key = self.branch.key_columns(member);
        let class = |(key, rows): (Key, u64)| Class {
            row_cells: self.row_cells(member, &slot_key, &key),
            key,
            rows: Rows::AtSource(rows),
        };
        let classes = Classes::new(counts.into_iter().map(class).collect(), self.own_key(member).len());
        self.members[member] = Weighed { weights: Weights::Listed(classes), slot_key, loaded: None };
    }

    fn list_rows(&mut self, member: usize, rows: RecordBatch) -> Result<()> {
        // The same seed must find the same rows, in whatever order they arrived.
        let rows = take(&rows, &canonical_order(&rows)?.into())?;
        let (columns, lookup_parts) = (self.branch.key_columns(member), self.own_key(member).len());
        let class = |(mut key, row): (Key, u32)| {
            let row_cells = self.row_cells(member, &columns, &key);
            key.truncate(lookup_parts);
            Class { key, rows: Rows::Loaded(row), row_cells }
        };
        let classes =
            Classes::new(keys_of(&rows, &columns)?.into_iter().zip(0..).map(class).collect(), lookup_parts);
        self.members[member] =
            Weighed { weights: Weights::Listed(classes), slot_key: Vec::new(), loaded: Some(rows) };
        Ok(())
    }

    /// One heavy key would make every position's allowance huge. So the root rows that have one are
    /// counted and listed, and the allowance only has to cover the others.
    async fn open_root(&mut self, task: &Task, positions: Option<PositionSpace>) -> Result<()> {
        let scan = scan_of(task, &self.branch.members[0])?;
        let eager = task.cx.statement.settings.sample_weights == SampleWeights::Heavy;
        let edges: Vec<_> = self
            .branch
            .children(0)
            .map(|(child, edge)| (child, edge, self.members[child].weights.outliers(eager)))
            .collect();
        let skew = |(child, edge, (_, light)): &&(usize, &Edge, (Vec<Key>, u128))| {
            self.greatest_weight(*child, edge) / (*light).max(1)
        };
        let can_count =
            |key: &[ColumnId]| scan.source_exprs(key).is_some_and(|key| can_count_keys(scan, key));
        let skewed =
            edges.iter().filter(|(_, edge, (heavy, _))| !heavy.is_empty() && can_count(&edge.parent_key));
        let slot_key =
            skewed.max_by_key(skew).map(|(_, edge, _)| edge.parent_key.clone()).unwrap_or_default();
        let (on_key, others): (Vec<_>, Vec<_>) =
            edges.into_iter().partition(|(_, edge, _)| !slot_key.is_empty() && edge.parent_key == slot_key);
        let other_cells = product(others.iter().map(|(child, edge, _)| self.greatest_weight(*child, edge)));
        let light_cells =
            product(on_key.iter().map(|(_, edge, (_, light))| (*light).max(edge.optional.into())));
        let mut heavy_keys: Vec<Key> =
            on_key.iter().flat_map(|(_, _, (heavy, _))| heavy.iter().cloned()).collect();
        heavy_keys.sort_unstable();
        heavy_keys.dedup();

        let mut strata = Vec::new();
        if let Some(key) = scan.source_exprs(&slot_key).filter(|_| !heavy_keys.is_empty()) {
            let mut query = counts_query(&scan.query, key.clone());
            query.keys = Some(key_list(&query, key, heavy_keys.iter().cloned()));
            for (key, rows) in read_counts(&task.cx.statement, scan, &query, None).await? {
                let cells =
                    product(on_key.iter().map(|(child, edge, _)| self.edge_weight(*child, edge, &key)));
                strata.push(Class {
                    key,
                    rows: Rows::AtSource(rows),
                    row_cells: cells.saturating_mul(other_cells),
                });
            }
            task.plan.actual.count("heavy keys", heavy_keys.len() as u64);
        }
        self.members[0] =
            Weighed { weights: Weights::Listed(Classes::new(strata, 0)), slot_key, loaded: None };
        self.open = Some(Open { positions, row_cells: light_cells.saturating_mul(other_cells), heavy_keys });
        Ok(())
    }
}

fn product(weights: impl Iterator<Item = u128>) -> u128 {
    weights.fold(1, u128::saturating_mul)
}

pub(super) fn scan_of<'a>(task: &'a Task, member: &Member) -> Result<&'a Scan> {
    task.plan.inputs[member.input]
        .as_scan()
        .ok_or_else(|| Error::internal("a sample looks rows up in something not a scan"))
}

pub(super) fn source_key(scan: &Scan, columns: &[ColumnId]) -> Result<Vec<SourceExpr>> {
    scan.source_exprs(columns).ok_or_else(|| Error::internal("a sample's key is not a column of its source"))
}

async fn gather(
    task: &Task,
    branch: &Branch,
    position: usize,
    method: Method,
    memory: &mut Reservation,
) -> Result<Evidence> {
    let (member, statement) = (&branch.members[position], &task.cx.statement);
    let weighting = if method == Method::Exact { member.exact_weighting } else { member.weighting };
    if weighting == Weighting::Loaded {
        let schema = task.cx.columns.schema(&task.plan.inputs[member.input].columns);
        let rows = task.input_with(member.input, Request::default());
        let row_bytes = listed_bytes(branch.key_columns(position).len());
        return Ok(Evidence::Rows(collect_within(rows, &schema, row_bytes, memory).await?));
    }
    let scan = scan_of(task, member)?;
    Ok(match (weighting, &member.edge) {
        (Weighting::Exact, _) => {
            let query = counts_query(&scan.query, source_key(scan, &branch.key_columns(position))?);
            Evidence::Counts(read_counts(statement, scan, &query, Some(memory)).await?)
        }
        (_, None) if method == Method::Bernoulli && branch.root_draw.bernoulli => Evidence::Positions(None),
        (_, None) => Evidence::Positions(densest_positions(task, scan, &branch.root_draw.positions).await?),
        (Weighting::Counted, Some(edge)) => {
            let counts = key_counts::prove(
                statement,
                scan,
                source_key(scan, &edge.key)?,
                if method == Method::Recount { Reuse::Never } else { Reuse::IfUnchangedOrTrusted },
            )
            .await?;
            // A key that is new since a trusted count must be looked up, or a left join would call it unmatched.
            let floor = counts.ceiling.max(u64::from(!statement.settings.trust_counts_for.is_zero()));
            let keep = match statement.settings.sample_weights {
                SampleWeights::Ceiling => 0,
                SampleWeights::Heavy => counts.heavy.len().div_ceil(4),
                _ if floor == counts.ceiling => return Ok(Evidence::Bounds(counts)),
                _ => counts.heavy.len(),
            };
            Evidence::Bounds(Arc::new(KeyCounts::heaviest(counts.heavy.clone(), keep, floor)))
        }
        (_, Some(_)) => Evidence::Bounds(Arc::new(KeyCounts::unique())),
    })
}

async fn densest_positions(
    task: &Task,
    scan: &Scan,
    candidates: &[SourceExpr],
) -> Result<Option<PositionSpace>> {
    let (snapshot, table) = (task.cx.statement.snapshot(&scan.source), &scan.query.tables[0]);
    let mut best: Option<PositionSpace> = None;
    for expr in candidates {
        let space = if matches!(expr, SourceExpr::RowId { .. }) {
            snapshot
                .row_id_ranges(table)
                .await?
                .map(|ranges| PositionSpace::from_ranges(expr.clone(), ranges))
        } else {
            let bounds = snapshot.read_all(&PositionSpace::bounds_query(table, expr)).await?;
            Some(PositionSpace::from_bounds(expr.clone(), &[bounds]))
        };
        best = best.into_iter().chain(space).min_by_key(PositionSpace::len);
        if best.as_ref().is_some_and(|best| best.len() as f64 * DENSE_ENOUGH <= scan.table_rows[0]) {
            break;
        }
    }
    Ok(best)
}
