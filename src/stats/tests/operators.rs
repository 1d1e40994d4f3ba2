//! Each operator on small data whose true counts are plain.

use ladle_adapters::CompareOp::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
use ladle_adapters::{JoinKind, Value};
use proptest::prelude::*;

use super::{assert_near, compare, ints, table, whole};
use crate::stats::{Choice, Estimate, Predicate};

fn not(predicate: Predicate) -> Predicate {
    Predicate::Not(Box::new(predicate))
}

#[test]
fn two_bounds_make_a_range_and_later_filters_see_it() {
    let numbers = table(0, ints(0..10_000));
    let range = numbers.filter(&Predicate::And(vec![compare(0, GtEq, 4000), compare(0, Lt, 4100)]));
    assert_near(range.rows, 100.0, 0.0);
    assert_eq!(range.histogram(0).unwrap().bounds(), Some((&Value::Int(4000), &Value::Int(4099))));
    assert_near(range.filter(&compare(0, Lt, 4050)).rows, 50.0, 0.0);
    assert_near(numbers.filter(&compare(0, Eq, 17)).rows, 1.0, 0.0);
}

#[test]
fn a_constant_of_another_kind_is_placed_by_its_value() {
    let below =
        |estimate: &Estimate, value| estimate.filter(&Predicate::Compare { column: 0, op: Lt, value }).rows;
    let floats = table(0, (0..10_000).map(|n| Value::Float(f64::from(n) / 10.0)).collect());
    assert_near(below(&floats, Value::Int(250)), 2500.0, 0.01);
    assert_near(below(&floats, Value::Decimal(2505, 1)), 2505.0, 0.01);
    assert_near(below(&table(0, ints(0..10_000)), Value::Float(2500.5)), 2501.0, 0.01);
    let days = table(0, (0..1000).map(Value::Date).collect());
    assert_near(below(&days, Value::Timestamp(100 * 86_400_000_000)), 100.0, 0.01);
    assert_near(below(&days, Value::Text("soon".into())), 1000.0 / 3.0, 0.0);
}

#[test]
fn a_prefix_is_a_range_of_text() {
    let names = table(0, (0..10_000).map(|n| Value::Text(format!("name {n:04}"))).collect());
    for (prefix, truth) in [("name", 10_000.0), ("name 3", 1000.0), ("name 42", 100.0), ("other", 1.0)] {
        assert_near(names.filter(&Predicate::Prefix { column: 0, prefix: prefix.into() }).rows, truth, 0.05);
    }
}

#[test]
fn joins_count_only_where_the_ranges_overlap() {
    let left = table(0, ints(0..10_000));
    let right = table(1, ints((0..12_000).map(|n| 8000 + n / 3)));
    let rows = |kind| left.join(&right, kind, &[(0, 1)]).rows;
    assert_near(rows(JoinKind::Inner), 6000.0, 0.01);
    assert_near(rows(JoinKind::Semi), 2000.0, 0.01);
    assert_near(rows(JoinKind::Anti), 8000.0, 0.01);
    assert_near(rows(JoinKind::Left), 14_000.0, 0.01);
    assert_near(rows(JoinKind::Full), 20_000.0, 0.01);
    assert_near(left.join(&right, JoinKind::Inner, &[]).rows, 1.2e8, 0.0);

    let inner = left.join(&right, JoinKind::Inner, &[(0, 1)]);
    assert_near(inner.distinct(&[0, 1]), 2000.0, 0.01);
    assert_near(inner.filter(&compare(0, Lt, 9000)).filter(&compare(1, Lt, 9000)).rows, 3000.0, 0.01);
    let outer = left.join(&right, JoinKind::Left, &[(0, 1)]);
    assert_near(outer.filter(&Predicate::IsNull(1)).rows, 8000.0, 0.01);
}

#[test]
fn a_composite_key_is_not_a_product_of_its_parts() {
    let pairs = |ids: [u32; 2], copies: usize| {
        let second =
            ints((0..4000).map(|n| n % 997)).into_iter().cycle().take(4000 * copies).collect::<Vec<_>>();
        let histogram = whole(&second, Choice::default());
        table(ids[0], ints((0..4000 * copies as i64).map(|n| n % 4000 / 4))).with_column(ids[1], histogram)
    };
    assert_near(
        pairs([0, 1], 5).join(&pairs([2, 3], 1), JoinKind::Inner, &[(0, 2), (1, 3)]).rows,
        20_000.0,
        0.01,
    );
}

#[test]
fn a_unique_key_bounds_joins_and_determines_groups() {
    let column = |values: Vec<Value>| whole(&values, Choice::default());
    let lines = table(0, ints((0..40_000).map(|n| n / 4)))
        .with_column(1, column(ints((0..40_000).map(|n| n % 997))))
        .with_column(2, column(ints((0..40_000).map(|n| n % 50))))
        .with_key(&[0, 1]);
    assert_near(lines.distinct(&[1, 0]), 40_000.0, 0.0);
    // Few rows that refer to a composite key find one partner each.
    let returns = |rows: i64| {
        table(3, ints((0..rows).map(|n| n * 33 % 10_000)))
            .with_column(4, column(ints((0..rows).map(|n| n * 3 % 997))))
    };
    assert_near(returns(300).join(&lines, JoinKind::Inner, &[(3, 0), (4, 1)]).rows, 300.0, 0.01);
    let many = returns(400_000).join(&lines, JoinKind::Inner, &[(3, 0), (4, 1)]);
    assert_near(many.rows, 400_000.0, 0.01);
    assert_near(many.distinct(&[3, 4, 2]), 40_000.0, 0.01);

    let totals = many.group(&[3, 4]);
    assert_near(totals.join(&lines, JoinKind::Inner, &[(3, 0), (4, 1)]).distinct(&[0, 1]), 40_000.0, 0.01);
}

#[test]
fn columns_without_histograms_join_as_a_foreign_key() {
    let joined = Estimate::new(1e6).join(&Estimate::new(1e4), JoinKind::Inner, &[(0, 1)]);
    assert_near(joined.rows, 1e6, 0.0);
    assert_near(Estimate::new(1e6).filter(&compare(0, Eq, 1)).rows, 5000.0, 0.0);
}

#[test]
fn columns_compare_by_their_distributions() {
    let both = table(0, ints(0..1000)).join(&table(1, ints(500..1500)), JoinKind::Inner, &[]);
    let rows = |op| both.filter(&Predicate::Columns { left: 0, op, right: 1 }).rows;
    assert_near(rows(Eq), 500.0, 0.01);
    assert_near(rows(Lt), 875_000.0, 0.02);
    assert_near(rows(GtEq), 125_000.0, 0.05);
}

#[test]
fn subsets_groups_and_unions_keep_their_distributions() {
    let fives = table(0, ints((0..10_000).map(|n| n / 5)));
    assert_near(fives.scaled_to(1000.0).distinct(&[0]), 2000.0 * (1.0 - 0.9f64.powi(5)), 0.01);
    assert_near(fives.group(&[]).rows, 1.0, 0.0);

    let skewed = table(0, ints((0..1000).chain([0; 9000])));
    assert_near(skewed.group(&[0]).rows, 1000.0, 0.0);
    assert_near(skewed.group(&[0]).filter(&compare(0, Lt, 100)).rows, 100.0, 0.01);

    let union = Estimate::union(&[(fives, vec![0]), (table(1, ints(1000..4000)), vec![1])], &[9]);
    assert_near(union.rows, 13_000.0, 0.0);
    assert_near(union.distinct(&[9]), 4000.0, 0.01);
    assert_near(union.filter(&compare(9, Lt, 1500)).rows, 8000.0, 0.01);
}

#[test]
fn a_histogram_passes_through_a_monotone_mapping_only() {
    let numbers = table(0, ints((0..1000).chain([500; 1000])));
    let mapped = |function: fn(i128) -> i128| {
        let image =
            |value: &Value| if let Value::Int(n) = value { Some(Value::Int(function(*n))) } else { None };
        numbers.clone().with_mapped(1, 0, |values| values.iter().map(image).collect())
    };
    assert_near(mapped(|n| 10 * n).filter(&compare(1, Lt, 2000)).rows, 200.0, 0.01);
    assert_near(mapped(|n| -n).filter(&compare(1, Lt, -800)).rows, 199.0, 0.01);
    assert_near(mapped(|n| -n).filter(&compare(1, Eq, -500)).rows, 1001.0, 0.0);
    assert_near(mapped(|n| n / 100).distinct(&[1]), 10.0, 0.1);
    assert!(mapped(|n| (n - 500).abs()).histogram(1).is_none());
}

#[test]
fn quantiles_count_common_values_too() {
    let estimate = table(0, ints((0..1000).chain([500; 1000])));
    let quantile = |fraction| estimate.histogram(0).unwrap().quantile(fraction).unwrap();
    assert_eq!([0.0, 0.1, 0.3, 0.7, 0.9, 1.0].map(quantile).to_vec(), ints([0, 200, 500, 500, 799, 999]));
}

/// SQL's three-valued result of a predicate on one value.
fn truth(predicate: &Predicate, row: &Value) -> Option<bool> {
    let known = |result| (!row.is_null()).then_some(result);
    let decide = |parts: &[Predicate], decisive: bool| {
        let results: Vec<_> = parts.iter().map(|part| truth(part, row)).collect();
        if results.contains(&Some(decisive)) {
            Some(decisive)
        } else {
            (!results.contains(&None)).then_some(!decisive)
        }
    };
    match predicate {
        Predicate::Compare { op, value, .. } => known(match op {
            Eq => row == value,
            NotEq => row != value,
            Lt => row < value,
            LtEq => row <= value,
            Gt => row > value,
            _ => row >= value,
        }),
        Predicate::In { values, .. } => known(values.contains(row)),
        Predicate::IsNull(_) => Some(row.is_null()),
        Predicate::And(parts) => decide(parts, false),
        Predicate::Or(parts) => decide(parts, true),
        Predicate::Not(inner) => truth(inner, row).map(|result| !result),
        other => unreachable!("{other:?} is not generated"),
    }
}

fn predicates(limit: i64) -> impl Strategy<Value = Predicate> {
    let ops = prop::sample::select(vec![Eq, NotEq, Lt, LtEq, Gt, GtEq]);
    let leaf = prop_oneof![
        4 => (ops, 0..limit).prop_map(|(op, value)| compare(0, op, value)),
        1 => prop::collection::vec(0..limit, 1..5).prop_map(|list| Predicate::In { column: 0, values: ints(list) }),
        1 => Just(Predicate::IsNull(0)),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        let parts = prop::collection::vec(inner.clone(), 1..4);
        prop_oneof![
            parts.clone().prop_map(Predicate::And),
            parts.prop_map(Predicate::Or),
            inner.prop_map(not)
        ]
    })
}

fn columns(limit: i64, rows: std::ops::Range<usize>) -> impl Strategy<Value = Vec<Value>> {
    // The product of two numbers is skewed toward small values.
    let number = (0..limit, 0..limit).prop_map(move |(a, b)| Value::Int((a * b / limit).into()));
    prop::collection::vec(prop_oneof![9 => number, 1 => Just(Value::Null)], rows)
}

fn passing(predicate: &Predicate, rows: &[Value]) -> f64 {
    rows.iter().filter(|row| truth(predicate, row) == Some(true)).count() as f64
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..super::absurd::seeded() })]

    #[test]
    fn filters_on_few_values_are_exact(rows in columns(30, 1..200), predicate in predicates(30)) {
        assert_near(table(0, rows.clone()).filter(&predicate).rows, passing(&predicate, &rows).max(1.0), 0.0);
    }

    #[test]
    fn filters_on_many_values_are_close(rows in columns(5000, 2000..2001), predicate in predicates(5000)) {
        let error = table(0, rows.clone()).filter(&predicate).rows - passing(&predicate, &rows);
        prop_assert!(error.abs() < 0.02 * rows.len() as f64, "off by {error}");
    }

    #[test]
    fn a_whole_table_gives_its_exact_distinct_count(rows in columns(5000, 0..1500)) {
        let distinct: std::collections::BTreeSet<_> = rows.iter().filter(|row| !row.is_null()).collect();
        assert_near(table(0, rows.clone()).histogram(0).unwrap().distinct(), distinct.len() as f64, 0.0);
    }

    #[test]
    fn joins_on_few_values_are_exact(left in columns(30, 1..100), right in columns(30, 1..100)) {
        let partners = |row: &Value| right.iter().filter(|other| !row.is_null() && *other == row).count();
        let expect = |kind, rows: fn(usize) -> usize| {
            let truth: usize = left.iter().map(|row| rows(partners(row))).sum();
            let joined = table(0, left.clone()).join(&table(1, right.clone()), kind, &[(0, 1)]);
            assert_near(joined.rows, truth.max(1) as f64, 0.0);
        };
        expect(JoinKind::Inner, |partners| partners);
        expect(JoinKind::Left, |partners| partners.max(1));
        expect(JoinKind::Semi, |partners| partners.min(1));
        expect(JoinKind::Anti, |partners| usize::from(partners == 0));
    }
}
