//! The binary form of NUMERIC.

use arrow::datatypes::i256;

use crate::decimal::shifted;
use crate::wire::take;

/// Digits in base 10,000, of which the first counts `10,000 ^ weight`.
pub(super) struct Numeric<'a> {
    weight: i32,
    sign: u16,
    shown_scale: u16,
    digits: &'a [[u8; 2]],
}

impl<'a> Numeric<'a> {
    const NEGATIVE: u16 = 0x4000;

    #[inline(always)]
    pub fn new(mut raw: &'a [u8]) -> Option<Self> {
        let count = usize::from(u16::from_be_bytes(take(&mut raw)?));
        let weight = i16::from_be_bytes(take(&mut raw)?).into();
        let (sign, shown_scale) = (u16::from_be_bytes(take(&mut raw)?), u16::from_be_bytes(take(&mut raw)?));
        (raw.len() == 2 * count).then_some(Self { weight, sign, shown_scale, digits: raw.as_chunks().0 })
    }

    /// `None` for NaN and the infinities.
    #[inline(always)]
    fn signum(&self) -> Option<i64> {
        match self.sign {
            0 => Some(1),
            Self::NEGATIVE => Some(-1),
            _ => None,
        }
    }

    /// The places by which the last digit lies left of the last place at this scale.
    #[inline(always)]
    fn shift(&self, scale: u8) -> i32 {
        4 * (self.weight + 1 - self.digits.len() as i32) + i32::from(scale)
    }

    /// A quick [`Self::wide`] for up to sixteen digits.
    #[inline(always)]
    pub fn short(&self, scale: u8) -> Option<i64> {
        if self.digits.len() > 4 {
            return None;
        }
        let whole =
            self.digits.iter().fold(0, |sum, digit| sum * 10_000 + i64::from(u16::from_be_bytes(*digit)));
        // Dividing by a constant is many times faster.
        let divided = |power: i64| (whole % power == 0).then_some(whole / power);
        let magnitude = match self.shift(scale) {
            -1 => divided(10),
            -2 => divided(100),
            -3 => divided(1000),
            shift => whole.checked_mul(10i64.checked_pow(shift.try_into().ok()?)?),
        };
        Some(self.signum()? * magnitude?)
    }

    /// The digits at the given scale, if they are exact.
    pub fn wide(&self, scale: u8) -> Option<i256> {
        let (sign, mut sum) = (self.signum()?, i256::ZERO);
        // Digit by digit, since the padding of the last could overflow a sum that fits without it.
        for (position, digit) in self.digits.iter().rev().enumerate() {
            let digit = sign * i64::from(u16::from_be_bytes(*digit));
            sum = sum.checked_add(shifted(digit.into(), self.shift(scale) + 4 * position as i32)?)?;
        }
        Some(sum)
    }

    pub fn text(&self) -> String {
        let sign = match self.sign {
            0 => "",
            Self::NEGATIVE => "-",
            0xd000 => return "Infinity".to_owned(),
            0xf000 => return "-Infinity".to_owned(),
            _ => return "NaN".to_owned(),
        };
        let group = |position: i32| {
            let digit = usize::try_from(position).ok().and_then(|position| self.digits.get(position));
            format!("{:04}", digit.map_or(0, |digit| u16::from_be_bytes(*digit)))
        };
        let whole: String = (0..=self.weight).map(group).collect();
        let groups = i32::from(self.shown_scale.div_ceil(4));
        let fraction: String = (self.weight + 1..=self.weight + groups).map(group).collect();
        let point = if self.shown_scale > 0 { "." } else { "" };
        format!("{sign}{:0>1}{point}{}", whole.trim_start_matches('0'), &fraction[..self.shown_scale.into()])
    }
}
