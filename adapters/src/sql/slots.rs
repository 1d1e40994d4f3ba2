//! Picks numbered rows out of each key's group, in one of two ways that use the same order.
//!
//! Few rows of large indexed groups: one `ORDER BY ... LIMIT 1 OFFSET slot` each, which only skips along
//! the index. Otherwise `row_number()` over the groups, joined to the list of wanted slots.

use std::collections::BTreeMap;

use super::expression::Scope;
use super::select::order_clause;
use super::{Purpose, Renderer, alias};
use crate::{Expr, KeyList, Slots, Value};

/// Rough costs in microseconds.
const COST_OF_A_SELECT: f64 = 30.0;
const COST_OF_A_SKIPPED_ROW: f64 = 0.1;
const COST_OF_A_FETCHED_ROW: f64 = 0.7;
const COST_OF_A_NUMBERED_ROW: f64 = 1.5;
/// SQLite allows 500.
const SELECTS_PER_STATEMENT: usize = 100;
const SLOTS_SHOWN: usize = 3;

/// The slots wanted of each key, each with its position in the request.
type Wanted<'q> = BTreeMap<&'q [Value], Vec<(u64, usize)>>;

impl<'q> Renderer<'q> {
    pub(super) fn slot_statements(&self, keys: &'q KeyList, slots: &Slots) -> Option<Vec<String>> {
        let query = self.query;
        let stands_alone =
            query.group_by.is_none() && query.order_by.is_empty() && query.keep_chance.is_none();
        if !stands_alone
            || query.limit.is_some()
            || keys.exprs.iter().any(|key| matches!(key, Expr::RowId { .. }))
        {
            return None;
        }
        let order: Vec<String> =
            slots.order.iter().map(|expr| self.slot_order(expr)).collect::<Option<_>>()?;
        let shown = if self.purpose == Purpose::Show { SLOTS_SHOWN } else { usize::MAX };
        let mut wanted = Wanted::new();
        for (position, (key, slot)) in slots.wanted.iter().enumerate().take(shown) {
            if let Some(key) = keys.values.get(*key).filter(|_| i64::try_from(*slot).is_ok()) {
                wanted.entry(key).or_default().push((*slot, position));
            }
        }
        let can_skip = self.traits.cheap_offsets && self.keys_are_indexed();
        if wanted.is_empty() {
            let (rows, order) = (self.rows(Some(&self.no_keys(keys)?))?.sql(), order_clause(&order));
            let outputs =
                self.row_outputs()?.into_iter().chain(["0".to_owned()]).collect::<Vec<_>>().join(", ");
            let note = if self.purpose == Purpose::Show { " /* the wanted rows of each key */" } else { "" };
            Some(vec![format!("SELECT {outputs} {rows}{order}{note}")])
        } else if can_skip && skipping_is_cheaper(&wanted, self.skips_within_index(keys, slots))
            || wanted.keys().any(|key| self.is_oversized(key))
        {
            self.by_offsets(keys, slots, &order, &wanted)
        } else {
            self.by_row_numbers(keys, &order, &wanted)
        }
    }

    fn slot_order(&self, expr: &Expr) -> Option<String> {
        match expr {
            Expr::RowId { table } => {
                Some(self.dialect.row_id(&self.query.tables[*table], &alias(*table))?.order)
            }
            Expr::Column { table, column } => Some(self.dialect.tiebreak(&self.column(*table, *column))),
            // A bare number would name an output.
            _ if super::is_constant(expr) => Some("(1 = 1)".to_owned()),
            _ => self.distinct_form(expr),
        }
    }

    /// Whether an index on just the key yields each group in order, as it does by the clustered key or row id.
    fn skips_within_index(&self, keys: &KeyList, slots: &Slots) -> bool {
        let ([table], []) = (&self.query.tables[..], &self.query.filters[..]) else { return false };
        let has_index = |exprs: &[Expr], clustered: bool| {
            let columns: Option<Vec<usize>> =
                exprs.iter().map(|expr| Some(self.stored(expr)?.position)).collect();
            table
                .indexes
                .iter()
                .any(|index| Some(&index.columns) == columns.as_ref() && index.clustered == clustered)
        };
        has_index(&keys.exprs, false)
            && (matches!(slots.order[..], [Expr::RowId { .. }]) || has_index(&slots.order, true))
    }

    /// Whether these columns alone find one row of the only table.
    fn is_row_key(&self, exprs: &[Expr]) -> bool {
        let [table] = &self.query.tables[..] else { return false };
        let plain_column = |expr: &Expr| {
            let column = self.stored(expr).filter(|_| !self.can_be_null(expr))?;
            (self.dialect.tiebreak(&column) == column.sql).then_some(column.position)
        };
        exprs
            .iter()
            .map(plain_column)
            .collect::<Option<Vec<_>>>()
            .is_some_and(|key| table.unique_keys.contains(&key))
    }

    fn by_offsets(
        &self,
        keys: &KeyList,
        slots: &Slots,
        order: &[String],
        wanted: &Wanted,
    ) -> Option<Vec<String>> {
        let outputs =
            named(self.row_outputs()?, "c").into_iter().map(|output| output + ", ").collect::<String>();
        let (order_by, row_key) = (order_clause(order), order.join(", "));
        // Skipping within the index alone is much faster than fetching each skipped row.
        let table = self.is_row_key(&slots.order).then(|| self.joined(&self.query.from)).flatten();
        let mut selects = Vec::new();
        for (key, slots) in wanted {
            let rows = self.rows(Some(&self.key_condition(keys, vec![key])?))?.sql();
            selects.extend(slots.iter().map(|(slot, position)| {
                let (list, pick) =
                    (format!("{outputs}{position} AS p"), format!("{rows}{order_by} LIMIT 1 OFFSET {slot}"));
                match &table {
                    Some(table) => format!(
                        "SELECT {list} FROM {} WHERE ({row_key}) = (SELECT {row_key} {pick})",
                        table.sql
                    ),
                    None => format!("SELECT * FROM (SELECT {list} {pick}) AS s"),
                }
            }));
        }
        let longest = selects.iter().map(String::len).max().unwrap_or(0) + " UNION ALL ".len();
        let fitting = self.statement_room() / longest;
        Some(
            selects
                .chunks(fitting.clamp(1, SELECTS_PER_STATEMENT))
                .map(|chunk| chunk.join(" UNION ALL "))
                .collect(),
        )
    }

    fn by_row_numbers(&self, keys: &KeyList, order: &[String], wanted: &Wanted<'q>) -> Option<Vec<String>> {
        let outputs = named(self.row_outputs()?, "c");
        let results: String = (0..outputs.len()).map(|position| format!("g.c{position}, ")).collect();
        let (mut statements, max_bytes) = (Vec::new(), self.key_room() / 4);
        for run in self.key_runs(wanted.keys().copied(), true) {
            let parts: Vec<usize> = (0..keys.exprs.len()).filter(|part| !run[0][*part].is_null()).collect();
            let exprs = || parts.iter().map(|part| &keys.exprs[*part]);
            let exact: Vec<String> =
                exprs().map(|expr| self.exact(expr, Scope::Rows)).collect::<Option<_>>()?;
            let groups: Vec<String> = exprs().map(|expr| self.distinct_form(expr)).collect::<Option<_>>()?;
            let partition =
                if groups.is_empty() { String::new() } else { format!("PARTITION BY {}", groups.join(", ")) };
            let number = format!("row_number() OVER ({partition}{}) AS n", order_clause(order));
            let inner = [outputs.clone(), named(exact, "k"), vec![number]].concat().join(", ");
            let same_key: String =
                (0..parts.len()).map(|i| format!(" AND g.k{i} = w.column{}", i + 3)).collect();
            for picks in self.picks(keys, &parts, &run, wanted, max_bytes) {
                let rows = self.rows(Some(&self.key_condition(keys, picks.keys)?))?.sql();
                let picks = self.dialect.constant_table(&picks.rows);
                statements.push(format!(
                    "SELECT {results}w.column1 FROM (SELECT {inner} {rows}) AS g \
                     JOIN ({picks}) AS w ON g.n = w.column2{same_key}"
                ));
            }
        }
        Some(statements)
    }

    /// The wanted slots of a run of keys as constant rows, in portions that fit a statement.
    fn picks(
        &self,
        keys: &KeyList,
        parts: &[usize],
        run: &[&'q [Value]],
        wanted: &Wanted,
        max_bytes: usize,
    ) -> Vec<Picks<'q>> {
        let mut portions = vec![Picks::default()];
        for key in run {
            let literal =
                |part: &usize| self.dialect.literal(&key[*part], &self.query.type_of(&keys.exprs[*part]));
            let Some(literals) = parts.iter().map(literal).collect::<Option<Vec<_>>>() else { continue };
            for (slot, position) in &wanted[key] {
                if portions
                    .last()
                    .is_some_and(|last| last.bytes > max_bytes || last.rows.len() >= self.traits.max_keys)
                {
                    portions.push(Picks::default());
                }
                let picks = portions.last_mut().expect("there is always a portion");
                if picks.keys.last() != Some(key) {
                    picks.keys.push(key);
                }
                let row = [vec![position.to_string(), (slot + 1).to_string()], literals.clone()].concat();
                picks.bytes += row.iter().map(|literal| literal.len() + 10).sum::<usize>();
                picks.rows.push(row);
            }
        }
        portions.retain(|picks| !picks.rows.is_empty());
        portions
    }
}

#[derive(Default)]
struct Picks<'q> {
    keys: Vec<&'q [Value]>,
    /// The position in the request, the row number, and the key's parts.
    rows: Vec<Vec<String>>,
    bytes: usize,
}

/// Unless it stays within the index, each select fetches and sorts its whole group.
fn skipping_is_cheaper(wanted: &Wanted, within_index: bool) -> bool {
    let (mut skipping, mut numbering) = (0.0, 0.0);
    for slots in wanted.values() {
        let slots = slots.iter().map(|(slot, _)| *slot as f64);
        // Slots are drawn evenly, so the greatest of n tells the group's size.
        let size = (slots.clone().fold(0.0, f64::max) + 1.0) * (1.0 + 1.0 / slots.len() as f64);
        numbering += COST_OF_A_NUMBERED_ROW * (size + 2.0 * slots.len() as f64);
        let work =
            |slot| if within_index { COST_OF_A_SKIPPED_ROW * slot } else { COST_OF_A_FETCHED_ROW * size };
        skipping += slots.map(|slot| COST_OF_A_SELECT + work(slot)).sum::<f64>();
    }
    skipping < numbering
}

fn named(items: Vec<String>, prefix: &str) -> Vec<String> {
    items.iter().enumerate().map(|(position, sql)| format!("{sql} AS {prefix}{position}")).collect()
}
