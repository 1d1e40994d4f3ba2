//! The optimal end-biased histogram (Ioannidis and Poosala): the most and the least frequent values
//! exactly, and one bucket for all between.

use super::census::Census;
use super::spread::Spread;
use crate::stats::Histogram;

pub(super) fn build(census: &Census, buckets: usize) -> Histogram {
    let order = census.by_frequency();
    let spread = Spread::of(order.iter().map(|position| &census.runs[*position]));
    let is_listable = |position: &&usize| census.runs[**position].is_listable();
    let most = (buckets - 1).min(order.len().saturating_sub(1));
    let most_high = order.iter().take(most).take_while(is_listable).count();
    let most_low = order.iter().rev().take(most).take_while(is_listable).count();
    let between = (0..=most_high).rev().map(|high| (high, order.len() - (most - high).min(most_low)));
    let least_error = between.min_by(|a, b| spread.error(a.0, a.1).total_cmp(&spread.error(b.0, b.1)));
    let (from, to) = least_error.unwrap_or_default();
    let listed = [&order[..from], &order[to..]].concat();
    census.histogram(listed.iter().map(|position| census.runs[*position]), [&census.without(&listed)[..]])
}
