//! Series: the rows of `generate_series`, a batch at a time, so that no list of them is ever built.

use std::cmp::Ordering;
use std::mem::take;

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{
    DataType, Date32Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, TimeUnit,
    TimestampMicrosecondType,
};
use arrow::record_batch::RecordBatch;
use futures::TryStreamExt;

use super::Task;
use super::batches::{self, BATCH_ROWS, assemble, side_by_side};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::Series;
use crate::semantics::UTC;

pub(super) async fn run(task: &Task, series: &Series) -> Result<()> {
    let arguments = task.cx.compile(&series.arguments, &task.plan.input().columns)?;
    let unit = match task.cx.columns.data_type(series.column) {
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
        other => other.clone(),
    };
    let mut input = task.input(0);
    while let Some(batch) = input.try_next().await? {
        let arguments = arguments.evaluate(&batch)?;
        let (starts, stops) = (as_numbers(&arguments[0], &unit)?, as_numbers(&arguments[1], &unit)?);
        let (mut rows, mut values) = (Vec::new(), Vec::new());
        for row in
            (0..batch.num_rows()).filter(|&row| arguments.iter().all(|argument| argument.is_valid(row)))
        {
            let step = Step::at(&arguments[2], row, &unit)?;
            for value in step.values(starts.value(row), stops.value(row), series.includes_stop)? {
                rows.push(row as u32);
                values.push(value);
                if rows.len() == BATCH_ROWS {
                    emit(task, series, &unit, &batch, take(&mut rows), take(&mut values)).await?;
                }
            }
        }
        emit(task, series, &unit, &batch, rows, values).await?;
    }
    Ok(())
}

async fn emit(
    task: &Task,
    series: &Series,
    unit: &DataType,
    input: &RecordBatch,
    rows: Vec<u32>,
    values: Vec<i64>,
) -> Result<()> {
    let count = rows.len();
    let values = cast(&Int64Array::from(values), unit)?;
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let values = cast_with_options(&values, task.cx.columns.data_type(series.column), &strict)?;
    let values = assemble(task.cx.columns.schema(&[series.column]), vec![values], count)?;
    task.emit(side_by_side(&[batches::take(input, &UInt32Array::from(rows))?, values], count)?).await
}

/// Dates count days, and timestamps microseconds.
fn as_numbers(array: &ArrayRef, unit: &DataType) -> Result<Int64Array> {
    Ok(cast(&cast(array, unit)?, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

#[derive(Clone, Copy)]
enum Step {
    Number(i64),
    Date(IntervalMonthDayNano),
    Timestamp(IntervalMonthDayNano, Tz),
}

impl Step {
    fn at(steps: &ArrayRef, row: usize, unit: &DataType) -> Result<Self> {
        let interval = steps.as_primitive_opt::<IntervalMonthDayNanoType>().map(|steps| steps.value(row));
        match (unit, interval, steps.as_primitive_opt::<Int64Type>()) {
            (DataType::Date32, Some(interval), _) => Ok(Self::Date(interval)),
            (DataType::Timestamp(_, zone), Some(interval), _) => {
                Ok(Self::Timestamp(interval, zone.as_deref().unwrap_or(UTC).parse()?))
            }
            (_, _, Some(numbers)) => Ok(Self::Number(numbers.value(row))),
            _ => Err(Error::internal("a series has a step of the wrong type")),
        }
    }

    /// `None` past the end of the type.
    fn after(self, value: i64) -> Option<i64> {
        match self {
            Self::Number(step) => value.checked_add(step),
            Self::Date(step) => {
                Date32Type::add_month_day_nano_opt(value.try_into().ok()?, step).map(i64::from)
            }
            Self::Timestamp(step, zone) => TimestampMicrosecondType::add_month_day_nano(value, step, zone),
        }
    }

    fn values(self, start: i64, stop: i64, includes_stop: bool) -> Result<impl Iterator<Item = i64>> {
        let direction = self.after(0).unwrap_or(0).cmp(&0);
        if direction == Ordering::Equal {
            let message = "the step of a series cannot be zero, or less than a day for dates";
            return Err(Error::new(ErrorKind::Data, message));
        }
        // A step such as '1 month -30 days' can turn around, which ends the series.
        let next = move |value: &i64| self.after(*value).filter(|next| next.cmp(value) == direction);
        let is_within = move |value: &i64| stop.cmp(value) == direction || includes_stop && *value == stop;
        Ok(std::iter::successors(Some(start), next).take_while(is_within))
    }
}
