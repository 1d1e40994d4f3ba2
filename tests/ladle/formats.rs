//! The file formats, on values that are hard to get from a query.

use std::collections::HashMap;
use std::io::{Seek, Write};
use std::sync::Arc;

use ladle::arrow::array::*;
use ladle::arrow::datatypes::*;
use ladle::format::{Format, Options, Writer};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

fn batch(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

fn column(array: impl Array + 'static) -> RecordBatch {
    batch(vec![("v", Arc::new(array))])
}

fn encode(format: Format, null: &str, batch: &RecordBatch) -> Vec<u8> {
    let mut options = Options::new(format);
    options.null = null.to_owned();
    let mut writer = Writer::new(Vec::new(), batch.schema(), &options).unwrap();
    // In two parts, the second of which does not start at its arrays' beginning.
    let half = batch.num_rows() / 2;
    writer.write(&batch.slice(0, half)).unwrap();
    writer.write(&batch.slice(half, batch.num_rows() - half)).unwrap();
    writer.finish().unwrap();
    writer.into_inner()
}

fn text(format: Format, null: &str, batch: &RecordBatch) -> String {
    String::from_utf8(encode(format, null, batch)).unwrap()
}

/// The JSON of each value, with spaces between them.
fn values(batch: &RecordBatch) -> String {
    let lines = text(Format::Jsonl, "", batch);
    let value = |line: &str| {
        serde_json::from_str::<serde_json::Value>(line).unwrap();
        line["{\"v\":".len()..line.len() - 1].to_owned()
    };
    lines.lines().map(value).collect::<Vec<_>>().join(" ")
}

#[test]
fn null_differs_from_every_text() {
    let texts = column(StringArray::from(vec![None, Some(""), Some("NULL"), Some("\"\""), Some("\\N")]));
    assert_eq!(text(Format::Csv, "", &texts), "v\n\n\"\"\nNULL\n\"\"\"\"\"\"\n\\N\n");
    assert_eq!(text(Format::Csv, "NULL", &texts), "v\nNULL\n\n\"NULL\"\n\"\"\"\"\"\"\n\\N\n");
    assert_eq!(text(Format::Tsv, "", &texts), "v\n\n\"\"\nNULL\n\\\"\"\n\\\\N\n");
    assert_eq!(text(Format::Tsv, "\\N", &texts), "v\n\\N\n\nNULL\n\"\"\n\\\\N\n");
}

#[test]
fn text_cannot_break_out_of_its_cell() {
    let awkward = batch(vec![
        ("a|b,c", Arc::new(StringArray::from(vec!["x,\"y\"\tz\n<b>|*a_b_\u{1b}"]))),
        ("n", Arc::new(Int32Array::from(vec![1]))),
    ]);
    assert_eq!(text(Format::Csv, "", &awkward), "\"a|b,c\",n\n\"x,\"\"y\"\"\tz\n<b>|*a_b_\u{1b}\",1\n");
    assert_eq!(text(Format::Tsv, "", &awkward), "a|b,c\tn\nx,\"y\"\\tz\\n<b>|*a_b_\u{1b}\t1\n");
    assert_eq!(
        text(Format::Markdown, "", &awkward),
        "| a\\|b,c | n |\n| --- | ---: |\n| x,\"y\"\\\\tz<br>\\<b\\>\\|\\*a_b\\_\\\\u{1b} | 1 |\n"
    );
}

#[test]
fn a_writer_refuses_other_columns_and_rows_after_its_end() {
    let numbers = column(Int32Array::from(vec![1]));
    let mut writer = Writer::new(Vec::new(), numbers.schema(), &Options::new(Format::Json)).unwrap();
    assert!(writer.write(&column(StringArray::from(vec!["a"]))).is_err());
    writer.finish().unwrap();
    writer.finish().unwrap();
    assert!(writer.write(&numbers).is_err());
    assert_eq!(writer.into_inner(), b"[]\n");
}

#[test]
fn a_result_without_rows_keeps_its_header() {
    let empty = column(Int32Array::from(Vec::<i32>::new()));
    let all = [Format::Csv, Format::Tsv, Format::Markdown, Format::Json, Format::Jsonl];
    assert_eq!(all.map(|format| text(format, "", &empty)), ["v\n", "v\n", "| v |\n| ---: |\n", "[]\n", ""]);
}

#[test]
fn numbers_keep_their_digits() {
    let digits = Decimal128Array::from(vec![12345678901234567890123456789012345670, 1000, 0, -50]);
    let decimals = column(digits.with_precision_and_scale(38, 2).unwrap());
    assert_eq!(values(&decimals), "123456789012345678901234567890123456.70 10.00 0.00 -0.50");

    let marked = HashMap::from([("ladle.free_scale".to_owned(), "true".to_owned())]);
    let schema = Schema::new(vec![decimals.schema().field(0).clone().with_metadata(marked)]);
    let free = RecordBatch::try_new(Arc::new(schema), decimals.columns().to_vec()).unwrap();
    assert_eq!(values(&free), "123456789012345678901234567890123456.7 10 0 -0.5");

    assert_eq!(
        values(&column(Decimal128Array::from(vec![0, 7]).with_precision_and_scale(3, -2).unwrap())),
        "0 700"
    );
    assert_eq!(values(&column(UInt64Array::from(vec![u64::MAX]))), "18446744073709551615");
    let floats = Float64Array::from(vec![0.1, 1e300, f64::NAN, f64::NEG_INFINITY]);
    assert_eq!(values(&column(floats)), r#"0.1 1e300 "NaN" "-Infinity""#);
}

#[test]
fn times_print_over_their_whole_range() {
    // The fourth date and the last timestamp are PostgreSQL's 5874897-12-31 and 294000-01-01 00:00:01.
    let dates = Date32Array::from(vec![0, i32::MAX, i32::MIN, 2_145_042_905]);
    assert_eq!(values(&column(dates)), r#""1970-01-01" "infinity" "-infinity" "+5874897-12-31""#);
    let far = (10_957 + 730 * 146_097) * 86_400_000_000 + 1_000_000;
    let stamps =
        TimestampMicrosecondArray::from(vec![1_500_000, i64::MAX, i64::MIN, far]).with_timezone("UTC");
    assert_eq!(
        values(&column(stamps)),
        r#""1970-01-01T00:00:01.500Z" "infinity" "-infinity" "+294000-01-01T00:00:01Z""#
    );
    assert_eq!(
        values(&column(Time64MicrosecondArray::from(vec![0, 86_400_000_000]))),
        r#""00:00:00" "24:00:00""#
    );
    assert_eq!(values(&column(Time32SecondArray::from(vec![61]))), r#""00:01:01""#);
    assert_eq!(
        values(&column(DurationMicrosecondArray::from(vec![-3_020_399_500_000]))),
        r#""-838:59:59.5""#
    );
    assert_eq!(values(&column(intervals())), r#""1 year 2 months -3 days 00:01:00" "00:00:00""#);
    assert_eq!(values(&column(IntervalYearMonthArray::from(vec![24]))), r#""2 years""#);
}

fn intervals() -> IntervalMonthDayNanoArray {
    vec![IntervalMonthDayNano::new(14, -3, 60_000_000_000), IntervalMonthDayNano::ZERO].into()
}

#[test]
fn nested_values_are_json() {
    let lists = [None, Some(vec![Some(0), None, Some(i32::MAX)]), Some(vec![])];
    let lists = ListArray::from_iter_primitive::<Date32Type, _, _>(lists);
    assert_eq!(values(&column(lists)), r#"null ["1970-01-01",null,"infinity"] []"#);
    let bytes: ArrayRef = Arc::new(BinaryArray::from(vec![&b""[..], b"\x00\xff"]));
    let structs = StructArray::try_from(vec![("b", bytes)]).unwrap();
    assert_eq!(values(&column(structs)), r#"{"b":"\\x"} {"b":"\\x00ff"}"#);
    let maps =
        MapArray::new_from_strings(["a", "b", "c"].into_iter(), &Int8Array::from(vec![1, 2, 3]), &[0, 1, 3]);
    assert_eq!(values(&column(maps.unwrap())), r#"{"a":1} {"b":2,"c":3}"#);
    let words: DictionaryArray<Int8Type> = [Some("x"), None, Some("y")].into_iter().collect();
    assert_eq!(values(&column(words)), r#""x" null "y""#);
    assert_eq!(values(&column(NullArray::new(1))), "null");
}

#[test]
fn repeated_names_lose_no_column() {
    let number = |n| Arc::new(Int32Array::from(vec![n])) as ArrayRef;
    let row = batch(vec![("id", number(1)), ("id", number(2)), ("id_2", number(3))]);
    assert_eq!(text(Format::Json, "", &row), "[\n{\"id\":1,\"id_3\":2,\"id_2\":3}\n]\n");
}

#[test]
fn parquet_stores_as_text_what_it_has_no_type_for() {
    let rows = batch(vec![
        ("v", Arc::new(intervals())),
        ("v", Arc::new(DurationMicrosecondArray::from(vec![1, 2]))),
        ("nothing", Arc::new(NullArray::new(2))),
    ]);
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(&encode(Format::Parquet, "", &rows)).unwrap();
    file.rewind().unwrap();
    let read =
        ParquetRecordBatchReaderBuilder::try_new(file).unwrap().build().unwrap().next().unwrap().unwrap();
    assert_eq!(read.column(0).data_type(), &DataType::Utf8);
    assert_eq!(text(Format::Json, "", &read), text(Format::Json, "", &rows));
}
