//! Single values: constants, keys and histogram bounds.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Decimal256Type, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, Time64MicrosecondType, TimeUnit, TimestampMicrosecondType, UInt8Type, UInt16Type,
    UInt32Type, UInt64Type, i256,
};
use serde::{Deserialize, Serialize};

/// One value. Values of one type order as the engine sorts them, with NULL first. Whole numbers and
/// decimals compare with each other by value; other kinds differ from each other.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Value {
    /// NULL.
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer of any width.
    Int(i128),
    /// An exact decimal: its digits, and how many of them follow the point.
    Decimal(i128, u8),
    /// A floating-point number; a 32-bit one is widened.
    Float(#[serde(with = "float_bits")] f64),
    /// Text.
    Text(String),
    /// Bytes.
    Bytes(Vec<u8>),
    /// Days since 1970-01-01. The extremes are the infinities.
    Date(i32),
    /// Microseconds since midnight.
    Time(i64),
    /// Microseconds since 1970-01-01 00:00, in UTC where the type has a zone. The extremes are the
    /// infinities.
    Timestamp(i64),
}

impl Value {
    /// A decimal in its shortest form, which is an `Int` when it is whole.
    pub fn decimal(mut digits: i128, mut scale: u8) -> Self {
        while scale > 0 && digits % 10 == 0 {
            digits /= 10;
            scale -= 1;
        }
        if scale == 0 { Self::Int(digits) } else { Self::Decimal(digits, scale) }
    }

    /// One element of an array. `None` for a type that has no `Value`, and for a decimal with more
    /// significant digits than 128 bits hold.
    pub fn from_array(array: &dyn Array, row: usize) -> Option<Self> {
        if array.is_null(row) || array.data_type() == &DataType::Null {
            return Some(Self::Null);
        }
        macro_rules! at {
            ($type:ty) => {
                array.as_primitive::<$type>().value(row)
            };
        }
        Some(match array.data_type() {
            DataType::Boolean => Self::Bool(array.as_boolean().value(row)),
            DataType::Int8 => Self::Int(at!(Int8Type).into()),
            DataType::Int16 => Self::Int(at!(Int16Type).into()),
            DataType::Int32 => Self::Int(at!(Int32Type).into()),
            DataType::Int64 => Self::Int(at!(Int64Type).into()),
            DataType::UInt8 => Self::Int(at!(UInt8Type).into()),
            DataType::UInt16 => Self::Int(at!(UInt16Type).into()),
            DataType::UInt32 => Self::Int(at!(UInt32Type).into()),
            DataType::UInt64 => Self::Int(at!(UInt64Type).into()),
            DataType::Float32 => Self::Float(at!(Float32Type).into()),
            DataType::Float64 => Self::Float(at!(Float64Type)),
            DataType::Decimal128(_, scale) => Self::decimal(at!(Decimal128Type), u8::try_from(*scale).ok()?),
            DataType::Decimal256(_, scale) => {
                Self::wide_decimal(at!(Decimal256Type), u8::try_from(*scale).ok()?)?
            }
            DataType::Utf8 => Self::Text(array.as_string::<i32>().value(row).to_owned()),
            DataType::LargeUtf8 => Self::Text(array.as_string::<i64>().value(row).to_owned()),
            DataType::Utf8View => Self::Text(array.as_string_view().value(row).to_owned()),
            DataType::Binary => Self::Bytes(array.as_binary::<i32>().value(row).to_vec()),
            DataType::LargeBinary => Self::Bytes(array.as_binary::<i64>().value(row).to_vec()),
            DataType::BinaryView => Self::Bytes(array.as_binary_view().value(row).to_vec()),
            DataType::Date32 => Self::Date(at!(Date32Type)),
            DataType::Time64(TimeUnit::Microsecond) => Self::Time(at!(Time64MicrosecondType)),
            DataType::Timestamp(TimeUnit::Microsecond, _) => Self::Timestamp(at!(TimestampMicrosecondType)),
            _ => return None,
        })
    }

    /// Whether this is NULL.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    fn wide_decimal(mut digits: i256, mut scale: u8) -> Option<Self> {
        let ten = i256::from_i128(10);
        while digits.to_i128().is_none() && scale > 0 && digits % ten == i256::ZERO {
            digits /= ten;
            scale -= 1;
        }
        Some(Self::decimal(digits.to_i128()?, scale))
    }

    fn exact_number(&self) -> Option<(i128, u8)> {
        match self {
            Self::Int(digits) => Some((*digits, 0)),
            Self::Decimal(digits, scale) => Some((*digits, *scale)),
            _ => None,
        }
    }

    fn kind_rank(&self) -> u8 {
        match self {
            Self::Null => 0,
            Self::Bool(_) => 1,
            Self::Int(_) | Self::Decimal(..) => 2,
            Self::Float(_) => 3,
            Self::Text(_) => 4,
            Self::Bytes(_) => 5,
            Self::Date(_) => 6,
            Self::Time(_) => 7,
            Self::Timestamp(_) => 8,
        }
    }
}

fn compare_exact(left: (i128, u8), right: (i128, u8)) -> Ordering {
    if left.1 > right.1 {
        return compare_exact(right, left).reverse();
    }
    match 10i128.checked_pow((right.1 - left.1).into()).and_then(|factor| left.0.checked_mul(factor)) {
        Some(scaled) => scaled.cmp(&right.0),
        None if left.0 == 0 => 0.cmp(&right.0),
        // Too large to scale, so it is beyond the other in its own direction.
        None => left.0.cmp(&0),
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(b),
            (Self::Bool(a), Self::Bool(b)) => a.cmp(b),
            (Self::Float(a), Self::Float(b)) => a.total_cmp(b),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            (Self::Bytes(a), Self::Bytes(b)) => a.cmp(b),
            (Self::Date(a), Self::Date(b)) => a.cmp(b),
            (Self::Time(a), Self::Time(b)) | (Self::Timestamp(a), Self::Timestamp(b)) => a.cmp(b),
            _ => match (self.exact_number(), other.exact_number()) {
                (Some(a), Some(b)) => compare_exact(a, b),
                _ => self.kind_rank().cmp(&other.kind_rank()),
            },
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => {}
            Self::Bool(value) => value.hash(state),
            Self::Int(value) => value.hash(state),
            Self::Decimal(digits, scale) => {
                Self::decimal(*digits, *scale).exact_number().map_or(0, |(digits, _)| digits).hash(state);
            }
            Self::Float(value) => value.to_bits().hash(state),
            Self::Text(value) => value.hash(state),
            Self::Bytes(value) => value.hash(state),
            Self::Date(value) => value.hash(state),
            Self::Time(value) | Self::Timestamp(value) => value.hash(state),
        }
    }
}

/// JSON has no NaN or infinity, so floats are stored by their bits.
mod float_bits {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(value: &f64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(value.to_bits())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<f64, D::Error> {
        u64::deserialize(deserializer).map(f64::from_bits)
    }
}
