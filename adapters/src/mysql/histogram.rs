//! The histogram formats of MySQL 8 and of MariaDB.

use arrow::datatypes::DataType;
use base64::Engine;
use serde_json::Value as Json;

use super::decode;
use crate::statistics::unhex;
use crate::temporal::{MICROS_PER_DAY, MICROS_PER_SECOND, days_from_date};
use crate::{CatalogBucket, CatalogHistogram, Column, Value, batch, decimal};

/// A value as the server prints it, in the column's own character set.
fn value(raw: &[u8], column: &Column) -> Option<Value> {
    let is_utf8 = column.storage.charset.as_deref().is_none_or(|charset| charset.starts_with("utf8"));
    let cell = decode::cell(raw, &column.data_type).filter(|_| is_utf8 || raw.is_ascii())?;
    batch::to_value(&cell, &column.data_type).filter(|value| !value.is_null())
}

/// `information_schema.COLUMN_STATISTICS.HISTOGRAM`, whose frequencies are cumulative and of all rows.
pub(super) fn of_mysql(json: &str, column: &Column) -> Option<CatalogHistogram> {
    let json: Json = serde_json::from_str(json).ok()?;
    let bound = |bound: &Json| match (json["data-type"].as_str(), bound) {
        // These are positions in the type's list of labels.
        (Some("enum" | "set"), _) => None,
        (_, Json::String(text)) => match text.strip_prefix("base64:").and_then(|rest| rest.split_once(':')) {
            Some((_, encoded)) => value(
                &base64::engine::general_purpose::STANDARD.decode(encoded.replace('\n', "")).ok()?,
                column,
            ),
            None => value(text.as_bytes(), column),
        },
        (_, number) => value(number.to_string().as_bytes(), column),
    };
    let mut histogram =
        CatalogHistogram { null_fraction: json["null-values"].as_f64(), ..Default::default() };
    let (mut before, mut distinct) = (0.0, 0.0);
    for bucket in json["buckets"].as_array()? {
        let (low, high, cumulative, values) = match &bucket.as_array()?[..] {
            [only, cumulative] => (only, only, cumulative.as_f64()?, 1.0),
            [low, high, cumulative, values] => (low, high, cumulative.as_f64()?, values.as_f64()?),
            _ => return None,
        };
        if let (Some(low), Some(high)) = (bound(low), bound(high)) {
            add(
                &mut histogram,
                CatalogBucket { low, high, fraction: cumulative - before, distinct: Some(values) },
            );
        }
        (before, distinct) = (cumulative, distinct + values);
    }
    Some(CatalogHistogram { distinct: Some(distinct), ..histogram })
}

fn add(histogram: &mut CatalogHistogram, bucket: CatalogBucket) {
    if bucket.low != bucket.high && bucket.distinct != Some(1.0) {
        return histogram.buckets.push(bucket);
    }
    match histogram.common.last_mut() {
        Some((value, share)) if *value == bucket.low => *share += bucket.fraction,
        _ => histogram.common.push((bucket.low, bucket.fraction)),
    }
}

/// A row of `mysql.column_stats`.
pub(super) struct ColumnStats<'a> {
    pub min: Option<&'a [u8]>,
    pub max: Option<&'a [u8]>,
    pub null_fraction: Option<f64>,
    pub width: Option<f64>,
    pub rows_per_value: Option<f64>,
    pub kind: &'a str,
    pub histogram: &'a [u8],
}

pub(super) fn of_mariadb(stats: &ColumnStats, column: &Column, rows: Option<f64>) -> CatalogHistogram {
    let present = 1.0 - stats.null_fraction.unwrap_or(0.0);
    let distinct =
        rows.zip(stats.rows_per_value.filter(|rows| *rows > 0.0)).map(|(all, each)| all * present / each);
    let mut histogram = CatalogHistogram {
        null_fraction: stats.null_fraction,
        width: stats.width,
        distinct,
        ..Default::default()
    };
    let positions: Vec<f64> = match stats.kind {
        "SINGLE_PREC_HB" => stats.histogram.iter().map(|byte| f64::from(*byte) / 255.0).collect(),
        "DOUBLE_PREC_HB" => stats
            .histogram
            .as_chunks()
            .0
            .iter()
            .map(|pair| f64::from(u16::from_le_bytes(*pair)) / 65535.0)
            .collect(),
        _ => Vec::new(),
    };
    let buckets = (stats.kind == "JSON_HB").then(|| json_buckets(stats.histogram, column)).flatten();
    for bucket in buckets.or_else(|| positional_buckets(stats, &positions, column)).unwrap_or_default() {
        add(&mut histogram, CatalogBucket { fraction: bucket.fraction * present, ..bucket });
    }
    histogram
}

/// Each bucket ends where the next starts.
fn json_buckets(json: &[u8], column: &Column) -> Option<Vec<CatalogBucket>> {
    let json: Json = serde_json::from_slice(json).ok()?;
    let bound = |bucket: &Json, name: &str| match bucket[name].as_str() {
        Some(text) if column.data_type == DataType::Utf8 => Some(Value::Text(text.to_owned())),
        Some(text) => value(text.as_bytes(), column),
        None => value(&unhex(bucket[format!("{name}_hex")].as_str()?)?, column),
    };
    let buckets = json["histogram_hb"].as_array()?;
    let convert = |(position, bucket): (usize, &Json)| {
        let high =
            buckets.get(position + 1).map_or_else(|| bound(bucket, "end"), |next| bound(next, "start"))?;
        Some(CatalogBucket {
            low: bound(bucket, "start")?,
            high,
            fraction: bucket["size"].as_f64()?,
            distinct: bucket["ndv"].as_f64(),
        })
    };
    Some(buckets.iter().enumerate().filter_map(convert).collect())
}

/// Buckets of equal height, whose inner bounds are given as positions from 0 at the least value to 1 at
/// the greatest. Positions among texts are by collation weights, so texts get one bucket.
fn positional_buckets(stats: &ColumnStats, positions: &[f64], column: &Column) -> Option<Vec<CatalogBucket>> {
    let (min, max) = (value(stats.min?, column)?, value(stats.max?, column)?);
    // The server measures a date as the number YYYYMMDD, and a timestamp as YYYYMMDDhhmmss.
    let measure = |raw: &[u8]| {
        let text = str::from_utf8(raw).ok()?;
        if column.data_type.is_numeric() {
            text.parse::<f64>().ok()
        } else {
            text.replace(['-', ':', ' '], "").parse().ok()
        }
    };
    let inner = |position: &f64| {
        let (low, high) = (measure(stats.min?)?, measure(stats.max?)?);
        Some(measured(low + position * (high - low), &column.data_type)?.max(min.clone()).min(max.clone()))
    };
    let inner: Vec<Value> = positions.iter().map(inner).collect::<Option<_>>().unwrap_or_default();
    let fraction = 1.0 / (inner.len() + 1) as f64;
    let bounds = [vec![min], inner, vec![max]].concat();
    Some(
        bounds
            .windows(2)
            .map(|ends| CatalogBucket::new(ends[0].clone(), ends[1].clone(), fraction))
            .collect(),
    )
}

fn measured(measure: f64, data_type: &DataType) -> Option<Value> {
    let days = |packed: i64| {
        let (month, day) = ((packed / 100 % 100) as u32, (packed % 100) as u32);
        let day = if month > 12 {
            31
        } else if month == 0 {
            1
        } else {
            day.clamp(1, 31)
        };
        (0..4).find_map(|back| days_from_date((packed / 10_000) as i32, month.clamp(1, 12), day - back))
    };
    let packed = measure.round() as i64;
    Some(match data_type {
        DataType::Float32 | DataType::Float64 => Value::Float(measure),
        DataType::Date32 => Value::Date(days(packed)?),
        DataType::Timestamp(..) => {
            let seconds = (packed / 10_000 % 100).min(23) * 3600
                + (packed / 100 % 100).min(59) * 60
                + (packed % 100).min(59);
            Value::Timestamp(
                i64::from(days(packed / 1_000_000)?) * MICROS_PER_DAY + seconds * MICROS_PER_SECOND,
            )
        }
        number if number.is_numeric() => {
            decimal::parse_value(&format!("{measure:.*}", decimal::scale_of(number).min(9).into()))?
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str, data_type: DataType) -> CatalogHistogram {
        of_mysql(json, &Column::new("c", data_type, true)).unwrap()
    }

    /// The example under "Optimizer Statistics" in the MySQL 8.0 manual.
    #[test]
    fn singleton() {
        let json = r#"{"buckets": [[1, 0.3333333333333333], [2, 0.6666666666666666], [3, 1]], "null-values": 0,
            "last-updated": "2017-03-24 13:32:40.000000", "sampling-rate": 1, "histogram-type": "singleton",
            "number-of-buckets-specified": 128, "data-type": "int", "collation-id": 8}"#;
        let histogram = read(json, DataType::Int32);
        assert_eq!((histogram.null_fraction, histogram.distinct), (Some(0.0), Some(3.0)));
        assert!(histogram.common.iter().map(|(value, _)| value).eq(&[1, 2, 3].map(Value::Int)));
        assert!(histogram.common.iter().all(|(_, share)| (share - 1.0 / 3.0).abs() < 1e-9));
    }

    #[test]
    fn equi_height_with_each_kind_of_bound() {
        let text = |text: &str| Value::Text(text.to_owned());
        for (bounds, data_type, low, high) in [
            (r#""base64:type254:bsOp", "base64:type15:b2Fr""#, DataType::Utf8, text("né"), text("oak")),
            (r#""1970-01-02", "1970-02-01""#, DataType::Date32, Value::Date(1), Value::Date(31)),
            ("-0.50, 12.25", DataType::Decimal128(8, 2), Value::Decimal(-5, 1), Value::Decimal(1225, 2)),
            ("0.5, 1e20", DataType::Float64, Value::Float(0.5), Value::Float(1e20)),
        ] {
            let json = format!(r#"{{"buckets": [[{bounds}, 0.75, 4]], "null-values": 0.25}}"#);
            assert_eq!(
                read(&json, data_type).buckets,
                [CatalogBucket { low, high, fraction: 0.75, distinct: Some(4.0) }]
            );
        }
    }

    #[test]
    fn an_enum_has_counts_but_no_values() {
        let histogram = read(r#"{"buckets": [[1, 0.5], [2, 1.0]], "data-type": "enum"}"#, DataType::Utf8);
        assert_eq!((histogram.distinct, histogram.common.len()), (Some(2.0), 0));
    }
}
