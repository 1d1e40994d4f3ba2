//! CAST and type names.
//!
//! A cast directly on a column whose source can store anything reads the raw value, so that it is
//! the way out for values that do not fit the column's type. The scan offers those reads as extra
//! columns, and the ones that nothing uses are pruned, like the ordinary read if only casts need it.

use std::collections::HashMap;

use arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, lit, when};
use ladle_adapters::ReadAs;
use ladle_grammar::ast::{self, CastKind, CharacterLength, ExactNumberInfo, TimezoneInfo};

use super::expr::{Context, by_engine};
use super::exprs::{as_column, named, typed};
use super::{Binder, invalid};
use crate::error::{EngineResult, Result};
use crate::semantics::{self, FREE_DECIMAL, UTC, coerce, type_of};

const RAW_READS: [ReadAs; 3] = [ReadAs::TypedOrNull, ReadAs::Text, ReadAs::TextIfUnreadable];

/// The columns that hold [`RAW_READS`] of a column.
pub(super) type RawReads = [Column; 3];

impl Binder<'_> {
    pub(super) fn add_raw_reads(&mut self, column: &Column, data_type: &DataType) -> Vec<(ReadAs, Field)> {
        let reads = RAW_READS
            .map(|_| Column::new(column.relation.clone(), format!("{}#{}", column.name, self.names.id())));
        let types = [data_type.clone(), DataType::Utf8, DataType::Utf8];
        let fields = reads.iter().zip(types).map(|(read, data_type)| Field::new(&read.name, data_type, true));
        let fields = RAW_READS.into_iter().zip(fields).collect();
        self.raw_reads.insert(column.clone(), reads);
        fields
    }

    fn raw_reads_in(&self, column: &Column, schema: &DFSchema) -> Option<RawReads> {
        self.raw_reads.get(column).filter(|reads| schema.has_column(&reads[0])).cloned()
    }

    /// The expressions that carry a column's raw reads through a projection that renames it.
    pub(super) fn rename_raw_reads(&mut self, old: &Column, new: &Column, schema: &DFSchema) -> Vec<Expr> {
        let Some(reads) = self.raw_reads_in(old, schema) else { return Vec::new() };
        let renamed = RAW_READS.map(|_| self.names.column(&new.name));
        let exprs = reads.into_iter().zip(&renamed).map(|(read, name)| named(read.into(), name)).collect();
        self.raw_reads.insert(new.clone(), renamed);
        exprs
    }

    /// What stands for the raw reads of `column` once rows are grouped by its ordinary read.
    pub(super) fn raw_reads_from(&self, column: &Column, value: &Expr) -> Result<HashMap<Column, Expr>> {
        let Some(reads) = self.raw_reads.get(column) else { return Ok(HashMap::new()) };
        let values =
            [value.clone(), semantics::cast(value.clone(), &DataType::Utf8)?, lit(ScalarValue::Utf8(None))];
        Ok(reads.iter().cloned().zip(values).collect())
    }

    pub(super) fn cast(
        &mut self,
        operand: &ast::Expr,
        to: &ast::DataType,
        kind: &CastKind,
        context: Context,
    ) -> Result<Expr> {
        let operand = self.expr(operand, context)?;
        self.cast_value(operand, to, kind, context.from.plan.schema())
    }

    /// A column is read raw if `schema` has its raw reads.
    pub(super) fn cast_value(
        &mut self,
        operand: Expr,
        to: &ast::DataType,
        kind: &CastKind,
        schema: &DFSchema,
    ) -> Result<Expr> {
        let target = data_type(to, &type_of(&operand)?)?;
        let cast = if matches!(kind, CastKind::TryCast | CastKind::SafeCast) {
            semantics::try_cast
        } else {
            semantics::cast
        };
        let convert = |value: Expr| match (&target, type_of(&value)?) {
            (DataType::Timestamp(_, zone), own) if own.is_numeric() => {
                cast(cast(value, &DataType::Timestamp(TimeUnit::Second, zone.clone()))?, &target)
            }
            _ => cast(value, &target),
        };
        let converted = match as_column(&operand).and_then(|column| self.raw_reads_in(column, schema)) {
            Some([_, text, _]) if target == DataType::Utf8 => typed(schema, &text)?,
            Some([readable, _, unreadable]) => {
                let unreadable = typed(schema, &unreadable)?;
                let mut either = when(unreadable.clone().is_null(), convert(typed(schema, &readable)?)?);
                either.otherwise(convert(unreadable)?).lift()?
            }
            None => convert(operand)?,
        };
        match text_length(to) {
            Some(length) => self.scalar_call("left", vec![converted, lit(length)]),
            None => coerce(converted),
        }
    }
}

/// `DATE '2024-01-31'` and the like.
pub(super) fn typed_literal(text: Expr, to: &ast::DataType) -> Result<Expr> {
    coerce(semantics::cast(text, &data_type(to, &DataType::Utf8)?)?)
}

/// A timestamp without a zone is read as a time in `zone`. One with a zone gives the time there.
pub(super) fn at_time_zone(timestamp: Expr, zone: &Expr) -> Result<Expr> {
    let Some(Some(zone)) = zone.as_literal().and_then(ScalarValue::try_as_str) else {
        return invalid("AT TIME ZONE needs a constant zone");
    };
    if zone.parse::<arrow::array::timezone::Tz>().is_err() {
        return invalid(format!("unknown time zone '{zone}'"));
    }
    let in_zone = |zone: &str| DataType::Timestamp(TimeUnit::Microsecond, Some(zone.into()));
    let has_zone = matches!(type_of(&timestamp)?, DataType::Timestamp(_, Some(_)));
    let there = semantics::cast(timestamp, &in_zone(zone))?;
    match has_zone {
        true => coerce(datafusion::functions::datetime::to_local_time().call(vec![there])),
        false => semantics::cast(there, &in_zone(UTC)),
    }
}

fn text_length(to: &ast::DataType) -> Option<i64> {
    use ast::DataType::{Char, CharVarying, Character, CharacterVarying, Nvarchar, Varchar};
    match to {
        Char(length)
        | Character(length)
        | Varchar(length)
        | CharVarying(length)
        | CharacterVarying(length)
        | Nvarchar(length) => match (*length)? {
            CharacterLength::IntegerLength { length, .. } => length.try_into().ok(),
            CharacterLength::Max => None,
        },
        _ => None,
    }
}

pub(super) fn data_type(to: &ast::DataType, from: &DataType) -> Result<DataType> {
    use ast::DataType as Sql;
    let has_zone = |zone: &TimezoneInfo| matches!(zone, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone);
    Ok(match to {
        Sql::Timestamp(None | Some(6..), zone) => {
            DataType::Timestamp(TimeUnit::Microsecond, has_zone(zone).then(|| UTC.into()))
        }
        Sql::Datetime(None | Some(6..)) => DataType::Timestamp(TimeUnit::Microsecond, None),
        Sql::Time(None | Some(6..), zone) if !has_zone(zone) => DataType::Time64(TimeUnit::Microsecond),
        Sql::Float(ExactNumberInfo::None | ExactNumberInfo::Precision(25..)) => DataType::Float64,
        Sql::Numeric(ExactNumberInfo::None) | Sql::Decimal(ExactNumberInfo::None) => match from {
            _ if from.is_decimal() => from.clone(),
            // More decimals would show the float's binary noise.
            _ if from.is_floating() => DataType::Decimal128(38, 10),
            _ => FREE_DECIMAL,
        },
        Sql::Character(_) | Sql::CharVarying(_) | Sql::CharacterVarying(_) | Sql::Nvarchar(_) => {
            DataType::Utf8
        }
        Sql::Uuid | Sql::JSON | Sql::JSONB => DataType::Utf8,
        Sql::Blob(None) | Sql::Binary(None) | Sql::Varbinary(None) => DataType::Binary,
        Sql::Signed | Sql::SignedInteger => DataType::Int64,
        Sql::Unsigned | Sql::UnsignedInteger => DataType::UInt64,
        _ => {
            let null = Box::new(ast::Expr::value(ast::Value::Null));
            let sample = ast::Expr::Cast {
                kind: CastKind::Cast,
                expr: null,
                data_type: to.clone(),
                array: false,
                format: None,
            };
            match by_engine(sample, &DFSchema::empty()) {
                Ok(sample) => type_of(&sample)?,
                Err(_) => return invalid(format!("the type {to} is not supported")),
            }
        }
    })
}
