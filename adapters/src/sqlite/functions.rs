//! SQL functions that give SQLite the engine's reading of values and its arithmetic.
//!
//! An exact number is a count of its type's units: an integer where 64 bits are sure to do, else a blob
//! that sorts like the number. A function that yields one takes the result's `bits` as its last argument.

use arrow::datatypes::i256;
use rusqlite::functions::{Aggregate, Context, FunctionFlags};
use rusqlite::types::{Value, ValueRef};
use rusqlite::{Connection, Error, Result};

use super::reading::{Reading, from_sortable, text, to_sortable};
use crate::batch::Cell;
use crate::decimal::shifted;
use crate::temporal::date_from_days;
use crate::unreadable::MARKER;

/// The greatest precision whose digits always fit in 64 bits.
pub(super) const NARROW_PRECISION: u8 = 18;

/// The functions that read a stored value. Each takes the value and its column's tag.
pub(super) const READERS: [(Reading, &str); 7] = [
    (Reading::Integer, "ladle_integer"),
    (Reading::Real, "ladle_real"),
    (Reading::Boolean, "ladle_boolean"),
    (Reading::Date, "ladle_date"),
    (Reading::Time, "ladle_time"),
    (Reading::Timestamp, "ladle_timestamp"),
    (Reading::Anything, "ladle_text"),
];

type Operation = fn(i256, i256) -> Option<i256>;

pub(super) fn register(database: &Connection) -> Result<()> {
    let flags =
        FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC | FunctionFlags::SQLITE_DIRECTONLY;
    for (reading, name) in READERS {
        database.create_scalar_function(name, 2, flags, move |call| read(call, reading, 64))?;
    }
    database.create_scalar_function("ladle_decimal", 4, flags, |call| {
        let (precision, scale) = (call.get(2)?, call.get(3)?);
        read(
            call,
            Reading::Decimal { precision, scale },
            if precision <= NARROW_PRECISION { 64 } else { 256 },
        )
    })?;
    let operations: [(&str, Operation); 6] = [
        ("ladle_add", i256::checked_add),
        ("ladle_subtract", i256::checked_sub),
        ("ladle_multiply", i256::checked_mul),
        ("ladle_divide", i256::checked_div),
        ("ladle_remainder", i256::checked_rem),
        ("ladle_shift", |digits, places| shifted(digits, places.as_i128() as i32)),
    ];
    for (name, operation) in operations {
        database.create_scalar_function(name, 3, flags, move |call| {
            match (number(call, 0), number(call, 1)) {
                (Some(left), Some(right)) => match operation(left, right) {
                    None if right == i256::ZERO => Err(failed("division by zero")),
                    result => exact(result, call.get(2)?),
                },
                _ => Ok(Value::Null),
            }
        })?;
    }
    database.create_scalar_function("ladle_abs", 2, flags, |call| {
        number(call, 0).map_or(Ok(Value::Null), |number| exact(number.checked_abs(), call.get(1)?))
    })?;
    database.create_scalar_function("ladle_date_part", 3, flags, |call| {
        let (units_per_day, part): (i64, u8) = (call.get(1)?, call.get(2)?);
        let date = call
            .get::<Option<i64>>(0)?
            .and_then(|units| units.checked_div_euclid(units_per_day))
            .map(date_from_days);
        Ok(date
            .and_then(|(year, month, day)| [year, month.into(), day.into()].get(usize::from(part)).copied()))
    })?;
    register_text_functions(database, flags)?;
    database.create_aggregate_function("ladle_sum", 1, flags, Sum { bits: 64 })?;
    database.create_aggregate_function("ladle_wide_sum", 1, flags, Sum { bits: 256 })
}

/// SQLite's own stop at a NUL, and its LIKE ignores case.
fn register_text_functions(database: &Connection, flags: FunctionFlags) -> Result<()> {
    fn string<'a>(call: &'a Context, position: usize) -> Result<Option<&'a str>> {
        call.get_raw(position)
            .as_str_or_null()
            .map_err(|_| failed("a text column holds a value that is not UTF-8 text"))
    }
    database.create_scalar_function("ladle_like", 2, flags, |call| {
        Ok(string(call, 0)?.zip(string(call, 1)?).map(|(text, pattern)| like(text, pattern)))
    })?;
    database.create_scalar_function("ladle_length", 1, flags, |call| {
        Ok(string(call, 0)?.map(|text| text.chars().count() as i64))
    })?;
    database.create_scalar_function("ladle_substring", 3, flags, |call| {
        let (start, length): (u32, u32) = (call.get(1)?, call.get(2)?);
        Ok(string(call, 0)?.map(|text| {
            text.chars().skip(start.saturating_sub(1) as usize).take(length as usize).collect::<String>()
        }))
    })?;
    database.create_scalar_function("ladle_utf8", 1, flags, |call| Ok(text(call.get_raw(0))))
}

fn failed(message: impl Into<String>) -> Error {
    Error::UserFunctionError(message.into().into())
}

fn read(call: &Context, reading: Reading, bits: u16) -> Result<Value> {
    let (stored, mut scratch) = (call.get_raw(0), String::new());
    Ok(match reading.cell(stored, &mut scratch) {
        Some(Cell::Null) => Value::Null,
        Some(Cell::Int(int)) if bits == 64 => Value::Integer(int),
        Some(Cell::Float(float)) => Value::Real(float),
        Some(Cell::Bytes(bytes)) if let Ok(text) = str::from_utf8(bytes) => Value::Text(text.to_owned()),
        Some(number @ (Cell::Int(_) | Cell::Wide(_))) => exact(number.to_i256(), bits)?,
        _ => return Err(failed(format!("{MARKER}{}:{}", call.get::<String>(1)?, text(stored)))),
    })
}

fn number(call: &Context, position: usize) -> Option<i256> {
    match call.get_raw(position) {
        ValueRef::Integer(int) => Some(int.into()),
        ValueRef::Blob(bytes) => from_sortable(bytes),
        _ => None,
    }
}

/// An exact number of the given width. `None` is an overflow.
fn exact(number: Option<i256>, bits: u16) -> Result<Value> {
    let value = number.and_then(|number| match bits {
        64 => i64::try_from(number.to_i128()?).ok().map(Value::Integer),
        128 if number.to_i128().is_none() => None,
        _ => Some(Value::Blob(to_sortable(number).to_vec())),
    });
    value.ok_or_else(|| failed("overflow: the result is out of its type's range"))
}

struct Sum {
    bits: u16,
}

#[derive(Clone, Copy)]
enum Total {
    Nothing,
    Exact(i256),
    Float(f64),
}

impl Aggregate<Total, Value> for Sum {
    fn init(&self, _: &mut Context<'_>) -> Result<Total> {
        Ok(Total::Nothing)
    }

    fn step(&self, call: &mut Context<'_>, total: &mut Total) -> Result<()> {
        *total = match (*total, call.get_raw(0), number(call, 0)) {
            (Total::Float(sum), ValueRef::Real(real), _) => Total::Float(sum + real),
            (_, ValueRef::Real(real), _) => Total::Float(real),
            (Total::Exact(sum), _, Some(number)) => Total::Exact(
                sum.checked_add(number)
                    .ok_or_else(|| failed("overflow: the sum is out of its type's range"))?,
            ),
            (_, _, Some(number)) => Total::Exact(number),
            (unchanged, ..) => unchanged,
        };
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, total: Option<Total>) -> Result<Value> {
        Ok(match total {
            Some(Total::Exact(sum)) => exact(Some(sum), self.bits)?,
            // SQLite would make it NULL. As text it sorts above all numbers, like the engine's NaN.
            Some(Total::Float(sum)) if sum.is_nan() => Value::Text("NaN".to_owned()),
            Some(Total::Float(sum)) => Value::Real(sum),
            _ => Value::Null,
        })
    }
}

/// On a mismatch, the last `%` takes one more character and matching resumes after it.
fn like(text: &str, pattern: &str) -> bool {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    let mut resume = None;
    loop {
        let matched = match pattern.next() {
            Some('%') => {
                resume = Some((text.clone(), pattern.clone()));
                continue;
            }
            Some('_') => text.next().is_some(),
            Some('\\') => text.next().is_some_and(|c| Some(c) == pattern.next()),
            Some(wanted) => text.next() == Some(wanted),
            None if text.as_str().is_empty() => return true,
            None => false,
        };
        if !matched {
            let Some((rest, after)) = &mut resume else { return false };
            if rest.next().is_none() {
                return false;
            }
            (text, pattern) = (rest.clone(), after.clone());
        }
    }
}
