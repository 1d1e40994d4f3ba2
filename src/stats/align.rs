//! Matches the values of two histograms, for a join on equality.
//!
//! Buckets are first cut at each other's ends. A range that holds the fractions `l` and `r` of the
//! two sides' rows then matches `l * r / d` of all pairs, where `d` is the greater of the two sides'
//! distinct counts *in that range*.

use std::cmp::Ordering;

use ladle_adapters::Value;

use super::histogram::{Bucket, Mass, Traits};
use super::{Histogram, axis, chance, share};

/// Two columns that are not keys, and fill this share of a range of whole numbers, are taken to
/// refer independently to a key that fills it. Otherwise one's values are taken to be among the other's.
const DENSE: f64 = 0.2;

/// One side of a match.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub histogram: &'a Histogram,
    /// The share of the histogram's distinct values that still have a row.
    pub present: f64,
    /// The rows that the histogram was made of.
    pub rows: f64,
}

impl Side<'_> {
    /// A common value with less than one row may not be there at all.
    fn listed(&self, fraction: f64) -> Mass {
        Mass { fraction, distinct: chance(fraction * self.rows * (1.0 + 1e-9)), pool: 1.0 }
    }
}

/// What the histogram of a match counts.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Counting {
    Pairs,
    LeftRows,
}

pub(super) struct Alignment {
    /// The share of all pairs of rows that match.
    pub selectivity: f64,
    /// The share of the left rows, and of the right rows, that have a match.
    pub matched: [f64; 2],
    /// The matching values.
    pub histogram: Histogram,
}

pub(super) fn align(left: Side, right: Side, counting: Counting) -> Alignment {
    if right.histogram.bounds().is_some_and(|(value, _)| !left.histogram.can_place(value)) {
        let (a, b) = (left.histogram.without_values(), right.histogram.without_values());
        return align(Side { histogram: &a, ..left }, Side { histogram: &b, ..right }, counting);
    }
    let (a, b) = (left.histogram.traits, right.histogram.traits);
    let traits = Traits {
        discrete: a.discrete && b.discrete,
        keyed: a.keyed || b.keyed,
        guessed: a.guessed && b.guessed,
        ..a
    };
    let result = Alignment { selectivity: 0.0, matched: [0.0; 2], histogram: Histogram::empty(traits) };
    let mut matcher = Matcher { sides: [left, right], counting, result };
    matcher.run();
    let mut result = matcher.result;
    result.histogram.normalize();
    result.histogram.coarsen();
    Alignment { selectivity: chance(result.selectivity), matched: result.matched.map(chance), ..result }
}

struct Matcher<'a> {
    sides: [Side<'a>; 2],
    counting: Counting,
    result: Alignment,
}

/// A bucket of one side, or all its uncommon values where either side has no buckets.
struct Region {
    mass: Mass,
    room: Option<f64>,
    /// How many of the other side's common values are looked for here.
    visitors: f64,
    /// The other side's pool of uncommon values here.
    rivals: f64,
}

/// A value that is common on at least one side.
enum Listed {
    Both([f64; 2]),
    One { side: usize, fraction: f64, other_region: usize },
}

impl<'a> Matcher<'a> {
    fn run(&mut self) {
        let histograms = self.sides.map(|side| side.histogram);
        let placed = histograms.iter().all(|histogram| histogram.unplaced.fraction == 0.0);
        let mut regions = histograms.map(|histogram| {
            let region = |mass, room| Region { mass, room, visitors: 0.0, rivals: 0.0 };
            match placed {
                true => histogram.buckets.iter().map(|bucket| region(bucket.mass, bucket.room())).collect(),
                false => vec![region(histogram.uncommon(), None)],
            }
        });
        let listed = self.list_common(&mut regions);
        if placed {
            self.match_buckets(&mut regions);
        } else {
            self.result.histogram.unplaced = self.match_parts(&mut regions, [(0, 1.0, 1.0); 2], None);
        }
        for (value, listed) in listed {
            let masses = match listed {
                Listed::Both(fractions) => [0, 1].map(|side| self.sides[side].listed(fractions[side])),
                Listed::One { side, fraction, other_region } => {
                    let region = &regions[1 - side][other_region];
                    let pool = self.pool(region.mass.pool.max(region.visitors + region.rivals), region.room);
                    let mut masses = [region.mass.part(1.0 / pool.max(1.0)); 2];
                    if placed {
                        masses[1 - side].fraction *=
                            histograms[1 - side].buckets[other_region].density_between(value, value);
                    }
                    masses[side] = self.sides[side].listed(fraction);
                    masses
                }
            };
            let fraction = self.add(masses, 1.0).fraction;
            self.result.histogram.common.push((value.clone(), fraction));
        }
    }

    /// The common values that both sides may have, ascending.
    fn list_common(&self, regions: &mut [Vec<Region>; 2]) -> Vec<(&'a Value, Listed)> {
        let histograms = self.sides.map(|side| side.histogram);
        let placed = histograms.iter().all(|histogram| histogram.unplaced.fraction == 0.0);
        let mut next = [0, 0];
        let mut listed = Vec::new();
        loop {
            let heads = [0, 1].map(|side| histograms[side].common.get(next[side]));
            let (side, (value, fraction)) = match heads {
                [None, None] => return listed,
                [Some(head), None] => (0, head),
                [None, Some(head)] => (1, head),
                [Some(a), Some(b)] => match axis::compare(&a.0, &b.0) {
                    Ordering::Less => (0, a),
                    Ordering::Greater => (1, b),
                    Ordering::Equal => {
                        listed.push((&a.0, Listed::Both([a.1, b.1])));
                        next = next.map(|index| index + 1);
                        continue;
                    }
                },
            };
            next[side] += 1;
            let other = histograms[1 - side];
            let region = if other.unplaced.fraction > 0.0 { Some(0) } else { other.bucket_of(value) };
            if let Some(other_region) = region.map(|region| if placed { region } else { 0 }) {
                regions[1 - side][other_region].visitors += 1.0;
                listed.push((value, Listed::One { side, fraction: *fraction, other_region }));
            }
        }
    }

    fn match_buckets(&mut self, regions: &mut [Vec<Region>; 2]) {
        let [left, right] = self.sides.map(|side| &side.histogram.buckets);
        let discrete = self.result.histogram.traits.discrete;
        let (mut i, mut j) = (0, 0);
        while let (Some(a), Some(b)) = (left.get(i), right.get(j)) {
            let left_ends_first = axis::compare(&a.high, &b.high).is_le();
            let low = if axis::compare(&a.low, &b.low).is_ge() { &a.low } else { &b.low };
            let high = if left_ends_first { &a.high } else { &b.high };
            if axis::compare(low, high).is_le() {
                let room = axis::steps(low, high).filter(|_| discrete).map(|steps| steps + 1.0);
                let overlap = |bucket: &Bucket| match room.zip(bucket.room()) {
                    Some((part, whole)) => share(part, whole),
                    None if bucket.low == bucket.high => 1.0,
                    None => chance(bucket.position(high) - bucket.position(low)),
                };
                let part =
                    |index, bucket: &Bucket| (index, overlap(bucket), bucket.density_between(low, high));
                let mut mass = self.match_parts(regions, [part(i, a), part(j, b)], room);
                let mut tilt = 0.0;
                if (a.tilt != 0.0 || b.tilt != 0.0) && self.counting == Counting::Pairs {
                    let [a, b] = [a, b].map(|bucket| bucket.part(low.clone(), high.clone(), 1.0).tilt);
                    // The mean of a product of two lines exceeds the product of their means by this.
                    let gain = a * b / 3.0;
                    self.result.selectivity += mass.fraction * gain;
                    (mass.fraction, tilt) =
                        (mass.fraction * (1.0 + gain), ((a + b) / (1.0 + gain)).clamp(-1.0, 1.0));
                }
                self.result.histogram.buckets.push(Bucket {
                    low: low.clone(),
                    high: high.clone(),
                    mass,
                    tilt,
                });
            }
            if left_ends_first { i += 1 } else { j += 1 }
        }
    }

    /// Matches a part of one region of each side: its index, its share of the values, and their density.
    fn match_parts(
        &mut self,
        regions: &mut [Vec<Region>; 2],
        parts: [(usize, f64, f64); 2],
        room: Option<f64>,
    ) -> Mass {
        let masses = [0, 1].map(|side| {
            let (index, part, density) = parts[side];
            let mass = regions[side][index].mass.part(part);
            Mass { fraction: mass.fraction * density, ..mass }
        });
        let mut pool = 0f64;
        for (side, (index, part, _)) in parts.into_iter().enumerate() {
            let (region, other) = (&mut regions[side][index], masses[1 - side]);
            region.rivals += other.pool;
            pool = pool.max(other.pool + region.visitors * part);
        }
        self.add(masses, self.pool(pool, room))
    }

    /// How many values the two sides draw from in a range, when the richer side has `most`.
    fn pool(&self, most: f64, room: Option<f64>) -> f64 {
        let [left, right] = self.sides;
        let traits = self.result.histogram.traits;
        if traits.guessed {
            // Most joins follow a foreign key to the smaller table.
            return most.max(left.rows.min(right.rows) * share(most, left.histogram.distinct()));
        }
        let independent = traits.discrete && !traits.keyed && !std::ptr::eq(left.histogram, right.histogram);
        room.filter(|room| independent && most >= DENSE * room).map_or(most, |room| room.max(most))
    }

    /// Counts the matches between two masses that draw on one pool, and returns their own mass.
    fn add(&mut self, masses: [Mass; 2], pool: f64) -> Mass {
        // The chance that a value of the pool has a row on each side.
        let found = [0, 1].map(|side| share(masses[side].distinct * self.sides[side].present, pool));
        let pairs = if pool > 0.0 { masses[0].fraction * masses[1].fraction / pool } else { 0.0 };
        let matched = [masses[0].fraction * found[1], masses[1].fraction * found[0]];
        self.result.selectivity += pairs;
        self.result.matched[0] += matched[0];
        self.result.matched[1] += matched[1];
        let fraction = if self.counting == Counting::Pairs { pairs } else { matched[0] };
        Mass { fraction, distinct: pool * found[0] * found[1], pool }
    }
}
