//! Values that are computed once, before the plan that holds their placeholders is optimized.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use ladle_grammar::ast;

use super::decorrelate::has_one_row;
use super::expr::{Clause, Context};
use super::exprs::{for_each_part, for_each_part_of_plan};
use super::passes::{self, SharedUses, Simplifier};
use super::scope::Relation;
use super::state::state;
use super::subquery::has_pending;
use super::{Binder, Evaluator, Located, Percent, build, invalid};
use crate::error::{EngineResult, Position, Result};
use crate::semantics::{self, convert_scalar, type_of};

pub(super) struct Deferred {
    id: String,
    source: Source,
    position: Option<Position>,
}

enum Source {
    /// A plan with one column.
    Subquery(LogicalPlan),
    Number(Expr, Role),
}

/// What a number in a limit stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Rows,
    /// The count of a plain LIMIT, for which NULL means all rows.
    RowsOrAll,
    Offset,
    Percent,
    Seed,
}

impl Role {
    fn data_type(self) -> DataType {
        if self == Self::Percent { Percent::TYPE } else { DataType::Int64 }
    }

    fn check(self, value: &ScalarValue) -> Result<ScalarValue> {
        let whole = |value: i64| Some(ScalarValue::Int64(Some(value)));
        let checked = match self {
            Self::Percent => Percent::from_scalar(value).map(Percent::to_scalar),
            Self::RowsOrAll if value.is_null() => whole(i64::MAX),
            Self::Offset if value.is_null() => whole(0),
            Self::Seed => as_whole(value)
                .filter(|seed| (i64::MIN.into()..=u64::MAX.into()).contains(seed))
                .and_then(|seed| whole(seed as i64)),
            _ => as_whole(value)
                .filter(|rows| *rows >= 0)
                .and_then(|rows| whole(rows.try_into().unwrap_or(i64::MAX))),
        };
        let rule = match self {
            Self::Rows | Self::RowsOrAll => "a row count must be a whole number from 0",
            Self::Offset => "an offset must be a whole number from 0",
            Self::Percent => "a percentage must be a number from 0 to 100",
            Self::Seed => "a seed must be a whole number of up to 64 bits",
        };
        checked.map_or_else(|| invalid(format!("{rule}, not {}", shown(value))), Ok)
    }
}

fn as_text(value: &ScalarValue) -> Option<String> {
    match value {
        ScalarValue::Float32(Some(_)) | ScalarValue::Float64(Some(_)) => Some(value.to_string()),
        _ => Some(convert_scalar(value, &DataType::Utf8).ok()?.try_as_str()??.to_owned()),
    }
}

/// A number beyond 128 bits reads as the nearest that fits.
fn as_whole(value: &ScalarValue) -> Option<i128> {
    let text = as_text(value).filter(|_| value.data_type().is_numeric())?;
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let whole = match whole.parse::<i128>() {
        Err(error) if *error.kind() == std::num::IntErrorKind::PosOverflow => i128::MAX,
        parsed => parsed.ok()?,
    };
    fraction.bytes().all(|digit| digit == b'0').then_some(whole)
}

fn shown(value: &ScalarValue) -> String {
    match as_text(value) {
        Some(text) if value.data_type().is_string() => format!("'{text}'"),
        Some(text) => text,
        None if value.is_null() => "NULL".to_owned(),
        None => semantics::type_name(&value.data_type()),
    }
}

impl Binder<'_> {
    pub(super) fn limit_value(&mut self, written: &ast::Expr, role: Role) -> Result<Expr> {
        if role == Role::Percent {
            self.expect_type(written, &DataType::Float64);
        }
        let outer = std::mem::take(&mut self.outer);
        let value = self.expr(written, Context::new(&Relation::one_row(), Clause::Limit));
        self.outer = outer;
        let (mut value, position) = (value?, self.position(written));
        if let Expr::Literal(value, _) = &value {
            return role.check(value).map(lit).within(written);
        }
        if has_pending(&value) {
            let (data_type, column) = (type_of(&value)?, self.names.column("limit"));
            let plan = self.computed_row(vec![value], &[column])?;
            value = self.defer(Source::Subquery(plan), data_type, position);
        }
        Ok(self.defer(Source::Number(value, role), role.data_type(), position))
    }

    /// `value` is a typed column of the uncorrelated `plan`.
    pub(super) fn defer_subquery(
        &mut self,
        plan: LogicalPlan,
        value: Expr,
        written: &ast::Query,
    ) -> Result<Expr> {
        let data_type = type_of(&value)?;
        // A second row is an error, so no more are needed.
        let plan = if has_one_row(&plan) { plan } else { build::limit(plan, None, Some(lit(2i64))) };
        let plan = build::project(plan, vec![value])?;
        Ok(self.defer(Source::Subquery(plan), data_type, self.position(written)))
    }

    fn defer(&mut self, source: Source, data_type: DataType, position: Option<Position>) -> Expr {
        let id = format!("${}", self.names.id());
        self.deferred.push(Deferred { id: id.clone(), source, position });
        Expr::Placeholder(Placeholder::new_with_field(
            id,
            Some(Arc::new(Field::new("value", data_type, true))),
        ))
    }
}

/// The values that `plan` needs, each after those that it needs itself.
pub(super) fn needed_by(plan: &LogicalPlan, mut deferred: Vec<Deferred>) -> Vec<Deferred> {
    fn note(ids: &mut HashSet<String>) -> impl FnMut(&Expr) {
        |part| {
            if let Expr::Placeholder(placeholder) = part {
                ids.insert(placeholder.id.clone());
            }
        }
    }
    if deferred.is_empty() {
        return deferred;
    }
    let mut ids = HashSet::new();
    for_each_part_of_plan(plan, note(&mut ids));
    for value in deferred.iter().rev() {
        match &value.source {
            _ if !ids.contains(&value.id) => {}
            Source::Subquery(plan) => for_each_part_of_plan(plan, note(&mut ids)),
            Source::Number(expr, _) => for_each_part(expr, note(&mut ids)),
        }
    }
    deferred.retain(|value| ids.contains(&value.id));
    deferred
}

impl Deferred {
    pub fn plan(&self) -> Option<&LogicalPlan> {
        match &self.source {
            Source::Subquery(plan) => Some(plan),
            Source::Number(..) => None,
        }
    }

    pub async fn evaluate(
        self,
        simplifier: &mut Simplifier,
        shared: &mut SharedUses,
        evaluator: &dyn Evaluator,
    ) -> Result<()> {
        let value = match self.source {
            Source::Number(expr, role) => simplifier.evaluate(expr).and_then(|value| role.check(&value)),
            Source::Subquery(plan) => {
                let data_type = plan.schema().field(0).data_type().clone();
                let batches = evaluator.rows(passes::optimize(plan, simplifier, shared)?, state()).await?;
                match batches.iter().filter(|batch| batch.num_rows() > 0).collect::<Vec<_>>()[..] {
                    [] => ScalarValue::try_new_null(&data_type).lift(),
                    [batch] if batch.num_rows() == 1 => {
                        ScalarValue::try_from_array(batch.column(0), 0).lift()
                    }
                    _ => Err(crate::semantics::too_many_rows()),
                }
            }
        };
        simplifier.values.insert(self.id, value.at_position(|| self.position)?);
        Ok(())
    }
}
