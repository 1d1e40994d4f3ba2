//! How large a statement may grow once its views, CTEs and functions are expanded. See docs/maximums.md.
//!
//! Whatever uses a thing twice can double a statement at each level, so copies are counted as they are made.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan};
use ladle_grammar::ast;

use super::nodes::{Draw, as_node};
use super::{Binder, invalid};
use crate::error::Result;
use crate::stack::Room;

const MOST_RELATIONS: usize = 20_000;
/// Beyond those in the text of the statement, its views and its functions.
const MOST_ADDED_PARTS: usize = 500_000;
const MOST_COLUMNS: usize = 10_000;
const MOST_IN_FROM: usize = 256;
/// With those of subqueries, views and CTEs in FROM.
const MOST_JOINED: usize = 512;
const MOST_PLAN_LEVELS: usize = 4_000;

/// Copies of an expression this small grow only with the text that asks for them.
const FREELY_COPIED_PARTS: usize = 32;
/// What weighs as much as one part of an expression.
const BYTES_PER_PART: usize = 128;
const COLUMNS_PER_PART: usize = 8;
/// Types add casts, and subqueries add joins.
const PLAN_PARTS_PER_PART: usize = 8;
/// Moving a condition puts definitions in place of its columns, which could double it at each level.
pub(super) const MOST_RESTATED_PARTS: usize = 500;

#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    /// SELECTs and the tables, views and CTEs that they name.
    pub relations: usize,
    pub parts: usize,
}

impl Size {
    pub const RELATION: Self = Self { relations: 1, parts: 0 };

    pub fn of_columns(columns: usize) -> Self {
        Self { relations: 0, parts: columns / COLUMNS_PER_PART }
    }

    /// Without its operands.
    pub fn of_node(expr: &ast::Expr) -> Self {
        let bytes = match expr {
            ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::SingleQuotedString(text), .. }) => {
                text.len()
            }
            _ => 0,
        };
        Self { relations: 0, parts: 1 + bytes / BYTES_PER_PART }
    }

    pub fn add(&mut self, other: Self) {
        self.relations += other.relations;
        self.parts += other.parts;
    }

    pub fn since(self, earlier: Self) -> Self {
        Self { relations: self.relations - earlier.relations, parts: self.parts - earlier.parts }
    }
}

/// What has been bound so far.
#[derive(Default)]
pub(super) struct Growth {
    /// All of it. A CTE counts where it is defined, and again at each use after the first.
    total: Size,
    /// What ends up in the plan. A CTE counts only at its uses.
    pub placed: Size,
    /// The longest chain of CTEs that the one being bound uses.
    pub cte_chain: usize,
    /// Whether a limit was passed, which no one view is to blame for.
    pub is_excessive: bool,
}

impl Binder<'_> {
    pub(super) fn grow(&mut self, added: Size) -> Result<()> {
        self.growth.placed.add(added);
        self.growth.total.add(added);
        match self.growth.total {
            Size { relations, .. } if relations > MOST_RELATIONS => self.too_large(MOST_RELATIONS, RELATIONS),
            Size { parts, .. } if parts > self.tables.written.parts + MOST_ADDED_PARTS => {
                self.too_large(MOST_ADDED_PARTS, PARTS)
            }
            _ => Ok(()),
        }
    }

    /// Counts further copies of a bound value, before they are made.
    pub(super) fn count_copies(&mut self, value: &Expr, copies: usize) -> Result<()> {
        match measure(value).0 {
            ..=FREELY_COPIED_PARTS => Ok(()),
            parts => self.grow(Size { relations: 0, parts: parts * copies }),
        }
    }

    /// Checks plans that may hold one subplan many times, and returns the stack that working on them takes.
    pub(super) fn check_plans<'p>(
        &mut self,
        plans: impl IntoIterator<Item = &'p LogicalPlan>,
    ) -> Result<Room> {
        let most_parts = PLAN_PARTS_PER_PART * self.tables.written.parts + 2 * MOST_ADDED_PARTS;
        let mut gauge = Gauge { most_parts, ..Gauge::default() };
        let mut levels = 0;
        for plan in plans {
            match gauge.plan(plan) {
                Ok(shape) => levels = levels.max(shape.levels),
                Err((limit, what)) => return self.too_large(limit, what),
            }
        }
        Ok(Room::for_levels(levels, gauge.expression_levels.max(gauge.operators.min(MOST_RESTATED_PARTS))))
    }

    pub(super) fn too_large<T>(&mut self, limit: usize, what: &str) -> Result<T> {
        self.growth.is_excessive = true;
        invalid(format!("the statement is too large once it is expanded: the limit is {limit} {what}"))
    }
}

const RELATIONS: &str = "SELECTs and table references";
const PARTS: &str = "copied parts of expressions";

pub(super) fn check_columns(clause: &str, count: usize) -> Result<()> {
    match count {
        ..=MOST_COLUMNS => Ok(()),
        _ => invalid(format!("{clause} has too many columns: the limit is {MOST_COLUMNS}")),
    }
}

pub(super) fn check_joined(from: &[ast::TableWithJoins]) -> Result<()> {
    match from.iter().map(|item| 1 + item.joins.len()).sum::<usize>() {
        ..=MOST_IN_FROM => Ok(()),
        _ => invalid(format!("FROM joins more than {MOST_IN_FROM} tables")),
    }
}

/// The parts of an expression, and its levels.
#[recursive::recursive]
pub(super) fn measure(expr: &Expr) -> (usize, usize) {
    let (mut parts, mut levels) = (1, 1);
    if let Expr::Literal(ScalarValue::Utf8(Some(text)), _) = expr {
        parts += text.len() / BYTES_PER_PART;
    }
    let _ = expr.apply_children(|operand| {
        let below = measure(operand);
        (parts, levels) = (parts + below.0, levels.max(below.1 + 1));
        Ok(TreeNodeRecursion::Continue)
    });
    (parts, levels)
}

#[derive(Default)]
struct Gauge {
    most_parts: usize,
    parts: usize,
    scans: usize,
    /// At least as many as any moved condition can come to have.
    operators: usize,
    expression_levels: usize,
}

#[derive(Default)]
struct Shape {
    /// However its joins come to be ordered.
    levels: usize,
    /// The inputs of the run of inner joins at its top.
    joined: usize,
}

/// A limit that was passed, and what it counts.
type Excess = (usize, &'static str);

impl Gauge {
    fn check(&self) -> Result<(), Excess> {
        match () {
            () if self.scans > MOST_RELATIONS => Err((MOST_RELATIONS, RELATIONS)),
            () if self.parts > self.most_parts => Err((MOST_ADDED_PARTS, PARTS)),
            () => Ok(()),
        }
    }

    /// Stops at the first limit that is passed.
    #[recursive::recursive]
    fn plan(&mut self, plan: &LogicalPlan) -> Result<Shape, Excess> {
        self.scans += usize::from(matches!(plan, LogicalPlan::TableScan(_) | LogicalPlan::Values(_)));
        self.parts += 1;
        let _ = plan.apply_expressions(|expr| {
            let (parts, levels) = measure(super::exprs::unaliased(expr));
            self.parts += parts - 1;
            self.operators += parts - 1;
            self.expression_levels = self.expression_levels.max(levels);
            Ok(TreeNodeRecursion::Continue)
        });
        self.check()?;
        let (scans_above, parts_above) = (self.scans, self.parts);
        let is_inner_join = matches!(plan, LogicalPlan::Join(join) if join.join_type == JoinType::Inner);
        let mut below = Shape::default();
        for input in plan.inputs() {
            let Shape { levels, joined } = self.plan(input)?;
            below.levels = if is_inner_join { below.levels + levels } else { below.levels.max(levels) };
            below.joined += joined;
        }
        if as_node(plan).is_some_and(Draw::counts_its_input) {
            (self.scans, self.parts) = (2 * self.scans - scans_above, 2 * self.parts - parts_above);
            self.check()?;
        }
        let continues_run =
            is_inner_join || matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Filter(_));
        match (below.levels + 1, if continues_run { below.joined } else { 1 }) {
            (_, joined) if joined > MOST_JOINED => Err((MOST_JOINED, "joined tables")),
            (levels, _) if levels > MOST_PLAN_LEVELS => Err((MOST_PLAN_LEVELS, "levels of operators")),
            (levels, joined) => Ok(Shape { levels, joined }),
        }
    }
}
