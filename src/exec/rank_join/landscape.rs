//! The score over the range of its terms, and the bounds that a wanted score puts on them.
//!
//! Bounds come from evaluating the query's own score expression, so they round as it does.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, make_comparator};
use arrow::compute::{SortOptions, cast};
use arrow::datatypes::{DataType, Float64Type, i256};
use arrow::record_batch::RecordBatch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::utils::normalize_float_zero;
use datafusion::logical_expr::Expr;
use futures::{StreamExt, TryStreamExt, stream};
use ladle_adapters::Expr as SourceExpr;

use super::axis::{Axis, Place};
use super::extremes::{self, Extremes};
use super::round::Cover;
use crate::error::Result;
use crate::exec::Task;
use crate::exec::batches::{assemble, select};
use crate::exec::context::Compiled;
use crate::exec::union::MAX_AT_ONCE;
use crate::plan::{ColumnId, Fragment, RankJoin, Term};
use crate::settings::RankAccess;
use crate::statistics;
use crate::stats::{Access, Bin, Grid, Ladder, Profile, Proposal, for_each_combination};

/// The most combinations of bins that are scored.
const MAX_CELLS: f64 = 5_000.0;
/// How many values each step of the search for a bound tries.
const PROBES: i128 = 64;

pub(super) enum Survey<'a> {
    NoRows,
    Unbounded(&'static str),
    Mapped(Box<Landscape<'a>>),
}

/// The rows that are wanted: those that score better than this, and perhaps those that tie with it.
pub(super) struct Threshold {
    pub score: ArrayRef,
    pub with_ties: bool,
}

/// One term's values.
pub(super) struct Range {
    pub axis: Axis,
    pub best: Place,
    pub worst: Place,
    /// The best of each fragment. `None` if it has no rows.
    pub fragment_bests: Vec<Option<Place>>,
}

pub(super) struct Landscape<'a> {
    task: &'a Task,
    rank: &'a RankJoin,
    pub ranges: Vec<Range>,
    ladders: Vec<Ladder>,
    columns: Vec<ColumnId>,
    score: Compiled,
    /// The score of each combination of bins: exactly, and as numbers of which the greater is better.
    cell_scores: ArrayRef,
    cell_numbers: Vec<f64>,
}

impl<'a> Landscape<'a> {
    pub async fn survey(task: &'a Task, rank: &'a RankJoin) -> Result<Survey<'a>> {
        let mut probes = Vec::new();
        for term in &rank.terms {
            for fragment in &term.fragments {
                probes.push(probe(task, term, fragment));
            }
        }
        let mut found = stream::iter(probes).buffered(MAX_AT_ONCE).try_collect::<Vec<_>>().await?.into_iter();
        let bins_per_term = MAX_CELLS.powf(1.0 / rank.terms.len() as f64) as usize;
        let (mut ranges, mut ladders) = (Vec::new(), Vec::new());
        for term in &rank.terms {
            let Some(fragments) = found.by_ref().take(term.fragments.len()).collect::<Option<Vec<_>>>()
            else {
                return Ok(Survey::Unbounded(
                    "a column of the score holds NaN, an infinity or over 38 digits",
                ));
            };
            let spans = fragments.iter().filter_map(|fragment| fragment.span);
            let (Some(worst), Some(best)) =
                (spans.clone().map(|span| span.0).min(), spans.map(|span| span.1).max())
            else {
                return Ok(Survey::NoRows);
            };
            let fragment_bests =
                fragments.iter().map(|fragment| fragment.span.map(|(_, best)| best)).collect();
            ladders.push(Ladder::new(
                fragments.into_iter().flat_map(|fragment| fragment.bins).collect(),
                bins_per_term,
            ));
            ranges.push(Range { axis: axis_of(task, term), best, worst, fragment_bests });
        }
        let columns: Vec<_> = rank.terms.iter().map(|term| term.column).collect();
        let score = task.cx.compile([&rank.order[0].expr], &columns)?;
        let cell_scores = arrow::array::new_empty_array(&DataType::Null);
        let mut landscape =
            Self { task, rank, ranges, ladders, columns, score, cell_scores, cell_numbers: Vec::new() };
        // An error at a corner is no error of the query: no row may have all its terms at their extremes.
        Ok(match landscape.is_monotone() {
            Ok(true) => {
                landscape.score_cells()?;
                Survey::Mapped(Box::new(landscape))
            }
            Ok(false) => Survey::Unbounded("a factor of the score can be negative, or a part of it infinite"),
            Err(_) => Survey::Unbounded("the score cannot be computed at the extremes of its columns"),
        })
    }

    /// Every part of a monotone score lies between its values at the best and the worst corner.
    fn is_monotone(&self) -> Result<bool> {
        let corners =
            self.batch(&self.ranges.iter().map(|range| vec![range.best, range.worst]).collect::<Vec<_>>())?;
        let holds = |exprs: &[Expr], test: fn(f64) -> bool| -> Result<bool> {
            let values = self.task.cx.compile(exprs, &self.columns)?.evaluate(&corners)?;
            Ok(values.iter().map(numbers).collect::<Result<Vec<_>>>()?.concat().into_iter().all(test))
        };
        let mut parts = Vec::new();
        let _ = self.rank.order[0].expr.apply(|part| {
            parts.push(part.clone());
            Ok(TreeNodeRecursion::Continue)
        });
        Ok(holds(&parts, f64::is_finite)? && holds(&self.rank.not_negative, |value| value >= 0.0)?)
    }

    fn score_cells(&mut self) -> Result<()> {
        let places: Vec<Vec<_>> = (0..self.ladders.len())
            .map(|term| (0..self.ladders[term].bins.len()).map(|bin| self.place_of_bin(term, bin)).collect())
            .collect();
        let mut cells = vec![Vec::new(); places.len()];
        for_each_combination(&places.iter().map(Vec::len).collect::<Vec<_>>(), |bins| {
            bins.iter().enumerate().for_each(|(term, &bin)| cells[term].push(places[term][bin]));
        });
        self.cell_scores = self.scores_of(&self.batch(&cells)?)?;
        let sign = if self.rank.order[0].asc { -1.0 } else { 1.0 };
        self.cell_numbers = numbers(&self.cell_scores)?.into_iter().map(|score| sign * score).collect();
        Ok(())
    }

    fn place_of_bin(&self, term: usize, bin: usize) -> Place {
        let (range, bins) = (&self.ranges[term], &self.ladders[term].bins);
        match bin {
            0 => range.best,
            _ if bin + 1 == bins.len() => range.worst,
            _ => range.axis.place_near(bins[bin].value).clamp(range.worst, range.best),
        }
    }

    fn grid(&self) -> Grid<'_> {
        Grid { ladders: &self.ladders, scores: &self.cell_numbers, join_rows: self.rank.join_rows }
    }

    /// A score that about `wanted` rows reach, and what to fetch for it. `None` if that is everything.
    pub fn propose(&self, wanted: f64) -> Result<Option<(Threshold, Cover)>> {
        let Some((access, Proposal { cell, depths })) = self.best_proposal(wanted) else {
            return Ok(None);
        };
        let actual = &self.task.plan.actual;
        actual.note(if access == Access::Symmetric {
            "bins read symmetrically"
        } else {
            "bins read by HRJN*"
        });
        actual.count("bins", depths.iter().sum::<usize>() as u64);
        let threshold = Threshold { score: self.cell_scores.slice(cell, 1), with_ties: true };
        let Some(mut floors) = self.floors(&threshold)? else {
            return Ok(None);
        };
        let mut caps = Vec::new();
        for (term, &depth) in depths.iter().enumerate() {
            if access == Access::Symmetric {
                floors[term] = floors[term].min(self.place_of_bin(term, depth - 1));
            }
            // A huge tie, or a stale histogram, must not make a mere proposal fetch a table.
            let cap = 4.0 * self.ladders[term].rows_in(depth) + 100.0;
            caps.push((cap < self.ladders[term].rows() / 2.0).then_some(cap as u64));
        }
        let mut cover = self.cheapest_cover(&threshold, floors, caps)?;
        if let Some(rows) = self.rows_to_scout(&cover, wanted) {
            cover.caps[cover.driver] = Some(rows);
        }
        Ok(Some((threshold, cover)))
    }

    /// Histograms are vague about a far tail. Where only an indexed driver has a bound, its first few
    /// rows tell the k-th score better, and the round that then follows is cheap.
    fn rows_to_scout(&self, cover: &Cover, wanted: f64) -> Option<u64> {
        let within = |term: usize| {
            self.ladders[term].rows_down_to(self.ranges[term].axis.number_at(cover.floors[term]))
        };
        let mut others = (0..self.ladders.len()).filter(|term| *term != cover.driver);
        let rows =
            50.0 + 5.0 * wanted * (self.ladders[cover.driver].rows() / self.rank.join_rows.max(1.0)).max(1.0);
        let pays = cover.corner.is_none()
            && cover.caps[cover.driver].is_none_or(|cap| cap as f64 > rows)
            && within(cover.driver) > 4.0 * rows
            && others.all(|term| 2.0 * within(term) > self.ladders[term].rows())
            && self.rank.terms[cover.driver].fragments.iter().all(extremes::has_index);
        pays.then_some(rows as u64)
    }

    /// Symmetric access reads further, so it is less often short. It is taken when that is nearly free.
    fn best_proposal(&self, wanted: f64) -> Option<(Access, Proposal)> {
        let by = |access| Some((access, self.grid().propose(wanted, access)?));
        match self.task.cx.statement.settings.rank_access {
            RankAccess::Symmetric => by(Access::Symmetric),
            RankAccess::Hrjn => by(Access::MostPromising),
            RankAccess::Auto => {
                let (symmetric, promising) = (by(Access::Symmetric)?, by(Access::MostPromising)?);
                let rows = |proposal: &Proposal| {
                    self.ladders
                        .iter()
                        .zip(&proposal.depths)
                        .map(|(ladder, &depth)| ladder.rows_in(depth))
                        .collect::<Vec<_>>()
                };
                let nearly_free =
                    rows(&symmetric.1).iter().zip(rows(&promising.1)).all(|(more, less)| *more <= 1.1 * less);
                Some(if nearly_free { symmetric } else { promising })
            }
        }
    }

    /// What to fetch so that no row which reaches `threshold` is missed. `None` if none can.
    pub fn cover(&self, threshold: &Threshold) -> Result<Option<Cover>> {
        let floors = self.floors(threshold)?;
        floors.map(|floors| self.cheapest_cover(threshold, floors, vec![None; self.ranges.len()])).transpose()
    }

    pub fn covers_everything(&self, cover: &Cover) -> bool {
        cover.corner.is_none()
            && cover.floors.iter().zip(&self.ranges).all(|(floor, range)| *floor <= range.worst)
    }

    /// Where a score is `greatest(x, y)`, or both terms have long tails, neither floor is selective.
    /// But a row that beats a corner's score beats it in some term, and few rows of each term do.
    fn cheapest_cover(
        &self,
        threshold: &Threshold,
        floors: Vec<Place>,
        caps: Vec<Option<u64>>,
    ) -> Result<Cover> {
        let rows_from = |term: usize, place: Place| {
            self.ladders[term].rows_down_to(self.ranges[term].axis.number_at(place))
        };
        let within =
            |term: usize| rows_from(term, floors[term]).min(caps[term].map_or(f64::MAX, |cap| cap as f64));
        let terms = 0..floors.len();
        let driver = terms.clone().min_by(|&a, &b| within(a).total_cmp(&within(b))).unwrap_or(0);
        let reaching = self.reach(&self.cell_scores, threshold)?;
        let depths = std::iter::successors(Some(1.0), |rows| Some(rows * 1.5))
            .take_while(|rows| 2.0 * rows * (floors.len() as f64) < within(driver));
        let mut corners = depths
            .map(|rows| self.ladders.iter().map(|ladder| ladder.depth_for(rows) - 1).collect::<Vec<_>>());
        Ok(
            match corners
                .find(|bins| !reaching.value(self.grid().cell(bins.iter().copied())))
                .filter(|_| floors.len() > 1)
            {
                Some(bins) => {
                    let corner = terms.map(|term| self.place_of_bin(term, bins[term])).collect();
                    Cover { caps: vec![None; floors.len()], floors, driver, corner: Some(corner) }
                }
                None => Cover { floors, caps, driver, corner: None },
            },
        )
    }

    /// For each term, its worst value that reaches `threshold` when all others are at their best.
    fn floors(&self, threshold: &Threshold) -> Result<Option<Vec<Place>>> {
        let mut floors = Vec::new();
        for (term, range) in self.ranges.iter().enumerate() {
            let (mut low, mut high) = (range.worst, range.best);
            loop {
                let step = ((high - low) / i256::from_i128(PROBES)).max(i256::ONE);
                let mut probes: Vec<_> = std::iter::successors(Some(low), |place| Some(*place + step))
                    .take_while(|place| *place < high)
                    .collect();
                probes.push(high);
                let column = |(other, range): (usize, &Range)| {
                    if other == term { probes.clone() } else { vec![range.best; probes.len()] }
                };
                let scores = self.scores_of(
                    &self.batch(&self.ranges.iter().enumerate().map(column).collect::<Vec<_>>())?,
                )?;
                match self.reach(&scores, threshold)?.values().set_indices().next() {
                    None => return Ok(None),
                    Some(0) => break floors.push(low),
                    Some(first) => (low, high) = (probes[first - 1] + i256::ONE, probes[first]),
                }
            }
        }
        Ok(Some(floors))
    }

    fn batch(&self, places: &[Vec<Place>]) -> Result<RecordBatch> {
        let arrays = self.ranges.iter().zip(places).map(|(range, places)| range.axis.array(places));
        assemble(self.task.cx.columns.schema(&self.columns), arrays.collect::<Result<_>>()?, places[0].len())
    }

    pub fn scores_of(&self, rows: &RecordBatch) -> Result<ArrayRef> {
        Ok(self.score.evaluate(&select(rows, &self.columns)?)?.remove(0))
    }

    /// Which of these scores reach the threshold.
    pub fn reach(&self, scores: &ArrayRef, threshold: &Threshold) -> Result<BooleanArray> {
        let options = SortOptions { descending: !self.rank.order[0].asc, nulls_first: false };
        let compare =
            make_comparator(&normalize_float_zero(scores), &normalize_float_zero(&threshold.score), options)?;
        Ok((0..scores.len())
            .map(|row| Some(compare(row, 0).is_lt() || (threshold.with_ties && compare(row, 0).is_eq())))
            .collect())
    }
}

struct Probed {
    /// The worst and the best place. `None` if it has no rows.
    span: Option<(Place, Place)>,
    bins: Vec<Bin>,
}

fn axis_of(task: &Task, term: &Term) -> Axis {
    Axis {
        data_type: task.cx.columns.data_type(term.column).clone(),
        greater_is_better: term.greater_is_better,
    }
}

/// `None` if no bound can be put on the fragment's values.
async fn probe(task: &Task, term: &Term, fragment: &Fragment) -> Result<Option<Probed>> {
    let (axis, scan, statement) = (axis_of(task, term), &fragment.scan, &task.cx.statement);
    let ends = match extremes::prove(statement, fragment).await? {
        Extremes::Empty => return Ok(Some(Probed { span: None, bins: Vec::new() })),
        Extremes::Known(least, greatest) => axis.place_of(&least).zip(axis.place_of(&greatest)),
        Extremes::Unusable => None,
    };
    let Some((worst, best)) = ends.map(|(a, b)| (a.min(b), a.max(b))) else {
        return Ok(None);
    };
    let keyed = match (fragment.key, scan.source_expr(fragment.column)) {
        (Some(key), Some(SourceExpr::Column { column, .. })) => {
            let traffic = &statement.report.meter(&scan.source.name).traffic;
            Some(statistics::load_keyed(&scan.source, &scan.query.tables[0], (key, *column), traffic).await?)
        }
        _ => None,
    };
    let histogram = scan.estimate.histogram(fragment.column.0);
    let quantile = |share: f64| {
        axis.number_of(&histogram?.quantile(if term.greater_is_better { 1.0 - share } else { share })?)
    };
    let profile = Profile {
        rows: scan.estimate.rows * (1.0 - histogram.map_or(0.0, |histogram| histogram.null_fraction())),
        best: axis.number_at(best),
        worst: axis.number_at(worst),
        quantile: &quantile,
        keyed: keyed.as_deref().map(|histogram| (histogram, term.greater_is_better)),
    };
    Ok(Some(Probed { span: Some((worst, best)), bins: profile.bins() }))
}

/// NULL becomes NaN.
fn numbers(array: &ArrayRef) -> Result<Vec<f64>> {
    let array = match array.data_type() {
        DataType::Date32 => cast(array, &DataType::Int32)?,
        DataType::Timestamp(..) => cast(array, &DataType::Int64)?,
        _ => array.clone(),
    };
    Ok(cast(&array, &DataType::Float64)?
        .as_primitive::<Float64Type>()
        .iter()
        .map(|number| number.unwrap_or(f64::NAN))
        .collect())
}
