//! Random well-typed queries.

use std::collections::BTreeSet;
use std::sync::Arc;

use ladle_adapters::arrow::datatypes::{DataType, TimeUnit};
use ladle_adapters::{
    AggregateFunction, ArithmeticOp, CompareOp, Expr, JoinKind, KeyList, Relation, ScalarFunction, SortKey,
    SourceQuery, Table, Value,
};
use rand::RngExt;
use rand::rngs::StdRng;

use super::data::{SMALL_DECIMAL, SMALL_INTEGER};
use crate::support::{Rows, aggregate};

const PATTERNS: [&str; 12] =
    ["oak", "oak%", "O%", "%k", "_", "__", "%\\%", "a\\_b", "d:\\\\%", "%", "n_", "o%!"];
/// Every decimal and integer in the data fits.
const ANY_NUMBER: DataType = DataType::Decimal256(76, 30);

pub struct Generator<'a> {
    pub random: StdRng,
    pub tables: &'a [(Arc<Table>, Rows)],
}

fn cast(operand: Expr, data_type: DataType) -> Expr {
    Expr::Cast { operand: Box::new(operand), data_type }
}

fn int(value: i128) -> Expr {
    Expr::Literal { value: Value::Int(value), data_type: DataType::Int64 }
}

fn is_exact(data_type: &DataType) -> bool {
    data_type.is_numeric() && !data_type.is_floating()
}

impl Generator<'_> {
    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.random.random_range(..options.len())].clone()
    }

    fn one_in(&mut self, n: u32) -> bool {
        self.random.random_ratio(1, n)
    }

    fn several<T>(
        &mut self,
        count: std::ops::RangeInclusive<usize>,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.random.random_range(count)).map(|_| make(self)).collect()
    }

    pub fn query(&mut self) -> SourceQuery {
        let count = self.pick(&[1, 1, 1, 1, 2, 2, 3]);
        let tables = self.several(count..=count, |this| this.tables[this.pick(&[0, 0, 1, 2])].0.clone());
        let mut query = SourceQuery::scan(tables[0].clone());
        query.tables = tables;
        let (from, visible) = self.relation(&query, 0..count);
        query.from = from;
        query.filters = self.several(0..=2, |this| this.condition(&query, &visible, 2));
        let mut exprs = self.several(1..=3, |this| this.scalar(&query, &visible));
        if self.one_in(4) {
            let parts = exprs[..exprs.len().min(2)].to_vec();
            let key = |this: &mut Self| {
                let part = |expr| if this.one_in(8) { Value::Null } else { this.value(&query.type_of(expr)) };
                parts.iter().map(part).collect()
            };
            let keys = BTreeSet::from_iter(self.several(0..=60, key));
            query.keys = Some(KeyList::new(parts, keys.into_iter().collect()));
        }
        if self.one_in(3) {
            if query.keys.is_none() && self.one_in(3) {
                exprs.clear();
            }
            query.group_by = Some(exprs.clone());
            exprs.extend(
                self.several(usize::from(exprs.is_empty())..=2, |this| this.aggregate(&query, &visible)),
            );
            query.having = self.several(0..=1, |this| {
                let left = this.pick(&exprs);
                this.against_constant(&query, left)
            });
        }
        query.order_by =
            self.several(0..=2, |this| SortKey::new(this.pick(&exprs), this.one_in(2), this.one_in(2)));
        query.limit = self.one_in(2).then(|| self.pick(&[0, 1, 3, 10, 55, u64::MAX]));
        query.outputs = exprs.into_iter().filter(|_| !self.one_in(8)).map(Into::into).collect();
        query
    }

    /// A join tree, and the tables that can be seen above it.
    fn relation(&mut self, query: &SourceQuery, tables: std::ops::Range<usize>) -> (Relation, Vec<usize>) {
        if tables.len() == 1 {
            return (Relation::Table(tables.start), vec![tables.start]);
        }
        let middle = self.random.random_range(tables.start + 1..tables.end);
        let (left, left_tables) = self.relation(query, tables.start..middle);
        let (right, right_tables) = self.relation(query, middle..tables.end);
        let both = [left_tables.clone(), right_tables.clone()].concat();
        let (op, key) = (
            self.pick(&[CompareOp::Eq, CompareOp::Eq, CompareOp::NotDistinct]),
            self.column(query, &left_tables),
        );
        let mut on = vec![self.against_column(query, &right_tables, op, key)];
        on.extend(self.several(0..=1, |this| this.condition(query, &both, 1)));
        let kind =
            self.pick(&[JoinKind::Inner, JoinKind::Left, JoinKind::Full, JoinKind::Semi, JoinKind::Anti]);
        let visible = if matches!(kind, JoinKind::Semi | JoinKind::Anti) { left_tables } else { both };
        (Relation::Join { kind, left: Box::new(left), right: Box::new(right), on }, visible)
    }

    fn column(&mut self, query: &SourceQuery, tables: &[usize]) -> Expr {
        let table = self.pick(tables);
        Expr::Column { table, column: self.random.random_range(..query.tables[table].columns.len()) }
    }

    fn column_where(
        &mut self,
        query: &SourceQuery,
        tables: &[usize],
        test: impl Fn(&DataType) -> bool,
    ) -> Option<Expr> {
        (0..100).map(|_| self.column(query, tables)).find(|column| test(&query.type_of(column)))
    }

    /// A value that is in the data, or is near one, or that the source may be unable to store.
    fn value(&mut self, data_type: &DataType) -> Value {
        let mut known = Vec::new();
        for (table, rows) in self.tables {
            let fitting = |t: &DataType| t == data_type || (data_type == &ANY_NUMBER && is_exact(t));
            let positions = (0..table.columns.len()).filter(|c| fitting(&table.columns[*c].data_type));
            known
                .extend(positions.flat_map(|c| rows.iter().map(move |row| &row[c])).filter(|v| !v.is_null()));
        }
        if !known.is_empty() && !self.one_in(5) {
            return self.pick(&known).clone();
        }
        match data_type {
            DataType::Boolean => Value::Bool(self.one_in(2)),
            DataType::Utf8 => {
                let uuid = "90000000-0000-1000-8000-00000000000A";
                Value::Text(
                    self.pick(&["日本", "o\0k", "NULL", "a\"b,{}", "\\", "OAK  ", "1", "10.0", uuid])
                        .to_owned(),
                )
            }
            DataType::Binary => Value::Bytes(vec![b'\'', 0x80]),
            DataType::Float32 | DataType::Float64 => {
                Value::Float(self.pick(&[0.5, f64::NAN, f64::INFINITY, 3.0]))
            }
            DataType::Date32 => Value::Date(self.pick(&[18_320, i32::MAX, i32::MIN, -800_000])),
            DataType::Time64(_) => Value::Time(self.pick(&[1, 34_200_000_001, 36_000_400_000])),
            DataType::Timestamp(..) => {
                Value::Timestamp(self.pick(&[1_582_934_400_000_001, 0, i64::MAX, 4_000_000_000_000_000]))
            }
            DataType::Decimal256(76, 30) => {
                Value::decimal(self.pick(&[1001, 70_000_000_000_000_000_001, -5]), self.pick(&[0, 3, 19]))
            }
            _ => Value::Int(self.pick(&[0, 3, 70])),
        }
    }

    fn literal(&mut self, data_type: DataType) -> Expr {
        Expr::Literal { value: if self.one_in(30) { Value::Null } else { self.value(&data_type) }, data_type }
    }

    /// Arithmetic on columns that cannot overflow.
    fn arithmetic(&mut self, tables: &[usize]) -> Expr {
        use ArithmeticOp::*;
        let integer = cast(Expr::Column { table: self.pick(tables), column: SMALL_INTEGER }, DataType::Int64);
        let decimal = Expr::Column { table: self.pick(tables), column: SMALL_DECIMAL };
        let (op, left, right, data_type) = match self.random.random_range(0..4) {
            0 => (self.pick(&[Add, Subtract, Multiply]), integer.clone(), integer, DataType::Int64),
            1 => (
                self.pick(&[Subtract, Divide, Remainder]),
                integer,
                int(self.pick(&[2, -3])),
                DataType::Int64,
            ),
            2 => (
                self.pick(&[Add, Subtract]),
                decimal,
                cast(integer, DataType::Decimal128(20, 0)),
                DataType::Decimal128(23, 2),
            ),
            _ => (Multiply, decimal.clone(), decimal, DataType::Decimal128(17, 4)),
        };
        Expr::Arithmetic { op, left: Box::new(left), right: Box::new(right), data_type }
    }

    fn scalar(&mut self, query: &SourceQuery, tables: &[usize]) -> Expr {
        let column = self.column(query, tables);
        let data_type = query.type_of(&column);
        let call = |function, arguments, data_type| Expr::Function { function, arguments, data_type };
        match (self.random.random_range(0..20), data_type.clone()) {
            (0, _) => self.arithmetic(tables),
            (1, _) => {
                call(ScalarFunction::Coalesce, vec![column, self.literal(data_type.clone())], data_type)
            }
            (2, _) => Expr::Case {
                branches: vec![(self.condition(query, tables, 0), column)],
                otherwise: self.one_in(2).then(|| Box::new(self.literal(data_type.clone()))),
                data_type,
            },
            (3, _) if self.one_in(2) => self.condition(query, tables, 0),
            (3, _) => self.literal(data_type),
            (4, DataType::Utf8) => call(ScalarFunction::CharLength, vec![column], DataType::Int32),
            (5, DataType::Utf8) => {
                call(ScalarFunction::Substring, vec![column, int(self.pick(&[1, 2])), int(3)], data_type)
            }
            (4 | 5, DataType::Date32 | DataType::Timestamp(..)) => call(
                self.pick(&[ScalarFunction::Year, ScalarFunction::Month, ScalarFunction::Day]),
                vec![column],
                DataType::Int32,
            ),
            (6, DataType::Date32) => cast(
                column,
                DataType::Timestamp(TimeUnit::Microsecond, self.one_in(2).then(|| "+00:00".into())),
            ),
            (4, DataType::Decimal128(..)) => call(ScalarFunction::Abs, vec![column], data_type),
            (5, number) if number.is_numeric() => cast(column, DataType::Float64),
            (6 | 7, number) if is_exact(&number) => cast(column, ANY_NUMBER),
            _ => column,
        }
    }

    fn aggregate(&mut self, query: &SourceQuery, tables: &[usize]) -> Expr {
        let (argument, distinct) = (self.scalar(query, tables), self.one_in(2));
        let of = |function, argument, data_type| Expr::Aggregate {
            function,
            argument: Some(Box::new(argument)),
            distinct,
            data_type,
        };
        match self.random.random_range(0..6) {
            0 => Expr::count_rows(),
            1 => of(AggregateFunction::Count, argument, DataType::Int64),
            2 => {
                let argument = self.arithmetic(tables);
                let data_type = match query.type_of(&argument) {
                    DataType::Decimal128(precision, scale) => DataType::Decimal128(precision + 10, scale),
                    integer => integer,
                };
                of(AggregateFunction::Sum, argument, data_type)
            }
            _ => aggregate(
                self.pick(&[AggregateFunction::Min, AggregateFunction::Max]),
                argument.clone(),
                query.type_of(&argument),
            ),
        }
    }

    fn op(&mut self) -> CompareOp {
        use CompareOp::*;
        self.pick(&[Eq, Eq, NotEq, NotEq, Lt, LtEq, Gt, GtEq, NotDistinct])
    }

    fn against_constant(&mut self, query: &SourceQuery, left: Expr) -> Expr {
        let (op, right) = (self.op(), self.literal(query.type_of(&left)));
        if self.one_in(5) { right.compare(op, left) } else { left.compare(op, right) }
    }

    fn against_column(&mut self, query: &SourceQuery, tables: &[usize], op: CompareOp, left: Expr) -> Expr {
        let data_type = query.type_of(&left);
        match self.column_where(query, tables, |other| {
            other == &data_type || (is_exact(other) && is_exact(&data_type))
        }) {
            Some(right) if query.type_of(&right) == data_type => left.compare(op, right),
            Some(right) => cast(left, ANY_NUMBER).compare(op, cast(right, ANY_NUMBER)),
            None => self.against_constant(query, left),
        }
    }

    fn condition(&mut self, query: &SourceQuery, tables: &[usize], depth: u32) -> Expr {
        let left = if depth == 0 { self.column(query, tables) } else { self.scalar(query, tables) };
        match self.random.random_range(if depth == 0 { 3 } else { 0 }..12) {
            0 => Expr::And(self.several(2..=2, |this| this.condition(query, tables, depth - 1))),
            1 => Expr::Or(self.several(2..=3, |this| this.condition(query, tables, depth - 1))),
            2 => Expr::Not(Box::new(self.condition(query, tables, depth - 1))),
            3 => Expr::IsNull(Box::new(left)),
            4 => Expr::InList {
                values: self.several(1..=5, |this| this.value(&query.type_of(&left))),
                operand: Box::new(left),
            },
            5 if let Some(text) = self.column_where(query, tables, |t| t == &DataType::Utf8) => {
                Expr::Like { operand: Box::new(text), pattern: self.pick(&PATTERNS).to_owned() }
            }
            6 => {
                let op = self.op();
                self.against_column(query, tables, op, left)
            }
            _ => self.against_constant(query, left),
        }
    }
}
