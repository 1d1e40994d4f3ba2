//! Random joins, subqueries, selects and set operations. Each has exactly one valid multiset of rows.
//!
//! `depth` is how many more levels of queries may be nested.

use super::expressions::COMPARISONS;
use super::types::Kind;
use super::writer::{Expr, Relation, Writer, either, list};

/// No table is added to a join that would grow past about this many rows.
const MOST_ROWS: usize = 2500;

/// FROM and WHERE.
pub struct Input {
    pub sql: String,
    /// The columns of each thing that is joined.
    pub tables: Vec<Vec<Expr>>,
    pub rows: usize,
}

/// A query to which ORDER BY and a limit can be added.
pub struct Query {
    pub result: Relation,
    /// Whether it has aggregates and no GROUP BY, so that FIRST and SAMPLE would limit its input.
    pub is_total: bool,
}

impl Writer<'_> {
    pub fn table(&mut self) -> Relation {
        let tables = self.schema.tables.iter().enumerate();
        let source = self.source;
        let tables: Vec<_> = tables.filter(|(_, table)| source.is_none_or(|s| s == table.source)).collect();
        // A table of no or one row makes most joins empty.
        let choices = [(); 2].map(|()| self.pick(&tables));
        let (number, table) = choices.into_iter().find(|(_, table)| table.rows > 1).unwrap_or(choices[0]);
        let columns = table.columns.iter().enumerate().map(|(position, column)| Expr {
            sql: column.name.clone(),
            kind: column.of.kind,
            origin: Some((number, position)),
        });
        Relation { sql: table.path(), columns: columns.collect(), rows: table.rows }
    }

    /// Something to join, under a new alias.
    fn aliased(&mut self, depth: usize) -> Relation {
        let mut relation = match self.below(10) {
            0..=2 if !self.ctes.is_empty() => self.pick(&self.ctes.clone()),
            3 | 4 if depth > 0 => self.derived(depth - 1),
            _ => self.table(),
        };
        let alias = self.name("r");
        relation.sql += &format!(" {alias}");
        relation.columns.iter_mut().for_each(|column| column.sql = format!("{alias}.{}", column.sql));
        relation
    }

    /// A query in parentheses, perhaps with a limit that leaves no choice.
    pub fn derived(&mut self, depth: usize) -> Relation {
        let query = self.query(depth);
        let limit = if self.chance(0.35) { self.decided_limit(&query) } else { String::new() };
        Relation { sql: format!("({}{limit})", query.result.sql), ..query.result }
    }

    fn decided_limit(&mut self, query: &Query) -> String {
        let mut keys = query.result.columns.clone();
        let first = self.below(keys.len());
        keys.rotate_left(first);
        let keys: Vec<_> = keys.iter().map(|key| format!("{}{}", key.sql, self.direction())).collect();
        let (rows, percent) = (self.pick(&[0, 1, 2, 5, 5, 10, 30]), self.pick(&["10", "33.3", "50"]));
        let count = format!("(SELECT ceil(count(*) * {percent} / 100.0) FROM ({}) whole)", query.result.sql);
        let limit = match self.below(if query.is_total { 1 } else { 7 }) {
            0 | 1 => format!("{rows} OFFSET {}", self.pick(&[0, 0, 1, 4])),
            2 => either(&format!("FIRST {percent} PERCENT"), &count),
            3 => return either(self.pick(&[" LIMIT SAMPLE 100 PERCENT", " LIMIT SAMPLE 100000"]), ""),
            _ => format!("{}{rows}", either("FIRST ", "")),
        };
        format!(" ORDER BY {} LIMIT {limit}", keys.join(", "))
    }

    /// A join of up to `tables` things. `correlated` are the columns of an enclosing query.
    pub fn input(&mut self, tables: usize, depth: usize, correlated: &[Expr]) -> Input {
        let first = self.aliased(depth);
        let mut input = Input { sql: first.sql, tables: vec![first.columns], rows: first.rows };
        for _ in 1..tables {
            let (next, scope) = (self.aliased(depth), input.tables.concat());
            let key = self.key(&scope, &next.columns).filter(|_| self.chance(0.93));
            let pairs = input.rows * next.rows;
            let kept = key.as_ref().map_or(1.0, |(_, selectivity)| *selectivity);
            let rows = ((pairs as f64 * kept) as usize).max(input.rows);
            if rows > MOST_ROWS {
                break;
            }
            let both = [scope, next.columns.clone()].concat();
            if let Some((key, _)) =
                key.as_ref().filter(|_| depth > 0 && correlated.is_empty() && self.chance(0.06))
            {
                input.sql += &self.best_matches(&next, key);
                input.tables.push(next.columns);
                input.rows *= 2;
                continue;
            }
            input.sql += &match key {
                Some((key, _)) => {
                    let kind = self.pick(&["", "", "", "", "", "", "LEFT ", "LEFT ", "RIGHT ", "FULL "]);
                    let more = self.chance(0.2).then(|| format!(" AND {}", self.condition(&both)));
                    format!(" {kind}JOIN {} ON {key}{}", next.sql, more.unwrap_or_default())
                }
                None if self.chance(0.5) => format!(" CROSS JOIN {}", next.sql),
                None => {
                    format!(" {}JOIN {} ON {}", self.pick(&["", "LEFT "]), next.sql, self.condition(&both))
                }
            };
            input.tables.push(next.columns);
            input.rows = rows;
        }
        let scope = input.tables.concat();
        let mut conditions = Vec::new();
        if !correlated.is_empty() {
            conditions.extend(self.key(correlated, &scope).filter(|_| self.chance(0.9)).map(|(key, _)| key));
            let both = [correlated, &scope].concat();
            conditions.extend(self.chance(0.25).then(|| self.condition(&both)));
        }
        conditions.extend(self.chance(0.4).then(|| self.condition(&scope)));
        conditions.extend((depth > 0 && self.chance(0.25)).then(|| self.subquery_test(&scope, depth - 1)));
        if !conditions.is_empty() {
            input.sql += &format!(" WHERE {}", conditions.join(" AND "));
        }
        input
    }

    /// A lateral join with the first two rows that match.
    fn best_matches(&mut self, relation: &Relation, key: &str) -> String {
        let (from, kind) = (&relation.sql, self.pick(&["", "LEFT "]));
        let (alias, order) = (from.rsplit(' ').next().unwrap(), list(&relation.columns));
        format!(
            " {kind}JOIN LATERAL (SELECT * FROM {from} WHERE {key} ORDER BY {order} LIMIT 2) {alias} ON true"
        )
    }

    /// One or two equalities between the sides, and roughly the share of pairs that they keep.
    fn key(&mut self, left: &[Expr], right: &[Expr]) -> Option<(String, f64)> {
        let (mut parts, mut least) = (Vec::new(), 1.0f64);
        for _ in 0..self.pick(&[1, 1, 1, 1, 1, 2]) {
            let pairs: Vec<_> = (0..3).filter_map(|_| self.pair(left, right)).collect();
            // Columns with no value in common mostly make empty results.
            let (mut other, own, selectivity) =
                pairs.iter().find(|pair| pair.2 > 0.0).or(pairs.first())?.clone();
            if self.chance(0.08) {
                let computed = self.computed(left, other.clone());
                other = if computed.kind.meets(own.kind) { computed } else { other };
            }
            let equals = if self.chance(0.04) { "IS NOT DISTINCT FROM" } else { "=" };
            parts.push(format!("{} {equals} {}", other.sql, own.sql));
            least = least.min(selectivity);
        }
        Some((parts.join(" AND "), least))
    }

    fn pair(&mut self, left: &[Expr], right: &[Expr]) -> Option<(Expr, Expr, f64)> {
        let own = if self.chance(0.2) { right[0].clone() } else { self.pick(right) };
        let parent = left.iter().find(|column| column.sql.ends_with(".parent") && own.sql.ends_with(".id"));
        let other = parent.cloned().or_else(|| self.column_like(left, own.kind))?;
        let stored = |(table, column): (usize, usize)| &self.schema.tables[table].columns[column];
        let selectivity = other.origin.zip(own.origin).map_or(0.1, |(a, b)| stored(a).selectivity(stored(b)));
        Some((other, own, selectivity))
    }

    fn subquery_input(&mut self, scope: &[Expr], depth: usize, correlation: f64) -> Input {
        let (tables, is_correlated) = (self.pick(&[1, 1, 1, 2]), self.chance(correlation));
        self.input(tables, depth, if is_correlated { scope } else { &[] })
    }

    fn subquery_test(&mut self, scope: &[Expr], depth: usize) -> String {
        let not = self.pick(&["", "NOT "]);
        let test = match self.below(6) {
            0 | 1 => format!("{not}EXISTS (SELECT 1 FROM {})", self.subquery_input(scope, depth, 0.95).sql),
            2 => {
                let value = self.scalar_subquery(scope, depth);
                let other = self.column_like(scope, value.kind).unwrap_or_else(|| self.constant(&value));
                format!("{} {} {}", other.sql, self.pick(&COMPARISONS), value.sql)
            }
            _ => {
                let input = self.subquery_input(scope, depth, 0.2);
                let value = self.value(&input.tables.concat());
                let other = self.column_like(scope, value.kind).unwrap_or_else(|| self.constant(&value));
                let operator = match self.below(6) {
                    0 => format!("{} {}", self.pick(&COMPARISONS), self.pick(&["ANY", "ALL"])),
                    _ => format!("{not}IN"),
                };
                format!("{} {operator} (SELECT {} FROM {})", other.sql, value.sql, input.sql)
            }
        };
        if self.chance(0.15) { format!("({test} OR {})", self.condition(scope)) } else { test }
    }

    fn scalar_subquery(&mut self, scope: &[Expr], depth: usize) -> Expr {
        let input = self.subquery_input(scope, depth, 0.6);
        let is_first = self.chance(0.25);
        let inner = input.tables.concat();
        let value = if is_first { self.pick(&inner) } else { self.aggregate(&inner) };
        let limit = if is_first { format!(" ORDER BY 1{} LIMIT 1", self.direction()) } else { String::new() };
        Expr::new(format!("(SELECT {} FROM {}{limit})", value.sql, input.sql), value.kind)
    }

    pub fn query(&mut self, depth: usize) -> Query {
        let tables = self.pick(if depth > 1 { &[1, 2, 2, 2, 3, 4][..] } else { &[1, 1, 2] });
        let input = self.input(tables, depth, &[]);
        match self.below(10) {
            0..=2 => self.grouped(&input),
            3 | 4 => {
                let left = self.plain(&input, Vec::new(), 0);
                let operators = ["UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT"];
                let operator =
                    if self.chance(0.2) { &["INTERSECT ALL", "EXCEPT ALL"] } else { &operators[..] };
                let operator = self.pick(operator);
                self.combined(left, operator, depth.saturating_sub(1))
            }
            _ => self.plain(&input, Vec::new(), depth),
        }
    }

    /// A select list that starts with `items`.
    pub fn plain(&mut self, input: &Input, mut items: Vec<Expr>, depth: usize) -> Query {
        let scope = input.tables.concat();
        for _ in 0..=self.below(3) {
            items.push(self.value(&scope));
        }
        if self.chance(0.1) {
            items.extend(self.pick(&input.tables));
        }
        match self.below(if depth > 0 { 20 } else { 1 }) {
            1 | 2 => items.push(self.window(&scope)),
            3 => items.push(self.scalar_subquery(&scope, depth - 1)),
            4 => items.push(Expr::new(format!("({})", self.subquery_test(&scope, depth - 1)), Kind::Boolean)),
            _ => {}
        }
        let distinct = if self.chance(0.12) { "DISTINCT " } else { "" };
        self.select(distinct, items, &input.sql, input.rows)
    }

    pub fn grouped(&mut self, input: &Input) -> Query {
        let scope = input.tables.concat();
        let groups: Vec<_> = (0..self.pick(&[0, 1, 1, 1, 2])).map(|_| self.value(&scope)).collect();
        // Aggregates over one table can be computed in part below a join.
        let measured = if self.chance(0.6) { self.pick(&input.tables) } else { scope };
        let aggregates: Vec<_> = (0..=self.below(3)).map(|_| self.aggregate(&measured)).collect();
        let mut rest = input.sql.clone();
        if !groups.is_empty() {
            let keys = if self.chance(0.05) { format!("ROLLUP ({})", list(&groups)) } else { list(&groups) };
            rest += &format!(" GROUP BY {keys}");
        }
        if self.chance(0.25) {
            let value = self.aggregate(&measured);
            let (operator, bound) = (self.pick(&COMPARISONS), self.constant(&value));
            rest += &format!(" HAVING {} {operator} {}", value.sql, bound.sql);
        }
        let is_total = groups.is_empty();
        Query { is_total, ..self.select("", [groups, aggregates].concat(), &rest, input.rows.min(60)) }
    }

    /// A set operation of `left` and a new select of fitting columns.
    pub fn combined(&mut self, left: Query, operator: &str, depth: usize) -> Query {
        let tables = self.pick(&[1, 1, 1, 2]);
        let input = self.input(tables, depth, &[]);
        let (scope, mut result) = (input.tables.concat(), left.result);
        let mut items = Vec::new();
        for column in &mut result.columns {
            let item = self.column_like(&scope, column.kind).unwrap_or_else(|| self.constant(column));
            *column = Expr::new(column.sql.clone(), column.kind.max(item.kind));
            items.push(item);
        }
        result.sql += &format!(" {operator} SELECT {} FROM {}", list(&items), input.sql);
        result.rows += input.rows;
        Query { result, is_total: false }
    }

    fn select(&mut self, distinct: &str, items: Vec<Expr>, rest: &str, rows: usize) -> Query {
        let columns: Vec<_> = items.iter().map(|item| Expr { sql: self.name("x"), ..item.clone() }).collect();
        let named = |(item, column): (&Expr, &Expr)| format!("{} AS {}", item.sql, column.sql);
        let items: Vec<_> = items.iter().zip(&columns).map(named).collect();
        let sql = format!("SELECT {distinct}{} FROM {rest}", items.join(", "));
        Query { result: Relation { sql, columns, rows }, is_total: false }
    }
}
