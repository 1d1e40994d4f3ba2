//! PostgreSQL's types, and which of them stands for each of Arrow's.

mod array;
mod decode;
mod encode;
mod numeric;
mod temporal;

use ladle::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};

pub use array::parse_text as parse_array;
pub use decode::decode;
pub use encode::{Encoder, with_length};

const UNSPECIFIED: u32 = 0;
const UNKNOWN: u32 = 705;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scalar {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Text,
    Bytea,
    Date,
    Time,
    Timestamp,
    Timestamptz,
    Interval,
    // These are only ever parameters.
    Oid,
    Uuid,
    Jsonb,
}

/// The oid, that of the array, the size and the name. Results have the first entry of their kind.
const TYPES: &[(Scalar, u32, u32, i16, &str)] = &[
    (Scalar::Bool, 16, 1000, 1, "boolean"),
    (Scalar::Int2, 21, 1005, 2, "smallint"),
    (Scalar::Int4, 23, 1007, 4, "integer"),
    (Scalar::Int8, 20, 1016, 8, "bigint"),
    (Scalar::Float4, 700, 1021, 4, "real"),
    (Scalar::Float8, 701, 1022, 8, "double precision"),
    (Scalar::Numeric, 1700, 1231, -1, "numeric"),
    (Scalar::Text, 25, 1009, -1, "text"),
    (Scalar::Text, 1043, 1015, -1, "character varying"),
    (Scalar::Text, 1042, 1014, -1, "character"),
    (Scalar::Text, 19, 1003, 64, "name"),
    (Scalar::Text, 18, 1002, 1, "\"char\""),
    (Scalar::Text, 114, 199, -1, "json"),
    (Scalar::Bytea, 17, 1001, -1, "bytea"),
    (Scalar::Date, 1082, 1182, 4, "date"),
    (Scalar::Time, 1083, 1183, 8, "time without time zone"),
    (Scalar::Timestamp, 1114, 1115, 8, "timestamp without time zone"),
    (Scalar::Timestamptz, 1184, 1185, 8, "timestamp with time zone"),
    (Scalar::Interval, 1186, 1187, 16, "interval"),
    (Scalar::Oid, 26, 1028, 4, "oid"),
    (Scalar::Uuid, 2950, 2951, 16, "uuid"),
    (Scalar::Jsonb, 3802, 3807, -1, "jsonb"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PgType {
    pub scalar: Scalar,
    pub is_array: bool,
}

impl Scalar {
    /// The narrowest type that holds every value. What PostgreSQL lacks, such as a struct, is text.
    fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Boolean => Self::Bool,
            DataType::Int8 | DataType::UInt8 | DataType::Int16 => Self::Int2,
            DataType::UInt16 | DataType::Int32 => Self::Int4,
            DataType::UInt32 | DataType::Int64 => Self::Int8,
            DataType::Float16 | DataType::Float32 => Self::Float4,
            DataType::Float64 => Self::Float8,
            exact if exact.is_numeric() => Self::Numeric,
            DataType::Binary
            | DataType::LargeBinary
            | DataType::BinaryView
            | DataType::FixedSizeBinary(_) => Self::Bytea,
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Time32(_) | DataType::Time64(_) => Self::Time,
            DataType::Timestamp(_, None) => Self::Timestamp,
            DataType::Timestamp(_, Some(_)) => Self::Timestamptz,
            DataType::Interval(_) | DataType::Duration(_) => Self::Interval,
            DataType::Dictionary(_, values) => Self::of(values),
            _ => Self::Text,
        }
    }

    fn data_type(self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int2 => DataType::Int16,
            Self::Int4 => DataType::Int32,
            Self::Int8 | Self::Oid => DataType::Int64,
            Self::Float4 => DataType::Float32,
            Self::Float8 => DataType::Float64,
            // Each value brings its own digits.
            Self::Numeric => DataType::Decimal128(20, 4),
            Self::Text | Self::Uuid | Self::Jsonb => DataType::Utf8,
            Self::Bytea => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Timestamptz => DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
            Self::Interval => DataType::Interval(IntervalUnit::MonthDayNano),
        }
    }

    fn entry(self) -> &'static (Self, u32, u32, i16, &'static str) {
        TYPES.iter().find(|entry| entry.0 == self).expect("every type has an entry")
    }
}

impl PgType {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            // PostgreSQL's arrays of arrays must be rectangular.
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _)
                if !item.data_type().is_nested() =>
            {
                Self { scalar: Scalar::of(item.data_type()), is_array: true }
            }
            _ => Self { scalar: Scalar::of(data_type), is_array: false },
        }
    }

    fn with_oid(oid: u32) -> Option<Self> {
        let (scalar, _, array, ..) = TYPES.iter().find(|entry| entry.1 == oid || entry.2 == oid)?;
        Some(Self { scalar: *scalar, is_array: *array == oid })
    }

    pub fn oid(self) -> u32 {
        let (_, plain, array, ..) = self.scalar.entry();
        if self.is_array { *array } else { *plain }
    }

    pub fn size(self) -> i16 {
        if self.is_array { -1 } else { self.scalar.entry().3 }
    }

    /// Whether values of this type can stand for all those of `data_type`. A parameter's value can make a
    /// result narrower than was described: a date plus whole days is a date, and not a timestamp.
    pub fn holds(self, data_type: &DataType) -> bool {
        use Scalar::{Date, Int2, Int4, Int8, Numeric, Text, Timestamp};
        let own = Self::of(data_type);
        let widens = matches!(
            (own.scalar, self.scalar),
            (Int2, Int4)
                | (Int2 | Int4, Int8)
                | (Int2 | Int4 | Int8, Numeric)
                | (Date, Timestamp)
                | (_, Text)
        );
        data_type.is_null() || own == self || widens && own.is_array == self.is_array
    }
}

/// The type that a client has declared for a parameter, if it has. One that Ladle lacks is text.
pub fn declared(oid: u32) -> Option<DataType> {
    match PgType::with_oid(oid) {
        Some(PgType { scalar, is_array: true }) => Some(DataType::new_list(scalar.data_type(), true)),
        Some(PgType { scalar, .. }) => Some(scalar.data_type()),
        None => (oid != UNSPECIFIED && oid != UNKNOWN).then_some(DataType::Utf8),
    }
}

/// The type as SQL spells it. `modifier` holds a decimal's precision and scale.
pub fn sql_name(oid: u32, modifier: i32) -> Option<String> {
    let Some((scalar, _, array, _, name)) = TYPES.iter().find(|entry| entry.1 == oid || entry.2 == oid)
    else {
        return pgwire::api::Type::from_oid(oid).map(|other| other.name().to_owned());
    };
    let digits = match modifier.checked_sub(4) {
        Some(packed @ 0..) if *scalar == Scalar::Numeric => format!("({},{})", packed >> 16, packed & 0xffff),
        _ => String::new(),
    };
    Some(format!("{name}{digits}{}", if *array == oid { "[]" } else { "" }))
}
