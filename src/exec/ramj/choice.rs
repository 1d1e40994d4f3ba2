//! The cost model of the paper's section 2.3: what to do with each bucket, in weighted bytes.
//!
//! The paper takes each shipped key to come back. Here the matches are estimated from how full the
//! bucket is, since rows can be much wider than keys, and a key can have many.

use ladle_adapters::Value;

use super::MAX_BUCKETS_PER_QUERY;
use super::grid::{Bucket, Level};
use super::side::Side;
use crate::plan::QUERY_BYTES;
use crate::settings::RamjEstimate;

/// A count in a row, and a label in a condition.
const COUNT_BYTES: f64 = 10.0;
const LABEL_BYTES: f64 = 6.0;
/// What the counts of one bucket's parts take in memory.
const REFINED_BUCKET_BYTES: f64 = 4000.0;
/// Real keys match more often than random ones: at least this share of the sparser side is taken to.
const LEAST_MATCHING: f64 = 0.25;
/// With this many rows for each possible key, a bucket is taken to have them all, as serial numbers do.
/// With fewer, its keys are taken to be random.
const FULL: f64 = 0.9;
/// Interpolation cannot see clusters within a bucket, so finer counts are always credited with this
/// share of its cost. That bounds what they can waste, too.
const HIDDEN_SAVING: f64 = 1.0 / 16.0;
const HIDDEN_TEXT_SAVING: f64 = 1.0 / 8.0;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Join,
    /// Reads this side, and sends its keys to the other.
    Ship(usize),
    Refine,
}

impl Action {
    pub const ALL: [Self; 4] = [Self::Join, Self::Ship(0), Self::Ship(1), Self::Refine];
}

/// A bucket, or a guess at a part of one.
#[derive(Clone, Copy)]
struct Size {
    rows: [f64; 2],
    keys: [f64; 2],
    room: f64,
}

pub(super) struct Chooser<'a> {
    pub sides: &'a [Side<'a>; 2],
    pub estimate: RamjEstimate,
}

impl Chooser<'_> {
    /// For the one bucket of all keys. As in the paper, it is always cut if it can be.
    pub fn for_whole(&self, level: &Level) -> Vec<Action> {
        match &level.buckets[..] {
            [whole] if !whole.cuts().is_empty() => vec![Action::Refine],
            _ => self.for_level(level, 0.0, false),
        }
    }

    /// An action for each bucket. Their parents would have cost `cost_before` without this level.
    pub fn for_level(&self, level: &Level, cost_before: f64, may_refine: bool) -> Vec<Action> {
        let last_saving = (1.0 - self.cost_as_they_are(&level.buckets) / cost_before.max(1.0)).max(0.0);
        let queries = self.weighted(|_| QUERY_BYTES);
        let costs_of = |bucket: &Bucket| {
            let mut costs = Action::ALL.map(|action| match action {
                Action::Refine if may_refine => self.refining(level, bucket, last_saving),
                _ if self.load(action, bucket) > 1.0 => f64::INFINITY,
                // Each time that memory fills, the queries are sent again.
                _ => self.cost(action, &self.size(bucket)) + self.load(action, bucket) * queries,
            });
            // It fits nowhere and cannot be split. A merge holds the least of it.
            if costs.iter().all(|cost| cost.is_infinite()) {
                costs[0] = 0.0;
            }
            costs
        };
        let costs: Vec<[f64; 4]> = level.buckets.iter().map(costs_of).collect();
        // Each action in use costs its queries once, so one that saves less than that is left out.
        let best = |costs: &[f64; 4], used: usize| {
            (0..4)
                .filter(|action| (used >> action) & 1 == 1)
                .min_by(|a, b| costs[*a].total_cmp(&costs[*b]))
                .unwrap_or(0)
        };
        let total = |used: usize| {
            f64::from(used.count_ones()) * queries
                + costs.iter().map(|costs| costs[best(costs, used)]).sum::<f64>()
        };
        let used = (1..16).min_by(|a, b| total(*a).total_cmp(&total(*b))).unwrap_or(1);
        costs.iter().map(|costs| Action::ALL[best(costs, used)]).collect()
    }

    /// Cuts an action's buckets into batches that each fit a query, and in memory.
    pub fn batches(&self, action: Action, buckets: Vec<Bucket>) -> Vec<Vec<Bucket>> {
        let (mut batches, mut load) = (Vec::<Vec<Bucket>>::new(), 0.0);
        for bucket in buckets {
            let own = self.load(action, &bucket);
            load += own;
            match batches.last_mut().filter(|batch| load <= 1.0 && batch.len() < MAX_BUCKETS_PER_QUERY) {
                Some(batch) => batch.push(bucket),
                None => {
                    batches.push(vec![bucket]);
                    load = own;
                }
            }
        }
        batches
    }

    pub fn cost_as_they_are(&self, buckets: &[Bucket]) -> f64 {
        buckets.iter().map(|bucket| self.cheapest(&self.size(bucket))).sum()
    }

    /// The share of the memory bound that the action needs for the bucket.
    fn load(&self, action: Action, bucket: &Bucket) -> f64 {
        let held = |position: usize| {
            let side = &self.sides[position];
            let keys = bucket.keys[position].filter(|_| side.reads_distinct_keys());
            keys.unwrap_or(bucket.rows[position]) as f64 / side.capacity()
        };
        match action {
            Action::Join => (0..2).filter(|side| !self.sides[*side].plan.sorts).map(held).fold(0.0, f64::max),
            Action::Ship(from) => held(from),
            Action::Refine => REFINED_BUCKET_BYTES / self.sides[0].memory.max(1) as f64,
        }
    }

    fn weighted(&self, bytes: impl Fn(usize) -> f64) -> f64 {
        (0..2).map(|side| self.sides[side].plan.weight * bytes(side)).sum()
    }

    fn size(&self, bucket: &Bucket) -> Size {
        let (rows, room) = (bucket.rows.map(|rows| rows as f64), bucket.room);
        let keys = [0, 1].map(|side| {
            let guessed = match rows[side] / room {
                0.0 => rows[side],
                FULL.. => room,
                fill => -room * (-fill).exp_m1(),
            };
            let counted = bucket.keys[side].map_or(guessed, |keys| keys as f64);
            counted.min(rows[side] / self.sides[side].plan.least_rows as f64)
        });
        Size { rows, keys, room }
    }

    fn cheapest(&self, size: &Size) -> f64 {
        Action::ALL.map(|action| self.cost(action, size)).into_iter().fold(f64::INFINITY, f64::min)
    }

    /// Equations (1) and (2), with late projection.
    fn cost(&self, action: Action, size: &Size) -> f64 {
        let [left, right] = size.keys;
        let matches = (left * right / size.room).max(LEAST_MATCHING * left.min(right)).min(left.min(right));
        let matched_rows = |position: usize| {
            let side = &self.sides[position];
            let is_grouped = side.plan.is_grouped_by_key(side.scan);
            let rows_per_key =
                if is_grouped { 1.0 } else { size.rows[position] / size.keys[position].max(1e-9) };
            matches * rows_per_key * side.plan.row_bytes
        };
        let read = |position: usize| {
            let side = &self.sides[position];
            let rows = if side.reads_distinct_keys() { size.keys[position] } else { size.rows[position] };
            let later = if side.plan.late {
                matches * side.plan.listed_key_bytes + matched_rows(position)
            } else {
                0.0
            };
            LABEL_BYTES + rows * side.plan.first_bytes() + later
        };
        match action {
            Action::Join => self.weighted(read),
            Action::Ship(from) => self.weighted(|side| match side == from {
                true => read(side),
                false => size.keys[from] * self.sides[side].plan.listed_key_bytes + matched_rows(side),
            }),
            Action::Refine => f64::INFINITY,
        }
    }

    /// Equations (3) and (4).
    fn refining(&self, level: &Level, bucket: &Bucket, last_saving: f64) -> f64 {
        let cuts = bucket.cuts();
        let Some(&(axis, parts)) = cuts.first() else { return f64::INFINITY };
        let cells: f64 = cuts.iter().map(|(_, parts)| parts).product();
        let counts =
            self.weighted(|side| LABEL_BYTES + cells * (self.sides[side].plan.key_bytes + COUNT_BYTES));
        if self.estimate == RamjEstimate::Optimistic {
            return counts;
        }
        let size = self.size(bucket);
        let afterwards = match bucket.label[axis] {
            Value::Int(quotient) => {
                let [left, right] = [0, 1].map(|side| {
                    let beside = |step| neighbour(level, bucket, axis, quotient + step, side);
                    shares(beside(-1), size.rows[side], beside(1), parts as usize)
                });
                let part = |(left, right): (&f64, &f64)| self.part(&size, [*left, *right], parts);
                left.iter().zip(&right).map(part).sum()
            }
            // A text's neighbours say nothing of its next character, but the last level may.
            _ => self.cheapest(&size) * (1.0 - (last_saving / 2.0).max(HIDDEN_TEXT_SAVING)),
        };
        counts + afterwards.min(self.cheapest(&size) * (1.0 - HIDDEN_SAVING))
    }

    /// The cost of one of a bucket's equal parts, which has these shares of its rows.
    fn part(&self, whole: &Size, shares: [f64; 2], parts: f64) -> f64 {
        let of = |counts: [f64; 2]| [counts[0] * shares[0], counts[1] * shares[1]];
        let size = Size { rows: of(whole.rows), keys: of(whole.keys), room: whole.room / parts };
        let is_too_light = |side: usize| {
            let least = self.sides[side].plan.least_rows;
            least > 1 && size.rows[side] < least as f64
        };
        if is_too_light(0) || is_too_light(1) { 0.0 } else { self.cheapest(&size) }
    }
}

/// A side's rows in the bucket beside this one. One that neither source counted may not have been
/// asked about, and is taken to be like this one.
fn neighbour(level: &Level, bucket: &Bucket, axis: usize, quotient: i128, side: usize) -> f64 {
    let mut label = bucket.label.clone();
    label[axis] = Value::Int(quotient);
    match level.tallies[side].get(&label) {
        Some(tally) => tally.rows as f64,
        None if level.tallies[1 - side].contains_key(&label) => 0.0,
        None => bucket.rows[side] as f64,
    }
}

/// Spreads a bucket's rows over its parts, along the lines from its middle to its neighbours' middles.
fn shares(before: f64, own: f64, after: f64, parts: usize) -> Vec<f64> {
    let weight = |part: usize| {
        let offset = (part as f64 + 0.5) / parts as f64 - 0.5;
        own + (if offset < 0.0 { before } else { after } - own) * offset.abs()
    };
    let total: f64 = (0..parts).map(weight).sum();
    (0..parts).map(|part| weight(part) / total).collect()
}
