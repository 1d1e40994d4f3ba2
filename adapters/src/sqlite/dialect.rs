//! What SQLite can evaluate with the engine's meaning, mostly through [`super::functions`].
//!
//! SQLite sorts all numbers below all texts, so `x < ''` keeps a column's numbers, and an index serves it.

use arrow::datatypes::DataType;

use super::functions::{NARROW_PRECISION, READERS};
use super::literal::{float, quote_bytes, quote_text};
use super::reading::{Reading, to_sortable};
use crate::decimal::{self, precision_and_scale, scale_of};
use crate::sql::{
    ColumnRef, Dialect, IndexOrder, ListOperand, NEVER, Narrowing, RowIdSql, Term, Traits, comparison_sign,
    in_list,
};
use crate::storage::RowIds;
use crate::temporal::{MICROS_PER_DAY, format_date};
use crate::{AggregateFunction, ArithmeticOp, CompareOp, ScalarFunction, SourceQuery, Table, Value};

/// A decimal below this many digits has a float of its own.
const SHORT_DIGITS: u128 = 10u128.pow(15);
/// With a zone, or as `24:00`, a time can fall this many days from the date that it is written with.
const SPELLING_SLACK_DAYS: i64 = 2;

pub(super) struct Sqlite {
    is_utf8: bool,
}

impl Sqlite {
    pub fn of(query: &SourceQuery) -> Self {
        Self { is_utf8: !query.tables.iter().any(|table| table.storage.other_encoding) }
    }
}

/// The width of a type's exact numbers.
fn bits(data_type: &DataType) -> u16 {
    match (precision_and_scale(data_type), data_type) {
        (Some((..=NARROW_PRECISION, _)), _) => 64,
        (_, DataType::Decimal128(..) | DataType::UInt64) => 128,
        (_, DataType::Decimal256(..)) => 256,
        _ => 64,
    }
}

fn rescaled(term: &Term, scale: u8, width: u16) -> String {
    match scale - scale_of(&term.data_type) {
        0 if (width == 64) == (bits(&term.data_type) == 64) => term.sql.clone(),
        places => format!("ladle_shift({}, {places}, {width})", term.sql),
    }
}

fn bytewise(column: &ColumnRef) -> String {
    format!("{} COLLATE BINARY", column.sql)
}

/// Whether the stored column is its own exact form.
fn is_plain(column: &ColumnRef) -> bool {
    column.column.storage.exact_equality
}

impl Dialect for Sqlite {
    fn traits(&self) -> Traits {
        Traits {
            max_tables: 64,
            max_columns: 2000,
            full_joins: true,
            joins_on_expressions: false,
            null_order_syntax: true,
            nulls_are_greatest: false,
            orders_text: self.is_utf8,
            cheap_offsets: true,
            barrier: "LIMIT -1 OFFSET 0",
            inlines_volatile_views: true,
            without_indexes: " NOT INDEXED",
            groups_by_any_index: false,
            max_keys: 20_000,
            max_statement_bytes: None,
        }
    }

    fn selected(&self, column: &ColumnRef) -> String {
        column.sql.clone()
    }

    fn exact(&self, column: &ColumnRef) -> String {
        let (sql, tag) = (&column.sql, column.tag());
        match Reading::of(column.column) {
            Reading::Text => format!("({})", bytewise(column)),
            Reading::Decimal { precision, scale } => {
                format!("ladle_decimal({sql}, '{tag}', {precision}, {scale})")
            }
            reading => match READERS.iter().find(|(read, _)| *read == reading && !is_plain(column)) {
                Some((_, function)) => format!("{function}({sql}, '{tag}')"),
                None => sql.clone(),
            },
        }
    }

    fn literal(&self, value: &Value, data_type: &DataType) -> Option<String> {
        Some(match value {
            Value::Null => "NULL".to_owned(),
            Value::Bool(value) => u8::from(*value).to_string(),
            Value::Int(_) | Value::Decimal(..) => {
                match (decimal::digits_at(value, scale_of(data_type))?, bits(data_type)) {
                    (digits, 64) => i64::try_from(digits.to_i128()?).ok()?.to_string(),
                    (digits, _) => quote_bytes(&to_sortable(digits)),
                }
            }
            Value::Float(value) => float(*value)?,
            Value::Text(text) => quote_text(text),
            Value::Bytes(bytes) => quote_bytes(bytes),
            Value::Date(days) => days.to_string(),
            Value::Time(micros) | Value::Timestamp(micros) => micros.to_string(),
        })
    }

    fn probe(&self, column: &ColumnRef) -> Option<Narrowing> {
        let is_loose = matches!(column.column.collation.as_deref(), Some("NOCASE" | "RTRIM"));
        let (sql, exact) = match Reading::of(column.column) {
            Reading::Text | Reading::Anything if is_loose && !column.leads_an_ordered_index() => {
                (column.sql.clone(), false)
            }
            Reading::Text => (bytewise(column), true),
            Reading::Anything => (bytewise(column), false),
            reading => {
                (column.sql.clone(), (reading.is_number() || reading == Reading::Blob).then_some(true)?)
            }
        };
        Some(Narrowing { sql, exact })
    }

    fn probe_literal(&self, column: &ColumnRef, value: &Value) -> Option<String> {
        match value {
            Value::Int(int) => i64::try_from(*int).ok().map(|int| int.to_string()),
            Value::Decimal(digits, _) => {
                (digits.unsigned_abs() < SHORT_DIGITS).then(|| decimal::format(value))?
            }
            // It may be how a stored number or blob reads.
            Value::Text(text)
                if !is_plain(column) && (text.parse::<f64>().is_ok() || text.starts_with("\\x")) =>
            {
                None
            }
            _ => self.literal(value, &column.column.data_type),
        }
    }

    fn can_store(&self, _: &ColumnRef, value: &Value) -> bool {
        !matches!(value, Value::Float(float) if float.is_nan())
    }

    fn narrow_range(&self, column: &ColumnRef, op: CompareOp, value: &Value) -> Option<Narrowing> {
        let days = match value {
            Value::Date(days) => i64::from(*days),
            Value::Timestamp(micros) => micros.div_euclid(MICROS_PER_DAY),
            _ => {
                let sql = format!(
                    "{} {} {}",
                    self.index_order(column)?.key,
                    comparison_sign(op),
                    self.probe_literal(column, value)?
                );
                return Some(Narrowing { sql, exact: is_plain(column) });
            }
        };
        // Every spelling as text starts with its date. Those as numbers all pass.
        let stored = column.leads_an_index().then_some(&column.sql)?;
        let sql = match op {
            CompareOp::Lt | CompareOp::LtEq => {
                format!("{stored} < '{}'", format_date(days + SPELLING_SLACK_DAYS)?)
            }
            _ => format!("({stored} >= '{}' OR {stored} < '')", format_date(days - SPELLING_SLACK_DAYS)?),
        };
        Some(Narrowing { sql, exact: false })
    }

    fn narrow_join(&self, left: &ColumnRef, right: &ColumnRef) -> Option<Narrowing> {
        let (a, b) = (self.probe(left)?, self.probe(right)?);
        let (sql, exact) = match (Reading::of(left.column), Reading::of(right.column)) {
            (Reading::Anything, _) | (_, Reading::Anything) => return None,
            (Reading::Text, _) => {
                // The left operand's collation decides, so each loose one gets a test of its own.
                let loose =
                    [(&a, left, right), (&b, right, left)].into_iter().filter(|(probe, ..)| !probe.exact);
                let tests = loose.map(|(_, this, other)| format!("{} = {}", this.sql, other.sql));
                (
                    crate::sql::all(tests.chain([format!("{} = {}", bytewise(left), right.sql)]).collect()),
                    true,
                )
            }
            // What equals a plain number is a number.
            _ => (format!("{} = {}", a.sql, b.sql), is_plain(left) || is_plain(right)),
        };
        Some(Narrowing { sql, exact })
    }

    fn narrow_prefix(&self, column: &ColumnRef, prefix: &str) -> Option<String> {
        let key = self.index_order(column)?.key;
        let (head, last) = prefix.split_at(prefix.len() - 1);
        let end = format!("{head}{}", char::from(last.as_bytes()[0] + 1));
        Some(format!("{key} >= {} AND {key} < {}", quote_text(prefix), quote_text(&end)))
    }

    fn index_order(&self, column: &ColumnRef) -> Option<IndexOrder> {
        let (sql, reading) = (&column.sql, Reading::of(column.column));
        match reading {
            Reading::Text => self.is_utf8.then(|| IndexOrder::plain(&bytewise(column))),
            _ if is_plain(column) => Some(IndexOrder::plain(sql)),
            _ => reading.is_number().then(|| IndexOrder {
                key: sql.clone(),
                has_other_nulls: true,
                present: format!("{sql} < ''"),
                absent: format!("({sql} IS NULL OR {sql} >= '') AND {} IS NULL", self.exact(column)),
                strays: Some(format!("{sql} > ''")),
            }),
        }
    }

    fn tiebreak(&self, column: &ColumnRef) -> String {
        match Reading::of(column.column) {
            // 1 and 1.0 are equal, and read differently.
            Reading::Anything => format!("{}, typeof({})", bytewise(column), column.sql),
            _ => bytewise(column),
        }
    }

    fn among(&self, operands: &[ListOperand], rows: &[&[Value]], _: bool) -> Option<String> {
        // Only a subquery lets a row value use an index.
        in_list(self, operands, rows, |tuples| format!("SELECT * FROM (VALUES {tuples})"))
    }

    fn not_distinct(&self, left: &Term, right: &Term) -> Option<String> {
        Some(format!("{} IS {}", left.sql, right.sql))
    }

    fn like(&self, operand: &str, pattern: &str) -> Option<String> {
        Some(format!("ladle_like({operand}, {})", quote_text(pattern)))
    }

    fn arithmetic(&self, op: ArithmeticOp, left: &Term, right: &Term, result: &DataType) -> Option<String> {
        let aligned = |term: &Term| match scale_of(result) {
            scale if op == ArithmeticOp::Multiply || scale == scale_of(&term.data_type) => term.sql.clone(),
            scale => rescaled(term, scale, 256),
        };
        let name = match op {
            ArithmeticOp::Add => "add",
            ArithmeticOp::Subtract => "subtract",
            ArithmeticOp::Multiply => "multiply",
            ArithmeticOp::Divide => "divide",
            ArithmeticOp::Remainder => "remainder",
        };
        Some(format!("ladle_{name}({}, {}, {})", aligned(left), aligned(right), bits(result)))
    }

    fn cast(&self, operand: &Term, to: &DataType) -> Option<String> {
        let (sql, from) = (&operand.sql, &operand.data_type);
        Some(match to {
            DataType::Float64 if from.is_floating() => sql.clone(),
            DataType::Float64 => (bits(from) == 64).then(|| format!("({sql} / 1e{})", scale_of(from)))?,
            DataType::Timestamp(..) if from == &DataType::Date32 => {
                format!("ladle_multiply({sql}, {MICROS_PER_DAY}, 64)")
            }
            DataType::Timestamp(..) => sql.clone(),
            _ => rescaled(operand, scale_of(to), bits(to)),
        })
    }

    fn function(&self, function: ScalarFunction, arguments: &[Term]) -> Option<String> {
        let (Term { sql, data_type, .. }, rest) = arguments.split_first()?;
        let units_per_day = if data_type == &DataType::Date32 { 1 } else { MICROS_PER_DAY };
        let date_part = |part: u8| format!("ladle_date_part({sql}, {units_per_day}, {part})");
        Some(match function {
            ScalarFunction::Abs if data_type.is_floating() => format!("abs({sql})"),
            ScalarFunction::Abs => format!("ladle_abs({sql}, {})", bits(data_type)),
            ScalarFunction::CharLength => format!("ladle_length({sql})"),
            ScalarFunction::Substring => {
                let length = rest.get(1).map_or_else(|| u32::MAX.to_string(), |length| length.sql.clone());
                format!("ladle_substring({sql}, {}, {length})", rest.first()?.sql)
            }
            ScalarFunction::Year => date_part(0),
            ScalarFunction::Month => date_part(1),
            ScalarFunction::Day => date_part(2),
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
        let name = match function {
            AggregateFunction::Min => "min",
            AggregateFunction::Max => "max",
            AggregateFunction::Sum if bits(result) == 64 => "ladle_sum",
            AggregateFunction::Sum => "ladle_wide_sum",
            AggregateFunction::Count => return None,
        };
        Some(format!("{name}({}{})", if distinct { "DISTINCT " } else { "" }, argument.sql))
    }

    fn chance(&self, chance: f64) -> String {
        format!("random() < {}", i128::from(i64::MIN) + (chance * 2f64.powi(64)) as i128)
    }

    fn row_id(&self, table: &Table, alias: &str) -> Option<RowIdSql> {
        let RowIds::Named(name) = &table.storage.row_ids else { return None };
        Some(RowIdSql { selected: format!("{alias}.{name}"), order: format!("{alias}.{name}") })
    }

    fn row_ids_among(&self, table: &Table, alias: &str, ids: &[i128]) -> Option<String> {
        let ids: Vec<String> =
            ids.iter().filter(|id| i64::try_from(**id).is_ok()).map(i128::to_string).collect();
        let id = self.row_id(table, alias)?.selected;
        Some(if ids.is_empty() { NEVER.to_owned() } else { format!("{id} IN ({})", ids.join(",")) })
    }
}
