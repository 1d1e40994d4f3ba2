//! `numeric`. Its binary form has digits to base 10,000, and is made from and into decimal text.

use std::fmt::Write;
use std::sync::Arc;

use bytes::{Buf, BufMut, BytesMut};
use ladle::arrow::array::{ArrayRef, Decimal256Array};
use ladle::arrow::compute::cast;
use ladle::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, i256};

const NEGATIVE: u16 = 0x4000;

pub fn write_binary(text: &str, out: &mut BytesMut) {
    let unsigned = text.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let [whole_groups, fraction_groups] = [whole, fraction].map(|digits| digits.len().div_ceil(4));
    let padded = format!("{whole:0>0$}{fraction:0<1$}", 4 * whole_groups, 4 * fraction_groups);
    let group = |digits: &[u8]| digits.iter().fold(0, |sum, digit| 10 * sum + u16::from(digit - b'0'));
    let groups: Vec<u16> = padded.as_bytes().chunks(4).map(group).collect();
    let (weight, groups) = match (groups.iter().position(|g| *g != 0), groups.iter().rposition(|g| *g != 0)) {
        (Some(first), Some(last)) => (whole_groups as i16 - 1 - first as i16, &groups[first..=last]),
        _ => (0, &[][..]),
    };
    out.put_u16(groups.len() as u16);
    out.put_i16(weight);
    out.put_u16(if unsigned.len() < text.len() { NEGATIVE } else { 0 });
    out.put_u16(fraction.len() as u16);
    groups.iter().for_each(|group| out.put_u16(*group));
}

/// Digits, and how many of them follow the point.
#[derive(Clone, Copy)]
pub struct Decimal(i256, u8);

impl Decimal {
    /// `None` also for NaN and the infinities, which Ladle's decimals lack.
    pub fn from_binary(mut bytes: &[u8]) -> Option<Self> {
        let mut word = || bytes.try_get_u16().ok();
        let (count, weight, sign, scale) = (word()?, word()? as i16, word()?, word()?);
        let mut text = String::from(if sign == NEGATIVE { "-0" } else { "0" });
        for _ in 0..count {
            write!(text, "{:04}", word().filter(|group| *group < 10_000)?).ok()?;
        }
        write!(text, "e{}", 4 * (i32::from(weight) + 1 - i32::from(count))).ok()?;
        let exact = Self::from_text(&text).filter(|_| sign & !NEGATIVE == 0 && bytes.is_empty())?;
        exact.rescaled(u8::try_from(scale).ok()?)
    }

    pub fn from_text(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = format!("{whole}{fraction}");
        let unsigned = digits.strip_prefix(['-', '+']).unwrap_or(&digits);
        if unsigned.is_empty() || !unsigned.bytes().all(|digit| digit.is_ascii_digit()) {
            return None;
        }
        let magnitude = i256::from_string(&format!("0{}", unsigned.trim_start_matches('0')))?;
        let digits = if mantissa.starts_with('-') { -magnitude } else { magnitude };
        let scale = fraction.len() as i64 - i64::from(exponent.parse::<i16>().ok()?);
        match u8::try_from(scale) {
            Ok(scale) => Some(Self(digits, scale)),
            Err(_) => Some(Self(digits.checked_mul(power_of_ten(u8::try_from(-scale).ok()?)?)?, 0)),
        }
    }

    fn rescaled(self, scale: u8) -> Option<Self> {
        let factor = power_of_ten(scale.abs_diff(self.1))?;
        Some(Self(
            if scale < self.1 { self.0.checked_div(factor)? } else { self.0.checked_mul(factor)? },
            scale,
        ))
    }
}

fn power_of_ten(exponent: u8) -> Option<i256> {
    i256::from_i128(10).checked_pow(exponent.into())
}

/// In the narrowest type that holds them all, as literals would have. `None` if there is no such type.
pub fn array_of(values: &[Option<Decimal>]) -> Option<ArrayRef> {
    let scale = values.iter().flatten().map(|value| value.1).max().unwrap_or(0);
    let digits =
        values.iter().map(|value| value.map_or(Some(None), |value| Some(Some(value.rescaled(scale)?.0))));
    let digits: Vec<Option<i256>> = digits.collect::<Option<_>>()?;
    let longest =
        digits.iter().flatten().map(|digits| digits.to_string().trim_start_matches('-').len()).max();
    let (precision, scale) = ((longest.unwrap_or(1) as u8).max(scale), i8::try_from(scale).ok()?);
    let wide: ArrayRef =
        Arc::new(Decimal256Array::from(digits).with_precision_and_scale(precision, scale).ok()?);
    if precision > DECIMAL128_MAX_PRECISION {
        Some(wide)
    } else {
        cast(&wide, &DataType::Decimal128(precision, scale)).ok()
    }
}
