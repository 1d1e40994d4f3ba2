//! The catalog's tables: their columns, and where their rows come from.

use std::sync::{Arc, LazyLock};

use datafusion::catalog::{CatalogProviderList, MemoryCatalogProviderList};
use datafusion_pg_catalog::pg_catalog::context::EmptyContextProvider;
use datafusion_pg_catalog::pg_catalog::{
    PG_CATALOG_TABLES, PgCatalogSchemaProvider, PgCatalogStaticTables, PgCatalogTable,
};
use ladle::arrow::array::StringArray;
use ladle::arrow::compute::kernels::cmp::neq;
use ladle::arrow::compute::{and, concat_batches, filter_record_batch};
use ladle::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use ladle::arrow::error::ArrowError;
use ladle::arrow::json::ReaderBuilder;
use ladle::arrow::record_batch::RecordBatch;
use serde_json::Value as Json;

use super::contents::Contents;
use super::inventory::Depth;
use crate::serve::error::Result;

pub const PG_CATALOG: &str = "pg_catalog";
pub const INFORMATION_SCHEMA: &str = "information_schema";

/// These keep PostgreSQL's own rows. The others' would describe objects that Ladle lacks.
const BUILT_IN: [&str; 8] = [
    "pg_am",
    "pg_get_keywords",
    "pg_language",
    "pg_opclass",
    "pg_proc",
    "pg_range",
    "pg_tablespace",
    "pg_type",
];

type MakeRows = fn(&Contents) -> Vec<Json>;

const FILLED: &[(&str, Depth, MakeRows)] = &[
    ("pg_attribute", Depth::Columns, Contents::attributes),
    ("pg_class", Depth::Relations, Contents::classes),
    ("pg_constraint", Depth::Columns, Contents::constraints),
    ("pg_database", Depth::Schemas, Contents::databases),
    ("pg_index", Depth::Columns, Contents::indexes),
    ("pg_matviews", Depth::Relations, Contents::materialized_views),
    ("pg_namespace", Depth::Schemas, Contents::namespaces),
    ("pg_roles", Depth::Schemas, Contents::roles),
    ("pg_settings", Depth::Schemas, Contents::settings),
    ("pg_tables", Depth::Relations, Contents::tables),
    ("pg_user", Depth::Schemas, Contents::roles),
    ("pg_views", Depth::Relations, Contents::views),
    ("columns", Depth::Columns, Contents::attributes),
    ("key_column_usage", Depth::Columns, Contents::key_columns),
    ("schemata", Depth::Schemas, Contents::namespaces),
    ("table_constraints", Depth::Columns, Contents::constraints),
    ("tables", Depth::Relations, Contents::standard_tables),
    ("views", Depth::Relations, Contents::views),
];

/// Columns that datafusion-pg-catalog lacks, or holds as text. A name alone is text.
const COLUMNS: &[(&str, &str)] = &[
    ("pg_attribute", "attacl:text[] attoptions:text[] attfdwoptions:text[]"),
    ("pg_class", "relacl:text[] reloptions:text[]"),
    ("pg_constraint", "conkey:int[] confkey:int[]"),
    ("pg_database", "datacl:text[]"),
    ("pg_index", "indkey:int[] indclass:int[] indcollation:int[]"),
    ("pg_namespace", "nspacl:text[]"),
    ("pg_user", "usename usesysid:int usesuper:bool usecreatedb:bool"),
    (
        "columns",
        "table_catalog table_schema table_name column_name ordinal_position:int column_default is_nullable data_type \
         character_maximum_length:int character_octet_length:int numeric_precision:int numeric_precision_radix:int \
         numeric_scale:int datetime_precision:int collation_name domain_name udt_catalog udt_schema udt_name \
         is_identity is_generated is_updatable",
    ),
    (
        "key_column_usage",
        "constraint_catalog constraint_schema constraint_name table_catalog table_schema table_name column_name \
         ordinal_position:int position_in_unique_constraint:int",
    ),
    (
        "referential_constraints",
        "constraint_catalog constraint_schema constraint_name unique_constraint_catalog unique_constraint_schema \
         unique_constraint_name match_option update_rule delete_rule",
    ),
    ("routines", "specific_name routine_catalog routine_schema routine_name routine_type data_type"),
    ("schemata", "catalog_name schema_name schema_owner"),
    (
        "table_constraints",
        "constraint_catalog constraint_schema constraint_name table_catalog table_schema table_name constraint_type",
    ),
    ("tables", "table_catalog table_schema table_name table_type is_insertable_into"),
    ("views", "table_catalog table_schema table_name view_definition is_updatable"),
];

pub struct Table {
    pub schema: &'static str,
    pub name: &'static str,
    columns: SchemaRef,
    rows: Rows,
}

enum Rows {
    Fixed(RecordBatch),
    Made(Depth, MakeRows),
}

static TABLES: LazyLock<Vec<Table>> = LazyLock::new(|| {
    let built_in = Arc::new(PgCatalogStaticTables::try_new().expect("the embedded tables can be read"));
    let no_catalogs: Arc<dyn CatalogProviderList> = Arc::new(MemoryCatalogProviderList::new());
    let provider = PgCatalogSchemaProvider::try_new(no_catalogs, built_in.clone(), EmptyContextProvider)
        .expect("it only stores its arguments");
    let mut names: Vec<_> = PG_CATALOG_TABLES.iter().copied().chain(BUILT_IN).collect();
    names.extend(COLUMNS.iter().map(|(name, _)| name));
    names.sort_unstable();
    names.dedup();
    let original = |name| match name {
        "pg_get_keywords" => Some(built_in.pg_get_keywords.clone().into()),
        _ => provider.build_table_by_name(name).ok().flatten(),
    };
    names.into_iter().map(|name| Table::new(name, original(name))).collect()
});

/// A name without a schema is one of `pg_catalog`.
pub fn find(schema: Option<&str>, name: &str) -> Option<&'static Table> {
    TABLES.iter().find(|table| table.name == name && table.schema == schema.unwrap_or(PG_CATALOG))
}

/// The oids of the catalog's own tables are their places in the list.
pub fn oid_of(name: &str) -> Option<usize> {
    TABLES.iter().position(|table| table.schema == PG_CATALOG && table.name == name).map(|index| 1000 + index)
}

impl Table {
    fn new(name: &'static str, original: Option<PgCatalogTable>) -> Self {
        let plain = |field: &Arc<Field>| Field::new(field.name(), field.data_type().clone(), true);
        let mut fields: Vec<_> =
            original.as_ref().map_or(Vec::new(), |table| table.schema().fields().iter().map(plain).collect());
        for own in
            COLUMNS.iter().filter(|(table, _)| *table == name).flat_map(|(_, all)| all.split(' ').map(field))
        {
            match fields.iter_mut().find(|field| field.name() == own.name()) {
                Some(field) => *field = own,
                None => fields.push(own),
            }
        }
        let columns = Arc::new(Schema::new(fields));
        let rows = match (FILLED.iter().find(|(table, ..)| *table == name), original) {
            (Some((_, depth, make)), _) => Rows::Made(*depth, *make),
            (_, Some(PgCatalogTable::Static(table))) if BUILT_IN.contains(&name) => Rows::Fixed(
                concat_batches(&columns, table.data())
                    .and_then(without_absent_types)
                    .expect("its batches have its columns"),
            ),
            _ => Rows::Fixed(RecordBatch::new_empty(columns.clone())),
        };
        Self {
            schema: if name.starts_with("pg_") { PG_CATALOG } else { INFORMATION_SCHEMA },
            name,
            columns,
            rows,
        }
    }

    pub fn depth(&self) -> Depth {
        match self.rows {
            Rows::Fixed(_) => Depth::Schemas,
            Rows::Made(depth, _) => depth,
        }
    }

    pub fn is_always_empty(&self) -> bool {
        matches!(&self.rows, Rows::Fixed(batch) if batch.num_rows() == 0)
    }

    /// A row's values that the table has no column for are left out. Those that a row of `pg_catalog` lacks are
    /// false, zero or else NULL.
    pub fn batch(&self, contents: &Contents) -> Result<RecordBatch> {
        let mut rows = match &self.rows {
            Rows::Fixed(batch) => return Ok(batch.clone()),
            Rows::Made(_, make) => make(contents),
        };
        for field in self.columns.fields().iter().filter(|_| self.schema == PG_CATALOG) {
            let usual = match field.data_type() {
                DataType::Boolean => Json::from(false),
                number if number.is_numeric() => Json::from(0),
                _ => continue,
            };
            for row in rows.iter_mut().filter_map(Json::as_object_mut) {
                row.entry(field.name()).or_insert_with(|| usual.clone());
            }
        }
        let mut decoder = ReaderBuilder::new(self.columns.clone()).build_decoder()?;
        decoder.serialize(&rows)?;
        Ok(decoder.flush()?.unwrap_or_else(|| RecordBatch::new_empty(self.columns.clone())))
    }
}

/// Composite types and domains belong to tables and schemas that Ladle lacks.
fn without_absent_types(batch: RecordBatch) -> Result<RecordBatch, ArrowError> {
    match batch.column_by_name("typtype") {
        Some(kinds) => {
            let is_not = |kind: &str| neq(kinds, &StringArray::new_scalar(kind));
            filter_record_batch(&batch, &and(&is_not("c")?, &is_not("d")?)?)
        }
        None => Ok(batch),
    }
}

fn field(column: &str) -> Field {
    let (name, data_type) = match column.split_once(':') {
        Some((name, "bool")) => (name, DataType::Boolean),
        Some((name, "int")) => (name, DataType::Int32),
        Some((name, "int[]")) => (name, DataType::new_list(DataType::Int32, true)),
        Some((name, _)) => (name, DataType::new_list(DataType::Utf8, true)),
        None => (column, DataType::Utf8),
    };
    Field::new(name, data_type, true)
}
