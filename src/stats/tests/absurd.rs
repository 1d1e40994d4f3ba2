//! Whatever a catalog says, estimates stay numbers.

use std::sync::Arc;

use ladle_adapters::{CatalogBucket, CatalogHistogram, CompareOp, JoinKind, Value};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::assert_near;
use crate::stats::{ColumnFacts, Estimate, Histogram, Origin, Predicate};

pub(super) fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default() }
}

fn numbers() -> impl Strategy<Value = f64> {
    let odd = vec![f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -1.0, 0.0, 1.0, 1e-300, 1e300];
    prop_oneof![2 => 0.0..1.0, 1 => 1.0..1e6, 1 => prop::sample::select(odd)]
}

fn values() -> impl Strategy<Value = Value> {
    prop_oneof![
        12 => (-20i128..20).prop_map(Value::Int),
        1 => prop::sample::select(vec![Value::Null, Value::Int(i128::MIN), Value::Int(i128::MAX)]),
        1 => (any::<i128>(), 0u8..60).prop_map(|(digits, scale)| Value::decimal(digits, scale)),
        2 => numbers().prop_map(Value::Float),
        2 => any::<u8>().prop_map(|n| Value::Text(char::from(n).to_string().repeat(usize::from(n % 3)))),
        1 => any::<i32>().prop_map(Value::Date),
    ]
}

prop_compose! {
    fn histograms()(
        common in prop::collection::vec((values(), numbers()), 0..5),
        buckets in prop::collection::vec((values(), values(), numbers(), prop::option::of(numbers())), 0..6),
        [null_fraction, distinct, width] in prop::array::uniform3(prop::option::of(numbers())),
        (rows, unique, discrete) in (numbers(), any::<bool>(), any::<bool>()),
    ) -> Arc<Histogram> {
        let mut catalog = CatalogHistogram::default();
        (catalog.common, catalog.null_fraction) = (common, null_fraction);
        for (low, high, fraction, distinct) in buckets {
            let mut bucket = CatalogBucket::new(low, high, fraction);
            bucket.distinct = distinct;
            catalog.buckets.push(bucket);
        }
        let facts = ColumnFacts { unique, discrete, distinct, width, null_fraction, ..ColumnFacts::new(rows) };
        Arc::new(Histogram::from_catalog(&catalog, &facts, Origin::Catalog).unwrap_or(Histogram::trivial(&facts)))
    }
}

#[track_caller]
fn assert_sane(estimate: &Estimate) {
    assert!(estimate.rows.is_finite() && estimate.rows >= 0.0, "{estimate:?}");
    for id in 0..3 {
        assert!((0.0..=estimate.rows).contains(&estimate.distinct(&[id, 1])), "{estimate:?}");
        let Some(histogram) = estimate.histogram(id) else { continue };
        let common: f64 = histogram.common().iter().map(|(_, fraction)| fraction).sum();
        assert_near(histogram.null_fraction() + common + histogram.uncommon().fraction, 1.0, 0.0);
        assert!(histogram.distinct().is_finite() && histogram.distinct() >= 0.0, "{histogram:?}");
        assert!((0.0..=1.0).contains(&histogram.top_fraction()), "{histogram:?}");
        assert_eq!(histogram.quantile(0.3).is_some(), histogram.bounds().is_some());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..seeded() })]

    #[test]
    fn every_operator_survives(
        (a, b) in (histograms(), histograms()),
        rows in prop::array::uniform3(numbers()),
        (low, list) in (values(), prop::collection::vec(values(), 0..4)),
    ) {
        let kept: Histogram = serde_json::from_str(&serde_json::to_string(&a).unwrap()).unwrap();
        prop_assert_eq!(&kept, a.as_ref());
        let predicate = Predicate::Or(vec![
            Predicate::Compare { column: 0, op: CompareOp::Gt, value: low },
            Predicate::Not(Box::new(Predicate::In { column: 0, values: list })),
        ]);
        let left = Estimate::new(rows[0]).with_column(0, a);
        let right = Estimate::new(rows[1]).with_column(1, b);
        for left in [left.filter(&predicate), left.filter(&Predicate::Opaque(rows[2])), left.scaled_to(rows[2])] {
            assert_sane(&left);
            assert_sane(&Estimate::union(&[(left.clone(), vec![0]), (right.clone(), vec![1])], &[2]));
            for kind in [JoinKind::Inner, JoinKind::Left, JoinKind::Full, JoinKind::Semi, JoinKind::Anti] {
                let joined = left.join(&right, kind, &[(0, 1)]);
                assert_sane(&joined);
                assert_sane(&joined.group(&[0, 1]));
                assert_sane(&joined.filter(&Predicate::Columns { left: 0, op: CompareOp::LtEq, right: 1 }));
            }
        }
    }
}

#[test]
fn bounds_in_another_collation_are_put_in_byte_order() {
    let mut words: Vec<_> =
        ('a'..='z').flat_map(|c| [format!("{c}a"), format!("{}b", c.to_uppercase())]).collect();
    words.push("zz".into());
    let mut catalog = CatalogHistogram::default();
    let bucket =
        |pair: &[String]| CatalogBucket::new(Value::Text(pair[0].clone()), Value::Text(pair[1].clone()), 0.5);
    catalog.buckets = words.windows(2).map(bucket).collect();
    let histogram = Histogram::from_catalog(&catalog, &ColumnFacts::new(1e4), Origin::Catalog).unwrap();
    let capitals = Predicate::Compare { column: 0, op: CompareOp::Lt, value: Value::Text("a".into()) };
    assert_near(Estimate::new(1e4).with_column(0, Arc::new(histogram)).filter(&capitals).rows, 5000.0, 0.05);
}
