//! Whole statements, each with what makes an answer to it valid.

use super::Random;
use super::relations::Query;
use super::schema::Schema;
use super::types::Kind;
use super::writer::{Expr, Relation, Writer, either, list, spell};

pub struct Case {
    pub sql: String,
    /// The query without its last limit, which has only one multiset of rows.
    pub whole: String,
    /// The same for PostgreSQL, if it means the same there.
    pub oracle: Option<String>,
    pub kinds: Vec<Kind>,
    /// The columns by which the rows are sorted.
    pub order: Vec<usize>,
    pub limit: Option<Limit>,
    pub may_fail: bool,
    /// Whether a PERCENT inside it must be counted exactly for `whole` to have one answer.
    pub needs_exact_counts: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Limit {
    pub size: Size,
    pub offset: usize,
    pub is_sample: bool,
    pub is_repeatable: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Size {
    Rows(usize),
    Thousandths(usize),
}

impl Case {
    pub fn random(rng: Random, schema: &Schema) -> Self {
        Writer::new(rng, schema).case()
    }
}

impl Writer<'_> {
    fn case(mut self) -> Case {
        let mut with = String::new();
        if self.chance(0.12) {
            let (name, cte) = (self.name("w"), self.derived(1));
            with = format!("WITH {name} AS {} ", cte.sql);
            self.ctes.push(Relation { sql: name, ..cte });
        }
        let joined = self.pick(&[1, 2, 2, 2, 3, 3, 4]);
        let (query, is_scored, limit_chance) = match self.below(20) {
            0..=3 => (self.scored(joined.max(2)), true, 0.95),
            4..=8 => {
                let input = self.input(joined, 1, &[]);
                (self.plain(&input, Vec::new(), 0), false, 0.9)
            }
            9..=11 => {
                let input = self.input(joined.max(2), 0, &[]);
                (self.grouped(&input), false, 0.3)
            }
            12 => (self.aggregate_after_limit(joined), false, 0.0),
            13 => (self.without_sort_keys(joined), false, 0.0),
            _ => (self.query(2), false, 0.5),
        };
        let Relation { sql: body, columns, .. } = &query.result;
        let mut order = if is_scored { vec![0] } else { Vec::new() };
        for chance in [0.5, 0.3] {
            let key = self.below(columns.len());
            if limit_chance > 0.0 && self.chance(chance) && !order.contains(&key) {
                order.push(key);
            }
        }
        let keys: Vec<_> = order.iter().map(|&key| columns[key].sql.clone() + self.direction()).collect();
        let order_by = if keys.is_empty() { String::new() } else { format!(" ORDER BY {}", keys.join(", ")) };
        let whole = format!("{with}{body}{order_by}");
        let (mut sql, mut limit) = (whole.clone(), None);
        if self.chance(limit_chance) {
            let (clause, chosen) = self.limit(query.is_total, if order.is_empty() { 0.6 } else { 0.15 });
            sql = format!("{whole} {clause}");
            if self.chance(0.2) && !chosen.is_repeatable {
                sql = self.passed_through(&sql, columns) + &order_by;
            }
            limit = Some(chosen);
        }
        Case {
            sql: spell(&sql, false),
            oracle: self.is_portable.then(|| spell(&whole, true)),
            needs_exact_counts: whole.contains("PERCENT"),
            whole: spell(&whole, false),
            kinds: columns.iter().map(|column| column.kind).collect(),
            order,
            limit,
            may_fail: self.may_fail,
        }
    }

    /// A query whose first column is a score over a join, or a number from a union.
    fn scored(&mut self, tables: usize) -> Query {
        let is_union = self.chance(0.25);
        let depth = self.pick(&[0, 0, 1]);
        let input = self.input(if is_union { 1 } else { tables }, depth, &[]);
        let score = self.score(&input.tables);
        let query = self.plain(&input, score.into_iter().collect(), 0);
        if is_union { self.combined(query, "UNION ALL", 0) } else { query }
    }

    /// The first rows by a key that is not selected, with the selected columns to break its ties.
    fn without_sort_keys(&mut self, tables: usize) -> Query {
        let input = self.input(tables, 1, &[]);
        let key = self.score(&input.tables).filter(|_| self.chance(0.4));
        let scope = input.tables.concat();
        let (key, columns) =
            (key.unwrap_or_else(|| self.value(&scope)), vec![self.pick(&scope), self.pick(&scope)]);
        let (items, direction, rows) = (list(&columns), self.direction(), self.pick(&[1, 3, 10, 40]));
        let limit = format!("{}{rows}", either("FIRST ", ""));
        let sql = format!(
            "SELECT {items} FROM {} ORDER BY {}{direction}, {items} LIMIT {limit}",
            input.sql, key.sql
        );
        Query { result: Relation { sql, columns, rows }, is_total: false }
    }

    /// Aggregates without GROUP BY come after the limit. The oracle needs a subquery for that.
    fn aggregate_after_limit(&mut self, tables: usize) -> Query {
        let input = self.input(tables, 0, &[]);
        let value = self.pick(&input.tables.concat());
        let call = self.aggregate_of(&Expr { sql: either(&value.sql, "kept"), ..value.clone() }, true);
        let (from, key, rows) = (&input.sql, &value.sql, self.pick(&[0, 1, 3, 10, 50]));
        let (call, limit, standard) = match self.chance(0.3) {
            true => {
                (Expr::new("count(*)".into(), Kind::Integer), format!("LIMIT SAMPLE {rows}"), "LIMIT".into())
            }
            false => {
                let order = format!("ORDER BY {key}{} LIMIT", self.direction());
                (call, format!("{order} FIRST {rows}"), order)
            }
        };
        let nested = format!("(SELECT {key} AS kept FROM {from} {standard} {rows}) limited");
        let sql = format!("SELECT {} FROM {}", call.sql, either(&format!("{from} {limit}"), &nested));
        Query { result: Relation { sql, columns: vec![call], rows: 1 }, is_total: true }
    }

    fn limit(&mut self, must_be_plain: bool, sample_chance: f64) -> (String, Limit) {
        let rows = self.pick(&[0, 1, 1, 2, 3, 3, 5, 5, 10, 10, 25, 100, 5000]);
        let mut limit = Limit { size: Size::Rows(rows), offset: 0, is_sample: false, is_repeatable: false };
        if must_be_plain || self.chance(0.2) {
            limit.offset = self.pick(&[0, 0, 1, 3, 20]);
            return (format!("LIMIT {rows} OFFSET {}", limit.offset), limit);
        }
        let mut size = rows.to_string();
        if self.chance(0.25) {
            let thousandths = self.pick(&[0, 5, 100, 100, 333, 500, 999, 1000]);
            size = format!("{} PERCENT", thousandths as f64 / 10.0);
            limit.size = Size::Thousandths(thousandths);
        }
        limit.is_sample = self.chance(sample_chance);
        limit.is_repeatable = limit.is_sample && self.chance(0.25);
        let clause = match (limit.is_sample, limit.is_repeatable) {
            (true, true) => format!("LIMIT SAMPLE {size} REPEATABLE ({})", self.below(100)),
            (true, false) => format!("LIMIT SAMPLE {size}"),
            _ => format!("LIMIT FIRST {size}"),
        };
        (clause, limit)
    }

    /// Nests a query with several valid answers in one that returns its rows if it is evaluated once.
    fn passed_through(&mut self, sql: &str, columns: &[Expr]) -> String {
        let (names, table) = (list(columns), self.table());
        match (self.below(3), self.column_like(columns, Kind::Integer)) {
            (0, Some(key)) => {
                format!(
                    "SELECT {names} FROM ({sql}) part LEFT JOIN {} one ON one.id = {}",
                    table.sql, key.sql
                )
            }
            (1, _) => format!("WITH part AS ({sql}) SELECT * FROM part INTERSECT ALL SELECT * FROM part"),
            _ => {
                let same = format!("other.{0} IS NOT DISTINCT FROM part.{0}", columns[0].sql);
                format!(
                    "WITH part AS ({sql}) SELECT * FROM part WHERE EXISTS (SELECT 1 FROM part other WHERE {same})"
                )
            }
        }
    }
}
