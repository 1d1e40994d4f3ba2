//! Conditions that go together with each other or with a key, on a table of 100,000 rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray};
use arrow::record_batch::RecordBatch;
use ladle_adapters::{CompareOp, JoinKind, Value};

use super::{assert_near, compare, facts, ints, rng, sampled, table};
use crate::stats::{Estimate, Predicate, Referred, RowSample, SampledColumn};

const ROWS: i64 = 100_000;
const SAMPLED: usize = 3000;

/// A predicate, and what it means for a row's number.
type Condition = (Predicate, fn(i64) -> bool);

/// Each column is a function of the row's number. Column 0 is reshaped, and the rows with the numbers
/// in `referred` are known.
fn filtered(columns: &[fn(i64) -> i64], referred: &[i64], conditions: &[Condition]) -> Estimate {
    let mut estimate = Estimate::new(ROWS as f64);
    for (id, column) in (0..).zip(columns) {
        let values = ints((0..ROWS).map(column));
        estimate = estimate.with_column(id, Arc::new(sampled(&values, SAMPLED, 1, &facts(&values))));
    }
    let picks = rand::seq::index::sample(&mut rng(1), ROWS as usize, SAMPLED);
    let rows: Vec<_> = picks.iter().map(|row| row as i64).chain(referred.iter().copied()).collect();
    let batch = RecordBatch::try_from_iter([("", Arc::new(NullArray::new(rows.len())) as ArrayRef)]).unwrap();
    let key = SampledColumn::new(ints(rows[..SAMPLED].iter().copied().map(columns[0])));
    let known = referred.iter().zip(SAMPLED..).map(|(key, row)| (Value::Int((*key).into()), Some(row)));
    let referred = (!referred.is_empty()).then(|| Referred { key: 0, rows: known.collect() });
    let sample =
        RowSample::new(batch, SAMPLED, ROWS as f64, vec![(0, Arc::new(key))], referred.into_iter().collect());
    let tested = conditions
        .iter()
        .map(|(predicate, test)| (predicate.clone(), rows.iter().map(|row| test(*row)).collect()));
    estimate.with_sample(sample).filter_tested(&tested.collect::<Vec<_>>())
}

#[test]
fn the_sample_decides_when_many_rows_pass_and_the_histograms_when_none_do() {
    let columns: [fn(i64) -> i64; 3] = [|n| n, |n| n % 10, |n| n % 5];
    let is = |column, value| compare(column, CompareOp::Eq, value);
    let rows = |conditions: &[_]| filtered(&columns, &[], conditions).rows;
    assert_near(rows(&[(is(1, 3), |n| n % 10 == 3), (is(2, 3), |n| n % 5 == 3)]), 10_000.0, 0.15);
    assert!(rows(&[(is(1, 3), |n| n % 10 == 3), (is(2, 4), |n| n % 5 == 4)]) < 20.0);
    assert_near(rows(&[(is(0, 13), |n| n == 13), (is(2, 3), |n| n % 5 == 3)]), 1.0, 0.0);
    assert_near(rows(&[(Predicate::Opaque(0.05), |n| n % 3 > 0)]), 66_666.0, 0.05);
}

#[test]
fn a_condition_reshapes_a_key_that_it_goes_with_and_no_other() {
    let early = table(9, ints(0..10_000));
    let joined = |left: Estimate| left.join(&early, JoinKind::Inner, &[(0, 9)]).rows;
    let first_fifth = (compare(1, CompareOp::Eq, 0), (|n| n < 20_000) as fn(i64) -> bool);
    assert_near(joined(filtered(&[|n| n, |n| n / 20_000], &[], &[first_fifth])), 10_000.0, 0.15);

    let every_fifth = [(compare(1, CompareOp::Eq, 0), (|n| n % 5 == 0) as fn(i64) -> bool)];
    assert_eq!(filtered(&[|n| n, |n| n % 5], &[], &every_fifth).histogram(0).unwrap().buckets.len(), 1);
    let heavy = filtered(&[|n| if n % 5 == 0 { 7 } else { n }, |n| n % 5], &[], &every_fifth);
    assert_near(joined(heavy), 20_000.0, 0.1);
}

#[test]
fn a_skewed_join_depends_on_whether_its_heavy_keys_pass() {
    let orders = table(9, ints((0..10_000).map(|n| n * 10 + n % 10).chain([13; 5000]).chain([24; 3000])));
    let joined = |condition| {
        let customers = filtered(&[|n| n, |n| n % 10], &[13, 24], &[condition]);
        customers.join(&orders, JoinKind::Inner, &[(0, 9)]).rows
    };
    assert_near(joined((compare(1, CompareOp::Eq, 3), |n| n % 10 == 3)), 6000.0, 0.05);
    assert_near(joined((compare(1, CompareOp::Eq, 5), |n| n % 10 == 5)), 1000.0, 0.15);
}
