//! The rows of the catalog's tables. Where `pg_catalog` and `information_schema` list the same things, one row has
//! the columns of both.

use ladle::adapter::{Column, TableKind};
use ladle::arrow::datatypes::DataType;
use pgwire::api::Type;
use serde_json::{Value as Json, json};

use super::inventory::{Index, Relation, Schema};
use super::tables::{INFORMATION_SCHEMA, PG_CATALOG};
use crate::serve::USER;
use crate::serve::types::{PgType, Scalar, sql_name};

/// The oids that PostgreSQL's own rows use.
const USER_OID: i32 = 10;
const SYSTEM_SCHEMAS: [(i32, &str); 2] = [(11, PG_CATALOG), (13_000, INFORMATION_SCHEMA)];
const BTREE: i32 = 403;
const UTF8: i32 = 6;
const DEFAULT_TABLESPACE: i32 = 1663;

/// All that one catalog query can see.
#[derive(Default)]
pub struct Contents {
    pub schemas: Vec<Schema>,
    pub settings: Vec<(String, String)>,
    pub database: String,
    pub process_id: i32,
}

impl Contents {
    pub fn schema_names(&self) -> impl Iterator<Item = (i32, &str)> {
        self.schemas.iter().map(|schema| (schema.oid, schema.name.as_str())).chain(SYSTEM_SCHEMAS)
    }

    pub fn relations(&self) -> impl Iterator<Item = (&Schema, &Relation)> {
        self.schemas.iter().flat_map(|schema| schema.relations.iter().map(move |relation| (schema, relation)))
    }

    pub fn all_indexes(&self) -> impl Iterator<Item = (&Schema, &Relation, &Index)> {
        self.relations()
            .flat_map(|(schema, table)| table.indexes.iter().map(move |index| (schema, table, index)))
    }

    /// `row` with the columns that name a relation in `information_schema`.
    fn of_relation(&self, schema: &Schema, relation: &Relation, mut row: Json) -> Json {
        row["table_catalog"] = json!(self.database);
        row["table_schema"] = json!(schema.name);
        row["table_name"] = json!(relation.name);
        row
    }

    fn of_key(&self, (schema, table, index): (&Schema, &Relation, &Index), mut row: Json) -> Json {
        row["constraint_catalog"] = json!(self.database);
        row["constraint_schema"] = json!(schema.name);
        row["constraint_name"] = json!(index.name);
        self.of_relation(schema, table, row)
    }

    pub fn databases(&self) -> Vec<Json> {
        vec![json!({
            "oid": 1, "datname": self.database, "datdba": USER_OID, "encoding": UTF8, "datlocprovider": "c",
            "datcollate": "C", "datctype": "C", "datallowconn": true, "datconnlimit": -1,
            "dattablespace": DEFAULT_TABLESPACE,
        })]
    }

    pub fn roles(&self) -> Vec<Json> {
        vec![json!({
            "oid": USER_OID, "rolname": USER, "rolinherit": true, "rolcanlogin": true, "rolconnlimit": -1,
            "usename": USER, "usesysid": USER_OID,
        })]
    }

    pub fn settings(&self) -> Vec<Json> {
        self.settings
            .iter()
            .map(|(name, value)| json!({ "name": name, "setting": value, "context": "user" }))
            .collect()
    }

    pub fn namespaces(&self) -> Vec<Json> {
        let row = |(oid, name): (i32, &str)| {
            json!({
                "oid": oid, "nspname": name, "nspowner": USER_OID,
                "catalog_name": self.database, "schema_name": name, "schema_owner": USER,
            })
        };
        self.schema_names().map(row).collect()
    }

    pub fn classes(&self) -> Vec<Json> {
        let row = |schema: &Schema, oid: i32, name: &str, kind: &str| {
            json!({
                "oid": oid, "relname": name, "relnamespace": schema.oid, "relowner": USER_OID, "relkind": kind,
                "relam": if kind == "i" { BTREE } else { 0 }, "reltuples": -1, "relnatts": null,
                "relhasindex": matches!(kind, "r" | "m"), "relpersistence": "p", "relispopulated": true,
                "relreplident": if kind == "r" { "d" } else { "n" },
            })
        };
        let relations = self.relations().map(|(schema, relation)| {
            let kind = match relation.kind {
                TableKind::View => "v",
                TableKind::MaterializedView => "m",
                _ => "r",
            };
            row(schema, relation.oid, &relation.name, kind)
        });
        relations
            .chain(self.all_indexes().map(|(schema, _, index)| row(schema, index.oid, &index.name, "i")))
            .collect()
    }

    fn listed(&self, prefix: &str, has_kind: impl Fn(TableKind) -> bool) -> Vec<Json> {
        let row = |(schema, relation): (&Schema, &Relation)| {
            let row = json!({
                "schemaname": schema.name, format!("{prefix}name"): relation.name, format!("{prefix}owner"): USER,
                "table_type": if relation.kind == TableKind::View { "VIEW" } else { "BASE TABLE" },
                "is_insertable_into": "NO", "is_updatable": "NO", "hasindexes": null, "hasindex": null,
            });
            self.of_relation(schema, relation, row)
        };
        self.relations().filter(|(_, relation)| has_kind(relation.kind)).map(row).collect()
    }

    pub fn tables(&self) -> Vec<Json> {
        self.listed("table", |kind| !matches!(kind, TableKind::View | TableKind::MaterializedView))
    }

    pub fn views(&self) -> Vec<Json> {
        self.listed("view", |kind| kind == TableKind::View)
    }

    pub fn materialized_views(&self) -> Vec<Json> {
        self.listed("matview", |kind| kind == TableKind::MaterializedView)
    }

    pub fn standard_tables(&self) -> Vec<Json> {
        self.listed("table", |_| true)
    }

    pub fn attributes(&self) -> Vec<Json> {
        let rows = self.relations().flat_map(|(schema, relation)| {
            let columns = relation.columns.iter().zip(1..);
            columns.map(move |(column, number)| {
                self.of_relation(schema, relation, attribute(relation, column, number))
            })
        });
        rows.collect()
    }

    pub fn indexes(&self) -> Vec<Json> {
        let row = |(_, table, index): (_, &Relation, &Index)| {
            let zeros = vec![0; index.columns.len()];
            json!({
                "indexrelid": index.oid, "indrelid": table.oid, "indnatts": zeros.len(), "indnkeyatts": zeros.len(),
                "indisunique": index.is_unique, "indisprimary": index.is_primary, "indimmediate": true,
                "indisvalid": true, "indisready": true, "indislive": true, "indkey": numbers(index),
                "indclass": zeros, "indcollation": zeros, "indoption": vec!["0"; zeros.len()].join(" "),
            })
        };
        self.all_indexes().map(row).collect()
    }

    /// A key has the oid of its index.
    pub fn constraints(&self) -> Vec<Json> {
        let keys = self.all_indexes().filter(|(.., index)| index.is_unique);
        let rows = keys.map(|key @ (schema, table, index)| {
            let (letter, words) = if index.is_primary { ("p", "PRIMARY KEY") } else { ("u", "UNIQUE") };
            let row = json!({
                "oid": index.oid, "conname": index.name, "connamespace": schema.oid, "contype": letter,
                "convalidated": true, "conrelid": table.oid, "conindid": index.oid, "conislocal": true,
                "conkey": numbers(index), "constraint_type": words,
            });
            self.of_key(key, row)
        });
        rows.collect()
    }

    pub fn key_columns(&self) -> Vec<Json> {
        let keys = self.all_indexes().filter(|(.., index)| index.is_unique);
        let rows = keys.flat_map(|key @ (_, table, index)| {
            index.columns.iter().zip(1..).map(move |(column, position)| {
                self.of_key(
                    key,
                    json!({ "column_name": table.columns[*column].name, "ordinal_position": position }),
                )
            })
        });
        rows.collect()
    }
}

fn numbers(index: &Index) -> Vec<usize> {
    index.columns.iter().map(|column| column + 1).collect()
}

fn attribute(relation: &Relation, column: &Column, number: i32) -> Json {
    let pg_type = PgType::of(&column.data_type);
    let digits = match column.data_type {
        DataType::Decimal128(precision, scale @ 0..) | DataType::Decimal256(precision, scale @ 0..)
            if !column.free_scale =>
        {
            Some((i32::from(precision), i32::from(scale)))
        }
        _ => None,
    };
    let has_micros =
        matches!(pg_type.scalar, Scalar::Time | Scalar::Timestamp | Scalar::Timestamptz | Scalar::Interval);
    json!({
        "attrelid": relation.oid, "attname": column.name, "attnum": number, "atttypid": pg_type.oid(),
        "atttypmod": digits.map_or(-1, |(precision, scale)| (precision << 16 | scale) + 4),
        "attlen": pg_type.size(), "attndims": i32::from(pg_type.is_array), "attnotnull": !column.nullable,
        "attstattarget": null, "attstorage": if pg_type.size() < 0 { "x" } else { "p" }, "attcompression": "",
        "attidentity": "", "attgenerated": "", "attislocal": true,
        "column_name": column.name, "ordinal_position": number,
        "is_nullable": if column.nullable { "YES" } else { "NO" },
        "data_type": if pg_type.is_array { Some("ARRAY".to_owned()) } else { sql_name(pg_type.oid(), -1) },
        "numeric_precision": digits.map(|digits| digits.0), "numeric_scale": digits.map(|digits| digits.1),
        "numeric_precision_radix": digits.map(|_| 10), "datetime_precision": has_micros.then_some(6),
        "udt_schema": PG_CATALOG, "udt_name": Type::from_oid(pg_type.oid()).map(|own| own.name().to_owned()),
        "is_identity": "NO", "is_generated": "NEVER", "is_updatable": "NO",
    })
}
