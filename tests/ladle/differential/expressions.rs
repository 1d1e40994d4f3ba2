//! Random values, conditions, aggregates and windows over the columns in scope.

use rand::seq::IndexedRandom;

use super::types::Kind::{self, Boolean, Date, Decimal, Float, Integer, Text, Timestamp};
use super::types::quoted;
use super::writer::{Expr, Writer, either};

pub const COMPARISONS: [&str; 7] = ["=", "<>", "<", "<=", ">", ">=", ">"];

impl Writer<'_> {
    /// A column that compares with `kind`.
    pub fn column_like(&mut self, scope: &[Expr], kind: Kind) -> Option<Expr> {
        let fitting: Vec<_> = scope.iter().filter(|column| column.kind.meets(kind)).collect();
        fitting.choose(&mut self.rng).map(|column| (*column).clone())
    }

    /// A constant that compares with `other`, and is often one of its values.
    pub fn constant(&mut self, other: &Expr) -> Expr {
        let cells = other.origin.map(|(table, column)| &self.schema.tables[table].columns[column].cells);
        let present = cells.and_then(|cells| cells.choose(&mut self.rng)?.read.clone());
        if let Some(value) = present.filter(|_| self.chance(0.6)) {
            return Expr::new(other.kind.literal(&value), other.kind);
        }
        let kind = match other.kind {
            kind if self.chance(0.7) => kind,
            Integer | Decimal | Float => self.pick(&[Integer, Decimal, Decimal, Float]),
            Date | Timestamp => self.pick(&[Date, Timestamp]),
            kind => kind,
        };
        let n = self.below(14) * self.pick(&[1, self.schema.scale]);
        Expr::new(kind.literal(&kind.value(n, &mut self.rng)), kind)
    }

    /// A column or a constant that compares with `other`.
    pub fn operand(&mut self, scope: &[Expr], other: &Expr) -> Expr {
        let column = self.column_like(scope, other.kind).filter(|column| column.sql != other.sql);
        column.filter(|_| self.chance(0.35)).unwrap_or_else(|| self.constant(other))
    }

    /// A column, or now and then something computed from one.
    pub fn value(&mut self, scope: &[Expr]) -> Expr {
        let mut value = self.pick(scope);
        for chance in [0.25, 0.3] {
            if !self.chance(chance) {
                break;
            }
            value = self.computed(scope, value);
        }
        value
    }

    /// The result compares with `value` as a rule, but not always.
    pub fn computed(&mut self, scope: &[Expr], value: Expr) -> Expr {
        let other = self.operand(scope, &value);
        let (x, y, common) = (&value.sql, &other.sql, value.kind.max(other.kind));
        let (sql, kind) = match (self.below(10), value.kind) {
            (0, _) => (format!("coalesce({x}, {y})"), common),
            (1, _) => (format!("CASE WHEN {} THEN {x} ELSE {y} END", self.test(scope)), common),
            (2, kind) if self.chance(0.5) => (format!("CASE WHEN {} THEN {x} END", self.test(scope)), kind),
            (2, _) => (format!("{}({x}, {y})", self.pick(&["greatest", "least"])), common),
            (3, kind) if kind == other.kind => (format!("nullif({x}, {y})"), kind),
            (4, Integer) if self.chance(0.3) => {
                (format!("(CAST({x} AS text){})", either("", " COLLATE \"C\"")), Text)
            }
            (_, Integer | Decimal | Float) => return self.arithmetic(&value, &other),
            (4 | 5, Text) => (format!("({x} || {y})"), Text),
            (6, Text) => (format!("char_length({x})"), Integer),
            (7, Text) => {
                // The oracle's collation changes the case of ASCII only.
                self.is_portable = false;
                (format!("{}({x})", self.pick(&["lower", "upper"])), Text)
            }
            (_, Text) => (format!("substring({x} FROM {} FOR {})", self.below(4), self.below(5)), Text),
            (4 | 5, Date) => (format!("CAST({x} AS timestamp)"), Timestamp),
            (4 | 5, Timestamp) => (format!("CAST({x} AS date)"), Date),
            (6, Date) if !self.schema.has_extremes => (format!("({x} + {})", self.below(3)), Date),
            (6, Timestamp) if !self.schema.has_extremes => {
                (format!("({x} - INTERVAL '12 hours')"), Timestamp)
            }
            (_, Date | Timestamp) if self.schema.has_infinities => return value,
            (_, Date | Timestamp) => {
                (format!("extract({} FROM {x})", self.pick(&["year", "month", "day"])), Decimal)
            }
            (_, Boolean) => (format!("({})", self.test(scope)), Boolean),
        };
        Expr::new(sql, kind)
    }

    fn arithmetic(&mut self, left: &Expr, right: &Expr) -> Expr {
        self.may_fail |= self.schema.has_extremes;
        let (x, y, common) = (&left.sql, &right.sql, left.kind.max(right.kind));
        let (sql, kind) = match self.below(12) {
            0 => (format!("abs({x})"), left.kind),
            1 => (format!("(-{x})"), left.kind),
            7 if left.kind != Integer => (format!("{}({x})", self.pick(&["floor", "ceil"])), left.kind),
            2 => (format!("CAST({x} AS double precision)"), Float),
            3 if left.kind != Float => (format!("CAST({x} AS decimal(30, 1))"), Decimal),
            4 if common != Float => (format!("({x} % {})", self.pick(&["2", "3", "(-4)"])), left.kind),
            5 | 6 if common != Float => {
                // PostgreSQL's quotient of decimals has more digits.
                self.is_portable &= common == Integer;
                let is_guarded = self.chance(0.8);
                self.may_fail |= !is_guarded;
                (if is_guarded { format!("({x} / nullif({y}, 0))") } else { format!("({x} / {y})") }, common)
            }
            _ => (format!("({x} {} {y})", self.pick(&["+", "-", "*"])), common),
        };
        Expr::new(sql, kind)
    }

    /// A condition without subqueries.
    pub fn condition(&mut self, scope: &[Expr]) -> String {
        match self.below(10) {
            0 | 1 => format!("({} OR {})", self.condition(scope), self.test(scope)),
            2 => format!("({} AND {})", self.condition(scope), self.test(scope)),
            3 => format!("NOT ({})", self.condition(scope)),
            _ => self.test(scope),
        }
    }

    fn test(&mut self, scope: &[Expr]) -> String {
        let value = self.value(scope);
        let (x, y) = (&value.sql, self.operand(scope, &value).sql);
        let not = self.pick(&["", "", "NOT "]);
        match (self.below(12), value.kind) {
            (0, _) => format!("{x} IS {}NULL", self.pick(&["", "NOT ", "NOT "])),
            (1, _) => format!("{x} IS {not}DISTINCT FROM {y}"),
            (2, _) => format!("{x} {not}BETWEEN {y} AND {}", self.constant(&value).sql),
            (3 | 4, _) => {
                let mut items: Vec<_> = (0..=self.below(5)).map(|_| self.constant(&value).sql).collect();
                items.extend(self.chance(0.1).then(|| "NULL".to_owned()));
                format!("{x} {not}IN ({y}, {})", items.join(", "))
            }
            (5..=7, Text) => {
                let patterns =
                    ["o%", "%k", "_l%", "%", "oak", "O%", "%\\%%", "a\\_h%", "% ", "___", "%\\\\%"];
                format!("{x} {not}LIKE {}", quoted(self.pick(&patterns)))
            }
            (5..=7, Boolean) => format!("{x}{}", self.pick(&["", " IS TRUE", " IS NOT FALSE"])),
            _ => format!("{x} {} {y}", self.pick(&COMPARISONS)),
        }
    }

    pub fn aggregate(&mut self, scope: &[Expr]) -> Expr {
        let value = self.value(scope);
        let mut call = self.aggregate_of(&value, true);
        if self.chance(0.08) {
            call.sql += &format!(" FILTER (WHERE {})", self.test(scope));
        }
        call
    }

    pub fn aggregate_of(&mut self, value: &Expr, may_be_distinct: bool) -> Expr {
        let distinct = if may_be_distinct && self.chance(0.15) { "DISTINCT " } else { "" };
        let x = &value.sql;
        // Ordinary floats are halves, so their sum is the same in any order.
        let adds_exactly = value.origin.is_some() && !self.schema.has_extremes;
        let (sql, kind) = match (self.below(9), value.kind) {
            (0, _) => ("count(*)".to_owned(), Integer),
            (1..=3, Integer | Decimal) => {
                self.may_fail |= self.schema.has_extremes;
                (format!("sum({distinct}{x})"), Decimal)
            }
            (1..=3, Float) if adds_exactly => (format!("sum({distinct}{x})"), Float),
            (4, Integer | Decimal) if !self.schema.has_extremes => {
                self.is_portable = false;
                (format!("avg({distinct}{x})"), Float)
            }
            (5, _) | (_, Boolean) => (format!("count({distinct}{x})"), Integer),
            (_, kind) => (format!("{}({x})", self.pick(&["min", "max"])), kind),
        };
        Expr::new(sql, kind)
    }

    /// A window function whose value is the same for rows that tie.
    pub fn window(&mut self, scope: &[Expr]) -> Expr {
        let partition =
            if self.chance(0.6) { format!("PARTITION BY {} ", self.pick(scope).sql) } else { String::new() };
        let order = format!("ORDER BY {}{}", self.pick(scope).sql, self.direction());
        let value = self.pick(scope);
        let (call, order) = match self.below(4) {
            0 => (Expr::new(self.pick(&["rank()", "dense_rank()"]).to_owned(), Integer), order),
            1 => (self.aggregate_of(&value, false), String::new()),
            _ => (self.aggregate_of(&value, false), order),
        };
        Expr::new(format!("{} OVER ({partition}{order})", call.sql), call.kind)
    }

    /// A score that is monotone in a number from each of several tables.
    pub fn score(&mut self, tables: &[Vec<Expr>]) -> Option<Expr> {
        let terms: Vec<_> = tables.iter().filter_map(|table| self.column_like(table, Integer)).collect();
        self.may_fail |= self.schema.has_extremes;
        terms.into_iter().reduce(|score, term| {
            let (x, y, kind) = (&score.sql, &term.sql, score.kind.max(term.kind));
            match self.below(7) {
                0 => Expr::new(format!("({x} * {y})"), kind),
                1 => Expr::new(format!("{}({x}, {y})", self.pick(&["greatest", "least"])), kind),
                2 => Expr::new(format!("({x} - 2 * {y})"), kind),
                4 if kind != Integer => Expr::new(format!("floor({x} + {y})"), kind),
                3 => Expr::new(format!("(0.5 * {x} + 1.5 * {y})"), kind.max(Decimal)),
                _ => Expr::new(format!("({x} + {y})"), kind),
            }
        })
    }

    pub fn direction(&mut self) -> &'static str {
        self.pick(&["", "", " DESC", " DESC", " NULLS FIRST", " DESC NULLS LAST"])
    }
}
