//! An exact percentage.

use std::fmt;

use arrow::datatypes::{DataType, Decimal256Type, DecimalType, i256};
use datafusion::common::ScalarValue;

use crate::semantics;

/// With this many decimals, a percentage times any row count still fits 256 bits.
const SCALE: u32 = 50;

/// A number from 0 to 100. Digits beyond the fiftieth decimal round it up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Percent(i256);

fn ten_to(power: u32) -> i256 {
    i256::from_i128(10).wrapping_pow(power)
}

impl Percent {
    pub(super) const TYPE: DataType = DataType::Decimal256(SCALE as u8 + 3, SCALE as i8);

    /// Reads digits with an optional point, such as `12.5`.
    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        let (kept, cut) = fraction.split_at_checked(SCALE as usize).unwrap_or((fraction, ""));
        let whole: u8 = whole.parse().ok()?;
        let units = i256::from_string(&format!("{whole}{kept:0<width$}", width = SCALE as usize))?;
        let units = if cut.bytes().all(|digit| digit == b'0') { units } else { units + i256::ONE };
        (units <= ten_to(SCALE + 2)).then_some(Self(units))
    }

    /// A float counts as the shortest decimal that names it, so that 0.1 is a tenth.
    pub(super) fn from_scalar(value: &ScalarValue) -> Option<Self> {
        match value {
            ScalarValue::Float32(value) => Self::parse(&(value.as_ref()? + 0.0).to_string()),
            ScalarValue::Float64(value) => Self::parse(&(value.as_ref()? + 0.0).to_string()),
            _ if value.data_type().is_numeric() => {
                Self::parse(semantics::convert_scalar(value, &DataType::Utf8).ok()?.try_as_str()??)
            }
            _ => None,
        }
    }

    pub(super) fn to_scalar(self) -> ScalarValue {
        ScalarValue::Decimal256(Some(self.0), SCALE as u8 + 3, SCALE as i8)
    }

    /// This share of `rows`, rounded up.
    pub fn of(self, rows: u64) -> u64 {
        let all = ten_to(SCALE + 2);
        ((self.0 * i256::from_i128(rows.into()) + all - i256::ONE) / all).as_i128() as u64
    }

    /// The share from 0 to 1.
    pub fn fraction(self) -> f64 {
        format!("{self}e-2").parse().unwrap_or_default()
    }

    pub fn is_zero(self) -> bool {
        self.0 == i256::ZERO
    }

    pub fn is_all(self) -> bool {
        self.0 == ten_to(SCALE + 2)
    }
}

/// The number alone, with no percent sign.
impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = Decimal256Type::format_decimal(self.0, SCALE as u8 + 3, SCALE as i8);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}
