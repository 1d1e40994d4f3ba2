//! The leaf of a plan: a query on one source.

use std::sync::Arc;

use ladle_adapters::{Expr as SourceExpr, Index, KeyList, Output, ReadAs, SortKey, SourceQuery};

use super::{ColumnId, Readers};
use crate::catalog::Source;
use crate::stats::Estimate;

#[derive(Debug, Clone)]
pub(crate) struct Scan {
    pub source: Arc<Source>,
    /// Keys and a limit come at run time, from the operators above.
    pub query: SourceQuery,
    /// One for each of the query's outputs.
    pub columns: Vec<ColumnId>,
    pub estimate: Estimate,
    /// The estimated rows of each of the query's tables, before any filter.
    pub table_rows: Vec<f64>,
    /// The estimated cost to the source of finding all the rows, without sending them.
    pub work: f64,
    /// What each of its bytes costs on top of one on a local network.
    pub byte_price: f64,
    /// Where the keys that a join ships are looked up. Empty if it gets none.
    pub keyed: Vec<KeyPart>,
    /// Set below a Gather.
    pub readers: Option<Readers>,
}

#[derive(Debug, Clone)]
pub(crate) struct KeyPart {
    /// The position in the join's key.
    pub position: usize,
    pub expr: SourceExpr,
}

impl Scan {
    /// With no estimates yet.
    pub fn of(source: Arc<Source>, query: SourceQuery, columns: Vec<ColumnId>) -> Self {
        Self {
            table_rows: vec![0.0; query.tables.len()],
            source,
            query,
            columns,
            estimate: Estimate::new(0.0),
            work: 0.0,
            byte_price: 0.0,
            keyed: Vec::new(),
            readers: None,
        }
    }

    /// Whether the source can run a query derived from this one.
    pub fn accepts(&self, query: &SourceQuery) -> bool {
        self.source.accepts(query)
    }

    pub fn accepts_keys(&self, exprs: Vec<SourceExpr>) -> bool {
        let mut query = self.query.clone();
        query.keys = Some(KeyList::new(exprs, Vec::new()));
        self.accepts(&query)
    }

    /// Its query, with an empty list where keys will go.
    pub fn query_outline(&self) -> SourceQuery {
        let mut query = self.query.clone();
        let key: Vec<_> = self.keyed.iter().map(|part| part.expr.clone()).collect();
        query.keys = (!key.is_empty()).then(|| KeyList::new(key, Vec::new()));
        query
    }

    /// What the source computes a column from. `None` for another node's column, or a raw read.
    pub fn source_expr(&self, column: ColumnId) -> Option<&SourceExpr> {
        let output = &self.query.outputs[self.columns.iter().position(|own| *own == column)?];
        (output.read_as == ReadAs::Typed).then_some(&output.expr)
    }

    pub fn source_exprs(&self, columns: &[ColumnId]) -> Option<Vec<SourceExpr>> {
        columns.iter().map(|column| self.source_expr(*column).cloned()).collect()
    }

    pub fn add_output(&mut self, column: ColumnId, expr: SourceExpr) {
        self.columns.push(column);
        self.query.outputs.push(expr.into());
    }

    pub fn retain_columns(&mut self, keep: impl Fn(ColumnId) -> bool) {
        let outputs = self.columns.iter().copied().zip(std::mem::take(&mut self.query.outputs));
        (self.columns, self.query.outputs) = outputs.filter(|(id, _)| keep(*id)).unzip::<_, Output, _, _>();
    }

    /// Whether it still yields rows of its tables, so that joins and grouping can be folded in.
    pub fn is_ungrouped(&self) -> bool {
        self.query.group_by.is_none() && self.query.keep_chance.is_none() && self.query.order_by.is_empty()
    }

    pub fn is_single_table(&self) -> bool {
        self.query.tables.len() == 1 && self.is_ungrouped()
    }

    /// Whether reading it again in the same snapshot gives the same rows.
    pub fn is_repeatable(&self) -> bool {
        self.query.keep_chance.is_none() && self.query.tables.iter().all(|table| table.repeatable)
    }

    /// Whether the source guarantees that no two rows agree on all of these values, NULLs aside.
    pub fn is_unique_on(&self, exprs: &[SourceExpr]) -> bool {
        match &self.query.group_by {
            Some(groups) => groups.iter().all(|group| exprs.contains(group)),
            None if self.query.tables.len() == 1 => self.query.tables[0].unique_keys.iter().any(|key| {
                key.iter().all(|&column| exprs.contains(&SourceExpr::Column { table: 0, column }))
            }),
            None => false,
        }
    }

    /// Values that are never NULL and tell all rows of a single table apart.
    pub fn row_identity(&self) -> Option<Vec<SourceExpr>> {
        let table = self.is_single_table().then(|| &self.query.tables[0])?;
        let usable = |&column: &usize| {
            let column = &table.columns[column];
            !column.nullable && super::values::is_key_type(&column.data_type)
        };
        match table.unique_keys.iter().find(|key| key.iter().all(usable)) {
            Some(key) => Some(key.iter().map(|&column| SourceExpr::Column { table: 0, column }).collect()),
            None => table.has_row_ids.then(|| vec![SourceExpr::RowId { table: 0 }]),
        }
    }

    /// The tables, for people.
    pub fn label(&self) -> String {
        let names =
            self.query.tables.iter().map(|table| format!("{}.{}", self.source.name, table.name.table));
        names.collect::<Vec<_>>().join(", ")
    }
}

/// The indexes that start with this column.
pub(crate) fn indexes_led_by<'a>(
    query: &'a SourceQuery,
    expr: &SourceExpr,
) -> impl Iterator<Item = &'a Index> + use<'a> {
    let (indexes, column) = match *expr {
        SourceExpr::Column { table, column } => (&query.tables[table].indexes[..], column),
        _ => (&[][..], 0),
    };
    indexes.iter().filter(move |index| index.columns.first() == Some(&column))
}

/// The rows of `rows` per value of `key`.
pub(crate) fn counts_query(rows: &SourceQuery, key: Vec<SourceExpr>) -> SourceQuery {
    let mut query = rows.clone();
    query.outputs = key.iter().cloned().chain([SourceExpr::count_rows()]).map(Output::from).collect();
    query.group_by = Some(key);
    query
}

/// The `limit` values of `key` that have the most rows, with their counts.
pub(crate) fn heaviest_keys_query(rows: &SourceQuery, key: Vec<SourceExpr>, limit: u64) -> SourceQuery {
    let mut query = counts_query(rows, key);
    query.order_by = vec![SortKey::new(SourceExpr::count_rows(), true, false)];
    query.limit = Some(limit);
    query
}
