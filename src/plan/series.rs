//! `generate_series` and `range` as rows.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};

use super::ColumnId;

/// The length of a series whose ends are not whole constants.
const UNKNOWN_LENGTH: f64 = 1000.0;

/// Yields each row of its input once for each value of that row's series.
#[derive(Debug, Clone)]
pub(crate) struct Series {
    pub column: ColumnId,
    /// The start, the stop and the step.
    pub arguments: [Expr; 3],
    pub includes_stop: bool,
}

impl Series {
    /// The arguments of a call that builds a series as a list, and whether it includes its stop.
    pub fn as_call(list: &Expr) -> Option<([Expr; 3], bool)> {
        let Expr::ScalarFunction(call) = list else { return None };
        let includes_stop = match call.name() {
            "generate_series" => true,
            "range" => false,
            _ => return None,
        };
        let arguments = match &call.args[..] {
            [stop] => [lit(0i64), stop.clone(), lit(1i64)],
            [start, stop] => [start.clone(), stop.clone(), lit(1i64)],
            all => all.to_vec().try_into().ok()?,
        };
        Some((arguments, includes_stop))
    }

    pub fn estimated_length(&self) -> f64 {
        let whole = |argument: &Expr| match argument.as_literal()? {
            ScalarValue::Int64(number) => number.map(|number| number as f64),
            _ => None,
        };
        match self.arguments.each_ref().map(whole) {
            [Some(start), Some(stop), Some(step)] if step != 0.0 => {
                let steps = (stop - start) / step;
                if self.includes_stop { steps.floor() + 1.0 } else { steps.ceil() }.max(0.0)
            }
            _ => UNKNOWN_LENGTH,
        }
    }
}
