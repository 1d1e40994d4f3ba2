//! What MySQL and MariaDB can evaluate with the engine's meaning.
//!
//! Exact text is its UTF-8 as a binary string, which has no case and no padding. An exact date is NULL
//! unless the day exists.

use std::sync::atomic::Ordering;

use arrow::datatypes::DataType;
use sha2::{Digest, Sha256};

use super::catalog::{converts_both_ways, is_geometry, is_string};
use super::config::Config;
use super::literal::{is_quotable, literal, quote_name, quote_text};
use crate::decimal::{precision_and_scale, scale_of, type_holds};
use crate::sql::{
    ColumnRef, Dialect, IndexOrder, ListOperand, Narrowing, RowIdSql, Term, Traits, arithmetic_sign,
    comparison_sign, hex, in_list, is_canonical_uuid,
};
use crate::{AggregateFunction, ArithmeticOp, CompareOp, ScalarFunction, Table, Value};

const MAX_PRECISION: u8 = 65;
const MAX_SCALE: u8 = 30;

pub(super) struct MySql {
    max_packet: usize,
}

impl MySql {
    pub fn new(config: &Config) -> Self {
        Self { max_packet: config.max_packet.load(Ordering::Relaxed) }
    }
}

fn base_type<'a>(column: &'a ColumnRef) -> &'a str {
    &column.column.storage.base_type
}

fn is_date(column: &ColumnRef) -> bool {
    matches!(column.column.data_type, DataType::Date32 | DataType::Timestamp(..))
}

/// The digits after the point that a column of exact numbers or of times keeps.
fn fraction_digits(column: &ColumnRef) -> u32 {
    match column.column.data_type {
        DataType::Time64(_) | DataType::Timestamp(..) => column
            .column
            .source_type
            .split_once('(')
            .and_then(|(_, rest)| rest.chars().next()?.to_digit(10))
            .unwrap_or(0),
        ref other => scale_of(other).into(),
    }
}

fn day_exists(sql: &str) -> String {
    format!("YEAR({sql}) > 0 AND DAY({sql}) BETWEEN 1 AND DAY(LAST_DAY({sql}))")
}

fn is_computable(decimal: &DataType) -> bool {
    precision_and_scale(decimal)
        .is_none_or(|(precision, scale)| precision <= MAX_PRECISION && scale <= MAX_SCALE)
}

/// Text in the column's own character set and collation. A character that the set lacks becomes `?`,
/// where a bare constant would fail the statement.
fn in_terms_of(column: &ColumnRef, text: &str) -> Option<String> {
    let (charset, collation) = (column.column.storage.charset.as_ref()?, column.column.collation.as_ref()?);
    converts_both_ways(charset)
        .then(|| format!("CONVERT({text} USING {}) COLLATE {}", quote_name(charset), quote_name(collation)))
}

fn as_characters(exact: &str) -> String {
    format!("CONVERT({exact} USING utf8mb4)")
}

impl Dialect for MySql {
    fn traits(&self) -> Traits {
        Traits {
            max_tables: 61,
            // A grouping goes through a temporary table, which InnoDB limits to 1,017 columns.
            max_columns: 1000,
            full_joins: false,
            joins_on_expressions: false,
            null_order_syntax: false,
            nulls_are_greatest: false,
            orders_text: true,
            cheap_offsets: true,
            barrier: "LIMIT 18446744073709551615",
            inlines_volatile_views: false,
            without_indexes: " USE INDEX ()",
            groups_by_any_index: true,
            // MariaDB gives up on an index at 16,000 ranges.
            max_keys: 5000,
            max_statement_bytes: Some(self.max_packet),
        }
    }

    fn quote_name(&self, name: &str) -> String {
        quote_name(name)
    }

    fn selected(&self, column: &ColumnRef) -> String {
        let sql = &column.sql;
        match base_type(column) {
            // These print and compare with fewer digits than they hold.
            "float" => format!("({sql} + 0e0)"),
            "double" if !column.column.storage.exact_equality => format!("({sql} + 0e0)"),
            "bit" => format!("CAST({sql} AS UNSIGNED)"),
            "year" => format!("CAST({sql} AS SIGNED)"),
            name if is_geometry(name) => format!("ST_AsText({sql})"),
            _ => sql.clone(),
        }
    }

    fn exact(&self, column: &ColumnRef) -> String {
        let sql = self.selected(column);
        match (&column.column.data_type, column.column.storage.charset.as_deref()) {
            (DataType::Utf8, Some("utf8mb4" | "utf8mb3" | "utf8")) => format!("CAST({sql} AS BINARY)"),
            (DataType::Utf8, _) => format!("CAST({} AS BINARY)", as_characters(&sql)),
            (DataType::Time64(_), _) if fraction_digits(column) < 6 => format!("CAST({sql} AS TIME(6))"),
            _ if is_date(column) => format!("CASE WHEN {} THEN {sql} END", day_exists(&sql)),
            _ => sql,
        }
    }

    fn literal(&self, value: &Value, data_type: &DataType) -> Option<String> {
        match value {
            // As an integer it could overflow in decimal arithmetic.
            Value::Int(int) if !data_type.is_integer() => Some(format!("{int}.")),
            _ => literal(value),
        }
    }

    fn probe(&self, column: &ColumnRef) -> Option<Narrowing> {
        let exact = column.column.storage.exact_equality;
        let is_text = is_string(base_type(column)) || matches!(base_type(column), "enum" | "uuid");
        (exact || is_text).then(|| Narrowing { sql: column.sql.clone(), exact })
    }

    fn probe_literal(&self, column: &ColumnRef, value: &Value) -> Option<String> {
        let Value::Text(text) = value else { return literal(value) };
        // Some legacy sets have other characters in the places of these and of the backslash.
        let is_universal = text.is_ascii()
            && is_quotable(text)
            && !text.contains(['~', '@', '[', ']', '^', '`', '{', '|', '}']);
        match column.column.storage.charset.as_deref() {
            Some("utf8mb4") => Some(quote_text(text)),
            // Within a list of tuples a bare constant is not converted, and these sets do not extend ASCII.
            Some("ucs2" | "utf16" | "utf16le" | "utf32") => in_terms_of(column, &quote_text(text)),
            _ if is_universal => Some(quote_text(text)),
            _ => in_terms_of(column, &quote_text(text)),
        }
    }

    fn can_store(&self, column: &ColumnRef, value: &Value) -> bool {
        match value {
            Value::Text(text) => base_type(column) != "uuid" || is_canonical_uuid(text),
            Value::Int(_) | Value::Bytes(_) => true,
            Value::Time(micros) | Value::Timestamp(micros)
                if micros % (1_000_000 / 10i64.pow(fraction_digits(column).min(6))) != 0 =>
            {
                false
            }
            _ => literal(value).is_some(),
        }
    }

    fn narrow_range(&self, column: &ColumnRef, op: CompareOp, value: &Value) -> Option<Narrowing> {
        column.column.storage.exact_order.then_some(())?;
        let sql = format!("{} {} {}", column.sql, comparison_sign(op), self.probe_literal(column, value)?);
        // The servers round a constant to the column's type when they look it up in an index.
        (type_holds(&column.column.data_type, value) && self.can_store(column, value))
            .then(|| Narrowing { sql, exact: !is_date(column) })
    }

    fn narrow_join(&self, left: &ColumnRef, right: &ColumnRef) -> Option<Narrowing> {
        let exact = self.probe(left)?.exact & self.probe(right)?.exact & !is_date(left);
        // MariaDB carries a constant from one side to the other, and rounds it to fit there.
        let grain =
            |column: &ColumnRef| (fraction_digits(column), column.column.data_type == DataType::Float32);
        (grain(left) == grain(right)).then_some(())?;
        let (a, b) = (&left.sql, &right.sql);
        if left.column.data_type != DataType::Utf8 || base_type(left) == "uuid" && base_type(right) == "uuid"
        {
            return Some(Narrowing { sql: format!("{a} = {b}"), exact });
        }
        let round_trips = left.column.storage.charset.as_deref().is_some_and(converts_both_ways);
        (is_string(base_type(left)) && is_string(base_type(right)) && round_trips).then_some(())?;
        let sql = if left.column.collation == right.column.collation {
            format!("{a} = {b}")
        } else {
            format!("{a} = {} AND {b} = {}", in_terms_of(left, b)?, in_terms_of(right, a)?)
        };
        Some(Narrowing { sql, exact })
    }

    fn narrow_prefix(&self, column: &ColumnRef, prefix: &str) -> Option<String> {
        let pattern = self.probe_literal(column, &Value::Text(format!("{prefix}%")))?;
        // Under other collations the index range of a prefix can leave out characters beyond U+FFFF.
        let is_sound = |name: &String| {
            !name.starts_with("utf") || name.ends_with("_general_ci") || name.contains("_0900_")
        };
        (is_string(base_type(column)) && column.column.collation.as_ref().is_some_and(is_sound))
            .then(|| format!("{} LIKE {pattern}", column.sql))
    }

    fn index_order(&self, column: &ColumnRef) -> Option<IndexOrder> {
        let mut order = column.column.storage.exact_order.then(|| IndexOrder::plain(&column.sql))?;
        if is_date(column) {
            order.has_other_nulls = true;
            order.present = format!("{} AND {}", order.present, day_exists(&column.sql));
            order.absent = format!("{} IS NULL", self.exact(column));
        }
        Some(order)
    }

    fn tiebreak(&self, column: &ColumnRef) -> String {
        match self.index_order(column) {
            _ if column.column.storage.long => self.fingerprint(&self.exact(column)),
            Some(order) => order.key,
            None => self.exact(column),
        }
    }

    fn among(&self, operands: &[ListOperand], rows: &[&[Value]], _: bool) -> Option<String> {
        in_list(self, operands, rows, |tuples| tuples)
    }

    fn constant_table(&self, rows: &[Vec<String>]) -> String {
        let named =
            |row: &Vec<String>| row.iter().zip(1..).map(|(sql, n)| format!("{sql} AS column{n}")).collect();
        let rows = rows.iter().take(1).map(named).chain(rows.iter().skip(1).cloned());
        rows.map(|row: Vec<String>| format!("SELECT {}", row.join(",")))
            .collect::<Vec<_>>()
            .join(" UNION ALL ")
    }

    fn not_distinct(&self, left: &Term, right: &Term) -> Option<String> {
        Some(format!("{} <=> {}", left.sql, right.sql))
    }

    fn like(&self, operand: &str, pattern: &str) -> Option<String> {
        // Our own escape character, because the default depends on the mode.
        let mut escaped = String::new();
        let mut chars = pattern.chars();
        while let Some(c) = chars.next() {
            match if c == '\\' { (true, chars.next()?) } else { (false, c) } {
                (true, c @ ('%' | '_')) | (_, c @ '!') => escaped.extend(['!', c]),
                (_, c) => escaped.push(c),
            }
        }
        Some(format!(
            "{} COLLATE utf8mb4_bin LIKE {} ESCAPE '!'",
            as_characters(operand),
            quote_text(&escaped)
        ))
    }

    fn arithmetic(&self, op: ArithmeticOp, left: &Term, right: &Term, result: &DataType) -> Option<String> {
        let (a, b) = (&left.sql, &right.sql);
        // Division by zero would give NULL.
        let is_safe_divisor = right.constant.as_ref().is_some_and(|divisor| divisor != &Value::Int(0));
        match op {
            _ if ![&left.data_type, &right.data_type, result].into_iter().all(is_computable) => None,
            ArithmeticOp::Divide => is_safe_divisor.then(|| format!("({a} DIV {b})")),
            ArithmeticOp::Remainder if !is_safe_divisor => None,
            // MariaDB misses some overflows of a subtraction, but none in the conversion that DIV makes.
            ArithmeticOp::Subtract if result == &DataType::Int64 => {
                Some(format!("(({a} + 0.0 - {b}) DIV 1)"))
            }
            _ => Some(format!("({a} {} {b})", arithmetic_sign(op))),
        }
    }

    fn cast(&self, operand: &Term, to: &DataType) -> Option<String> {
        let (sql, from) = (&operand.sql, &operand.data_type);
        Some(match to {
            DataType::Float64 if !from.is_floating() => format!("({sql} + 0e0)"),
            DataType::Timestamp(..) if from == &DataType::Date32 => format!("CAST({sql} AS DATETIME)"),
            _ if from.is_unsigned_integer() && to.is_signed_integer() => format!("CAST({sql} AS SIGNED)"),
            _ if from.is_integer() && !to.is_integer() => format!("CAST({sql} AS DECIMAL(20))"),
            // As a bare column it would be looked up by values that it cannot hold.
            _ if scale_of(from) != scale_of(to) => format!("({sql} + 0)"),
            _ => sql.clone(),
        })
    }

    fn function(&self, function: ScalarFunction, arguments: &[Term]) -> Option<String> {
        let (Term { sql, data_type, .. }, rest) = arguments.split_first()?;
        Some(match function {
            // In a narrower integer type the engine overflows where MySQL does not.
            ScalarFunction::Abs if data_type.is_integer() && data_type != &DataType::Int64 => return None,
            ScalarFunction::Abs => format!("ABS({sql})"),
            ScalarFunction::CharLength => format!("CHAR_LENGTH({})", as_characters(sql)),
            ScalarFunction::Substring => {
                let bounds: String = rest.iter().map(|term| format!(", {}", term.sql)).collect();
                format!("CAST(SUBSTRING({}{bounds}) AS BINARY)", as_characters(sql))
            }
            ScalarFunction::Year => format!("CAST(YEAR({sql}) AS SIGNED)"),
            ScalarFunction::Month => format!("MONTH({sql})"),
            ScalarFunction::Day => format!("DAY({sql})"),
            ScalarFunction::Coalesce => return None,
        })
    }

    fn aggregate(
        &self,
        function: AggregateFunction,
        argument: &Term,
        distinct: bool,
        result: &DataType,
    ) -> Option<String> {
        let sql = &argument.sql;
        let sum = || format!("SUM({}{sql})", if distinct { "DISTINCT " } else { "" });
        Some(match function {
            AggregateFunction::Min => format!("MIN({sql})"),
            AggregateFunction::Max => format!("MAX({sql})"),
            // An infinite sum would be sent as 0; the addition makes it an error.
            AggregateFunction::Sum if result.is_floating() => format!("({} + 0e0)", sum()),
            // A sum is cut off at 65 digits, with only a warning.
            AggregateFunction::Sum => precision_and_scale(&argument.data_type)
                .is_none_or(|(precision, _)| precision + 10 <= MAX_PRECISION)
                .then(sum)?,
            AggregateFunction::Count => return None,
        })
    }

    fn fingerprint(&self, exact: &str) -> String {
        format!("UNHEX(SHA2({exact}, 256))")
    }

    fn equals_unsent(&self, exact: &str, value: &[u8]) -> Option<String> {
        Some(format!("{} = X'{}'", self.fingerprint(exact), hex(&Sha256::digest(value))))
    }

    /// HAVING and ONLY_FULL_GROUP_BY know a grouping expression again only if it is a bare column.
    fn grouped(&self, exact: String) -> String {
        if exact.ends_with('`') { exact } else { format!("MIN({exact})") }
    }

    /// Each RAND() follows from the two before it by a short linear formula, which the checksum hides.
    fn chance(&self, chance: f64) -> String {
        format!("CRC32(RAND()) < {}", (chance * 2f64.powi(32)).round())
    }

    fn row_id(&self, _: &Table, _: &str) -> Option<RowIdSql> {
        None
    }

    fn row_ids_among(&self, _: &Table, _: &str, _: &[i128]) -> Option<String> {
        None
    }
}
