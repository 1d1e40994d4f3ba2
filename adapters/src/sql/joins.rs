//! The FROM clause.

use super::{ColumnRef, MAX_DEPTH, Renderer, alias, all, contains, is_constant, is_shallow, where_clause};
use crate::{AggregateFunction, Capabilities, CompareOp, Expr, JoinKind, Relation, TableKind};

/// A join tree as SQL. Semi and anti joins are conditions, which wait for a WHERE or ON to take them.
pub(super) struct Joined {
    pub sql: String,
    pub conditions: Vec<String>,
    is_one_table: bool,
}

impl Renderer<'_> {
    pub(super) fn joined(&self, relation: &Relation) -> Option<Joined> {
        let (kind, left, right, on) = match relation {
            Relation::Table(table) => {
                let mut name = self.dialect.table_name(&self.query.tables[*table].name);
                let is_fenced = self.traits.inlines_volatile_views && !self.query.tables[*table].repeatable;
                if is_fenced && !Capabilities::default().cover(self.query) {
                    name = format!("(SELECT * FROM {name} {})", self.traits.barrier);
                }
                let is_lone_table =
                    matches!(&self.query.tables[..], [table] if table.kind == TableKind::Table);
                let wants_scan = is_lone_table && (self.query.prefers_scan || self.would_walk_an_index());
                let hint = if wants_scan { self.traits.without_indexes } else { "" };
                let sql = format!("{name} AS {}{hint}", alias(*table));
                return Some(Joined { sql, conditions: Vec::new(), is_one_table: true });
            }
            Relation::Join { kind, left, right, on } => (*kind, left, right, on),
        };
        let condition = |expr| is_shallow(expr, MAX_DEPTH).then(|| self.condition(expr))?;
        let mut on_sql: Vec<String> = on.iter().map(condition).collect::<Option<_>>()?;
        let equalities = equalities(on, left, right);
        let has_plain_key = equalities.iter().any(|(op, a, b)| self.is_plain_key(*op, a, b));
        if !equalities.is_empty() && !has_plain_key && !self.traits.joins_on_expressions {
            return None;
        }
        let (mut left, mut right) = (self.joined(left)?, self.joined(right)?);
        let keyword = match kind {
            JoinKind::Semi | JoinKind::Anti => {
                right.conditions.append(&mut on_sql);
                let not = if kind == JoinKind::Anti { "NOT " } else { "" };
                let filter = where_clause(right.conditions);
                left.conditions.push(format!("{not}EXISTS (SELECT 1 FROM {}{filter})", right.sql));
                return Some(left);
            }
            JoinKind::Inner => {
                left.conditions.append(&mut right.conditions);
                "JOIN"
            }
            JoinKind::Left => {
                on_sql.append(&mut right.conditions);
                "LEFT JOIN"
            }
            // PostgreSQL has no plan for a full join without an equality.
            JoinKind::Full if self.traits.full_joins && !equalities.is_empty() => {
                (left.conditions.is_empty() && right.conditions.is_empty()).then_some("FULL JOIN")?
            }
            JoinKind::Full => return None,
        };
        let right = if right.is_one_table { right.sql } else { format!("({})", right.sql) };
        let sql = format!("{} {keyword} {right} ON {}", left.sql, all(on_sql));
        Some(Joined { sql, conditions: left.conditions, is_one_table: false })
    }

    /// Whether the source can hash or index one side of this equality.
    fn is_plain_key(&self, op: CompareOp, left: &Expr, right: &Expr) -> bool {
        let is_equality = op == CompareOp::Eq || !self.can_be_null(left) || !self.can_be_null(right);
        let is_bare = |column: ColumnRef| {
            self.dialect.exact(&column) == column.sql && (is_equality || column.leads_an_index())
        };
        (is_equality && self.narrow_join(left, right).is_some())
            || [left, right].into_iter().filter_map(|side| self.stored(side)).any(is_bare)
    }

    pub(super) fn has_unindexed_join(&self, relation: &Relation) -> bool {
        let Relation::Join { kind, left, right, on } = relation else { return false };
        let is_indexed = |expr| self.stored(expr).is_some_and(|column| column.leads_an_index());
        let equalities = equalities(on, left, right);
        let served =
            equalities.iter().any(|(_, a, b)| is_indexed(b) || (*kind == JoinKind::Inner && is_indexed(a)));
        (!equalities.is_empty() && !served) || self.has_unindexed_join(left) || self.has_unindexed_join(right)
    }

    pub(super) fn can_be_null(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column { table, column } => {
                self.query.tables[*table].columns[*column].nullable
                    || is_null_extended(&self.query.from, *table)
            }
            Expr::Literal { value, .. } => value.is_null(),
            Expr::IsNull(_) | Expr::Aggregate { function: AggregateFunction::Count, .. } => false,
            Expr::Cast { .. } | Expr::Arithmetic { .. } => {
                expr.operands().into_iter().any(|operand| self.can_be_null(operand))
            }
            _ => true,
        }
    }
}

/// The conditions that equate something of the left side with something of the right, in that order.
fn equalities<'e>(on: &'e [Expr], left: &Relation, right: &Relation) -> Vec<(CompareOp, &'e Expr, &'e Expr)> {
    let within = |expr: &Expr, side: &Relation| {
        let is_outside = |part: &Expr| matches!(part, Expr::Column { table, .. } if !holds(side, *table));
        !is_constant(expr) && !contains(expr, &is_outside)
    };
    let sides = |condition: &'e Expr| match condition {
        Expr::Compare { op: op @ (CompareOp::Eq | CompareOp::NotDistinct), left: a, right: b } => {
            let orders = [(*op, a.as_ref(), b.as_ref()), (*op, b.as_ref(), a.as_ref())];
            orders.into_iter().filter(|(_, a, b)| within(a, left) && within(b, right)).collect()
        }
        Expr::And(list) => equalities(list, left, right),
        _ => Vec::new(),
    };
    on.iter().flat_map(sides).collect()
}

fn holds(relation: &Relation, table: usize) -> bool {
    match relation {
        Relation::Table(position) => *position == table,
        Relation::Join { left, right, .. } => holds(left, table) || holds(right, table),
    }
}

/// Whether an outer join can put NULLs in place of this table's row.
pub(super) fn is_null_extended(relation: &Relation, table: usize) -> bool {
    match relation {
        Relation::Table(_) => false,
        Relation::Join { kind: JoinKind::Full, .. } => holds(relation, table),
        Relation::Join { kind: JoinKind::Left, right, .. } if holds(right, table) => true,
        Relation::Join { left, right, .. } => is_null_extended(left, table) || is_null_extended(right, table),
    }
}
