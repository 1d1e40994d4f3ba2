//! The work that one source does for a statement, as plain data.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::{Expr, Table, Value};

/// A query on one source. Its parts apply in the order of the fields.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceQuery {
    /// The table references, which `from` and expressions name by position.
    pub tables: Vec<Arc<Table>>,
    /// How they are joined.
    pub from: Relation,
    /// Conditions that all hold. A `Superset` one is never combined with `group_by` or `slots`.
    pub filters: Vec<Expr>,
    /// Keeps the rows that have one of these keys.
    pub keys: Option<KeyList>,
    /// Keeps chosen rows of each key's group. It needs `keys`, and excludes all parts below but
    /// `outputs`.
    pub slots: Option<Slots>,
    /// Keeps each row independently with this chance. Only on a single table or view.
    pub keep_chance: Option<f64>,
    /// Groups the rows. No expressions make one group of all rows, even of none.
    pub group_by: Option<Vec<Expr>>,
    /// Conditions on the groups.
    pub having: Vec<Expr>,
    /// The order of the result.
    pub order_by: Vec<SortKey>,
    /// The most rows to return.
    pub limit: Option<u64>,
    /// The result's columns. With none, batches carry only their row count.
    pub outputs: Vec<Output>,
    /// A hint that so many rows pass the filters that a plain scan beats going through an index.
    pub prefers_scan: bool,
}

/// A tree of joins.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants' docs cover their fields")]
pub enum Relation {
    /// The table at this position.
    Table(usize),
    /// A join on exact conditions, or on none for a cross join.
    Join { kind: JoinKind, left: Box<Relation>, right: Box<Relation>, on: Vec<Expr> },
}

/// Which rows a join yields.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum JoinKind {
    /// Matching pairs.
    Inner,
    /// Matching pairs, and left rows with no match beside NULLs.
    Left,
    /// Matching pairs, and rows of either side with no match beside NULLs.
    Full,
    /// Left rows with a match. The right side's columns appear only in `on`.
    Semi,
    /// Left rows with no match. The right side's columns appear only in `on`.
    Anti,
}

/// Key values that the engine sends to a source. They match exactly, and a NULL matches NULL.
/// The list may have any length: an adapter splits one that its source cannot take at once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KeyList {
    /// The parts of the key. In a grouped query they are among the grouping expressions.
    pub exprs: Vec<Expr>,
    /// Distinct keys, each with a value of the right type per expression.
    pub values: Vec<Vec<Value>>,
}

impl KeyList {
    /// A key list.
    pub fn new(exprs: Vec<Expr>, values: Vec<Vec<Value>>) -> Self {
        Self { exprs, values }
    }
}

/// Picks rows out of large groups, so that the groups stay at the source.
///
/// The result has one row per wanted slot that exists, in any order, with one more `Int64` column
/// at the end: the position in `wanted` that the row answers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Slots {
    /// Expressions that tell a group's rows apart. The source may use any fixed order of them.
    pub order: Vec<Expr>,
    /// Distinct pairs of a position in the key list and a row of that key's group, from 0.
    pub wanted: Vec<(usize, u64)>,
}

impl Slots {
    /// A choice of slots.
    pub fn new(order: Vec<Expr>, wanted: Vec<(usize, u64)>) -> Self {
        Self { order, wanted }
    }
}

/// One key of an order.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SortKey {
    /// What is compared.
    pub expr: Expr,
    /// Whether greater values come first.
    pub descending: bool,
    /// Whether NULLs come first, whatever the direction.
    pub nulls_first: bool,
}

impl SortKey {
    /// A sort key.
    pub fn new(expr: Expr, descending: bool, nulls_first: bool) -> Self {
        Self { expr, descending, nulls_first }
    }
}

/// One column of a result.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Output {
    /// Its value.
    pub expr: Expr,
    /// How it is read. Only a plain column is read other than `Typed`.
    pub read_as: ReadAs,
}

impl From<Expr> for Output {
    fn from(expr: Expr) -> Self {
        Self { expr, read_as: ReadAs::Typed }
    }
}

/// How a stored value becomes an Arrow value. A user's CAST reaches values that a column's type
/// cannot hold through the last three.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ReadAs {
    /// As the column's type; an unreadable value is an error.
    Typed,
    /// As the column's type; an unreadable value is NULL.
    TypedOrNull,
    /// As the stored value's text.
    Text,
    /// As the stored value's text where `Typed` would fail, else NULL.
    TextIfUnreadable,
}

impl SourceQuery {
    /// All rows of a table, with no outputs yet.
    pub fn scan(table: Arc<Table>) -> Self {
        Self {
            tables: vec![table],
            from: Relation::Table(0),
            filters: Vec::new(),
            keys: None,
            slots: None,
            keep_chance: None,
            group_by: None,
            having: Vec::new(),
            order_by: Vec::new(),
            limit: None,
            outputs: Vec::new(),
            prefers_scan: false,
        }
    }

    /// The table and the positions of the wanted columns, if the query asks for nothing else.
    pub fn as_plain_scan(&self) -> Option<(&Table, Vec<usize>)> {
        let column = |output: &Output| match output {
            Output { expr: Expr::Column { column, .. }, read_as: ReadAs::Typed } => Some(*column),
            _ => None,
        };
        let columns = self.outputs.iter().map(column).collect::<Option<_>>()?;
        crate::Capabilities::default().cover(self).then(|| (self.tables[0].as_ref(), columns))
    }

    /// Moves the tables, filters and outputs of `other` to the positions after this query's tables,
    /// and returns them ready to be joined to `from`.
    pub fn adopt(&mut self, other: SourceQuery) -> (Relation, Vec<Expr>, Vec<Output>) {
        let offset = self.tables.len();
        let SourceQuery { tables, mut from, mut filters, mut outputs, .. } = other;
        self.tables.extend(tables);
        from.shift_tables(offset);
        let exprs = filters.iter_mut().chain(outputs.iter_mut().map(|output| &mut output.expr));
        exprs.for_each(|expr| expr.shift_tables(offset));
        (from, filters, outputs)
    }

    /// The type of an expression over this query's tables.
    pub fn type_of(&self, expr: &Expr) -> DataType {
        match expr {
            Expr::Column { table, column } => self.tables[*table].columns[*column].data_type.clone(),
            Expr::RowId { .. } => DataType::Decimal128(38, 0),
            Expr::Compare { .. }
            | Expr::And(_)
            | Expr::Or(_)
            | Expr::Not(_)
            | Expr::IsNull(_)
            | Expr::InList { .. }
            | Expr::Like { .. } => DataType::Boolean,
            Expr::Literal { data_type, .. }
            | Expr::Arithmetic { data_type, .. }
            | Expr::Cast { data_type, .. }
            | Expr::Case { data_type, .. }
            | Expr::Function { data_type, .. }
            | Expr::Aggregate { data_type, .. } => data_type.clone(),
        }
    }

    /// The schema of the result. The engine goes by position and type, not by name.
    pub fn schema(&self) -> SchemaRef {
        let types = self.outputs.iter().map(|output| match output.read_as {
            ReadAs::Typed | ReadAs::TypedOrNull => self.type_of(&output.expr),
            ReadAs::Text | ReadAs::TextIfUnreadable => DataType::Utf8,
        });
        let types = types.chain(self.slots.as_ref().map(|_| DataType::Int64));
        let fields = types.enumerate().map(|(i, data_type)| Field::new(format!("c{i}"), data_type, true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }
}

impl Relation {
    fn shift_tables(&mut self, offset: usize) {
        match self {
            Self::Table(table) => *table += offset,
            Self::Join { left, right, on, .. } => {
                left.shift_tables(offset);
                right.shift_tables(offset);
                on.iter_mut().for_each(|condition| condition.shift_tables(offset));
            }
        }
    }
}
