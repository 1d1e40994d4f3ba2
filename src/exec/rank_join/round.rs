//! One round: the join of the rows within bounds, cut down to the best k.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{BooleanArray, make_comparator};
use arrow::compute::{SortOptions, filter_record_batch};
use arrow::datatypes::{DataType, i256};
use arrow::record_batch::RecordBatch;
use arrow::util::display::array_value_to_string;
use datafusion::common::utils::normalize_float_zero;
use futures::{StreamExt, stream};
use ladle_adapters::{CompareOp, Expr as SourceExpr, SortKey, SourceQuery, Support, Value};

use super::axis::Place;
use super::landscape::Landscape;
use crate::error::Result;
use crate::exec::batches::{arrays, select};
use crate::exec::footprint::collect_within;
use crate::exec::memory::Reservation;
use crate::exec::{Batches, Request, Task, sort};
use crate::plan::{ColumnId, RankJoin, Scan};

/// A part of the join that holds every row which reaches some score.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Cover {
    /// No term is worse than its floor.
    pub floors: Vec<Place>,
    /// The most rows to fetch of each term's fragments. A round that meets one may miss rows.
    pub caps: Vec<Option<u64>>,
    /// The term whose floor keeps the fewest rows.
    pub driver: usize,
    /// If set, some term is also better than its place here, and each drives its own part in turn.
    pub corner: Option<Vec<Place>>,
}

/// What a round asks of the scans below it, by their columns.
#[derive(Default)]
pub(in crate::exec) struct Bounds {
    /// `None` for a fragment that has no row within the bound.
    by_column: HashMap<ColumnId, Option<Bound>>,
    met_cap: AtomicBool,
}

struct Bound {
    value: Value,
    data_type: DataType,
    greater_is_better: bool,
    cap: Option<u64>,
}

impl Bounds {
    /// `query` narrowed as far as its source can. `None` if it has no row to give.
    /// The bounds only save work, so one that a source cannot apply is left out.
    pub fn narrow(&self, scan: &Scan, mut query: SourceQuery) -> Option<SourceQuery> {
        for (column, bound) in
            scan.columns.iter().filter_map(|id| Some((scan.source_expr(*id)?, self.by_column.get(id)?)))
        {
            let Bound { value, data_type, greater_is_better, cap } = bound.as_ref()?;
            let operand = match query.type_of(column) == *data_type {
                true => column.clone(),
                false => SourceExpr::Cast { operand: Box::new(column.clone()), data_type: data_type.clone() },
            };
            let op = if *greater_is_better { CompareOp::GtEq } else { CompareOp::LtEq };
            let condition = operand
                .compare(op, SourceExpr::Literal { value: value.clone(), data_type: data_type.clone() });
            if scan.source.adapter.capabilities().filters
                && scan.source.adapter.condition_support(&query, &condition) != Support::Local
            {
                query.filters.push(condition);
            }
            if cap.is_some() && query.limit.is_none() && query.tables.len() == 1 {
                let mut capped = query.clone();
                capped.order_by = vec![SortKey::new(column.clone(), *greater_is_better, false)];
                capped.limit = *cap;
                if scan.accepts(&capped) {
                    query = capped;
                }
            }
        }
        Some(query)
    }

    pub fn note_cap_met(&self) {
        self.met_cap.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Round<'a> {
    task: &'a Task,
    rank: &'a RankJoin,
    wanted: u64,
    number: u64,
    fragments_read: HashSet<ColumnId>,
    memory: Reservation,
}

impl<'a> Round<'a> {
    pub fn new(task: &'a Task, rank: &'a RankJoin, wanted: u64) -> Self {
        Self { task, rank, wanted, number: 0, fragments_read: HashSet::new(), memory: task.reserve() }
    }

    /// The best rows within a cover, or of all, in order; and whether no cap cut them short.
    pub async fn fetch(&mut self, cover: Option<(&Landscape<'_>, &Cover)>) -> Result<(RecordBatch, bool)> {
        let (sorted, all_bounds) = self.start(cover)?;
        // The rows of the round before may still be held, though not their copy.
        self.memory.resize(self.memory.size() / 2);
        let schema = self.task.cx.columns.schema(&self.task.plan.input().columns);
        let rows = collect_within(sorted, &schema, 0, &mut self.memory).await?;
        Ok((rows, !all_bounds.iter().any(|bounds| bounds.met_cap.load(Ordering::Relaxed))))
    }

    /// The best rows of all, which need not fit in memory.
    pub fn stream_all(&mut self) -> Result<Batches> {
        self.memory.resize(0);
        Ok(self.start(None)?.0)
    }

    fn start(&mut self, cover: Option<(&Landscape<'_>, &Cover)>) -> Result<(Batches, Vec<Arc<Bounds>>)> {
        self.number += 1;
        let (mut parts, mut all_bounds) = (Vec::new(), Vec::new());
        match cover {
            None => {
                self.fragments_read.extend(
                    self.rank.terms.iter().flat_map(|term| &term.fragments).map(|fragment| fragment.column),
                );
                self.task.plan.actual.note(format!("round {}: all rows", self.number));
                parts.push(self.part(0, Arc::default(), Vec::new()));
            }
            Some((landscape, cover)) => {
                let drivers = if cover.corner.is_some() {
                    0..cover.floors.len()
                } else {
                    cover.driver..cover.driver + 1
                };
                for driver in drivers {
                    let mut floors = cover.floors.clone();
                    let mut sides = Vec::new();
                    if let Some(corner) = &cover.corner {
                        floors[driver] = floors[driver].max(corner[driver] + i256::ONE);
                        // The parts must not overlap: each has the rows in which its term is the first to be better.
                        for (term, range) in landscape.ranges.iter().enumerate().take(driver + 1) {
                            sides.push(Side {
                                term,
                                corner: range.axis.array(&[corner[term]])?,
                                is_better: term == driver,
                            });
                        }
                    }
                    if floors[driver] <= landscape.ranges[driver].best {
                        let bounds = Arc::new(self.bounds(landscape, &floors, &cover.caps)?);
                        parts.push(self.part(driver, bounds.clone(), sides));
                        all_bounds.push(bounds);
                    }
                }
            }
        }
        let rows = stream::iter(parts).flatten().boxed();
        Ok((sort::sorted(self.task, rows, &self.rank.order, Some(self.wanted))?, all_bounds))
    }

    fn bounds(&mut self, landscape: &Landscape, floors: &[Place], caps: &[Option<u64>]) -> Result<Bounds> {
        let (mut bounds, mut shown) = (Bounds::default(), Vec::new());
        for (position, (term, range)) in self.rank.terms.iter().zip(&landscape.ranges).enumerate() {
            let (floor, cap, axis) = (floors[position], caps[position], &range.axis);
            let (value, _) = axis.value_at(floor)?;
            for (fragment, best) in term.fragments.iter().zip(&range.fragment_bests) {
                let can_contribute = best.is_some_and(|best| best >= floor);
                let bound = Bound {
                    value: value.clone(),
                    data_type: axis.data_type.clone(),
                    greater_is_better: axis.greater_is_better,
                    cap,
                };
                if !can_contribute || floor > range.worst || cap.is_some() {
                    bounds.by_column.insert(fragment.column, can_contribute.then_some(bound));
                }
                self.fragments_read.extend(can_contribute.then_some(fragment.column));
            }
            if floor > range.worst {
                let (label, op) = (
                    self.task.cx.columns.label(term.column),
                    if axis.greater_is_better { ">=" } else { "<=" },
                );
                shown.push(format!(
                    "{label} {op} {}",
                    array_value_to_string(&axis.array(&[floor])?, 0).unwrap_or_default()
                ));
            }
        }
        let shown =
            if shown.is_empty() { "no bound".to_owned() } else { format!("bounds {}", shown.join(" AND ")) };
        self.task.plan.actual.note(format!("round {}: {shown}", self.number));
        Ok(bounds)
    }

    /// The rows of one input that have no NULL term and lie on the given sides of the corner.
    fn part(&self, input: usize, bounds: Arc<Bounds>, sides: Vec<Side>) -> Batches {
        let terms: Vec<_> = self.rank.terms.iter().map(|term| term.column).collect();
        let directions: Vec<_> = self.rank.terms.iter().map(|term| term.greater_is_better).collect();
        let columns = self.task.plan.input().columns.clone();
        let batches = self.task.input_with(input, Request { bounds: Some(bounds), ..Request::default() });
        let narrowed = batches.map(move |batch| {
            let batch = select(&batch?, &columns)?;
            let values = arrays(&batch, &terms)?;
            let mut kept: Vec<bool> =
                (0..batch.num_rows()).map(|row| values.iter().all(|array| array.is_valid(row))).collect();
            for Side { term, corner, is_better } in &sides {
                let options = SortOptions { descending: directions[*term], nulls_first: false };
                let compare = make_comparator(
                    &normalize_float_zero(&values[*term]),
                    &normalize_float_zero(corner),
                    options,
                )?;
                kept.iter_mut()
                    .enumerate()
                    .for_each(|(row, kept)| *kept &= compare(row, 0).is_lt() == *is_better);
            }
            Ok(filter_record_batch(&batch, &BooleanArray::from(kept))?)
        });
        narrowed.boxed()
    }

    pub fn report(&self) {
        let actual = &self.task.plan.actual;
        let tables = |read_only: bool| {
            let fragments = self.rank.terms.iter().flat_map(|term| &term.fragments);
            let counted =
                fragments.filter(|fragment| !read_only || self.fragments_read.contains(&fragment.column));
            counted.map(|fragment| &fragment.scan.columns).collect::<HashSet<_>>().len() as u64
        };
        actual.count("rounds", self.number);
        actual.count("fragments read", tables(true));
        actual.count("fragments", tables(false));
    }
}

struct Side {
    term: usize,
    corner: arrow::array::ArrayRef,
    is_better: bool,
}
