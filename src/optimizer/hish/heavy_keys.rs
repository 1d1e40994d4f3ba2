//! The keys of a join that histograms list, and their rows in each input.
//!
//! The plan's own histograms have followed every filter and join, but may rest on a small sample. That misses keys
//! whose product is heavy though neither side of it is. So a key that is a stored column also gets an end-biased
//! histogram of that column, and the larger estimate counts. One that is too large only spreads a key needlessly.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::Array;
use datafusion::logical_expr::Expr;
use ladle_adapters::{Expr as SourceExpr, Value};

use crate::error::Result;
use crate::plan::{ColumnId, Columns, Join, JoinKind, Node, Plan, Scan, estimate, exprs};
use crate::report::Report;
use crate::statistics::{array_of, load_end_biased};
use crate::stats::{Histogram, MAX_BUCKETS};

/// With fewer partitions, a key that matters shows in any sample.
const LEAST_PARTITIONS: usize = 4;
/// A scan that keeps less of its table is not worth a sample of that, and may not resemble it.
const LEAST_KEPT: f64 = 0.1;
/// For a key of several parts, each of the heaviest so far meets each frequent value of the next part.
const MOST_COMBINED: usize = 32;
/// A sample alone makes no value seem so many times as frequent as the average.
const STANDS_OUT: f64 = 50.0;

pub(super) struct Listed {
    pub key: Vec<Value>,
    pub rows: [f64; 2],
}

impl Listed {
    /// The paper's W(d). In memory, a row costs about the same to build, to probe and to emit.
    pub fn load(&self, join: &Join) -> f64 {
        let [left, right] = self.rows;
        let result = match join.kind {
            JoinKind::Inner => left * right,
            JoinKind::Left => left * right.max(1.0),
            _ => left,
        };
        left + right + result
    }
}

/// End-biased ones, by the column of a scan.
#[derive(Default)]
pub(super) struct Histograms(HashMap<ColumnId, Arc<Histogram>>);

/// What is known of one part of a key in one input.
struct Frequencies<'a> {
    planned: Option<&'a Histogram>,
    /// Each with the share of the input's rows that it describes.
    stored: Vec<(&'a Histogram, f64)>,
    average: f64,
}

impl Histograms {
    pub async fn load_for(
        &mut self,
        plan: &Plan,
        join: &Join,
        partitions: usize,
        report: &Report,
    ) -> Result<()> {
        let mut wanted = Vec::new();
        for input in (0..2).filter(|_| partitions >= LEAST_PARTITIONS) {
            wanted.extend(join.key_of(input).iter().flat_map(|part| origins(&plan.inputs[input], part)));
        }
        for Origin { scan, id, .. } in wanted {
            let Some(&SourceExpr::Column { table, column }) = scan.source_expr(id) else { continue };
            let (rows, traffic) = (scan.table_rows[table], report.meter(&scan.source.name).traffic.clone());
            if scan.estimate.rows >= LEAST_KEPT * rows {
                let loaded =
                    load_end_biased(&scan.source, &scan.query.tables[table], column, rows, &traffic).await?;
                self.0.extend(loaded.map(|histogram| (id, histogram)));
            }
        }
        Ok(())
    }

    /// That of the most skewed part of an input's key.
    pub fn skew(&self, plan: &Plan, join: &Join, input: usize) -> f64 {
        let of_part = |part| {
            let Frequencies { planned, stored, .. } = self.frequencies(&plan.inputs[input], part);
            let telling = stored
                .into_iter()
                .map(|(own, _)| own)
                .filter(|own| own.top_fraction() * own.distinct() > STANDS_OUT);
            planned.into_iter().chain(telling).map(Histogram::skew).fold(0.0, f64::max)
        };
        join.key_of(input).iter().map(of_part).fold(0.0, f64::max)
    }

    /// The heaviest first. The parts of a key are taken to be independent.
    pub fn listed_keys(&self, plan: &Plan, join: &Join, columns: &Columns) -> Vec<Listed> {
        let mut keys = vec![Listed { key: Vec::new(), rows: [0, 1].map(|input| plan.inputs[input].rows()) }];
        for (left, right) in &join.keys {
            let sides = [self.frequencies(&plan.inputs[0], left), self.frequencies(&plan.inputs[1], right)];
            let mut frequent: Vec<_> = sides.iter().flat_map(Frequencies::listed).collect();
            frequent.sort_unstable();
            frequent.dedup();
            keys.truncate(MOST_COMBINED);
            let longer = frequent.into_iter().flat_map(|value| {
                let shares = sides.each_ref().map(|side| side.share_of(value));
                keys.iter().map(move |Listed { key, rows }| Listed {
                    key: key.iter().chain([value]).cloned().collect(),
                    rows: [rows[0] * shares[0], rows[1] * shares[1]],
                })
            });
            keys = longer.collect();
            keys.sort_by(|a, b| b.load(join).total_cmp(&a.load(join)));
            keys.truncate(MAX_BUCKETS);
            let data_type = columns.type_of(left);
            keys.retain(|listed| {
                array_of(listed.key.last().into_iter(), &data_type).is_some_and(|array| array.is_valid(0))
            });
        }
        keys
    }

    fn frequencies<'a>(&'a self, input: &'a Plan, part: &Expr) -> Frequencies<'a> {
        let stored = origins(input, part)
            .into_iter()
            .filter_map(|origin| Some((&**self.0.get(&origin.id)?, origin.share)));
        let ids: Vec<_> = exprs::columns_of(part).iter().map(|id| id.0).collect();
        Frequencies {
            planned: estimate::column(part).and_then(|id| input.estimate.histogram(id)),
            stored: stored.collect(),
            average: 1.0 / input.estimate.distinct(&ids).max(1.0),
        }
    }
}

impl<'a> Frequencies<'a> {
    fn listed(&self) -> impl Iterator<Item = &'a Value> {
        let histograms = self.stored.iter().map(|(histogram, _)| *histogram).chain(self.planned);
        // Many fragments must not make many times as many candidates.
        let least = if self.stored.len() > 1 { 1.0 / MAX_BUCKETS as f64 } else { 0.0 };
        histograms
            .flat_map(Histogram::common)
            .filter(move |(_, share)| *share >= least)
            .map(|(value, _)| value)
    }

    fn share_of(&self, value: &Value) -> f64 {
        let stored: f64 =
            self.stored.iter().map(|(histogram, share)| share * histogram.share_of(value)).sum();
        stored.max(self.planned.map_or(self.average, |histogram| histogram.share_of(value)))
    }
}

/// A column of a scan that gives this share of a plan's rows their value.
struct Origin<'a> {
    scan: &'a Scan,
    id: ColumnId,
    share: f64,
}

/// None if `part` is computed, or has been grouped or filtered by.
fn origins<'a>(plan: &'a Plan, part: &Expr) -> Vec<Origin<'a>> {
    let Some(id) = estimate::column(part).map(ColumnId) else { return Vec::new() };
    match &plan.node {
        Node::Scan(scan) => {
            let is_tested = |stored| scan.query.filters.iter().any(|filter| mentions(filter, stored));
            let is_as_stored = scan.query.group_by.is_none()
                && scan.source_expr(id).is_some_and(|stored| !is_tested(stored));
            is_as_stored.then_some(Origin { scan, id, share: 1.0 }).into_iter().collect()
        }
        Node::Union { output, branches, .. } => {
            let Some(position) = output.iter().position(|own| *own == id) else { return Vec::new() };
            let of_each = plan.inputs.iter().zip(branches).flat_map(|(input, columns)| {
                let share = input.rows() / plan.rows().max(1.0);
                origins(input, &columns[position].expr())
                    .into_iter()
                    .map(move |origin| Origin { share: origin.share * share, ..origin })
            });
            of_each.collect()
        }
        Node::Extend(definitions)
            if let Some((_, defined)) = definitions.iter().find(|(own, _)| *own == id) =>
        {
            origins(plan.input(), defined)
        }
        Node::Filter(conditions) if conditions.iter().any(|test| exprs::columns_of(test).contains(&id)) => {
            Vec::new()
        }
        Node::Extend(_) | Node::Filter(_) | Node::Join(_) | Node::Shuffle(_) | Node::Gather(_) => plan
            .inputs
            .iter()
            .find(|input| input.columns.contains(&id))
            .map_or_else(Vec::new, |input| origins(input, part)),
        _ => Vec::new(),
    }
}

/// A test for NULL leaves the other values as they were.
fn mentions(filter: &SourceExpr, column: &SourceExpr) -> bool {
    !matches!(filter, SourceExpr::IsNull(_))
        && (filter == column || filter.operands().into_iter().any(|operand| mentions(operand, column)))
}
