//! A histogram as a list, for people.

use ladle_adapters::Value;

use super::Histogram;

/// One value, one range, the NULLs, or the rows whose values could be anywhere.
pub(crate) struct Entry<'a> {
    /// `None` for the last of those.
    pub range: Option<(&'a Value, &'a Value)>,
    pub fraction: f64,
    pub distinct: f64,
    pub tilt: f64,
}

impl Histogram {
    /// In ascending order of the low end, with the NULLs last.
    pub fn entries(&self) -> Vec<Entry<'_>> {
        let flat = |range, fraction, distinct| Entry { range, fraction, distinct, tilt: 0.0 };
        let buckets = self.buckets.iter().map(|bucket| Entry {
            tilt: bucket.tilt,
            ..flat(Some((&bucket.low, &bucket.high)), bucket.mass.fraction, bucket.mass.distinct)
        });
        let common = self.common.iter().map(|(value, fraction)| flat(Some((value, value)), *fraction, 1.0));
        let mut entries: Vec<_> = common.chain(buckets).collect();
        entries.sort_by_key(|entry| entry.range);
        entries.push(flat(None, self.unplaced.fraction, self.unplaced.distinct));
        entries.push(flat(Some((&Value::Null, &Value::Null)), self.null_fraction, 0.0));
        entries.retain(|entry| entry.fraction > 0.0);
        entries
    }
}
