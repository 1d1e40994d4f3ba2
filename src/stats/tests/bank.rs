//! The joins of the bank data, with statistics of the quality that sources really give.

use std::sync::Arc;

use ladle_adapters::{CatalogBucket, CatalogHistogram, CompareOp, JoinKind, Value};
use rand::RngExt;
use rand::seq::SliceRandom;
use rand_distr::{Distribution, Normal, Zipf};

use super::{assert_near, compare, facts, ints, rng, sampled};
use crate::stats::{ColumnFacts, Estimate, Histogram, Origin};

const CUSTOMERS: i64 = 100_000;
const CUSTOMER: u32 = 0;
const INSURED: u32 = 1;
const HOLDER: u32 = 2;
const BALANCE: u32 = 3;

/// Equal-depth bounds from a large sample and one distinct count, as PostgreSQL keeps them.
fn analyzed(values: &[Value], seed: u64, facts: &ColumnFacts, distinct: f64) -> Histogram {
    let picks = rand::seq::index::sample(&mut rng(seed), values.len(), 30_000);
    let mut sample: Vec<_> = picks.iter().map(|index| &values[index]).collect();
    sample.sort();
    let bound = |index: usize| sample[index * (sample.len() - 1) / 100].clone();
    let mut catalog = CatalogHistogram::default();
    catalog.distinct = Some(distinct);
    catalog.buckets =
        (0..100).map(|index| CatalogBucket::new(bound(index), bound(index + 1), 0.01)).collect();
    Histogram::from_catalog(&catalog, facts, Origin::Catalog).unwrap()
}

#[test]
fn three_way_join_is_close_in_any_order_and_from_any_statistics() {
    let mut rng = rng(1);
    let normal = Normal::new(10_000.0, 5_000.0).unwrap();
    let (mut insured, mut holders, mut balances, mut truth) = (Vec::new(), Vec::new(), Vec::new(), 0.0);
    for customer in 1..=CUSTOMERS {
        let insurances = rng.random_range(0..3);
        insured.extend(std::iter::repeat_n(customer, insurances));
        let mut another = rng.random_bool(0.57);
        while another {
            let balance: f64 = normal.sample(&mut rng);
            holders.push(customer);
            balances.push(Value::decimal((balance * 100.0) as i128, 2));
            truth += if balance > 6000.0 { insurances as f64 } else { 0.0 };
            another = rng.random_bool(0.56);
        }
    }
    let (ids, insured, holders) = (ints(1..=CUSTOMERS), ints(insured), ints(holders));
    let key = ColumnFacts { unique: true, ..facts(&ids) };
    // InnoDB's index cardinalities are often off by a factor of two.
    for (seed, cardinality) in [None, Some(57_000.0), Some(114_000.0), Some(30_000.0)].into_iter().enumerate()
    {
        let seed = seed as u64;
        let holder = sampled(&holders, 3000, seed, &ColumnFacts { distinct: cardinality, ..facts(&holders) });
        let accounts = Estimate::new(holders.len() as f64)
            .with_column(HOLDER, Arc::new(holder))
            .with_column(BALANCE, Arc::new(sampled(&balances, 3000, seed, &facts(&balances))))
            .filter(&compare(BALANCE, CompareOp::Gt, 6000));
        for (id, insured_id) in [
            (sampled(&ids, 3000, seed + 10, &key), sampled(&insured, 3000, seed + 20, &facts(&insured))),
            (
                analyzed(&ids, seed, &key, 100_000.0),
                analyzed(&insured, seed + 30, &facts(&insured), 60_000.0),
            ),
        ] {
            let customers = Estimate::new(ids.len() as f64).with_column(CUSTOMER, Arc::new(id));
            let insurances = Estimate::new(insured.len() as f64).with_column(INSURED, Arc::new(insured_id));
            let join = |a: &Estimate, b: &Estimate, on: &[_]| a.join(b, JoinKind::Inner, on);
            let with_insurances = join(&customers, &insurances, &[(CUSTOMER, INSURED)]);
            let with_accounts = join(&accounts, &customers, &[(HOLDER, CUSTOMER)]);
            let without_customers = join(&insurances, &accounts, &[(INSURED, HOLDER)]);
            for all in [
                join(&with_insurances, &accounts, &[(CUSTOMER, HOLDER)]),
                join(&with_insurances, &accounts, &[(CUSTOMER, HOLDER), (INSURED, HOLDER)]),
                join(&with_accounts, &insurances, &[(CUSTOMER, INSURED)]),
                join(&without_customers, &customers, &[(HOLDER, CUSTOMER)]),
            ] {
                assert_near(all.rows, truth, 0.03);
            }
        }
    }
}

#[test]
fn a_sample_finds_the_heavy_values_that_dominate_a_skewed_join() {
    let mut rng = rng(2);
    let mut ids: Vec<i64> = (1..=CUSTOMERS).collect();
    ids.shuffle(&mut rng);
    let zipf = Zipf::new(CUSTOMERS as f64, 0.8).unwrap();
    let claims: Vec<i64> = (0..CUSTOMERS).map(|_| ids[zipf.sample(&mut rng) as usize - 1]).collect();
    let mut counts = vec![0f64; ids.len() + 1];
    claims.iter().for_each(|id| counts[*id as usize] += 1.0);

    let claims = ints(claims);
    let histogram = Arc::new(sampled(&claims, 3000, 3, &facts(&claims)));
    assert_near(histogram.top_fraction() * 1e5, counts[ids[0] as usize], 0.3);
    let side = |id| Estimate::new(1e5).with_column(id, histogram.clone());
    let pairs = side(0).join(&side(1), JoinKind::Inner, &[(0, 1)]);
    assert_near(pairs.rows, counts.iter().map(|count| count * count).sum(), 0.4);
}

#[test]
fn repeats_in_a_sample_refute_a_catalog_that_calls_a_column_unique() {
    let values = ints((0..120_000).map(|row| row / 3 * 7));
    let facts = ColumnFacts { distinct: Some(119_000.0), ..facts(&values) };
    assert_near(sampled(&values, 3000, 6, &facts).distinct(), 40_000.0, 0.25);
}

#[test]
fn distinct_counts_from_a_sample_are_within_half_under_skew() {
    for (seed, (domain, skew)) in
        [(200_000, 0.8), (200_000, 1.0), (20_000, 0.8), (20_000, 1.2), (1_000_000, 1.1), (50_000, 0.6)]
            .into_iter()
            .enumerate()
    {
        let (mut rng, zipf) = (rng(seed as u64), Zipf::new(f64::from(domain), skew).unwrap());
        let mut values: Vec<_> =
            (0..300_000).map(|_| Value::Int(zipf.sample(&mut rng) as i128 * 7919 % 1_000_003)).collect();
        let estimate = sampled(&values, 3000, 5, &facts(&values)).distinct();
        values.sort_unstable();
        values.dedup();
        assert_near(estimate, values.len() as f64, 0.5);
    }
}

#[test]
fn distinct_counts_from_a_sample_are_close_for_even_frequencies() {
    for (distinct, tolerance) in [(7, 0.0), (200, 0.0), (2_000, 0.05), (20_000, 0.2), (100_000, 0.1)] {
        let values: Vec<_> = (0..100_000).map(|row| Value::Text(format!("v{}", row % distinct))).collect();
        assert_near(sampled(&values, 3000, 4, &facts(&values)).distinct(), distinct.into(), tolerance);
    }
}
