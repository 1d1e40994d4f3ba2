//! `DESCRIBE`.

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use ladle_adapters::Table;
use ladle_grammar::{Name, Query};

use super::show::text_rows;
use super::{name_parts, views};
use crate::bind::bind;
use crate::catalog::{Catalog, Resolved};
use crate::error::Result;
use crate::result::QueryResult;

const HEADER: [&str; 5] = ["name", "type", "nullable", "source_type", "key"];

pub(crate) fn schema() -> SchemaRef {
    Schema::new(HEADER.map(|name| Field::new(name, DataType::Utf8, true)).to_vec()).into()
}

pub(super) async fn named(catalog: &Catalog, name: &[Name]) -> Result<QueryResult> {
    match catalog.resolve_afresh(&name_parts(name)).await? {
        Resolved::Table { table, .. } => of_table(&table),
        Resolved::View(view) => {
            catalog.drop_descriptions();
            of_schema(&*views::schema(catalog, &view).await?)
        }
    }
}

pub(super) async fn query(
    catalog: &Catalog,
    query: &Query,
    parameters: &[ScalarValue],
) -> Result<QueryResult> {
    catalog.drop_descriptions();
    of_schema(&bind(catalog, query, parameters).await?.schema())
}

fn of_table(table: &Table) -> Result<QueryResult> {
    let rows = table.columns.iter().enumerate().map(|(position, column)| {
        let [name, data_type, nullable] = basics(&column.name, &column.data_type, column.nullable);
        [name, data_type, nullable, Some(column.source_type.clone()), key(table, position)]
    });
    text_rows(HEADER, &rows.collect::<Vec<_>>())
}

fn of_schema(schema: &Schema) -> Result<QueryResult> {
    let rows = schema.fields().iter().map(|field| {
        let [name, data_type, nullable] = basics(field.name(), field.data_type(), field.is_nullable());
        [name, data_type, nullable, None, None]
    });
    text_rows(HEADER, &rows.collect::<Vec<_>>())
}

fn basics(name: &str, data_type: &DataType, nullable: bool) -> [Option<String>; 3] {
    [name.to_owned(), sql_type(data_type), if nullable { "yes" } else { "no" }.to_owned()].map(Some)
}

/// The narrowest unique key that the column is in, or else whether an index starts with it.
fn key(table: &Table, column: usize) -> Option<String> {
    match table.unique_keys.iter().filter(|key| key.contains(&column)).min_by_key(|key| key.len()) {
        Some(key) if key.len() == 1 => Some("unique".to_owned()),
        Some(key) => {
            let names: Vec<&str> =
                key.iter().filter_map(|&part| Some(&*table.columns.get(part)?.name)).collect();
            Some(format!("unique ({})", names.join(", ")))
        }
        None => {
            let indexed = table.indexes.iter().any(|index| index.columns.first() == Some(&column));
            indexed.then(|| "indexed".to_owned())
        }
    }
}

/// The type as CAST spells it.
pub(super) fn sql_type(data_type: &DataType) -> String {
    let name = match data_type {
        DataType::Boolean => "BOOLEAN",
        DataType::Int8 => "TINYINT",
        DataType::Int16 => "SMALLINT",
        DataType::Int32 => "INTEGER",
        DataType::Int64 => "BIGINT",
        DataType::UInt8 => "TINYINT UNSIGNED",
        DataType::UInt16 => "SMALLINT UNSIGNED",
        DataType::UInt32 => "INTEGER UNSIGNED",
        DataType::UInt64 => "BIGINT UNSIGNED",
        DataType::Float32 => "REAL",
        DataType::Float64 => "DOUBLE",
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => "TEXT",
        DataType::Binary | DataType::LargeBinary | DataType::BinaryView => "BYTEA",
        DataType::Date32 | DataType::Date64 => "DATE",
        DataType::Time32(_) | DataType::Time64(_) => "TIME",
        DataType::Timestamp(_, None) => "TIMESTAMP",
        DataType::Timestamp(_, Some(_)) => "TIMESTAMPTZ",
        DataType::Interval(_) | DataType::Duration(_) => "INTERVAL",
        DataType::Null => "NULL",
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            return format!("DECIMAL({precision},{scale})");
        }
        DataType::List(item) | DataType::LargeList(item) => {
            return format!("{}[]", sql_type(item.data_type()));
        }
        other => return other.to_string(),
    };
    name.to_owned()
}
