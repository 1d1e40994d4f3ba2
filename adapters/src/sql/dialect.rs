//! What differs between the sources' SQL. A method that answers `None` keeps the work in the engine.
//!
//! An expression has an *exact* form, on which the source's own `=`, `<` and GROUP BY mean what the
//! engine's do. For a column that is often a function of it, which no index serves. So a dialect can
//! also *narrow*: test the stored column in a way that an index serves and that every wanted row passes.

use arrow::datatypes::DataType;

use crate::{AggregateFunction, ArithmeticOp, Column, CompareOp, ScalarFunction, Table, Value};

/// A column of one of a query's tables.
pub(crate) struct ColumnRef<'q> {
    /// Its qualified name.
    pub sql: String,
    pub table_position: usize,
    pub position: usize,
    pub table: &'q Table,
    pub column: &'q Column,
}

impl ColumnRef<'_> {
    pub fn leads_an_index(&self) -> bool {
        self.table.indexes.iter().any(|index| index.columns.first() == Some(&self.position))
    }

    pub fn leads_an_ordered_index(&self) -> bool {
        self.table.indexes.iter().any(|index| index.ordered && index.columns.first() == Some(&self.position))
    }

    /// How an error raised by the source names this column; see [`crate::unreadable::MARKER`].
    pub fn tag(&self) -> String {
        format!("{}.{}", self.table_position, self.position)
    }
}

/// SQL on a stored column that an index can serve.
pub(crate) struct Narrowing {
    pub sql: String,
    /// Whether it needs no exact test beside it.
    pub exact: bool,
}

/// How to read a column in the engine's order from an index.
pub(crate) struct IndexOrder {
    /// Sorts and groups the rows that do not read as NULL.
    pub key: String,
    /// Whether those that do are more than the stored NULLs.
    pub has_other_nulls: bool,
    /// Keeps the rows that do not read as NULL.
    pub present: String,
    /// Keeps the others.
    pub absent: String,
    /// Finds unreadable values that lie at an end of the index.
    pub strays: Option<String>,
}

impl IndexOrder {
    pub fn plain(key: &str) -> Self {
        Self {
            key: key.to_owned(),
            has_other_nulls: false,
            present: format!("{key} IS NOT NULL"),
            absent: format!("{key} IS NULL"),
            strays: None,
        }
    }
}

/// An expression in its exact form.
pub(crate) struct Term {
    pub sql: String,
    pub data_type: DataType,
    /// Its value, if it is a constant.
    pub constant: Option<Value>,
}

/// One side of a test against a list of values.
pub(crate) struct ListOperand<'a> {
    pub sql: String,
    pub data_type: DataType,
    /// Which value of each row it is compared with.
    pub part: usize,
    /// The column, if `sql` is its [`Dialect::probe`] rather than an exact form.
    pub stored: Option<&'a ColumnRef<'a>>,
}

/// What a source can and cannot do, beyond single expressions.
pub(crate) struct Traits {
    pub max_tables: usize,
    /// The length of the longest select list.
    pub max_columns: usize,
    pub full_joins: bool,
    /// Whether it joins on computed values in less than quadratic time.
    pub joins_on_expressions: bool,
    /// Whether `NULLS FIRST` and `NULLS LAST` exist.
    pub null_order_syntax: bool,
    /// Whether an index yields NULLs as the greatest values rather than the least.
    pub nulls_are_greatest: bool,
    /// Whether `<` on exact text is bytewise.
    pub orders_text: bool,
    /// Whether skipping rows of an index with OFFSET is much cheaper than numbering them.
    pub cheap_offsets: bool,
    /// Ends a subquery so that no outer condition is moved into it.
    pub barrier: &'static str,
    /// Whether it evaluates a view's column anew at each mention, `random()` included.
    pub inlines_volatile_views: bool,
    /// Follows a table to keep the source from its indexes, where it would misjudge them.
    pub without_indexes: &'static str,
    /// Whether it groups by walking any index on the key, though it must then fetch every row by itself.
    pub groups_by_any_index: bool,
    /// The most keys that one statement should look up in an index.
    pub max_keys: usize,
    /// The size of the longest statement, where real key lists can reach it.
    pub max_statement_bytes: Option<usize>,
}

pub(crate) trait Dialect {
    fn traits(&self) -> Traits;

    fn quote_name(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    fn table_name(&self, name: &crate::TableName) -> String {
        match &name.schema {
            Some(schema) => format!("{}.{}", self.quote_name(schema), self.quote_name(&name.table)),
            None => self.quote_name(&name.table),
        }
    }

    /// A column as it is selected for the adapter to decode. It never fails on a value.
    fn selected(&self, column: &ColumnRef) -> String;

    /// A column's exact form.
    fn exact(&self, column: &ColumnRef) -> String;

    /// A constant's exact form. `None` only if no expression at the source can have this value.
    fn literal(&self, value: &Value, data_type: &DataType) -> Option<String>;

    /// The stored column as the left side of `=` or `IN`.
    fn probe(&self, column: &ColumnRef) -> Option<Narrowing>;

    /// The right side for [`Self::probe`]. `None` if the stored form cannot be searched for it.
    fn probe_literal(&self, column: &ColumnRef, value: &Value) -> Option<String>;

    /// False if no stored value reads as `value`, although the column's type allows it.
    fn can_store(&self, column: &ColumnRef, value: &Value) -> bool;

    /// Narrows `column op value`, for `<`, `<=`, `>` and `>=`.
    fn narrow_range(&self, column: &ColumnRef, op: CompareOp, value: &Value) -> Option<Narrowing>;

    /// Narrows `left = right`.
    fn narrow_join(&self, left: &ColumnRef, right: &ColumnRef) -> Option<Narrowing>;

    /// Narrows to the texts that start with these ASCII characters, none of which LIKE treats specially.
    fn narrow_prefix(&self, column: &ColumnRef, prefix: &str) -> Option<String>;

    fn index_order(&self, column: &ColumnRef) -> Option<IndexOrder>;

    /// Sort keys that tell apart any two stored values that read differently, and never fail.
    fn tiebreak(&self, column: &ColumnRef) -> String;

    /// Tests `operands` against `rows`, of which there is at least one and none with a NULL.
    /// `may_hide` allows a form whose length the source's planner cannot see.
    fn among(&self, operands: &[ListOperand], rows: &[&[Value]], may_hide: bool) -> Option<String>;

    /// A constant table, with columns named `column1` and up.
    fn constant_table(&self, rows: &[Vec<String>]) -> String {
        let rows: Vec<String> = rows.iter().map(|row| format!("({})", row.join(", "))).collect();
        format!("VALUES {}", rows.join(", "))
    }

    fn not_distinct(&self, left: &Term, right: &Term) -> Option<String>;

    /// LIKE, with a pattern in which `\` escapes only `%`, `_` and itself.
    fn like(&self, operand: &str, pattern: &str) -> Option<String>;

    /// Arithmetic on two `Int64`s, or on decimals without division.
    fn arithmetic(&self, op: ArithmeticOp, left: &Term, right: &Term, result: &DataType) -> Option<String>;

    /// A cast that widens a number, makes it a `Float64`, or makes a date or timestamp a timestamp.
    fn cast(&self, operand: &Term, to: &DataType) -> Option<String>;

    /// Any function but COALESCE.
    fn function(&self, function: ScalarFunction, arguments: &[Term]) -> Option<String>;

    /// `sum`, `min` or `max`, perhaps over distinct values.
    fn aggregate(
        &self,
        function: AggregateFunction,
        argument: &Term,
        distinct: bool,
        result: &DataType,
    ) -> Option<String>;

    /// A short stand-in by which to group or sort values that may be too long for that.
    fn fingerprint(&self, exact: &str) -> String {
        exact.to_owned()
    }

    /// Tests an exact form against a text or bytes too long for a statement, if it can be done without them.
    fn equals_unsent(&self, _exact: &str, _value: &[u8]) -> Option<String> {
        None
    }

    /// A grouping expression as it is written after GROUP BY has applied.
    fn grouped(&self, exact: String) -> String {
        exact
    }

    /// A condition that holds with this chance, afresh for each row.
    fn chance(&self, chance: f64) -> String;

    fn row_id(&self, table: &Table, alias: &str) -> Option<RowIdSql>;

    /// Keeps the rows with these ids, which ascend.
    fn row_ids_among(&self, table: &Table, alias: &str, ids: &[i128]) -> Option<String>;
}

pub(crate) struct RowIdSql {
    pub selected: String,
    pub order: String,
}

/// `a = 1`, `a IN (1, 2)` or `(a, b) IN (...)`, where `tuples` turns a list of tuples into a right side.
pub(crate) fn in_list(
    dialect: &dyn Dialect,
    operands: &[ListOperand],
    rows: &[&[Value]],
    tuples: impl FnOnce(String) -> String,
) -> Option<String> {
    let spell = |operand: &ListOperand, row: &[Value]| match operand.stored {
        Some(column) => dialect.probe_literal(column, &row[operand.part]),
        None => dialect.literal(&row[operand.part], &operand.data_type),
    };
    if let [row] = rows {
        let tests =
            operands.iter().map(|operand| Some(format!("{} = {}", operand.sql, spell(operand, row)?)));
        return Some(super::all(tests.collect::<Option<_>>()?));
    }
    let mut list = String::new();
    for row in rows {
        list += if list.is_empty() { "" } else { "," };
        if let [operand] = operands {
            list += &spell(operand, row)?;
        } else {
            let values: Vec<String> =
                operands.iter().map(|operand| spell(operand, row)).collect::<Option<_>>()?;
            list += &format!("({})", values.join(","));
        }
    }
    let sides: Vec<&str> = operands.iter().map(|operand| operand.sql.as_str()).collect();
    Some(match sides[..] {
        [side] => format!("{side} IN ({list})"),
        _ => format!("({}) IN ({})", sides.join(", "), tuples(list)),
    })
}

pub(crate) fn comparison_sign(op: CompareOp) -> &'static str {
    match op {
        CompareOp::Eq => "=",
        CompareOp::NotEq => "<>",
        CompareOp::Lt => "<",
        CompareOp::LtEq => "<=",
        CompareOp::Gt => ">",
        CompareOp::GtEq => ">=",
        CompareOp::NotDistinct => "IS NOT DISTINCT FROM",
    }
}

pub(crate) fn arithmetic_sign(op: ArithmeticOp) -> &'static str {
    match op {
        ArithmeticOp::Add => "+",
        ArithmeticOp::Subtract => "-",
        ArithmeticOp::Multiply => "*",
        ArithmeticOp::Divide => "/",
        ArithmeticOp::Remainder => "%",
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

/// Whether a text is a UUID as the sources print one.
pub(crate) fn is_canonical_uuid(text: &str) -> bool {
    let fits = |(at, byte)| match at {
        8 | 13 | 18 | 23 => byte == b'-',
        _ => matches!(byte, b'0'..=b'9' | b'a'..=b'f'),
    };
    text.len() == 36 && text.bytes().enumerate().all(fits)
}
