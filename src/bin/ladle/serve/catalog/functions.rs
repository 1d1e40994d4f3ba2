//! PostgreSQL's catalog functions and casts, as Ladle's SQL.

use std::sync::Arc;

use ladle::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use ladle::arrow::datatypes::DataType;
use ladle::{Behavior, ScalarFunction};
use pgwire::api::Type;

use super::contents::Contents;
use super::inventory::{Index, Relation};
use super::tables::{self, PG_CATALOG};
use crate::serve::USER;
use crate::serve::parameters::VERSION;
use crate::serve::types::sql_name;

/// The one function in Rust. It takes what to look up and two arguments, all as text.
pub const LOOKUP: &str = "pg_lookup";
/// Above the oids of all built-in types.
const TYPE_OIDS: u32 = 10_000;

const LOOKED_UP: &str = "current_catalog current_database current_setting format_type pg_get_constraintdef \
                         pg_get_indexdef quote_ident set_config version";
const ALWAYS_TRUE: &str = "has_any_column_privilege has_column_privilege has_database_privilege has_schema_privilege \
                           has_table_privilege pg_collation_is_visible pg_function_is_visible pg_has_role \
                           pg_table_is_visible pg_type_is_visible";
const NO_TEXT: &str = "col_description obj_description pg_advisory_unlock_all pg_get_expr pg_get_function_arguments \
                       pg_get_function_identity_arguments pg_get_function_result pg_get_partkeydef \
                       pg_get_serial_sequence pg_get_viewdef pg_size_pretty shobj_description";
const NO_NUMBER: &str = "pg_database_size pg_indexes_size pg_relation_size pg_stat_get_numscans pg_table_size \
                         pg_total_relation_size";

/// The SQL for a call, whose arguments are SQL already. `None` if it is not one of these functions.
pub fn call(name: &str, args: &[String]) -> Option<String> {
    let is_among = |names: &str| names.split(' ').any(|known| known == name);
    let first = args.first().map_or("NULL", String::as_str);
    // A privilege is the last argument, and only those to read are held.
    let asks_to_write = |privilege: &String| {
        ["insert", "update", "delete", "truncate", "create"]
            .contains(&privilege.trim_matches('\'').to_lowercase().as_str())
    };
    Some(match name {
        _ if is_among(LOOKED_UP) => looked_up(name, args),
        _ if is_among(ALWAYS_TRUE) => (!args.last().is_some_and(asks_to_write)).to_string(),
        _ if is_among(NO_TEXT) => "CAST(NULL AS TEXT)".to_owned(),
        _ if is_among(NO_NUMBER) => "CAST(NULL AS BIGINT)".to_owned(),
        "current_role" | "current_user" | "pg_get_userbyid" | "session_user" | "user" => format!("'{USER}'"),
        "current_schema" => "'public'".to_owned(),
        "current_schemas" => {
            format!("CASE WHEN {first} THEN ARRAY['pg_catalog', 'public'] ELSE ARRAY['public'] END")
        }
        "pg_backend_pid" => format!("CAST({} AS INT)", looked_up(name, &[])),
        "pg_client_encoding" | "pg_encoding_to_char" => "'UTF8'".to_owned(),
        "pg_is_in_recovery" | "pg_is_other_temp_schema" | "pg_relation_is_publishable" => "false".to_owned(),
        "pg_my_temp_schema" => "CAST(0 AS INT)".to_owned(),
        "array_lower" => format!("CASE WHEN cardinality({first}) > 0 THEN 1 END"),
        "array_upper" => format!("nullif(cardinality({first}), 0)"),
        "to_regclass" | "to_regnamespace" | "to_regtype" => format!("CAST({} AS INT)", looked_up(name, args)),
        _ => return None,
    })
}

/// Whether a function or a type needs the names of relations.
pub fn needs_relations(name: &str) -> bool {
    matches!(name, "regclass" | "to_regclass")
}

/// The SQL for a cast to one of PostgreSQL's own types. A name cast to `regclass` or the like is its oid, and an oid
/// is its name, since that is what each is then used as.
pub fn cast(operand: &str, to: &str, is_name: bool) -> Option<String> {
    let (element, brackets) = to.strip_suffix("[]").map_or((to, ""), |element| (element, "[]"));
    let own = match element {
        "regclass" | "regnamespace" | "regtype" if is_name => {
            return call(&format!("to_{to}"), &[operand.to_owned()]);
        }
        "regclass" | "regnamespace" | "regtype" => return Some(looked_up(to, &[operand.to_owned()])),
        "regproc" => return Some(format!("replace(CAST({operand} AS TEXT), 'pg_catalog.', '')")),
        "oid" => "INT",
        "name" | "\"char\"" | "bpchar" | "information_schema.sql_identifier" => "TEXT",
        _ => return None,
    };
    Some(format!("CAST({operand} AS {own}{brackets})"))
}

fn looked_up(what: &str, args: &[String]) -> String {
    let [first, second] = [0, 1].map(|index| args.get(index).map_or("NULL", String::as_str));
    format!("{LOOKUP}('{what}', CAST({first} AS TEXT), CAST({second} AS TEXT))")
}

pub fn lookup(contents: Contents) -> ScalarFunction {
    let body = move |arguments: &[ArrayRef], rows: usize| {
        let text = |argument: usize, row| {
            let texts = arguments[argument].as_string::<i32>();
            texts.is_valid(row).then(|| texts.value(row))
        };
        let answers =
            (0..rows).map(|row| contents.answer(text(0, row).unwrap_or(""), text(1, row), text(2, row)));
        Ok(Arc::new(answers.collect::<Result<StringArray, String>>()?) as ArrayRef)
    };
    ScalarFunction::new(vec![DataType::Utf8; 3], DataType::Utf8, body).with_behavior(Behavior::Deterministic)
}

impl Contents {
    fn answer(
        &self,
        what: &str,
        first: Option<&str>,
        second: Option<&str>,
    ) -> Result<Option<String>, String> {
        let setting = |name: &str| self.settings.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        Ok(match (what, first) {
            ("current_catalog" | "current_database", _) => Some(self.database.clone()),
            ("pg_backend_pid", _) => Some(self.process_id.to_string()),
            ("version", _) => Some(format!("PostgreSQL {VERSION}")),
            (_, None) => None,
            ("current_setting", Some(name)) => match setting(name) {
                None if second != Some("true") => return Err(format!("there is no setting named {name}")),
                found => found.map(|(_, value)| value.clone()),
            },
            // Drivers call it to make sure of a value.
            ("set_config", Some(name)) => match (setting(name), second) {
                (Some((_, value)), Some(wanted)) if value.eq_ignore_ascii_case(wanted) => Some(value.clone()),
                _ => return Err(format!("set_config cannot change {name}: use SET")),
            },
            ("quote_ident", Some(name)) => Some(quoted(name)),
            (_, Some(name)) if what.starts_with("to_") => self.oid_of(what, name),
            (_, Some(oid)) => {
                oid.parse().ok().and_then(|oid| self.text_of(what, oid, second.and_then(|n| n.parse().ok())))
            }
        })
    }

    fn oid_of(&self, what: &str, name: &str) -> Option<String> {
        if name.parse::<u32>().is_ok() {
            return Some(name.to_owned());
        }
        let name = name.strip_prefix(PG_CATALOG).and_then(|rest| rest.strip_prefix('.')).unwrap_or(name);
        let (schema, last) = name.split_once('.').map_or((None, name), |(schema, last)| (Some(schema), last));
        let spells = |written: &str, own: &str| match written
            .strip_prefix('"')
            .and_then(|rest| rest.strip_suffix('"'))
        {
            Some(inside) => inside.replace("\"\"", "\"") == own,
            None => written.eq_ignore_ascii_case(own),
        };
        match what {
            "to_regnamespace" => {
                self.schema_names().find(|(_, own)| spells(name, own)).map(|(oid, _)| oid.to_string())
            }
            "to_regtype" => {
                let is_it =
                    |own: &Type| spells(name, own.name()) || sql_name(own.oid(), -1).as_deref() == Some(name);
                (0..TYPE_OIDS).filter_map(Type::from_oid).find(is_it).map(|own| own.oid().to_string())
            }
            _ => tables::oid_of(name).map(|oid| oid.to_string()).or_else(|| {
                let is_in = |own: &str| schema.is_none_or(|written| spells(written, own));
                let found =
                    self.relations().find(|(own, table)| is_in(&own.name) && spells(last, &table.name));
                found.map(|(_, table)| table.oid.to_string())
            }),
        }
    }

    fn text_of(&self, what: &str, oid: i32, number: Option<i32>) -> Option<String> {
        let index = || self.all_indexes().find(|(.., index)| index.oid == oid);
        match what {
            "format_type" | "regtype" => sql_name(oid.try_into().ok()?, number.unwrap_or(-1)),
            "regnamespace" => self.schema_names().find(|(own, _)| *own == oid).map(|(_, name)| quoted(name)),
            "regclass" => match self.relations().find(|(_, table)| table.oid == oid) {
                Some((schema, table)) => Some(format!("{}.{}", quoted(&schema.name), quoted(&table.name))),
                None => Some(index().map_or(oid.to_string(), |(.., index)| quoted(&index.name))),
            },
            "pg_get_constraintdef" => index().map(|(_, table, index)| {
                let kind = if index.is_primary { "PRIMARY KEY" } else { "UNIQUE" };
                format!("{kind} ({})", column_names(table, index).join(", "))
            }),
            _ => {
                let (schema, table, index) = index()?;
                let columns = column_names(table, index);
                if let Some(position @ 1..) = number {
                    return columns.get(position as usize - 1).cloned();
                }
                let [name, schema, table] = [&index.name, &schema.name, &table.name].map(|name| quoted(name));
                let unique = if index.is_unique { "UNIQUE " } else { "" };
                Some(format!(
                    "CREATE {unique}INDEX {name} ON {schema}.{table} USING btree ({})",
                    columns.join(", ")
                ))
            }
        }
    }
}

fn column_names(table: &Relation, index: &Index) -> Vec<String> {
    index.columns.iter().map(|column| quoted(&table.columns[*column].name)).collect()
}

fn quoted(name: &str) -> String {
    let is_plain = name.starts_with(|ch: char| !ch.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    if is_plain { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}
