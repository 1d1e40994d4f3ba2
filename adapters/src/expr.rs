//! Expressions that a source may be asked to evaluate. Each has the engine's meaning.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use crate::Value;

/// An expression over the tables of a [`SourceQuery`](crate::SourceQuery). Operands that meet in a
/// comparison, a CASE or a COALESCE have the same type, through explicit casts where needed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants' docs cover their fields")]
pub enum Expr {
    /// A column of `tables[table]`, as it reads.
    Column { table: usize, column: usize },
    /// A whole number, typed `Decimal128(38, 0)`, that names one row of `tables[table]` within a
    /// snapshot. It appears only as an output, as the sole expression of a key list, and in the order
    /// of [`Slots`](crate::Slots).
    RowId { table: usize },
    /// A constant.
    Literal { value: Value, data_type: DataType },
    /// A comparison. Text and bytes compare by bytes.
    Compare { op: CompareOp, left: Box<Expr>, right: Box<Expr> },
    /// Three-valued AND.
    And(Vec<Expr>),
    /// Three-valued OR.
    Or(Vec<Expr>),
    /// Three-valued NOT.
    Not(Box<Expr>),
    /// IS NULL.
    IsNull(Box<Expr>),
    /// IN, over one or more values of the operand's type, none of them NULL.
    InList { operand: Box<Expr>, values: Vec<Value> },
    /// Case-sensitive LIKE: `%` is any run of characters, `_` is one, and `\` escapes the next.
    Like { operand: Box<Expr>, pattern: String },
    /// Arithmetic. Overflow of `data_type` and integer or decimal division by zero are errors.
    Arithmetic { op: ArithmeticOp, left: Box<Expr>, right: Box<Expr>, data_type: DataType },
    /// Arrow's cast.
    Cast { operand: Box<Expr>, data_type: DataType },
    /// The result of the first branch whose condition is true, else `otherwise`, else NULL.
    Case { branches: Vec<(Expr, Expr)>, otherwise: Option<Box<Expr>>, data_type: DataType },
    /// A scalar function.
    Function { function: ScalarFunction, arguments: Vec<Expr>, data_type: DataType },
    /// An aggregate; `count(*)` has no argument.
    Aggregate {
        function: AggregateFunction,
        argument: Option<Box<Expr>>,
        distinct: bool,
        data_type: DataType,
    },
}

/// A comparison operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CompareOp {
    /// `=`
    Eq,
    /// `<>`
    NotEq,
    /// `<`
    Lt,
    /// `<=`
    LtEq,
    /// `>`
    Gt,
    /// `>=`
    GtEq,
    /// `IS NOT DISTINCT FROM`
    NotDistinct,
}

/// An arithmetic operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ArithmeticOp {
    /// `+`
    Add,
    /// `-`
    Subtract,
    /// `*`
    Multiply,
    /// `/`, which truncates toward zero for integers.
    Divide,
    /// `%`, with the sign of the left operand.
    Remainder,
}

/// A scalar function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ScalarFunction {
    /// The first argument that is not NULL.
    Coalesce,
    /// The absolute value.
    Abs,
    /// The number of characters in a text.
    CharLength,
    /// Part of a text: a constant start from 1, and perhaps a constant length from 0, in characters.
    Substring,
    /// The year of a date or of a timestamp in UTC.
    Year,
    /// Its month, from 1.
    Month,
    /// Its day of the month, from 1.
    Day,
}

/// An aggregate function. All skip NULLs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AggregateFunction {
    /// The number of rows or values.
    Count,
    /// The sum, exact for integers and decimals.
    Sum,
    /// The least value.
    Min,
    /// The greatest value.
    Max,
}

impl Expr {
    /// `count(*)`.
    pub fn count_rows() -> Self {
        Self::Aggregate {
            function: AggregateFunction::Count,
            argument: None,
            distinct: false,
            data_type: DataType::Int64,
        }
    }

    /// A comparison.
    pub fn compare(self, op: CompareOp, right: Expr) -> Self {
        Self::Compare { op, left: Box::new(self), right: Box::new(right) }
    }

    /// The direct operands.
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Self::Column { .. } | Self::RowId { .. } | Self::Literal { .. } => Vec::new(),
            Self::Compare { left, right, .. } | Self::Arithmetic { left, right, .. } => vec![left, right],
            Self::And(list) | Self::Or(list) | Self::Function { arguments: list, .. } => {
                list.iter().collect()
            }
            Self::Not(operand)
            | Self::IsNull(operand)
            | Self::InList { operand, .. }
            | Self::Like { operand, .. }
            | Self::Cast { operand, .. } => vec![operand],
            Self::Case { branches, otherwise, .. } => {
                branches.iter().flat_map(|(when, then)| [when, then]).chain(otherwise.as_deref()).collect()
            }
            Self::Aggregate { argument, .. } => argument.as_deref().into_iter().collect(),
        }
    }

    /// Adds `offset` to every table position, for a query whose tables move behind another's.
    pub(crate) fn shift_tables(&mut self, offset: usize) {
        match self {
            Self::Column { table, .. } | Self::RowId { table } => *table += offset,
            Self::Literal { .. } => {}
            Self::Compare { left, right, .. } | Self::Arithmetic { left, right, .. } => {
                left.shift_tables(offset);
                right.shift_tables(offset);
            }
            Self::And(list) | Self::Or(list) | Self::Function { arguments: list, .. } => {
                list.iter_mut().for_each(|operand| operand.shift_tables(offset));
            }
            Self::Not(operand)
            | Self::IsNull(operand)
            | Self::InList { operand, .. }
            | Self::Like { operand, .. }
            | Self::Cast { operand, .. } => operand.shift_tables(offset),
            Self::Case { branches, otherwise, .. } => branches
                .iter_mut()
                .flat_map(|(when, then)| [when, then])
                .chain(otherwise.as_deref_mut())
                .for_each(|operand| operand.shift_tables(offset)),
            Self::Aggregate { argument, .. } => {
                argument.iter_mut().for_each(|operand| operand.shift_tables(offset));
            }
        }
    }
}
