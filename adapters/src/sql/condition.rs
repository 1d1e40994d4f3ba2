//! Conditions in WHERE and ON. There FALSE and NULL are alike, so a test that an index can serve may
//! stand beside the exact one or replace it: `t.s = 'oak' AND CAST(t.s AS BINARY) = 'oak'`.

use super::expression::Scope;
use super::{ColumnRef, ListOperand, NEVER, Narrowing, Purpose, Renderer, all, any};
use crate::decimal::type_holds;
use crate::{CompareOp, Expr, Value};

const VALUES_SHOWN: usize = 10;

impl Renderer<'_> {
    /// One of the query's filters: exact if possible, else a superset.
    pub(super) fn filter(&self, expr: &Expr) -> Option<Narrowing> {
        match self.condition(expr) {
            Some(sql) => Some(Narrowing { sql, exact: true }),
            None => self.superset(expr).map(|sql| Narrowing { sql, exact: false }),
        }
    }

    fn superset(&self, expr: &Expr) -> Option<String> {
        let part = |expr| self.filter(expr).map(|filter| filter.sql);
        match expr {
            Expr::And(list) => {
                Some(list.iter().filter_map(part).collect::<Vec<_>>()).filter(|l| !l.is_empty()).map(all)
            }
            Expr::Or(list) => list.iter().map(part).collect::<Option<_>>().map(any),
            Expr::Like { operand, pattern } => self.narrow_like(operand, pattern),
            _ => None,
        }
    }

    /// SQL that is true for exactly the rows for which `expr` is.
    pub(super) fn condition(&self, expr: &Expr) -> Option<String> {
        let each = |list: &[Expr]| list.iter().map(|expr| self.condition(expr)).collect::<Option<Vec<_>>>();
        match expr {
            Expr::And(list) => each(list).map(all),
            Expr::Or(list) => each(list).map(any),
            Expr::IsNull(operand) => self.is_null(operand),
            Expr::Not(negated) if let Expr::IsNull(operand) = negated.as_ref() => {
                Some(format!("{} IS NOT NULL", self.exact(operand, Scope::Rows)?))
            }
            Expr::Compare { op, left, right } => self.compare(*op, left, right),
            Expr::InList { operand, values } => {
                self.membership(&[(0, operand)], values.chunks(1).collect(), false)
            }
            Expr::Like { operand, pattern } => {
                let exact = self.exact(expr, Scope::Rows)?;
                Some(all(self.narrow_like(operand, pattern).into_iter().chain([exact]).collect()))
            }
            _ => self.exact(expr, Scope::Rows),
        }
    }

    pub(super) fn is_null(&self, operand: &Expr) -> Option<String> {
        match self.stored(operand).and_then(|column| self.dialect.index_order(&column)) {
            Some(order) => Some(order.absent),
            None => Some(format!("{} IS NULL", self.exact(operand, Scope::Rows)?)),
        }
    }

    fn compare(&self, op: CompareOp, left: &Expr, right: &Expr) -> Option<String> {
        use CompareOp::*;
        let narrowing = match (op, left, right) {
            (_, Expr::Literal { .. }, Expr::Column { .. } | Expr::Cast { .. }) => {
                return self.compare(mirrored(op), right, left);
            }
            (NotDistinct, ..) if !self.can_be_null(left) || !self.can_be_null(right) => {
                return self.compare(Eq, left, right);
            }
            (_, _, Expr::Literal { value: Value::Null, .. }) | (NotEq | NotDistinct, ..) => None,
            (Eq, _, Expr::Literal { value, .. }) => {
                return self.membership(&[(0, left)], vec![std::slice::from_ref(value)], false);
            }
            (Eq, ..) => self.narrow_join(left, right),
            (_, _, Expr::Literal { value, .. }) => {
                self.stored(left).and_then(|column| self.dialect.narrow_range(&column, op, value))
            }
            _ => None,
        };
        match narrowing {
            Some(Narrowing { sql, exact: true }) => Some(sql),
            Some(Narrowing { sql, .. }) => {
                Some(all(vec![sql, self.comparison(op, left, right, Scope::Rows)?]))
            }
            None => self.comparison(op, left, right, Scope::Rows),
        }
    }

    pub(super) fn narrow_join(&self, left: &Expr, right: &Expr) -> Option<Narrowing> {
        self.dialect.narrow_join(&self.stored(left)?, &self.stored(right)?)
    }

    fn narrow_like(&self, operand: &Expr, pattern: &str) -> Option<String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-/.:#@".contains(c);
        let prefix = &pattern[..pattern.find(|c| !is_plain(c)).unwrap_or(pattern.len())];
        let column = self.stored(operand).filter(|column| !prefix.is_empty() && column.leads_an_index())?;
        self.dialect.narrow_prefix(&column, prefix)
    }

    /// Keeps the rows whose `parts` equal those of one of `rows`, where they are not NULL.
    pub(super) fn membership(
        &self,
        parts: &[(usize, &Expr)],
        mut rows: Vec<&[Value]>,
        may_hide: bool,
    ) -> Option<String> {
        let columns: Vec<Option<ColumnRef>> = parts.iter().map(|(_, expr)| self.stored(expr)).collect();
        let (mut exact, mut probes, mut probes_suffice) = (Vec::new(), Vec::new(), true);
        for ((part, expr), column) in parts.iter().zip(&columns) {
            let term = self.comparable(expr, Scope::Rows)?;
            rows.retain(|row| match column {
                Some(column) => {
                    type_holds(&column.column.data_type, &row[*part])
                        && self.dialect.can_store(column, &row[*part])
                }
                None => self.dialect.literal(&row[*part], &term.data_type).is_some(),
            });
            let probe = column.as_ref().and_then(|column| Some((column, self.dialect.probe(column)?)));
            probes_suffice &= probe.as_ref().is_some_and(|(_, probe)| probe.exact);
            probes.extend(probe.map(|(column, probe)| ListOperand {
                sql: probe.sql,
                data_type: column.column.data_type.clone(),
                part: *part,
                stored: Some(column),
            }));
            exact.push(ListOperand { sql: term.sql, data_type: term.data_type, part: *part, stored: None });
        }
        if rows.is_empty() {
            return Some(NEVER.to_owned());
        }
        let mut tests = Vec::new();
        match (!probes.is_empty()).then(|| self.among(&probes, &rows, may_hide)).flatten() {
            Some(sql) if probes_suffice => return Some(sql),
            Some(sql) => tests.push(sql),
            None => tests.extend(parts.iter().zip(&columns).flat_map(|((part, _), column)| {
                column.iter().flat_map(|column| self.span(column, rows.iter().map(|row| &row[*part])))
            })),
        }
        tests.push(self.among(&exact, &rows, false)?);
        Some(all(tests))
    }

    /// Narrows to the range that holds the values, where they cannot be looked up one by one.
    fn span<'v>(&self, column: &ColumnRef, values: impl Iterator<Item = &'v Value> + Clone) -> Vec<String> {
        let ends = [(CompareOp::GtEq, values.clone().min()), (CompareOp::LtEq, values.max())];
        let narrow =
            |(op, end): (CompareOp, Option<&Value>)| Some(self.dialect.narrow_range(column, op, end?)?.sql);
        ends.into_iter().filter_map(narrow).collect()
    }

    pub(super) fn among(
        &self,
        operands: &[ListOperand],
        rows: &[&[Value]],
        may_hide: bool,
    ) -> Option<String> {
        if self.purpose == Purpose::Run || rows.len() <= VALUES_SHOWN {
            return self.dialect.among(operands, rows, may_hide);
        }
        let shown = self.dialect.among(operands, &rows[..VALUES_SHOWN], may_hide)?;
        Some(format!("{shown} /* and {} more */", rows.len() - VALUES_SHOWN))
    }
}

fn mirrored(op: CompareOp) -> CompareOp {
    match op {
        CompareOp::Lt => CompareOp::Gt,
        CompareOp::LtEq => CompareOp::GtEq,
        CompareOp::Gt => CompareOp::Lt,
        CompareOp::GtEq => CompareOp::LtEq,
        symmetric => symmetric,
    }
}
