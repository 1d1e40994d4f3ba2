//! Whole SELECT statements.
//!
//! An index holds a column's NULLs at one end only, and knows nothing of stored values that read as
//! NULL. Where that would cost a sort of the whole table, the rows are read as two ranges instead: those
//! where the column is present, straight from the index, and the others.

use super::expression::Scope;
use super::joins::is_null_extended;
use super::keys::KeyCondition;
use super::{ColumnRef, IndexOrder, Renderer, alias, all, contains, is_constant, where_clause};
use crate::{AggregateFunction, Expr, Index, ReadAs, SortKey, TableKind};

/// The part of the rows that one SELECT covers, by the leading sort or grouping key.
#[derive(Clone, Copy, PartialEq)]
enum Range {
    All,
    Present,
    Absent,
}

/// The FROM clause and the conditions on its rows.
#[derive(Clone)]
pub(super) struct Rows {
    from: String,
    conditions: Vec<String>,
}

impl Rows {
    pub fn and(&self, condition: &str) -> Self {
        let mut rows = self.clone();
        rows.conditions.push(condition.to_owned());
        rows
    }

    pub fn sql(self) -> String {
        format!("FROM {}{}", self.from, where_clause(self.conditions))
    }

    fn within(&self, range: Range, order: &IndexOrder) -> Self {
        self.and(if range == Range::Present { &order.present } else { &order.absent })
    }
}

impl<'q> Renderer<'q> {
    pub(super) fn selects(&self, keys: Option<&KeyCondition>) -> Option<Vec<String>> {
        let rows = self.rows(keys.map(|keys| keys.sql.as_str()))?;
        match &self.query.group_by {
            None if self.query.having.is_empty() => self.ungrouped(rows),
            None => None,
            Some(groups) => Some(vec![self.index_ends(&rows).or_else(|| self.grouped(groups, rows, keys))?]),
        }
    }

    pub(super) fn rows(&self, keys: Option<&str>) -> Option<Rows> {
        let query = self.query;
        let joined = self.joined(&query.from)?;
        let mut rows = Rows { from: joined.sql, conditions: joined.conditions };
        for filter in &query.filters {
            let filter = self.filter(filter)?;
            (filter.exact || (query.group_by.is_none() && query.slots.is_none())).then_some(())?;
            rows.conditions.push(filter.sql);
        }
        rows.conditions.extend(keys.map(str::to_owned));
        let Some(chance) = query.keep_chance else { return Some(rows) };
        let [table] = &query.tables[..] else { return None };
        if table.kind == TableKind::View {
            // Merged into the view, the test could apply to one of its tables before they are joined.
            let columns: Vec<String> = (0..table.columns.len())
                .filter(|position| self.is_used_after_filters(*position))
                .map(|position| self.column(0, position).sql)
                .collect();
            let from =
                format!("(SELECT {} {} {}) AS {}", list(columns), rows.sql(), self.traits.barrier, alias(0));
            rows = Rows { from, conditions: Vec::new() };
        }
        if chance < 1.0 {
            rows.conditions.push(self.dialect.chance(chance.max(0.0)));
        }
        Some(rows)
    }

    fn is_used_after_filters(&self, position: usize) -> bool {
        let query = self.query;
        (query.outputs.iter().map(|output| &output.expr))
            .chain(query.order_by.iter().map(|key| &key.expr))
            .chain(query.group_by.iter().flatten().chain(&query.having))
            .any(|expr| {
                contains(expr, &|part| matches!(part, Expr::Column { column, .. } if *column == position))
            })
    }

    pub(super) fn row_outputs(&self) -> Option<Vec<String>> {
        let outputs = self.query.outputs.iter().map(|output| match output.expr {
            Expr::Column { table, column } => Some(self.dialect.selected(&self.column(table, column))),
            _ if output.read_as != ReadAs::Typed => None,
            Expr::RowId { table } => {
                Some(self.dialect.row_id(&self.query.tables[table], &alias(table))?.selected)
            }
            _ => self.exact(&output.expr, Scope::Rows),
        });
        outputs.collect()
    }

    fn limit(&self) -> String {
        self.query.limit.map_or_else(String::new, |limit| format!(" LIMIT {}", limit.min(i64::MAX as u64)))
    }

    /// The order of an index that has this expression as its first column.
    fn indexed(&self, expr: &Expr) -> Option<(ColumnRef<'q>, IndexOrder)> {
        let column = self.stored(expr).filter(ColumnRef::leads_an_ordered_index)?;
        let order = self.dialect.index_order(&column)?;
        (!is_null_extended(&self.query.from, column.table_position)).then_some((column, order))
    }

    fn ungrouped(&self, rows: Rows) -> Option<Vec<String>> {
        let keys: Vec<&SortKey> = self.query.order_by.iter().filter(|key| !is_constant(&key.expr)).collect();
        let mut outputs = self.row_outputs()?;
        // A row must not owe its place to an unreadable value, even one that is not asked for.
        for key in &keys {
            let is_read =
                self.query.outputs.iter().any(|out| out.expr == key.expr && out.read_as == ReadAs::Typed);
            if !is_read && self.stored(&key.expr).is_some_and(|column| column.column.loosely_typed) {
                outputs.push(format!("({} IS NULL)", self.exact(&key.expr, Scope::Rows)?));
            }
        }
        let outputs = list(outputs);
        let select = |rows: Rows, range: Range| {
            let mut order = Vec::new();
            for (position, key) in keys.iter().enumerate().skip(usize::from(range == Range::Absent)) {
                let is_present = position == 0 && range == Range::Present;
                let stored = self.stored(&key.expr).and_then(|column| self.dialect.index_order(&column));
                let exact = self.sortable(&key.expr, Scope::Rows)?;
                let sql =
                    stored.filter(|stored| is_present || !stored.has_other_nulls).map_or(exact, |s| s.key);
                order.push(self.sort_key(&sql, key, !is_present && self.can_be_null(&key.expr)));
            }
            Some(format!("SELECT {outputs} {}{}{}", rows.sql(), order_clause(&order), self.limit()))
        };
        let leading = keys.first().filter(|key| self.query.keys.is_none() && self.can_be_null(&key.expr));
        match leading.and_then(|key| Some((key, self.indexed(&key.expr)?.1))) {
            Some((key, order)) if order.has_other_nulls || !self.has_native_null_order(key) => {
                let ranges = if key.nulls_first {
                    [Range::Absent, Range::Present]
                } else {
                    [Range::Present, Range::Absent]
                };
                ranges.into_iter().map(|range| select(rows.within(range, &order), range)).collect()
            }
            _ => Some(vec![select(rows, Range::All)?]),
        }
    }

    fn sortable(&self, expr: &Expr, scope: Scope) -> Option<String> {
        (self.is_orderable(&self.query.type_of(expr)) && !self.is_long(expr))
            .then(|| self.exact(expr, scope))?
    }

    fn has_native_null_order(&self, key: &SortKey) -> bool {
        (key.nulls_first == key.descending) == self.traits.nulls_are_greatest
    }

    fn sort_key(&self, sql: &str, key: &SortKey, can_be_null: bool) -> String {
        let direction = if key.descending { " DESC" } else { "" };
        if !can_be_null || self.has_native_null_order(key) {
            format!("{sql}{direction}")
        } else if self.traits.null_order_syntax {
            format!("{sql}{direction} NULLS {}", if key.nulls_first { "FIRST" } else { "LAST" })
        } else {
            format!("{sql} IS NULL{direction}, {sql}{direction}")
        }
    }

    /// Whether a grouping of a lone table would go through an index that neither narrows it nor holds its columns.
    /// A scan is several times faster.
    pub(super) fn would_walk_an_index(&self) -> bool {
        let (query, indexes) = (self.query, &self.query.tables[0].indexes);
        let Some([Expr::Column { column: key, .. }, ..]) = query.group_by.as_deref() else { return false };
        let uses = |expr: &Expr, is_one: &dyn Fn(usize) -> bool| {
            contains(expr, &|part| matches!(part, Expr::Column { column, .. } if is_one(*column)))
        };
        let leads = |column| indexes.iter().any(|index| index.columns.first() == Some(&column));
        let is_in_every_index =
            |column| indexes.iter().any(|index| index.clustered && index.columns.contains(&column));
        let needs_rows = |index: &Index| {
            let is_elsewhere = |column| !index.columns.contains(&column) && !is_in_every_index(column);
            !index.clustered && self.exprs().any(|expr| uses(expr, &is_elsewhere))
        };
        self.traits.groups_by_any_index
            && query.keys.is_none()
            && query.limit.is_none()
            && !query.filters.iter().any(|filter| uses(filter, &leads))
            && leads(*key)
            && indexes.iter().filter(|index| index.columns.first() == Some(key)).all(needs_rows)
    }

    fn grouped(&self, groups: &[Expr], rows: Rows, keys: Option<&KeyCondition>) -> Option<String> {
        let query = self.query;
        let varying: Vec<&Expr> = groups.iter().filter(|expr| !is_constant(expr)).collect();
        let sort_keys: Vec<&SortKey> = query.order_by.iter().filter(|key| !is_constant(&key.expr)).collect();
        let sort_sql: Vec<String> =
            sort_keys.iter().map(|key| self.sortable(&key.expr, Scope::Groups)).collect::<Option<_>>()?;
        let output = |output: &crate::Output| {
            (output.read_as == ReadAs::Typed).then(|| self.exact(&output.expr, Scope::Groups))?
        };
        let mut outputs: Vec<String> = query.outputs.iter().map(output).collect::<Option<_>>()?;
        let mut having: Vec<String> =
            query.having.iter().map(|expr| self.exact(expr, Scope::Groups)).collect::<Option<_>>()?;
        if varying.is_empty() {
            // Only an aggregate makes one group of all rows, and grouping by constants makes none of no rows.
            outputs.extend(
                query.outputs.iter().all(|output| is_constant(&output.expr)).then(|| "count(*)".to_owned()),
            );
            having.extend((!groups.is_empty()).then(|| "count(*) > 0".to_owned()));
        }
        let having = if having.is_empty() { String::new() } else { format!(" HAVING {}", all(having)) };
        let is_present_key = |expr: &Expr| {
            keys.is_some_and(|keys| !keys.has_nulls)
                && query.keys.as_ref().is_some_and(|keys| keys.exprs.contains(expr))
        };
        let select = |outputs: Vec<String>, rows: Rows, range: Range| {
            let key = |(position, expr): (usize, &&Expr)| {
                self.group_key(expr, (position == 0 && range == Range::Present) || is_present_key(expr))
            };
            let keys = varying.iter().enumerate().map(key).collect::<Option<Vec<_>>>()?;
            let group_by =
                if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", keys.join(", ")) };
            Some(format!("SELECT {} {}{group_by}{having}", list(outputs), rows.sql()))
        };
        let order_by = |sql: &[String]| {
            let keys = sql
                .iter()
                .zip(&sort_keys)
                .map(|(sql, key)| self.sort_key(sql, key, self.can_be_null(&key.expr)));
            order_clause(&keys.collect::<Vec<_>>())
        };
        let leading = varying
            .first()
            .filter(|_| keys.is_none() && query.keep_chance.is_none() && query.tables.len() == 1);
        let Some((_, order)) =
            leading.and_then(|expr| self.indexed(expr)).filter(|(_, order)| order.has_other_nulls)
        else {
            return Some(format!(
                "{}{}{}",
                select(outputs, rows, Range::All)?,
                order_by(&sort_sql),
                self.limit()
            ));
        };
        let names: Vec<String> =
            (0..outputs.len() + sort_sql.len()).map(|position| format!("c{position}")).collect();
        let named: Vec<String> = outputs
            .iter()
            .chain(&sort_sql)
            .zip(&names)
            .map(|(sql, name)| format!("{sql} AS {name}"))
            .collect();
        let [present, absent] = [Range::Present, Range::Absent]
            .map(|range| select(named.clone(), rows.within(range, &order), range));
        let (outputs, sort_names) = names.split_at(outputs.len());
        let (outputs, order_by) = (list(outputs.to_vec()), order_by(sort_names));
        Some(format!(
            "SELECT {outputs} FROM ({} UNION ALL {}) AS g{order_by}{}",
            present?,
            absent?,
            self.limit()
        ))
    }

    /// Groups by the stored column wherever that makes the same groups, since an index can serve it.
    fn group_key(&self, expr: &Expr, is_present: bool) -> Option<String> {
        let exact = self.distinct_form(expr)?;
        let Some(column) = self.stored(expr).filter(|_| !self.is_long(expr)) else { return Some(exact) };
        Some(match self.dialect.index_order(&column) {
            Some(order) if is_present || !order.has_other_nulls => order.key,
            Some(_) => exact,
            None => self.dialect.probe(&column).filter(|probe| probe.exact).map_or(exact, |probe| probe.sql),
        })
    }

    /// `min` and `max` of indexed columns as one index probe each, which not every source finds by itself.
    fn index_ends(&self, rows: &Rows) -> Option<String> {
        let query = self.query;
        let is_plain = query.tables.len() == 1 && query.keys.is_none() && query.keep_chance.is_none();
        if !is_plain
            || !query.group_by.as_ref()?.is_empty()
            || !query.having.is_empty()
            || query.outputs.is_empty()
        {
            return None;
        }
        let (mut ends, mut checks) = (Vec::new(), Vec::new());
        for output in &query.outputs {
            let Expr::Aggregate { function, argument: Some(argument), .. } = &output.expr else {
                return None;
            };
            let direction = match function {
                AggregateFunction::Min => "",
                AggregateFunction::Max => " DESC",
                _ => return None,
            };
            let (_, order) = self.indexed(argument)?;
            let exact = self.sortable(argument, Scope::Rows)?;
            let present = rows.within(Range::Present, &order).sql();
            ends.push(format!("(SELECT {exact} {present} ORDER BY {}{direction} LIMIT 1)", order.key));
            checks.extend(
                order.strays.map(|strays| format!("(SELECT {exact} {} LIMIT 1)", rows.and(&strays).sql())),
            );
        }
        checks.dedup();
        ends.append(&mut checks);
        Some(format!("SELECT {}{}", ends.join(", "), self.limit()))
    }
}

fn list(items: Vec<String>) -> String {
    if items.is_empty() { "1".to_owned() } else { items.join(", ") }
}

pub(super) fn order_clause(keys: &[String]) -> String {
    if keys.is_empty() { String::new() } else { format!(" ORDER BY {}", keys.join(", ")) }
}
