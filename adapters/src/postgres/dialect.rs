//! What PostgreSQL can evaluate with the engine's meaning.
//!
//! Exact text is `text COLLATE "C"`. In a database that is not UTF-8 it is the UTF-8 as `bytea`, since
//! there neither the order nor the repertoire of `text` is the engine's.

use arrow::datatypes::DataType;

use super::decode::LEAF_SHIFT;
use super::literal::{array, input_text, quote_text};
use super::types::{binary_type, sql_type};
use crate::sql::{
    ColumnRef, Dialect, IndexOrder, ListOperand, NEVER, Narrowing, RowIdSql, Term, Traits, arithmetic_sign,
    comparison_sign, in_list, is_canonical_uuid,
};
use crate::storage::RowIds;
use crate::unreadable::MARKER;
use crate::{AggregateFunction, ArithmeticOp, CompareOp, ScalarFunction, SourceQuery, Table, Value};

/// The planner weighs each key of a list that it can see, which for longer ones costs more than the
/// lookups, and then often prefers to scan the table.
const MAX_VISIBLE_KEYS: usize = 16;
const LONGEST_REPEATED_SQL: usize = 4096;

pub(super) struct Postgres {
    is_utf8: bool,
}

impl Postgres {
    pub fn of(query: &SourceQuery) -> Self {
        Self { is_utf8: !query.tables.iter().any(|table| table.storage.other_encoding) }
    }

    fn is_bytea_text(&self, data_type: &DataType) -> bool {
        !self.is_utf8 && data_type == &DataType::Utf8
    }

    fn exact_type(&self, data_type: &DataType) -> &'static str {
        if self.is_bytea_text(data_type) { "bytea" } else { sql_type(data_type) }
    }

    fn exact_input(&self, value: &Value, data_type: &DataType) -> Option<String> {
        match value {
            Value::Text(text) if !self.is_utf8 => input_text(&Value::Bytes(text.clone().into()), data_type),
            _ => input_text(value, data_type),
        }
    }

    /// Every server encoding has ASCII; any other character might fail the statement.
    fn stored_input(&self, column: &ColumnRef, value: &Value) -> Option<String> {
        input_text(value, &column.column.data_type).filter(|text| self.is_utf8 || text.is_ascii())
    }

    fn list(&self, operand: &ListOperand, rows: &[&[Value]]) -> Option<String> {
        let values = rows.iter().map(|row| &row[operand.part]);
        match operand.stored {
            Some(column) => {
                array(values.map(|value| self.stored_input(column, value)), operator_type(column))
            }
            None => {
                let element_type = self.exact_type(&operand.data_type);
                array(values.map(|value| self.exact_input(value, &operand.data_type)), element_type)
            }
        }
    }
}

fn base_type<'a>(column: &'a ColumnRef) -> &'a str {
    &column.column.storage.base_type
}

/// The type whose operators compare the column.
fn operator_type<'a>(column: &'a ColumnRef) -> &'a str {
    Some(base_type(column)).filter(|name| *name != "varchar").unwrap_or("text")
}

/// Fails with a message that [`crate::unreadable::from_marker`] knows. Only a failed cast can do that.
fn raise(column: &ColumnRef) -> String {
    format!("('{MARKER}{}:' || {})::int4", column.tag(), column.sql)
}

/// True for a NUMERIC that its Arrow type holds. NaN is greater than any number.
fn is_readable(column: &ColumnRef) -> String {
    match &column.sql {
        sql if column.column.free_scale => format!("abs({sql}) < 1e46 AND {sql} = round({sql}, 30)"),
        sql => format!("{sql} <> 'NaN'"),
    }
}

/// An array whose length the planner cannot see, so that it assumes a few lookups.
fn hidden(array: &str, element_type: &str) -> String {
    format!("(SELECT {array})::{element_type}[]")
}

impl Dialect for Postgres {
    fn traits(&self) -> Traits {
        Traits {
            max_tables: usize::MAX,
            max_columns: 1664,
            full_joins: true,
            joins_on_expressions: true,
            null_order_syntax: true,
            nulls_are_greatest: true,
            orders_text: true,
            cheap_offsets: false,
            barrier: "OFFSET 0",
            inlines_volatile_views: false,
            without_indexes: "",
            groups_by_any_index: false,
            max_keys: usize::MAX,
            max_statement_bytes: None,
        }
    }

    fn selected(&self, column: &ColumnRef) -> String {
        let sql = &column.sql;
        let is_binary = |name: &str| binary_type(name, -1).is_some();
        match (base_type(column), &column.column.data_type) {
            (name, _) if is_binary(name) => sql.clone(),
            (name, DataType::List(_)) if is_binary(name.trim_start_matches('_')) => sql.clone(),
            (_, DataType::List(_)) => format!("{sql}::text[]"),
            ("oid", _) => format!("{sql}::int8"),
            ("money", _) => format!("{sql}::numeric"),
            // The cast would add a netmask that the value's own text leaves out.
            ("inet", _) => format!("abbrev({sql})"),
            _ => format!("{sql}::text"),
        }
    }

    fn exact(&self, column: &ColumnRef) -> String {
        let selected = self.selected(column);
        match column.column.data_type {
            DataType::Utf8 if self.is_utf8 => format!("({selected} COLLATE \"C\")"),
            DataType::Utf8 => format!("convert_to({selected}, 'UTF8')"),
            _ if base_type(column) == "numeric" => {
                format!("CASE WHEN {} THEN {selected} ELSE {} END", is_readable(column), raise(column))
            }
            _ => selected,
        }
    }

    fn literal(&self, value: &Value, data_type: &DataType) -> Option<String> {
        let sql_type = self.exact_type(data_type);
        if value.is_null() {
            return Some(format!("NULL::{sql_type}"));
        }
        let text = self.exact_input(value, data_type)?;
        Some(match sql_type {
            "bool" => text,
            "int2" | "int4" | "int8" if !text.starts_with('-') => text,
            "text" => format!("({} COLLATE \"C\")", quote_text(&text)),
            _ => format!("{}::{sql_type}", quote_text(&text)),
        })
    }

    fn probe(&self, column: &ColumnRef) -> Option<Narrowing> {
        let exact = column.column.storage.exact_equality;
        let is_text =
            matches!(operator_type(column), "text" | "bpchar") || base_type(column).ends_with("citext");
        (exact || is_text).then(|| Narrowing { sql: column.sql.clone(), exact })
    }

    fn probe_literal(&self, column: &ColumnRef, value: &Value) -> Option<String> {
        let text = self.stored_input(column, value)?;
        Some(match value {
            Value::Bool(_) | Value::Int(_) | Value::Decimal(..) => text,
            Value::Float(_) => format!("'{text}'::float8"),
            _ => quote_text(&text),
        })
    }

    fn can_store(&self, column: &ColumnRef, value: &Value) -> bool {
        match (value, base_type(column)) {
            (Value::Int(_), _) => true,
            (Value::Text(text), "uuid") => is_canonical_uuid(text),
            (Value::Text(text), name) => !(text.contains('\0') || name == "bpchar" && text.ends_with(' ')),
            _ => input_text(value, &column.column.data_type).is_some(),
        }
    }

    fn narrow_range(&self, column: &ColumnRef, op: CompareOp, value: &Value) -> Option<Narrowing> {
        (column.column.storage.exact_order && self.can_store(column, value)).then_some(())?;
        let mut sql =
            format!("{} {} {}", column.sql, comparison_sign(op), self.probe_literal(column, value)?);
        if base_type(column) == "numeric"
            && (column.column.free_scale || matches!(op, CompareOp::Gt | CompareOp::GtEq))
        {
            // The planner takes the CASE of the exact form for a selective test, but not this.
            sql += &format!(" AND ({} OR {} = 0)", is_readable(column), raise(column));
        }
        Some(Narrowing { sql, exact: true })
    }

    fn narrow_join(&self, left: &ColumnRef, right: &ColumnRef) -> Option<Narrowing> {
        let exact = self.probe(left)?.exact & self.probe(right)?.exact;
        let is_alike =
            operator_type(left) == operator_type(right) && left.column.collation == right.column.collation;
        // NaN equals NaN, so two NUMERICs need their exact test as well.
        let exact = exact && (base_type(left), base_type(right)) != ("numeric", "numeric");
        (is_alike || left.column.data_type.is_numeric())
            .then(|| Narrowing { sql: format!("{} = {}", left.sql, right.sql), exact })
    }

    fn narrow_prefix(&self, column: &ColumnRef, prefix: &str) -> Option<String> {
        let is_bytewise = operator_type(column) == "text" && column.column.storage.exact_equality;
        is_bytewise.then(|| format!("{} LIKE {}", column.sql, quote_text(&format!("{prefix}%"))))
    }

    fn index_order(&self, column: &ColumnRef) -> Option<IndexOrder> {
        let strays = match (base_type(column), &column.sql) {
            ("numeric", sql) if column.column.free_scale => Some(format!("{sql} >= 1e46")),
            ("numeric", sql) => Some(format!("{sql} = 'NaN'")),
            _ => None,
        };
        column.column.storage.exact_order.then(|| IndexOrder { strays, ..IndexOrder::plain(&column.sql) })
    }

    fn tiebreak(&self, column: &ColumnRef) -> String {
        match self.index_order(column) {
            Some(order) => order.key,
            None => format!("{}::text COLLATE \"C\"", column.sql),
        }
    }

    fn among(&self, operands: &[ListOperand], rows: &[&[Value]], may_hide: bool) -> Option<String> {
        if rows.len() == 1 {
            return in_list(self, operands, rows, |list| list);
        }
        let lists: Vec<String> =
            operands.iter().map(|operand| self.list(operand, rows)).collect::<Option<_>>()?;
        let sides: Vec<&str> = operands.iter().map(|operand| operand.sql.as_str()).collect();
        let [operand] = operands else {
            return Some(format!("({}) IN (SELECT * FROM unnest({}))", sides.join(", "), lists.join(", ")));
        };
        // A hidden list is searched from end to end for each row, unless an index takes it.
        let indexed = operand.stored.filter(|column| column.leads_an_index());
        Some(match indexed.filter(|_| may_hide && rows.len() > MAX_VISIBLE_KEYS) {
            Some(column) => format!("{} = ANY({})", operand.sql, hidden(&lists[0], operator_type(column))),
            None => format!("{} = ANY({})", operand.sql, lists[0]),
        })
    }

    /// Arrays take NULLs as equal, and unlike IS NOT DISTINCT FROM their `=` can be a hash join's.
    fn not_distinct(&self, left: &Term, right: &Term) -> Option<String> {
        let sql_type = self.exact_type(&left.data_type);
        Some(format!("ARRAY[{}::{sql_type}] = ARRAY[{}::{sql_type}]", left.sql, right.sql))
    }

    fn like(&self, operand: &str, pattern: &str) -> Option<String> {
        // On bytes, `_` would be one byte and not one character.
        (self.is_utf8 || !pattern.contains('_')).then_some(())?;
        Some(format!("{operand} LIKE {}", self.literal(&Value::Text(pattern.to_owned()), &DataType::Utf8)?))
    }

    fn arithmetic(&self, op: ArithmeticOp, left: &Term, right: &Term, result: &DataType) -> Option<String> {
        let widen = if result == &DataType::Int64 && !left.sql.ends_with("::int8") { "::int8" } else { "" };
        Some(format!("({}{widen} {} {})", left.sql, arithmetic_sign(op), right.sql))
    }

    fn cast(&self, operand: &Term, to: &DataType) -> Option<String> {
        let sql = &operand.sql;
        Some(match (sql_type(&operand.data_type), sql_type(to)) {
            (from, to) if from == to => sql.clone(),
            ("date", "timestamptz") => format!("({sql}::timestamp AT TIME ZONE 'UTC')"),
            ("timestamp" | "timestamptz", _) => format!("({sql} AT TIME ZONE 'UTC')"),
            (_, to) => format!("{sql}::{to}"),
        })
    }

    fn function(&self, function: ScalarFunction, arguments: &[Term]) -> Option<String> {
        let first = arguments.first()?;
        let list = arguments.iter().map(|term| term.sql.as_str()).collect::<Vec<_>>().join(", ");
        let field = match function {
            ScalarFunction::Abs => return Some(format!("abs({list}::{})", sql_type(&first.data_type))),
            ScalarFunction::CharLength => return self.is_utf8.then(|| format!("char_length({list})")),
            ScalarFunction::Substring => return self.is_utf8.then(|| format!("substr({list})")),
            ScalarFunction::Year => "year",
            ScalarFunction::Month => "month",
            ScalarFunction::Day => "day",
            ScalarFunction::Coalesce => return None,
        };
        // It is written three times, so calls within calls would multiply.
        (list.len() <= LONGEST_REPEATED_SQL).then_some(())?;
        let is_instant = matches!(first.data_type, DataType::Timestamp(_, Some(_)));
        let time = if is_instant { format!("({list} AT TIME ZONE 'UTC')") } else { list };
        // The engine has a year 0, and PostgreSQL has none.
        let era = if field == "year" { format!(" + ({time} < '0001-01-01')::int4") } else { String::new() };
        Some(format!("CASE WHEN isfinite({time}) THEN extract({field} FROM {time})::int4{era} END"))
    }

    fn aggregate(
        &self,
        function: AggregateFunction,
        argument: &Term,
        distinct: bool,
        result: &DataType,
    ) -> Option<String> {
        let sql = &argument.sql;
        let (name, of_booleans) = match function {
            AggregateFunction::Min => ("min", "bool_and"),
            AggregateFunction::Max => ("max", "bool_or"),
            AggregateFunction::Sum => {
                let distinct = if distinct { "DISTINCT " } else { "" };
                let widen = if result.is_floating() { "::float8" } else { "" };
                return Some(format!("sum({distinct}{sql}{widen})::{}", sql_type(result)));
            }
            AggregateFunction::Count => return None,
        };
        Some(match self.exact_type(result) {
            "bool" => format!("{of_booleans}({sql})"),
            "bytea" => format!("decode({name}(encode({sql}, 'hex') COLLATE \"C\"), 'hex')"),
            _ => format!("{name}({sql})"),
        })
    }

    fn chance(&self, chance: f64) -> String {
        format!("random() < {chance:?}")
    }

    fn row_id(&self, table: &Table, alias: &str) -> Option<RowIdSql> {
        let RowIds::Positions { has_children, .. } = table.storage.row_ids else { return None };
        Some(if has_children {
            let selected = format!("oidsend({alias}.tableoid) || tidsend({alias}.ctid)");
            RowIdSql { selected, order: format!("{alias}.tableoid, {alias}.ctid") }
        } else {
            RowIdSql { selected: format!("tidsend({alias}.ctid)"), order: format!("{alias}.ctid") }
        })
    }

    fn row_ids_among(&self, table: &Table, alias: &str, ids: &[i128]) -> Option<String> {
        let RowIds::Positions { slots_per_block, has_children } = table.storage.row_ids else { return None };
        let locate = |id: &i128| {
            let (leaf, position) = (u32::try_from(id >> LEAF_SHIFT).ok()?, id & ((1 << LEAF_SHIFT) - 1));
            let block = u32::try_from(position / i128::from(slots_per_block)).ok()?;
            let slot = position % i128::from(slots_per_block) + 1;
            (has_children || leaf == 0).then(|| (leaf, format!("({block},{slot})")))
        };
        let places: Vec<(u32, String)> = ids.iter().filter_map(locate).collect();
        if places.is_empty() {
            return Some(NEVER.to_owned());
        }
        let tids = array(places.iter().map(|(_, tid)| Some(tid.clone())), "tid")?;
        let mut sql = format!("{alias}.ctid = ANY({})", hidden(&tids, "tid"));
        if has_children {
            // `IS TRUE` keeps this a hashed test on the rows that the TID scans find.
            let leaves = array(places.iter().map(|(leaf, _)| Some(leaf.to_string())), "oid")?;
            sql += &format!(
                " AND (({alias}.tableoid, {alias}.ctid) IN (SELECT * FROM unnest({leaves}, {tids}))) IS TRUE"
            );
        }
        Some(sql)
    }
}
