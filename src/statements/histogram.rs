//! `SHOW HISTOGRAM`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Float64Array, StringArray, new_null_array};
use arrow::datatypes::{Field, Schema};
use arrow::record_batch::RecordBatch;
use ladle_adapters::Value;
use ladle_grammar::Name;

use super::analyze::{column_named, table_named};
use crate::catalog::Catalog;
use crate::error::Result;
use crate::report::Report;
use crate::result::QueryResult;
use crate::statistics::{self, Wanted, array_of};
use crate::stats::{Entry, Origin};

/// Marks the field that the table format draws as bars.
const BARS: &str = "ladle.bars";

/// Shows the histogram that a query would use, and so loads it if need be.
pub(super) async fn show(catalog: &Catalog, table: &[Name], column: &Name) -> Result<QueryResult> {
    let (source, table) = table_named(catalog, table).await?;
    let column = column_named(&table, column)?;
    let wanted = Wanted { histograms: vec![column], ..Wanted::default() };
    let meter = Report::start().meter(&source.name);
    let statistics = statistics::load(&source, &table, &wanted, &meter.traffic).await?;
    let histogram = &statistics.columns[&column];
    let entries = if statistics.rows > 0.0 { histogram.entries() } else { Vec::new() };

    let data_type = &table.columns[column].data_type;
    let [low, high] = [0, 1].map(|end| {
        let values =
            entries.iter().map(|entry| entry.range.map_or(&Value::Null, |(low, high)| [low, high][end]));
        array_of(values, data_type).unwrap_or_else(|| new_null_array(data_type, entries.len()))
    });
    let numbers = |number: &dyn Fn(&Entry) -> f64| -> ArrayRef {
        Arc::new(Float64Array::from_iter_values(
            entries.iter().map(|entry| (number(entry) * 100.0).round() / 100.0),
        ))
    };
    let repeated = |text: &str| -> ArrayRef { Arc::new(StringArray::from(vec![text; entries.len()])) };
    let age = Duration::from_secs(histogram.built().elapsed().map_or(0, |age| age.as_secs()));
    let columns = [
        ("bucket", Arc::new(StringArray::from_iter_values(entries.iter().map(bucket_name))) as ArrayRef),
        ("low", low),
        ("high", high),
        ("rows", numbers(&|entry| entry.fraction * statistics.rows)),
        ("distinct", numbers(&|entry| entry.distinct)),
        ("tilt", numbers(&|entry| entry.tilt)),
        ("kind", repeated(histogram.kind().name())),
        ("origin", repeated(origin_name(histogram.origin()))),
        ("age", repeated(&humantime::format_duration(age).to_string())),
    ];
    let fields = columns.iter().map(|(name, array)| {
        let metadata = (*name == "rows").then(|| (BARS.to_owned(), String::new()));
        Field::new(*name, array.data_type().clone(), true).with_metadata(HashMap::from_iter(metadata))
    });
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    Ok(QueryResult::of_batch(RecordBatch::try_new(schema, columns.map(|(_, array)| array).into())?))
}

fn bucket_name(entry: &Entry) -> &'static str {
    match entry.range {
        None => "other",
        Some((Value::Null, _)) => "null",
        Some((low, high)) if low == high => "value",
        Some(_) => "range",
    }
}

fn origin_name(origin: Origin) -> &'static str {
    match origin {
        Origin::Catalog => "source catalog",
        Origin::SourceAnalysis => "source analysis",
        Origin::Sample => "sample",
        Origin::Trivial => "default",
    }
}
