//! Estimated sizes on the wire, for plans that are to move few bytes.

use arrow::datatypes::DataType;
use ladle_adapters::{Expr as SourceExpr, KeyList, Value};

use super::Scan;

/// A query's text and the messages around it and its result.
pub(crate) const QUERY_BYTES: f64 = 400.0;
const ROW_HEADER: f64 = 6.0;
const VALUE_HEADER: f64 = 2.0;
/// The bytes of a text, a list and the like, where no histogram tells.
const USUAL_WIDTH: f64 = 24.0;
/// The same where bytes are dear. Guarding against wide values costs a key a row; not doing so has no bound.
const WARY_WIDTH: f64 = 64.0;
const MAX_WIDTH: f64 = 1e6;
/// Stand-ins for keys, whose real values are not known while planning.
const USUAL_NUMBER: i128 = 12_345;
const MAX_SAMPLE_TEXT: usize = 1000;

impl Scan {
    /// The bytes of the value of one of its outputs.
    pub fn output_width(&self, position: usize) -> f64 {
        self.known_width(position).unwrap_or(USUAL_WIDTH)
    }

    fn known_width(&self, position: usize) -> Option<f64> {
        let measured = || self.estimate.histogram(self.columns[position].0)?.width();
        self.fixed_width(&self.query.outputs[position].expr)
            .or_else(measured)
            .map(|bytes| bytes.min(MAX_WIDTH))
    }

    fn fixed_width(&self, expr: &SourceExpr) -> Option<f64> {
        self.query.type_of(expr).primitive_width().map(|bytes| bytes.min(8) as f64)
    }

    fn width_of(&self, expr: &SourceExpr) -> f64 {
        let position = self.query.outputs.iter().position(|output| output.expr == *expr);
        position
            .map_or_else(|| self.fixed_width(expr), |position| self.known_width(position))
            .unwrap_or(WARY_WIDTH)
    }

    /// A received row of these values.
    pub fn bytes_of<'a>(&self, exprs: impl IntoIterator<Item = &'a SourceExpr>) -> f64 {
        ROW_HEADER + exprs.into_iter().map(|expr| VALUE_HEADER + self.width_of(expr)).sum::<f64>()
    }

    pub fn row_bytes(&self) -> f64 {
        self.bytes_of(self.query.outputs.iter().map(|output| &output.expr))
    }

    /// One more key in a key list. The adapter is asked, since under some collations it writes each twice.
    pub fn listed_key_bytes(&self, key: &[SourceExpr]) -> f64 {
        let sample = |expr: &SourceExpr, nth: usize| {
            let text = || nth.to_string().repeat((self.width_of(expr) as usize).clamp(1, MAX_SAMPLE_TEXT));
            Some(match self.query.type_of(expr) {
                DataType::Utf8 => Value::Text(text()),
                DataType::Binary => Value::Bytes(text().into()),
                DataType::Date32 => Value::Date(nth as i32),
                DataType::Timestamp(..) => Value::Timestamp(nth as i64 * 1_000_000),
                other if other.is_numeric() && !other.is_floating() => {
                    super::values::fit(&Value::Int(USUAL_NUMBER + nth as i128), &other)?
                }
                _ => return None,
            })
        };
        let length = |count: usize| {
            let keys = (0..count).map(|nth| key.iter().map(|expr| sample(expr, nth)).collect());
            let mut query = self.query.clone();
            query.keys = Some(KeyList::new(key.to_vec(), keys.collect::<Option<_>>()?));
            self.accepts(&query).then(|| self.source.adapter.explain(&query).len())
        };
        let measured = length(3).zip(length(2)).map(|(three, two)| three.saturating_sub(two));
        match measured {
            Some(bytes @ 1..) => bytes as f64,
            _ => key.iter().map(|expr| VALUE_HEADER + self.width_of(expr)).sum(),
        }
    }
}
