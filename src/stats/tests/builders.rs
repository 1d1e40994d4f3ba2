//! What every kind of histogram keeps, and what each promises.

use std::collections::BTreeMap;

use ladle_adapters::{CompareOp, JoinKind, Value};
use proptest::prelude::*;

use super::{assert_near, compare, facts, ints, whole};
use crate::stats::{Choice, ColumnFacts, Counts, Estimate, Histogram, Kind};

fn choice(kind: Kind, buckets: usize) -> Choice {
    Choice { kind: Some(kind), buckets: Some(buckets) }
}

/// The value `n` as often as `frequencies[n]` says.
fn column(frequencies: &[usize]) -> Vec<Value> {
    ints((0..).zip(frequencies).flat_map(|(value, rows)| std::iter::repeat_n(value, *rows)))
}

fn squared_error(frequencies: &[usize], choice: Choice) -> f64 {
    let values = column(frequencies);
    let histogram = whole(&values, choice);
    let estimate = |value| histogram.fraction_of(&Value::Int(value)) * values.len() as f64;
    (0..).zip(frequencies).map(|(value, rows)| (estimate(value) - *rows as f64).powi(2)).sum()
}

/// The least error of all ways to put the values into so many groups, among those that are `allowed`.
fn brute_force(frequencies: &[usize], groups: usize, allowed: impl Fn(&[Vec<f64>]) -> bool) -> f64 {
    let grouping = |mut number: usize| {
        let mut members = vec![Vec::new(); groups];
        for rows in frequencies {
            members[number % groups].push(*rows as f64);
            number /= groups;
        }
        members
    };
    let error = |group: &Vec<f64>| {
        let average = group.iter().sum::<f64>() / group.len() as f64;
        group.iter().map(|rows| (rows - average).powi(2)).sum::<f64>()
    };
    let all = (0..groups.pow(frequencies.len() as u32)).map(grouping).filter(|groups| allowed(groups));
    all.map(|groups| groups.iter().map(error).sum()).fold(f64::MAX, f64::min)
}

fn columns() -> impl Strategy<Value = Vec<Value>> {
    let number = (0..300i32, 0..300i32).prop_map(|(a, b)| a * b / 300 - 20);
    (prop::collection::vec(prop::option::weighted(0.9, number), 1..400), 0..5).prop_map(|(numbers, kind)| {
        let value = |n: i32| match kind {
            0 => Value::Int(n.into()),
            1 => Value::Date(n),
            2 => Value::Float(if n > 200 { f64::INFINITY } else { f64::from(n).powi(3) / 7.0 }),
            3 => Value::decimal(n.into(), 1),
            _ => Value::Text(format!("é{n}")),
        };
        numbers.into_iter().map(|number| number.map_or(Value::Null, value)).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, ..super::absurd::seeded() })]

    #[test]
    fn v_optimal_and_end_biased_are_the_best_of_their_classes(
        frequencies in prop::collection::vec(1..40usize, 1..8),
        buckets in 1..4usize,
    ) {
        let least = brute_force(&frequencies, buckets, |_| true);
        assert_near(squared_error(&frequencies, choice(Kind::VOptimal, buckets)), least, 1e-9);
        let least = brute_force(&frequencies, buckets, |groups| groups[1..].iter().all(|group| group.len() <= 1));
        assert_near(squared_error(&frequencies, choice(Kind::EndBiased, buckets)), least, 1e-9);
    }

    #[test]
    fn no_step_histogram_beats_the_v_optimal(
        frequencies in prop::collection::vec(1..60usize, 1..80),
        buckets in 1..20usize,
    ) {
        let least = squared_error(&frequencies, choice(Kind::VOptimal, buckets));
        for kind in Kind::ALL.into_iter().filter(|kind| *kind != Kind::TrapezoidalMap) {
            prop_assert!(least <= squared_error(&frequencies, choice(kind, buckets)) + 1e-6, "{kind:?}");
        }
    }

    #[test]
    fn every_kind_keeps_the_counts_and_its_size(values in columns(), buckets in 1..30usize, scale in 1..4) {
        let mut counts = BTreeMap::new();
        values.iter().for_each(|value| *counts.entry(value).or_insert(0.0) += 1.0);
        let nulls = counts.remove(&Value::Null).unwrap_or(0.0);
        let facts = ColumnFacts { rows: values.len() as f64 * f64::from(scale), ..facts(&values) };
        let reversed: Vec<_> = values.iter().rev().cloned().collect();
        for kind in Kind::ALL.map(Some).into_iter().chain([None]) {
            let choice = Choice { kind, buckets: Some(buckets) };
            let histogram = Histogram::from_sample(&values, None, &facts, choice);
            prop_assert_eq!(&histogram, &Histogram::from_sample(&reversed, None, &facts, choice));
            assert_near(histogram.null_fraction(), nulls / values.len() as f64, 0.0);
            assert_near(histogram.entries().iter().map(|entry| entry.fraction).sum(), 1.0, 0.0);
            prop_assert_eq!(histogram.bounds(), counts.keys().next().copied().zip(counts.keys().last().copied()));
            prop_assert!(histogram.buckets.windows(2).all(|pair| pair[0].high <= pair[1].low));
            let size = histogram.common().len() + histogram.buckets.len();
            prop_assert!(size <= buckets || kind == Some(Kind::VOptimal), "{kind:?} has {size}");
            if scale == 1 {
                assert_near(histogram.distinct(), counts.len() as f64, 0.0);
            }
        }
    }
}

#[test]
fn widths_depths_and_sectors_fall_where_they_should() {
    let ends = |frequencies: &[usize], kind| {
        let histogram = whole(&column(frequencies), choice(kind, 3));
        histogram.entries().iter().map(|entry| entry.range.unwrap().1.clone()).collect::<Vec<_>>()
    };
    let frequencies = [10, 10, 4, 4, 4, 4, 4, 4, 4, 4, 4, 1];
    assert_eq!(ends(&frequencies, Kind::EquiWidth), ints([3, 7, 11]));
    assert_eq!(ends(&frequencies, Kind::EquiDepth), ints([1, 6, 11]));
    assert_eq!(ends(&frequencies, Kind::RectangularMap), ints([1, 10, 11]));
}

#[test]
fn a_trapezoid_follows_a_slope_through_filters_and_joins() {
    let frequencies: Vec<_> = (1..=100).collect();
    let trapezoid = choice(Kind::TrapezoidalMap, 1);
    assert_near(squared_error(&frequencies, trapezoid), 0.0, 0.0);
    let side = |id| Estimate::new(5050.0).with_column(id, whole(&column(&frequencies), trapezoid));
    let lower = side(0).filter(&compare(0, CompareOp::Lt, 50));
    assert_near(lower.rows, 1275.0, 0.001);
    assert_near(lower.filter(&compare(0, CompareOp::Eq, 9)).rows, 10.0, 0.001);
    assert_near(side(0).join(&side(1), JoinKind::Inner, &[(0, 1)]).rows, 338_350.0, 0.01);
    assert_eq!(side(0).histogram(0).unwrap().quantile(0.25), Some(Value::Int(49)));
}

#[test]
fn the_default_is_the_kind_that_fits_best() {
    let chosen = |frequencies: Vec<usize>, buckets| {
        whole(&column(&frequencies), Choice { kind: None, buckets }).kind()
    };
    assert_eq!(chosen((1..=100).collect(), Some(2)), Kind::TrapezoidalMap);
    assert_eq!(
        chosen((0..600).map(|n| if n / 7 % 2 == 0 { 20 } else { 1 }).collect(), None),
        Kind::RectangularMap
    );
    assert_eq!(chosen(vec![3; 1000], None), Kind::Compressed);
}

#[test]
fn counts_from_the_source_replace_the_sampled_ones() {
    let sample = ints((0..900).chain([5; 100]));
    let heaviest = vec![(Value::Int(5), 7000.0), (Value::Int(2000), 300.0)];
    let counts = Counts { values: 90_000.0, distinct: 30_000.0, heaviest };
    let histogram = Histogram::from_sample(&sample, Some(&counts), &ColumnFacts::new(1e5), Choice::default());
    assert_near(histogram.null_fraction(), 0.1, 0.0);
    assert_near(histogram.distinct(), 30_000.0, 1e-9);
    assert_near(histogram.fraction_of(&Value::Int(5)), 0.07, 0.0);
    assert_near(histogram.fraction_of(&Value::Int(2000)), 0.003, 0.0);
}
