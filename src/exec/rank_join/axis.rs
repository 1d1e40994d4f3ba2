//! Numbers the values of a term's type, so that they can be searched by halving.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, Decimal128Array, Decimal256Array, Float32Array, Float64Array, Int32Array, Int64Array,
    UInt64Array,
};
use arrow::compute::cast;
use arrow::datatypes::{DataType, i256};
use ladle_adapters::Value;

use crate::error::Result;

/// A value's place among all of its type. Greater is better, and neighbours differ by 1.
pub(super) type Place = i256;

pub(super) struct Axis {
    pub data_type: DataType,
    pub greater_is_better: bool,
}

impl Axis {
    /// `None` for NULL, NaN and the infinite floats.
    pub fn place_of(&self, value: &Value) -> Option<Place> {
        let (digits, scale) = match *value {
            Value::Float(number) => return number.is_finite().then(|| self.orient(self.float_rank(number))),
            Value::Int(digits) => (digits, 0),
            Value::Decimal(digits, scale) => (digits, u32::from(scale)),
            Value::Date(days) => (days.into(), 0),
            Value::Timestamp(micros) => (micros.into(), 0),
            _ => return None,
        };
        let factor = i256::from_i128(10).checked_pow(self.scale().checked_sub(scale)?)?;
        Some(self.orient(i256::from_i128(digits).checked_mul(factor)?))
    }

    /// A value to send as a bound, and whether it is exactly at `place`. If not, it is a little worse.
    pub fn value_at(&self, place: Place) -> Result<(Value, bool)> {
        let (mut rounded, mut unit) = (place, i256::ONE);
        loop {
            if let Some(value) = Value::from_array(&self.array(&[rounded])?, 0) {
                return Ok((value, rounded == place));
            }
            unit *= i256::from_i128(10);
            rounded = place - (place % unit + unit) % unit;
        }
    }

    pub fn array(&self, places: &[Place]) -> Result<ArrayRef> {
        let ranks = places.iter().map(|&place| self.orient(place));
        let small = ranks.clone().map(i256::as_i128);
        let array: ArrayRef = match self.data_type {
            DataType::Float32 => Arc::new(
                small
                    .map(|rank| f32::from_bits(rank.unsigned_abs() as u32).copysign(rank as f32))
                    .collect::<Float32Array>(),
            ),
            DataType::Float64 => Arc::new(
                small
                    .map(|rank| f64::from_bits(rank.unsigned_abs() as u64).copysign(rank as f64))
                    .collect::<Float64Array>(),
            ),
            DataType::Decimal128(..) => {
                Arc::new(Decimal128Array::from_iter_values(small).with_data_type(self.data_type.clone()))
            }
            DataType::Decimal256(..) => {
                Arc::new(Decimal256Array::from_iter_values(ranks).with_data_type(self.data_type.clone()))
            }
            DataType::Timestamp(_, ref zone) => Arc::new(
                arrow::array::TimestampMicrosecondArray::from_iter_values(small.map(|rank| rank as i64))
                    .with_timezone_opt(zone.clone()),
            ),
            DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(small.map(|rank| rank as u64))),
            DataType::Date32 => Arc::new(Int32Array::from_iter_values(small.map(|rank| rank as i32))),
            _ => Arc::new(Int64Array::from_iter_values(small.map(|rank| rank as i64))),
        };
        Ok(cast(&array, &self.data_type)?)
    }

    /// The value as a number to estimate with. Greater is better here too.
    pub fn number_at(&self, place: Place) -> f64 {
        let rank = place.wrapping_abs().as_i128();
        let size = match self.data_type {
            DataType::Float32 => f32::from_bits(rank as u32).into(),
            DataType::Float64 => f64::from_bits(rank as u64),
            _ => {
                let (low, high) = place.wrapping_abs().to_parts();
                low as f64 + high as f64 * 2f64.powi(128)
            }
        };
        if place.is_negative() { -size } else { size }
    }

    /// The inverse of [`Self::number_at`], as near as a float allows.
    pub fn place_near(&self, number: f64) -> Place {
        if self.data_type.is_floating() {
            self.float_rank(number)
        } else {
            i256::from_f64(number.round()).unwrap_or_default()
        }
    }

    /// A histogram's value as a number like those of [`Self::number_at`]. It need not be of this type.
    pub fn number_of(&self, value: &Value) -> Option<f64> {
        let number = match *value {
            Value::Float(number) => number,
            Value::Int(digits) => digits as f64,
            Value::Decimal(digits, scale) => digits as f64 / 10f64.powi(scale.into()),
            Value::Date(days) => days.into(),
            Value::Timestamp(micros) => micros as f64,
            _ => return None,
        } * 10f64.powi(self.scale() as i32);
        Some(if self.greater_is_better { number } else { -number })
    }

    fn orient(&self, rank: i256) -> Place {
        if self.greater_is_better { rank } else { -rank }
    }

    fn scale(&self) -> u32 {
        match self.data_type {
            DataType::Decimal128(_, scale) | DataType::Decimal256(_, scale) => scale.unsigned_abs().into(),
            _ => 0,
        }
    }

    /// The bits of a float's size are ordered as the sizes are. Both zeros get 0.
    fn float_rank(&self, number: f64) -> i256 {
        let bits = if self.data_type == DataType::Float32 {
            (number.abs() as f32).to_bits().into()
        } else {
            number.abs().to_bits()
        };
        i256::from_i128(if number < 0.0 { -i128::from(bits) } else { bits.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_order_values_and_lead_back_to_them() {
        let cases = [
            (DataType::Float64, [-2.5, 0.0, 1e300].map(Value::Float)),
            (DataType::Float32, [-2.5, 0.0, 0.5].map(Value::Float)),
            (DataType::Int16, [-3, 0, 32767].map(Value::Int)),
            (DataType::Date32, [i32::MIN, 0, i32::MAX].map(Value::Date)),
            (
                DataType::Decimal256(76, 30),
                [Value::decimal(-15, 1), Value::Int(0), Value::Int(10i128.pow(30))],
            ),
        ];
        for ((data_type, values), greater_is_better) in
            cases.iter().flat_map(|case| [(case, true), (case, false)])
        {
            let axis = Axis { data_type: data_type.clone(), greater_is_better };
            let places = values.each_ref().map(|value| axis.place_of(value).unwrap());
            assert_eq!(places.is_sorted(), greater_is_better);
            assert_eq!(places.map(|place| axis.value_at(place).unwrap().0), *values);
        }
    }

    #[test]
    fn a_bound_with_too_many_digits_is_loosened() {
        for greater_is_better in [true, false] {
            let axis = Axis { data_type: DataType::Decimal256(76, 30), greater_is_better };
            let place = axis.place_of(&Value::Int(10i128.pow(15))).unwrap() + i256::ONE;
            let (value, is_exact) = axis.value_at(place).unwrap();
            assert!(!is_exact && axis.place_of(&value).unwrap() < place);
        }
    }
}
